"""Any expression as a sparse linear combination of terms: variables, and the nonlinear atoms in
it.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.expressions.deadline import check_time
from cvxevent.expressions.imaginary import real_form
from cvxevent.expressions.maps import is_linear, jacobians
from cvxevent.expressions.matrices import before_work_on, selection
from cvxevent.expressions.trees import evaluate, nodes, parents_first, takes_complex

# A sum that cancels to this share of its terms is 0, but for rounding.
RESIDUE = 1e-15
# A model keeps so many numbers of its lowered trees. Past that, memory is scarcer than time.
_MOST_KEPT = 3_000_000


@dataclass(frozen=True)
class Linear:
    """sum(parts[id(term)] @ term) + offset, with every term flattened in column-major order."""

    parts: dict[int, sp.csr_array]
    offset: Array

    @property
    def nnz(self) -> int:
        return sum(part.nnz for part in self.parts.values())


class Cache:
    """What has been made of a model's own trees, so that each node is lowered only once.

    The sizes, the bounds and every task on the model share it. It holds the Parameters' present
    values, and so serves one solve.
    """

    def __init__(self, roots: Sequence[Any] = ()) -> None:
        self._roots = roots
        self._room = _MOST_KEPT
        self.forms: dict[int, Linear] = {}
        self.terms: dict[int, cp.Expression] = {}
        self.translations: dict[Hashable, Any] = {}  # Of the terms, for a nonlinear solver.

    def with_roots(self, roots: Sequence[Any]) -> "Cache":
        """For a restatement of the model, which has some of its trees and some more."""
        other = Cache([*self._roots, *roots])
        other._room = self._room
        other.forms = dict(self.forms)
        other.terms = dict(self.terms)
        return other

    @cached_property
    def _own(self) -> set[int]:
        return set(map(id, nodes(*self._roots)))

    def owns(self, node: cp.Expression) -> bool:
        return id(node) in self._own

    def keep(self, node: cp.Expression, form: Linear, terms: dict[int, cp.Expression]) -> None:
        size = len(form.offset) + form.nnz
        if self.owns(node) and size <= self._room:
            self._room -= size
            self.forms[id(node)] = form
            self.terms |= {key: terms[key] for key in form.parts}


class Lowering:
    """Lowers some expressions, sharing the work on common subtrees, and collects their `terms`.

    Parameters count as their current values. With `keep_parameters`, those that are not the
    cached model's own stay symbolic: each largest constant subtree that holds one is a term.
    """

    def __init__(self, cache: Cache | None = None, keep_parameters: bool = False) -> None:
        self.cache = cache or Cache()
        self.terms: dict[int, cp.Expression] = {}
        self._keeps_parameters = keep_parameters
        self._done: dict[int, tuple[cp.Expression, Linear]] = {}

    def lower(self, expr: cp.Expression) -> Linear:
        if id(expr) not in self._done:
            check_time()
            form = self.cache.forms.get(id(expr))
            if form is None:
                form = self._lower(expr)
                self.cache.keep(expr, form, self.terms)
            else:
                self.terms |= {key: self.cache.terms[key] for key in form.parts}
            self._done[id(expr)] = expr, form
        return self._done[id(expr)][1]

    def forget(self) -> None:
        """Free the subtrees' matrices, which together are several times the result.

        The terms stay.
        """
        self._done.clear()

    def _varies(self, expr: cp.Expression) -> bool:
        if not expr.is_constant():
            return True
        return self._keeps_parameters and not all(map(self.cache.owns, expr.parameters()))

    def _lower(self, expr: cp.Expression) -> Linear:
        if expr.size == 0:
            return Linear({}, np.zeros(0))
        if not self._varies(expr):
            return Linear({}, evaluate(expr).ravel(order="F"))
        real = real_form(expr) if takes_complex(expr) and not expr.is_constant() else None
        if real is not None:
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
                if not (term.is_constant() or takes_complex(term)):
                    for arg in term.args:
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
        for node in parents_first([expr], opens)
        if not (node.is_constant() or (node.args and opens(node)))
    ]


def _mapped(matrix: sp.csr_array | float, part: sp.csr_array, is_identity: bool) -> sp.csr_array:
    """On a small model, making sparse matrices is most of the work."""
    before_work_on(part)
    if isinstance(matrix, float):
        return part if matrix == 1 else matrix * part
    before_work_on(matrix)
    return matrix if is_identity else matrix @ part
