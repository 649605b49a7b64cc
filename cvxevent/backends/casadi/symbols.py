"""A compiled task as CasADi expressions."""

from collections.abc import Hashable

import casadi as ca
import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.backends.casadi.atoms import inside_domain, to_casadi, translate
from cvxevent.backends.compiled import Compiled
from cvxevent.expressions.kinds import kind_of
from cvxevent.expressions.linear import Linear
from cvxevent.expressions.trees import evaluate


def _data(numbers: Array | sp.csr_array) -> ca.MX:
    return ca.MX(to_casadi(numbers) if sp.issparse(numbers) else ca.DM(numbers))


class Symbols:
    """The variables x, the Parameters p, and the nonlinear terms as functions of both.

    If they are `total`, each has a finite value outside its domain too.
    """

    def __init__(self, compiled: Compiled, total: bool = False) -> None:
        self._is_total = total
        self._compiled = compiled
        self._lowering = compiled.lowering
        self._parameters = [term for term in compiled.nonlinear if term.is_constant()]
        self._translations: dict[Hashable, ca.MX] = {}
        self.x = self._vector(compiled.variables)
        self.p = self._vector(self._parameters)

    def _vector(self, leaves: list[cp.Expression]) -> ca.MX:
        return ca.vertcat(*map(self.term, leaves)) if leaves else ca.MX.sym("none", 0)

    def parameter_values(self) -> Array:
        return np.concatenate(
            [np.zeros(0), *(evaluate(term).ravel(order="F") for term in self._parameters)]
        )

    def term(self, term: cp.Expression) -> ca.MX:
        """One of the model's own trees is translated once, for all the tasks that hold it."""
        cache = self._lowering.cache
        known = cache.translations if cache.owns(term) else self._translations
        key = id(term), self._is_total
        if key not in known:
            known[key] = self._translated(term)
        return known[key]

    def _translated(self, term: cp.Expression) -> ca.MX:
        if isinstance(term, cp.Variable) or term.is_constant():
            return ca.MX.sym("leaf", term.size)
        args = [self._argument(term, arg) for arg in term.args]
        return ca.densify(translate(term, inside_domain(term, args) if self._is_total else args))

    def _argument(self, term: cp.Expression, arg: cp.Expression) -> ca.MX:
        if (
            kind_of(term) == "QuadForm"
            and arg is term.args[1]
            and arg.is_constant()
            and not arg.parameters()
        ):
            return _data(sp.csr_array(arg.value))
        return self.linear(self._lowering.lower(arg))

    def linear(self, form: Linear) -> ca.MX:
        total = _data(form.offset) if form.offset.any() or not form.parts else None
        for key, matrix in form.parts.items():
            value = self.term(self._lowering.terms[key])
            picks = (
                matrix.nnz == matrix.shape[0]
                and (np.diff(matrix.indptr) == 1).all()
                and (matrix.data == 1).all()
            )
            if not picks:
                value = ca.densify(ca.mtimes(_data(matrix), value))
            elif not np.array_equal(matrix.indices, np.arange(matrix.shape[1])):
                value = ca.vec(value[matrix.indices.tolist()])
            total = value if total is None else total + value
        return total

    def terms(self, columns: Array) -> ca.MX:
        """The entries `columns` (sorted, all past the variables) of the vector of terms."""
        pieces = [ca.MX(0, 1)]
        for term in self._compiled.nonlinear:
            span = self._compiled.layout.span(term)
            mine = columns[(columns >= span.start) & (columns < span.stop)] - span.start
            if len(mine):
                pieces.append(
                    self.term(term) if len(mine) == term.size else self.term(term)[mine.tolist()]
                )
        return ca.vertcat(*pieces)

    def objective(self) -> ca.MX:
        compiled = self._compiled
        n = self._compiled.n
        used = n + np.flatnonzero(compiled.cost[n:])
        curved = ca.dot(_data(compiled.cost[used]), self.terms(used)) if used.size else 0
        return (
            ca.dot(_data(compiled.cost[:n]), self.x) + curved + _data(np.array([compiled.constant]))
        )

    def rows(self) -> tuple[ca.MX, ca.MX]:
        """The rows and their Jacobian.

        The linear part is differentiated by hand: a dense row beside a dense column, as in CVaR,
        would cost CasADi one sweep per variable.
        """
        matrix = self._compiled.matrix
        n = self._compiled.n
        linear = _data(matrix[:, :n])
        used = np.unique(matrix.indices[matrix.indices >= n])
        rows = ca.mtimes(linear, self.x)
        jacobian = linear
        if used.size:
            terms = self.terms(used)
            weights = _data(matrix[:, used])
            rows = rows + ca.mtimes(weights, terms)
            jacobian = jacobian + ca.mtimes(weights, ca.jacobian(terms, self.x))
        return ca.densify(rows), jacobian
