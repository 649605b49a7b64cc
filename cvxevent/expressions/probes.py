"""Test whether an expression is one and the same function of each point's own data.

Only then does it mean anything on samples other than those it was written with.
"""

from collections.abc import Sequence
from typing import Literal

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array
from cvxevent.expressions.leaves import declared_bounds
from cvxevent.expressions.maps import kind_of
from cvxevent.expressions.trees import evaluate, nodes, variables_of

Flaw = Literal["baked", "coupled"]


def pointwise_flaw(expr: cp.Expression, per_point: Sequence[cp.Expression]) -> Flaw | None:
    """ "baked" if equal points give unequal rows, "coupled" if a row depends on other points, else None.

    `per_point` holds the leaves that have one row per point.
    """
    size = per_point[0].shape[0]
    random = np.random.default_rng(0)
    values = {id(leaf): evaluate(leaf) for leaf in per_point if leaf.is_constant()}
    for variable in variables_of(expr):
        lo, hi = (np.clip(end, -1e3, 1e3) for end in declared_bounds(variable))
        start = np.clip(0.0, lo, np.maximum(hi - 1, lo))
        values[id(variable)] = start + random.uniform(0.2, 0.9, variable.shape) * np.clip(hi - start, 0.1, 1)
    if expr.shape[:1] != (size,):
        return "coupled"
    mixed = evaluate(expr, dict(values))
    flaw: Flaw | None = None
    for point in {0, size // 2, size - 1}:
        same = {id(leaf): values[id(leaf)][[point] * size] for leaf in per_point if id(leaf) in values}
        known = values | same
        uniform = evaluate(expr, known)
        if not _close(uniform[point], mixed[point]):
            return "coupled"
        if not _close(uniform, uniform[0]) or _hides_data(expr, set(same), known, size):
            flaw = "baked"
    return flaw


def _close(a: Array, b: Array) -> bool:
    finite = np.abs(a[np.isfinite(a)]) if np.ndim(a) else np.zeros(0)
    return bool(np.allclose(a, b, rtol=1e-11, atol=1e-12 * finite.max(initial=1e-3), equal_nan=True))


def _hides_data(expr: cp.Expression, leaves: set[int], known: dict[int, Array], size: int) -> bool:
    """Whether a branch that a max or a min may mask at the root varies from point to point."""
    for node in nodes(expr):
        if kind_of(node) in ("maximum", "minimum", "Hstack", "Vstack") and leaves & set(map(id, nodes(node))):
            for arg in node.args:
                value = evaluate(arg, known)
                axes = [axis for axis, length in enumerate(value.shape) if length == size]
                if axes and not any(_close(value, value.take([0], axis)) for axis in axes):
                    return True
    return False
