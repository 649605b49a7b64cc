"""The Cartesian product of domains."""

from functools import reduce
from math import prod

import numpy as np

from cvxevent.domains.base import Domain, check_size
from cvxevent.errors import BadType, BadValue


class Product(Domain):
    """Every combination of the factors' points, flattened in C order: the last factor varies fastest.

    `points` holds the factors' coordinates side by side. A nested Product contributes its factors.
    """

    def __init__(self, *factors: Domain) -> None:
        if not factors:
            raise BadValue("A Product needs at least one factor, such as Product(time, samples).")
        for factor in factors:
            if not isinstance(factor, Domain):
                raise BadType(
                    f"The factors of a Product are domains, not {type(factor).__name__}. "
                    "Wrap data in ce.Samples(...) or ce.Interval.from_points(...)."
                )
        parts = tuple(part for factor in factors for part in factor._factors)
        shape = [part.size for part in parts]
        size = check_size(prod(shape))
        if size * sum(part.points.size // part.size for part in parts) > 2**28:
            raise BadValue("The points of this Product would take over 2 GB. Use fewer points or columns.")
        position = np.unravel_index(np.arange(size), shape)
        super().__init__(
            np.column_stack([part.points[index] for part, index in zip(parts, position, strict=True)]),
            reduce(np.kron, [part.weights for part in parts]),
            reduce(np.kron, [part._quadrature for part in parts]),
            parts,
        )
