"""Test whether an expression is one and the same function of each point's own data.

Only then does it mean anything on samples other than those it was written with.
"""

from collections.abc import Iterator, Sequence
from typing import Literal

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array
from cvxevent.expressions.kinds import kind_of
from cvxevent.expressions.leaves import declared_bounds
from cvxevent.expressions.trees import evaluate, nodes, variables_of

Flaw = Literal["baked", "coupled"]
# A leaf, and its stride: row r of it belongs to point r // stride % size.
PerPoint = tuple[cp.Expression, int]


def by_point(values: Array, size: int, stride: int) -> Array:
    """One row per point, from values whose flat entry i, in C order, belongs to point i // stride %
    size.
    """
    return values.reshape(-1, size, stride).swapaxes(0, 1).reshape(size, -1)


def _strides(count: int, size: int) -> Iterator[int]:
    """Every stride that so many entries allow, that of the first axis first."""
    each = np.arange(count // size if count % size == 0 else 0, 0, -1)
    return iter(each[(count // size) % each == 0].tolist())


def pointwise_flaw(expr: cp.Expression, per_point: Sequence[cp.Expression]) -> Flaw | None:
    """As `stride_of`, where the points are the first axis of `expr` and of the leaves
    `per_point`.
    """
    size = per_point[0].shape[0]
    found = stride_of(expr, [(leaf, 1) for leaf in per_point], size)
    if isinstance(found, str):
        return found
    return None if expr.shape[:1] == (size,) and found * size == expr.size else "coupled"


def stride_of(expr: cp.Expression, per_point: Sequence[PerPoint], size: int) -> int | Flaw:
    """How the entries of `expr` belong to the points, for `by_point`.

    It is "baked" if equal points give unequal entries, and "coupled" if an entry depends on several
    points.
    """
    random = np.random.default_rng(0)
    values = {id(leaf): evaluate(leaf) for leaf, _ in per_point if leaf.is_constant()}
    for variable in variables_of(expr):
        lo, hi = (np.clip(end, -1e3, 1e3) for end in declared_bounds(variable))
        start = np.clip(0.0, lo, np.maximum(hi - 1, lo))
        values[id(variable)] = start + random.uniform(0.2, 0.9, variable.shape) * np.clip(
            hi - start, 0.1, 1
        )
    mixed = evaluate(expr, dict(values))
    uniform = {}
    hidden = False
    for point in {0, size // 2, size - 1}:
        known = dict(values)
        for leaf, stride in per_point:
            if id(leaf) in values:
                rows = np.arange(leaf.shape[0])
                known[id(leaf)] = values[id(leaf)][rows + (point - rows // stride % size) * stride]
        uniform[point] = evaluate(expr, known)
        hidden |= _hides_data(expr, per_point, known, size)
    flaw: Flaw = "coupled"
    for stride in _strides(expr.size, size):
        tables = {point: by_point(table, size, stride) for point, table in uniform.items()}
        if all(
            _close(table[point], by_point(mixed, size, stride)[point])
            for point, table in tables.items()
        ):
            if not hidden and all(_close(table, table[0]) for table in tables.values()):
                return stride
            flaw = "baked"
    return flaw


def _close(a: Array, b: Array) -> bool:
    finite = np.abs(a[np.isfinite(a)]) if np.ndim(a) else np.zeros(0)
    return bool(
        np.allclose(a, b, rtol=1e-11, atol=1e-12 * finite.max(initial=1e-3), equal_nan=True)
    )


def _hides_data(
    expr: cp.Expression, per_point: Sequence[PerPoint], known: dict[int, Array], size: int
) -> bool:
    """Whether a branch that a max or a min may mask at the root varies from point to point."""
    leaves = {id(leaf) for leaf, _ in per_point}
    lengths = {leaf.shape[0] for leaf, _ in per_point}
    for node in nodes(expr):
        if kind_of(node) in ("maximum", "minimum", "Hstack", "Vstack") and leaves & set(
            map(id, nodes(node))
        ):
            for arg in (arg for arg in node.args if lengths & set(arg.shape)):
                tables = (
                    by_point(evaluate(arg, known), size, stride)
                    for stride in _strides(arg.size, size)
                )
                if not any(_close(table, table[0]) for table in tables):
                    return True
    return False
