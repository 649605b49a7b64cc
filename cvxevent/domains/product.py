"""The Cartesian product of domains."""

from collections.abc import Sequence
from functools import reduce
from math import prod
from typing import Any

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array
from cvxevent.domains.base import Domain, check_size
from cvxevent.errors import BadType, BadValue
from cvxevent.labels import is_unlabelled, matched, require_order


class Product(Domain):
    """Every combination of the factors' points, flattened in C order: the last factor varies
    fastest.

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
        check_size(prod(shape), sum(part._points.size // part.size for part in parts))
        super().__init__(
            product_points([part._points for part in parts]),
            reduce(np.kron, [part.weights for part in parts]),
            reduce(np.kron, [part._quadrature for part in parts]),
            parts,
        )
        if any(part._is_parametric for part in parts):
            tables = [
                part.expr.reshape((part.size, part.expr.size // part.size), order="C")
                for part in parts
            ]
            self._is_parametric = True
            self.expr = cp.hstack([self.lift(table, axis) for axis, table in enumerate(tables)])

    def _in_point_order(self, values: Array, given: Any, what: str, axis: int = 0) -> Array:
        """Only an index with a level for each factor says anything of a product's points."""
        if getattr(given, "nlevels", 0) != len(self._factors):
            return values
        import pandas as pd

        are_labelled = [not is_unlabelled(factor._labels[0]) for factor in self._factors]
        levels = [
            f._labels[0] if own else f._coordinates()
            for f, own in zip(self._factors, are_labelled, strict=True)
        ]
        wanted = pd.MultiIndex.from_product(levels)
        if all(are_labelled):
            return matched(values, given, wanted, what, "the points", axis)
        require_order(given, wanted, what, "the points")
        require_order(given.swaplevel(0, -1), wanted, what, "the points")
        return values


def product_points(points: Sequence[Array]) -> Array:
    """The coordinates of every combination of the factors' points, side by side."""
    shape = [len(table) for table in points]
    position = np.unravel_index(np.arange(prod(shape)), shape)
    return np.hstack(
        [
            table.reshape(len(table), -1)[index]
            for table, index in zip(points, position, strict=True)
        ]
    )
