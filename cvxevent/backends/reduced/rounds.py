"""One solve of a reduced program, whose dense rows are formed only as they are needed."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.backends.base import Status
from cvxevent.backends.casadi.ipopt import Iterate
from cvxevent.backends.reduced.dense import Nonlinear, Quadratic
from cvxevent.backends.reduced.elimination import Elimination
from cvxevent.backends.working_set import LEAST_BATCH, RowGeneration, more_rows, most_violated

_VIOLATED = 1e-8
# A row stays active in the next solve if its multiplier is at least this share of the largest.
_BINDING = 1e-3


class Rounds(RowGeneration):
    """The rows are matrix @ step <= limits, where step = basis @ w, the first `n_equalities` with
    ==.

    The dense rows `sums`, on w, always hold. After a solve, `values` is matrix @ step.
    """

    def __init__(
        self,
        inner: Quadratic | Nonlinear,
        matrix: sp.csr_array,
        elimination: Elimination,
        limits: Array,
        n_equalities: int,
        sums: tuple[Array, Array],
    ) -> None:
        self._inner = inner
        self._matrix = matrix
        self._elimination = elimination
        self._limits = limits
        self._n_equalities = n_equalities
        self._sums = sums
        self._batch = max(len(elimination.free), LEAST_BATCH)
        self._active = np.arange(len(limits)) < n_equalities
        self.iterate = Iterate(np.zeros(0))
        self.multipliers: Array | None = None
        self.step = np.zeros(0)
        self.values = np.zeros(len(limits))

    def start_cold(self, w: Array) -> None:
        self.iterate = Iterate(w)
        # With no row at all, the first solve may run off to infinity.
        if not len(self._elimination.states):
            self.add_more("unbounded")

    def start_warm(self, iterate: Iterate, multipliers: Array, values: Array) -> None:
        """From an earlier solve, with the rows that were binding there or are now nearest to it."""
        self.iterate = iterate
        self.multipliers = multipliers
        self.values = values
        is_binding = multipliers > _BINDING * multipliers.max(initial=0.0)
        self._active |= is_binding & np.isfinite(self._limits)
        self._add_batch()

    def solve_relaxation(self) -> Status:
        rows = np.flatnonzero(self._active)
        basis = self._elimination.basis
        summed, summed_limits = self._sums
        known = self.multipliers
        guess = None if known is None else np.pad(known[rows], (0, len(summed)))
        matrix = np.vstack([self._matrix[rows] @ basis, summed])
        hi = np.append(self._limits[rows], summed_limits)
        start = replace(self.iterate, of_rows=guess)
        status, self.iterate, w = self._inner.solve(matrix, hi, self._n_equalities, start)
        if status == "solved":
            assert self.iterate.of_rows is not None
            self.multipliers = np.zeros(len(self._limits))
            self.multipliers[rows] = self.iterate.of_rows[: len(rows)]
            self.step = basis @ w
            self.values = self._matrix @ self.step
        return status

    def add_violated(self) -> bool:
        is_any = bool((self.values - self._limits > _VIOLATED)[~self._active].any())
        if is_any:
            self._add_batch()
        return is_any

    def add_more(self, status: Status) -> bool:
        rows = more_rows(status, self._limits, self._active, self._batch)
        self._active[rows] = True
        return bool(rows.size)

    def _add_batch(self) -> None:
        """The most violated rows; and if those are few, the nearest of the others."""
        excess = self.values - self._limits
        rows = np.flatnonzero((excess > -np.inf) & ~self._active)
        self._active[rows[most_violated(excess[rows], self._batch)]] = True
