"""The gradients of a few entries of a huge expression, by reverse-mode differentiation of its
tree.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.elementwise.elementwise import Elementwise

from cvxevent.arrays import Array
from cvxevent.expressions.kinds import kind_of
from cvxevent.expressions.layout import Layout
from cvxevent.expressions.matrices import entry_rows
from cvxevent.expressions.reverse import ReversePass, Weighted, passes_linearly
from cvxevent.expressions.trees import evaluate, nodes, variables_of

# The step of a central difference, relative to its argument or to the second number.
_STEP = 1e-6
_SMALL = 1e-3


class Gradients:
    """Affine and elementwise atoms cost only the entries that are asked for.

    Any other is differenced as a whole.
    """

    def __init__(
        self, exprs: Sequence[cp.Expression], layout: Layout, keeps_infinite: bool = False
    ) -> None:
        self._keeps_infinite = keeps_infinite  # Otherwise such a slope counts as 0.
        self._size = sum(expr.size for expr in exprs)
        self._layout = layout
        self._pass = ReversePass(exprs, _opens)

    def of_entries(self, known: dict[int, Any]) -> Array:
        """The whole Jacobian."""
        return self.of_sums(sp.eye_array(self._size, format="csr"), known)

    def of_sums(self, weights: sp.csr_array, known: dict[int, Any]) -> Array:
        """The gradients of weighted sums of the entries, one expression after another.

        `known` has the values of the variables and the nodes.
        """
        total = np.zeros((weights.shape[0], self._layout.size))
        for node, left in self._pass.at_ends(weights, partial(self._chain_rule, known)):
            if isinstance(node, cp.Variable):
                total[:, self._layout.span(node)] += left.toarray()
            elif not node.is_constant():
                self._add_differences(total, node, left, known)
        return total if self._keeps_infinite else np.nan_to_num(total, posinf=0.0, neginf=0.0)

    def _chain_rule(
        self, known: dict[int, Any], node: cp.Expression, left: sp.csr_array
    ) -> list[Weighted]:
        if not _is_entrywise(node):
            return self._pass.through_linear(node, left)
        places = [_source(left.indices, node.shape, arg.shape) for arg in node.args]
        inputs = [_at(known[id(arg)], at) for arg, at in zip(node.args, places, strict=True)]
        passed = []
        for i, arg in enumerate(node.args):
            if not arg.is_constant():
                entries = left.data * _slope(node, inputs, i), places[i].copy(), left.indptr.copy()
                passed.append((arg, sp.csr_array(entries, shape=(left.shape[0], arg.size))))
        return passed

    def _add_differences(
        self, total: Array, node: cp.Expression, left: sp.csr_array, known: dict[int, Any]
    ) -> None:
        which, entries, values = entry_rows(left), left.indices, left.data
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
