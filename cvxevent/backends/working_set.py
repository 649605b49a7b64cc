"""Row generation: solve on a few rows, add those that the answer violates, and repeat."""

import itertools
from abc import ABC, abstractmethod

import numpy as np

from cvxevent.arrays import Array
from cvxevent.backends.base import Status

# Rows join in batches of at least this many. With so many batches active, the slack ones leave.
LEAST_BATCH = 20
BATCHES = 8


class RowGeneration(ABC):
    """A problem with too many rows, of which a subclass keeps a working set and the last answer."""

    def generate(self, rounds: int | None = None) -> Status:
        """The status of the last solve; "stopped" if the rounds run out first."""
        for _ in itertools.islice(itertools.count(), rounds):
            status = self.solve_relaxation()
            goes_on = self.add_violated() if status == "solved" else self.add_more(status)
            if not goes_on:
                return status
        return "stopped"

    @abstractmethod
    def solve_relaxation(self) -> Status:
        """Solve on the working set. A subclass that has seen enough returns "stopped"."""

    @abstractmethod
    def add_violated(self) -> bool:
        """Add some of the rows that the last solution violates. Returns whether to go on."""

    def add_more(self, status: Status) -> bool:
        """The same after a solve that points to no row, such as an unbounded one."""
        return False


def most_violated(excess: Array, count: int, groups: Array | None = None) -> Array:
    """Up to `count` of the rows, by falling `excess`.

    Rows of one group are much alike, so the worst of each comes first, and then the next worst.
    """
    if groups is None:
        return np.argsort(-excess, kind="stable")[:count]
    return np.lexsort((-excess, ranks_in_groups(excess, groups)))[:count]


def ranks_in_groups(excess: Array, groups: Array) -> Array:
    """For each row, how many of its group have more excess."""
    order = np.lexsort((-excess, groups))
    ranks = np.empty(len(excess), dtype=int)
    ranks[order] = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
    return ranks


def more_rows(status: Status, limits: Array, active: Array, batch: int) -> Array:
    """After a solve that may have failed for want of rows: as many again as are `active`, evenly
    spread over those with finite limits.
    """
    count = int(active.sum())
    if status == "infeasible" or (status != "unbounded" and count > BATCHES * batch):
        return np.zeros(0, dtype=int)
    rows = np.flatnonzero(np.isfinite(limits) & ~active)
    return rows[:: max(1, len(rows) // max(batch, count))]
