"""Interval arithmetic over CVXPY trees, entry by entry.

CVXPY's own `get_bounds` gives up too early.
"""

import math
from functools import reduce
from itertools import product
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array, dense
from cvxevent.expressions.deadline import check_time
from cvxevent.expressions.imaginary import real_form
from cvxevent.expressions.kinds import LOGIC, MOVERS, SUMS, kind_of
from cvxevent.expressions.leaves import declared_bounds
from cvxevent.expressions.maps import is_linear, jacobians
from cvxevent.expressions.trees import evaluate, takes_complex

Range = tuple[Array, Array]
# Bounds of variables, by id(), that replace the declared ones.
Box = dict[int, Range]

NORMS = {"abs", "norm1", "norm_inf", "Pnorm"}
_INCREASING = {
    "exp", "logistic", "tanh", "sinh", "asinh", "atan", "normcdf", "ceil", "floor", "sign",
    "maximum", "minimum", "max", "min", "cummax", "sum_largest", "log_sum_exp",
} | MOVERS | SUMS  # fmt: skip
# Atoms of one argument that are monotone between these points, the ends of their domain included.
_TURNS = {
    "log": [0.0],
    "log1p": [-1.0],
    "entr": [0.0, np.exp(-1)],
    "xexp": [-1.0],
    "atanh": [-1.0, 1.0],
}
_CRESTS = {"sin": math.pi / 2, "cos": 0.0}
_CHUNK = 500_000
_PARTS = (np.maximum, np.minimum)
_DOMAINS = {
    "log": (0.0, np.inf),
    "log1p": (-1.0, np.inf),
    "entr": (0.0, np.inf),
    "atanh": (-1.0, 1.0),
}


def interval(expr: cp.Expression, box: Box) -> Range:
    """Bounds on each entry of `expr` while the variables stay in the box; ±inf where there is
    none.
    """
    done: dict[int, Range] = {}
    # CVXPY takes every power for nonnegative. In a nonconvex model an odd one need not be, nor what
    # holds it.
    unsigned: set[int] = set()

    def visit(node: cp.Expression) -> Range:
        if id(node) not in done:
            check_time()
            if node.is_constant():
                value = evaluate(node)
                done[id(node)] = value, value
            elif isinstance(node, cp.Variable):
                done[id(node)] = box.get(id(node)) or declared_bounds(node)
            elif takes_complex(node):
                unknown = (
                    np.full(node.shape, 0.0 if node.is_nonneg() else -np.inf),
                    np.full(node.shape, np.inf),
                )
                real = real_form(node)
                done[id(node)] = unknown if real is None else interval(real, box)
            else:
                lo, hi = (dense(end).reshape(node.shape) for end in _atom_range(node, visit))
                if (kind_of(node) == "Power" and (lo < 0).any()) or any(
                    id(arg) in unsigned for arg in node.args
                ):
                    unsigned.add(id(node))
                floor = 0.0 if node.is_nonneg() and id(node) not in unsigned else -np.inf
                ceiling = 0.0 if node.is_nonpos() and id(node) not in unsigned else np.inf
                done[id(node)] = np.fmax(lo, floor), np.fmin(hi, ceiling)  # NaN means no bound.
        return done[id(node)]

    with np.errstate(all="ignore"):
        found = visit(expr)
    done.clear()  # `visit` refers to itself, so the arrays would wait for the garbage collector.
    return found


