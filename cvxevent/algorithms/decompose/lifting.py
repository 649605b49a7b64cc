"""Lifting: how the logic lets a point off a cut, wholly, by dropping one of its rows, or only by so much."""

import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.events.circuit import Circuit
from cvxevent.expressions.trees import selection


class Lifting:
    """A clause is *cut off* when it is off although the one clause that needs it is on.

    A row is dropped only if a clause on its path from the root is cut off. Counting those, rather
    than the rows that are off, keeps a point that is partly given up from counting once per row.
    """

    def __init__(self, circuit: Circuit) -> None:
        self._circuit, count = circuit, circuit.n_clauses
        parents = np.full(count, -1)
        for gates in circuit.gates:
            parents[gates.children] = gates.owners[:, None]
        # The root and shared clauses have no parent.
        self.parents = np.where(circuit.uses == 1, parents, -1)
        children = np.flatnonzero(self.parents >= 0)
        up = sp.csr_array((np.ones(len(children)), (children, self.parents[children])), shape=(count, count))
        # Times a point's "off" binaries, this gives its "cut off" ones.
        self.cut_off = sp.csr_array(sp.eye_array(count) - up)
        self._paths = step = selection(np.where(circuit.mandatory, 0, circuit.owner), count)
        while (step := step @ up).nnz:
            self._paths = self._paths + step

    def by_clause(self, relief: Array, cap: Array | float) -> Array:
        """Coefficients on the "off" binaries that sum to at least the relief of the dropped rows, or to `cap`."""
        return np.minimum(relief @ self._paths, cap) @ self.cut_off

    def most_relief(self, relief: Array) -> Array:
        """At each point, a bound on the total relief of the rows that can be dropped while the event holds."""
        circuit = self._circuit
        whole = relief @ selection(circuit.owner, circuit.n_clauses)
        kept = np.zeros(whole.shape)
        for gates in reversed(circuit.gates):
            mine, all_of_it = kept[:, gates.children], whole[:, gates.children]
            dropped = np.sort(all_of_it - mine, axis=2)[:, :, gates.threshold.fewest :].sum(axis=2)
            np.add.at(whole.T, gates.owners, all_of_it.sum(axis=2).T)
            np.add.at(kept.T, gates.owners, (mine.sum(axis=2) + dropped).T)
        return kept[:, 0]
