"""Branch and cut: separate, let the plugins that are due tighten and search, and branch.

HiGHS takes no lazy cuts. So branching starts again whenever one of its points brings a new cut, or
the plugins have lowered the M far enough.
"""

import math
from dataclasses import replace

from cvxevent import tuning
from cvxevent.backends.base import Settings
from cvxevent.backends.convex.attempts import Attempt
from cvxevent.backends.convex.form import Answer, StandardForm
from cvxevent.backends.convex.highs import Highs
from cvxevent.backends.convex.scaling import Scaled
from cvxevent.certify import judge
from cvxevent.certify.model import Model
from cvxevent.certify.run import Run
from cvxevent.direct.fixed_pattern import find_duals
from cvxevent.mip.branching import Branching
from cvxevent.mip.compiled import CompiledModel
from cvxevent.mip.cut_rounds import CutRounds
from cvxevent.mip.master import Master
from cvxevent.mip.relaxation import Relaxation
from cvxevent.mip.scheduler import Scheduler
from cvxevent.mip.state import State
from cvxevent.mip.subproblems import NumericalTrouble

# Steps under logic must close this share of the gap that big-M rows leave.
_WORTH_STEPS = 0.1


class _FalseCut(NumericalTrouble):
    pass


def compiled_of(run: Run, model: Model) -> CompiledModel:
    """Another alpha can use it again, the pools of cuts included."""

    def build() -> CompiledModel:
        return CompiledModel(model.consolidated.for_bounds(run.tolerance_mode).lowered.conic)

    return model.builds.once(CompiledModel, build)


def describe(compiled: CompiledModel, model: Model) -> tuple[str, str]:
    """The name that `Result.method` gives it, and what it does with the model."""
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
        branching = Branching(state, master, self.scheduler, self._cut)
        answer = branching.solve()
        self._verify(branching.form, answer, cutoff, label, branching.solver)
        return branching.is_stale or (run.value < before and not answer.hit_limit)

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
