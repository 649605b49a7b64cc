"""The same expression on other points.

It is rebuilt node by node, at a cost that does not depend on their number.
"""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array
from cvxevent.expressions.axes import is_entrywise
from cvxevent.expressions.broadcasts import broadcast
from cvxevent.expressions.kinds import kind_of
from cvxevent.expressions.trees import columns, nodes, with_args


class _Opaque(Exception):
    """The axis of the points cannot be followed through a node."""


def on_points(expr: cp.Expression, old: cp.Expression, new: cp.Expression) -> cp.Expression | None:
    """`expr`, whose first axis is that of the leaf `old`, for the rows of `new` instead.

    None unless it is plainly the same function of each row.
    """
    if old.shape[0] == 1:  # An axis of one point cannot be told from one that is broadcast.
        return None
    done: dict[tuple[int, int], cp.Expression] = {}

    def visit(node: Any, axis: int | None) -> cp.Expression:
        if axis is None:
            return node
        if (id(node), axis) not in done:
            shape = (*node.shape[:axis], new.shape[0], *node.shape[axis + 1 :])
            args = [
                visit(arg, inner)
                for arg, inner in zip(node.args, _axes_of_args(node, axis), strict=True)
            ]
            done[id(node), axis] = (
                new if node is old and axis == 0 else _rebuilt(node, args, axis, shape)
            )
        return done[id(node), axis]

    try:
        found = visit(expr, 0)
    except _Opaque:
        return None
    return None if any(node is old for node in nodes(found)) else found


def _axes_of_args(node: Any, axis: int) -> list[int | None]:
    """Which axis of each argument becomes that axis of the node; None for one that is only repeated
    along it.
    """
    kind = kind_of(node)
    ndims = [arg.ndim for arg in node.args]
    if not ndims or is_entrywise(node) or kind in ("Promote", "broadcast_to"):
        inner = [axis - node.ndim + ndim for ndim in ndims]
        return [
            a if a >= 0 and arg.shape[a] > 1 else None
            for a, arg in zip(inner, node.args, strict=True)
        ]
    if kind == "reshape" and axis == 0 and node.args[0].shape[:1] == node.shape[:1]:
        return [0]
    if max(ndims) > 2 or node.ndim > 2:
        raise _Opaque
    if kind == "MulExpression" and min(ndims) > 0:
        return [0, None] if axis == 0 and ndims[0] == 2 else [None, 1]
    if kind == "transpose" and node.shape == node.args[0].shape[::-1] and node.axes is None:
        return [node.ndim - 1 - axis]
    if kind in ("index", "special_index") and axis == 0:
        key = node.get_data()[-1]
        first = key[0] if isinstance(key, tuple) else key
        if isinstance(first, slice) and range(node.args[0].shape[0])[first] == range(
            node.args[0].shape[0]
        ):
            return [0]
    if kind == "Hstack" and node.ndim == 2 and axis == 0:
        return [0] * len(ndims)
    if kind == "Vstack" and axis == 1:
        return [ndim - 1 for ndim in ndims]
    along = getattr(node, "axis", None)
    if ndims == [2] and isinstance(along, int) and (node.ndim == 1 or axis != along % 2):
        return [1 - along % 2]
    raise _Opaque


def _rebuilt(
    node: Any, args: list[cp.Expression], axis: int, shape: tuple[int, ...]
) -> cp.Expression:
    kind = kind_of(node)
    if type(node) is cp.Constant and isinstance(node.value, np.ndarray):
        first = node.value.take([0], axis)
        if (node.value == first).all():
            return cp.Constant(np.broadcast_to(first, shape))
    elif kind in ("Promote", "broadcast_to"):
        return broadcast(args[0], shape)
    elif type(node) is cp.reshape:
        return cp.reshape(args[0], shape, order=node.order)
    elif kind in ("index", "special_index"):
        key = node.get_data()[-1]
        return args[0][(slice(None), *key[1:])] if isinstance(key, tuple) else args[0]
    elif args:
        return node.copy(args)
    raise _Opaque


def narrowed(table: cp.Expression, index: Array) -> cp.Expression:
    """table[:, index], with the index moved down towards the leaves, so that the other columns cost
    nothing.
    """
    done: dict[int, cp.Expression] = {}

    def visit(node: cp.Expression) -> cp.Expression:
        if id(node) not in done:
            done[id(node)] = pushed(node)
        return done[id(node)]

    def pushed(node: cp.Expression) -> cp.Expression:
        if kind_of(node) == "Promote":
            return broadcast(node.args[0], (node.shape[0], len(index)))
        if kind_of(node) == "MulExpression" and all(arg.ndim == 2 for arg in node.args):
            return node.args[0] @ visit(node.args[1])
        if node.args and is_entrywise(node) and all(arg.shape == node.shape for arg in node.args):
            return with_args(node, [visit(arg) for arg in node.args])
        return columns(node, index)

    return visit(table)
