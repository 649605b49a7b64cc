"""Write a convex quadratic as a sum of squares."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

# An eigenvalue of a matrix with a unit diagonal is a rounded zero below this.
_ROUNDED_ZERO = 1e-13


def square_root(hessian: sp.csr_array) -> sp.csr_array:
    """R with R'R = hessian, one block of rows for each set of columns that the hessian couples."""
    root = np.sqrt(np.maximum(hessian.diagonal(), 0.0))
    labels = connected_components(hessian, directed=False)[1]
    counts = np.bincount(labels)
    blocks = [
        sp.diags_array(root, format="csr")[np.flatnonzero((counts[labels] == 1) & (root > 0))]
    ]
    for label in np.flatnonzero(counts > 1):
        columns = np.flatnonzero((labels == label) & (root > 0))
        values, vectors = np.linalg.eigh(
            hessian[columns][:, columns].toarray() / np.outer(root[columns], root[columns])
        )
        kept = values > _ROUNDED_ZERO
        block = sp.csr_array((vectors[:, kept] * np.sqrt(values[kept])).T * root[columns])
        blocks.append(
            sp.csr_array(
                (block.data, columns[block.indices], block.indptr), (kept.sum(), len(root))
            )
        )
    return sp.vstack(blocks, format="csr")
