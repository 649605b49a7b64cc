"""The columns of variables and nonlinear terms in one long vector."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array, dense
from cvxevent.expressions.deadline import check_time
from cvxevent.expressions.leaves import declared_bounds, integer_mask
from cvxevent.expressions.linear import Linear
from cvxevent.expressions.matrices import LONG, before_work_on
from cvxevent.expressions.point import Point
from cvxevent.expressions.trees import flat

# Forms are stacked one by one only if they have `LONG` nonzeros for each so many parts.
_FEW_PARTS = 20


class Layout:
    """Each term has a span of columns, which hold its entries in column-major order.

    The terms follow one another, unless they are given `starts` in a vector of some `size`.
    """

    def __init__(
        self,
        terms: Sequence[cp.Expression],
        starts: Sequence[int] | None = None,
        size: int | None = None,
    ) -> None:
        self.terms = list(terms)
        ends = np.cumsum([0] + [term.size for term in terms]).tolist()
        self.size: int = ends[-1] if size is None else size
        self.starts: dict[int, int] = dict(zip(map(id, terms), starts or ends, strict=False))

    @cached_property
    def variables(self) -> list[cp.Variable]:
        return [term for term in self.terms if isinstance(term, cp.Variable)]

    def __contains__(self, term: cp.Expression) -> bool:
        return id(term) in self.starts

    def span(self, term: cp.Expression) -> slice:
        return slice(self.starts[id(term)], self.starts[id(term)] + term.size)

    def marks(self, variables: Sequence[cp.Variable]) -> Array:
        """Which columns belong to these."""
        return self.vector(dict.fromkeys(map(id, variables), 1.0), 0.0) != 0

    def bounds(self, box: Mapping[int, tuple[Array, Array]] | None = None) -> tuple[Array, Array]:
        """Those that the variables declare, or have in a box. Other columns have none."""
        box = box or {}
        pairs = {id(v): box.get(id(v)) or declared_bounds(v) for v in self.variables}
        lb = self.vector({key: lo for key, (lo, _) in pairs.items()}, -np.inf)
        ub = self.vector({key: hi for key, (_, hi) in pairs.items()}, np.inf)
        return lb, ub

    def integer(self) -> Array:
        return self.vector({id(v): integer_mask(v) for v in self.variables}, 0.0) != 0

    def vector(self, values: Mapping[int, Any], missing: float = np.nan) -> Array:
        """x, from the values of some terms by id(). A number stands for all its entries."""
        x = np.full(self.size, missing, dtype=float)
        for term in self.terms:
            if id(term) in values:
                x[self.span(term)] = dense(values[id(term)]).ravel(order="F")
        return x

    def value_of(self, term: cp.Expression, x: Array) -> Array:
        return x[self.span(term)].reshape(term.shape, order="F")

    def point(self, x: Array) -> Point:
        return Point((variable, self.value_of(variable, x)) for variable in self.variables)

    def held_in(
        self, matrix: sp.csr_array, terms: Sequence[cp.Expression]
    ) -> tuple[list[cp.Expression], sp.csr_array]:
        """Those of the terms in which a matrix has entries, and its columns for them."""
        has_entries = np.bincount(matrix.indices, minlength=self.size) > 0
        held = [term for term in terms if has_entries[self.span(term)].any()]
        return held, matrix[:, np.r_[(slice(0), *map(self.span, held))]]

    def as_expression(self, matrix: sp.csr_array) -> cp.Expression:
        """matrix @ x, for rows that go into another task."""
        held, columns = self.held_in(matrix, self.terms)
        if not held:
            return cp.Constant(np.zeros(matrix.shape[0]))
        return columns @ cp.hstack([flat(term) for term in held])

    def stack(self, forms: Sequence[Linear]) -> tuple[sp.csr_array, Array]:
        """The matrix and offset of the forms, one under another."""
        offset = np.concatenate([np.zeros(0)] + [f.offset for f in forms])
        parts = [p for f in forms for p in f.parts.values()]
        is_large = sum(part.nnz for part in parts) > LONG * max(len(parts) / _FEW_PARTS, 1)
        matrix = (
            sp.vstack([self._rows(form) for form in forms], format="csr")
            if is_large
            else self._at_once(forms)
        )
        before_work_on(matrix)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix, offset

    def _rows(self, form: Linear) -> sp.csr_array:
        """In steps, between which the time limit can act."""
        total = sp.csr_array((len(form.offset), self.size))
        for key, part in form.parts.items():
            before_work_on(part)
            kind = np.int32 if max(self.size, part.nnz) < 2**31 else np.int64
            places = part.indices.astype(kind) + self.starts[key], part.indptr.astype(kind)
            placed = sp.csr_array((part.data, *places), shape=total.shape)
            total = total + placed if total.nnz else placed
        before_work_on(total)
        return total

    def _at_once(self, forms: Sequence[Linear]) -> sp.csr_array:
        kind = (
            np.int32
            if max(self.size, sum(len(form.offset) for form in forms)) < 2**31
            else np.int64
        )
        rows = [np.zeros(0, dtype=kind)]
        cols = [np.zeros(0, dtype=kind)]
        data = [np.zeros(0)]
        height = 0
        for form in forms:
            for key, part in form.parts.items():
                before_work_on(part)
                rows.append(
                    np.repeat(
                        np.arange(height, height + part.shape[0], dtype=kind), np.diff(part.indptr)
                    )
                )
                cols.append(part.indices.astype(kind) + self.starts[key])
                data.append(part.data)
            height += len(form.offset)
        index = np.concatenate(rows), np.concatenate(cols)
        if len(index[0]) > LONG:
            check_time()
        return sp.csr_array((np.concatenate(data), index), shape=(height, self.size))