def linear_range(matrix: Any, lo: Array, hi: Array) -> Range:
    """Bounds on matrix @ x, in which a zero coefficient silences an infinite bound."""
    # Two copies of it may not fit in memory.
    if not sp.issparse(matrix) and matrix.size > _CHUNK and len(matrix) > 1:
        parts = np.array_split(matrix, min(len(matrix), 1 + matrix.size // _CHUNK))
        least, most = zip(*(linear_range(part, lo, hi) for part in parts), strict=True)
        return np.concatenate(least), np.concatenate(most)
    if sp.issparse(matrix):
        matrix = sp.csr_array(matrix)
        plus, minus = (
            sp.csr_array((f(matrix.data, 0), matrix.indices, matrix.indptr), matrix.shape)
            for f in _PARTS
        )
    else:
        plus, minus = (part(matrix, 0) for part in _PARTS)
    if np.isfinite(lo).all() and np.isfinite(hi).all():
        return plus @ lo + minus @ hi, plus @ hi + minus @ lo

    def end(first: Array, second: Array, infinite: float) -> Array:
        total = plus @ np.where(np.isfinite(first), first, 0.0) + minus @ np.where(
            np.isfinite(second), second, 0.0
        )
        return np.where(
            plus @ (1.0 * ~np.isfinite(first)) - minus @ (1.0 * ~np.isfinite(second)) > 0,
            infinite,
            total,
        )

    return end(lo, hi, -np.inf), end(hi, lo, np.inf)


def times(a: Range, b: Range) -> Range:
    """The range of a product, in which 0 silences an infinite bound."""
    corners = [x * y for x, y in product(a, b)]
    # Where a corner is 0 times infinity, the others cover the range, unless all four are.
    lo = reduce(np.fmin, corners)
    hi = reduce(np.fmax, corners)
    return np.where(np.isnan(lo), 0.0, lo), np.where(np.isnan(hi), 0.0, hi)


def reciprocal(a: Range) -> Range:
    lo, hi = a
    least = np.where((lo >= 0) | (hi < 0), 1 / np.where(hi == 0, -0.0, hi), -np.inf)
    return least, np.where((lo > 0) | (hi <= 0), 1 / np.where(lo == 0, 0.0, lo), np.inf)


def magnitude(a: Range) -> Range:
    """The least and the greatest absolute value in a range."""
    lo, hi = a
    return np.maximum(np.maximum(lo, -hi), 0.0), np.maximum(-lo, hi)


def _atom_range(node: cp.Expression, visit: Any) -> Range:
    kind = kind_of(node)
    varying = [not arg.is_constant() for arg in node.args]
    if kind == "MulExpression" and all(1 <= arg.ndim <= 2 for arg in node.args):
        return _matmul(node, varying, visit)
    args = [visit(arg) for arg in node.args]
    if kind in _INCREASING:
        return nonlinear_range(node, args)
    if kind == "NegExpression":
        return -args[0][1], -args[0][0]
    if kind in ("multiply", "DivExpression"):
        return times(args[0], args[1] if kind == "multiply" else reciprocal(args[1]))
    if args and is_linear(node, varying):
        i = varying.index(True)
        lo, hi = linear_range(
            jacobians(node, varying)[i], *(end.ravel(order="F") for end in args[i])
        )
        return lo.reshape(node.shape, order="F"), hi.reshape(node.shape, order="F")
    return nonlinear_range(node, args)


def _matmul(node: cp.Expression, varying: list[bool], visit: Any) -> Range:
    left, right = node.args
    if all(varying):
        a = [end.reshape(-1, left.shape[-1], 1) for end in visit(left)]
        b = [end.reshape(1, right.shape[0], -1) for end in visit(right)]
        lo, hi = times((a[0], a[1]), (b[0], b[1]))
        return lo.sum(axis=1), hi.sum(axis=1)
    factor = right if varying[0] else left
    matrix = factor.value if sp.issparse(factor.value) else evaluate(factor)
    if varying[1]:
        return linear_range(matrix.reshape(-1, left.shape[-1]), *visit(right))
    lo, hi = linear_range(matrix.reshape(right.shape[0], -1).T, *(end.T for end in visit(left)))
    return lo.T, hi.T


def nonlinear_range(node: cp.Expression, args: list[Range]) -> Range:
    """The range of an atom, given those of its arguments.

    An entrywise atom takes them in any shape.
    """
    kind = kind_of(node)
    if kind in _INCREASING:
        return node.numeric([a[0] for a in args]), node.numeric([a[1] for a in args])
    if (kind in NORMS and getattr(node, "p", 1) >= 1) or kind == "huber":
        lo, hi = magnitude(args[0])
        return node.numeric([lo]), node.numeric([hi])
    if kind == "quad_over_lin":
        lo, hi = magnitude(args[0])
        return node.numeric([lo, args[1][1]]), node.numeric([hi, np.maximum(args[1][0], 0.0)])
    if kind == "QuadForm":
        size = magnitude(args[0])[1].ravel()
        reach = size @ magnitude(args[1])[1] @ size
        return -reach, reach
    if kind == "Power":
        return _power(args[0], float(node.p.value))
    if kind in _TURNS:
        lo, hi = (np.clip(end, *_DOMAINS.get(kind, (-np.inf, np.inf))) for end in args[0])
        values = np.array(
            [node.numeric([x]) for x in (lo, hi, *(np.clip(t, lo, hi) for t in _TURNS[kind]))]
        )
        return values.min(axis=0), values.max(axis=0)
    if kind == "GeoMean":
        return node.numeric([np.maximum(args[0][0], 0.0)]), node.numeric(
            [np.maximum(args[0][1], 0.0)]
        )
    if kind in ("rel_entr", "kl_div"):  # Convex, so the largest value is at a corner.
        corners = [
            node.numeric([np.maximum(x, 0.0), np.maximum(y, 0.0)]) for x, y in product(*args)
        ]
        return np.broadcast_to(-np.abs(args[1][1]), node.shape), np.max(corners, axis=0)
    if kind in LOGIC:
        return np.zeros(node.shape), np.ones(node.shape)
    if kind in _CRESTS:
        return _wave(args[0], _CRESTS[kind], node)
    return np.full(node.shape, -np.inf), np.full(node.shape, np.inf)


def _wave(a: Range, crest: float, node: cp.Expression) -> Range:
    def holds_one_like(turn: float) -> Array:
        return np.floor((a[1] - turn) / math.tau) >= np.ceil((a[0] - turn) / math.tau)

    ends = [node.numeric([end]) for end in a]
    least = np.where(holds_one_like(crest + math.pi), -1.0, np.minimum(*ends))
    return least, np.where(holds_one_like(crest), 1.0, np.maximum(*ends))


def _power(a: Range, p: float) -> Range:
    lo, hi = a if p.is_integer() and p >= 0 else (np.maximum(a[0], 0.0), np.maximum(a[1], 0.0))
    if p % 2 == 0:
        lo, hi = magnitude((lo, hi))
    result = lo ** abs(p), hi ** abs(p)
    return result if p >= 0 else reciprocal(result)
