"""Carry only the rows that matter: solve on a few, add those that the answer violates, and repeat."""

import numpy as np

from cvxevent.arrays import Array


def most_violated(excess: Array, carried: Array, count: int, tolerance: float) -> Array:
    """Up to `count` rows that are not carried and whose `excess` is above the tolerance."""
    rows = np.flatnonzero((excess > tolerance) & ~carried)
    return rows if len(rows) <= count else rows[np.argsort(-excess[rows], kind="stable")[:count]]


def more_rows(limits: Array, carried: Array, count: int) -> Array:
    """For an unbounded answer, which points to no row: as many again as are carried, evenly spread."""
    rows = np.flatnonzero(np.isfinite(limits) & ~carried)
    return rows[:: max(1, len(rows) // max(count, int(carried.sum())))]
