"""Solvers leave noise where they mean 0, and a row whose terms are all noise has no tolerance. So
the point is cleaned.

The estimated sizes say what is worth trying. Only the check says whether it was right.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from cvxevent.certify.model import Model
from cvxevent.expressions.leaves import declared_bounds
from cvxevent.expressions.point import Point

# Entries under these shares of their sizes are taken for 0, in turn.
_NOISE = (1e-8, 1e-5)


def cleaned(model: Model, point: Point) -> Iterator[Point]:
    """The point, with ever more of its small entries at 0."""
    for share in _NOISE:
        changes = []
        for variable in (v for v in model.variables if not sp.issparse(point[v])):
            value = point[variable]
            least = share * np.nan_to_num(model.sizes.of_variable(variable), nan=1.0)
            new = np.where(np.abs(value) <= least, 0.0, value)
            if np.iscomplexobj(new):
                new = new.real * (np.abs(new.real) > least) + 1j * new.imag * (
                    np.abs(new.imag) > least
                )
            else:
                new = np.clip(new, *declared_bounds(variable))
            if not np.array_equal(new, value):
                changes.append((variable, new))
        if changes:
            point |= Point(changes)
            yield point
