"""One-shot forms: a requirement becomes CVXPY constraints.

A new form is one file and one line here.
"""

from collections.abc import Callable
from typing import Any

from cvxevent.errors import NotApplicable
from cvxevent.events.requirement import Requirement
from cvxevent.methods import EXACT, GUARANTEES, WITH_VARIABLE_ALPHA, Bonferroni, Method, as_method
from cvxevent.reformulations import (
    bernstein,
    big_m,
    bonferroni,
    chebyshev,
    cvar,
    gaussian,
    gdp_big_m,
    hard,
    hull,
    indicator,
    partial,
    wasserstein,
)
from cvxevent.reformulations.base import Context, Form, merge

FORMS: dict[str, Callable[[Requirement, Any, Context], Form]] = {
    "hard": hard.build,
    "big_m": big_m.build,
    "gdp_big_m": gdp_big_m.build,
    "hull": hull.build,
    "indicator": indicator.build,
    "cvar": cvar.build,
    "bernstein": bernstein.build,
    "chebyshev": chebyshev.build,
    "gaussian": gaussian.build,
}
# These methods choose a form for an event with a radius.
COMPOSED = ("auto", "decompose", "search")


def expand(requirement: Requirement, method: Method) -> list[tuple[Requirement, Method]]:
    """The requirements that a method really imposes: for "bonferroni", one per operand."""
    if requirement.has_variable_level and method.name not in WITH_VARIABLE_ALPHA:
        raise NotApplicable(
            f"Method {method.name!r} needs a fixed alpha, and that of {requirement.name} is a "
            f"variable. Use one of {', '.join(WITH_VARIABLE_ALPHA)}, or sweep a fixed alpha with "
            "ce.pareto."
        )
    if isinstance(method, Bonferroni):
        return [(part, as_method(method.inner)) for part in bonferroni.split(requirement, method)]
    return [(requirement, method)]


def build_form(requirement: Requirement, method: Method, context: Context) -> Form:
    forms = [_form_of(part, inner, context) for part, inner in expand(requirement, method)]
    return merge(forms, exact=len(forms) == 1)


def _form_of(requirement: Requirement, method: Method, context: Context) -> Form:
    if requirement.ball is not None and method.name not in COMPOSED:
        return wasserstein.build(requirement, method, context)
    if method.name not in FORMS:
        raise NotApplicable(
            f"Method {method.name!r} of {requirement.name} takes several solves, so it has no one "
            f"CVXPY form. Call problem.solve(), or choose one of {', '.join(FORMS)}."
        )
    if GUARANTEES[method.name] == EXACT:
        return partial.build(
            requirement, context, lambda lifted: FORMS[method.name](lifted, method, context)
        )
    return FORMS[method.name](requirement, method, context)
