"""Remove the states that linear equalities determine, where that leaves few degrees of freedom."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from scipy.sparse.linalg import splu

from cvxevent.arrays import Array
from cvxevent.expressions.linear import entry_rows

_MOST_FREEDOM = 200
_MOST_ENTRIES = 20_000_000


@dataclass(frozen=True)
class Elimination:
    """t = basis @ t[free] + origin satisfies the equality rows `rows`, whatever t[free] is."""

    free: Array
    states: Array
    rows: Array
    basis: Array
    origin: Array


def eliminate(matrix: sp.csr_array, lo: Array, hi: Array, known: Array, candidates: Array) -> Elimination | None:
    """Solve the equalities for some of the `candidates` columns; None where that fails or does not pay.

    `known` has the value of each fixed column, and NaN for the others.
    """
    varying = np.isnan(known)
    columns = np.flatnonzero(candidates & varying)
    rows = np.flatnonzero(lo == hi)
    rows = rows[np.diff(matrix[rows][:, columns].indptr) > 0]
    freedom = int(varying.sum()) - len(rows)
    if not 0 < freedom <= min(_MOST_FREEDOM, len(rows) // 4, _MOST_ENTRIES // sum(matrix.shape)) or len(rows) > len(
        columns
    ):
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
    basis, origin = np.zeros((len(known), freedom)), np.nan_to_num(known)
    basis[free, np.arange(freedom)] = 1.0
    basis[states] = -factors.solve(equalities[:, free].toarray())
    origin[states] = factors.solve(hi[rows] - equalities @ origin)
    residual = max(np.abs(equalities @ basis).max(), np.abs(equalities @ origin - hi[rows]).max())
    if not (residual < 1e-9 and np.abs(basis).max() < 1e6):
        return None
    return Elimination(free, states, rows, basis, origin)
