"""The master problem: a relaxation written out as one mixed-integer form.

A mixing set t + d_k <= 0, with d sorted downwards, becomes t - sum((d_i - d_{i+1}) v_i) <= -d_1 with steps
v_1 >= v_2 >= ..., where v_i can be 1 only if point i is released (Luedtke, Ahmed and Nemhauser 2010). Points of equal
level share a step.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.backends.convex.form import StandardForm
from cvxevent.expressions.linear import entry_rows
from cvxevent.mip.event import Event
from cvxevent.mip.relaxation import Mixing, Relaxation
from cvxevent.tuning import LEAST_M, VIOLATED

# Rows, columns and values.
Entries = tuple[Array, Array, Array]


@dataclass(frozen=True)
class Solution:
    """`values` are of the relaxation's columns, and `raw` of the master's. SCIP's has no epigraphs."""

    values: Array
    raw: Array
    objective: float
    has_epigraphs: bool


@dataclass(frozen=True)
class Chain:
    """A mixing set in the master: its points, their steps' columns, and the heights between which those lead down.

    The points of each step begin at `firsts`. From `row` on come its own row, one for each point's release, and one
    for each pair of steps.
    """

    mixing: Mixing
    points: Array
    firsts: Array
    steps: Array
    heights: Array
    row: int


