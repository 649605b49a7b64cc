"""Guess how large each column of a linear system is, from its data.

Every step commutes with rescaling rows and columns, so the guess is the same in any units. Only
huge data is doubted.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.expressions.matrices import before_work_on, entry_rows

# Medians are taken on a grid of this many steps per doubling, which lets one integer sort find them
# all.
_STEPS = 64
_BITS = 18
# Sizes drift along a long chain of rows, such as an ODE's; after this many links a group's median
# takes over.
_LINKS = 6
_MOST_ROUNDS = 40
# From here on, a number may be someone's way to write "no limit"; and from the second, it is.
HUGE = 1e8
_NO_LIMIT = 1e20

# Given the sizes of the rows and the columns (NaN if unknown), fills in more of either.
Link = Callable[[Array, Array], None]


def medians(groups: Array, values: Array, count: int, *, lower: bool = False) -> Array:
    """The median of the positive, finite values in each of `count` groups, to 1%; NaN where there
    is none.

    Between two middle values it is their geometric mean, or with `lower` the smaller.
    """
    usable = (values > 0) & np.isfinite(values)
    groups = groups[usable].astype(np.int64)
    middle = 1 << (_BITS - 1)
    keys = np.sort(
        (groups << _BITS) + np.rint(_STEPS * np.log2(values[usable])).astype(np.int64) + middle
    )
    counts = np.bincount(groups, minlength=count)
    found = counts > 0
    starts = (np.cumsum(counts) - counts)[found]
    counts = counts[found]
    low, high = (
        (keys[starts + (counts - shift) // 2] & ((1 << _BITS) - 1)) - middle
        for shift in (1, int(lower))
    )
    result = np.full(count, np.nan)
    result[found] = np.exp2((low + high) / (2 * _STEPS))
    return result


def by_row(operation: np.ufunc, matrix: sp.csr_array, values: Array) -> Array:
    """`operation` folded over one value per stored entry, row by row; NaN for an empty row."""
    before_work_on(matrix)
    result = np.full(matrix.shape[0], np.nan)
    filled = np.diff(matrix.indptr) > 0
    if filled.any():
        result[filled] = operation.reduceat(values, matrix.indptr[:-1][filled])
    return result


def positive(values: Array) -> Array:
    """The magnitudes, with NaN in place of 0 and inf."""
    return np.where((values != 0) & np.isfinite(values), np.abs(values), np.nan)


def column_sizes(
    matrix: sp.csr_array,
    data: Array,
    bounds: tuple[Array, Array],
    integer: Array,
    *,
    known: Array | None = None,
    groups: Array | None = None,
    cost: Array | None = None,
    link: Link | None = None,
) -> Array:
    """The typical magnitude of each x[j], given rows that compare matrix @ x with `data`; NaN if
    nothing tells.

    A column is as large as the data that it alone is compared with; other rows tell less, as their
    terms may cancel. Failing that, it is as large as it must be to matter in the median of its
    rows. Rows get their size from their data and from the columns found so far. Huge data may mean
    "no limit", integers may carry a big M and bounds may be loose, so those are asked in turn when
    the data has no more to say, and the `cost` last of all.
    """
    sizes = np.full(matrix.shape[1], np.nan) if known is None else known.copy()
    inner = np.abs(np.clip(0.0, *bounds))
    outer = np.maximum(-bounds[0], bounds[1])
    wanted = outer > 0
    sizes[integer & np.isnan(sizes) & (outer <= 1)] = 1.0
    if not (np.isnan(sizes) & wanted).any():
        return sizes
    rows = entry_rows(matrix)
    columns = matrix.indices
    weights = np.abs(matrix.data)
    has_integers = matrix @ integer.astype(float) != 0
    # In x <= b + M (1 - z) the data is b, which is the right side at z = 1.
    data = np.fmin(positive(data), positive(data - matrix @ (integer & (outer <= 1)).astype(float)))
    huge = np.where(data >= HUGE, data, np.nan)
    data = np.where(data >= HUGE, np.nan, data)
    alone = (np.diff(matrix.indptr) == 1)[rows] & np.isnan(sizes)[columns]
    found = medians(columns[alone], data[rows[alone]] / weights[alone], len(sizes))
    sizes = np.where(
        np.isnan(sizes) & wanted, np.clip(found, np.maximum(inner, integer), outer), sizes
    )
    speaks = ~integer
    stage = int(np.isnan(huge).all())
    links = 0
    for _ in range(_MOST_ROUNDS):
        missing = np.isnan(sizes) & wanted
        if not missing.any():
            break
        terms = by_row(np.fmax, matrix, weights * np.where(speaks, sizes, np.nan)[columns])
        of_rows = np.where(has_integers & ~np.isnan(terms), terms, np.fmax(data, terms))
        if link is not None:
            link(of_rows, sizes)
        open_ = missing[columns]
        found = medians(columns[open_], of_rows[rows[open_]] / weights[open_], len(sizes))
        links += 1
        if groups is not None and links > _LINKS:
            found = np.where(np.isnan(found), medians(groups, sizes, len(sizes))[groups], found)
            links = 0
        if np.isnan(np.fmax(found, sizes)[missing]).all():
            stage += 1
            if stage == 1:
                data = np.fmin(data, np.where(huge < _NO_LIMIT, huge, np.nan))
            elif stage == 2:
                speaks = np.ones(len(sizes), dtype=bool)
            elif stage == 3:
                ends = positive(inner), positive(outer)
                found = np.sqrt(np.fmin(*ends) * np.fmax(*ends))
            elif stage == 4 and cost is not None:
                spent = medians(np.zeros(len(sizes), dtype=int), np.abs(cost) * sizes, 1)[0]
                found = (1.0 if np.isnan(spent) else spent) / positive(cost)
            else:
                break
        found = np.clip(found, np.maximum(inner, integer), outer)
        sizes = np.where(missing & np.isnan(sizes), found, sizes)
    return sizes
