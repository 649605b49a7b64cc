"""What is known of the solutions under the cutoff: bounds, big-M rows, mixing sets and cuts.

The columns are x, the events' binaries, and whatever plugins add. A binary is 1 where its clause is
switched off. A *term* is a column that equals a linear function of x, so that many rows can share
it and its bounds.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from cvxevent import tuning
from cvxevent.arrays import Array
from cvxevent.backends.convex.outer import Outer
from cvxevent.backends.working_set import ranks_in_groups
from cvxevent.bounds import big_m
from cvxevent.bounds.intervals import Box, linear_range
from cvxevent.expressions.matrices import padded, selection
from cvxevent.lowered.event import LoweredEvent
from cvxevent.mip.compiled import CompiledEvent, CompiledModel
from cvxevent.mip.event import RelaxedEvent
from cvxevent.tuning import NOISE, VIOLATED

# A derived bound is widened by this share.
_SAFETY = 1e-7
# For its leak, a row's size is taken to be within these.
_ROW_SIZES = 10.0, 1e4
# In the sum of all M, none counts as more than this.
_LARGE_M = 1e5
# Of a table that is too large to compile, so many columns join in a round.
_COLUMNS_PER_ROUND = 30
# A group's rows share their columns if those are this few and this dense.
_MOST_SHARED_COLUMNS = 1000
_DENSE = 0.2


@dataclass(eq=False)
class Mixing:
    """The rows t + levels[k] <= 0, at each point k that is not released. t is the column `term`.

    - With no `release`, k is released if it is given up. The `length` highest levels get steps.
    - If `release` marks a clause, k is released if that clause is off. All levels get steps.
    - If it is `lifted` from this Benders cut of the pool, each k gets a big-M row, and no steps.
    """

    event: RelaxedEvent
    term: int
    levels: Array
    release: Array | None = None
    length: int = 0
    lifted: int | None = None

    @property
    def clauses(self) -> Array:
        """Those that have a part in its release."""
        return np.zeros(1, dtype=int) if self.release is None else np.flatnonzero(self.release > 0)

    def released(self, values: Array) -> Array:
        binaries = self.event.binaries
        return values[binaries[:, 0]] if self.release is None else values[binaries] @ self.release


@dataclass(eq=False)
class Group:
    """The big-M rows `span`: the same row at every point of an event, which holds wherever the
    event does.

    `columns` are those that the rows share, and none if each has its own. If they are two terms u
    and v, row k is u + along[k] v.
    """

    event: RelaxedEvent
    span: slice
    columns: Array
    is_cut: bool
    along: Array | None = None


@dataclass(eq=False)
class BigMRows:
    """matrix[i] @ columns - hi[i] <= m[i] * columns[release[i]].

    `binary[i]` is the z of the row's clause. `release[i]` is that z or, after `precedence`, a
    column that is at most that z and some others. The `active` rows are in the master.
    """

    matrix: sp.csr_array
    hi: Array = field(default_factory=lambda: np.zeros(0))
    m: Array = field(default_factory=lambda: np.zeros(0))
    binary: Array = field(default_factory=lambda: np.zeros(0, dtype=int))
    release: Array = field(default_factory=lambda: np.zeros(0, dtype=int))
    group: Array = field(default_factory=lambda: np.zeros(0, dtype=int))  # -1 for none.
    active: Array = field(default_factory=lambda: np.zeros(0, dtype=bool))

    def worst_of_each_group(self, is_wanted: Array, excess: Array, count: int) -> Array:
        """Of the wanted rows, all that have no group, and of each group the `count` of most
        excess.
        """
        rows = np.flatnonzero(is_wanted)
        groups = self.group[rows]
        return rows[(ranks_in_groups(excess[rows], groups) < count) | (groups < 0)]


def widened(values: Array) -> Array:
    """Upper bounds, raised so that a solver's tolerance cannot cut off what lies on them."""
    return values + _SAFETY * np.maximum(np.abs(np.nan_to_num(values, posinf=0.0, neginf=0.0)), 1.0)


