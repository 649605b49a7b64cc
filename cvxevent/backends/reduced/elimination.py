"""Remove the states that linear equalities determine, where that leaves few degrees of freedom."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from scipy.sparse.linalg import splu

from cvxevent.arrays import Array
from cvxevent.expressions.matrices import entry_rows

_MOST_FREEDOM = 200
_MOST_ENTRIES = 20_000_000
# Past these the states are too sensitive to the free variables for the elimination to be accurate.
_RESIDUAL = 1e-9
_MOST_GAIN = 1e6


@dataclass(frozen=True)
class Elimination:
    """t = basis @ t[free] + origin satisfies the equality rows `rows`, whatever t[free] is."""

    free: Array
    states: Array
    rows: Array
    basis: Array
    origin: Array
    factors: Any = None  # The LU factors of those rows in the columns `states`.

    def multipliers(self, gradient: Array) -> Array:
        """Those of the eliminated rows, which cancel the Lagrangian's gradient in the states."""
        return -self.factors.solve(gradient[self.states], "T") if len(self.rows) else np.zeros(0)


def eliminate(
    matrix: sp.csr_array, lo: Array, hi: Array, known: Array, candidates: Array
) -> Elimination | None:
    """Solve the equalities for some of the `candidates` columns; None where that fails or does not
    pay.

    `known` has the value of each fixed column, and NaN for the others.
    """
    varying = np.isnan(known)
    columns = np.flatnonzero(candidates & varying)
    rows = np.flatnonzero(lo == hi)
    rows = rows[np.diff(matrix[rows][:, columns].indptr) > 0]
    freedom = int(varying.sum()) - len(rows)
    most = min(_MOST_FREEDOM, len(rows) // 4, _MOST_ENTRIES // sum(matrix.shape))
    if not 0 < freedom <= most or len(rows) > len(columns):
        return None
    equalities = matrix[rows]
    sizes = abs(equalities[:, columns])
    # Matching each row to one of its largest entries keeps the system well conditioned.
    sizes.data = 1 - np.log(sizes.data / sizes.max(axis=1).toarray().ravel()[entry_rows(sizes)])
    try:
        states = columns[min_weight_full_bipartite_matching(sp.csr_matrix(sizes))[1]]
        factors = splu(sp.csc_array(equalities[:, states]))
    except (ValueError, RuntimeError):
        return None
    free = np.setdiff1d(np.flatnonzero(varying), states)
    basis = np.zeros((len(known), freedom))
    origin = np.nan_to_num(known)
    basis[free, np.arange(freedom)] = 1.0
    basis[states] = -factors.solve(equalities[:, free].toarray())
    origin[states] = factors.solve(hi[rows] - equalities @ origin)
    size = max(np.abs(hi[rows]).max(), 1.0)
    residual = max(
        np.abs(equalities @ basis).max(), np.abs(equalities @ origin - hi[rows]).max() / size
    )
    if not (residual < _RESIDUAL and np.abs(basis).max() < _MOST_GAIN):
        return None
    return Elimination(free, states, rows, basis, origin, factors)
