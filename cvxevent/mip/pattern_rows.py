"""The rows of all events as one table on the master's x, for the solve under a pattern.

A projected event has no rows there. Its Benders' cuts stand in, with a column for each.
"""

from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array, joined
from cvxevent.backends.convex.pattern import SwitchedRows
from cvxevent.mip.event import RelaxedEvent
from cvxevent.mip.relaxation import Relaxation
from cvxevent.mip.subproblems import Subproblems


class PatternRows:
    """It is void once a pool gains a cut. `limits` turns off the rows that the pattern releases.

    The pattern is held as values for the relaxation's columns.
    """

    def __init__(self, relaxation: Relaxation, pattern: Array) -> None:
        self._compiled = relaxation.compiled
        self._events = relaxation.events
        enforced = [_enforced(event, pattern) for event in self._events]
        self.limits = np.where(joined(enforced), 0.0, np.inf)
        self._spans = list(pairwise(np.cumsum([0] + [table.size for table in enforced])))
        heights = np.array([len(table) for table in enforced for _ in table.T], dtype=int)
        width = min(self._compiled.n_event_columns, relaxation.base.n)
        is_fixed = joined(map(_fixed_columns, self._events)) > 0
        self.switched = SwitchedRows(self, heights, width, is_fixed)

    def values(self, x: Array) -> Array:
        unscaled = self._compiled.unscaled(x)
        return joined(
            event.subproblems.pool.violations(x).T
            if event.compiled.is_projected
            else event.values(unscaled)
            for event in self._events
        )

    def rows(self, index: Array) -> tuple[sp.csr_array, Array]:
        parts = []
        for event, (start, stop) in zip(self._events, self._spans, strict=True):
            own = index[(start <= index) & (index < stop)] - start
            if own.size:
                parts.append(self._rows_of(event, own))
        matrices, limits = zip(*parts, strict=True)
        return sp.vstack(matrices, format="csr"), np.concatenate(limits)

    def _rows_of(self, event: RelaxedEvent, index: Array) -> tuple[sp.csr_array, Array]:
        table = event.compiled.table
        if table is None:
            pool = event.subproblems.pool
            cuts, points = np.divmod(index, event.circuit.size)
            return pool.slopes(cuts, points), -pool.levels[cuts, points]
        matrix, hi = table.rows(index)
        matrix, factors = self._compiled.scaled_rows(matrix)
        return matrix, hi * factors

    def of_blocks(self, multipliers: Array) -> list[tuple[Subproblems, int, Array]]:
        """From the table's multipliers, those of some points' own rows under projection.

        A cut is a combination of one point's rows, which share its multiplier.
        """
        found = []
        for event, (start, stop) in zip(self._events, self._spans, strict=True):
            if event.compiled.is_projected:
                subproblems = event.subproblems
                prices = multipliers[start:stop].reshape(-1, event.circuit.size)
                found += [
                    (subproblems, point, prices[cut, point] * subproblems.pool.multipliers[cut])
                    for cut, point in np.argwhere(prices)
                ]
        return found


def _fixed_columns(event: RelaxedEvent) -> Array:
    if not event.compiled.is_projected:
        return np.isin(np.arange(event.circuit.n_rows), event.compiled.fixed)
    subproblems = event.subproblems
    return np.full(len(subproblems.pool), subproblems.blocks.has_fixed_coefficients)


def _enforced(event: RelaxedEvent, pattern: Array) -> Array:
    """Points × columns. A cut holds at a point that keeps all the clauses that it was made from."""
    if not event.compiled.is_projected:
        return event.enforced_by(pattern)
    is_dropped = pattern[event.binaries].astype(np.float32)
    needs = event.clauses_of(event.subproblems.pool.supports).astype(np.float32)
    return (needs @ is_dropped.T == 0).T
