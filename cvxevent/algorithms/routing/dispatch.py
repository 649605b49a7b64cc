"""Run the method that each event asks for."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from cvxevent.algorithms import mpcc, sigvar
from cvxevent.algorithms.bookkeeping.memory import Memory
from cvxevent.algorithms.bookkeeping.model import Model
from cvxevent.algorithms.bookkeeping.run import Run
from cvxevent.algorithms.one_shot import is_logical, solve_forms
from cvxevent.algorithms.routing import auto
from cvxevent.domains import Gaussian
from cvxevent.errors import BadValue
from cvxevent.methods import CONSERVATIVE, EXACT, GUARANTEES, Method, as_method
from cvxevent.reformulations import FORMS, build_form, expand, merge
from cvxevent.reformulations.base import Context

ALGORITHMS: dict[str, Callable[[Run, Model, Sequence[Any]], None]] = {
    "sigvar": sigvar.solve,
    "mpcc": mpcc.solve,
    "search": lambda run, model, _: auto.solve_by_search(run, model),
    "decompose": lambda run, model, _: auto.solve_by_decomposition(run, model),
    "auto": lambda run, model, _: auto.solve(run, model),
}


def label_of(methods: Sequence[Method]) -> str:
    return "+".join(dict.fromkeys(method.name for method in methods)) or "auto"


def dispatch(run: Run, methods: Sequence[Method]) -> None:
    """Solve the run's model, with one method per requirement."""
    model = run.model
    run.method = label_of(methods)
    run.by_samples, run.by_law, parts = list(model.requirements), [], []
    for requirement, method in zip(model.requirements, methods, strict=True):
        expanded = expand(requirement, method)
        run.exact &= len(expanded) == 1
        parts += expanded
        if expanded[0][1].name == "gaussian":
            run.by_samples.remove(requirement)
            run.by_law += [part for part, _ in expanded]
    name = _algorithm([method.name for _, method in parts])
    parts = [(r, as_method(name or "big_m") if method.name in ("auto", "decompose") else method) for r, method in parts]
    if run.tames:
        parts = [(r.tamed() if is_logical(m) or m.name == "search" else r, m) for r, m in parts]
    if name is None:
        outcome = solve_forms(
            run, replace(model, requirements=[r for r, _ in parts]), [m for _, m in parts], run.settings, run.method
        )
        if outcome.status == "infeasible" and not run.is_settled:
            run.note(f'The {run.method} form is infeasible, which proves nothing about the event. Try method="auto".')
    else:
        # Events with a one-shot method become ordinary constraints of the algorithm's model.
        context = Context(model.constraints, once=True)
        fixed = merge([build_form(r, method, context) for r, method in parts if method.name != name])
        if fixed.indicators:
            raise BadValue(f'Methods "indicator" and "{name}" cannot be mixed. Use "big_m" in place of "indicator".')
        if fixed.constraints:
            run.memory = Memory()
        # Their negated rows keep the margin, which a proof may not.
        run.exact &= fixed.exact and not any(r.circuit.has_negations for r, method in parts if method.name != name)
        run.note(fixed.note)
        rest = [(r, method) for r, method in parts if method.name == name]
        inner = replace(model, constraints=model.constraints + fixed.constraints, requirements=[r for r, _ in rest])
        run.settings = replace(run.settings, is_automatic=True)
        ALGORITHMS[name](run, inner, [method for _, method in rest])
    if any(isinstance(r.domain, Gaussian) for r in run.by_samples):
        run.note('The answer is for the drawn samples, not for the normal law; see method="gaussian" and ce.calibrate.')
    if run.best is not None and not run.is_proved and not run.clock.expired:
        if any(GUARANTEES[method.name] == CONSERVATIVE for method in methods):
            run.note("The method is conservative, so a better point may exist.")
        elif not model.is_convex and not run.best.stopped:
            run.note("The model is not convex, so this is a local solution.")


def _algorithm(names: list[str]) -> str | None:
    """The one algorithm that runs; None if one solve of one-shot forms does it all."""
    chosen = set(names) - set(FORMS)
    local = sorted(chosen - {"auto", "decompose"})
    if len(local) > 1:
        raise BadValue(
            f"The methods {' and '.join(local)} each run their own sequence of solves, so one problem cannot "
            "mix them. Choose one, or pass method= to ce.solve."
        )
    if local:
        return local[0]
    if names and (not chosen or any(name in FORMS and GUARANTEES[name] == EXACT for name in names)):
        return None
    return "decompose" if "decompose" in chosen else "auto"
