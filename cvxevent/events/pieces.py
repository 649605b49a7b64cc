"""Split a piecewise-linear expression into a tree of maxima and minima of smooth pieces.

`max(a, b) <= 0` is an AND of two rows and `min(a, b) <= 0` an OR, so the negation of `abs(x) <= 1`
and the nonconvex `abs(x) >= 1` both become logic over linear rows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import TypeAlias

import cvxpy as cp
import numpy as np

from cvxevent.expressions.broadcasts import broadcast
from cvxevent.expressions.kinds import MOVERS, kind_of
from cvxevent.expressions.maps import reduction_members
from cvxevent.expressions.trees import flat, raw_value, reshaped, rewrite, takes_complex, with_args

# A sum of n absolute values has 2^n pieces. Past this count an expression stays whole.
MAX_PIECES = 256


@dataclass(frozen=True)
class Extreme:
    is_max: bool
    parts: list["Tree"]


Tree: TypeAlias = Extreme | cp.Expression


class _TooManyPieces(Exception):
    pass


def split(expr: cp.Expression, limit: int = MAX_PIECES) -> Tree:
    """`expr` as nested extremes of at most `limit` pieces, or `expr` itself."""
    if expr.is_affine():
        return expr
    try:
        tree = _split(expr)
    except _TooManyPieces:
        return expr
    return tree if _count(tree) <= limit else expr


def split_through(expr: cp.Expression, data: cp.Expression, limit: int) -> Tree:
    """As `split`, also where an extreme holds no variable but the leaf `data`."""
    unknown = cp.Variable(data.shape)
    tree = split(rewrite(expr, lambda node: unknown if node is data else None), limit)
    if not isinstance(tree, Extreme):
        return expr
    return _map(tree, lambda piece: rewrite(piece, lambda node: data if node is unknown else None))


def _count(tree: Tree) -> int:
    return sum(map(_count, tree.parts)) if isinstance(tree, Extreme) else 1


def _map(tree: Tree, function: Callable[[cp.Expression], Tree], flip: bool = False) -> Tree:
    if isinstance(tree, Extreme):
        return Extreme(tree.is_max != flip, [_map(part, function, flip) for part in tree.parts])
    return function(tree)


def negate(tree: Tree) -> Tree:
    return _map(tree, lambda piece: -piece, flip=True)


def _add(left: Tree, right: Tree) -> Tree:
    if _count(left) * _count(right) > MAX_PIECES:
        raise _TooManyPieces
    return _map(left, lambda a: _map(right, lambda b: add(a, b)))


def _absolute(tree: Tree) -> Tree:
    return Extreme(True, [tree, negate(tree)])


def _split(expr: cp.Expression) -> Tree:
    if expr.is_affine() or takes_complex(expr):
        return expr
    kind = kind_of(expr)
    if kind == "AddExpression":
        return reduce(_add, map(_split, expr.args))
    if kind == "NegExpression":
        return negate(_split(expr.args[0]))
    if kind == "abs":
        return _absolute(_split(expr.args[0]))
    if kind in ("maximum", "minimum"):
        return Extreme(kind == "maximum", [_split(broadcast(arg, expr.shape)) for arg in expr.args])
    if kind in ("max", "min", "norm_inf", "norm1", "Sum"):
        return _split_reduction(expr, kind)
    varying = [i for i, arg in enumerate(expr.args) if not arg.is_constant()]
    if len(varying) == 1 and _acts_entrywise(expr, kind, varying[0]):
        i = varying[0]
        if expr.is_incr(i) or expr.is_decr(i):
            inner = _split(expr.args[i])
            return _map(
                inner,
                lambda p: with_args(expr, [*expr.args[:i], p, *expr.args[i + 1 :]]),
                not expr.is_incr(i),
            )
    return expr


def _acts_entrywise(expr: cp.Expression, kind: str, position: int) -> bool:
    """Whether each entry of the result is a multiple of one entry of the varying argument."""
    if kind == "MulExpression":
        other = expr.args[1 - position]
        if other.parameters() or other.ndim != 2:
            return False
        return bool(((raw_value(other, {}) != 0).sum(axis=position) <= 1).all())
    return kind in MOVERS or kind == "multiply" or (kind == "DivExpression" and position == 0)


def _split_reduction(expr: cp.Expression, kind: str) -> Tree:
    inner = _split(expr.args[0])
    if kind == "Sum" and not isinstance(inner, Extreme):
        return expr
    if kind.startswith("norm"):
        inner = _absolute(inner)
    members = reduction_members(expr)
    if len(members) * _count(inner) > MAX_PIECES:
        raise _TooManyPieces

    def member(index: np.ndarray) -> Tree:
        return _map(inner, lambda piece: reshaped(flat(piece)[index], expr.shape))

    parts = [member(index) for index in members]
    return reduce(_add, parts) if kind in ("Sum", "norm1") else Extreme(kind != "min", parts)
