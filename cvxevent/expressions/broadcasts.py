"""Mend NumPy-style broadcasting, which CVXPY compiles slowly and which hides one common slip."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxevent.errors import Ambiguous
from cvxevent.expressions.axes import Spread, Tracer, is_entrywise
from cvxevent.expressions.leaves import axes_in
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


def fast_broadcasts(root: Any) -> Any:
    def rule(node: Any) -> cp.Expression | None:
        return broadcast(fast_broadcasts(node.args[0]), node.shape) if _is_broadcast(node) else None

    return rewrite(root, rule)


def mended(constraint: cp.Constraint, size: int | None = None) -> cp.Constraint:
    """A comparison as `by_point` reads it, with quick broadcasts. It keeps its id."""
    result = fast_broadcasts(by_point(constraint, size))
    return (
        result
        if result is constraint
        else spelled(result, getattr(constraint, "cvxevent_text", None))
    )


def by_point(constraint: cp.Constraint, size: int | None = None) -> cp.Constraint:
    """A comparison in which (N, 1) against (N,) is read point by point, and not as an N × N table.

    In an atom over `size` points that holds for every such pair of that length. Elsewhere both
    sides must be over a domain's points, and a pair of which only one is gets an error.
    """
    if len(constraint.args) == 2 and min(arg.size for arg in constraint.args) > 1:
        constraint = with_args(constraint, list(cp.Expression.broadcast(*constraint.args)))
    if size is not None:
        return pair_columns(constraint, size)
    for length in _square_lengths(constraint):
        tracer = Tracer(length)
        pairs = [spread for spread in tracer.spreads(constraint) if spread.column is not None]
        if pairs and all(
            tracer.is_marked(pair.origin) and tracer.is_marked(pair.rows) for pair in pairs
        ):
            constraint = pair_columns(constraint, length)
        refuse_spreads(constraint, f"`{show(constraint)}`")
    return constraint


def _square_lengths(root: Any) -> set[int]:
    """The sizes of the domains under `root` that some part of it has twice."""
    squares = {
        node.shape[0]
        for node in nodes(root)
        if len(node.shape) > 1 and node.shape[0] == node.shape[-1] > 1
    }
    return squares and squares & {axis.size for axis in axes_in(root)}


def refuse_spreads(root: Any, text: str) -> None:
    """Outside an event: raise where broadcasting makes an N × N table of values over a domain's N
    points.
    """
    for length in _square_lengths(root):
        tracer = Tracer(length)
        could_pair = pair_columns(root, length) is not root
        for spread in tracer.spreads(root):
            is_over_points = tracer.is_marked(spread.origin)
            are_rows_points = tracer.is_marked(spread.rows)
            if spread.column is None:
                is_doubtful = is_over_points and are_rows_points
            else:
                is_doubtful = is_over_points or (are_rows_points and could_pair)
            if is_doubtful and not is_own_transpose(spread):
                raise Ambiguous(f"{text} {two_readings(spread)}")


def two_readings(spread: Spread) -> str:
    """What a spread does, and how to write each thing that it may mean."""
    length = spread.vector.size
    vector = show(spread.vector, 40)
    if spread.column is not None:
        return (
            f"sets the column `{show(spread.column, 40)}`, of shape ({length}, 1), against the "
            f"vector `{vector}`, of shape ({length},), which makes a {length} × {length} table. "
            "To go point by point, flatten the column with [:, 0]. For the table, write the "
            "vector as v[None, :]."
        )
    return (
        f"spreads `{vector}`, which has one entry per point, along the {length} columns of a "
        "table that happens to be square. To go point by point, write it as v[:, None]. To go "
        "along the columns, write v[None, :]."
    )


def pair_columns(root: Any, size: int) -> Any:
    """Read (N, 1) against (N,) point by point, for N = `size`.

    The table stays if anything else has its shape, or if it sets an expression against its own
    transpose.
    """
    square = (size, size)

    def is_table(node: Any) -> bool:
        return _is_broadcast(node) and node.shape == square and node.args[0].size == size > 1

    tables = [node for node in nodes(root) if is_table(node)]
    if {node.args[0].ndim for node in tables} != {1, 2}:
        return root
    column, row = (
        [node.args[0] for node in tables if node.args[0].ndim == ndim] for ndim in (2, 1)
    )
    if any(_are_alike(a, b) for a in column for b in row):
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
    if getattr(node, "shape", None) == square:
        if rule(node) is not None:
            return False
        if not (is_entrywise(node) and any(arg.shape == square for arg in node.args)):
            return True
    return any(_holds_table(arg, square, rule) for arg in node.args)


def is_own_transpose(spread: Spread) -> bool:
    """Whether it sets a vector against itself, as in y[:, None] - y.

    Only the table says anything then.
    """
    return spread.column is not None and _are_alike(spread.column, spread.vector)


def _are_alike(column: cp.Expression, row: cp.Expression) -> bool:
    """Whether the column is the vector again, or for variables a multiple of it plus a number."""
    leaves = [
        *variables_of(column, row),
        *(p for p in parameters_of(column, row) if p.value is None),
    ]
    random = np.random.default_rng(0)
    draws = [{id(leaf): random.uniform(1, 2, leaf.shape) for leaf in leaves} for _ in range(3)]
    a, b = (
        np.concatenate([evaluate(side, dict(draw)).ravel() for draw in draws])
        for side in (column, row)
    )
    if (
        column.is_constant()
        or row.is_constant()
        or not np.isfinite(a + b).all()
        or not (np.ptp(a) and np.ptp(b))
    ):
        return np.array_equal(a, b, equal_nan=True)
    return bool(abs(np.corrcoef(a, b)[0, 1]) > 1 - 1e-12)


def _repeats_column(node: Any) -> bool:
    """Whether `node` is `column @ ones`, which is how CVXPY broadcasts between two 2-D shapes."""
    right = node.args[1]
    is_product = type(node).__name__ == "MulExpression" and isinstance(right, cp.Constant)
    return is_product and right.shape[0] == 1 and bool(np.all(right.value == 1))
