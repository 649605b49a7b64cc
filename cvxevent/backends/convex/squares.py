"""Write a convex quadratic as a sum of squares."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxevent.arrays import Array
from cvxevent.expressions.trees import selection

# An eigenvalue of a matrix with a unit diagonal is a rounded zero below this.
_ROUNDED_ZERO = 1e-13
# Dividing by one above this loses no accuracy that a solver has.
_WELL_POSED = 1e-6
_MANY_SQUARES = 30


def square_root(hessian: sp.csr_array) -> sp.csr_array:
    """R with R'R = hessian, one block of rows for each set of columns that the hessian couples."""
    root = np.sqrt(np.maximum(hessian.diagonal(), 0.0))
    labels = connected_components(hessian, directed=False)[1]
    counts = np.bincount(labels)
    blocks = [sp.diags_array(root, format="csr")[np.flatnonzero((counts[labels] == 1) & (root > 0))]]
    for label in np.flatnonzero(counts > 1):
        columns = np.flatnonzero((labels == label) & (root > 0))
        values, vectors = np.linalg.eigh(hessian[columns][:, columns].toarray() / np.outer(*[root[columns]] * 2))
        kept = values > _ROUNDED_ZERO
        block = sp.csr_array((vectors[:, kept] * np.sqrt(values[kept])).T * root[columns])
        blocks.append(sp.csr_array((block.data, columns[block.indices], block.indptr), (kept.sum(), len(root))))
    return sp.vstack(blocks, format="csr")


def leading_squares(hessian: sp.csr_array, live: Array) -> tuple[sp.csr_array, sp.csr_array | None]:
    """R and S with R'R + S = hessian, where S is positive semidefinite and has next to nothing in the `live` columns.

    Many dense squares make a linear program slow. If few of their columns are live, as in a portfolio, as few squares
    hold all the curvature that matters. Otherwise S is None.
    """
    labels = connected_components(hessian, directed=False)[1]
    block = np.flatnonzero(labels == np.bincount(labels).argmax())
    first = np.flatnonzero(live[block])
    if len(block) < _MANY_SQUARES or 2 * len(first) > len(block):
        return square_root(hessian), None
    dense = hessian[block][:, block].toarray()
    root = np.sqrt(dense.diagonal()[first])
    values, vectors = np.linalg.eigh(dense[first][:, first] / np.outer(root, root))
    kept = values > _WELL_POSED
    leading = (vectors[:, kept] / np.sqrt(values[kept])).T @ (dense[first] / root[:, None])
    spread, others = selection(block, len(labels)), sp.diags_array(1.0 * (labels != labels[block[0]]))
    outside = sp.csr_array(others @ hessian @ others)
    outside.eliminate_zeros()
    roots = sp.vstack([square_root(outside), sp.csr_array(leading) @ spread], format="csr")
    return roots, sp.csr_array(spread.T @ sp.csr_array(dense - leading.T @ leading) @ spread)
