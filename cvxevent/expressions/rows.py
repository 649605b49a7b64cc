"""A few rows of a huge affine expression, or a few sums of its rows, without lowering the rest."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxevent import tuning
from cvxevent.arrays import Array
from cvxevent.expressions.deadline import check_time
from cvxevent.expressions.kinds import kind_of
from cvxevent.expressions.linear import Layout, Linear, entry_rows
from cvxevent.expressions.maps import is_linear, jacobians
from cvxevent.expressions.trees import evaluate, parents_first, selection

_PROBES = 16


class Rows:
    """Weights on the entries of `expr` are passed down its tree, as in reverse-mode
    differentiation.
    """

    def __init__(self, expr: cp.Expression, largest_term: int = 0) -> None:
        """A part with up to `largest_term` entries is a term, even if it is affine."""

        def opens(node: cp.Expression) -> bool:
            return node.size > largest_term and passes_linearly(node)

        self.expr = expr
        self._order = parents_first(expr, opens)
        self._kept = dict[int, Any]()
        self.terms = {id(n): n for n in reversed(self._order) if not (n.is_constant() or opens(n))}

    @property
    def is_linear(self) -> bool:
        """Whether its terms are all variables."""
        return all(isinstance(term, cp.Variable) for term in self.terms.values())

    def entries(self) -> float:
        """About how many nonzeros all its rows have."""
        index = np.linspace(0, self.expr.size - 1, _PROBES).astype(int)
        return (
            sum(part.nnz for part in self.picked(index).parts.values()) * self.expr.size / _PROBES
        )

    def constants(self) -> Array:
        """Its value with every term at 0."""
        return evaluate(self.expr, {key: np.zeros(term.shape) for key, term in self.terms.items()})

    def picked(self, index: Array) -> Linear:
        return self.weighted(selection(index, self.expr.size))

    def matrix(self, index: Array) -> sp.csr_array:
        """Those rows' coefficients on all the terms, one term after another."""
        return Layout(list(self.terms.values())).stack([self.picked(index)])[0]

    def fixed_columns(self) -> Array:
        """In which columns of a table the rows, one per point, differ only in their constants.

        Often one row was broadcast to all points, which shows without lowering it at each.
        """
        size, count = self.expr.shape
        are_alike = alike_at_all_points(Rows(self.expr, count).matrix, np.arange(count), size)
        others = np.flatnonzero(~are_alike)
        if others.size:
            are_alike[others] = alike_at_all_points(self.matrix, others, size)
        return are_alike

    def weighted(self, weights: sp.csr_array) -> Linear:
        """weights @ expr, with `expr` flat."""
        reached = {id(self.expr): weights}
        parts = {}
        offset = np.zeros(weights.shape[0])
        for node in self._order:
            left = reached.pop(id(node), None)
            if left is None:
                continue
            check_time()
            if id(node) in self.terms:
                parts[id(node)] = left
            elif node.is_constant():
                if id(node) not in self._kept:
                    self._kept[id(node)] = evaluate(node).ravel(order="F")
                offset += left @ self._kept[id(node)]
            else:
                for arg, passed in self._passed(node, left):
                    reached[id(arg)] = reached[id(arg)] + passed if id(arg) in reached else passed
        return Linear(parts, offset)

    def _passed(
        self, node: cp.Expression, left: sp.csr_array
    ) -> list[tuple[cp.Expression, sp.csr_array]]:
        varying = [not arg.is_constant() for arg in node.args]
        position = varying.index(True)
        if has_dense_factor(node, position):
            if id(node) not in self._kept:
                self._kept[id(node)] = evaluate(node.args[1 - position])
            return [
                (node.args[position], through_product(node, position, self._kept[id(node)], left))
            ]
        if id(node) not in self._kept:
            self._kept[id(node)] = jacobians(node, varying)
        pairs = zip(node.args, self._kept[id(node)], strict=True)
        return [
            (arg, left * m if isinstance(m, float) else left @ m)
            for arg, m in pairs
            if m is not None
        ]


def alike_at_all_points(
    picked: Callable[[Array], sp.csr_array], columns: Array, size: int
) -> Array:
    """For some columns of a table with `size` points, whether their rows have the same
    coefficients.

    `picked` lowers rows. The points are compared in growing batches, so a column that varies costs
    next to nothing.
    """
    left = np.arange(len(columns))
    start = 1
    step = _PROBES
    first = picked(size * columns)
    while left.size and start < size:
        points = np.arange(start, min(start + step, size))
        differences = (
            picked((size * columns[left, None] + points).ravel())
            != first[np.repeat(left, len(points))]
        )
        left = left[~np.diff(differences.indptr).reshape(len(left), -1).any(axis=1)]
        start = start + step
        step = min(8 * step, 1 + tuning.ENTRIES_AT_ONCE // (first.nnz + len(columns)))
    return np.isin(np.arange(len(columns)), left)


def passes_linearly(node: cp.Expression) -> bool:
    return (
        bool(node.args)
        and not node.is_constant()
        and is_linear(node, [not a.is_constant() for a in node.args])
    )


def has_dense_factor(node: cp.Expression, position: int) -> bool:
    """Whether it is a matrix product of the argument at `position` with a dense constant."""
    if kind_of(node) != "MulExpression" or not all(1 <= arg.ndim <= 2 for arg in node.args):
        return False
    other = node.args[1 - position]
    return bool(other.args) or not sp.issparse(other.value)


def through_product(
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
