"""Build the master of a relaxation, and tighten the relaxation under the cutoff for as long as that pays.

After Song, Luedtke and Küçükyavuz (2014), and Porras, Domínguez, Morales and Pineda (2023). A smaller M gives a
tighter linear relaxation, whose extreme values give a smaller M again.
"""

import math
from collections.abc import Callable
from copy import copy

import numpy as np
import scipy.sparse as sp

from cvxevent.algorithms.bookkeeping.run import Run
from cvxevent.algorithms.branch import extremes, families
from cvxevent.algorithms.branch.master import Master
from cvxevent.algorithms.branch.relaxation import VIOLATED, Family, Relaxation
from cvxevent.arrays import Array
from cvxevent.backends.base import Settings
from cvxevent.backends.convex.outer import Outer

# Only points that beat the best by this share of the gap are looked for.
WORTH = 0.9
# Up to this many steps in all, every mixing set is written out; beyond, each starts with so many.
_FEW_STEPS, _FIRST_STEPS = 8000, 8
# Up to this many rows that can bind, all are in the master; and so many of those with variables of their own.
_FEW_ROWS, _OWN_ROWS = 1500, 20_000
# A round pays if it takes the first share off the sum of the M, or off the gap. Past the second, cheap ways suffice.
_PAYS, _PAYS_WELL = 0.1, 0.25
# Pairs of rows are compared again for as long as that takes this share off the sum of the M.
_PAIRS_PAY = 0.02
# With this few free binaries, branching is likely to be quicker than any more tightening.
_FEW_BINARIES = 75
# Rows are tightened in batches of at least this many, in this many batches a round.
_LEAST_BATCH, _BATCHES = 50, 4
# So many rows are tried first, and none if the rows times the master's size would pass this.
_TRIAL, _MOST_WORK = 16, 1e6
# A master with more rows and columns than this is too slow to solve again and again.
_LARGEST_MASTER = 12_000
# One ordinary row, such as a budget, joins the comparison of pairs if the model has no more than so many.
_FEW_SIDES = 5
# In scaled units, an M that is only a margin of safety.
_NEGLIGIBLE = 1e-5
# With more rows than this, and than twice the switches, only so many of those that bind most often are tightened.
_BUSY_ROWS = 600
# The share of the gap that a rough master may lose.
_ROUGH = 0.05


