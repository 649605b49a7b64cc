"""One-shot forms: a requirement becomes CVXPY constraints. A new form is one file and one line here."""

from collections.abc import Callable
from typing import Any

from cvxevent.errors import NotApplicable
from cvxevent.events.requirement import Requirement
from cvxevent.methods import WITH_VARIABLE_ALPHA, Bonferroni, Method, as_method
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
            f"Method {method.name!r} needs a fixed alpha, and that of {requirement.name} is a variable. "
            f"Use one of {', '.join(WITH_VARIABLE_ALPHA)}, or sweep a fixed alpha with ce.pareto."
        )
    if isinstance(method, Bonferroni):
        return [(part, as_method(method.inner)) for part in bonferroni.split(requirement, method)]
    return [(requirement, method)]


def build_form(requirement: Requirement, method: Method, context: Context) -> Form:
    forms = []
    for part, inner in expand(requirement, method):
        if part.ball is not None and inner.name not in COMPOSED:
            forms.append(wasserstein.build(part, inner, context))
            continue
        if inner.name not in FORMS:
            raise NotApplicable(
                f"Method {inner.name!r} of {requirement.name} takes several solves, so it has no one CVXPY "
                f"form. Call problem.solve(), or choose one of {', '.join(FORMS)}."
            )
        forms.append(FORMS[inner.name](part, inner, context))
    return merge(forms, exact=len(forms) == 1)
