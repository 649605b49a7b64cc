"""The rows h(x) <= 0 of an event, as algorithms read them.

A table has a row for each point and inequality, numbered in column-major order. It is a matrix if
it can be. If it is nonlinear or large it stays a tree, which is the same for all points but for its
data, and only the rows that are asked for are lowered or differentiated.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Protocol

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.expressions.gradients import Gradients
from cvxevent.expressions.layout import Layout
from cvxevent.expressions.leaves import is_structured
from cvxevent.expressions.linear import Cache, Lowering
from cvxevent.expressions.matrices import selection
from cvxevent.expressions.reverse import split_weights
from cvxevent.expressions.rows import Rows, alike_at_all_points
from cvxevent.expressions.trees import evaluate, nodes, raw_value, variables_of

# A table with more nonzeros stays a tree. It is huge if it also has so many rows for each variable.
_HUGE_ENTRIES = 200_000
_HUGE_ROWS_PER_VARIABLE = 10

# The values of nodes at one x, by id(). Tables that are given the same one evaluate nothing twice.
Memo = dict[int, Any]


class Table(Protocol):
    def values(self, x: Array, memo: Memo | None = None) -> Array:
        """h(x), with NaN where it is undefined."""

    def gradient(self, x: Array, weights: sp.csr_array, memo: Memo | None = None) -> Array:
        """That of each row of weights @ h(x)."""

    def rows(self, index: Array) -> tuple[sp.csr_array, Array]:
        """Of an affine table: these rows as matrix @ x <= hi."""

    def fixed_columns(self) -> Array:
        """For each inequality, a column of the table, whether its rows differ only in constants."""


def is_matrix(exprs: Sequence[cp.Expression]) -> bool:
    """Whether they lower to a matrix on plain variables. A long running sum does not."""
    if not all(expr.is_affine() for expr in exprs):
        return False
    is_plain = not any(map(is_structured, variables_of(*exprs)))
    return is_plain and all(Rows(expr).is_linear for expr in exprs)


def is_huge(exprs: Sequence[cp.Expression]) -> bool:
    """Whether they are affine, too many to lower, and far more than a solution needs."""
    count = sum(expr.size for expr in exprs)
    is_tall = count >= _HUGE_ROWS_PER_VARIABLE * width_of(exprs)
    return is_tall and is_matrix(exprs) and _has_many_entries(exprs)


def width_of(exprs: Sequence[cp.Expression]) -> int:
    return sum(variable.size for variable in variables_of(*exprs))


def _has_many_entries(exprs: Sequence[cp.Expression]) -> bool:
    could_have = sum(expr.size for expr in exprs) * width_of(exprs) >= _HUGE_ENTRIES
    return could_have and sum(Rows(expr).entries() for expr in exprs) > _HUGE_ENTRIES


def table_of(exprs: Sequence[cp.Expression], layout: Layout, cache: Cache | None) -> Table:
    """The expressions have a row for each point, and stand side by side."""
    if not is_matrix(exprs) or _has_many_entries(exprs):
        return TreeTable(exprs, layout)
    lowering = Lowering(cache)
    matrix, offset = layout.stack([lowering.lower(expr) for expr in exprs])
    return MatrixTable(matrix, -offset, exprs[0].shape[0])


class MatrixTable:
    """matrix @ x - hi, at so many `points`."""

    def __init__(self, matrix: sp.csr_array, hi: Array, points: int = 1) -> None:
        self._matrix = matrix
        self._hi = hi
        self._points = points

    def values(self, x: Array, memo: Memo | None = None) -> Array:
        return self._matrix @ x - self._hi

    def gradient(self, x: Array, weights: sp.csr_array, memo: Memo | None = None) -> Array:
        return (weights @ self._matrix).toarray()

    def rows(self, index: Array) -> tuple[sp.csr_array, Array]:
        return self._matrix[index], self._hi[index]

    def fixed_columns(self) -> Array:
        columns = np.arange(len(self._hi) // self._points)
        return alike_at_all_points(self._matrix.__getitem__, columns, self._points)


class TreeTable:
    """Some expressions, each flat, one after another."""

    def __init__(self, exprs: Sequence[cp.Expression], layout: Layout) -> None:
        self._exprs = exprs
        self._layout = layout
        self.size = sum(expr.size for expr in exprs)

    @cached_property
    def _variables(self) -> list[cp.Variable]:
        return variables_of(*self._exprs)

    @cached_property
    def _constants(self) -> Memo:
        """The largest parts that x does not change."""
        varying = (node for node in nodes(*self._exprs) if not node.is_constant())
        parts = (arg for node in varying for arg in node.args if arg.is_constant())
        return {id(part): raw_value(part, {}) for part in parts}

    @cached_property
    def _gradients(self) -> Gradients:
        return Gradients(self._exprs, self._layout)

    @cached_property
    def _rows(self) -> list[Rows]:
        return [Rows(expr) for expr in self._exprs]

    def _evaluated(self, x: Array, memo: Memo | None) -> tuple[list[Array], Memo]:
        known = {} if memo is None else memo
        for variable in self._variables:
            if id(variable) not in known:
                known[id(variable)] = self._layout.value_of(variable, x)
        known |= self._constants
        return [evaluate(expr, known) for expr in self._exprs], known

    def values(self, x: Array, memo: Memo | None = None) -> Array:
        found = np.empty(self.size)
        start = 0
        for value in self._evaluated(x, memo)[0]:
            found[start : start + value.size].reshape(value.shape, order="F")[...] = value
            start += value.size
        return found

    def gradient(self, x: Array, weights: sp.csr_array, memo: Memo | None = None) -> Array:
        return self._gradients.of_sums(weights, self._evaluated(x, memo)[1])

    def rows(self, index: Array) -> tuple[sp.csr_array, Array]:
        return self.sums(selection(index, self.size))

    def sums(self, weights: sp.csr_array) -> tuple[sp.csr_array, Array]:
        """Of an affine table: weights @ h(x) <= 0 as matrix @ x <= hi."""
        matrix = sp.csr_array((weights.shape[0], self._layout.size))
        hi = np.zeros(weights.shape[0])
        for place, own in split_weights(weights, self._exprs):
            part, offset = self._layout.stack([self._rows[place].weighted(own)])
            matrix = matrix + part if matrix.nnz else part
            hi -= offset
        return matrix, hi

    def fixed_columns(self) -> Array:
        return np.concatenate([rows.fixed_columns() for rows in self._rows])
