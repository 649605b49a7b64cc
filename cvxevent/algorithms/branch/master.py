"""The master problem of a relaxation: big-M rows, the logic and the budgets, and mixing sets.

A mixing set a @ x + d_k <= 0, with d sorted downwards, becomes a @ x - sum((d_i - d_{i+1}) v_i) <= -d_1 with
v_1 >= v_2 >= ... and v_i at most point i's switch (Luedtke, Ahmed and Nemhauser 2010).
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxevent.algorithms.branch.families import ranking
from cvxevent.algorithms.branch.relaxation import VIOLATED, Event, Family, Mixing, Relaxation
from cvxevent.arrays import Array
from cvxevent.backends.convex.outer import Outer
from cvxevent.expressions.linear import entry_rows

# In scaled units. A larger M times a solver's tolerance on binaries is no longer negligible.
LARGEST_M = 1e5
# The least M, and the least step of a mixing set, that is worth a coefficient.
_LEAST_M = 1e-5
_FAINT = 1e-13
# A family gets steps if more than this share of its pairs of rows are in order.
_ORDERED = 0.8


class Master:
    """`form` is linear. Its columns are x, the `used` switches, lines' terms, the steps, and `outer`'s."""

    def __init__(self, relaxation: Relaxation, outer: Outer, cutoff: float, error: float, spared: Array) -> None:
        """`error` is what the objective may lose to fewer tangents, in the form's units. `spared` rows stay out."""
        self._relaxation, self.outer, r = relaxation, outer, relaxation
        base, self._n = r.base, r.base.n
        self._entries: list[tuple[Array, Array, Array]] = []
        self._limits: list[Array] = []
        self._ranges: list[tuple[float, float]] = []  # Of the lines' terms.
        self._steps: dict[tuple[int, ...], int] = {}  # The column of each, by the columns that it needs.
        self.corners: list[Array] = []  # Solutions of its relaxation, under various costs.
        self._height, self._width = 0, base.n + len(r.least)
        wanted, is_firm = r.active & (r.least[r.switch] == 0), r.is_firm
        wanted[spared] = False
        self.rows = rows = np.flatnonzero(wanted & (is_firm | (r.upper < LARGEST_M)))
        self.lacks_m = len(rows) < wanted.sum()
        self._add_rows(rows, np.where(is_firm[rows], 0.0, np.maximum(r.upper[rows], _LEAST_M)))
        terms = len(self._ranges)
        self.tails = [(mixing, tail) for mixing in r.mixings if (tail := self._add_mixing(mixing)) is not None]
        needed = np.zeros(self._width, dtype=bool)
        needed[np.concatenate([columns for _, columns, _ in self._entries])] = True
        needed[base.n : base.n + len(r.least)] |= r.least > 0
        self.budgets = np.array([len(base.hi) + self._add_logic(event, needed[base.n :]) for event in r.events])
        row, column, data = map(np.concatenate, zip(*self._entries, strict=True))
        needed[column], needed[: base.n] = True, True
        self._place = np.cumsum(needed) - 1
        self.used = np.flatnonzero(needed[base.n : base.n + len(r.least)])
        count, steps = int(needed.sum()), self._width - base.n - len(r.least)
        matrix = sp.csr_array((data, (row, self._place[column])), shape=(self._height, count))
        matrix.eliminate_zeros()
        ones, (least, most) = np.ones(steps - terms), np.reshape(self._ranges, (-1, 2)).T
        form = replace(
            replace(base, hessian=None, cones=None).widened(count),
            lb=np.concatenate([r.lb, r.least[self.used], least, 0 * ones]),
            ub=np.concatenate([r.ub, np.maximum(r.most, r.least)[self.used], most, ones]),
            integer=np.concatenate([base.integer, np.ones(len(self.used), dtype=bool), np.arange(steps) >= terms]),
            sizes=np.append(base.sizes, np.ones(count - base.n)),
        )  # fmt: skip
        self.form = form = outer.linearised(form.with_rows(matrix, np.concatenate(self._limits)), error)
        limit = np.full(1, cutoff / form.unit - form.constant)
        self.under_cutoff = form.with_rows(sp.csr_array(form.cost[None]), limit) if np.isfinite(cutoff) else form

    @property
    def n_free(self) -> int:
        """The integers that are not fixed."""
        return int((self.form.integer & (self.form.lb < self.form.ub))[: self._n + len(self.used)].sum())

    @property
    def size(self) -> int:
        return self.form.n + len(self.form.hi)

    def _add(self, limits: Array, *entries: tuple[Array, Array, Array]) -> None:
        self._entries += [(self._height + rows, columns, data) for rows, columns, data in entries]
        self._limits.append(limits)
        self._height += len(limits)

    def _add_rows(self, rows: Array, m: Array) -> None:
        """A family on a line gets a column for each of its two terms, which leaves its rows three entries each."""
        r, index = self._relaxation, np.arange(len(rows))
        entries, is_plain, releases = [], ~r.on_lines[rows], self._n + r.switch[rows]
        on_lines = [(r.families[i], np.flatnonzero(r.family[rows] == i)) for i in np.unique(r.family[rows[~is_plain]])]
        for family, mine in on_lines:
            assert family.line is not None
            both = sp.vstack([family.line.mean, family.line.slope], format="csr")
            pair, points = np.arange(2), rows[mine] - family.span.start
            for sign in (1.0, -1.0):
                defined = (
                    (entry_rows(both), both.indices, sign * both.data),
                    (pair, self._width + pair, np.full(2, -sign)),
                )
                self._add(np.zeros(2), *defined)
            weights = r.factors[rows[mine]] / np.median(r.factors[family.span])
            for term, values in enumerate((weights, weights * family.line.along[points])):
                entries.append(
                    (mine, np.full(len(mine), self._width + term), np.where(np.abs(values) > _FAINT, values, 0.0))
                )
            self._width += 2
            self._ranges += [(-np.inf, np.inf), (family.line.least, family.line.most)]
        for family, mine in on_lines:
            self._add_order(family, rows, mine[m[mine] > 0], releases)
        part = r.matrix[rows[is_plain]]
        entries += [(index[is_plain][entry_rows(part)], part.indices, part.data)]
        self._add(r.hi[rows], *entries, (index[m > 0], releases[m > 0], -m[m > 0]))

    def _add_order(self, family: Family, rows: Array, mine: Array, releases: Array) -> None:
        """A row can fail only if all that lie above it do. So it is released by a step, which needs its own switch
        and their steps. Families that put the points in one order share the steps."""
        order, above = ranking(self._relaxation, family, rows[mine])
        if above.sum() <= _ORDERED * len(mine) * (len(mine) - 1) / 2 or not order.size:
            return
        mine, links = mine[order], []
        for i, is_parent in zip(mine, above & ~(above.astype(np.float32) @ above.astype(np.float32) > 0), strict=True):
            needs = (int(releases[i]), *releases[mine[is_parent]].tolist())
            if needs not in self._steps:
                self._steps[needs], self._width = self._width, self._width + 1
                links += [(self._steps[needs], other) for other in needs]
            releases[i] = self._steps[needs]
        steps, needed = np.array(links, dtype=int).reshape(-1, 2).T
        index, ones = np.arange(len(links)), np.ones(len(links))
        self._add(0 * ones, (index, steps, ones), (index, needed, -ones))

    def _add_mixing(self, mixing: Mixing) -> int | None:
        """Returns the column of the last step, if that stands for more points than one."""
        r, roots, direction = self._relaxation, mixing.event.roots, mixing.direction
        points = np.flatnonzero((mixing.levels + mixing.cap > _LEAST_M) & (r.least[roots] == 0))
        if not mixing.cap + mixing.levels[points].max(initial=-np.inf) < LARGEST_M and (
            points.size or mixing.cap == np.inf
        ):
            self.lacks_m |= not mixing.is_implied
            return None
        order = points[np.argsort(-mixing.levels[points], kind="stable")][: mixing.length]
        heights, count = np.append(mixing.levels[order], -mixing.cap), len(order)
        v, chain = self._width + np.arange(count), np.arange(count)
        self._width += count
        steps = np.diff(heights)
        self._add(
            np.append(-heights[0], np.zeros(max(2 * count - 1, 0))),
            (np.zeros(direction.nnz, dtype=int), direction.indices, direction.data),
            (np.zeros(count, dtype=int), v, np.where(steps < 0, np.minimum(steps, -VIOLATED), 0.0)),
            (1 + chain, v, np.ones(count)),
            (1 + chain, self._n + roots[order], -np.ones(count)),
            (count + chain[1:], v[1:], np.ones(len(v[1:]))),
            (count + chain[1:], v[:-1], -np.ones(len(v[1:]))),
        )
        return int(v[-1]) if 0 < count < len(points) else None

    def _add_logic(self, event: Event, needed: Array) -> int:
        """Returns the budget's row."""
        requirement, switches = event.requirement, event.switches
        points = np.flatnonzero(needed[switches].any(axis=1))
        if requirement.circuit.gates and points.size:
            gates = requirement.circuit.gate_matrix()
            rows = sp.kron(sp.eye_array(len(points)), gates, format="csr")
            columns = self._n + switches[points].ravel()[rows.indices]
            self._add(np.tile(-gates.sum(axis=1), len(points)), (entry_rows(rows), columns, -rows.data))
        budget = np.zeros(len(points), dtype=int), self._n + event.roots[points], requirement.sizes[points]
        self._add(requirement.capacity(), budget)
        return self._height - 1

    def read(self, point: Array) -> tuple[Array, Array]:
        """x, and how far each switch is off."""
        off = self._relaxation.least.copy()
        off[self.used] = np.clip(point[self._n : self._n + len(self.used)], 0.0, 1.0)
        return point[: self._n], off

    def lengthen(self, point: Array) -> bool:
        """Tell more levels apart in each mixing set whose last step the point uses."""
        short = [mixing for mixing, tail in self.tails if point[self._place[tail]] > VIOLATED]
        for mixing in short:
            mixing.length *= 2
        return bool(short)
