"""Reverse-mode differentiation of a tree, for a few weighted sums of its entries.

Weights are a sparse matrix, with a row for each sum and a column for each flat entry of a node. So
the cost is that of the entries that are asked for, and not that of the whole expression.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.expressions.deadline import check_time
from cvxevent.expressions.kinds import kind_of
from cvxevent.expressions.maps import is_linear, jacobians
from cvxevent.expressions.matrices import entry_rows
from cvxevent.expressions.trees import evaluate, parents_first

Weighted = tuple[cp.Expression, sp.csr_array]
# From the weights on an atom to those on its arguments.
ChainRule = Callable[[cp.Expression, sp.csr_array], list[Weighted]]


class ReversePass:
    """It goes down through the atoms that it `opens`, and stops at all other nodes, its `ends`."""

    def __init__(
        self, roots: Sequence[cp.Expression], opens: Callable[[cp.Expression], bool]
    ) -> None:
        self._roots = roots
        self._order = parents_first(roots, opens)
        self.ends = {id(node): node for node in reversed(self._order) if not opens(node)}
        # By the id() of a linear atom: its dense factor, or else its arguments' matrices.
        self._maps = dict[int, Any]()

    def at_ends(self, weights: sp.csr_array, rule: ChainRule) -> Iterator[Weighted]:
        """`weights` are on the entries of the roots, one root after another."""
        reached = dict[int, sp.csr_array]()

        def add(node: cp.Expression, passed: sp.csr_array) -> None:
            reached[id(node)] = reached[id(node)] + passed if id(node) in reached else passed

        for place, own in split_weights(weights, self._roots):
            add(self._roots[place], own)
        for node in self._order:
            left = reached.pop(id(node), None)
            if left is None:
                continue
            if id(node) in self.ends:
                yield node, left
                continue
            for arg, passed in rule(node, left):
                add(arg, passed)

    def through_linear(self, node: cp.Expression, left: sp.csr_array) -> list[Weighted]:
        """The chain rule of an atom that `passes_linearly`."""
        check_time()
        varying = [not arg.is_constant() for arg in node.args]
        position = varying.index(True)
        if _has_dense_factor(node, position):
            if id(node) not in self._maps:
                self._maps[id(node)] = evaluate(node.args[1 - position])
            passed = _through_product(node, position, self._maps[id(node)], left)
            return [(node.args[position], passed)]
        if id(node) not in self._maps:
            self._maps[id(node)] = jacobians(node, varying)
        return [
            (arg, left * matrix if isinstance(matrix, float) else left @ matrix)
            for arg, matrix in zip(node.args, self._maps[id(node)], strict=True)
            if matrix is not None
        ]


def split_weights(
    weights: sp.csr_array, exprs: Sequence[cp.Expression]
) -> Iterator[tuple[int, sp.csr_array]]:
    """From weights on several expressions, the place of each that has any, and its own."""
    if len(exprs) == 1:
        yield 0, weights
        return
    starts = np.cumsum([0] + [expr.size for expr in exprs])
    for place in np.unique(np.searchsorted(starts, weights.indices, "right") - 1):
        yield place, weights[:, starts[place] : starts[place + 1]]


def passes_linearly(node: cp.Expression) -> bool:
    return (
        bool(node.args)
        and not node.is_constant()
        and is_linear(node, [not a.is_constant() for a in node.args])
    )


def _has_dense_factor(node: cp.Expression, position: int) -> bool:
    """Whether it is a matrix product of the argument at `position` with a dense constant."""
    if kind_of(node) != "MulExpression" or not all(1 <= arg.ndim <= 2 for arg in node.args):
        return False
    other = node.args[1 - position]
    return bool(other.args) or not sp.issparse(other.value)


def _through_product(
    node: cp.Expression, position: int, factor: Array, left: sp.csr_array
) -> sp.csr_array:
    """The weights on the varying side of a product with a dense matrix, whose Jacobian is never
    formed.
    """
    inner = node.args[0].shape[-1]
    height = node.args[0].size // inner
    j, i = np.divmod(left.indices, height)
    if position == 1:
        kept = j
        summed = i
        factor = factor.reshape(height, inner)
        count = node.size // height
    else:
        kept = i
        summed = j
        factor = factor.reshape(inner, -1).T
        count = height
    pairs = np.arange(left.shape[0])
    which = entry_rows(left)
    if count > 1:
        pairs, which = np.unique(which * count + kept, return_inverse=True)
    values = sp.coo_array((left.data, (which, summed)), shape=(len(pairs), len(factor))) @ factor
    rows, kept = np.divmod(pairs[:, None], count)
    columns = np.arange(inner) + inner * kept if position == 1 else kept + height * np.arange(inner)
    nonzero = values != 0
    places = np.broadcast_to(rows, values.shape)[nonzero], columns[nonzero]
    return sp.csr_array((values[nonzero], places), shape=(left.shape[0], node.args[position].size))
