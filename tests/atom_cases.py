"""Expressions that cover every translated atom, on non-square arguments."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp


def _where_supported(build):
    """The oldest CVXPY that the library takes lacks a few spellings."""
    try:
        return [build()]
    except TypeError:
        return []


rng = np.random.default_rng(0)
X = cp.Variable((3, 4), name="X")
Y = cp.Variable((3, 4), name="Y")
Z = cp.Variable((4, 2), name="Z")
v, s, T = cp.Variable(4, name="v"), cp.Variable(name="s"), cp.Variable((2, 3, 4), name="T")
P = cp.Parameter((2, 3), value=rng.normal(size=(2, 3)))
A, c, Q = rng.normal(size=(2, 3)), rng.normal(size=4), np.diag([1.0, 2, 3, 4]) + 0.1
VARIABLES = [X, Y, Z, v, s, T]

AFFINE = [
    X + Y - 2 * s,
    X + v,
    X - X[:, :1],
    -X.T,
    X / 3,
    cp.multiply(c, X),
    X / c,
    A @ X,
    X @ c,
    c @ Z,
    Z.T @ c,
    c @ v,
    sp.csr_array(A) @ X,
    X.T @ sp.csc_array(A.T),
    cp.multiply(sp.csr_array(A), X[:2, :3]),
    P @ X,
    cp.multiply(P, X[:2, :3]),
    X[1],
    X[::-1, 1:3],
    X[[0, 2]],
    X[[0, 2], [1, 3]],
    X[A[0] > 0],
    X[:, None, 0],
    v[-1],
    cp.reshape(X, (2, 6), order="F"),
    cp.reshape(X, (2, 6), order="C"),
    cp.vec(X, order="C"),
    cp.hstack([X, Y[:, :2], np.ones((3, 1))]),
    cp.vstack([X, v]),
    cp.concatenate([X, Y], axis=1),
    cp.bmat([[X], [Z.T]]),
    cp.stack([X, Y], axis=1),
    cp.sum(X),
    cp.sum(X, axis=0),
    cp.sum(X, axis=1, keepdims=True),
    cp.mean(X, axis=1),
    cp.cumsum(X, axis=0),
    cp.cumsum(X, axis=1),
    cp.diff(X, axis=1),
    cp.diag(v),
    cp.diag(v, 1),
    cp.diag(X[:, :3]),
    cp.trace(X[:, 1:]),
    cp.upper_tri(X[:, :3]),
    cp.kron(A, X),
    cp.kron(X, A),
    cp.kron(P, X),
    cp.convolve(c[:3], v),
    cp.convolve(P[0], v),
    cp.outer(c[:3], v),
    cp.broadcast_to(v, (2, 4)),
    cp.real(X),
    cp.conj(X),
    cp.psd_wrap(X[:, :3]),
    cp.sum(T, axis=(0, 2)),
    cp.transpose(T, (2, 0, 1)),
    T[:, 1],
    T @ rng.normal(size=(4, 2)),
    T + X,
]
NONLINEAR = [
    cp.multiply(X, Y),
    cp.multiply(X, v),
    s * X,
    X / Y,
    X / s,
    1 / v,
    X @ Z,
    X @ v,
    v @ Z,
    v @ v,
    cp.exp(X),
    cp.log(X),
    cp.log1p(X),
    cp.xexp(X),
    cp.logistic(X - 0.5),
    cp.entr(X),
    cp.rel_entr(X, Y),
    cp.kl_div(X, s),
    cp.sqrt(X),
    cp.square(X - 0.5),
    X**3,
    cp.power(X, np.pi),
    cp.power(X, -0.7),
    cp.inv_pos(X),
    cp.huber(X - 0.5, 0.2),
    cp.nlp.sin(X),
    cp.nlp.cos(X),
    cp.nlp.tan(X),
    cp.nlp.sinh(X),
    cp.nlp.tanh(X),
    cp.nlp.asinh(X),
    cp.nlp.atanh(X),
    cp.nlp.normcdf(X),
    cp.abs(X - Y),
    cp.pos(X - Y),
    cp.maximum(X, Y, 0.5),
    cp.minimum(X, v),
    cp.sum_squares(X),
    cp.sum_squares(X, axis=1),
    cp.quad_over_lin(X, s),
    cp.quad_form(v, Q),
    cp.matrix_frac(Z, Q + cp.diag(v)),
    cp.norm(X - Y, "fro"),
    cp.norm(X - Y, 2, axis=0),
    cp.norm(X, 2, axis=1),
    cp.pnorm(v - 0.5, 3),
    cp.pnorm(v, 0.5),
    cp.norm1(X - Y, axis=0),
    cp.norm_inf(X - Y, axis=1),
    cp.max(X),
    cp.max(X, axis=0),
    cp.min(X, axis=1),
    cp.log_sum_exp(X),
    cp.log_sum_exp(X, axis=0),
    cp.log_sum_exp(X, axis=1, keepdims=True),
    cp.geo_mean(v),
    cp.geo_mean(v, [1, 0, 2, 1]),
    *_where_supported(lambda: cp.geo_mean(X, axis=1)),
    cp.harmonic_mean(v),
    cp.prod(X),
    cp.prod(X, axis=0),
    cp.prod(X, axis=1),
    cp.cumprod(X, axis=0),
    cp.cumprod(X, axis=1),
    cp.cummax(X, axis=1),
    cp.std(X, axis=0),
    cp.var(v),
    cp.one_minus_pos(X),
    cp.exp(A @ cp.square(X)).T @ cp.nlp.sin(P),
    cp.multiply(T, X),
]
CASES = AFFINE + NONLINEAR


def randomise(seed, lo=0.1, hi=0.9):
    draws = np.random.default_rng(seed)
    for variable in VARIABLES:
        variable.value = draws.uniform(lo, hi, variable.shape)
