"""Mend NumPy-style broadcasting, which CVXPY compiles slowly and which hides one common slip."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxevent.expressions.leaves import axes_in
from cvxevent.expressions.trees import flat, nodes, reshaped, rewrite, with_args


def broadcast(expr: cp.Expression, shape: tuple[int, ...]) -> cp.Expression:
    """cp.broadcast_to, by products that stay on CVXPY's fast path where the result is 2-D."""
    if expr.shape == shape:
        return expr
    if expr.size == int(np.prod(shape)):
        return reshaped(expr, shape)
    if expr.size == 1:
        return cp.promote(reshaped(expr, ()), shape)
    if len(shape) != 2:
        return cp.broadcast_to(expr, shape)
    if expr.shape == (shape[0], 1):
        return expr @ np.ones((1, shape[1]))
    return np.ones((shape[0], 1)) @ reshaped(expr, (1, shape[1]))


def _is_broadcast(node: Any) -> bool:
    return isinstance(node, cp.broadcast_to)


def mended(constraint: cp.Constraint, size: int | None = None) -> cp.Constraint:
    """A comparison with both mends below applied, to its sides and between them. It keeps its id."""
    if len(constraint.args) == 2 and min(arg.size for arg in constraint.args) > 1:
        constraint = with_args(constraint, list(cp.Expression.broadcast(*constraint.args)))
    return fast_broadcasts(pair_columns(constraint, size))


def fast_broadcasts(root: Any) -> Any:
    def rule(node: Any) -> cp.Expression | None:
        return broadcast(fast_broadcasts(node.args[0]), node.shape) if _is_broadcast(node) else None

    return rewrite(root, rule)


def pair_columns(root: Any, size: int | None = None) -> Any:
    """Read (N, 1) against (N,) point by point, not as the N × N table that broadcasting makes.

    With `size`, every such pair of that length counts; without, only pairs with a domain's
    points or variables on both sides.
    """

    def is_table(node: Any) -> bool:
        if not (_is_broadcast(node) and node.ndim == 2 and node.shape[0] == node.shape[1] > 1):
            return False
        sizes = {axis.size for axis in axes_in(node)} if size is None else {size}
        return node.args[0].size == node.shape[0] and node.shape[0] in sizes

    tables = [node for node in nodes(root) if is_table(node)]
    if {node.args[0].ndim for node in tables} != {1, 2}:
        return root
    square = tables[0].shape
    if any(not node.args and node.shape == square for node in nodes(root)):
        return root

    def rule(node: Any) -> cp.Expression | None:
        if is_table(node):
            return flat(rewrite(node.args[0], rule))
        if type(node).__name__ == "Promote" and node.shape == square:
            return cp.promote(node.args[0], square[:1])
        if getattr(node, "shape", None) == square and len(node.args) == 2 and _repeats_column(node):
            return flat(rewrite(node.args[0], rule))
        return None

    try:
        return rewrite(root, rule)
    except ValueError:  # The table is indexed or reduced along an axis, so it was meant.
        return root


def _repeats_column(node: Any) -> bool:
    """Whether `node` is `column @ ones`, which is how CVXPY broadcasts between two 2-D shapes."""
    right = node.args[1]
    is_product = type(node).__name__ == "MulExpression" and isinstance(right, cp.Constant)
    return is_product and right.shape[0] == 1 and bool(np.all(right.value == 1))
