"""ce.solve and ce.reformulate."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np

from cvxevent.arrays import real_number, time_limit_of
from cvxevent.backends.base import Clock, Outcome, Settings, Task
from cvxevent.backends.choice import known_solver, open_program
from cvxevent.backends.convex.dialects import is_told_the_time
from cvxevent.backends.host.shared import one_blas_thread
from cvxevent.backends.host.signals import interruptible
from cvxevent.backends.options import refuse_units
from cvxevent.certify.model import Model, events_of
from cvxevent.certify.report import result_of
from cvxevent.certify.run import Run
from cvxevent.direct.parametric import KeptForms
from cvxevent.errors import NotApplicable, warn
from cvxevent.expressions.point import Point
from cvxevent.expressions.private import set_outcome
from cvxevent.law.states import on_design_alone
from cvxevent.methods import EXACT, GUARANTEES, LOCAL, BigM, Method, as_method, places_for_law
from cvxevent.numbers.expansion import expanded, with_numbers
from cvxevent.reformulations import build_form, merge
from cvxevent.reformulations.base import Context
from cvxevent.result import Result
from cvxevent.routing.dispatch import label_of
from cvxevent.routing.guarding import guarded
from cvxevent.routing.shifting import solve_near_origins
from cvxevent.routing.tolerance_modes import solve_in_tolerance_modes
from cvxevent.statement import measure_as_solved, method_of

_kept: WeakKeyDictionary[cp.Problem, KeptForms] = WeakKeyDictionary()


def solve(
    problem: cp.Problem,
    method: str | Method | None = None,
    solver: str | None = None,
    *,
    time_limit: float | None = None,
    gap: float = 1e-4,
    verbose: bool = False,
    warm_start: bool = False,
    **solver_options: Any,
) -> Result:
    """Solve a problem that may hold event constraints and need not be DCP, and check the answer.

    Sets every Variable's value, `problem.value` and `problem.status`. Ctrl-C ends the solve with
    the best point so far; a second one raises.

    Parameters
    ----------
    method : a name or an options object. It overrides each constraint's own; with neither, "auto".
    solver : any CVXPY solver, "IPOPT" or "BONMIN". By default it follows the class of the form.
    time_limit : seconds for the whole solve. Without one, "auto" stops a proof after 120.
    gap : the relative gap within which a point counts as optimal.
    verbose : print progress.
    warm_start : start from the last answer, if it is still feasible.
    **solver_options : passed to the solver.
    """
    methods = methods_of(problem, method)
    settings = settings_of(solver, time_limit, gap, verbose, solver_options)
    return solved(problem, methods, settings, warm_start)[0]


def kept_of(problem: cp.Problem) -> KeptForms:
    if problem not in _kept:
        _kept[problem] = KeptForms(Model.of(problem))
    return _kept[problem]


def solved(
    problem: cp.Problem, methods: list[Method], settings: Settings, warm_start: bool
) -> tuple[Result, Run]:
    """Solve, and leave the answer in the problem."""
    kept = kept_of(problem)
    try:
        model = kept.under(methods).calibrated()
        model.builds[KeptForms] = kept
        run = Run(model, settings, Point.held_by(model.variables))
        run.method = label_of(methods)
        result = execute(run, methods, warm_start)
    except BaseException:
        if problem.status is not None:  # An earlier answer must not pass for this one's.
            publish(problem, None, None, None)
        raise
    if settings.progress and run.journal.tables:
        print(*run.journal.tables, sep="\n")
    best = run.best if result.status in ("optimal", "feasible") else None
    duals = best.duals() if best and best.duals and run.model.constraints else None
    publish(problem, None if best is None else best.point, result.status, result.value, duals)
    for event, method in zip(events_of(problem), methods, strict=True):
        measure_as_solved(event, method, run.origins)
    return result, run


def methods_of(
    problem: cp.Problem, method: str | Method | None, default: Method | None = None
) -> list[Method]:
    override = None if method is None else as_method(method)
    return [method_of(event, override, default) for event in events_of(problem)]


def prepared(model: Model, methods: Sequence[Method]) -> Model:
    return KeptForms(model).under(methods).calibrated()


def settings_of(
    solver: str | None, time_limit: float | None, gap: float, verbose: bool, options: dict[str, Any]
) -> Settings:
    limit = time_limit_of(time_limit)
    gap = real_number(gap, "gap", 0, or_equal=True)
    refuse_units(options)
    solver = known_solver(solver)
    if limit is not None and not is_told_the_time(solver):
        warn(f"time_limit cannot stop {solver} while it runs. Pass its own option for that too.")
    return Settings(solver, gap, bool(verbose), bool(verbose), options, Clock(limit))


def execute(
    run: Run, methods: Sequence[Method], warm_start: bool = False, probes: bool = True
) -> Result:
    """Carry out a run."""

    def solve_model() -> None:
        # A conservative method must give its own answer, not a better one that happens to be at
        # hand.
        is_free = all(GUARANTEES[method.name] in (EXACT, LOCAL) for method in methods)
        if warm_start and is_free and run.start.has_all(run.model.variables):
            run.offer("the last answer", Outcome.at(run.start), None)
        with guarded(run, methods):
            solve_in_tolerance_modes(run, methods, probes)

    run.check.by_law = places_for_law(methods)
    has_finished = False
    # The deadline and Ctrl-C may each end this block at any step.
    with interruptible(run.clock), one_blas_thread(), run.clock.deadline():
        with on_design_alone(run, methods):
            solve_near_origins(run, solve_model)
        has_finished = True
    if not has_finished:
        run.model.builds.clear()  # One may be half made.
    _settle_numbers(run, methods)
    return result_of(run)


def _settle_numbers(run: Run, methods: Sequence[Method]) -> None:
    """The variable that stands for a `probability` or an `indicator` is only bounded by it, and may
    be worse. Put the true value in its place, and recompute the objective.
    """
    if not run.model.numbers or run.best is None or run.value == -np.inf:
        return
    is_for_law = any(method.name == "gaussian" for method in methods)
    for use in run.model.numbers:
        use.measure_as_solved(
            method_of(use.number.probe) if is_for_law else Method("decompose"), run.origins
        )
    point = with_numbers(run.best.point, run.model.numbers)
    run.best = replace(run.best, value=run.check.objective_at(point), point=point)


def publish(
    problem: cp.Problem,
    point: Point | None,
    status: str | None,
    value: float | None,
    duals: dict[int, Any] | None = None,
) -> None:
    """Leave an answer in the problem."""
    own = kept_of(problem).model.variables
    for variable in {id(v): v for v in (*problem.variables(), *own)}.values():
        if point is None:
            variable.save_value(None)
        else:  # The helper variables of the plain form took no part, and get a neutral value.
            variable.save_value(point[variable] if variable in point else np.zeros(variable.shape))
    for constraint in problem.constraints:
        for dual in constraint.dual_variables:
            dual.save_value(None)
        if duals and constraint.id in duals:
            constraint.save_dual_value(duals[constraint.id])
    set_outcome(problem, status, value)


def reformulate(problem: cp.Problem, method: str | Method | None = None) -> cp.Problem:
    """The plain CVXPY problem of a one-shot method, on the same variables.

    Each M also uses the bounds among the problem's constraints, and follows its Parameters.
    """
    return reformulated(problem, Model.of(problem), methods_of(problem, method, default=BigM()))


def reformulated(problem: cp.Problem, model: Model, methods: Sequence[Method]) -> cp.Problem:
    objective = expanded(problem).objective
    constraints = model.constraints
    context = Context(constraints)
    form = merge(
        [build_form(r, m, context) for r, m in zip(model.requirements, methods, strict=True)]
    )
    if form.indicators:
        return _IndicatorProblem(objective, constraints + form.constraints, form.indicators)
    return cp.Problem(objective, constraints + form.constraints)


class _IndicatorProblem(cp.Problem):
    """CVXPY cannot write indicator constraints, so this problem's own `solve` hands them to
    SCIP.
    """

    def __init__(
        self, objective: Any, constraints: list[cp.Constraint], indicators: Any = ()
    ) -> None:
        # Without the indicators the rows bind nothing, so any other way of solving them must fail.
        self._guard = cp.CallbackParam(_refuse) <= 0
        self._indicators = indicators
        super().__init__(objective, [*constraints, self._guard])

    def solve(
        self, solver: str | None = None, verbose: bool = False, **options: Any
    ) -> float | None:
        sign = -1 if isinstance(self.objective, cp.Maximize) else 1
        task = Task(
            sign * self.objective.expr,
            [c for c in self.constraints if c is not self._guard],
            (),
            self._indicators,
        )
        outcome = open_program(task, settings_of(solver, None, 0.0, verbose, options)).solve()
        if outcome.status == "failed":
            raise cp.SolverError(f"SCIP failed: {outcome.detail}.")
        if outcome.has_point:
            outcome.point.only(self.variables()).write()
            set_outcome(
                self,
                cp.OPTIMAL if outcome.status == "solved" else cp.USER_LIMIT,
                self.objective.value,
            )
        else:
            for variable in self.variables():
                variable.save_value(None)
            set_outcome(
                self,
                outcome.status,
                sign * float("inf" if outcome.status == "infeasible" else "-inf"),
            )
        return self.value


def _refuse() -> None:
    raise NotApplicable(
        "These rows need their indicator constraints. Call solve() on the problem that "
        "ce.reformulate gave."
    )
