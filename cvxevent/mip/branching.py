"""One call of a solver on the master. Plugins go on beside it, and their points join its own."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from cvxevent import tuning
from cvxevent.arrays import Array
from cvxevent.backends.base import GAP_SHARE, Settings, weight_of
from cvxevent.backends.convex import outer_loop, scip
from cvxevent.backends.convex.attempts import default_solver, run_solver
from cvxevent.backends.convex.form import Answer, Watch
from cvxevent.backends.convex.highs import Highs
from cvxevent.mip.compiled import CompiledModel
from cvxevent.mip.cut_rounds import is_flat
from cvxevent.mip.master import Master
from cvxevent.mip.scheduler import Scheduler, share_of
from cvxevent.mip.state import State

# The options of HiGHS for branching on the master.
_BRANCHING = tuning.LEAN | {"mip_pscost_minreliable": 3, "mip_allow_restart": False}
# The solver's work between two of its callbacks counts as at least so many iterations.
_LEAST_ITERATIONS = 1600
# Branching starts again once the sum of all M has fallen to this share.
_RESTART = 0.6
# Plugins no longer interrupt it once only this share of its gap is left.
_NEARLY_DONE = 0.25
# A bound is far from the best value if the gap is this share of that.
_WIDE_GAP = 0.5


def solver_for(compiled: CompiledModel, settings: Settings) -> str:
    """SCIP cuts curvature within its own tree, where HiGHS has to start again.

    That pays on cones, and on squares beside logic or integers, whose many patterns each need their
    own tangents.
    """
    form = compiled.form
    suits = (
        form.hessian is not None and compiled.has_choices
        if form.cones is None
        else form.cones.are_second_order
    )
    return (
        "SCIP"
        if suits and scip.has_scip() and not (settings.solver or settings.options)
        else "HIGHS"
    )


class Branching:
    """The `solver` gets the master's `form`. Afterwards the master `is_stale` if it should give way
    to a new one.

    `cut` solves the linear relaxation again, for the plugins.
    """

    def __init__(
        self, state: State, master: Master, scheduler: Scheduler, cut: Callable[[], None]
    ) -> None:
        self._state = state
        self._run = run = state.run
        self._master = master
        self._scheduler = scheduler
        self._cut = cut
        self.solver = solver_for(state.relaxation.compiled, state.settings)
        # With nothing to branch on, the tangents so far are all that HiGHS needs.
        takes_curves = self.solver == "SCIP" or master.curved.is_mixed_integer
        self.form = master.curved if takes_curves else master.form
        self.is_stale = False
        self._first_bound = run.bound
        self._first_total_m = state.relaxation.total_m()
        self._bounds = list[float]()  # At each of the solver's callbacks.
        self._iterations = 0
        # The best value that the solver has. Under curvature it may fail to complete a start.
        self._known = run.value if self.form.is_linear else math.inf

    def solve(self) -> Answer:
        answer = self._call_solver()
        if answer.has_point:
            self._examine(answer.x)
        return answer

    def _call_solver(self) -> Answer:
        run = self._run
        state = self._state
        form = self.form
        start = self._start()
        watch = Watch(self._examine, self._follow, self._news)
        # Of the values at which it may end, a relative gap is tightest at the one nearest to 0.
        strictest = float(np.clip(0.0, run.bound, run.value))
        share = 1 - tuning.GAP_MARGIN
        gap = share * run.gap_without(form.unit * form.constant, strictest)
        settings = replace(state.settings, gap=gap, hints=self._hints())
        if self.solver == "SCIP":
            aggregates = state.relaxation.compiled.has_curved_rows
            return scip.solve(form, settings, start, watch=watch, aggregates=aggregates)
        if not form.is_linear:
            return outer_loop.solve(form, settings, start, watch, state.relaxation.outer)
        highs = Highs.of(form, settings, start)
        highs.set(mip_abs_gap=GAP_SHARE * share * run.slack_at(strictest) / form.unit)
        highs.watch(watch)
        return highs.solve(confirm=run.best is None)

    def _start(self) -> Array | None:
        """The incumbent's integers, with NaN in the form's other columns."""
        incumbent = self._state.incumbent
        return None if incumbent is None else self._master.start(incumbent)[: self.form.n]

    def _hints(self) -> dict[str, Any]:
        r = self._state.relaxation
        has_point = self._run.best is not None
        options = _BRANCHING | {"mip_heuristic_run_feasibility_jump": not has_point}
        if not r.suits_the_solver:
            return options | tuning.FEW_CUTS | (tuning.NO_HEURISTICS if has_point else {})
        return options | {"mip_detect_symmetry": r.base.is_mixed_integer}

    def _examine(self, raw: Array) -> bool:
        """Take a point of the solver's. Returns whether the solver should stop."""
        self.is_stale |= self._state.examine(self._master, raw)
        self._known = min(self._known, self.form.value(raw))
        return self.is_stale or self._run.is_over

    def _follow(self, iterations: int, bound: float) -> bool:
        """Pay the plugins for the solver's work, and call those that are due. Returns whether the
        solver should stop.
        """
        run = self._run
        form = self.form
        self._bounds.append(max(form.unit * (bound + form.constant), self._first_bound))
        gap = run.value - self._bounds[-1]
        first_gap = run.value - self._first_bound
        left = share_of(gap, first_gap) if math.isfinite(first_gap) else 1.0
        work = max(iterations - self._iterations, _LEAST_ITERATIONS) * weight_of(form.matrix)
        self._iterations = iterations
        awaits_root = iterations == 0 and self._may_root_succeed()
        self._scheduler.count_branching(work, left, awaits_root)
        if not awaits_root and left > _NEARLY_DONE and self._scheduler.improve(self._cut):
            self.is_stale |= self._state.relaxation.total_m() < _RESTART * self._first_total_m
        return self.is_stale or run.is_over or 0 <= gap < GAP_SHARE * run.slack

    def _may_root_succeed(self) -> bool:
        """Whether the solver's root may close most of the gap.

        Its cuts raise the bound, and then its heuristics round the relaxation. There is little hope
        in those if the cuts have stalled far from the best value.
        """
        run = self._run
        if run.best is None or not self._state.relaxation.suits_the_solver:
            return False
        is_near = run.value - self._bounds[-1] < _WIDE_GAP * run.size_of(run.value)
        return is_near or not is_flat(self._bounds, run.value)

    def _news(self) -> Array | None:
        """The incumbent as a solution of the form, if it is better than the solver's."""
        run = self._run
        form = self.form
        start = self._start() if run.value < self._known - run.slack else None
        if start is None:
            return None
        self._known = run.value
        fixed = form.relaxed(np.fmax(form.lb, start), np.fmin(form.ub, start))
        found = run_solver(fixed, default_solver(fixed), self._state.settings.for_helper())
        return found.x if found.has_point else None
