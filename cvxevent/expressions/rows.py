"""A few rows of a huge affine expression, or a few sums of its rows, without lowering the rest."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxevent import tuning
from cvxevent.arrays import Array
from cvxevent.expressions.layout import Layout
from cvxevent.expressions.linear import Linear
from cvxevent.expressions.matrices import selection
from cvxevent.expressions.reverse import ReversePass, passes_linearly
from cvxevent.expressions.trees import evaluate

_PROBES = 16


class Rows:
    """An expression that is affine in its `terms`, which are variables and nonlinear atoms."""

    def __init__(self, expr: cp.Expression, largest_term: int = 0) -> None:
        """A part with up to `largest_term` entries is a term, even if it is affine."""
        self.expr = expr
        self._pass = ReversePass([expr], lambda n: n.size > largest_term and passes_linearly(n))
        self.terms = {key: n for key, n in self._pass.ends.items() if not n.is_constant()}
        self._constants = dict[int, Array]()

    @property
    def is_linear(self) -> bool:
        """Whether its terms are all variables."""
        return all(isinstance(term, cp.Variable) for term in self.terms.values())

    def entries(self) -> float:
        """About how many nonzeros all its rows have."""
        index = np.linspace(0, self.expr.size - 1, _PROBES).astype(int)
        return self.picked(index).nnz * self.expr.size / _PROBES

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
        parts = {}
        offset = np.zeros(weights.shape[0])
        for node, left in self._pass.at_ends(weights, self._pass.through_linear):
            if id(node) in self.terms:
                parts[id(node)] = left
                continue
            if id(node) not in self._constants:
                self._constants[id(node)] = evaluate(node).ravel(order="F")
            offset += left @ self._constants[id(node)]
        return Linear(parts, offset)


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
