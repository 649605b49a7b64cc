"""Alternate between the master problem and the points (Luedtke 2014), until the bounds meet."""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from cvxevent.algorithms.bookkeeping.model import Model
from cvxevent.algorithms.bookkeeping.run import Run
from cvxevent.algorithms.decompose.assess import Assessment, assess
from cvxevent.algorithms.decompose.master import WHOLE, Master
from cvxevent.algorithms.decompose.recourse import NumericalTrouble, Recourse
from cvxevent.algorithms.decompose.repair import duals, repair
from cvxevent.algorithms.decompose.structure import TwoStage, find_structure
from cvxevent.algorithms.fixed_pattern import solve_fixed_pattern
from cvxevent.algorithms.proof import judge
from cvxevent.arrays import Array
from cvxevent.backends.base import Outcome, Settings
from cvxevent.backends.convex.attempts import Attempt
from cvxevent.backends.convex.form import Answer
from cvxevent.backends.convex.scaling import Scaled

_LINEAR_ROUNDS = 60
_CUTS_PER_ROUND = 10
# Each round carries at least this many more points than the master can give up, or a quarter more.
_POINTS_PER_ROUND = 10
# Narrowing again pays once the gap has fallen to this share of what it was at the last time.
_GAP_LEFT = 0.6
# The master's incumbent is worth cutting off if it is under the best design by this share of the gap.
_WORTH_CUTTING = 0.05
# A dive is repeated if the cuts that it lacked have cost this share of the gap.
_WORTH_DIVING = 0.2
# Over an integer design, a relaxation this far under the best value is of no use for narrowing.
_WIDE = 0.1
# A gain of this share of the gap is a rounding error.
_NO_GAIN = 1e-5
# In scaled units, a design this far out stands in for a ray of the master.
_FAR = 1e6


@dataclass
class _Kept:
    """What another alpha can use again."""

    stage: TwoStage | str | None = None
    recourse: Recourse | None = None
    best: tuple[Array, Array] | None = None  # A design, and the rows that it enforces.
    binding: list[int] = field(default_factory=list)  # The cuts that have held a design back, in order.


def structure_of(run: Run, model: Model) -> TwoStage | str:
    if run.settings.solver not in (None, "HIGHS"):
        return f"it runs on HiGHS, not {run.settings.solver}"
    kept = run.memory.of(_Kept)
    kept.stage = kept.stage or find_structure(model.for_bounds(run.reading))
    return kept.stage


def solve(run: Run, model: Model, settings: Settings) -> str | None:
    """Solve, or with `settings.limited` only look for a good point. Returns why it had to give up, if it did."""
    if isinstance(stage := structure_of(run, model), str):
        return stage
    kept = run.memory.of(_Kept)
    kept.recourse = kept.recourse or Recourse(stage)
    kept.recourse.clock = run.clock
    settings = replace(settings, verbose=False, strict=model.has_negations)
    try:
        _Loop(run, model.for_bounds(run.reading), kept.recourse, settings).solve()
    except NumericalTrouble as trouble:
        return None if run.clock.expired else str(trouble)
    return None


