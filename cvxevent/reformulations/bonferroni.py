"""Bonferroni's inequality: a joint event holds at level α if operand i holds at 1 - share_i (1 -
α).
"""

import numpy as np

from cvxevent.errors import BadValue
from cvxevent.events.column_labels import in_column_order
from cvxevent.events.requirement import Requirement
from cvxevent.methods import Bonferroni


def split(requirement: Requirement, method: Bonferroni) -> list[Requirement]:
    """One requirement per operand of the outermost AND. Any other event is a single operand."""
    count = len(requirement.graph.parts)
    shares = [1 / count] * count if method.shares is None else method.shares
    if len(shares) != count:
        raise BadValue(
            f"Bonferroni got {len(shares)} shares, but {requirement.name} is the AND of {count} "
            "operands. Give one share per operand; a constraint of shape (N, k) is k operands."
        )
    labels = None if method.labels is None else list(method.labels)
    ordered = in_column_order(
        np.array(shares), labels, "shares", requirement.graph.atoms, requirement.domain
    )
    return [requirement.part(index, share) for index, share in enumerate(ordered.tolist())]
