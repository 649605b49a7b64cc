"""Make the plan for the methods that the events ask for, and follow it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from cvxevent import tuning
from cvxevent.certify.model import Builds, Model
from cvxevent.certify.run import Run
from cvxevent.direct import parametric
from cvxevent.direct.one_shot import is_logical, solve_forms
from cvxevent.domains.samples import Gaussian
from cvxevent.errors import BadValue
from cvxevent.events.requirement import Requirement
from cvxevent.law import loop as law
from cvxevent.local import mpcc, sigvar
from cvxevent.methods import CONSERVATIVE, EXACT, GUARANTEES, Method, as_method, is_for_law
from cvxevent.reformulations import COMPOSED, FORMS, build_form, expand, merge
from cvxevent.reformulations.gaussian import has_closed_form
from cvxevent.reformulations.normal_rows import WAY_OUT
from cvxevent.routing import auto
from cvxevent.routing.plan import Stage, follow
from cvxevent.routing.presolve import Part, Presolve, form_of_its_own, stages_of_forms

# Each gives its stages for a presolved model, and the method of each event that is left in it.
ALGORITHMS: dict[str, Callable[[Run, Model, Sequence[Any]], list[Stage]]] = {
    "auto": lambda run, model, _: auto.plan(run, model),
    "decompose": lambda run, model, _: auto.plan_of_decomposition(run, model),
    "search": lambda run, model, _: auto.plan_of_search(run, model),
    "sigvar": lambda *given: [Stage("steepen a sigmoid", partial(sigvar.solve, *given))],
    "mpcc": lambda *given: [Stage("tighten a complementarity", partial(mpcc.solve, *given))],
}


@dataclass(frozen=True)
class Plan:
    """`model` is the one that the stages solve, and `parts` has each event with the method that
    it gets. A plan that `may_not_end` has the default effort as its time limit.
    """

    stages: list[Stage]
    model: Model
    parts: list[Part]
    may_not_end: bool
    is_by_estimates: bool = False


def label_of(methods: Sequence[Method]) -> str:
    return "+".join(dict.fromkeys(method.name for method in methods)) or "auto"


def dispatch(run: Run, methods: Sequence[Method], clips: bool = True) -> None:
    """Solve the run's model, with one method per requirement."""
    chosen = plan(run, methods, clips)
    has_default_effort = chosen.may_not_end and run.clock.limit == math.inf
    if has_default_effort:
        run.clock.limit = tuning.DEFAULT_EFFORT
    follow(run, chosen.stages)
    if has_default_effort and run.clock.expired and not (run.is_settled or run.clock.interrupted):
        run.note("That is the default effort; pass time_limit to go on for longer.")
    if not chosen.is_by_estimates:
        _say_what_is_not_proved(run, methods)


def plan(run: Run, methods: Sequence[Method], clips: bool = True) -> Plan:
    """It solves nothing, but tells the run what the plan can prove.

    If it `clips`, huge numbers in the events' data are capped; see `events/outliers.py`.
    """
    model = run.model
    pairs = list(zip(model.requirements, methods, strict=True))
    parts = [part for requirement, method in pairs for part in expand(requirement, method)]
    run.method = label_of(methods)
    run.form_bound = -math.inf
    run.exact &= len(parts) == len(pairs)
    if _needs_estimates(model, methods):
        by_law = partial(_solve_for_law, run, parts)
        stages = [Stage("solve on estimates of the law's probability", by_law)]
        return Plan(stages, model, parts, may_not_end=True, is_by_estimates=True)

    algorithm = _algorithm([method.name for _, method in parts])
    may_not_end = algorithm == "auto" and _may_branch(model, parts)
    parts = [(r, _resolved(algorithm, run, r, method)) for r, method in parts]
    if clips:
        parts = [
            (r.clipped() if is_logical(r, m) or m.name == "search" else r, m) for r, m in parts
        ]
    if algorithm is not None:
        run.settings = replace(run.settings, is_automatic=True)
        if parts and model.is_convex and all(method.name != algorithm for _, method in parts):
            # Every event has a radius or a form of its own, which leaves it nothing to do.
            algorithm = None
            run.method = label_of([method for _, method in parts])
    if algorithm is None:
        at_once = Stage("solve that", partial(_solve_as_forms, run, parts, methods))
        return Plan([*stages_of_forms(parts), at_once], model, parts, may_not_end)

    presolve = Presolve(run, parts)
    presolve.write_forms(algorithm)
    presolve.split_columns(may_sort=algorithm in COMPOSED)
    if algorithm in COMPOSED and model.is_convex:
        presolve.hold_ordinary()
    inner = presolve.model(model.builds.once((run.tolerance_mode, clips), Builds))
    own = [method for _, method in presolve.parts]
    stages = ALGORITHMS[algorithm if own else "auto"](run, inner, own)
    return Plan(presolve.stages + stages, inner, parts, may_not_end)


def _needs_estimates(model: Model, methods: Sequence[Method]) -> bool:
    """Whether an event is about a law, and has no closed form."""
    pairs = zip(model.requirements, methods, strict=True)
    return any(m.name == "gaussian" and r.ball is None and not has_closed_form(r) for r, m in pairs)


def _may_branch(model: Model, parts: Sequence[Part]) -> bool:
    """Only branching can go on for hours."""
    has_choices = not all(r.is_hard and r.circuit.is_conjunction for r, _ in parts)
    return model.has_integers or (model.is_convex and has_choices)


def _resolved(algorithm: str | None, run: Run, requirement: Requirement, method: Method) -> Method:
    """The method that an event gets. "auto" becomes the algorithm that runs, or big-M if none
    does.
    """
    if method.name in ("auto", "decompose") and requirement.ball is None:
        method = as_method(algorithm or "big_m")
    return form_of_its_own(run, requirement, method)


def _solve_as_forms(run: Run, parts: Sequence[Part], methods: Sequence[Method]) -> None:
    outcome = None
    if len(parts) > len(methods):
        # Bonferroni's method has split an event. A form that is kept between solves belongs to the
        # events as they were given, so it is looked up by those.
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
    on_draws = [r for i, r in enumerate(run.model.requirements) if i not in run.check.by_law]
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
    context = model.context()
    forms = []
    for requirement, method in parts:
        if method.name != "gaussian" or requirement.ball is not None:
            if requirement.ball is not None:
                method = form_of_its_own(run, requirement, method)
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