class Master:
    """The columns of `curved` are the relaxation's `columns` and then the steps. `form` is its outer approximation.

    If it `lacks_m`, rows were left out for want of an M.
    """

    def __init__(self, relaxation: Relaxation, cutoff: float, error: float, is_plain: bool = False) -> None:
        """`error` is what the objective may lose to fewer tangents.

        If it `is_plain`, the mixing sets that logic can release are big-M rows and have no steps.
        """
        self.relaxation, r, base = relaxation, relaxation, relaxation.base
        self._entries, self._limits = list[Entries](), list[tuple[Array, Array]]()
        self._height, self._width, self.lacks_m = len(base.hi), r.width, False
        self._keys = [_keys("ordinary", np.arange(len(base.hi)))]
        self._add_big_m_rows()
        for key, (matrix, lo, hi) in r.cuts.items():
            self._add(_keys(key, np.arange(len(hi))), lo, hi, _entries_of(matrix))
        self._add_conjunctions()
        is_whole = np.append(r.integer[: base.n], np.zeros(r.width - base.n, dtype=bool)) | self._used()
        chains = [chain for mixing in r.mixings if (chain := self._add_mixing(mixing, is_plain))]
        used = self._used()
        for event in r.events:
            self._add_logic(event, used)
        self._add(_keys("terms", r.terms), 0.0, np.zeros(len(r.terms)), _entries_of(r.definitions))

        is_used, steps = self._used(), self._width - r.width
        is_used[: base.n] = True
        self.columns = np.flatnonzero(is_used)
        self.place = np.cumsum(np.append(is_used, np.ones(steps, dtype=bool))) - 1
        self.chains = [replace(chain, steps=self.place[chain.steps]) for chain in chains]
        # To branch on a step halves a chain. Whole steps leave whole the binaries that only release steps.
        has_whole_steps = np.zeros(steps, dtype=bool)
        for chain in chains:
            if chain.mixing.release is None and not (base.is_mixed_integer or chain.mixing.event.circuit.gates):
                has_whole_steps[chain.steps - r.width] = True
        for event in r.events:
            is_whole[event.binaries] |= base.is_mixed_integer or bool(event.circuit.gates)
        is_whole &= r.integer
        is_whole[list(r.conjunctions.values())] = True
        rows, columns, data = map(np.concatenate, zip(_entries_of(base.matrix), *self._entries, strict=True))
        lo, hi = map(np.concatenate, zip((base.lo, base.hi), *self._limits, strict=True))
        count = len(self.columns) + steps
        matrix = sp.csr_array((data, (rows, self.place[columns])), shape=(self._height, count))
        matrix.eliminate_zeros()
        lb, ub = r.bounds_for_solver()
        self.curved = replace(
            base.widened(count), matrix=matrix, lo=lo, hi=hi, sizes=np.append(base.sizes, np.ones(count - base.n)),
            lb=np.append(lb[is_used], np.zeros(steps)), ub=np.append(ub[is_used], np.ones(steps)),
            integer=np.append(is_whole[is_used], has_whole_steps),
        )  # fmt: skip
        self.form = r.outer.linearised(replace(self.curved, hessian=None, cones=None), error / base.unit)
        self._cutoff = cutoff

    @cached_property
    def keys(self) -> Array:
        """A number for each column and then each row, by which it is known again in the next master."""
        columns = [_keys("columns", self.columns), *(_keys(c.mixing, c.points[c.firsts]) for c in self.chains)]
        tangents = _keys("tangents", np.arange(len(self.form.hi) - self._height))
        epigraphs = _keys("epigraphs", np.arange(self.form.n - self.curved.n))
        return np.concatenate([*columns, epigraphs, *self._keys, tangents])

    @property
    def under_cutoff(self) -> StandardForm:
        """With a last row on the objective, if there is a cutoff: HiGHS ignores `objective_bound` when it branches."""
        form, limit = self.form, np.full(1, self._cutoff / self.form.unit - self.form.constant)
        return form.with_rows(sp.csr_array(form.cost[None]), limit) if np.isfinite(limit) else form

    @cached_property
    def free_integers(self) -> Array:
        """The relaxation's integer columns that are here, and not fixed."""
        columns, form = self.columns, self.form
        return columns[self.relaxation.integer[columns] & (form.lb < form.ub)[: len(columns)]]

    @cached_property
    def free_binaries(self) -> Array:
        """Those of them that are the events'."""
        return self.free_integers[self.free_integers >= self.relaxation.base.n]

    def read(self, raw: Array) -> Solution:
        """A binary that is not in the master is 0."""
        r, count = self.relaxation, len(self.columns)
        values = np.where(r.integer, np.clip(0.0, r.lb, r.ub), 0.0)
        values[self.columns] = np.clip(raw[:count], self.form.lb[:count], self.form.ub[:count])
        is_linear = len(raw) == self.form.n
        objective = (self.form if is_linear else self.curved).value(raw)
        return Solution(r.filled(values), raw, objective, is_linear)

    def start(self, values: Array) -> Array:
        """The master's integers at a point of the relaxation, and NaN elsewhere."""
        form, raw = self.form, np.zeros(self.form.n)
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
        """Which of the relaxation's columns are in the rows so far."""
        columns = np.concatenate([columns for _, columns, _ in self._entries])
        return np.bincount(columns, minlength=self._width)[: self.relaxation.width] > 0

    def _add_big_m_rows(self) -> None:
        r, rows = self.relaxation, self.relaxation.rows
        wanted, is_firm = rows.active & (r.lb[rows.binary] == 0), (r.ub[rows.binary] == 0) | (rows.m <= 0)
        index = np.flatnonzero(wanted)
        index = index[is_firm[index] | (rows.m[index] < r.largest_m(abs(rows.matrix[index]) @ r.sizes))]
        self.lacks_m = len(index) < wanted.sum()
        released = np.flatnonzero(~is_firm[index])
        releases = released, rows.release[index[released]], -np.maximum(rows.m[index[released]], LEAST_M)
        self._add(_keys("big-M", index), -np.inf, rows.hi[index], _entries_of(rows.matrix[index]), releases)

    def _add_conjunctions(self) -> None:
        used, links = self._used(), []
        for needs, column in reversed(self.relaxation.conjunctions.items()):
            if used[column]:
                used[list(needs)] = True
                links += [(column, need) for need in needs]
        (columns, needed), index = np.array(links, dtype=int).reshape(-1, 2).T, np.arange(len(links))
        keys, ones = _keys("conjunctions", columns * 1_000_003 + needed), np.ones(len(links))
        self._add(keys, -np.inf, 0 * ones, (index, columns, ones), (index, needed, -ones))

    def _add_mixing(self, mixing: Mixing, is_plain: bool) -> Chain | None:
        r = self.relaxation
        points, cap = r.open_points(mixing), r.ub[mixing.term]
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
        """Each step needs that clause of its point to be off."""
        if not (count := len(points)):
            return None
        is_first = np.diff(levels := mixing.levels[points], prepend=np.inf) < 0
        firsts, heights = np.flatnonzero(is_first), np.append(levels[is_first], -self.relaxation.ub[mixing.term])
        chain = Chain(mixing, points, firsts, v := self._width + np.arange(len(firsts)), heights, self._height)
        self._width += len(v)
        drops, ones, each, later = np.diff(heights), np.ones(count), 1 + np.arange(count), count + np.arange(1, len(v))
        slopes = np.append(1.0, np.minimum(drops, -VIOLATED * (drops < 0)))
        level = np.zeros(len(v) + 1, dtype=int), np.append(mixing.term, v), slopes
        releases = (each, v[is_first.cumsum() - 1], ones), (each, mixing.event.binaries[points, clause], -ones)
        pairs = (later, v[1:], ones[1 : len(v)]), (later, v[:-1], -ones[1 : len(v)])
        keys = _keys((mixing, "release"), np.append(-1, points)), _keys((mixing, "pair"), points[firsts[1:]])
        hi = np.append(-heights[0], np.zeros(count + len(later)))
        self._add(np.concatenate(keys), -np.inf, hi, level, *releases, *pairs)
        return chain

    def _add_rows_of(self, mixing: Mixing, points: Array) -> None:
        """A big-M row for each point. A dropped clause lowers a lifted cut only by its multipliers times their M."""
        r, event, index = self.relaxation, mixing.event, np.arange(len(points))
        table = np.maximum(mixing.levels[points] + r.ub[mixing.term], LEAST_M)[:, None]
        if mixing.lifted is None:
            table = table * mixing.release
        else:
            table = event.coefficients(event.relief(mixing.lifted, r.lb, r.ub, points), table)
        rows, clauses = np.nonzero(table)
        terms = index, np.full(len(points), mixing.term), np.ones(len(points))
        releases = rows, event.binaries[points[rows], clauses], -table[rows, clauses]
        self._add(_keys((mixing, "rows"), points), -np.inf, -mixing.levels[points], terms, releases)

    def _add_logic(self, event: Event, used: Array) -> None:
        requirement, binaries = event.requirement, event.binaries
        if event.circuit.gates and (points := np.flatnonzero(event.is_carried)).size:
            gates, lo, hi = event.logic
            rows = (np.arange(len(points))[:, None] * len(lo) + entry_rows(gates)).ravel()
            entries = rows, binaries[points][:, gates.indices].ravel(), np.tile(gates.data, len(points))
            keys = _keys(event, (points[:, None] * len(lo) + np.arange(len(lo))).ravel())
            self._add(keys, np.tile(lo, len(points)), np.tile(hi, len(points)), entries)
        is_given_up = self.relaxation.lb[event.roots] > 0
        points = np.flatnonzero(used[event.roots] | (event.is_carried & bool(event.circuit.gates)) | is_given_up)
        budget = 0 * points, event.roots[points], requirement.sizes[points]
        self._add(_keys(event, np.full(1, -1)), -np.inf, requirement.capacity(), budget)


def _keys(owner: Hashable, index: Array) -> Array:
    return hash((owner,)) // 2 + index.astype(np.int64)


def _entries_of(matrix: sp.csr_array) -> Entries:
    return entry_rows(matrix), matrix.indices, matrix.data
