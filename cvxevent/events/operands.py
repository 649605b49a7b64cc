"""What may be an atom, a count or an axis of an event, and what to say about the rest."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array, clean_array, whole_number
from cvxevent.errors import BadType, BadValue
from cvxevent.expressions.kinds import MOVERS, kind_of
from cvxevent.expressions.leaves import axes_in
from cvxevent.expressions.trees import nodes, show, sides, spelled, variables_of
from cvxevent.labels import Labels

NO_VARIABLE = (
    "It is a NumPy or Python comparison with no CVXPY variable in it, so it is already true or "
    "false. Compare with a variable, as in `samples.expr <= x`, not with its `.value`."
)


def is_group(operand: Any) -> bool:
    return isinstance(operand, list | tuple) or hasattr(operand, "__next__")


def _is_boolean(expr: cp.Expression) -> bool:
    """Whether it is a boolean Variable, or some entries of such."""
    return all(
        kind_of(node) in MOVERS
        if node.args
        else isinstance(node, cp.Variable) and node.attributes["boolean"] is True
        for node in nodes(expr)
    )


def as_count(k: Any, function: str) -> int | Array | cp.Expression:
    what = f"k, the first argument of {function},"
    if isinstance(k, cp.Expression):
        if not k.is_affine() or k.is_complex():
            raise BadValue(
                f"{what} must be real and affine, not `{show(k)}`. Bound it by a variable, and "
                "pass that."
            )
        if k.is_constant() and not k.parameters() and not axes_in(k):
            return as_count(k.value, function)
        return k
    if not (isinstance(k, list | tuple) or hasattr(k, "__array__")) or isinstance(k, np.generic):
        return whole_number(k, what, 0)
    if isinstance(k, list | tuple) and any(
        isinstance(item, cp.Constraint) or hasattr(item, "_kind") for item in k
    ):
        raise BadType(f"{what} is missing. Write {function}(k, operands).")
    if isinstance(k, list | tuple) and any(isinstance(item, cp.Expression) for item in k):
        return as_count(cp.hstack(k), function)
    counts = clean_array(k, what)
    for count in np.unique(counts).tolist():
        whole_number(count, f"Each entry of {what}", 0)
    return int(counts.item()) if counts.size == 1 else counts.astype(int)


def as_axes(axis: Any) -> tuple[int, ...]:
    axes = axis if isinstance(axis, tuple) else (axis,)
    axes = () if axis is None else axes
    if (axis is not None and not axes) or any(
        isinstance(a, bool) or not isinstance(a, int | np.integer) for a in axes
    ):
        raise BadType(
            f"axis must be a whole number or a tuple of them, as in axis=1, not {axis!r}."
        )
    return tuple(map(int, axes))


def as_mask(data: Any) -> Array | None:
    """An array of booleans, or None if that is not what it holds."""
    values = np.asarray(data)
    if values.dtype.kind == "O" and any(
        isinstance(entry, bool | np.bool_) for entry in values.flat
    ):
        # Raises where an entry is missing.
        return clean_array(data, "A boolean array").astype(bool)
    return values if values.dtype.kind == "b" and values.ndim else None


def _mask_as_atom(operand: Any) -> cp.Constraint:
    mask = as_mask(operand)
    if mask is None:
        raise BadType(
            f"An operand is an array of {np.asarray(operand).dtype}, not of booleans. Compare it, "
            "as in `values >= 1`."
        )
    atom = spelled(cp.Constant(1.0 * mask) >= 0.5, f"booleans{list(mask.shape)}")
    atom.cvxevent_mask_labels = Labels.of(operand)
    return atom


def as_atom(operand: Any) -> cp.Constraint:
    if isinstance(operand, cp.Expression):
        if _is_boolean(operand):
            return spelled(operand >= 1, show(operand))
        raise BadType(
            f"`{show(operand)}` is an expression, not a constraint or a boolean Variable. Compare "
            "it: `... <= 0`."
        )
    if isinstance(operand, bool | np.bool_):
        raise BadType(f"An operand is {operand}. {NO_VARIABLE}")
    if hasattr(operand, "__array__"):
        return _mask_as_atom(operand)
    if not isinstance(operand, cp.Constraint):
        raise BadType(
            f"An operand must be a CVXPY constraint or an event, not {type(operand).__name__}."
        )
    if hasattr(type(operand), "coverage"):
        raise BadType(
            "An EventConstraint cannot be an operand. Combine the events, then constrain the "
            "result."
        )
    if sides(operand) is None:
        raise BadType(
            f"A {type(operand).__name__} cone constraint cannot be an atom of an event. Write it "
            "with <=, >= or ==, as in `cp.norm(x, axis=1) <= t` or `cp.lambda_min(X) >= 0`."
        )
    if operand.size == 0:
        raise BadValue(f"`{show(operand)}` has no entries. Check its indices.")
    for constant in operand.constants():
        if isinstance(constant.value, np.ndarray) and np.isnan(constant.value).any():
            # Raises, with the row and column.
            clean_array(constant.value, f"The data in `{show(operand)}`")
    if operand.is_complex() or any(variable.is_complex() for variable in variables_of(operand)):
        raise BadType(
            f"`{show(operand)}` is complex. Write it with real variables for the two parts."
        )
    return operand
