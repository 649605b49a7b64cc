"""Run the method that each event asks for."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import cvxpy as cp

from cvxevent import tuning
from cvxevent.certify.model import Builds, Model
from cvxevent.certify.run import Run
from cvxevent.direct import parametric
from cvxevent.direct.one_shot import is_logical, solve_forms
from cvxevent.domains import Gaussian
from cvxevent.errors import BadValue, NotApplicable
from cvxevent.events.requirement import Requirement
from cvxevent.law import loop as law
from cvxevent.local import mpcc, sigvar
from cvxevent.methods import CONSERVATIVE, EXACT, GUARANTEES, Method, as_method, is_for_law
from cvxevent.reformulations import COMPOSED, FORMS, build_form, expand, merge, wasserstein
from cvxevent.reformulations.gaussian import has_closed_form
from cvxevent.reformulations.normal_rows import WAY_OUT
from cvxevent.routing import auto, presolve
from cvxevent.routing.sorting import by_sorting
from cvxevent.routing.traits import suits_the_engine

Part = tuple[Requirement, Method]

ALGORITHMS: dict[str, Callable[[Run, Model, Sequence[Any]], None]] = {
    "sigvar": sigvar.solve,
    "mpcc": mpcc.solve,
    "search": lambda run, model, _: auto.solve_by_search(run, model),
    "decompose": lambda run, model, _: auto.solve_by_decomposition(run, model),
    "auto": lambda run, model, _: auto.solve(run, model),
}


def label_of(methods: Sequence[Method]) -> str:
    return "+".join(dict.fromkeys(method.name for method in methods)) or "auto"


def dispatch(run: Run, methods: Sequence[Method], tames: bool = True) -> None:
    """Solve the run's model, with one method per requirement.

    If it `tames`, outlying data is made modest.
    """
    run.method = label_of(methods)
    run.form_bound = -math.inf
    pairs = list(zip(run.model.requirements, methods, strict=True))
    parts = [part for requirement, method in pairs for part in expand(requirement, method)]
    run.exact &= len(parts) == len(pairs)
    run.check.by_law = [requirement for requirement, method in pairs if is_for_law(method)]
    if any(m.name == "gaussian" and r.ball is None and not has_closed_form(r) for r, m in pairs):
        _solve_for_law(run, parts)
        return

    algorithm = _algorithm([method.name for _, method in parts])
    has_default_effort = (
        algorithm == "auto" and run.clock.limit == math.inf and _may_branch(run.model, parts)
    )
    if has_default_effort:
        run.clock.limit = tuning.DEFAULT_EFFORT
    parts = [(r, _method_beside(algorithm, run, r, method)) for r, method in parts]
    if algorithm and parts and run.model.is_convex and all(m.name != algorithm for _, m in parts):
        # Every event has a radius or a form of its own, which leaves the algorithm nothing to do.
        algorithm = None
        run.method = label_of([method for _, method in parts])
        run.settings = replace(run.settings, is_automatic=True)
    if tames:
        parts = [(r.tamed() if is_logical(r, m) or m.name == "search" else r, m) for r, m in parts]

    if algorithm is None:
        _solve_as_forms(run, parts, methods)
    else:
        inner, own = inner_model(run, parts, algorithm, tames)
        run.settings = replace(run.settings, is_automatic=True)
        ALGORITHMS[algorithm if own else "auto"](run, inner, own)
    if has_default_effort and run.clock.expired and not (run.is_settled or run.clock.interrupted):
        run.note("That is the default effort; pass time_limit to go on for longer.")
    _say_what_is_not_proved(run, methods)


def _may_branch(model: Model, parts: Sequence[Part]) -> bool:
    """Only branching can go on for hours."""
    has_choices = not all(r.is_hard and r.circuit.is_conjunction for r, _ in parts)
    return model.has_integers or (model.is_convex and has_choices)


def _method_beside(
    algorithm: str | None, run: Run, requirement: Requirement, method: Method
) -> Method:
    """An event that leaves the choice open joins the algorithm that runs, or else is big-M."""
    if method.name in ("auto", "decompose") and requirement.ball is None:
        method = as_method(algorithm or "big_m")
    return form_of_its_own(run, requirement, method)


def _solve_as_forms(run: Run, parts: Sequence[Part], methods: Sequence[Method]) -> None:
    outcome = None
    if len(parts) > len(methods):  # The form that is kept is that of the events as they were given.
        outcome = parametric.solve(run, run.model, methods, run.settings, run.method)
    if outcome is None:
        posed = replace(run.model, requirements=[r for r, _ in parts])
        outcome = solve_forms(run, posed, [m for _, m in parts], run.settings, run.method)
    run.form_bound = outcome.form_bound
    if outcome.status == "infeasible" and not run.is_settled:
        way = WAY_OUT if run.check.by_law else 'Try method="auto".'
        run.note(
            f"The {run.method} form is infeasible, which proves nothing about the event. {way}"
        )


def _say_what_is_not_proved(run: Run, methods: Sequence[Method]) -> None:
    on_draws = [r for r in run.model.requirements if r not in run.check.by_law]
    if any(isinstance(r.domain, Gaussian) for r in on_draws):
        run.note(
            'The answer is for the drawn samples, not for the normal law; see method="gaussian" '
            "and ce.calibrate."
        )
    if run.best is None or run.is_proved or run.clock.expired:
        return
    if any(GUARANTEES[method.name] == CONSERVATIVE or is_for_law(method) for method in methods):
        run.note("The method is conservative, so a better point may exist.")
    elif not run.model.is_convex and not run.best.stopped:
        run.note("The model is not convex, so this is a local solution.")


def _solve_for_law(run: Run, parts: Sequence[Part]) -> None:
    """The events that are not about a law join the ordinary constraints, as one-shot forms."""
    model = run.model
    if run.clock.limit == math.inf:
        run.clock.limit = tuning.DEFAULT_EFFORT
    context = model.context()
    forms = []
    for requirement, method in parts:
        if method.name != "gaussian" or requirement.ball is not None:
            method = method if method.name in FORMS else Method("big_m")
            forms.append(build_form(requirement, method, context))
    others = merge(forms)
    if others.indicators:
        raise BadValue(
            'Methods "indicator" and "gaussian" cannot be mixed. Use "big_m" in place of '
            '"indicator".'
        )
    run.exact &= others.exact and not any(r.circuit.has_negations for r, _ in parts)
    events = [requirement for requirement, method in parts if method.name == "gaussian"]
    law.solve(
        run,
        replace(model, constraints=model.constraints + others.constraints, requirements=events),
        auto.solve,
    )


def form_of_its_own(run: Run, requirement: Requirement, method: Method) -> Method:
    """The method; or a form, for an event that the algorithm cannot take as it is."""
    model = run.model
    circuit = requirement.circuit
    if requirement.ball is not None:
        if method.name not in COMPOSED:
            return method if method.name in FORMS else wasserstein.refuse(requirement, method)
        is_exact = wasserstein.has_exact_form(requirement, model.context())
        return Method("big_m" if is_exact else "cvar")
    # Variable counts and run lengths join the engine as their big-M form, unless that needs a
    # margin or lacks an M.
    if requirement.has_own_rows and method.name in ("auto", "decompose"):
        others = replace(model, requirements=[r for r in model.requirements if not r.has_own_rows])
        is_plain = model.is_convex and not (circuit.has_negations or circuit.tolerances.tol)
        if others.requirements and is_plain and suits_the_engine(run, others):
            with suppress(NotApplicable):
                build_form(requirement, Method("big_m"), model.context())
                return Method("big_m")
    return method


def inner_model(
    run: Run, parts: Sequence[Part], name: str, tames: bool = True
) -> tuple[Model, list[Method]]:
    """What the algorithm `name` gets, and its method for each of the columns that are left to it.

    Events with a one-shot form are ordinary constraints there, and so are the columns that a sort
    settles.
    """
    model = run.model
    context = run.model.context()
    others, own = ([(r, m) for r, m in parts if (m.name == name) == kind] for kind in (False, True))
    fixed = merge([build_form(r, method, context) for r, method in others])
    if fixed.indicators:
        raise BadValue(
            f'Methods "indicator" and "{name}" cannot be mixed. Use "big_m" in place of '
            '"indicator".'
        )
    # Their negated rows keep the margin, which a proof may not.
    run.exact &= fixed.exact and not any(r.circuit.has_negations and not r.ball for r, _ in others)
    run.note(fixed.note)
    constraints = list(fixed.constraints)
    rest = list[Part]()
    for requirement, method in own:
        # On a lone event, the algorithm's first cut is that sort.
        sorts = name in COMPOSED and len(own) + requirement.circuit.n_roots > 2
        rows, columns = (
            by_sorting(requirement, run.reading) if sorts else ([], requirement.columns())
        )
        constraints = constraints + rows
        rest = rest + [(column, method) for column in columns]
        if rows:
            run.note("Where only a row's constant varies, its quantile was found by sorting.")
    if name in COMPOSED and model.is_convex:
        rest = _presolved(run, rest, constraints)
    # Constraints that stand for an event depend on its alpha.
    builds = Builds() if constraints else model.builds.once((run.reading, tames), Builds)
    inner = model.sharing(
        builds, constraints=model.constraints + constraints, requirements=[r for r, _ in rest]
    )
    return inner, [method for _, method in rest]


def _presolved(run: Run, parts: list[Part], constraints: list[cp.Constraint]) -> list[Part]:
    """The parts that are left, once those that are ordinary have joined `constraints` and implied
    what they do.
    """
    ordinary = [r for r, _ in parts if presolve.is_ordinary(r)]
    if len(ordinary) in (0, len(parts)):
        return parts
    constraints += [row for r in ordinary for row in presolve.as_constraints(r, run.reading)]
    box = run.model.box_under(*constraints)
    return [
        (r, method) for r, method in parts if r not in ordinary and not presolve.is_implied(r, box)
    ]


def _algorithm(names: list[str]) -> str | None:
    """The one algorithm that runs; None if one solve of one-shot forms does it all."""
    chosen = set(names) - set(FORMS)
    local = sorted(chosen - {"auto", "decompose"})
    if len(local) > 1:
        raise BadValue(
            f"The methods {' and '.join(local)} each run their own sequence of solves, so one "
            "problem cannot mix them. Choose one, or pass method= to ce.solve."
        )
    if local:
        return local[0]
    if names and (not chosen or any(name in FORMS and GUARANTEES[name] == EXACT for name in names)):
        return None
    return "decompose" if "decompose" in chosen else "auto"
