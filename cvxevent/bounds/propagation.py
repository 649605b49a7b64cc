"""Bounds on variables that a problem's constraints imply, found by passing bounds through the
rows.
"""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.bounds.intervals import NORMS, Box, interval, magnitude
from cvxevent.expressions.broadcasts import broadcast
from cvxevent.expressions.kinds import kind_of
from cvxevent.expressions.linear import Layout, Lowered, Lowering, entry_rows
from cvxevent.expressions.maps import reduction_index
from cvxevent.expressions.trees import as_comparison, as_rows, evaluate, takes_complex

_ROUNDS = 4
# Rounds go on while they turn infinite bounds finite, as along a time grid, up to this many entries
# in all.
_WORK = 100_000_000


def implied_box(constraints: Sequence[cp.Constraint], lowered: Lowered | None = None) -> Box:
    """A box that holds every point that satisfies the constraints."""
    lowering = Lowering(lowered)
    forms = [
        lowering.lower(row)
        for constraint in constraints
        for row in as_rows(as_comparison(constraint))
    ]
    if not forms:
        return {}
    lowering.lower_arguments()
    layout = Layout(list(lowering.terms.values()))
    matrix, offset = layout.stack(forms)
    curved = [term for term in layout.terms if not isinstance(term, cp.Variable)]
    real_atoms = (term for term in curved if term.args and not takes_complex(term))
    inner = [(term, *layout.stack([lowering.lower(term.args[0])])) for term in real_atoms]
    divisions = (
        term for term in curved if kind_of(term) == "DivExpression" and not takes_complex(term)
    )
    quotients = [
        (term, *layout.stack([lowering.lower(broadcast(term.args[1], term.shape))]))
        for term in divisions
    ]
    lo = np.full(layout.size, -np.inf)
    hi = np.full(layout.size, np.inf)

    def box() -> Box:
        variables = (term for term in layout.terms if isinstance(term, cp.Variable))
        return {id(v): (layout.value_of(v, lo), layout.value_of(v, hi)) for v in variables}

    def enclose(terms: Sequence[cp.Expression], current: Box) -> None:
        for term in terms:
            low, high = (end.ravel(order="F") for end in interval(term, current))
            span = layout.span(term)
            lo[span] = np.maximum(lo[span], low)
            hi[span] = np.minimum(hi[span], high)

    enclose(layout.terms, {})
    declared = (lo.copy(), hi.copy())
    finite = -1
    for count in range(max(_ROUNDS, _WORK // (matrix.nnz + 20_000))):
        tighten(matrix, -offset, lo, hi)
        for term, arg, shift in inner:
            floor, ceiling = _argument_range(term, lo[layout.span(term)], hi[layout.span(term)])
            tighten(arg, ceiling - shift, lo, hi)
            tighten(-arg, shift - floor, lo, hi)
        for term, arg, shift in quotients:
            floor = _least_divisor(term, lo[layout.span(term)], hi[layout.span(term)], box())
            tighten(-arg, shift - floor, lo, hi)
        if (lo > hi).any():  # The constraints conflict. Proving that is left to the solver.
            lo[:], hi[:] = declared
            break
        enclose(curved, box())
        before = finite
        finite = int(np.isfinite(lo).sum() + np.isfinite(hi).sum())
        if count + 1 >= _ROUNDS and finite == before:
            break
    return box()


def tighten(matrix: sp.csr_array, limit: Array, lo: Array, hi: Array) -> None:
    """Shrink [lo, hi] in place, given matrix @ x <= limit."""
    rows = entry_rows(matrix)
    cols = matrix.indices
    a = matrix.data
    least = a * np.where(a > 0, lo[cols], hi[cols])
    unknown = ~np.isfinite(least)
    least[unknown] = 0.0

    def others(values: Array) -> Array:
        return np.bincount(rows, values, minlength=len(limit))[rows] - values

    # The allowance covers the rounding in sums whose terms differ hugely in size.
    rounding = 1e-14 * (others(np.abs(least)) + np.abs(least) * (np.diff(matrix.indptr) > 1)[rows])
    bound = (limit[rows] - others(least) + rounding) / a
    usable = (others(unknown.astype(float)) == 0) & np.isfinite(bound)
    np.minimum.at(hi, cols[usable & (a > 0)], bound[usable & (a > 0)])
    np.maximum.at(lo, cols[usable & (a < 0)], bound[usable & (a < 0)])


def _least_divisor(term: cp.Expression, lo: Array, hi: Array, box: Box) -> Array:
    """How far from 0 a divisor that is not negative must be, for the quotient to lie in [lo,
    hi].
    """
    dividend = magnitude(interval(term.args[0], box))[0]
    divisor = interval(term.args[1], box)[0]
    dividend, divisor = (
        np.broadcast_to(end, term.shape).ravel(order="F") for end in (dividend, divisor)
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(divisor >= 0, dividend / magnitude((lo, hi))[1], -np.inf)


def _argument_range(term: cp.Expression, lo: Array, hi: Array) -> tuple[Array, Array]:
    """Bounds on the first argument of an atom whose value lies in [lo, hi]."""
    kind = kind_of(term)
    arg = term.args[0]
    free = np.full(arg.size, np.inf)
    if kind in ("max", "min"):
        index = reduction_index(term)
        return (-free, hi[index]) if kind == "max" else (lo[index], free)
    if kind in ("maximum", "minimum") and arg.shape == term.shape:
        return (-free, hi) if kind == "maximum" else (lo, free)
    if kind in ("log", "log1p"):
        with np.errstate(over="ignore"):
            return (np.exp(lo), np.exp(hi)) if kind == "log" else (np.expm1(lo), np.expm1(hi))
    if kind == "Power" and term.p.value < 0:
        with np.errstate(divide="ignore", over="ignore"):
            return np.maximum(hi, 0.0) ** (1 / float(term.p.value)), free
    reach = free
    size = np.maximum(hi, 0.0)
    if kind in NORMS and getattr(term, "p", 1) >= 1:
        reach = size if kind == "abs" else size[reduction_index(term)]
    elif kind == "Power" and term.p.value > 0 and term.p.value % 2 == 0:
        reach = size ** (1 / float(term.p.value))
    elif kind == "quad_over_lin" and term.args[1].is_constant():
        reach = np.sqrt(size * evaluate(term.args[1]).item())[reduction_index(term)]
    return -reach, reach
