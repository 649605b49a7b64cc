"""Neighbourhoods of a point.

Each leaves about `count` integers free, and returns the columns of the others.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from cvxevent import tuning
from cvxevent.arrays import Array
from cvxevent.expressions import magnitudes
from cvxevent.expressions.matrices import entry_rows, selection
from cvxevent.mip.master import Master

# The deviation of the logarithm of a distance, which is blurred so that draws differ.
_BLUR = 0.5
# This share of the clauses, the nearest, count as equally near.
_TIGHT_SHARE = 0.05


class Neighbourhoods:
    """Within one master. A point is given by the `values` of the relaxation's columns."""

    def __init__(self, master: Master, random: np.random.Generator) -> None:
        self._master = master
        self._relaxation = master.relaxation
        self._random = random
        self._last = np.zeros(0)

    def nearest(self, values: Array, count: int) -> Array:
        """The clauses that are nearest to changing their truth (Shaw 1998); from a point seen
        before, roughly so.
        """
        is_new = not np.array_equal(values, self._last)
        self._last = values
        return self.all_but_nearest(
            values, count, self.distances(values) if is_new else self._blurred(values)
        )

    def by_variable(self, values: Array, count: int) -> Array:
        """All the clauses of a few random variables, as when some items are taken out and put back
        anywhere.
        """
        places = self._random.permutation(self._relaxation.base.n)
        first = magnitudes.by_row(np.fmin, self._uses, places[self._uses.indices])
        return self.all_but_nearest(values, count, self._ranked(first, self._blurred(values)))

    def by_region(self, values: Array, count: int) -> Array:
        """The clauses among the variables that tight rows link to a random one: a window in time,
        or a patch.
        """
        uses = self._uses
        lengths = self._blurred(values)
        edges = sp.csr_array((lengths[entry_rows(uses)], uses.indices, uses.indptr), uses.shape)
        start = self._random.choice(np.append(uses.indices, 0))
        reach = dijkstra(sp.block_array([[None, edges.T], [edges, None]]), indices=start)
        furthest = magnitudes.by_row(np.fmax, uses, reach[uses.indices])
        return self.all_but_nearest(values, count, self._ranked(furthest, lengths))

    def by_row(self, values: Array, count: int) -> Array:
        """The user's own integers in a few random rows, and as many of the clauses that are nearest
        to changing.
        """
        rows = self._rows
        own = np.setdiff1d(self._master.free_integers, self._master.free_binaries)
        first = np.full(rows.shape[1], np.inf)
        np.minimum.at(
            first, rows.indices, self._random.permutation(rows.shape[0])[entry_rows(rows)]
        )
        fixed = own[np.lexsort((self._random.random(len(own)), first[own]))][
            min(count, len(own) // 2) :
        ]
        return np.append(fixed, self.all_but_nearest(values, count, self._blurred(values)))

    def all_but_nearest(self, values: Array, count: int, away: Array) -> Array:
        """The binaries but for `count` that are least far `away`, half of them off."""
        binaries = self._master.free_binaries
        is_off = values > 1 - tuning.WHOLE
        order = binaries[np.argsort(away[binaries], kind="stable")]
        are_off = order[is_off[order]]
        are_on = order[~is_off[order]]
        return np.setdiff1d(
            binaries, np.append(are_off[: max(count // 2, count - len(are_on))], are_on)[:count]
        )

    def distances(self, values: Array) -> Array:
        """How far each binary's clause is from changing its truth.

        It can go off only if a sibling comes on.
        """
        r = self._relaxation
        worst = np.full(r.width, -np.inf)
        np.maximum.at(worst, r.rows.binary, r.row_values(values))
        for mixing in r.mixings:
            for clause in mixing.clauses:
                np.maximum.at(
                    worst, mixing.event.binaries[:, clause], mixing.levels + values[mixing.term]
                )
        for event in r.events:
            if event.circuit.gates and not event.compiled.is_projected:
                worst[event.binaries] = event.circuit.clause_values(
                    event.values(r.compiled.unscaled(values))
                )
        return self._as_nearest_sibling(np.abs(worst), values > 0.5)

    @cached_property
    def _rows(self) -> sp.csr_array:
        """Every row of the model, on x."""
        r = self._relaxation
        return sp.vstack([r.base.matrix, r.term_matrix, r.on_x(r.rows.matrix)], "csr")

    @cached_property
    def _uses(self) -> sp.csr_array:
        """Which of x are in the rows that each binary can release."""
        r = self._relaxation
        binaries = [r.rows.binary]
        terms = [np.zeros(0, dtype=int)]
        for mixing in r.mixings:
            binaries.append(mixing.event.binaries[r.open_points(mixing)][:, mixing.clauses].ravel())
            terms.append(np.full(len(binaries[-1]), mixing.term))
        rows = sp.vstack([r.rows.matrix, selection(np.concatenate(terms), r.width)], format="csr")
        return sp.csr_array(selection(np.concatenate(binaries), r.width).T @ abs(r.on_x(rows)))

    def _blurred(self, values: Array) -> Array:
        exact = self.distances(values)
        floor = np.quantile(exact, _TIGHT_SHARE, method="lower") + tuning.VIOLATED
        return (exact + floor) * self._random.lognormal(0.0, _BLUR, len(exact))

    def _ranked(self, keys: Array, ties: Array) -> Array:
        return self._as_nearest_sibling(
            np.argsort(np.lexsort((ties, keys))), np.ones(len(keys), dtype=bool)
        )

    def _as_nearest_sibling(self, away: Array, is_marked: Array) -> Array:
        for event in self._relaxation.events:
            for gates in event.circuit.gates:
                children = event.binaries[event.is_active][:, gates.children]
                nearest = away[children].min(axis=2, keepdims=True)
                away[children] = np.where(is_marked[children], nearest, away[children])
        return away
