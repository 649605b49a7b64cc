"""Any expression as a sparse linear combination of terms: variables, and the nonlinear atoms in
it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.expressions.deadline import check_time
from cvxevent.expressions.imaginary import real_form
from cvxevent.expressions.maps import is_linear, jacobians
from cvxevent.expressions.trees import evaluate, parents_first, selection, takes_complex

# Work on more nonzeros than this is long enough to look at the clock first.
_LONG = 500_000
# So many parts cost as much to stack one by one as that many nonzeros do at once.
_FEW_PARTS = 20
# A sum that cancels to this share of its terms is 0, but for rounding.
RESIDUE = 1e-15


@dataclass(frozen=True)
class Linear:
    """sum(parts[id(term)] @ term) + offset, with every term flattened in column-major order."""

    parts: dict[int, sp.csr_array]
    offset: Array


class Lowering:
    """Lowers expressions, sharing the work on common subtrees.

    Parameters count as their current values. With `keep_parameters`, each largest subtree that
    holds Parameters and no variable becomes a term instead.
    """

    def __init__(self, keep_parameters: bool = False) -> None:
        self.terms: dict[int, cp.Expression] = {}
        self.keeps_parameters = keep_parameters
        self._done: dict[int, tuple[cp.Expression, Linear]] = {}

    def lower(self, expr: cp.Expression) -> Linear:
        if id(expr) not in self._done:
            check_time()
            self._done[id(expr)] = expr, self._lower(expr)
        return self._done[id(expr)][1]

    def forget(self) -> None:
        """Free the subtrees' matrices, which together are several times the result.

        The terms stay.
        """
        self._done.clear()

    def _varies(self, expr: cp.Expression) -> bool:
        return not expr.is_constant() or (self.keeps_parameters and bool(expr.parameters()))

    def _lower(self, expr: cp.Expression) -> Linear:
        if expr.size == 0:
            return Linear({}, np.zeros(0))
        if not self._varies(expr):
            return Linear({}, evaluate(expr).ravel(order="F"))
        if takes_complex(expr) and not expr.is_constant() and (real := real_form(expr)) is not None:
            return self.lower(real)
        varying = [self._varies(arg) for arg in expr.args]
        if expr.is_constant() or not expr.args or not is_linear(expr, varying):
            self.terms[id(expr)] = expr
            return Linear(
                {id(expr): selection(np.arange(expr.size), expr.size)}, np.zeros(expr.size)
            )
        parts: dict[int, sp.csr_array] = {}
        offset = np.zeros(expr.size)
        for arg, matrix in zip(expr.args, jacobians(expr, varying), strict=True):
            if matrix is None:
                continue
            inner = self.lower(arg)
            addend = matrix * inner.offset if isinstance(matrix, float) else matrix @ inner.offset
            if offset.any() and addend.any():  # So x + 0.1 + 0.2 <= 0.3 allows x = 0.
                addend = np.where(
                    np.abs(offset + addend) < RESIDUE * np.abs(addend), -offset, addend
                )
            offset += addend
            for key, part in inner.parts.items():
                mapped = _mapped(matrix, part, is_identity=key == id(arg))
                parts[key] = parts[key] + mapped if key in parts else mapped
        return Linear(parts, offset)

    def lower_arguments(self) -> None:
        """Find the terms inside the nonlinear terms too."""
        seen: set[int] = set()
        while fresh := [term for key, term in self.terms.items() if key not in seen]:
            for term in fresh:
                seen.add(id(term))
                for arg in () if term.is_constant() or takes_complex(term) else term.args:
                    self.lower(arg)


def terms_of(expr: cp.Expression) -> list[cp.Expression]:
    """The variables and the nonlinear atoms of which it is a linear combination.

    This needs no matrices.
    """

    def opens(node: cp.Expression) -> bool:
        return not node.is_constant() and is_linear(
            node, [not arg.is_constant() for arg in node.args]
        )

    return [
        node
        for node in parents_first(expr, opens)
        if not (node.is_constant() or (node.args and opens(node)))
    ]


def _mapped(matrix: sp.csr_array | float, part: sp.csr_array, is_identity: bool) -> sp.csr_array:
    """On a small model, making sparse matrices is most of the work."""
    before_work_on(part)
    if isinstance(matrix, float):
        return part if matrix == 1 else matrix * part
    before_work_on(matrix)
    return matrix if is_identity else matrix @ part


class Layout:
    """The place of each term in one long vector."""

    def __init__(self, terms: Sequence[cp.Expression]) -> None:
        self.terms = list(terms)
        starts = np.cumsum([0] + [term.size for term in terms]).tolist()
        self.size: int = starts[-1]
        self.starts: dict[int, int] = {
            id(term): start for term, start in zip(terms, starts, strict=False)
        }

    def span(self, term: cp.Expression) -> slice:
        return slice(self.starts[id(term)], self.starts[id(term)] + term.size)

    def value_of(self, term: cp.Expression, vector: Array) -> Array:
        return vector[self.span(term)].reshape(term.shape, order="F")

    def stack(self, forms: Sequence[Linear]) -> tuple[sp.csr_array, Array]:
        """The matrix and offset of the forms, one under another."""
        offset = np.concatenate([np.zeros(0)] + [f.offset for f in forms])
        parts = [p for f in forms for p in f.parts.values()]
        is_large = sum(part.nnz for part in parts) > _LONG * max(len(parts) / _FEW_PARTS, 1)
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
        if len(index[0]) > _LONG:
            check_time()
        return sp.csr_array((np.concatenate(data), index), shape=(height, self.size))


def before_work_on(matrix: sp.csr_array) -> None:
    if matrix.nnz > _LONG:
        check_time()


def entry_rows(matrix: sp.csr_array) -> Array:
    """The row of each stored entry."""
    before_work_on(matrix)
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def stretched(matrix: sp.csr_array, rows: Array | None, columns: Array) -> sp.csr_array:
    """With each row and column times its factor. It shares the matrix's pattern."""
    data = matrix.data if rows is None else matrix.data * rows[entry_rows(matrix)]
    return sp.csr_array(
        (data * columns[matrix.indices], matrix.indices, matrix.indptr), shape=matrix.shape
    )


def without_entries(matrix: sp.csr_array, dropped: Array) -> sp.csr_array:
    """Without the stored entries that are marked, or that are 0."""
    kept = ~dropped & (matrix.data != 0)
    pointers = np.append(0, np.cumsum(kept))[matrix.indptr]
    return sp.csr_array((matrix.data[kept], matrix.indices[kept], pointers), shape=matrix.shape)
