"""Branch and cut: separate, let the plugins that are due tighten and search, and branch.

HiGHS takes no lazy cuts. So branching starts again whenever one of its points brings a new cut, or
the plugins have lowered the M far enough.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from cvxevent import tuning
from cvxevent.arrays import Array
from cvxevent.backends.base import GAP_SHARE, Settings, weight_of
from cvxevent.backends.convex import outer_loop, scip
from cvxevent.backends.convex.attempts import Attempt, default_solver, run_solver
from cvxevent.backends.convex.form import Answer, StandardForm, Watch
from cvxevent.backends.convex.highs import Highs
from cvxevent.backends.convex.scaling import Scaled
from cvxevent.certify import judge
from cvxevent.certify.model import Model
from cvxevent.certify.run import Run
from cvxevent.direct.fixed_pattern import find_duals
from cvxevent.mip.compiled import CompiledModel
from cvxevent.mip.cut_rounds import CutRounds, is_flat
from cvxevent.mip.master import Master
from cvxevent.mip.relaxation import Relaxation
from cvxevent.mip.scheduler import Scheduler, share_of
from cvxevent.mip.state import State
from cvxevent.mip.subproblems import NumericalTrouble

# The options of HiGHS for branching on the master.
_BRANCHING = tuning.LEAN | {"mip_pscost_minreliable": 3, "mip_allow_restart": False}
# The solver's work between two of its callbacks counts as at least so many iterations.
_LEAST_ITERATIONS = 1600
# Steps under logic must close this share of the gap that big-M rows leave.
_WORTH_STEPS = 0.1
# Branching starts again once the sum of all M has fallen to this share,
_RESTART = 0.6
# unless only this share of its gap is left.
_NEARLY_DONE = 0.25
# A bound is far from the best value if the gap is this share of that.
_WIDE_GAP = 0.5


class _FalseCut(NumericalTrouble):
    pass


def compiled_of(run: Run, model: Model) -> CompiledModel:
    """Another alpha can use it again, the pools of cuts included."""

    def build() -> CompiledModel:
        return CompiledModel(model.consolidated.for_bounds(run.tolerance_mode).lowered.conic)

    return model.builds.once(CompiledModel, build)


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


def describe(compiled: CompiledModel, model: Model) -> tuple[str, str]:
    """The name of the method, and what it does with the model."""
    pairs = zip(model.consolidated.requirements, compiled.events, strict=True)
    reasons = [
        f"{r.name} has big-M rows, since {event.obstacle}" for r, event in pairs if event.obstacle
    ]
    if not compiled.form.is_linear:
        reasons.append("the model is not linear, so its curvature is cut as well")
    is_projected = any(event.is_projected for event in compiled.events)
    text = (
        "Branch and cut, with the per-point variables projected out"
        if is_projected
        else "Branch and cut"
    )
    return "big_m" if reasons else "decompose", "; ".join(
        [text, *list(dict.fromkeys(reasons))[:3]]
    ) + "."


def solve(run: Run, model: Model, settings: Settings) -> str | None:
    """Solve, or with `settings.limited` only branch a little.

    Returns why it had to give up, if it did.
    """
    compiled = compiled_of(run, model)
    builds = model.builds
    model = model.consolidated.for_bounds(run.tolerance_mode)
    if compiled.is_doubtful:
        return "its coefficients are too far apart for cuts to be accurate"
    box = model.lowered.box_below(run.ceiling) if compiled.needs_box else None
    relaxation = Relaxation(compiled, model.lowered.events, box)
    loop = Loop(
        State(run, model, relaxation, replace(settings, verbose=False, strict=model.has_negations))
    )
    try:
        loop.solve()
    except NumericalTrouble as trouble:
        if isinstance(trouble, _FalseCut):
            # It may be in a pool of Benders' cuts, which would pass it on to the next solve.
            del builds[CompiledModel]
        return None if run.clock.expired else str(trouble)
    finally:
        run.journal.tables.append(loop.scheduler.table())
    if not compiled.has_duals:
        find_duals(run, model)
    return None


class Loop:
    def __init__(self, state: State) -> None:
        self._state = state
        self._run = state.run
        self.scheduler = Scheduler(state)
        self._first_bounds = list(state.run.bounds)
        self._first_form_bound = state.run.form_bound
        self._claimed = -math.inf
        # Whether the master that is being branched on should give way to a new one.
        self._is_stale = False

    def solve(self) -> None:
        run = self._run
        state = self._state
        state.adopt_best()
        while not run.is_over:
            self._cut()
            self.scheduler.improve(self._cut)
            if not (run.is_over or self._branch()):
                break
        if not (run.is_over or run.is_proved or state.settings.limited):
            raise NumericalTrouble("its cuts could not close the gap")

    def _cut(self) -> None:
        CutRounds(self._state, self.scheduler, self._verify).generate(tuning.LP_ROUNDS)

    def _verify(
        self, form: StandardForm, answer: Answer, cutoff: float, label: str, solver: str = "HIGHS"
    ) -> None:
        """A false bound means a false cut, which voids the other bounds too."""
        run = self._run
        stands = judge.verify_bound(
            run, Attempt(Scaled.not_at_all(form), answer, solver), ceiling=cutoff
        )
        run.log(label)
        if not stands or run.refutes(self._claimed):
            run.bounds = [bound for bound in self._first_bounds if not run.refutes(bound)]
            run.form_bound = self._first_form_bound
            raise _FalseCut("the bounds from its cuts did not stand up")
        self._claimed = max(self._claimed, run.bound)

    def _branch(self) -> bool:
        """Returns whether another round would differ."""
        run = self._run
        state = self._state
        self.scheduler.propagate()
        master = self._master_to_branch_on()
        cutoff = state.cutoff
        before = run.value
        if master.lacks_m:
            raise NumericalTrouble("some of its rows have no M, or a huge one")
        label = f"branch and bound on {len(master.free_integers)} binaries"
        form = master.curved
        start = None if state.incumbent is None else master.start(state.incumbent)[: form.n]
        # Of the values at which it may end, a relative gap is tightest at the one nearest to 0.
        strictest = float(np.clip(0.0, run.bound, run.value))
        gap = (1 - tuning.GAP_MARGIN) * run.gap_without(
            master.form.unit * master.form.constant, strictest
        )
        settings = replace(state.settings, gap=gap, hints=self._options())
        watch = self._watch(master, form)
        solver = solver_for(state.relaxation.compiled, state.settings)
        if solver == "SCIP":
            aggregates = state.relaxation.compiled.has_curved_rows
            answer = scip.solve(form, settings, start, watch=watch, aggregates=aggregates)
        elif form.is_linear:
            slack = (1 - tuning.GAP_MARGIN) * run.slack_at(strictest)
            highs = Highs.of(form, settings, start)
            highs.set(mip_abs_gap=GAP_SHARE * slack / form.unit)
            highs.watch(watch)
            answer = highs.solve(confirm=run.best is None)
        else:
            answer = outer_loop.solve(form, settings, start, watch, state.relaxation.outer)
        self._is_stale |= answer.has_point and state.examine(master, answer.x)
        self._verify(form, answer, cutoff, label, solver)
        return self._is_stale or (run.value < before and not answer.hit_limit)

    def _master_to_branch_on(self) -> Master:
        """Steps under logic make each node several times slower, so they stay only if they raise
        the bound.
        """
        run = self._run
        state = self._state
        master = self._state.master()
        if run.best is None or all(chain.mixing.release is None for chain in master.chains):
            return master
        plain = state.master(is_plain=True)
        answer = Highs.of(plain.form.relaxed(), state.settings.for_helper()).solve()
        bound = plain.form.value(answer.x) if answer.has_point else -math.inf
        return plain if run.bound - bound < _WORTH_STEPS * (run.value - bound) else master

    def _watch(self, master: Master, form: StandardForm) -> Watch:
        """Plugins go on beside the solver, and their points join its own."""
        run = self._run
        state = self._state
        r = self._state.relaxation
        total = r.total_m()
        first_bound = run.bound
        counted = 0
        bounds = list[float]()
        self._is_stale = False
        # Under curvature, SCIP often fails to complete a start.
        known = run.value if form.is_linear else math.inf

        def examine(raw: Array) -> bool:
            nonlocal known
            self._is_stale |= state.examine(master, raw)
            known = min(known, form.value(raw))
            return self._is_stale or run.is_over

        def follow(iterations: int, bound: float) -> bool:
            nonlocal counted
            bounds.append(max(form.unit * (bound + form.constant), first_bound))
            gap = run.value - bounds[-1]
            left = (
                share_of(gap, run.value - first_bound)
                if math.isfinite(run.value - first_bound)
                else 1.0
            )
            work = max(iterations - counted, _LEAST_ITERATIONS) * weight_of(form.matrix)
            counted = iterations
            awaits_root = iterations == 0 and self._may_root_succeed(bounds)
            self.scheduler.count_branching(work, left, awaits_root)
            is_left_alone = awaits_root or left <= _NEARLY_DONE
            if not is_left_alone and self.scheduler.improve(self._cut):
                self._is_stale |= r.total_m() < _RESTART * total
            return self._is_stale or run.is_over or 0 <= gap < GAP_SHARE * run.slack

        def news() -> Array | None:
            nonlocal known
            if state.incumbent is None or run.value >= known - run.slack:
                return None
            known = run.value
            start = master.start(state.incumbent)[: form.n]
            fixed = form.relaxed(np.fmax(form.lb, start), np.fmin(form.ub, start))
            found = run_solver(fixed, default_solver(fixed), state.settings.for_helper())
            return found.x if found.has_point else None

        return Watch(examine, follow, news)

    def _may_root_succeed(self, bounds: list[float]) -> bool:
        """Whether the solver's root, which has had these bounds, may close most of the gap.

        Its cuts raise the bound, and then its heuristics round the relaxation. There is little hope
        in those if the cuts have stalled far from the best value.
        """
        run = self._run
        is_near = run.value - bounds[-1] < _WIDE_GAP * run.size_of(run.value)
        is_rising = not is_flat(bounds, run.value)
        return self._state.relaxation.suits_the_solver and (is_rising or is_near)

    def _options(self) -> dict[str, Any]:
        r = self._state.relaxation
        has_point = self._run.best is not None
        options = _BRANCHING | {"mip_heuristic_run_feasibility_jump": not has_point}
        if not r.suits_the_solver:
            return options | tuning.FEW_CUTS | (tuning.NO_HEURISTICS if has_point else {})
        return options | {"mip_detect_symmetry": r.base.is_mixed_integer}
