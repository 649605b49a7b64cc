"""CVXPY's nonlinear atoms in CasADi. Arguments and results are flat, in column-major order."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import casadi as ca
import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.errors import NotApplicable
from cvxevent.expressions.edges import AtEdge, edges_of
from cvxevent.expressions.kinds import kind_of
from cvxevent.expressions.maps import reduction_index, reduction_members, spread
from cvxevent.expressions.matrices import before_work_on, selection
from cvxevent.expressions.trees import show

# Keeps x log x and the 2-norm defined at 0, and changes no other value.
_TINY = 1e-100
# How near to a pole a solver comes that cannot go on from an undefined value.
_CLEARANCE = 1e-9
# No other thread runs while CasADi reads a matrix, so it is given no more entries at a time.
_AT_ONCE = 1_000_000


def to_casadi(matrix: Any) -> ca.DM:
    by_column = sp.csc_array(matrix)
    before_work_on(by_column)
    half = by_column.shape[1] // 2
    if by_column.nnz > _AT_ONCE and half:
        return ca.horzcat(to_casadi(by_column[:, :half]), to_casadi(by_column[:, half:]))
    by_column.sum_duplicates()
    pattern = ca.Sparsity(*by_column.shape, by_column.indptr.tolist(), by_column.indices.tolist())
    return ca.DM(pattern, by_column.data.astype(float).tolist())


def _x_log(x: Any, y: Any) -> Any:
    return x * (ca.log(x + _TINY) - ca.log(ca.fmax(y, _TINY)))


_ENTRYWISE: dict[str, Callable[..., Any]] = {
    "multiply": lambda x, y: x * y,
    "DivExpression": lambda x, y: x / y,
    "exp": ca.exp,
    "log": ca.log,
    "log1p": ca.log1p,
    "xexp": lambda x: x * ca.exp(x),
    "logistic": lambda x: ca.if_else(x > 0, x + ca.log1p(ca.exp(-x)), ca.log1p(ca.exp(x))),
    "entr": lambda x: -_x_log(x, 1.0),
    "rel_entr": _x_log,
    "kl_div": lambda x, y: _x_log(x, y) - x + y,
    "sin": ca.sin,
    "cos": ca.cos,
    "tan": ca.tan,
    "sinh": ca.sinh,
    "tanh": ca.tanh,
    "asinh": ca.asinh,
    "atanh": ca.atanh,
    "atan": ca.atan,
    "atan2": ca.atan2,
    "normcdf": lambda x: (1 + ca.erf(x / np.sqrt(2))) / 2,
    "one_minus_pos": lambda x: 1 - x,
    "abs": ca.fabs,
    "maximum": lambda *xs: reduce(ca.fmax, xs),
    "minimum": lambda *xs: reduce(ca.fmin, xs),
}


def inside_domain(atom: cp.Expression, args: list[ca.MX]) -> list[ca.MX]:
    """The arguments, moved to where the atom and its slopes are finite."""
    args = list(args)
    for edge in edges_of(atom):
        offset = args[edge.position] - edge.at
        least = _CLEARANCE if edge.has_pole else _TINY
        if edge.kind is not AtEdge.POLYNOMIAL:
            depth = edge.side * offset if edge.side else ca.fabs(offset)
            args[edge.position] = ca.if_else(
                depth >= least, args[edge.position], edge.at + (edge.side or 1) * least
            )
    return args


def translate(atom: cp.Expression, args: list[ca.MX]) -> ca.MX:
    kind = kind_of(atom)
    if kind in _ENTRYWISE:
        return _ENTRYWISE[kind](
            *(_broadcast(x, arg.shape, atom.shape) for x, arg in zip(args, atom.args, strict=True))
        )
    if kind in _WHOLE and all(arg.ndim <= 2 for arg in atom.args):
        return _WHOLE[kind](atom, *args)
    if kind in _REDUCTIONS:
        return _REDUCTIONS[kind](atom, *args)
    raise NotApplicable(
        f"Cannot translate the atom `{kind}` in `{show(atom)}` for a nonlinear solver. "
        "Write it with smooth atoms, or keep the whole model DCP."
    )


def _broadcast(x: ca.MX, shape: tuple[int, ...], target: tuple[int, ...]) -> ca.MX:
    return x if x.numel() == np.prod(target) else ca.vec(x[spread(shape, target).indices.tolist()])


def _matrix(x: ca.MX, arg: cp.Expression) -> ca.MX:
    return ca.reshape(x, arg.shape[0] if arg.ndim else 1, -1)


def _power(atom: cp.Expression, x: ca.MX) -> ca.MX:
    return x ** float(atom.p.value)  # Not the fraction that CVXPY rounds the power to.


def _huber(atom: cp.Expression, x: ca.MX) -> ca.MX:
    m = float(atom.M.value)
    return ca.if_else(ca.fabs(x) <= m, x**2, 2 * m * ca.fabs(x) - m**2)


def _matmul(atom: cp.Expression, x: ca.MX, y: ca.MX) -> ca.MX:
    if 0 in (atom.args[0].ndim, atom.args[1].ndim):
        return x * y
    inner = atom.args[1].shape[0]
    return ca.vec(ca.mtimes(ca.reshape(x, -1, inner), ca.reshape(y, inner, -1)))


def _convolve(atom: cp.Expression, x: ca.MX, y: ca.MX) -> ca.MX:
    target = np.add.outer(np.arange(x.numel()), np.arange(y.numel())).ravel(order="F")
    return ca.mtimes(to_casadi(selection(target, atom.size).T), ca.vec(ca.mtimes(x, y.T)))


def _total(atom: cp.Expression, x: ca.MX, weights: Array | None = None) -> ca.MX:
    return ca.mtimes(to_casadi(selection(reduction_index(atom), atom.size, weights).T), x)


def _fold(operation: Callable[[Any, Any], Any]) -> Callable[[cp.Expression, ca.MX], ca.MX]:
    def folded(atom: cp.Expression, x: ca.MX) -> ca.MX:
        table = ca.reshape(x[reduction_members(atom).ravel().tolist()], atom.size, -1)
        while (width := table.size2()) > 1:
            half = width // 2
            table = ca.horzcat(
                operation(table[:, :half], table[:, half : 2 * half]), table[:, 2 * half :]
            )
        return table

    return folded


def _running(operation: Callable[[Any, Any], Any]) -> Callable[[cp.Expression, ca.MX], ca.MX]:
    def run(atom: cp.Expression, x: ca.MX) -> ca.MX:
        index = np.arange(atom.size).reshape(atom.args[0].shape, order="F")
        index = index.ravel() if atom.axis is None else np.moveaxis(index, atom.axis, 0)
        index = index.reshape(len(index), -1)
        partial = [x[index[0].tolist()]]
        for row in index[1:]:
            partial.append(operation(partial[-1], x[row.tolist()]))
        return (
            ca.vertcat(*partial)
            if atom.axis is None
            else ca.vertcat(*partial)[np.argsort(index.ravel()).tolist()]
        )

    return run


def _pnorm(atom: cp.Expression, x: ca.MX) -> ca.MX:
    p = float(atom.p)
    return (_total(atom, (ca.fabs(x) if p > 1 and p % 2 else x) ** p) + _TINY) ** (1 / p)


def _log_sum_exp(atom: cp.Expression, x: ca.MX) -> ca.MX:
    peak = _fold(ca.fmax)(atom, x)
    return peak + ca.log(_total(atom, ca.exp(x - ca.vec(peak[reduction_index(atom).tolist()]))))


def _geo_mean(atom: cp.Expression, x: ca.MX) -> ca.MX:
    members = reduction_members(atom)
    # The exponent of a member is the logarithm of the mean when it is e and the others are 1.
    weights = np.zeros(x.numel())
    for row in members:
        probe = np.ones(x.numel())
        probe[row] = np.e
        weights[row] = np.log(atom.numeric([probe.reshape(atom.args[0].shape, order="F")])).ravel(
            order="F"
        )
    used = np.flatnonzero(weights).tolist()
    powers = ca.MX.ones(x.numel())
    powers[used] = x[used] ** weights[used]
    return _fold(ca.times)(atom, powers)


def _matrix_frac(atom: cp.Expression, x: ca.MX, p: ca.MX) -> ca.MX:
    x = _matrix(x, atom.args[0])
    return ca.dot(x, ca.solve(_matrix(p, atom.args[1]), x))


_WHOLE: dict[str, Callable[..., ca.MX]] = {
    "MulExpression": _matmul,
    "QuadForm": lambda atom, x, p: ca.bilin(_matrix(p, atom.args[1]), x, x),
    "MatrixFrac": _matrix_frac,
    "kron": lambda atom, x, y: ca.vec(ca.kron(_matrix(x, atom.args[0]), _matrix(y, atom.args[1]))),
    "conv": _convolve,
    "convolve": _convolve,
}
_REDUCTIONS: dict[str, Callable[..., ca.MX]] = {
    "Power": _power,
    "huber": _huber,
    "quad_over_lin": lambda atom, x, y: _total(atom, x**2) / y,
    "Pnorm": _pnorm,
    "norm1": lambda atom, x: _total(atom, ca.fabs(x)),
    "norm_inf": lambda atom, x: _fold(ca.fmax)(atom, ca.fabs(x)),
    "max": _fold(ca.fmax),
    "min": _fold(ca.fmin),
    "Prod": _fold(ca.times),
    "cumprod": _running(ca.times),
    "cummax": _running(ca.fmax),
    "log_sum_exp": _log_sum_exp,
    "GeoMean": _geo_mean,
}
