"""Alternate between the master problem and the points (Luedtke 2014), until the bounds meet."""

import math
from dataclasses import replace

import numpy as np

from cvxevent.algorithms.decompose.assess import Assessment, assess
from cvxevent.algorithms.decompose.master import Master
from cvxevent.algorithms.decompose.recourse import NumericalTrouble, Recourse
from cvxevent.algorithms.decompose.repair import repair
from cvxevent.algorithms.decompose.structure import TwoStage
from cvxevent.algorithms.run import Run
from cvxevent.arrays import Array
from cvxevent.backends.base import Clock, Outcome, Settings
from cvxevent.backends.highs import Answer
from cvxevent.events.requirement import Requirement

_LINEAR_ROUNDS = 60
_CUTS_PER_ROUND = 10
_UNLIMITED = 2**31 - 1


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
        self._tried: set[bytes] = set()

    def solve(self) -> None:
        run, master = self._run, self._master
        master.extend(*run.memory.get("active", ([], np.zeros(0, dtype=int))))
        for _ in range(_LINEAR_ROUNDS):
            if run.is_over or not self._round(relaxed=True):
                break
        # Proving a master optimal is wasted while it still lacks cuts, so early solves stop at the root.
        for nodes in (1, 200) if self._settings.limited else (1, 200, _UNLIMITED):
            while not run.is_over and self._round(relaxed=False, nodes=nodes):
                pass
        if not (run.is_over or self._settings.limited):
            raise NumericalTrouble("its cuts could not close the gap")

    def _round(self, relaxed: bool, nodes: int = 0) -> bool:
        """Solve the master and look at its answer. Returns whether the master has grown."""
        run, master = self._run, self._master
        master.highs.relax(relaxed)
        if not relaxed:
            master.highs.set(mip_max_nodes=nodes)
            if self._best is not None:
                master.suggest(*self._best)
        answer = master.highs.solve()
        if answer.status == "unbounded":
            answer = self._far_design()
        if answer.status == "infeasible" and run.best is None:
            run.prove(math.inf)
        elif answer.bound is not None:
            run.prove(answer.bound * self._stage.scaled.goal)
        run.log(f"master {'LP' if relaxed else 'MIP'}, {len(master.cuts)} cuts")
        if answer.status not in ("solved", "stopped") or run.is_settled:
            return False
        others = [] if relaxed else master.highs.improving_points()[-4:-1]
        cuts, points = [], []
        for z, off in [master.read(x) for x in (answer.x, *others)]:
            if self._cost(z) < self._cutoff and not run.is_settled:
                new_cuts, new_points = self._examine(z, off, relaxed)
                cuts, points = cuts + new_cuts, points + new_points
        return master.extend(cuts, np.array(points, dtype=int))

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
        found = assess(self._recourse, z, claimed)
        missing = {k: cuts for k, cuts in found.proofs.items() if self._is_news(k, cuts)}
        worst = sorted(missing, key=lambda k: -found.shortfall[k] * (1 - off[k, 0]))
        # The master can give up this many points at no cost, so carrying fewer teaches it nothing.
        spare = max(requirement.budget - requirement.weights[master.carried].sum(), 0.0)
        count = int(np.searchsorted(np.cumsum(requirement.weights[worst]), spare)) + max(
            10, int(master.carried.sum()) // 4
        )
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
            enforced[failing] = circuit.carriers(off[failing][:, circuit.owner] + 1e-3 * np.tanh(rows / 100))
        enforced[given_up] = False
        if (key := np.packbits(enforced).tobytes()) in self._tried:
            return []
        self._tried.add(key)
        # A design in hand is worth a short overrun when the time is up.
        settings = replace(self._settings.for_helper(), clock=Clock(max(run.clock.remaining, 5.0)))
        design, binding = repair(recourse, enforced, self._cutoff, settings)
        if design is not None:
            self._stage.load(design, recourse.y)
            if run.offer("design for the master's pattern", Outcome("solved"), "HIGHS"):
                self._best = run.memory["design"] = design, enforced
        always = np.flatnonzero(~recourse.pool.supports.any(axis=1)).tolist()
        return always + [cut for cut in binding if self._master.is_mandatory(cut)]
