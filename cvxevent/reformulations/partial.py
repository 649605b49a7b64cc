"""An exact form of an event that holds a function with a domain, for CVXPY to solve."""

from collections.abc import Callable
from functools import partial

from cvxevent.bounds.excursions import partial_atoms
from cvxevent.bounds.intervals import Box
from cvxevent.errors import NotApplicable
from cvxevent.events.guards import Exposure
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.trees import show
from cvxevent.reformulations.base import Context, Form, merge


def build(
    requirement: Requirement, context: Context, form_of: Callable[[Requirement], Form]
) -> Form:
    """The form of the lifted requirement.

    Lifting takes numbers, so under Parameters there must be no need for it.
    """
    if context.once or not partial_atoms(*requirement.roots) or requirement.nonconvexity():
        return form_of(requirement)
    if not context.parameters(*requirement.roots):
        guarded = Exposure(requirement, context.box(), is_convex=True).lifted()
        if guarded.omitted is None and not guarded.requirement.nonconvexity():
            return merge([form_of(guarded.requirement), Form(guarded.constraints, exact=True)])
    check = context.derived(
        partial(_require_no_exposure, requirement, context.box), (), *requirement.roots
    )
    return merge([form_of(requirement), Form([check <= 0], exact=True)])


def _require_no_exposure(requirement: Requirement, box: Callable[[], Box]) -> float:
    function = Exposure(requirement, box(), is_convex=True).example
    if function is not None:
        raise NotApplicable(
            f"`{show(function)}` in {requirement.name} may be undefined where it need not hold, "
            "which this form cannot say. Call problem.solve(), or bound the variables so that it "
            "is defined everywhere."
        )
    return 0.0
