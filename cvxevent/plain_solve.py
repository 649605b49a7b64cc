"""`problem.solve()` on a problem that holds an event is `ce.solve`, with CVXPY's arguments and
statuses.

CVXPY has no hook for this, so `cp.Problem.solve` is wrapped when the first event is made. A problem
with no event, or a call with a registered `method=`, goes to CVXPY untouched.
"""

from functools import cache, wraps
from typing import Any

import cvxpy as cp
from cvxpy.error import DPPError

from cvxevent.certify.model import Model, events_of
from cvxevent.certify.points import PointCheck
from cvxevent.certify.run import Run
from cvxevent.constraint import EventConstraint
from cvxevent.errors import (
    Ambiguous,
    BadType,
    EventError,
    NotApplicable,
    NotConvex,
    SolverFailed,
    warn,
)
from cvxevent.expressions.point import Point
from cvxevent.expressions.private import set_outcome, set_solver_stats, solve_arguments
from cvxevent.expressions.trees import show
from cvxevent.methods import BigM, Bonferroni, Method, as_method, inner_of, places_for_law
from cvxevent.numbers.expansion import holds_numbers
from cvxevent.reformulations import FORMS
from cvxevent.result import Result
from cvxevent.solving import kept_of, methods_of, prepared, publish, settings_of, solved
from cvxevent.statement import named_method_of

# Only CVXPY can do what these ask for.
_FOR_CVXPY = ("gp", "qcp", "requires_grad", "solver_path")
# These say how CVXPY compiles and prints, and change no answer.
_NO_MATTER = ("ignore_dpp", "canon_backend", "bibtex")
_NUMBERS = (
    "CVXPY alone cannot tie ce.probability or ce.indicator to its event. Call plain "
    "problem.solve(), or pass ce.reformulate(problem) to CVXPY."
)


class _NotDpp(EventError, DPPError):
    pass


@cache
def wrap_solve() -> None:
    cvxpy_solve = cp.Problem.solve
    cvxpy_data = cp.Problem.get_problem_data

    @wraps(cvxpy_solve)
    def solve(problem: cp.Problem, *args: Any, **kwargs: Any) -> Any:
        method = kwargs.get("method")
        is_registered = isinstance(method, str) and method in cp.Problem.REGISTERED_SOLVE_METHODS
        if is_registered or not (
            any(isinstance(c, EventConstraint) for c in problem.constraints)
            or holds_numbers(problem)
        ):
            return cvxpy_solve(problem, *args, **kwargs)
        options = solve_arguments(args, kwargs)
        if not _needs_cvxpy(problem, options):
            return _solve_by_engine(problem, options)
        _require_one_shot_form(problem, method)
        cvxpy_solve(problem, *args, **kwargs)
        if (
            problem.status in cp.settings.INF_OR_UNB
            and kept_of(problem).model.is_convex
            and not _is_beyond(problem)
        ):
            # That is a solver's word, and the engine can do better.
            return _solve_by_engine(problem, {})
        _check_answer_of_cvxpy(problem)
        return problem.value

    @wraps(cvxpy_data)
    def get_problem_data(problem: cp.Problem, *args: Any, **kwargs: Any) -> Any:
        if holds_numbers(problem):  # CVXPY would take them for free variables.
            raise NotApplicable(_NUMBERS)
        return cvxpy_data(problem, *args, **kwargs)

    cp.Problem.solve = solve
    cp.Problem.get_problem_data = get_problem_data


def _needs_cvxpy(problem: cp.Problem, options: dict[str, Any]) -> bool:
    is_custom_solver = not isinstance(options.get("solver"), str | None)
    asked = {name for name in _FOR_CVXPY if options.get(name)}
    # CVXPY, too, bisects only where it must.
    if asked == {"qcp"} and kept_of(problem).model.is_convex:
        asked = set()
    return bool(asked) or is_custom_solver or _is_beyond(problem)


def _is_beyond(problem: cp.Problem) -> bool:
    """Whether the engine cannot compile it."""
    return kept_of(problem).model.has_perspective


