"""The independent feasibility check: constraints are evaluated at the point, whatever a solver said."""

from collections.abc import Iterator

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array
from cvxevent.bounds.sizes import Sizes, gross, unit_of
from cvxevent.expressions.leaves import declared_bounds, integer_mask, is_integer
from cvxevent.expressions.maps import kind_of
from cvxevent.expressions.trees import evaluate, holds_complex, sides

TOLERANCE = 1e-6
# Terms that cancel leave a rounding error, of at most this share of the tolerance.
_CANCELLATION = 1e-7


def misses(constraint: cp.Constraint, sizes: Sizes, known: dict[int, Array] | None = None) -> Array:
    """Which entries are violated, by more than the tolerance times the size of the summands, or of the row's unit."""
    known = {} if known is None else known
    if (parts := sides(constraint)) is None or any(holds_complex(side) and side.is_complex() for side in parts[:2]):
        size = max(_size(arg, sizes, known) for arg in constraint.args)
        return ~(np.asarray(constraint.violation()) <= TOLERANCE * size)
    with np.errstate(invalid="ignore"):
        excess = evaluate(parts[0], known) - evaluate(parts[1], known)
    excess = np.abs(excess) if parts[2] else excess
    missed = ~(excess <= 0)
    for allowed in _row_sizes(constraint, parts[:2], sizes, known):
        if not missed.any():
            break
        missed &= ~(np.isfinite(excess) & (excess <= TOLERANCE * allowed))
    return missed


def _size(arg: cp.Expression, sizes: Sizes, known: dict[int, Array]) -> float:
    if arg.is_complex():
        return float(np.maximum(evaluate(cp.abs(arg)), 1.0).max())
    return float(np.maximum(np.abs(evaluate(arg, known)), sizes.unit(arg)).max())


def _row_sizes(
    constraint: cp.Constraint, two_sides: tuple[cp.Expression, cp.Expression], sizes: Sizes, known: dict[int, Array]
) -> Iterator[Array]:
    """What the tolerance may be relative to, the cheapest to find first."""
    for side in two_sides:
        for summand in side.args if kind_of(side) == "AddExpression" else [side]:
            yield np.abs(evaluate(summand, known))
    yield sizes.unit(constraint.expr)
    terms = gross(constraint.expr, known)
    yield np.maximum(np.minimum(terms, 1.0), _CANCELLATION * terms)


def within_bounds(variable: cp.Variable, sizes: Sizes) -> Array:
    value, (lo, hi) = evaluate(variable), declared_bounds(variable)
    room = TOLERANCE * np.maximum(unit_of(sizes.of_variable(variable)), np.abs(value))
    return np.isfinite(value) & (value >= lo - room) & (value <= hi + room)


def respects_attributes(variable: cp.Variable, sizes: Sizes) -> bool:
    if variable.is_complex():
        return bool(np.isfinite(variable.value).all())
    value = evaluate(variable)
    if not within_bounds(variable, sizes).all():
        return False
    if is_integer(variable) and (np.abs(value - value.round())[integer_mask(variable)] > TOLERANCE).any():
        return False
    is_cone = variable.attributes["PSD"] or variable.attributes["NSD"]
    return not is_cone or not any(misses(constraint, sizes).any() for constraint in variable.domain)
