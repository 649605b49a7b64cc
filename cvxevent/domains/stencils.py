"""Sparse difference and collocation matrices on one increasing grid."""

from math import factorial

import numpy as np
import scipy.sparse as sp
from scipy.special import roots_jacobi

from cvxevent.arrays import Array
from cvxevent.errors import BadValue

# The share of each step's slope that is taken at its right end.
_IMPLICITNESS = {"backward": 1.0, "forward": 0.0, "trapezoid": 0.5}


def _stencil(points: Array, at: Array, first: Array, width: int, order: int) -> sp.csr_array:
    """Rows that differentiate, at points[at], the polynomial through `width` points from
    `first`.
    """
    used = first[:, None] + np.arange(width)
    offsets = points[used] - points[at, None]
    scale = np.abs(offsets).max(axis=1, keepdims=True)
    powers = (offsets / scale)[:, None, :] ** np.arange(width)[:, None]
    weights = np.linalg.solve(powers, factorial(order) * np.eye(width)[order]) / scale**order
    pointers = np.arange(len(at) + 1) * width
    return sp.csr_array((weights.ravel(), used.ravel(), pointers), shape=(len(at), len(points)))


def derivative(points: Array, order: int) -> sp.csr_array:
    """Central differences inside, and one-sided ones of second order at the ends."""
    n = len(points)
    if n <= order:
        raise BadValue(
            f"A derivative of order {order} needs at least {order + 1} grid points, not {n}."
        )
    reach = (order + 1) // 2
    end_width = min(order + 2, n)
    left = np.arange(reach)
    right = np.arange(n - reach, n)
    inside = np.arange(reach, n - reach)
    rows = [
        _stencil(points, left, np.zeros_like(left), end_width, order),
        _stencil(points, inside, inside - reach, 2 * reach + 1, order),
        _stencil(points, right, np.full_like(right, n - end_width), end_width, order),
    ]
    return sp.vstack(rows, format="csr")


def radau_rule(degree: int) -> tuple[Array, Array]:
    """The nodes on (0, 1] and weights of right Radau quadrature."""
    inner = roots_jacobi(degree - 1, 1, 0)[0] if degree > 1 else np.zeros(0)
    nodes = (np.append(inner, 1.0) + 1) / 2
    powers = np.arange(degree)
    return nodes, np.linalg.solve(nodes ** powers[:, None], 1 / (powers + 1))


def ode_matrices(
    points: Array, scheme: str, degree: int | None
) -> tuple[sp.csr_array, sp.csr_array]:
    """(L, R) such that dx/dt = f becomes L @ x == R @ f, with one row per step."""
    n = len(points)
    steps = sp.diags_array(np.diff(points))
    before = sp.eye_array(n - 1, n, format="csr")
    after = sp.eye_array(n - 1, n, k=1, format="csr")
    if scheme in _IMPLICITNESS:
        share = _IMPLICITNESS[scheme]
        return after - before, steps @ (share * after + (1 - share) * before)
    if scheme != "radau":
        raise BadValue(
            f"Unknown scheme {scheme!r}. Use 'backward', 'forward', 'trapezoid' or 'radau'."
        )
    if degree is None:
        raise BadValue(
            "scheme='radau' needs collocation points. Build the grid with ce.Interval.radau(...)."
        )
    at = np.arange(1, n)
    return steps @ _stencil(points, at, (at - 1) // degree * degree, degree + 1, 1), steps @ after
