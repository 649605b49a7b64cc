"""The linear system of one step, by normal equations on the core.

With weights d on the inequality rows A, weights b on the columns, and equations E, it is

    (P + A' diag(d) A + diag(b)) dx + E' dy = right,    E dx = missed.

An own column is in no row with another, so its block is diagonal and is eliminated first. The
coupling rows, which would spoil that, join the equations with a multiplier each.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from cvxevent.arrays import Array
from cvxevent.backends.convex.dense.structure import Structure
from cvxevent.backends.convex.form import StandardForm

# Added to the diagonal, once that is scaled to 1. Refinement undoes it.
_REGULARISATION = 1e-13


class Operators:
    """A form's matrices, dense on the core's columns."""

    def __init__(self, form: StandardForm) -> None:
        structure = Structure.of(form)
        self.core = np.flatnonzero(~structure.is_own)
        self.own = np.flatnonzero(structure.is_own)
        self.coupling = np.flatnonzero(structure.is_coupling)
        self.on_core = form.matrix[:, self.core].toarray()
        self.on_own = form.matrix[:, self.own]
        self.hessian = (
            None if form.hessian is None else form.hessian[self.core][:, self.core].toarray()
        )
        self.is_plain = ~structure.is_coupling
        self.plain_on_own = sp.csr_array(sp.diags_array(1.0 * self.is_plain) @ self.on_own)
        self.plain_on_own.eliminate_zeros()
        self.own_in_plain = sp.csr_array(self.plain_on_own.T)
        self.coupling_on_core = self.on_core[self.coupling]
        self.coupling_on_own = self.on_own[self.coupling]

    def rows(self, x: Array) -> Array:
        return self.on_core @ x[self.core] + self.on_own @ x[self.own]

    def columns(self, y: Array) -> Array:
        return self.joined(y @ self.on_core, y @ self.on_own)

    def curvature(self, x: Array) -> Array:
        return self.joined(0.0 if self.hessian is None else self.hessian @ x[self.core], 0.0)

    def joined(self, on_core: Array | float, on_own: Array | float) -> Array:
        x = np.empty(len(self.core) + len(self.own))
        x[self.core] = on_core
        x[self.own] = on_own
        return x


class NewtonSystem:
    """Factorised. The weight of an equation is inf."""

    def __init__(self, operators: Operators, of_rows: Array, of_columns: Array) -> None:
        self._operators = operators
        self._weights = np.where(operators.is_plain, of_rows, 0.0)
        self._of_columns = of_columns
        self._give = 1 / of_rows[operators.coupling]
        self._pivots = of_columns[operators.own] + operators.own_in_plain.power(2) @ self._weights

        per_pivot = operators.coupling_on_own @ sp.diags_array(1 / self._pivots)
        through_own = (per_pivot @ operators.own_in_plain).toarray() * self._weights
        links = operators.coupling_on_core - through_own @ operators.on_core
        give = np.diag(self._give) + (per_pivot @ operators.coupling_on_own.T).toarray()
        core = self._core_matrix()
        of_core = 1 / np.sqrt(np.where(core.diagonal() > 0, core.diagonal(), 1.0))
        lengths = give.diagonal() + links**2 @ of_core**2
        self._scales = np.append(of_core, 1 / np.sqrt(np.where(lengths > 0, lengths, 1.0)))
        matrix = np.block([[core, links.T], [links, -give]]) * self._scales * self._scales[:, None]
        matrix[np.diag_indices_from(matrix)] += np.repeat(
            [_REGULARISATION, -_REGULARISATION], [len(core), len(give)]
        )
        self._factors = lapack.dgetrf(matrix.T, overwrite_a=True)[:2]

    def _core_matrix(self) -> Array:
        """With the own columns eliminated.

        It is written as a sum of squares, so that nothing cancels.
        """
        operators = self._operators
        weights = self._weights.copy()
        links = operators.plain_on_own
        bounds = self._of_columns[operators.own]
        is_shared = np.diff(operators.own_in_plain.indptr) > 1
        is_alone = ~is_shared[links.indices]
        # A column of one row only softens that row.
        weights[np.flatnonzero(np.diff(links.indptr))[is_alone]] *= (bounds / self._pivots)[
            links.indices[is_alone]
        ]
        rows = operators.on_core
        if is_shared.any():
            shared = operators.own_in_plain[is_shared]
            means = (shared @ sp.diags_array(weights)) @ rows / self._pivots[is_shared, None]
            rows = np.vstack([rows - shared.T @ means, means])
            weights = np.append(weights, bounds[is_shared])
        roots = rows * np.sqrt(weights)[:, None]
        matrix = roots.T @ roots + np.diag(self._of_columns[operators.core])
        return matrix if operators.hessian is None else matrix + operators.hessian

    def _solve_once(self, right: Array, missed: Array) -> tuple[Array, Array]:
        operators = self._operators
        own = right[operators.own] / self._pivots
        on_core = (
            right[operators.core]
            - (self._weights * (operators.plain_on_own @ own)) @ operators.on_core
        )
        reduced = np.append(on_core, missed - operators.coupling_on_own @ own)
        core, y = np.split(
            self._scales * lapack.dgetrs(*self._factors, self._scales * reduced)[0], [len(on_core)]
        )
        pulls = (
            operators.own_in_plain @ (self._weights * (operators.on_core @ core))
            + y @ operators.coupling_on_own
        )
        return operators.joined(core, own - pulls / self._pivots), y

    def solve(self, right: Array, missed: Array, refines: bool) -> tuple[Array, Array]:
        """dx, and a multiplier for each coupling row.

        `missed` is 0 at those that are no equations.
        """
        operators = self._operators
        x, y = self._solve_once(right, missed)
        if not refines:
            return x, y
        rows = operators.rows(x)
        pulls = self._weights * rows
        pulls[operators.coupling] = y
        left = right - operators.curvature(x) - self._of_columns * x - operators.columns(pulls)
        more_x, more_y = self._solve_once(left, missed - rows[operators.coupling] + self._give * y)
        return x + more_x, y + more_y

    def moves(self, x: Array, y: Array) -> Array:
        """A @ dx. A coupling row's follows from its multiplier, since its weight would magnify any
        other error.
        """
        rows = self._operators.rows(x)
        rows[self._operators.coupling] = self._give * y
        return rows
