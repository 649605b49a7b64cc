"""The independent feasibility check: constraints are evaluated at the point, whatever a solver said."""

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array
from cvxevent.expressions.leaves import declared_bounds, integer_mask, is_integer
from cvxevent.expressions.maps import kind_of
from cvxevent.expressions.trees import evaluate, sides

TOLERANCE = 1e-6


def misses(constraint: cp.Constraint, known: dict[int, Array] | None = None) -> Array:
    """Which entries are violated, by more than the tolerance times the size of the summands (at least 1)."""
    known = {} if known is None else known
    if (parts := sides(constraint)) is None:
        size = max(1.0, *(np.abs(evaluate(arg, known)).max(initial=0.0) for arg in constraint.args))
        return ~(np.asarray(constraint.violation()) <= TOLERANCE * size)
    with np.errstate(invalid="ignore"):
        excess = evaluate(parts[0], known) - evaluate(parts[1], known)
    excess = np.abs(excess) if parts[2] else excess
    missed = ~(excess <= TOLERANCE)
    if missed.any():
        for side in parts[:2]:
            for summand in side.args if kind_of(side) == "AddExpression" else [side]:
                missed &= ~(np.isfinite(excess) & (excess <= TOLERANCE * np.abs(evaluate(summand, known))))
    return missed


def within_bounds(variable: cp.Variable) -> Array:
    value, (lo, hi) = evaluate(variable), declared_bounds(variable)
    room = TOLERANCE * np.maximum(1.0, np.abs(value))
    return np.isfinite(value) & (value >= lo - room) & (value <= hi + room)


def respects_attributes(variable: cp.Variable) -> bool:
    if variable.is_complex():
        return bool(np.isfinite(variable.value).all())
    value = evaluate(variable)
    if not within_bounds(variable).all():
        return False
    if is_integer(variable) and (np.abs(value - value.round())[integer_mask(variable)] > TOLERANCE).any():
        return False
    is_cone = variable.attributes["PSD"] or variable.attributes["NSD"]
    return not is_cone or not any(misses(constraint).any() for constraint in variable.domain)
