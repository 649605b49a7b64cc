"""The mean of the worst rows at any design is a cut (Künzi-Bay and Mayer 2006).

Here it is weights on the rows.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.events.requirement import Requirement
from cvxevent.reformulations.convex import risk

# The tail's mean may be above 0 by this share of the tail's own spread.
ACCURACY = 1e-7
# The points near a tail weigh this many times as much as it does.
WIDER = 1.5
# The first cuts are means over at least this many points.
_FIRST_POINTS = 100
_TIDY = 1e4


def first_cuts(requirement: Requirement) -> sp.csr_array:
    """The mean of each row over some points, which weigh as much as the tail or more, is at most
    the tail's.
    """
    count = max(
        int(np.searchsorted(np.cumsum(requirement.weights), risk(requirement))) + 1, _FIRST_POINTS
    )
    weights = requirement.weights * (np.arange(requirement.domain.size) < count)
    return sp.kron(
        sp.eye_array(requirement.circuit.n_rows),
        sp.csr_array(weights[None] / weights.sum()),
        format="csr",
    )


def tail_of(requirement: Requirement, worst: Array, share: float) -> tuple[Array, Array]:
    """The worst points that weigh `share`, and their weights.

    The last is the mildest, and its weight is cut to fit.
    """
    weights = requirement.weights
    count = int(WIDER * share * len(worst)) + 1
    last = math.ceil(share * len(worst) - 1e-9) - 1
    if requirement.has_even_weights and last < len(worst):
        points = np.argpartition(worst, -last - 1)[: -last - 2 : -1]
        return points, np.append(weights[:last], share - weights[:last].sum())
    points = np.argpartition(-worst, count)[:count] if count < len(worst) else np.arange(len(worst))
    points = points if weights[points].sum() >= share else np.arange(len(worst))
    points = points[np.argsort(-worst[points], kind="stable")]
    taken = np.diff(np.minimum(np.cumsum(weights[points]), share), prepend=0.0)
    return points[taken > 0], taken[taken > 0]


def violated_tails(
    requirements: Sequence[Requirement], risks: Sequence[float], values: Array
) -> sp.csr_array:
    """For each requirement whose tail has a positive mean, that mean's weights on the rows."""
    cuts = [sp.csr_array((0, len(values)))]
    start = 0
    for requirement, share in zip(requirements, risks, strict=True):
        size = requirement.circuit.size
        width = requirement.circuit.n_rows
        table = values[start : start + size * width].reshape(width, size)
        worst = table[0] if width == 1 else table.max(axis=0)
        points, weights = tail_of(requirement, worst, share)
        excess = weights @ worst[points] - ACCURACY * weights @ np.abs(worst[points])
        # A tail that is all 0 has no spread. Its rounding errors are far under the typical row's
        # slack.
        if excess > 0 and excess > ACCURACY**2 * weights.sum() * min(
            np.median(np.abs(worst)), _TIDY
        ):
            rows = start + points + size * table[:, points].argmax(axis=0)
            cuts.append(
                sp.csr_array(
                    (weights / weights.sum(), rows, [0, len(rows)]), shape=(1, len(values))
                )
            )
        start += size * width
    return sp.vstack(cuts, format="csr")