class Relaxation:
    """`base` is the model without its events.

    Epigraphs and running sums have columns without bounds, so their rows take an M from the `box`
    of the variables.
    """

    def __init__(
        self, compiled: CompiledModel, events: Sequence[LoweredEvent], box: Box | None
    ) -> None:
        self.compiled = compiled
        base = compiled.form
        self.base = base
        self.outer = Outer(compiled.form)
        self.lb = base.lb.copy()
        self.ub = base.ub.copy()
        self.integer = base.integer.copy()
        self.sizes = base.sizes.copy()
        self.rows = BigMRows(base.matrix[:0])
        self.groups = list[Group]()
        self.mixings = list[Mixing]()
        self.cuts: dict[Hashable, tuple[sp.csr_array, Array, Array]] = {}
        self.conjunctions: dict[tuple[int, ...], int] = {}
        self.terms = np.zeros(0, dtype=int)
        self.term_matrix = base.matrix[:0]
        self._known_terms = dict[bytes, int]()
        if box:
            lb, ub = ({key: ends[i] for key, ends in box.items()} for i in (0, 1))
            self.narrow(
                np.arange(base.n), compiled.columns_at(lb, -np.inf), compiled.columns_at(ub, np.inf)
            )
        self.events = [
            self._add_event(*pair, box) for pair in zip(events, compiled.events, strict=True)
        ]

    @property
    def width(self) -> int:
        return len(self.lb)

    def add_columns(self, lb: Array, ub: Array, integer: bool = False) -> Array:
        self.lb = np.append(self.lb, lb)
        self.ub = np.append(self.ub, ub)
        self.integer = np.append(self.integer, np.full(len(lb), integer))
        self.sizes = np.append(self.sizes, np.ones(len(lb)))
        self.rows.matrix = padded(self.rows.matrix, self.width)
        return np.arange(self.width - len(lb), self.width)

    def add_cuts(
        self, matrix: sp.csr_array, hi: Array, lo: Array | float = -np.inf, key: Hashable = None
    ) -> None:
        """Rows that every solution under the cutoff meets.

        They replace those that were given the same `key`.
        """
        self.cuts[object() if key is None else key] = (
            sp.csr_array(matrix),
            np.broadcast_to(lo, len(hi)),
            hi,
        )

    def term(self, row: sp.csr_array) -> int:
        """The column that equals row @ x."""
        row.sort_indices()
        key = row.indices.astype(int).tobytes() + row.data.tobytes()
        if key not in self._known_terms:
            row = padded(row, self.base.n)
            n = self.base.n
            self._known_terms[key] = column = int(
                self.add_columns(*linear_range(row, self.lb[:n], self.ub[:n]))[0]
            )
            self.sizes[column] = (abs(row) @ self.base.sizes).item()
            self.terms = np.append(self.terms, column)
            self.term_matrix = sp.vstack([self.term_matrix, row], "csr")
        return self._known_terms[key]

    @property
    def definitions(self) -> sp.csr_array:
        """The rows that are 0 when each term has its value."""
        return padded(self.term_matrix, self.width) - selection(self.terms, self.width)

    def conjunction(self, needs: tuple[int, ...]) -> int:
        """A binary column that can be 1 only if these all are."""
        if needs not in self.conjunctions:
            self.conjunctions[needs] = int(self.add_columns(np.zeros(1), np.ones(1))[0])
        return self.conjunctions[needs]

    def filled(self, values: Array) -> Array:
        """Values for all columns, from those for the first. The terms follow from x."""
        values = np.pad(values, (0, self.width - len(values)))
        values[self.terms] = self.term_matrix @ values[: self.base.n]
        return values

    def on_x(self, matrix: sp.csr_array) -> sp.csr_array:
        """Rows on x and terms, as rows on x alone."""
        matrix = padded(matrix, self.width)
        return sp.csr_array(matrix[:, : self.base.n] + matrix[:, self.terms] @ self.term_matrix)

    def largest_m(self, sizes: Array) -> Array:
        """For rows of these sizes. The master has no ladders, since its M fall as it goes."""
        return big_m.largest_m(big_m.HARMLESS * np.clip(sizes, *_ROW_SIZES))

    def bounds_for_solver(self) -> tuple[Array, Array]:
        """Derived bounds hinder a solver's presolve. So they go only to the columns that are
        integer, curved, fixed, or in a big-M row or a term, and the others keep their original
        bounds.
        """
        base = self.base
        lb = self.lb.copy()
        ub = np.maximum(self.lb, self.ub)
        is_needed = base.integer | base.curved_columns() | (lb == ub)[: base.n]
        is_needed |= np.isin(
            np.arange(base.n), np.append(self.rows.matrix.indices, self.term_matrix.indices)
        )
        others = np.flatnonzero(~is_needed)
        lb[others] = base.lb[others]
        ub[others] = base.ub[others]
        return lb, ub

    def _add_event(
        self, lowered: LoweredEvent, compiled: CompiledEvent, box: Box | None
    ) -> RelaxedEvent:
        requirement = lowered.requirement
        circuit = requirement.circuit
        size = requirement.domain.size
        has_twins = circuit.twins is not None and not compiled.is_projected
        numbers = (
            circuit.twins if has_twins else np.arange(size * circuit.n_clauses).reshape(-1, size).T
        )
        distinct, numbers = np.unique(np.asarray(numbers), return_inverse=True)
        binaries = self.add_columns(np.zeros(len(distinct)), np.ones(len(distinct)), True)[
            numbers
        ].reshape(size, -1)
        self.lb[binaries[requirement.weights == 0, 0]] = 1.0
        self.ub[
            binaries[requirement.weights > requirement.budget][:, circuit.mandatory_clauses]
        ] = 0.0
        event = RelaxedEvent(requirement, compiled, binaries, has_twins)
        budget = event.variable_budget
        if budget:
            row = np.bincount(
                [*event.roots, budget.column], np.append(event.sizes, -budget.unit), self.width
            )
            self.add_cuts(sp.csr_array(row[None]), np.zeros(1))
        if compiled.table is None:
            return event
        fixed = compiled.fixed
        directions, factors = self.compiled.scaled_rows(compiled.table.rows(size * fixed)[0])
        event.factors[:, fixed] = factors
        event.is_pending[fixed] = False
        levels = event.values(self.compiled.unscaled(np.zeros(self.base.n)))
        for i, column in enumerate(fixed):
            release = (
                None
                if circuit.mandatory[column]
                else 1.0 * (np.arange(circuit.n_clauses) == event.owner[column])
            )
            self.mixings.append(
                Mixing(event, self.term(directions[[i]]), levels[:, column].copy(), release)
            )
        if not self.compiled.is_huge or circuit.gates:
            known = None if box is None else lowered.largest(box)
            self.add_event_rows(event, np.flatnonzero(event.is_pending), known)
        return event

    def add_event_rows(self, event: RelaxedEvent, columns: Array, m: Array | None = None) -> None:
        """Add some inequalities of an event, the `columns` of its table, as big-M rows at all
        points.
        """
        assert event.compiled.table is not None
        size = len(event.binaries)
        is_grouped = event.requirement.circuit.mandatory[columns] & (len(event.binaries) > 1)
        event.is_pending[columns] = False
        for part in filter(len, [*columns[is_grouped, None], columns[~is_grouped]]):
            matrix, hi = event.compiled.table.rows((size * part[:, None] + np.arange(size)).ravel())
            matrix, factors = self.compiled.scaled_rows(matrix)
            event.factors[:, part] = factors.reshape(-1, size).T
            first = len(self.rows.hi)
            if part[0] in columns[is_grouped]:
                event.factors[:, part[0]] = factors = self.add_group(
                    event, matrix, hi * factors, factors
                )
            else:
                self.add_rows(matrix, hi * factors, event.binaries[:, event.owner[part]].T.ravel())
                event.optional_rows = slice(first, len(self.rows.hi))
                self.rows.active[first:] = np.tile(event.is_active, len(part))
            if m is not None:
                self.rows.m[first:] = np.minimum(
                    self.rows.m[first:], m[:, part].T.ravel() * factors
                )

    def add_group(
        self,
        event: RelaxedEvent,
        matrix: sp.csr_array,
        hi: Array,
        factors: Array,
        is_cut: bool = False,
    ) -> Array:
        """Add a_k @ x - hi[k] <= M_k z_k for each point k. Returns the rows' final scale factors.

        If a_k = mean + along[k] slope for all k, as under one random factor, the rows become
        u + along[k] v - hi[k] <= M_k z_k, on the two terms u = mean @ x and v = slope @ x.
        """
        columns = np.flatnonzero(np.bincount(matrix.indices, minlength=1))
        if len(columns) > _MOST_SHARED_COLUMNS or matrix.nnz < _DENSE * len(columns) * len(hi):
            columns = columns[:0]
        line = None
        if len(columns) > 1:
            common = np.median(factors)
            table = matrix[:, columns].toarray() * (common / factors)[:, None]
            mean = table.mean(axis=0)
            spread = table - mean
            slope = spread[np.abs(spread).sum(axis=1).argmax()]
            along = spread @ slope / ((slope @ slope) or 1.0)
            noise = NOISE * np.abs(table).max(axis=0)
            if slope.any() and (np.abs(spread - along[:, None] * slope) <= noise).all():
                spread_out = selection(columns, self.base.n)
                lines = (
                    sp.csr_array(np.where(np.abs(row) > noise, row, 0.0)[None])
                    for row in (mean, slope)
                )
                columns = np.array([self.term(line @ spread_out) for line in lines])
                table = np.column_stack(
                    [np.ones(len(hi)), np.where(np.abs(along) > NOISE, along, 0.0)]
                )
                matrix = sp.csr_array(table) @ selection(columns, self.width)
                hi = hi * common / factors
                factors = np.full(len(hi), common)
                line = table[:, 1]
        self.groups.append(
            Group(
                event, slice(len(self.rows.hi), len(self.rows.hi) + len(hi)), columns, is_cut, line
            )
        )
        self.add_rows(matrix, hi, event.roots, len(self.groups) - 1)
        return factors

    def of_groups(self, is_marked: Callable[[Group], bool]) -> Array:
        """Which rows are of such a group."""
        return np.array([*map(is_marked, self.groups), False])[self.rows.group]

    @property
    def suits_the_solver(self) -> bool:
        """Whether a solver's cuts and heuristics pay: on logic, on the user's integers, and on rows
        that each have their own columns, as states over time do. They do not while Benders' cuts
        are still to come."""
        is_sparse = any(not group.columns.size for group in self.groups)
        return (self.compiled.has_choices or is_sparse) and not self.projected

    @property
    def projected(self) -> list[RelaxedEvent]:
        return [event for event in self.events if event.compiled.is_projected]

    def bound_term(self, column: int, most: float) -> None:
        """Lower a term's upper bound, and its lower bound too if they would cross. The row t = a @
        x then makes the master infeasible.
        """
        self.ub[column] = min(self.ub[column], most)
        self.lb[column] = min(self.lb[column], self.ub[column])

    def switch_off(self, binaries: Array) -> None:
        """Fix these binaries at 1. One that is fixed at 0 stays so, and the master is then
        infeasible.
        """
        self.lb[binaries] = self.ub[binaries]

    def add_rows(self, matrix: sp.csr_array, hi: Array, binary: Array, group: int = -1) -> None:
        rows = self.rows
        matrix = padded(matrix, self.width)
        with np.errstate(invalid="ignore"):
            m = np.where(np.isfinite(hi), linear_range(matrix, self.lb, self.ub)[1] - hi, -np.inf)
        self.lb[binary[np.isneginf(hi)]] = 1.0
        rows.matrix = sp.vstack([rows.matrix, matrix], "csr")
        rows.hi = np.append(rows.hi, hi)
        rows.m = np.append(rows.m, m)
        rows.binary = np.append(rows.binary, binary)
        rows.group = np.append(rows.group, np.full(len(hi), group))
        rows.release = np.append(rows.release, binary)
        rows.active = np.pad(rows.active, (0, len(hi)))

    def add_pending_rows(self, values: Array) -> None:
        """Of the events' inequalities that are too many to compile, take those that are violated at
        the most points, and add them at all points as big-M rows.
        """
        for event in self.events:
            if event.is_pending.any():
                claimed = 1 - values[event.roots]
                is_violated = event.values(self.compiled.unscaled(values)) > 0
                weights = (
                    np.where(claimed > VIOLATED, claimed, 0.0) @ is_violated * event.is_pending
                )
                count = min(_COLUMNS_PER_ROUND, np.count_nonzero(weights))
                self.add_event_rows(event, np.sort(np.argsort(-weights, kind="stable")[:count]))

    def row_values(self, values: Array) -> Array:
        return self.rows.matrix @ self.filled(values) - self.rows.hi

    def narrow(self, columns: Array, lb: Array, ub: Array) -> None:
        """Take bounds on columns.

        Rounding can make them cross, and a proof of that is left to the master.
        """
        whole = self.integer[columns]
        lb = np.where(whole, np.ceil(lb - VIOLATED), lb)
        ub = np.where(whole, np.floor(ub + VIOLATED), ub)
        lb = np.clip(lb, self.lb[columns], self.ub[columns])
        self.ub[columns] = np.clip(ub, lb, self.ub[columns])
        self.lb[columns] = lb

    def quantile(self, event: RelaxedEvent, levels: Array) -> Array:
        """The quantile bound q: if t + levels[k] <= 0 wherever the event holds, then t <= -q.

        q is the highest level, along the last axis, that is left once the budget is spent: first on
        the points that are known to fail, and then on the highest. It is at least the level of any
        point that must hold.
        """
        quantile = event.requirement.quantile(np.where(self.lb[event.roots] > 0, np.inf, levels))
        firm = np.where(self.ub[event.roots] == 0, levels, -np.inf).max(axis=-1)
        # If the points that are known to fail overspend the budget, the master is left to prove it.
        return np.maximum(np.where(np.isposinf(quantile), -np.inf, quantile), firm)

    @property
    def needs_m(self) -> Array:
        """Which big-M rows may be violated, and have a binary that is free."""
        rows = self.rows
        return (rows.m > tuning.LEAST_M) & (self.lb[rows.binary] < self.ub[rows.binary])

    def open_points(self, mixing: Mixing) -> Array:
        """The points whose level the term's bound does not settle, highest first."""
        is_open = (mixing.levels > VIOLATED / 4 - self.ub[mixing.term]) & (
            self.lb[mixing.event.roots] == 0
        )
        points = np.flatnonzero(is_open & (mixing.release is None or mixing.event.is_active))
        return points[np.argsort(-mixing.levels[points], kind="stable")]

    def total_m(self) -> float:
        """The sum of all M, by which tightening is measured."""
        total = np.minimum(self.rows.m[self.needs_m & self.rows.active], _LARGE_M).sum()
        for mixing in self.mixings:
            total += np.minimum(
                mixing.levels[self.open_points(mixing)] + self.ub[mixing.term], _LARGE_M
            ).sum()
        return float(total)
