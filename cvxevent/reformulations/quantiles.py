"""Smaller M from the event itself (Song, Luedtke and Küçükyavuz 2014; Porras et al. 2022).

Some point j of any set too heavy to give up must hold. So row k cannot exceed the value at which
the budget runs out among the bounds "the largest h_k, given h_j <= 0".
"""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array
from cvxevent.bounds.intervals import Box, interval
from cvxevent.events.circuit import Block
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.deadline import check_time
from cvxevent.expressions.linear import Layout, Lowering
from cvxevent.expressions.trees import sides

# Pairs of points times variables, per block: about a second of work.
_WORK, _CHUNK = 10_000_000, 50_000


def tightened(
    requirement: Requirement, block: Block, m: Array, box: Box, constraints: Sequence[cp.Constraint]
) -> tuple[Array, Array]:
    """(M, needed) for a block whose interval bounds are `m`; the other rows imply those not needed."""
    m, needed = m.copy(), m > 0
    circuit = requirement.circuit
    roots = circuit.owner[block.span] * (circuit.n_roots > 1)
    mandatory = np.flatnonzero(circuit.mandatory[block.span] & (roots < circuit.n_roots))
    if not mandatory.size or not block.expr.is_affine() or block.expr.is_constant():
        return m, needed
    lowering = Lowering()
    form = lowering.lower(block.expr)
    layout = Layout(list(lowering.terms.values()))
    matrix, offset = layout.stack([form])
    lo, hi = (np.concatenate([interval(t, box)[end].ravel(order="F") for t in layout.terms]) for end in (0, 1))
    n = requirement.domain.size
    for column in mandatory:
        check_time()
        own, rows = requirement.at_level_of(roots[column]), matrix[column * n : (column + 1) * n]
        used = np.unique(rows.indices)
        if not 0 < len(used) * n <= min(_WORK, 50 * rows.nnz) or len(used) >= n > 50:
            continue  # Rows with variables of their own say nothing about each other.
        a, b = rows[:, used].toarray(), offset[column * n : (column + 1) * n]
        if (a == a[0]).all():
            bound = b - own.quantile(b)
            implied = bound < 0
        elif np.isfinite(lo[used]).all() and np.isfinite(hi[used]).all():
            side = _side_rows(constraints, lowering, layout, used)
            bound, implied = _pairwise(own, a, b, (lo[used], hi[used]), side, _WORK // len(mandatory))
        else:
            continue
        m[:, column] = np.minimum(m[:, column], bound)
        needed[:, column] &= ~implied
    return m, needed


def _side_rows(
    constraints: Sequence[cp.Constraint], lowering: Lowering, layout: Layout, used: Array
) -> list[tuple[Array, float]]:
    """The first scalar constraint, such as a budget, on the used variables alone; as rows a @ z <= r."""
    for constraint in constraints:
        parts = sides(constraint)
        if parts is None or constraint.size != 1 or not (h := parts[0] - parts[1]).is_affine():
            continue
        if any(id(variable) not in layout.starts for variable in h.variables()):
            continue
        row, offset = layout.stack([lowering.lower(h)])
        if row.nnz > 1 and np.isin(row.indices, used).all():
            a = row[:, used].toarray()[0]
            return [(sign * a, -sign * offset[0]) for sign in ((1, -1) if parts[2] else (1,))]
    return []


def _pairwise(
    requirement: Requirement, a: Array, b: Array, box: tuple[Array, Array], side: list[tuple[Array, float]], work: int
) -> tuple[Array, Array]:
    n, d = a.shape
    # The points that are hardest to satisfy bound the others best.
    witnesses = np.argsort(-(a @ (box[0] + box[1]) / 2 + b), kind="stable")[: work // (n * d)]
    if requirement.weights[witnesses].sum() <= requirement.budget:
        return np.full(n, np.inf), np.zeros(n, dtype=bool)
    pairs = largest_given((a, b), (a[witnesses], b[witnesses]), box, side)
    bound = -requirement.quantile(-pairs, witnesses)
    # A row may go only on the word of rows that stay.
    from_kept = -requirement.quantile(-np.where(bound[witnesses] >= 0, pairs, np.inf), witnesses)
    return bound, (bound < 0) & (from_kept < 0)


def largest_given(
    rows: tuple[Array, Array], given: tuple[Array, Array], box: tuple[Array, Array], side: list[tuple[Array, float]]
) -> Array:
    """For each row a @ z + b and each given one: a bound on the first where the second is at most 0."""
    (a, b), (other, constants) = rows, given
    pairs = np.empty((len(a), len(other)))
    for chunk in np.array_split(np.arange(len(a)), min(len(a), 1 + pairs.size * a.shape[1] // _CHUNK)):
        check_time()
        mine = a[chunk, None, :]
        best = _knapsack(mine, other, -constants, *box)
        for row, limit in side:
            best = np.minimum(best, _knapsack(mine - other, row, limit, *box) - constants)
        pairs[chunk] = best + b[chunk, None]
    return pairs


def _knapsack(c: Array, a: Array, limit: Array | float, lo: Array, hi: Array) -> Array:
    """An upper bound on max c @ z subject to a @ z <= limit in a box, by its one-multiplier dual."""
    c, a = np.broadcast_arrays(c, a)
    with np.errstate(divide="ignore", invalid="ignore"):
        turns = np.where(c * a > 0, c / a, 0.0)
    slope = limit - (a * np.where((c > 0) | ((c == 0) & (a < 0)), hi, lo)).sum(axis=-1)
    order = np.argsort(turns, axis=-1)
    gains = np.take_along_axis(np.where(turns > 0, np.abs(a) * (hi - lo), 0.0), order, axis=-1)
    stop = np.minimum((slope[..., None] + gains.cumsum(axis=-1) < 0).sum(axis=-1), c.shape[-1] - 1)
    price = np.take_along_axis(turns, np.take_along_axis(order, stop[..., None], axis=-1), axis=-1)[..., 0]
    price = np.where(slope >= 0, 0.0, price)
    reduced = c - price[..., None] * a
    return price * limit + (reduced * np.where(reduced > 0, hi, lo)).sum(axis=-1)
