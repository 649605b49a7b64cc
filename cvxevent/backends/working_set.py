"""Row generation: solve on a few rows, add those that the answer violates, and repeat."""

from collections.abc import Callable

import numpy as np

from cvxevent.arrays import Array
from cvxevent.backends.base import Status

# Rows join in batches of at least this many. With so many batches active, the slack ones leave.
LEAST_BATCH = 20
BATCHES = 8


def generate_rows(
    solve: Callable[[Array], Status],
    violated: Callable[[], Array],
    limits: Array,
    active: Array,
    batch: int,
) -> Status:
    """`active` marks the rows in the program, and grows. `solve` is told which have joined since
    its last call.

    After a solve that succeeded, `violated` names the rows to add.
    """
    new = np.zeros(0, dtype=int)
    while True:
        status = solve(new)
        if status == "solved":
            new = violated()
        elif status == "unbounded" or (status != "infeasible" and active.sum() <= BATCHES * batch):
            new = more_rows(limits, active, batch)
        else:
            return status
        if not new.size:
            return status
        active[new] = True


def most_violated(excess: Array, active: Array, count: int, tolerance: float) -> Array:
    """Up to `count` rows that are not active and whose `excess` is above the tolerance."""
    rows = np.flatnonzero((excess > tolerance) & ~active)
    return rows if len(rows) <= count else rows[np.argsort(-excess[rows], kind="stable")[:count]]


def ranks_in_groups(excess: Array, groups: Array) -> Array:
    """For each row, how many of its group have more excess."""
    order = np.lexsort((-excess, groups))
    ranks = np.empty(len(excess), dtype=int)
    ranks[order] = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
    return ranks


def more_rows(limits: Array, active: Array, count: int) -> Array:
    """For an answer that points to no row: as many again as are active, evenly spread."""
    rows = np.flatnonzero(np.isfinite(limits) & ~active)
    return rows[:: max(1, len(rows) // max(count, int(active.sum())))]
