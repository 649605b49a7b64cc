"""Alternate between the master problem and the points (Luedtke 2014), until the bounds meet."""

import math
from dataclasses import replace

import numpy as np

from cvxevent.algorithms.bookkeeping.run import Run
from cvxevent.algorithms.decompose.assess import Assessment, assess
from cvxevent.algorithms.decompose.master import Master
from cvxevent.algorithms.decompose.recourse import NumericalTrouble, Recourse
from cvxevent.algorithms.decompose.repair import repair
from cvxevent.algorithms.decompose.structure import TwoStage
from cvxevent.arrays import Array
from cvxevent.backends.base import Clock, Outcome, Settings
from cvxevent.backends.convex.highs import Answer
from cvxevent.events.requirement import Requirement

_LINEAR_ROUNDS = 60
_CUTS_PER_ROUND = 10


def solve(run: Run, stage: TwoStage, requirement: Requirement, settings: Settings) -> str | None:
    """Solve, or with `settings.limited` only look for a good point. Returns why it had to give up, if it did."""
    if "recourse" not in run.memory:
        run.memory["recourse"] = Recourse(stage)
    try:
        _Loop(run, run.memory["recourse"], requirement, replace(settings, verbose=False)).solve()
    except NumericalTrouble as trouble:
        return str(trouble)
    return None


