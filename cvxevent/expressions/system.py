"""Constraints as one sparse matrix, on their variables and their nonlinear terms."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.expressions.layout import Layout
from cvxevent.expressions.linear import Cache, Linear, Lowering
from cvxevent.expressions.tables import Memo, TreeTable
from cvxevent.expressions.trees import as_comparison, as_rows

# From so many nonzeros, the matrices of the subtrees are freed as soon as nothing needs them.
_MANY_ENTRIES = 200_000


class Comparison(NamedTuple):
    """h <= 0, or h == 0; and the constraint that it stands for, if any."""

    h: cp.Expression
    is_equality: bool = False
    source: cp.Constraint | None = None


def comparisons(constraints: Sequence[cp.Constraint]) -> list[Comparison]:
    """Of cones, only those of the second order are comparisons. The others are left out."""
    pairs = ((as_rows(as_comparison(constraint)), constraint) for constraint in constraints)
    return [Comparison(rows[0], len(rows) == 2, source) for rows, source in pairs if rows]


class System:
    """The rows h = matrix @ t + offset of some comparisons, one under another.

    The vector t has the `n` entries x of the variables, first the given ones and then any others,
    and after them the `nonlinear` terms, at any depth. `others` are further expressions whose terms
    get columns too; they are kept in their lowered form. A large linear system frees what the
    `lowering` has kept of its subtrees.
    """

    def __init__(
        self,
        rows: Sequence[Comparison],
        lowering: Lowering,
        variables: Sequence[cp.Variable] = (),
        others: Sequence[cp.Expression] = (),
    ) -> None:
        self.rows = rows
        self._lowering = lowering
        forms = [lowering.lower(row.h) for row in rows]
        self.others = [lowering.lower(expr) for expr in others]
        lowering.lower_arguments()
        terms = ({id(variable): variable for variable in variables} | lowering.terms).values()
        self.variables = [term for term in terms if isinstance(term, cp.Variable)]
        self.nonlinear = [term for term in terms if not isinstance(term, cp.Variable)]
        self.layout = Layout(self.variables + self.nonlinear)
        self.n = sum(variable.size for variable in self.variables)
        if not self.nonlinear and sum(form.nnz for form in forms) > _MANY_ENTRIES:
            lowering.forget()
        self.matrix, self.offset = self.layout.stack(forms)
        sizes = [row.h.size for row in rows]
        self.is_equality = np.repeat([row.is_equality for row in rows], sizes).astype(bool)

    def lower(self, expr: cp.Expression) -> Linear:
        """An expression in the same terms, such as the argument of one."""
        return self._lowering.lower(expr)

    def values(self, x: Array, memo: Memo | None = None) -> Array:
        linear, weights, terms = self._parts
        return linear @ x + weights @ terms.values(x, memo) + self.offset

    def jacobian(self, x: Array, memo: Memo | None = None) -> Array:
        linear, weights, terms = self._parts
        return linear.toarray() + terms.gradient(x, weights, memo)

    @cached_property
    def _parts(self) -> tuple[sp.csr_array, sp.csr_array, TreeTable]:
        """The columns of x; and those of the terms that the rows hold, with a table of these."""
        held, weights = self.layout.held_in(self.matrix, self.nonlinear)
        return self.matrix[:, : self.n], weights, TreeTable(held, Layout(self.variables))


def system_of(constraints: Sequence[cp.Constraint], cache: Cache | None = None) -> System:
    return System(comparisons(constraints), Lowering(cache))


def by_constraint(rows: Sequence[Comparison], multipliers: Array) -> dict[int, Array]:
    """The multipliers of these rows, by the id of their constraints and in the shape of those."""
    parts = np.split(multipliers, np.cumsum([row.h.size for row in rows], dtype=int))
    return {
        row.source.id: part.reshape(row.source.shape, order="F")
        for row, part in zip(rows, parts, strict=False)
        if row.source is not None and not isinstance(row.source, cp.SOC)
    }
