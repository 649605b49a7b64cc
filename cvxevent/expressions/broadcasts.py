"""Mend NumPy-style broadcasting, which CVXPY compiles slowly and which hides one common slip."""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.elementwise.elementwise import Elementwise

from cvxevent.errors import warn
from cvxevent.expressions.leaves import axes_in
from cvxevent.expressions.maps import kind_of
from cvxevent.expressions.trees import (
    evaluate,
    flat,
    nodes,
    parameters_of,
    reshaped,
    rewrite,
    show,
    spelled,
    variables_of,
    with_args,
)

ENTRYWISE = ("AddExpression", "NegExpression", "multiply", "DivExpression")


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


def mended(constraint: cp.Constraint, size: int | None = None, *, fast: bool = True) -> cp.Constraint:
    """A comparison with both mends below applied, to its sides and between them. It keeps its id.

    `size` is that of the domain if the comparison is an atom.
    """
    spread = constraint
    if len(constraint.args) == 2 and min(arg.size for arg in constraint.args) > 1:
        spread = with_args(constraint, list(cp.Expression.broadcast(*constraint.args)))
    paired = pair_columns(spread, size)
    if size is None and paired is not spread:
        warn(
            f"`{show(constraint)}` sets a column (N, 1) against a vector (N,). ce.solve reads it point by point, but "
            "CVXPY and plain solve() read an N × N table. Flatten the column with [:, 0], or for the table write "
            "the vector as v[None, :]."
        )
    result = fast_broadcasts(paired) if fast else paired
    return result if result is constraint else spelled(result, getattr(constraint, "cvxevent_text", None))


def fast_broadcasts(root: Any) -> Any:
    def rule(node: Any) -> cp.Expression | None:
        return broadcast(fast_broadcasts(node.args[0]), node.shape) if _is_broadcast(node) else None

    return rewrite(root, rule)


def pair_columns(root: Any, size: int | None = None) -> Any:
    """Read (N, 1) against (N,) point by point, not as the N × N table that broadcasting makes.

    With `size`, every such pair of that length counts; without, only pairs with a domain's
    points or variables on both sides. The table stays if anything else has its shape, or if it
    sets an expression against its own transpose.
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
    column, row = ([node.args[0] for node in tables if node.args[0].ndim == ndim] for ndim in (2, 1))
    if any(_is_own_transpose(a, b) for a in column for b in row):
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
        paired = rewrite(root, rule)
    except ValueError:  # The table is indexed or reduced along an axis, so it was meant.
        return root
    return root if _holds_table(root, square, rule) else paired


def _holds_table(node: Any, square: tuple[int, ...], rule: Any) -> bool:
    """Whether something of the table's shape enters it other than by broadcasting."""
    if getattr(node, "shape", None) == square and rule(node) is not None:
        return False
    is_source = getattr(node, "shape", None) == square and not any(arg.shape == square for arg in node.args)
    is_entrywise = isinstance(node, cp.Constraint | Elementwise) or kind_of(node) in ENTRYWISE
    if is_source or (getattr(node, "shape", None) == square and not is_entrywise):
        return True
    return any(_holds_table(arg, square, rule) for arg in node.args)


def _is_own_transpose(column: cp.Expression, row: cp.Expression) -> bool:
    """Whether the column is the vector again, or for variables a multiple of it plus a number."""
    leaves = [*variables_of(column, row), *(p for p in parameters_of(column, row) if p.value is None)]
    random = np.random.default_rng(0)
    draws = [{id(leaf): random.uniform(1, 2, leaf.shape) for leaf in leaves} for _ in range(3)]
    a, b = (np.concatenate([evaluate(side, dict(draw)).ravel() for draw in draws]) for side in (column, row))
    if column.is_constant() or row.is_constant() or not np.isfinite(a + b).all() or not (np.ptp(a) and np.ptp(b)):
        return np.array_equal(a, b, equal_nan=True)
    return bool(abs(np.corrcoef(a, b)[0, 1]) > 1 - 1e-12)


def _repeats_column(node: Any) -> bool:
    """Whether `node` is `column @ ones`, which is how CVXPY broadcasts between two 2-D shapes."""
    right = node.args[1]
    is_product = type(node).__name__ == "MulExpression" and isinstance(right, cp.Constant)
    return is_product and right.shape[0] == 1 and bool(np.all(right.value == 1))