class Tightening:
    """`centre` is the best point, once there is one. More `patience` allows more work for less gain.

    Points above the `ceiling` are given up on as well, so that only a bound up to it can be proved.
    """

    def __init__(self, run: Run, relaxation: Relaxation, outer: Outer, settings: Settings) -> None:
        self._run, self.relaxation, self.outer, self._settings = run, relaxation, outer, settings
        self.centre: Array | None = None
        self.patience, self.ceiling = 1.0, math.inf

    def under(self, ceiling: float) -> "Tightening":
        other = copy(self)
        other.relaxation, other.ceiling = self.relaxation.copy(), ceiling
        return other

    @property
    def cutoff(self) -> float:
        """No point under this is lost. Without a ceiling that includes the best, from which branching starts."""
        run = self._run
        return min(self.ceiling, math.inf if run.best is None else run.value + run.leeway)

    @property
    def is_over(self) -> bool:
        return self._run.is_over or self._run.bound >= self.ceiling

    @property
    def tolerance(self) -> float:
        """How far under the best point a master's solution may be, and still be no news."""
        run = self._run
        return max((1 - WORTH) * run.slack, (run.value - self.ceiling) / 3 if self.ceiling < run.value else 0.0)

    def master(self, rough: bool = False) -> Master:
        """A `rough` one has fewer tangents, and serves to find extreme values."""
        r, gap = self.relaxation, self.cutoff - self._run.bound
        extremes.propagate(r, self.cutoff)
        self._compare_new()
        # A row that cannot bind leaves, once. If the master then violates it, it comes back for good.
        leaving = r.active & (r.upper <= _NEGLIGIBLE) & ~r.retired
        r.active[leaving], r.retired[leaving] = False, True
        if (open_ := r.can_bind & (r.upper > _NEGLIGIBLE) & ~r.is_firm & ~r.from_closed_blocks).sum() <= _FEW_ROWS:
            r.active |= open_
        elif (own := open_ & r.has_own_variables).sum() <= _OWN_ROWS:
            r.active |= own
        steps = sum(int((mixing.levels + mixing.cap > 0).sum()) for mixing in r.mixings)
        for mixing in r.mixings:
            mixing.length = len(mixing.levels) if steps <= _FEW_STEPS else mixing.length or _FIRST_STEPS
        error = max(self.tolerance / 2, _ROUGH * gap if rough and gap < math.inf else 0.0)
        return Master(
            r, self.outer, self.cutoff, error / r.base.unit, self._spared() if rough else np.zeros(0, dtype=int)
        )

    def is_within_reach(self) -> bool:
        """Whether the master is small enough for linear programs to tighten it."""
        return self.master(rough=True).size <= _LARGEST_MASTER

    def is_worth_more(self, master: Master) -> bool:
        return master.n_free > _FEW_BINARIES / self.patience**0.5 or master.lacks_m

    def repeat(self, cut: Callable[[], None]) -> None:
        """The cheap ways first. Each row gets a linear program of its own only when those no longer pay.

        `cut` solves the linear relaxation after each round.
        """
        run, r, pairs_pay = self._run, self.relaxation, True
        while not self.is_over and self.is_worth_more(master := self.master(rough=True)):
            size, gap = self.size(), self.cutoff - run.bound
            if master.size <= _LARGEST_MASTER:
                extremes.design(r, master, self._settings)
                self._count_use(master)
            live, before = [r.families[i] for i in np.unique(r.family[r.needs_m]) if i >= 0], self.size()
            self._compare([family for family in live if pairs_pay or family.line is not None])
            pairs_pay = self._gain(before) > _PAIRS_PAY
            for family in live:
                if self.centre is not None and not self.is_over:
                    families.as_mixing(r, family, self.centre)
            if self._gain(size) < _PAYS_WELL and not self.is_over:
                self._tighten_rows()
            gain = self._gain(size)
            cut()
            if not (gain > _PAYS / self.patience**0.5 or self.cutoff - run.bound < (1 - _PAYS) * gap):
                return

    def _compare_new(self) -> None:
        r = self.relaxation
        wanted, seen = r.active | ~r.from_closed_blocks, r.compared
        r.compared = seen | wanted
        self._compare([r.families[i] for i in np.unique(r.family[wanted & ~seen]) if i >= 0])

    def _spared(self) -> Array:
        """The rows that a rough master does without."""
        r = self.relaxation
        rows = np.flatnonzero(r.needs_m & ~r.on_lines & ~r.has_own_variables)
        count = max(_BUSY_ROWS, 2 * len(np.unique(r.switch[rows])))
        if len(rows) <= count or not r.use.any():
            return rows[:0]
        return rows[np.argsort(-r.use[rows], kind="stable")[count:]]

    def _count_use(self, master: Master) -> None:
        r = self.relaxation
        rows = np.flatnonzero(r.needs_m & ~r.on_lines & ~r.has_own_variables & np.isfinite(r.upper))
        if len(rows) <= _BUSY_ROWS or not master.corners:
            return
        x, off = map(np.column_stack, zip(*map(master.read, master.corners), strict=True))
        share = (r.matrix[rows] @ x - r.hi[rows, None]) / r.upper[rows, None]
        r.use = 0.8 * r.use
        r.use[rows] += (np.maximum(share, 0.0) * (share > 0.8 * off[r.switch[rows]])).mean(axis=1)

    def _compare(self, chosen: list[Family]) -> None:
        r, base = self.relaxation, self.relaxation.base
        if not chosen:
            return
        sides = []
        for row in np.flatnonzero(np.diff(base.matrix.indptr) > 1)[: int(len(base.hi) <= _FEW_SIDES)]:
            ends = ((1.0, base.hi[row]), (-1.0, -base.lo[row]))
            sides += [(sign * base.matrix[[row]], limit) for sign, limit in ends if limit < math.inf]
        if math.isfinite(self.cutoff) and not sides:
            sides.append((sp.csr_array(base.cost[None]), self.cutoff / base.unit - base.constant))
        for family in chosen:
            if not self._run.clock.expired:
                families.compare(r, family, self.centre, sides)
        r.add_pending_cuts()

    def size(self) -> float:
        """The sum of the M."""
        r = self.relaxation
        steps = (np.maximum(m.levels + m.cap, 0)[r.least[m.event.roots] == 0] for m in r.mixings if not m.is_implied)
        return float(r.upper[r.needs_m].sum() + sum(map(np.sum, steps)))

    def _gain(self, size: float) -> float:
        return 1 - self.size() / size if 0 < size < math.inf else float(self.size() < size)

    def _tighten_rows(self) -> None:
        r, master = self.relaxation, self.master(rough=True)
        rows = np.setdiff1d(np.flatnonzero(r.needs_m & ~r.on_lines), self._spared())
        if master.size > _LARGEST_MASTER or not 0 < len(rows) * master.size <= _MOST_WORK * self.patience:
            return
        at_best = np.zeros(len(r.hi)) if self.centre is None else r.values(self.centre)
        rows = rows[np.argsort(-at_best[rows], kind="stable")]
        # A few rows, spread over all, show whether it pays.
        trial = rows[:: max(len(rows) // _TRIAL, 1)]
        before = r.upper[trial].sum()
        extremes.row_maxima(r, master, self._settings, trial)
        if np.maximum(r.upper[trial], 0.0).sum() > (1 - _PAYS / self.patience**0.5) * before:
            return
        for batch in np.array_split(np.setdiff1d(rows, trial, True), np.clip(len(rows) // _LEAST_BATCH, 1, _BATCHES)):
            master = self.master(rough=True)
            extremes.row_maxima(r, master, self._settings, batch[r.needs_m[batch]])
            self._count_use(master)
        master = self.master(rough=True)
        extremes.row_minima(r, master, self._settings, rows[(at_best[rows] > VIOLATED) & r.needs_m[rows]])
