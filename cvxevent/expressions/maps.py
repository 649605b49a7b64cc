"""The sparse matrix of each affine atom, acting on arguments flattened in column-major order."""

import numpy as np
import scipy.sparse as sp
from cvxpy import Expression
from cvxpy.atoms.affine.wraps import Wrap

from cvxevent.arrays import Array, dense
from cvxevent.expressions.trees import evaluate, selection

# Atoms that only move entries about.
MOVERS = {
    "index", "special_index", "reshape", "transpose", "Promote", "broadcast_to",
    "Hstack", "Vstack", "Concatenate", "diag_vec", "diag_mat", "upper_tri", "conj", "real",
}  # fmt: skip
SUMS = {"AddExpression", "Sum", "cumsum", "Trace"}
PRODUCTS = {"multiply", "MulExpression", "kron", "conv", "convolve"}
# The matrix of a cumulative sum is a dense triangle, so a longer one is treated as opaque.
LONGEST_CUMSUM = 500


def kind_of(atom: Expression) -> str:
    """The name of the atom's class, with CVXPY's exact and rationalised variants merged."""
    return "reshape" if isinstance(atom, Wrap) else type(atom).__name__.removesuffix("Approx")


def is_linear(atom: Expression, varying: list[bool]) -> bool:
    """Whether the atom is linear in the arguments marked as varying, all together."""
    kind = kind_of(atom)
    if kind == "cumsum":
        return (atom.size if atom.axis is None else atom.shape[atom.axis]) <= LONGEST_CUMSUM
    if kind in PRODUCTS:
        return not all(varying)
    if kind == "DivExpression":
        return not varying[1]
    return kind in MOVERS or kind in SUMS or kind == "NegExpression"


def jacobians(atom: Expression, varying: list[bool]) -> list[sp.csr_array | float | None]:
    """For each argument of a linear atom: its matrix, a multiple of the identity, or None for a factor."""
    kind = kind_of(atom)
    if kind == "NegExpression":
        return [-1.0]
    if kind == "AddExpression":
        return [1.0 if arg.shape == atom.shape else spread(arg.shape, atom.shape) for arg in atom.args]
    if kind in MOVERS:
        return [1.0] if kind == "reshape" and getattr(atom, "order", "F") == "F" else _moves(atom)
    if kind == "Sum":
        return [selection(reduction_index(atom), atom.size).T.tocsr()]
    position = varying.index(True)
    out: list[sp.csr_array | float | None] = [None] * len(atom.args)
    out[position] = _product(atom, position) if len(atom.args) == 2 else _probe(atom, position)
    return out


def _numbered(shape: tuple[int, ...], start: int = 0) -> Array:
    return np.arange(start, start + int(np.prod(shape))).reshape(shape, order="F")


def spread(shape: tuple[int, ...], target: tuple[int, ...], weights: Array | None = None) -> sp.csr_array:
    """The matrix of broadcasting from `shape` to `target`."""
    source = _numbered(shape)
    source = source.reshape(()) if source.size == 1 else source
    return selection(np.broadcast_to(source, target).ravel(order="F"), source.size, weights)


def reduction_index(atom: Expression) -> Array:
    """For each entry of the argument of a reducing atom, the entry of the result that it goes into."""
    shape = atom.args[0].shape
    axis = getattr(atom, "axis", None)
    reduced = range(len(shape)) if axis is None else np.atleast_1d(axis) % len(shape)
    kept = tuple(1 if i in reduced else n for i, n in enumerate(shape))
    return np.broadcast_to(_numbered(kept), shape).ravel(order="F")


def reduction_members(atom: Expression) -> Array:
    """Row i holds, for each entry of a reduction, the i-th entry of the argument that goes into it."""
    return np.argsort(reduction_index(atom), kind="stable").reshape(atom.size, -1).T


def _moves(atom: Expression) -> list[sp.csr_array | float | None]:
    # Entries are numbered from 1, so that a 0 in the result marks a structural zero.
    starts = np.cumsum([1] + [arg.size for arg in atom.args])
    labels = [_numbered(arg.shape, start).astype(float) for arg, start in zip(atom.args, starts, strict=False)]
    source = dense(atom.numeric(labels)).ravel(order="F").astype(np.int64)
    out: list[sp.csr_array | float | None] = []
    for arg, start in zip(atom.args, starts, strict=False):
        mine = (source >= start) & (source < start + arg.size)
        pointers = np.concatenate([[0], np.cumsum(mine)])
        out.append(sp.csr_array((np.ones(pointers[-1]), source[mine] - start, pointers), (atom.size, arg.size)))
    return out


def _product(atom: Expression, position: int) -> sp.csr_array:
    kind, arg, other = kind_of(atom), atom.args[position], atom.args[1 - position]
    if kind in ("multiply", "DivExpression") or (kind == "MulExpression" and 0 in (arg.ndim, other.ndim)):
        factor = np.broadcast_to(evaluate(other), atom.shape).ravel(order="F")
        return spread(arg.shape, atom.shape, 1 / factor if kind == "DivExpression" else factor.copy())
    if kind != "MulExpression" or max(arg.ndim, other.ndim) > 2:
        return _probe(atom, position)
    value = other.value if sp.issparse(other.value) else evaluate(other)
    if position == 1:
        left = sp.csr_array(value.reshape(-1, other.shape[-1]))
        count = arg.size // arg.shape[0]
        return left if count == 1 else sp.kron(sp.eye_array(count), left, format="csr")
    right = sp.csr_array(value.reshape(other.shape[0], -1))
    return sp.kron(right.T, sp.eye_array(arg.size // arg.shape[-1]), format="csr")


def _probe(atom: Expression, position: int) -> sp.csr_array:
    """The matrix of a rare atom, from its value on each unit vector."""
    arg = atom.args[position]
    values = [np.empty(0) if i == position else evaluate(other) for i, other in enumerate(atom.args)]
    rows, data = [], []
    for entry in range(arg.size):
        unit = np.zeros(arg.size)
        unit[entry] = 1.0
        values[position] = unit.reshape(arg.shape, order="F")
        column = dense(atom.numeric(values)).ravel(order="F")
        rows.append(np.flatnonzero(column))
        data.append(column[rows[-1]])
    pointers = np.cumsum([0, *map(len, rows)])
    return sp.csc_array((np.concatenate(data), np.concatenate(rows), pointers), (atom.size, arg.size)).tocsr()