class _Loop:
    def __init__(self, run: Run, recourse: Recourse, requirement: Requirement, settings: Settings) -> None:
        self._run, self._recourse, self._requirement, self._settings = run, recourse, requirement, settings
        self._stage, self._circuit = recourse.stage, requirement.circuit
        self._master = Master(self._stage, recourse.pool, requirement, settings)
        self._best: tuple[Array, Array] | None = run.memory.get("design") if run.best is not None else None
        self._binding: dict[int, None] = {}  # Cuts that have held a design back, in order.
        self._tried: set[bytes] = set()

    def solve(self) -> None:
        run, master = self._run, self._master
        master.extend(run.memory.get("binding", []), [])
        narrowed, dived = math.inf, -math.inf
        while not run.is_over:
            for _ in range(_LINEAR_ROUNDS):
                if run.is_over or not self._relaxed_round():
                    break
            if run.is_over:
                break
            if dived != run.value:
                self._dive()
                dived = run.value
            elif self._has_gained(narrowed):
                narrowed, dived = run.value, -math.inf
                master.narrow(run.value / self._stage.scaled.goal + 1e-7 * max(abs(self._cutoff), 1.0))
                run.log("narrow to the cutoff")
            elif not self._integer_round(narrowed):
                break
        run.memory["binding"] = list(self._binding)
        if not (run.is_over or self._settings.limited):
            raise NumericalTrouble("its cuts could not close the gap")

    def _has_gained(self, value: float) -> bool:
        """Whether the best point has come a good way from `value` towards the bound."""
        run = self._run
        return run.best is not None and math.isfinite(run.bound) and run.value - run.bound < 0.6 * (value - run.bound)

    def _solve_master(self, label: str) -> Answer:
        run = self._run
        answer = self._master.highs.solve()
        if answer.status == "unbounded":
            answer = self._far_design()
        if answer.status == "infeasible" and run.best is None:
            run.prove(math.inf)
        elif answer.bound is not None:
            run.prove(answer.bound * self._stage.scaled.goal)
        run.log(f"{label}, {len(self._master.cuts)} cuts")
        return answer

    def _relaxed_round(self) -> bool:
        """Solve the master's relaxation and look at its answer. Returns whether the master has grown."""
        master = self._master
        master.highs.relax(True)
        answer = self._solve_master("master LP")
        if answer.status != "solved" or self._run.is_settled:
            return False
        return master.extend(*self._examine(*master.read(answer.x), relaxed=True))

    def _dive(self) -> None:
        """Round the relaxation a few binaries at a time, for a better incumbent than rounding all at once gives."""
        if (found := self._master.dive()) is not None:
            self._master.extend(*self._examine(*found, relaxed=False))

    def _integer_round(self, narrowed: float) -> bool:
        """Branch until an incumbent shows what the master lacks. Returns whether another round would differ."""
        master, cuts, points = self._master, [], []

        def look(x: Array) -> bool:
            z, off = master.read(x)
            if self._cost(z) < self._cutoff:
                new_cuts, new_points = self._examine(z, off, relaxed=False)
                # Branching on is right for as long as the master's incumbent is no better than a real one.
                if self._cost(z) < self._cutoff - 0.05 * self._settings.gap * abs(self._cost(z)):
                    refuted.append(x)
                cuts.extend(new_cuts)
                points.extend(new_points)
            return bool(refuted and master.lacks(cuts, points)) or self._run.is_settled or self._has_gained(narrowed)

        refuted: list[Array] = []
        master.highs.relax(False)
        master.highs.watch(look)
        if self._best is not None:
            master.suggest(*self._best)
        answer = self._solve_master("master MIP")
        if answer.x.size and not self._run.is_settled:
            look(answer.x)
        return master.extend(cuts, points) or self._has_gained(narrowed)

    def _far_design(self) -> Answer:
        """The master lacks the cuts that bound it; a design far along its ray will violate them."""
        highs, scaled, design = self._master.highs, self._stage.scaled, self._stage.design
        index = np.arange(len(design))
        highs.limit_columns(index, np.maximum(scaled.lb[design], -1e6), np.minimum(scaled.ub[design], 1e6))
        answer = highs.solve()
        highs.limit_columns(index, scaled.lb[design], scaled.ub[design])
        if answer.status != "solved":
            raise NumericalTrouble("its master problem is unbounded")
        return replace(answer, bound=None)

    def _cost(self, z: Array) -> float:
        scaled = self._stage.scaled
        return float(scaled.cost[self._stage.design] @ z + scaled.constant)

    @property
    def _cutoff(self) -> float:
        value = self._run.value / self._stage.scaled.goal
        return value - 1e-9 * abs(value) if math.isfinite(value) else value

    def _examine(self, z: Array, off: Array, relaxed: bool) -> tuple[list[int], list[int]]:
        """The cuts and points that the master lacks at its answer. A nearby feasible design is offered."""
        master, requirement = self._master, self._requirement
        claimed = (off[:, 0] < 1 - 1e-6) & (requirement.weights > 0)
        # Under AND a stocked pool is asked alone; the repair below tests the points, and so finds any new cuts.
        found = assess(self._recourse, z, claimed, self._circuit.is_conjunction and self._recourse.pool.size > 0)
        missing = {k: cuts for k, cuts in found.proofs.items() if self._is_news(k, cuts)}
        worst = sorted(missing, key=lambda k: -found.shortfall[k] * (1 - off[k, 0]))
        # The master can give up this many points at no cost, so carrying fewer teaches it nothing.
        spare = max(requirement.budget - requirement.weights[master.carried].sum(), 0.0)
        free = int(np.searchsorted(np.cumsum(requirement.weights[worst]), spare))
        count = free + max(10, int(master.carried.sum()) // 4)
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
        priority = np.where(found.holds, -1.0, off[:, 0] + 1e-3 * np.tanh(found.shortfall / 100))
        given_up = self._requirement.give_up(priority)
        enforced = found.enforced.copy()
        failing = failing[~given_up[failing]]
        if circuit.gates and failing.size:
            y = recourse.test(z, failing, np.ones((len(failing), circuit.n_rows), dtype=bool))[1]
            rows = recourse.excess(z, y, failing)[1]
            enforced[failing] = circuit.implicant(off[failing][:, circuit.owner] + 1e-3 * np.tanh(rows / 100))
        enforced[given_up] = False
        if (key := np.packbits(enforced).tobytes()) in self._tried:
            return []
        self._tried.add(key)
        # A design in hand is worth a short overrun when the time is up.
        settings = replace(self._settings.for_helper(), clock=Clock(max(run.clock.remaining, 5.0)))
        design, binding = repair(recourse, enforced, self._cutoff, settings)
        if design is not None:
            self._binding.update(dict.fromkeys(binding))
            self._stage.load(design, recourse.y)
            if run.offer("design for the master's pattern", Outcome("solved"), "HIGHS"):
                self._best = run.memory["design"] = design, enforced
        always = np.flatnonzero(~recourse.pool.supports.any(axis=1)).tolist()
        return always + [cut for cut in binding if self._master.is_mandatory(cut)]