class _Loop:
    def __init__(self, run: Run, model: Model, recourse: Recourse, settings: Settings) -> None:
        self._run, self._model, self._recourse, self._settings = run, model, recourse, settings
        self._requirement = requirement = model.requirements[0]
        self._stage, self._circuit = recourse.stage, requirement.circuit
        self._master = Master(self._stage, recourse.pool, requirement, settings)
        self._kept = kept = run.memory.of(_Kept)
        kept.best = None if run.best is None else kept.best
        self._binding: dict[int, None] = {}
        self._tried: set[bytes] = set()
        self._claimed = self._relaxed = -math.inf

    def solve(self) -> None:
        run, master = self._run, self._master
        master.extend(self._kept.binding, [])
        narrowed, dived = math.inf, -math.inf
        while not run.is_over:
            self._require_sound()
            for _ in range(_LINEAR_ROUNDS):
                if run.is_over or not self._relaxed_round():
                    break
            if run.is_over:
                break
            if dived != run.value:
                self._dive()
                dived = run.value
            elif self._has_gained(narrowed):
                master.narrow((run.value + run.leeway / 10) / self._stage.form.unit)
                # Windows would end where they did before.
                narrowed, dived = run.value, dived if master.has_long_chains else -math.inf
                run.log("narrow to the cutoff")
            elif not self._integer_round(narrowed):
                break
        self._kept.binding = list(self._binding)
        self._require_sound()
        if not (run.is_over or run.is_proved or self._settings.limited):
            raise NumericalTrouble("its cuts could not close the gap")

    def _has_gained(self, value: float) -> bool:
        """Whether the best point has come a good way from `value` towards the bound."""
        run = self._run
        if self._stage.form.integer.any() and run.value - self._relaxed > _WIDE * run.size_of(run.value):
            return False  # The gap is in the design's integers, so the relaxation would narrow nothing.
        return (
            run.best is not None
            and math.isfinite(run.bound)
            and run.value - run.bound < _GAP_LEFT * (value - run.bound)
        )

    def _solve_master(self, label: str) -> Answer:
        run, highs, form = self._run, self._master.highs, self._stage.form
        answer, stands = highs.solve(), True
        if answer.status == "unbounded":
            answer = self._far_design()
        else:
            stands = judge.hear(run, Attempt(Scaled.not_at_all(highs.form(form.constant, form.unit)), answer, "HIGHS"))
        run.log(f"{label}, {len(self._master.cuts)} cuts")
        self._require_sound(stands)
        self._claimed = max(self._claimed, run.bound)
        return answer

    def _require_sound(self, stands: bool = True) -> None:
        """A false bound means a false cut, which voids the other bounds too."""
        if not stands or (self._run.refutes(self._claimed) and math.isfinite(self._run.value)):
            self._run.bounds.clear()
            self._run.memory.clear()
            raise NumericalTrouble("the bounds from its cuts did not stand up")

    def _relaxed_round(self) -> bool:
        """Solve the master's relaxation and look at its answer. Returns whether the master has grown."""
        master = self._master
        master.highs.relax(True)
        answer = self._solve_master("master LP")
        if answer.status != "solved" or self._run.is_settled:
            return False
        z, off = master.read(answer.x)
        self._relaxed = self._cost(z) * self._stage.form.unit
        return master.extend(*self._examine(z, off, relaxed=True))

    def _dive(self) -> None:
        """Round the relaxation a few binaries at a time, for a better incumbent than rounding all at once gives."""
        run, master = self._run, self._master
        while not run.is_over and (found := master.dive()) is not None:
            # Among very many points, to dive again with the cuts that were lacking is cheaper than to repair.
            is_large, hoped = master.has_long_chains, self._cost(found[0]) * self._stage.form.unit
            grown = master.extend(*self._examine(*found, relaxed=is_large))
            if not (grown and is_large and run.value - hoped > _WORTH_DIVING * (run.value - run.bound)):
                break

    def _integer_round(self, narrowed: float) -> bool:
        """Branch until an incumbent shows what the master lacks. Returns whether another round would differ."""
        master, cuts, points = self._master, [], []

        def examine_incumbent(x: Array) -> bool:
            z, off = master.read(x)
            if self._cost(z) < self._cutoff:
                new_cuts, new_points = self._examine(z, off, relaxed=False)
                # Branching on is right for as long as the master's incumbent is no better than a real one.
                if self._cost(z) < self._cutoff - _WORTH_CUTTING * self._run.slack / self._stage.form.unit:
                    refuted.append(x)
                cuts.extend(new_cuts)
                points.extend(new_points)
            return bool(refuted and master.lacks(cuts, points)) or self._run.is_settled or self._has_gained(narrowed)

        refuted: list[Array] = []
        if self._stage.form.integer.any():
            master.add_quantile_cuts()
        master.highs.relax(False)
        master.highs.set_gap(self._run.gap_without(self._stage.form.unit * self._stage.form.constant))
        master.highs.watch(examine_incumbent)
        if self._kept.best is not None:
            master.suggest(*self._kept.best)
            # HiGHS's own designs would mostly be ones that a new cut rules out, or no better than the dive's.
            if master.has_whole_steps or self._stage.form.integer.any():
                master.highs.only_prove()
                master.highs.set(mip_pscost_minreliable=int(master.has_whole_steps))
        answer = self._solve_master("master MIP")
        if answer.x.size and not self._run.is_settled:
            examine_incumbent(answer.x)
        return master.extend(cuts, points) or self._has_gained(narrowed)

    def _far_design(self) -> Answer:
        """The master lacks the cuts that bound it; a design far along its ray will violate them."""
        highs, form, design = self._master.highs, self._stage.form, self._stage.design
        index = np.arange(len(design))
        highs.limit_columns(index, np.maximum(form.lb[design], -_FAR), np.minimum(form.ub[design], _FAR))
        answer = highs.solve()
        highs.limit_columns(index, form.lb[design], form.ub[design])
        if answer.status != "solved":
            raise NumericalTrouble("its master problem is unbounded")
        return answer

    def _cost(self, z: Array) -> float:
        form = self._stage.form
        return float(form.cost[self._stage.design] @ z + form.constant)

    @property
    def _cutoff(self) -> float:
        """A design must cost less than this to be better than the best."""
        return (self._run.value - self._run.slack * _NO_GAIN) / self._stage.form.unit

    def _examine(self, z: Array, off: Array, relaxed: bool) -> tuple[list[int], list[int]]:
        """The cuts and points that the master lacks at its answer. A nearby feasible design is offered."""
        master, requirement = self._master, self._requirement
        claimed = (off[:, 0] < 1 - WHOLE) & (requirement.weights > 0)
        # Under AND the pool is asked alone; the repair below tests the points, and so finds any new cuts.
        if self._circuit.is_conjunction and not self._recourse.pool.size:
            self._recourse.stock(z, np.flatnonzero(claimed))
        found = assess(self._recourse, z, claimed, self._circuit.is_conjunction)
        missing = {k: cuts for k, cuts in found.proofs.items() if self._is_news(k, cuts)}
        worst = sorted(missing, key=lambda k: -found.shortfall[k] * (1 - off[k, 0]))
        # The master can give up this many points at no cost, so carrying fewer teaches it nothing.
        spare = max(requirement.budget - requirement.weights[master.carried].sum(), 0.0)
        free = int(np.searchsorted(np.cumsum(requirement.weights[worst]), spare))
        count = free + max(_POINTS_PER_ROUND, int(master.carried.sum()) // 4)
        lazy = [k for k in worst if not all(map(master.is_mandatory, missing[k]))][:count]
        firm = list(
            dict.fromkeys(missing[k][0] for k in worst if all(map(master.is_mandatory, missing[k])) and missing[k])
        )
        cuts = firm[:_CUTS_PER_ROUND] + [cut for k in lazy for cut in missing[k]]
        if not (relaxed and cuts and self._run.best is not None):
            cuts += self._offer_near(z, off, found)
        return cuts, lazy

    def _is_news(self, point: int, cuts: list[int]) -> bool:
        master = self._master
        if master.has_blocks and master.carried[point]:
            return any(cut not in master.cuts and master.is_mandatory(cut) for cut in cuts)
        return any(cut not in master.cuts or not (master.carried[point] or master.is_mandatory(cut)) for cut in cuts)

    def _offer_near(self, z: Array, off: Array, found: Assessment) -> list[int]:
        """Give up what the master gave up, then the worst failures; enforce the rest. Returns the binding cuts."""
        circuit, recourse, run = self._circuit, self._recourse, self._run
        failing = np.flatnonzero(~found.holds)
        priority = np.where(found.holds, -1.0, off[:, 0] + _tie_break(found.shortfall))
        given_up = self._requirement.give_up(priority)
        enforced = found.enforced.copy()
        failing = failing[~given_up[failing]]
        if circuit.gates and failing.size:
            y = recourse.test(z, failing, np.ones((len(failing), circuit.n_rows), dtype=bool))[1]
            rows = recourse.excess(z, y, failing)[1]
            enforced[failing] = circuit.implicant(off[failing][:, circuit.owner] + _tie_break(rows))
        enforced[given_up] = False
        # A repair finds only a good integer design, so the same pattern may yet have a better one.
        whole = z[self._stage.form.integer[self._stage.design]]
        whole = whole.round().astype(int) if np.allclose(whole, whole.round(), 0, WHOLE) else whole[:0]
        if (key := np.packbits(enforced).tobytes() + whole.tobytes()) in self._tried:
            return []
        self._tried.add(key)
        settings = replace(self._settings.for_helper(), clock=run.clock.with_grace())
        design, binding = repair(recourse, enforced, z, self._cutoff, settings)
        if design is not None:
            self._binding.update(dict.fromkeys(binding))
            self._stage.load(design, recourse.y)
            label, before = "design for the master's pattern", run.value
            outcome = Outcome("solved", duals=partial(duals, recourse, enforced, design))
            # Rows that were relaxed for the bound leave the design at the edge of what the check accepts.
            if self._model.has_negations or not run.offer(label, outcome, "HIGHS"):
                solve_fixed_pattern(run, self._model, label, "HIGHS")
            if run.value < before:
                self._kept.best = design, enforced
        always = np.flatnonzero(~recourse.pool.supports.any(axis=1)).tolist()
        return always + [cut for cut in binding if self._master.is_mandatory(cut)]


def _tie_break(violations: Array) -> Array:
    """Keeps the order of scaled violations, and is too small to outweigh the value of a binary."""
    return 1e-3 * np.tanh(violations / 100)
