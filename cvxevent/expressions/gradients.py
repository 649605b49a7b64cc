"""The gradients of a few entries of a huge expression, by reverse-mode differentiation of its
tree.
"""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.elementwise.elementwise import Elementwise

from cvxevent.arrays import Array
from cvxevent.expressions.kinds import kind_of
from cvxevent.expressions.linear import Layout, entry_rows
from cvxevent.expressions.maps import jacobians
from cvxevent.expressions.rows import has_dense_factor, passes_linearly, through_product
from cvxevent.expressions.trees import evaluate, nodes, parents_first, variables_of

# Weights on a node's flat entries: which result each is for, its entry, and its value. Repeats add
# up.
Weights = tuple[Array, Array, Array]

# The step of a central difference, relative to its argument or to the second number.
_STEP = 1e-6
_SMALL = 1e-3


class Gradients:
    """Affine and elementwise atoms cost only the entries that are asked for.

    Any other is differenced as a whole.
    """

    def __init__(self, expr: cp.Expression, layout: Layout, keeps_infinite: bool = False) -> None:
        self._keeps_infinite = keeps_infinite  # Otherwise such a slope counts as 0.
        self.expr = expr
        self._layout = layout
        self._maps = dict[int, Any]()
        self._order = [node for node in parents_first(expr, _opens) if not node.is_constant()]
        self._varying = {
            id(n): [not arg.is_constant() for arg in n.args] for n in self._order if _opens(n)
        }

    def __call__(self, weights: Weights, count: int, known: dict[int, Any]) -> Array:
        """The gradients of `count` weighted sums of entries.

        `known` has the values of the variables and the nodes.
        """
        total = np.zeros((count, self._layout.size))
        reached = {id(self.expr): [weights]}
        for node in self._order:
            parts = reached.pop(id(node))
            which, entries, values = (
                parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
            )
            if not node.args or len(entries) > count * node.size:
                table = np.bincount(which * node.size + entries, values, count * node.size).reshape(
                    count, -1
                )
                if not node.args:
                    total[:, self._layout.span(node)] += table
                    continue
                which, entries = np.nonzero(table)
                values = table[which, entries]
            if id(node) in self._varying:
                for arg, passed in self._passed(node, (which, entries, values), count, known):
                    reached.setdefault(id(arg), []).append(passed)
            else:
                self._add_differences(total, node, (which, entries, values), known)
        return total if self._keeps_infinite else np.nan_to_num(total, posinf=0.0, neginf=0.0)

    def _passed(
        self, node: cp.Expression, weights: Weights, count: int, known: dict[int, Any]
    ) -> list[tuple[cp.Expression, Weights]]:
        which, entries, values = weights
        varying = self._varying[id(node)]
        if _is_entrywise(node):
            places = [_source(entries, node.shape, arg.shape) for arg in node.args]
            inputs = [
                _at(known[id(arg)], place) for arg, place in zip(node.args, places, strict=True)
            ]
            chosen = [i for i, varies in enumerate(varying) if varies]
            return [
                (node.args[i], (which, places[i], values * _slope(node, inputs, i))) for i in chosen
            ]
        position = varying.index(True)
        if has_dense_factor(node, position):
            left = sp.csr_array((values, (which, entries)), shape=(count, node.size))
            right = through_product(node, position, known[id(node.args[1 - position])], left)
            return [(node.args[position], (entry_rows(right), right.indices, right.data))]
        if id(node) not in self._maps:
            self._maps[id(node)] = jacobians(node, varying)
        maps = zip(node.args, self._maps[id(node)], varying, strict=True)
        return [(arg, _through(matrix, weights)) for arg, matrix, varies in maps if varies]

    def _add_differences(
        self, total: Array, node: cp.Expression, weights: Weights, known: dict[int, Any]
    ) -> None:
        which, entries, values = weights
        fixed = {
            id(n): known[id(n)]
            for n in nodes(node)
            if id(n) in known and (not n.args or n.is_constant())
        }
        here = _at(known[id(node)], entries)
        for variable in variables_of(node):
            x = np.ravel(known[id(variable)], order="F")
            first = self._layout.span(variable).start
            for i, step in enumerate(
                _STEP * np.maximum(np.abs(x), _SMALL * (np.abs(x).max() or 1.0))
            ):
                move = step * (np.arange(len(x)) == i)
                moved = (y.reshape(variable.shape, order="F") for y in (x + move, x - move))
                above, below = (
                    _at(evaluate(node, fixed | {id(variable): y}), entries) for y in moved
                )
                slopes = _difference(above, here, below, step)
                total[:, first + i] += np.bincount(which, values * slopes, len(total))


def _opens(node: cp.Expression) -> bool:
    return passes_linearly(node) or (_is_entrywise(node) and not node.is_constant())


def _is_entrywise(node: cp.Expression) -> bool:
    return isinstance(node, Elementwise) or kind_of(node) in (
        "multiply",
        "DivExpression",
        "AddExpression",
        "Promote",
    )


def _source(entries: Array, shape: tuple[int, ...], of_argument: tuple[int, ...]) -> Array:
    """The entries of an argument that are broadcast to these."""
    if of_argument == shape:
        return entries
    if max(of_argument, default=1) == 1:
        return np.zeros_like(entries)
    index = np.unravel_index(entries, shape, order="F")[len(shape) - len(of_argument) :]
    return np.ravel_multi_index(index, of_argument, mode="clip", order="F")


def _at(value: Any, entries: Array) -> Array:
    if value.ndim == 0:
        return np.full(len(entries), float(value))
    return np.asarray(
        value[np.unravel_index(entries, value.shape, order="F") if value.ndim > 1 else entries]
    ).ravel()


def _slope(node: cp.Expression, inputs: list[Array], i: int) -> Array | float:
    kind = kind_of(node)
    x = inputs[i]
    if kind in ("AddExpression", "Promote"):
        return 1.0
    if kind == "multiply":
        return inputs[1 - i]
    if kind == "DivExpression":
        return -inputs[0] / x**2 if i else 1 / inputs[1]
    if kind == "Power":
        return float(node.p.value) * x ** (float(node.p.value) - 1)
    step = _STEP * np.maximum(np.abs(x), _SMALL)
    above, here, below = (
        node.numeric([*inputs[:i], x + s, *inputs[i + 1 :]]) for s in (step, 0.0, -step)
    )
    return _difference(above, here, below, step)


def _difference(above: Array, here: Array, below: Array, step: Array | float) -> Array:
    """Central, or one-sided at the edge of a domain."""
    up = (above - here) / step
    down = (here - below) / step
    return np.where(np.isfinite(up), np.where(np.isfinite(down), (up + down) / 2, up), down)


def _through(matrix: sp.csr_array | float, weights: Weights) -> Weights:
    which, entries, values = weights
    if isinstance(matrix, float):
        return which, entries, matrix * values
    starts = matrix.indptr[entries]
    counts = matrix.indptr[entries + 1] - starts
    places = np.repeat(starts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
    return (
        np.repeat(which, counts),
        matrix.indices[places],
        np.repeat(values, counts) * matrix.data[places],
    )
