"""An event as the master sees it: its binaries, and the rows of its logic."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxevent import tuning
from cvxevent.arrays import Array
from cvxevent.backends.base import Settings
from cvxevent.bounds.intervals import linear_range
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.matrices import selection
from cvxevent.mip.compiled import CompiledEvent
from cvxevent.mip.subproblems import Assessment, Subproblems

# It stands for an infinite M in sums, which are then capped or far below any bound.
_NO_BOUND = 1e30


class RelaxedEvent:
    """`binaries` has the relaxation's column for each point and clause; with twins, some are
    shared.

    The rows that the logic can do without are in the master only at the points where
    `is_active` is set. A column of the event's table `is_pending` until it has been compiled, and
    `factors` scale that table.

    Where alpha is a variable, `requirement` is at the least alpha that is still possible.
    """

    def __init__(
        self, requirement: Requirement, compiled: CompiledEvent, binaries: Array, has_twins: bool
    ) -> None:
        self.requirement = requirement
        self.compiled = compiled
        self.binaries = binaries
        self.has_twins = has_twins
        self.sizes = requirement.sizes
        self.variable_budget = compiled.variable_budget
        if self.variable_budget:
            self.requirement = requirement.at(1 - requirement.risk)
        self.circuit = circuit = requirement.circuit
        self.roots = binaries[:, 0]
        self.owner = np.where(circuit.mandatory, 0, circuit.owner)
        self.is_pending = np.full(circuit.n_rows, not compiled.is_projected)
        self.factors = np.zeros(0) if compiled.is_projected else 1 / circuit.units
        is_small = circuit.size * circuit.n_rows <= tuning.FEW_OPTIONAL_ROWS or has_twins
        self.is_active = np.full(circuit.size, is_small and not compiled.is_projected)
        self.optional_rows = slice(0)
        self.cuts = set[int]()  # Those of its pool that the relaxation has.
        self._assessed: tuple[bytes, Assessment] | None = None

    def tighten_budget(self, ub: Array) -> None:
        """Raise the least value of a variable alpha to what these bounds on the columns leave."""
        budget = self.variable_budget
        if budget:
            share = ub[budget.column] * budget.unit / self.sizes.sum()
            self.requirement = self.requirement.at(1 - min(self.requirement.risk, share))

    def charge_budget(self, pattern: Array, lb: Array) -> None:
        """A variable alpha has the row sizes @ z <= unit * x[column]. Raise that column's bound to
        what a pattern gives up, so that alpha cannot exceed its coverage.
        """
        budget = self.variable_budget
        if budget:
            lb[budget.column] = self.sizes @ pattern[self.roots] / budget.unit

    def give_up(self, scores: Array) -> Array:
        """The points of the highest scores.

        Under a variable alpha each has a price, so only those that fail go.
        """
        chosen = self.requirement.give_up(scores)
        if self.variable_budget:
            chosen &= (scores > 2 * tuning.WHOLE) | (self.requirement.weights == 0)
        return chosen

    @property
    def subproblems(self) -> Subproblems:
        assert self.compiled.subproblems is not None
        return self.compiled.subproblems

    def claimed(self, values: Array) -> Array:
        """How far a solution says that each point holds."""
        return np.where(values[self.roots] < 1 - tuning.WHOLE, 1 - values[self.roots], 0.0)

    def assess(self, values: Array, settings: Settings) -> Assessment:
        """Whether the points that a solution claims can hold.

        The separator and the rounding both ask.
        """
        subproblems = self.subproblems
        wanted = self.claimed(values) > 0
        key = values[: subproblems.blocks.shared.shape[1]].tobytes() + wanted.tobytes()
        if self._assessed is None or self._assessed[0] != key:
            self._assessed = key, subproblems.assess(values, wanted, settings)
        return self._assessed[1]

    def clauses_of(self, rows: Array) -> Array:
        return (rows @ selection(self.owner, self.circuit.n_clauses)) > 0

    def relief(self, cut: int, lb: Array, ub: Array, points: Array | slice = slice(None)) -> Array:
        """y_i M_ki for each point k and row i, where y are the cut's multipliers, and M_ki is the
        row's largest violation within the bounds.

        If the rows D are dropped, the cut still gives t + levels[k] <= sum(y_i M_ki for i in D).
        """
        blocks = self.subproblems.blocks
        n = blocks.shared.shape[1]
        most = (
            self._own_m[points] + linear_range(blocks.shared[blocks.event_rows], lb[:n], ub[:n])[1]
        )
        multipliers = self.subproblems.pool.multipliers[cut, blocks.event_rows]
        return multipliers * np.clip(np.nan_to_num(most, nan=0.0), 0.0, _NO_BOUND)

    @cached_property
    def _own_m(self) -> Array:
        blocks = self.subproblems.blocks
        most = linear_range(blocks.own[blocks.event_rows], blocks.lb.T, blocks.ub.T)[1].T
        with np.errstate(invalid="ignore"):
            return most - blocks.hi[:, blocks.event_rows]

    def most_relief(self, relief: Array) -> Array:
        """At each point, the most by which dropped rows can lower a cut while the event holds.

        From the leaves up: a clause that is off yields the relief of all the rows under it. One
        that is on keeps on, in each gate, the fewest children that it must, and those that yield
        least.
        """
        circuit = self.circuit
        if_off = relief @ selection(circuit.owner, circuit.n_clauses)
        if_on = np.zeros(if_off.shape)
        for gates in reversed(circuit.gates):
            children_on = if_on[:, gates.children]
            children_off = if_off[:, gates.children]
            dropped = np.sort(children_off - children_on, axis=2)[
                :, :, gates.threshold.fewest :
            ].sum(axis=2)
            np.add.at(if_off.T, gates.owners, children_off.sum(axis=2).T)
            np.add.at(if_on.T, gates.owners, (children_on.sum(axis=2) + dropped).T)
        return if_on[:, 0]

    def values(self, unscaled: Array) -> Array:
        """The table of its rows, scaled."""
        assert self.compiled.table is not None
        return self.compiled.table.values(unscaled).reshape(-1, self.circuit.size).T * self.factors

    def enforced_by(self, pattern: Array) -> Array:
        """The table of enforced rows for whole values of the binaries."""
        return (pattern[self.binaries] == 0)[:, self.owner]

    def switched_off(self, enforced: Array) -> Array:
        """The binaries' values for a table of enforced rows."""
        off = self.circuit.clause_values(np.where(enforced, 0.0, 1.0)) > 0
        for gates in self.circuit.gates:
            children = gates.children[self.parents[gates.children] >= 0]
            off[:, children] |= off[:, self.parents[children]]
        return off

    def activate(self, failing: Array) -> Array:
        """Activate the first of these points: enough to outweigh the budget, and some more.

        With fewer, the master could give them all up.
        """
        weights = self.requirement.weights
        new = failing[~self.is_active[failing]]
        spare = max(self.requirement.budget - weights[self.is_active].sum(), 0.0)
        beyond = max(tuning.JOINING, self.is_active.sum() // 4)
        count = np.searchsorted(np.cumsum(weights[new]), spare) + beyond
        self.is_active[new[:count]] = True
        return new[:count]

    @cached_property
    def parents(self) -> Array:
        """For each clause, the one clause that needs it, or -1."""
        parents = np.full(self.circuit.n_clauses, -1)
        for gates in self.circuit.gates:
            parents[gates.children] = gates.owners[:, None]
        return np.where((self.circuit.uses == 1) & (not self.has_twins), parents, -1)

    @cached_property
    def off_below_parent(self) -> sp.csr_array:
        """The matrix of w_j = z_j - z_parent(j); for a clause with no single parent, w_j = z_j."""
        count = self.circuit.n_clauses
        children = np.flatnonzero(self.parents >= 0)
        up = sp.csr_array(
            (np.ones(len(children)), (children, self.parents[children])), shape=(count, count)
        )
        return sp.csr_array(sp.eye_array(count) - up)

    def coefficients(self, relief: Array, cap: Array | float) -> Array:
        """Coefficients c on a point's binaries z, with c @ z >= min(cap, relief of the dropped
        rows).

        Let w_j = z_j - z_parent(j), which is 1 at the topmost clause that is off, and R_j the total
        `relief` of the rows under clause j. Then c @ z = sum(min(R_j, cap) w_j). With z_j in place
        of w_j, a point that is partly given up would count once for each of its clauses.
        """
        paths = step = selection(self.owner, self.circuit.n_clauses)
        while (step := step - step @ self.off_below_parent).nnz:
            paths = paths + step
        return np.minimum(relief @ paths, cap) @ self.off_below_parent

    @cached_property
    def exclusive_ors(self) -> list[Array]:
        """For each batch of gates, which are ORs that share no child."""
        return [
            np.all(self.parents[gates.children] >= 0, axis=1)
            & (gates.threshold.is_count and gates.threshold.k == 1)
            for gates in self.circuit.gates
        ]

    @cached_property
    def logic(self) -> tuple[sp.csr_array, Array, Array]:
        """The rows lo <= matrix @ z <= hi on one point's binaries. With y = 1 - z, which is 1 for
        on:

            gate:     sum(y_child) >= k y_owner
            OR:       sum(y_child) == y_owner, if it shares no child
            nesting:  y_child <= y_parent, for the other children that have one parent

        The last two lose no design, since a clause that is not needed can be switched off.
        """
        gates = self.circuit.gate_matrix()
        is_child = self.parents >= 0
        for batch, is_or in zip(self.circuit.gates, self.exclusive_ors, strict=True):
            is_child[batch.children[is_or]] = False
        children = np.flatnonzero(is_child)
        lo = gates.sum(axis=1)
        hi = np.append(
            np.where(np.concatenate(self.exclusive_ors), lo, np.inf), np.full(len(children), np.inf)
        )
        return (
            sp.vstack([gates, self.off_below_parent[children]], format="csr"),
            np.pad(lo, (0, len(children))),
            hi,
        )
