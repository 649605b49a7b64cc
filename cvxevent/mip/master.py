"""The master problem: a relaxation written out as one mixed-integer form.

With z_k = 1 where point k is given up, or a clause of it is off, it minimises the objective subject
to the ordinary constraints, the cuts, and

    terms:   t = a @ x
    big-M:   a_i @ x - b_i <= M_i z_i, for the rows that are active
    mixing:  t + d_k <= 0 unless z_k = 1, in the extended formulation of Luedtke, Ahmed and
             Nemhauser (2010), which is called a chain of steps here
    logic:   the gates, on each point's binaries
    budget:  sum(p_k z_k) <= 1 - alpha
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.backends.convex.form import StandardForm
from cvxevent.bounds import big_m
from cvxevent.expressions.matrices import entry_rows, selection
from cvxevent.mip.event import RelaxedEvent
from cvxevent.mip.relaxation import Mixing, Relaxation
from cvxevent.tuning import LEAST_M, VIOLATED

# Rows, columns and values.
Entries = tuple[Array, Array, Array]


@dataclass(frozen=True)
class Solution:
    """`values` are of the relaxation's columns, and `raw` of the master's.

    A solution of the master's `curved` form has no columns for epigraphs.
    """

    values: Array
    raw: Array
    objective: float
    has_epigraphs: bool


@dataclass(frozen=True)
class Chain:
    """A mixing set in the master: its points, their steps' columns, and the heights between which
    those lead down.

    The points of each step begin at `firsts`. From `row` on come its own row, one for each point's
    release, and one for each pair of steps.
    """

    mixing: Mixing
    points: Array
    firsts: Array
    steps: Array
    heights: Array
    row: int


class Master:
    """The columns of `curved` are the relaxation's `columns` and then the steps. `form` is its
    outer approximation.

    If it `lacks_m`, rows were left out for want of an M.
    """

    def __init__(
        self, relaxation: Relaxation, cutoff: float, error: float, is_plain: bool = False
    ) -> None:
        """`error` is what the objective may lose to fewer tangents.

        If it `is_plain`, the mixing sets that logic can release are big-M rows and have no steps.
        """
        self.relaxation = r = relaxation
        self.lacks_m = False
        self._cutoff = cutoff
        # The rows so far, on the relaxation's columns and then the steps
        self._entries = [_entries_of(r.base.matrix)]
        self._limits = [(r.base.lo, r.base.hi)]
        self._keys = [_keys("ordinary", np.arange(len(r.base.hi)))]
        self._height = len(r.base.hi)
        self._width = r.width

        self._add_big_m_rows()
        for key, (matrix, lo, hi) in r.cuts.items():
            self._add(_keys(key, np.arange(len(hi))), lo, hi, _entries_of(matrix))
        self._add_conjunctions()
        is_in_big_m_or_cut = self._used()
        added = [self._add_mixing(mixing, is_plain) for mixing in r.mixings]
        chains = [chain for chain in added if chain is not None]
        used = self._used()
        for event in r.events:
            self._add_logic_and_budget(event, used)
        self._add(_keys("terms", r.terms), 0.0, np.zeros(len(r.terms)), _entries_of(r.definitions))

        # Of the relaxation's columns, x and those that some row uses are kept.
        is_kept = np.append(self._used(), np.ones(self._width - r.width, dtype=bool))
        is_kept[: r.base.n] = True
        self.columns = np.flatnonzero(is_kept[: r.width])
        self.place = np.cumsum(is_kept) - 1
        self.chains = [replace(chain, steps=self.place[chain.steps]) for chain in chains]
        self.curved = self._assembled(is_kept, self._integer_columns(is_in_big_m_or_cut, chains))
        without_curves = replace(self.curved, hessian=None, cones=None)
        self.form = r.outer.linearised(without_curves, error / r.base.unit)

    def _integer_columns(self, is_in_big_m_or_cut: Array, chains: list[Chain]) -> Array:
        """Which of the relaxation's columns, and of the steps, are declared integer.

        Without logic or the user's integers the steps are, since a branch on one splits its chain
        in two. A binary that is only in v <= z and the budget can then be continuous. Otherwise the
        binaries are integer, and the steps are not.
        """
        r = self.relaxation
        is_integer = is_in_big_m_or_cut.copy()
        is_integer[: r.base.n] = True
        for event in r.events:
            is_integer[event.binaries] |= r.base.is_mixed_integer or bool(event.circuit.gates)
        is_integer &= r.integer
        is_integer[list(r.conjunctions.values())] = True
        is_integer = np.pad(is_integer, (0, self._width - r.width))
        for chain in chains:
            has_choices = r.base.is_mixed_integer or bool(chain.mixing.event.circuit.gates)
            is_integer[chain.steps] = chain.mixing.release is None and not has_choices
        return is_integer

    def _assembled(self, is_kept: Array, is_integer: Array) -> StandardForm:
        base = self.relaxation.base
        count = int(is_kept.sum())
        rows, columns, data = map(np.concatenate, zip(*self._entries, strict=True))
        matrix = sp.csr_array((data, (rows, self.place[columns])), shape=(self._height, count))
        matrix.eliminate_zeros()
        lo, hi = map(np.concatenate, zip(*self._limits, strict=True))
        lb, ub = self.relaxation.bounds_for_solver()
        steps = self._width - len(lb)
        return replace(
            base.widened(count),
            matrix=matrix,
            lo=lo,
            hi=hi,
            sizes=np.append(base.sizes, np.ones(count - base.n)),
            lb=np.append(lb, np.zeros(steps))[is_kept],
            ub=np.append(ub, np.ones(steps))[is_kept],
            integer=is_integer[is_kept],
        )

    @cached_property
    def keys(self) -> Array:
        """A number for each column and then each row, by which it is known again in the next
        master.
        """
        columns = [
            _keys("columns", self.columns),
            *(_keys(c.mixing, c.points[c.firsts]) for c in self.chains),
        ]
        tangents = _keys("tangents", np.arange(len(self.form.hi) - self._height))
        epigraphs = _keys("epigraphs", np.arange(self.form.n - self.curved.n))
        return np.concatenate([*columns, epigraphs, *self._keys, tangents])

    @property
    def under_cutoff(self) -> StandardForm:
        """`form` with a last row on the objective, if there is a cutoff."""
        form = self.form
        limit = np.full(1, self._cutoff / self.form.unit - self.form.constant)
        return form.with_rows(sp.csr_array(form.cost[None]), limit) if np.isfinite(limit) else form

    @cached_property
    def free_integers(self) -> Array:
        """The relaxation's integer columns that are here, and not fixed."""
        columns = self.columns
        form = self.form
        return columns[self.relaxation.integer[columns] & (form.lb < form.ub)[: len(columns)]]

    @cached_property
    def free_binaries(self) -> Array:
        """Those of them that are the events'."""
        return self.free_integers[self.free_integers >= self.relaxation.base.n]

    def read(self, raw: Array) -> Solution:
        """A binary that is not in the master is 0."""
        r = self.relaxation
        count = len(self.columns)
        values = np.where(r.integer, np.clip(0.0, r.lb, r.ub), 0.0)
        values[self.columns] = np.clip(raw[:count], self.form.lb[:count], self.form.ub[:count])
        is_linear = len(raw) == self.form.n
        objective = (self.form if is_linear else self.curved).value(raw)
        return Solution(r.filled(values), raw, objective, is_linear)

    def start(self, values: Array) -> Array:
        """The master's integers at a point of the relaxation, and NaN elsewhere."""
        form = self.form
        raw = np.zeros(self.form.n)
        values = self.relaxation.filled(values)
        for needs, column in self.relaxation.conjunctions.items():
            values[column] = values[list(needs)].min()
        raw[: len(self.columns)] = values[self.columns]
        for chain in self.chains:
            raw[chain.steps] = chain.heights[:-1] + values[chain.mixing.term] > VIOLATED
        return np.where(form.integer, np.clip(raw, form.lb, form.ub), np.nan)

    def _add(self, keys: Array, lo: Array | float, hi: Array, *entries: Entries) -> None:
        self._entries += [(self._height + rows, columns, data) for rows, columns, data in entries]
        self._limits.append((np.broadcast_to(lo, len(hi)), hi))
        self._keys.append(keys)
        self._height += len(hi)

    def _used(self) -> Array:
        """Which of the relaxation's columns are in the rows so far, beside the ordinary ones."""
        columns = np.concatenate([columns for _, columns, _ in self._entries[1:]])
        return np.bincount(columns, minlength=self._width)[: self.relaxation.width] > 0

    def _add_big_m_rows(self) -> None:
        r = self.relaxation
        rows = self.relaxation.rows
        wanted = rows.active & (r.lb[rows.binary] == 0)
        index = np.flatnonzero(wanted)
        m = np.where(r.ub[rows.binary[index]] == 0, 0.0, rows.m[index])
        has_m = m < r.largest_m(abs(rows.matrix[index]) @ r.sizes)
        self.lacks_m = not has_m.all()
        index = index[has_m]
        releases = np.arange(len(index)), rows.release[index], big_m.coefficients(m[has_m], LEAST_M)
        self._add_released(_keys("big-M", index), rows.matrix[index], rows.hi[index], releases)

    def _add_released(self, keys: Array, matrix: sp.csr_array, hi: Array, by: Entries) -> None:
        """The rows matrix @ columns - hi <= sum(M z), where `by` has each M's row and binary."""
        rows, binaries, m = (part[by[2] != 0] for part in by)
        self._add(keys, -np.inf, hi, _entries_of(matrix), (rows, binaries, -m))

    def _add_conjunctions(self) -> None:
        """A conjunction that some row uses is at most each of the binaries that it needs."""
        used = self._used()
        links = []
        for needs, column in reversed(self.relaxation.conjunctions.items()):
            if used[column]:
                used[list(needs)] = True
                links += [(column, need) for need in needs]
        columns, needed = np.array(links, dtype=int).reshape(-1, 2).T
        self._add_at_most(_keys("conjunctions", columns * 1_000_003 + needed), columns, needed)

    def _add_mixing(self, mixing: Mixing, is_plain: bool) -> Chain | None:
        r = self.relaxation
        points = r.open_points(mixing)
        cap = r.ub[mixing.term]
        if points.size and not mixing.levels[points[0]] + cap < r.largest_m(r.sizes[mixing.term]):
            self.lacks_m = True
        elif mixing.release is None:
            return self._add_chain(mixing, points[: mixing.length], 0)
        elif mixing.lifted is None and not is_plain:
            return self._add_chain(mixing, points, int(mixing.release.argmax()))
        elif points.size:
            self._add_rows_of(mixing, points)
        return None

    def _add_chain(self, mixing: Mixing, points: Array, clause: int) -> Chain | None:
        """The extended formulation of the mixing set t + d_k <= 0 on these points, highest first.

        Let h_1 > ... > h_m be the distinct levels, and h_{m+1} the level at which t's own bound
        takes over. Step v_i says that the level h_i is given up, and z_k that the point k has this
        clause off.

            level:    t - sum((h_i - h_{i+1}) v_i) <= -h_1
            release:  v_i <= z_k, for each point k at the level h_i
            order:    v_{i+1} <= v_i
        """
        if not len(points):
            return None
        levels = mixing.levels[points]
        is_first = np.diff(levels, prepend=np.inf) < 0
        firsts = np.flatnonzero(is_first)
        heights = np.append(levels[is_first], -self.relaxation.ub[mixing.term])
        steps = self._width + np.arange(len(firsts))
        self._width += len(steps)
        chain = Chain(mixing, points, firsts, steps, heights, self._height)

        drops = np.diff(heights)
        # A solver would take a smaller drop for none, and a larger one only relaxes the row.
        slopes = np.append(1.0, np.minimum(drops, -VIOLATED * (drops < 0)))
        level = np.zeros(len(slopes), dtype=int), np.append(mixing.term, steps), slopes
        self._add(_keys((mixing, "level"), np.zeros(1)), -np.inf, -heights[:1], level)

        step_of_point = steps[is_first.cumsum() - 1]
        switches = mixing.event.binaries[points, clause]
        self._add_at_most(_keys((mixing, "release"), points), step_of_point, switches)

        self._add_at_most(_keys((mixing, "order"), points[firsts[1:]]), steps[1:], steps[:-1])
        return chain

    def _add_at_most(self, keys: Array, smaller: Array, larger: Array) -> None:
        """A row for each pair of these columns, which says that the first is at most the second."""
        rows = np.arange(len(smaller))
        ones = np.ones(len(smaller))
        self._add(keys, -np.inf, np.zeros(len(rows)), (rows, smaller, ones), (rows, larger, -ones))

    def _add_rows_of(self, mixing: Mixing, points: Array) -> None:
        """A big-M row for each point k, with M_k = levels[k] + ub(t):

            plain:   t + levels[k] <= M_k (release @ z_k)
            lifted:  t + levels[k] <= sum_j min(R_kj, M_k) (z_kj - z_k,parent(j))

        R_kj is what clause j can relieve the cut by; see `RelaxedEvent.coefficients`.
        """
        r = self.relaxation
        event = mixing.event
        m = big_m.coefficients(mixing.levels[points] + r.ub[mixing.term], LEAST_M)[:, None]
        if mixing.lifted is None:
            table = m * mixing.release
        else:
            table = event.coefficients(event.relief(mixing.lifted, r.lb, r.ub, points), m)
        rows, clauses = np.nonzero(table)
        releases = rows, event.binaries[points[rows], clauses], table[rows, clauses]
        terms = selection(np.full(len(points), mixing.term), r.width)
        self._add_released(_keys((mixing, "rows"), points), terms, -mixing.levels[points], releases)

    def _add_logic_and_budget(self, event: RelaxedEvent, used: Array) -> None:
        """The rows of `event.logic` at each active point, and the chance constraint itself:

            sum(sizes[k] z_k) <= capacity

        A point whose binary is in no other row is left out of that, unless it is fixed at 1.
        """
        requirement = event.requirement
        binaries = event.binaries
        points = np.flatnonzero(event.is_active)
        if event.circuit.gates and points.size:
            gates, lo, hi = event.logic
            rows = (np.arange(len(points))[:, None] * len(lo) + entry_rows(gates)).ravel()
            entries = (
                rows,
                binaries[points][:, gates.indices].ravel(),
                np.tile(gates.data, len(points)),
            )
            keys = _keys(event, (points[:, None] * len(lo) + np.arange(len(lo))).ravel())
            self._add(keys, np.tile(lo, len(points)), np.tile(hi, len(points)), entries)
        is_given_up = self.relaxation.lb[event.roots] > 0
        points = np.flatnonzero(
            used[event.roots] | (event.is_active & bool(event.circuit.gates)) | is_given_up
        )
        budget = 0 * points, event.roots[points], requirement.sizes[points]
        self._add(_keys(event, np.full(1, -1)), -np.inf, requirement.capacity(), budget)


def _keys(owner: Hashable, index: Array) -> Array:
    return hash((owner,)) // 2 + index.astype(np.int64)


def _entries_of(matrix: sp.csr_array) -> Entries:
    return entry_rows(matrix), matrix.indices, matrix.data
