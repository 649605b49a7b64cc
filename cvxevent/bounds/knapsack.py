"""The largest value of one linear row within a box, given that another holds: a continuous
knapsack.
"""

import numpy as np

from cvxevent.arrays import Array
from cvxevent.expressions.deadline import check_time

# Pairs of rows times columns, at a time.
_CHUNK = 50_000


def largest_given(
    rows: tuple[Array, Array],
    given: tuple[Array, Array],
    box: tuple[Array, Array],
    side: list[tuple[Array, float]],
) -> Array:
    """For each row a @ z + b and each given one: a bound on the first where the second is at most
    0.
    """
    a, b = rows
    other, constants = given
    pairs = np.empty((len(a), len(other)))
    for chunk in np.array_split(
        np.arange(len(a)), min(len(a), 1 + pairs.size * a.shape[1] // _CHUNK)
    ):
        check_time()
        mine = a[chunk, None, :]
        best = _knapsack(mine, other, -constants, *box)
        for row, limit in side:
            best = np.minimum(best, _knapsack(mine - other, row, limit, *box) - constants)
        pairs[chunk] = best + b[chunk, None]
    return pairs


def _knapsack(c: Array, a: Array, limit: Array | float, lo: Array, hi: Array) -> Array:
    """An upper bound on max c @ z subject to a @ z <= limit in a box, by its one-multiplier
    dual.
    """
    c, a = np.broadcast_arrays(c, a)
    with np.errstate(divide="ignore", invalid="ignore"):
        turns = np.where(c * a > 0, c / a, 0.0)
    slope = limit - (a * np.where((c > 0) | ((c == 0) & (a < 0)), hi, lo)).sum(axis=-1)
    order = np.argsort(turns, axis=-1)
    gains = np.take_along_axis(np.where(turns > 0, np.abs(a) * (hi - lo), 0.0), order, axis=-1)
    stop = np.minimum((slope[..., None] + gains.cumsum(axis=-1) < 0).sum(axis=-1), c.shape[-1] - 1)
    price = np.take_along_axis(turns, np.take_along_axis(order, stop[..., None], axis=-1), axis=-1)[
        ..., 0
    ]
    price = np.where(slope >= 0, 0.0, price)
    reduced = c - price[..., None] * a
    return price * limit + (reduced * np.where(reduced > 0, hi, lo)).sum(axis=-1)
