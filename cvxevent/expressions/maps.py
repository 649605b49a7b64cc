"""The sparse matrix of each affine atom, acting on arguments flattened in column-major order."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from cvxpy import Expression

from cvxevent.arrays import Array, dense
from cvxevent.expressions.kinds import MOVERS, PRODUCTS, SUMS, kind_of
from cvxevent.expressions.matrices import selection
from cvxevent.expressions.trees import evaluate, takes_complex

# The matrix of a cumulative sum is a dense triangle, so a longer one is treated as opaque.
LONGEST_CUMSUM = 500


def is_linear(atom: Expression, varying: list[bool]) -> bool:
    """Whether the atom is linear in the arguments marked as varying, all together."""
    kind = kind_of(atom)
    if takes_complex(atom):
        return False
    if kind == "cumsum":
        return (atom.size if atom.axis is None else atom.shape[atom.axis]) <= LONGEST_CUMSUM
    if kind in PRODUCTS:
        return not all(varying)
    if kind == "DivExpression":
        return not varying[1]
    return kind in MOVERS or kind in SUMS or kind == "NegExpression"


def jacobians(atom: Expression, varying: list[bool]) -> list[sp.csr_array | float | None]:
    """For each argument of a linear atom: its matrix, a multiple of the identity, or None for a
    factor.
    """
    kind = kind_of(atom)
    if kind == "NegExpression":
        return [-1.0]
    if kind == "AddExpression":
        return [
            1.0 if arg.shape == atom.shape else spread(arg.shape, atom.shape) for arg in atom.args
        ]
    if kind in MOVERS:
        return [1.0] if kind == "reshape" and getattr(atom, "order", "F") == "F" else _moves(atom)
    if kind == "Sum":
        return [selection(reduction_index(atom), atom.size).T.tocsr()]
    position = varying.index(True)
    out: list[sp.csr_array | float | None] = [None] * len(atom.args)
    out[position] = _product(atom, position) if len(atom.args) == 2 else _running_sums(atom)
    return out


def _numbered(shape: tuple[int, ...], start: int = 0) -> Array:
    return np.arange(start, start + int(np.prod(shape))).reshape(shape, order="F")


def spread(
    shape: tuple[int, ...], target: tuple[int, ...], weights: Array | None = None
) -> sp.csr_array:
    """The matrix of broadcasting from `shape` to `target`."""
    source = _numbered(shape)
    source = source.reshape(()) if source.size == 1 else source
    return selection(np.broadcast_to(source, target).ravel(order="F"), source.size, weights)


def reduction_index(atom: Expression) -> Array:
    """For each entry of the argument of a reducing atom, the entry of the result that it goes
    into.
    """
    shape = atom.args[0].shape
    axis = getattr(atom, "axis", None)
    reduced = range(len(shape)) if axis is None else np.atleast_1d(axis) % len(shape)
    kept = tuple(1 if i in reduced else n for i, n in enumerate(shape))
    return np.broadcast_to(_numbered(kept), shape).ravel(order="F")


def reduction_members(atom: Expression) -> Array:
    """Row i holds, for each entry of a reduction, the i-th entry of the argument that goes into
    it.
    """
    return np.argsort(reduction_index(atom), kind="stable").reshape(atom.size, -1).T


def _moves(atom: Expression) -> list[sp.csr_array | float | None]:
    if (
        kind_of(atom) == "index"
        and len(atom.key) == atom.args[0].ndim
        and all(part.step > 0 for part in atom.key)
    ):
        # A slice costs only its own entries, so that one for each column of a table costs the table
        # once.
        places = np.ix_(*(np.arange(part.start, part.stop, part.step) for part in atom.key))
        source = np.ravel_multi_index(places, atom.args[0].shape, order="F").ravel(order="F")
        if len(source) == atom.size:
            return [selection(source, atom.args[0].size)]
    # Entries are numbered from 1, so that a 0 in the result marks a structural zero.
    starts = np.cumsum([1] + [arg.size for arg in atom.args])
    labels = [
        _numbered(arg.shape, start).astype(float)
        for arg, start in zip(atom.args, starts, strict=False)
    ]
    source = dense(atom.numeric(labels)).ravel(order="F").astype(np.int64)
    out: list[sp.csr_array | float | None] = []
    for arg, start in zip(atom.args, starts, strict=False):
        mine = (source >= start) & (source < start + arg.size)
        pointers = np.concatenate([[0], np.cumsum(mine)])
        out.append(
            sp.csr_array(
                (np.ones(pointers[-1]), source[mine] - start, pointers), (atom.size, arg.size)
            )
        )
    return out


def _product(atom: Expression, position: int) -> sp.csr_array:
    kind = kind_of(atom)
    arg = atom.args[position]
    other = atom.args[1 - position]
    if kind in ("multiply", "DivExpression") or (
        kind == "MulExpression" and 0 in (arg.ndim, other.ndim)
    ):
        factor = np.broadcast_to(evaluate(other), atom.shape).ravel(order="F")
        return spread(
            arg.shape, atom.shape, 1 / factor if kind == "DivExpression" else factor.copy()
        )
    if kind != "MulExpression":
        return (
            _convolution(evaluate(other).ravel(), arg.size)
            if kind != "kron"
            else _kronecker(atom, position)
        )
    if max(arg.ndim, other.ndim) > 2:
        return _batched(atom, position)
    value = other.value if sp.issparse(other.value) else evaluate(other)
    if position == 1:
        left = _sparse(value.reshape(-1, other.shape[-1]))
        count = arg.size // arg.shape[0]
        if count == 1:
            return left
        copies = np.arange(count)[:, None]  # The Kronecker product of an identity and `left`.
        pointers = np.append(0, left.indptr[1:] + left.nnz * copies)
        entries = (
            np.tile(left.data, count),
            (left.indices + left.shape[1] * copies).ravel(),
            pointers,
        )
        return sp.csr_array(entries, shape=(atom.size, arg.size))
    right = _sparse(value.reshape(other.shape[0], -1).T)
    count = arg.size // arg.shape[-1]
    # The Kronecker product of `right` and an identity.
    rows = right[np.repeat(np.arange(right.shape[0]), count)]
    shifts = np.repeat(np.tile(np.arange(count), right.shape[0]), np.diff(rows.indptr))
    return sp.csr_array(
        (rows.data, rows.indices.astype(np.int64) * count + shifts, rows.indptr),
        (atom.size, arg.size),
    )


def _sparse(matrix: Any) -> sp.csr_array:
    if sp.issparse(matrix) or not matrix.all():
        return sp.csr_array(matrix)
    height, width = matrix.shape
    index = np.int32 if matrix.size < 2**31 else np.int64
    places = (
        np.tile(np.arange(width, dtype=index), height),
        np.arange(height + 1, dtype=index) * width,
    )
    return sp.csr_array((matrix.flatten(), *places), shape=matrix.shape)


def _matrix(
    atom: Expression, arg: Expression, rows: Array, columns: Array, data: Array
) -> sp.csr_array:
    rows, columns, data = (table.ravel() for table in np.broadcast_arrays(rows, columns, data))
    return sp.csr_array((data, (rows, columns)), shape=(atom.size, arg.size))


def _batched(atom: Expression, position: int) -> sp.csr_array:
    """A product of stacks of matrices. CVXPY has already broadcast both to the same stack."""
    arg = atom.args[position]
    factor = evaluate(atom.args[1 - position])
    results = _numbered(atom.shape)
    inputs = _numbered(arg.shape)
    if position == 0:
        results, inputs, factor = (table.swapaxes(-1, -2) for table in (results, inputs, factor))
    *stack, i, k = where = np.nonzero(factor)
    return _matrix(atom, arg, results[(*stack, i)], inputs[(*stack, k)], factor[where][:, None])


def _kronecker(atom: Expression, position: int) -> sp.csr_array:
    arg = atom.args[position]
    other = atom.args[1 - position]
    factor = sp.coo_array(other.value)
    p, q = atom.args[1].shape
    fixed = (factor.row[:, None], factor.col[:, None])
    free = np.unravel_index(np.arange(arg.size), arg.shape, order="F")
    (i, j), (k, m) = (free, fixed) if position == 0 else (fixed, free)
    rows = i.astype(np.int64) * p + k + (j.astype(np.int64) * q + m) * atom.shape[0]
    return _matrix(atom, arg, rows, np.arange(arg.size), factor.data[:, None])


def _convolution(kernel: Array, length: int) -> sp.csr_array:
    taps = np.flatnonzero(kernel)
    places = (taps[:, None] + np.arange(length)).ravel(), np.tile(np.arange(length), len(taps))
    return sp.csr_array(
        (np.repeat(kernel[taps], length), places), shape=(len(kernel) + length - 1, length)
    )


def _running_sums(atom: Expression) -> sp.csr_array:
    """The matrix of a trace or a cumulative sum."""
    arg = atom.args[0]
    inputs = _numbered(arg.shape)
    if kind_of(atom) == "Trace":
        return _matrix(
            atom,
            arg,
            _numbered(atom.shape)[..., None],
            inputs.diagonal(axis1=-2, axis2=-1),
            np.ones(1),
        )
    if atom.axis is None:
        results = np.arange(atom.size)
        inputs = inputs.ravel()
    else:
        results = inputs = np.moveaxis(inputs, atom.axis, 0)
    later, earlier = np.tril_indices(len(inputs))
    return _matrix(atom, arg, results[later], inputs[earlier], np.ones(1))
