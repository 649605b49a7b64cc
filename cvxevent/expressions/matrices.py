"""What SciPy's sparse matrices lack."""

import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.expressions.deadline import check_time

# Work on more nonzeros than this is long enough to look at the clock first.
LONG = 500_000


def selection(index: Array, width: int, weights: Array | None = None) -> sp.csr_array:
    """The matrix whose row i picks entry index[i] of a vector of length `width`."""
    data = np.ones(len(index)) if weights is None else weights
    return sp.csr_array((data, index, np.arange(len(index) + 1)), shape=(len(index), width))


def before_work_on(matrix: sp.csr_array) -> None:
    if matrix.nnz > LONG:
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


def padded(matrix: sp.csr_array, width: int, height: int | None = None) -> sp.csr_array:
    """With empty columns, and perhaps rows, up to so many."""
    pointers = (
        matrix.indptr
        if height is None
        else np.pad(matrix.indptr, (0, height - matrix.shape[0]), "edge")
    )
    return sp.csr_array((matrix.data, matrix.indices, pointers), shape=(len(pointers) - 1, width))