def _solve_by_engine(problem: cp.Problem, options: dict[str, Any]) -> float | None:
    for name in (*_FOR_CVXPY, *_NO_MATTER):
        options.pop(name, None)
    reason = None if options.pop("nlp", False) else kept_of(problem).model.nonconvexity
    if reason:
        raise NotConvex(
            f"problem.solve() needs DCP, but {reason}. Call ce.solve(problem) or "
            "problem.solve(nlp=True), which look for a local solution."
        )
    if options.pop("enforce_dpp", False) and not problem.is_dpp():
        raise _NotDpp(
            "enforce_dpp=True, but the problem is not DPP. Leave that out: it is then built afresh."
        )

    method = options.pop("method", None)
    methods = methods_of(problem, method)
    warm_start = options.pop("warm_start", False)
    verbose = any([options.pop("verbose", False), options.pop("solver_verbose", False)])
    time_limit = options.pop("time_limit", None)
    settings = settings_of(
        options.pop("solver", None), time_limit, options.pop("gap", 1e-4), verbose, options
    )
    result, run = solved(problem, methods, settings, warm_start)

    set_solver_stats(problem, result.solver, result.time, result)
    if result.status == "no_solution":
        set_outcome(problem, None, None)
        raise SolverFailed(f"No point was found, and nothing was proved. {result.message}".strip())
    if result.status == "feasible":
        named = [
            named_method_of(event) if method is None else as_method(method)
            for event in events_of(problem)
        ]
        set_outcome(problem, _status_of_unproved(run, named, methods), result.value)
        if (
            problem.status != cp.OPTIMAL
            and time_limit is None
            and run.model.is_convex
            and not (options or run.check.by_law)
        ):
            _warn_of(result)
    return problem.value


def _status_of_unproved(run: Run, named: list[Method | None], methods: list[Method]) -> str:
    """Whoever names an approximation asks for its optimum.

    A given M, or a default, stands for the problem itself.
    """
    are_as_named = all(
        own == method or method.name == "auto" for own, method in zip(named, methods, strict=True)
    )
    are_forms = all(
        _is_approximation(method) or method.name in ("auto", "decompose", *FORMS)
        for method in methods
    )
    is_asked_for = are_as_named and are_forms and any(map(_is_approximation, methods))
    if is_asked_for and run.is_form_solved and not any(map(_has_given_m, methods)):
        return cp.OPTIMAL
    return cp.USER_LIMIT if run.clock.expired else cp.OPTIMAL_INACCURATE


def _is_approximation(method: Method) -> bool:
    if isinstance(method, Bonferroni):
        return inner_of(method).name in ("auto", "decompose", *FORMS)
    return method.name in ("hard", "cvar", "bernstein", "chebyshev", "gaussian")


def _has_given_m(method: Method) -> bool:
    inner = inner_of(method)
    return isinstance(inner, BigM) and inner.M is not None


def _warn_of(result: Result) -> None:
    """Nobody expects this of a convex model without a limit, and there is no Result at hand to say
    it.
    """
    warn(f"The point is feasible, but not proved optimal. {result}")


def _require_one_shot_form(problem: cp.Problem, method: Any) -> None:
    """CVXPY will solve the problem as it stands."""
    if holds_numbers(problem):
        raise NotApplicable(_NUMBERS)
    if method is not None:
        raise BadType(
            f"method={method!r} cannot go with arguments that only CVXPY takes. Name it in the "
            "EventConstraint."
        )
    ordinary = [c for c in problem.constraints if not isinstance(c, EventConstraint)]
    for written, read in zip(ordinary, kept_of(problem).model.constraints, strict=True):
        if written.shape != read.shape:
            raise Ambiguous(
                f"`{show(written)}` sets a column (N, 1) against a vector (N,), which CVXPY reads "
                "as an N × N table. Flatten the column with [:, 0], or for the table write the "
                "vector as v[None, :]."
            )


def _check_answer_of_cvxpy(problem: cp.Problem) -> None:
    methods = methods_of(problem, None)
    has_given_m = any(map(_has_given_m, methods))
    flaw = ""
    if problem.status in cp.settings.SOLUTION_PRESENT:
        flaw = _flaw(prepared(kept_of(problem).model, methods), methods)
        if not flaw and has_given_m and problem.status == cp.OPTIMAL:
            set_outcome(problem, cp.OPTIMAL_INACCURATE, problem.value)
    elif problem.status == cp.INFEASIBLE and (has_given_m or any(map(_is_approximation, methods))):
        flaw = "the form is infeasible, which proves nothing about the event"
    if flaw:
        publish(problem, None, None, None)
        raise SolverFailed(
            f"CVXPY's answer was rejected: {flaw}. Plain problem.solve() scales the model first."
        )


def _flaw(model: Model, methods: list[Method]) -> str:
    """CVXPY's solvers leave noise for 0, which the check cleans."""
    check = PointCheck(model, places_for_law(methods))
    found = check.checked(Point.held_by(model.variables))
    found.point.write()
    return found.flaw
