"""Solve the master's linear relaxation and add what it violates, while that moves the bound."""

import math
from collections.abc import Callable

from cvxevent import tuning
from cvxevent.backends.base import Status
from cvxevent.backends.convex.form import Answer, StandardForm
from cvxevent.backends.convex.highs import Highs
from cvxevent.backends.working_set import RowGeneration
from cvxevent.mip.master import Master
from cvxevent.mip.scheduler import Scheduler, share_of
from cvxevent.mip.state import State
from cvxevent.mip.subproblems import NumericalTrouble

# Cuts have stalled when three rounds close less than this share of the gap.
_FLAT = 0.01

# Hands the judge an answer to a form, with the cutoff under which it holds and a label.
Verify = Callable[[StandardForm, Answer, float, str], None]


def is_flat(bounds: list[float], best: float) -> bool:
    """Whether the last three rounds of cuts have closed little of the gap; or, if there is no best
    value yet, little of what all rounds have. There is a bound for each round so far.
    """
    gap = best - bounds[-1] if math.isfinite(best) else bounds[-1] - bounds[0]
    return len(bounds) > 3 and bounds[-1] - bounds[-4] < _FLAT * gap


class CutRounds(RowGeneration):
    _master: Master

    def __init__(self, state: State, scheduler: Scheduler, verify: Verify) -> None:
        self._state = state
        self._run = state.run
        self._scheduler = scheduler
        self._verify = verify
        self._objectives = list[float]()

    def solve_relaxation(self) -> Status:
        run = self._run
        state = self._state
        if run.is_over:
            return "stopped"
        self._scheduler.propagate()
        self._master = master = state.master()
        before = run.bound
        form = master.form.relaxed()
        highs = state.linear_program(master, form, state.settings)
        answer = highs.solve()
        state.keep_basis(master, highs)
        self._scheduler.expect(master, highs.work)
        if answer.status == "unbounded":
            return "unbounded"
        label = f"relaxation with {len(master.free_integers)} binaries"
        self._verify(form, answer, state.cutoff, label)
        if answer.status != "solved" or run.is_over:
            return "stopped"
        state.lp = master, answer
        self._scheduler.credit_cuts(share_of(run.bound - before, run.value - before))
        return "solved"

    def add_violated(self) -> bool:
        """The final round's solution, and each one while there is no point, is also rounded."""
        state = self._state
        assert state.lp is not None
        solution = self._master.read(state.lp[1].x)
        self._objectives.append(solution.objective)
        has_stalled = is_flat(self._objectives, self._run.value)
        has_cut = self._scheduler.separate(solution)
        if has_stalled or not has_cut or self._run.best is None:
            state.offer(solution.values)
        if has_stalled:
            return False
        # Under projection `offer` has just tested every point, which may have brought new cuts.
        return has_cut or bool(state.relaxation.projected and state.enforce(solution))

    def add_more(self, status: Status) -> bool:
        """If it lacks the rows that bound it, a point far along its ray will violate them.

        If it violates none and gives no better point, the engine gives up.
        """
        if status != "unbounded":
            return False
        state = self._state
        far = self._master.form.relaxed().within(tuning.FAR)
        answer = Highs.of(far, state.settings.for_helper()).solve()
        if answer.has_point:
            before = self._run.value
            solution = self._master.read(answer.x)
            if state.enforce(solution):
                return True
            state.offer(solution.values)
            if self._run.value < before:
                return True
        raise NumericalTrouble("its relaxation is unbounded")
