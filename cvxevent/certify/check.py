"""The independent feasibility check: constraints are evaluated at the point, whatever a solver
said.
"""

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array, dense
from cvxevent.expressions.leaves import declared_bounds, integer_mask, is_integer
from cvxevent.expressions.point import Point
from cvxevent.expressions.terms import TOL, Row, gross, side_sizes
from cvxevent.expressions.trees import as_comparison, evaluate, holds_complex, raw_value, sides

# A diagonal entry of a semidefinite matrix counts as at least this share of the largest, or of 100.
_OF_LARGEST = 0.01


def misses(constraint: cp.Constraint, known: dict[int, Array], noise: float = 0.0) -> Array:
    """Which entries are violated by more than their own terms allow. `noise` is as in `Row`."""
    if isinstance(constraint, cp.SOC):
        return misses(as_comparison(constraint), dict(known), noise)
    parts = sides(constraint)
    if parts is None:
        with np.errstate(all="ignore"):
            return ~_is_in_cone(constraint, known)
    if holds_complex(constraint.expr) and constraint.expr.is_complex():
        real, imaginary = (
            misses(part(parts[0]) == part(parts[1]), dict(known), noise)
            for part in (cp.real, cp.imag)
        )
        return real | imaginary
    h = raw_value(constraint.expr, known)
    if parts[2]:
        excess = dense(abs(h))
    else:
        excess = dense(-h if isinstance(constraint, cp.NonNeg) else h.real)
    if (excess <= 0).all():
        return np.zeros(constraint.shape, dtype=bool)
    # A side that was made just now would not outlive its id.
    size = side_sizes(parts[:2], known if len(constraint.args) == 2 else dict(known))
    return ~(excess <= Row(constraint.expr, known, noise=noise).allowance(size, excess))


def _is_in_cone(constraint: cp.Constraint, known: dict[int, Array]) -> Array:
    """Cone by cone, once the arguments have moved inwards by the tolerance."""
    values, sizes = zip(
        *((raw_value(arg, known), gross(arg, known)) for arg in constraint.args), strict=True
    )
    if isinstance(constraint, cp.FiniteSet):
        nearest = np.abs(values[0][..., None] - np.ravel(values[1])).min(axis=-1)
        return np.asarray(nearest <= TOL * sizes[0])
    if isinstance(constraint, cp.PSD):
        return _is_semidefinite(values[0], sizes[0])
    if isinstance(constraint, cp.ExpCone | cp.PowCone3D):
        x, y, z = values
        room = TOL * np.maximum.reduce(sizes)
        if isinstance(constraint, cp.ExpCone):
            return np.asarray(
                (y >= -room) & (_perspective(x - room, np.maximum(y, 0.0)) <= z + room)
            )
        alpha = evaluate(constraint.alpha)
        return np.asarray(np.abs(z) - room <= (x + room) ** alpha * (y + room) ** (1 - alpha))
    at_point = constraint.copy([cp.Constant(value) for value in values])
    return np.asarray(at_point.violation()) <= TOL * max(size.max() for size in sizes)


def _perspective(x: Array, y: Array) -> Array:
    return np.where(y > 0, y * np.exp(x / y), np.where(x <= 0, 0.0, np.inf))


def _is_semidefinite(matrix: Array, sizes: Array) -> Array:
    """Each row and column is measured in the unit of its diagonal entry."""
    matrix = matrix.toarray() if hasattr(matrix, "toarray") else matrix
    if not np.isfinite(matrix).all():
        return np.array(False)
    diagonal = sizes.diagonal(axis1=-2, axis2=-1)
    root = np.sqrt(np.maximum(diagonal, _OF_LARGEST * min(sizes.max(), 100.0) or 1.0))
    scaled = matrix / root[..., None] / root[..., None, :]
    return np.asarray(
        np.linalg.eigvalsh(scaled + scaled.conj().swapaxes(-1, -2))[..., 0] >= -2 * TOL
    )


def within_bounds(variable: cp.Variable, value: Array) -> Array:
    lo, hi = declared_bounds(variable)
    room = TOL * np.abs(value)
    return np.isfinite(value) & (value >= lo - room) & (value <= hi + room)


def respects_attributes(variable: cp.Variable, point: Point) -> bool:
    if variable.is_complex():
        return bool(np.isfinite(point[variable]).all())
    value = dense(point[variable].real)
    if not within_bounds(variable, value).all():
        return False
    if is_integer(variable) and (np.abs(value - value.round())[integer_mask(variable)] > TOL).any():
        return False
    is_cone = variable.attributes["PSD"] or variable.attributes["NSD"]
    return not is_cone or not any(misses(c, point.known()).any() for c in variable.domain)
