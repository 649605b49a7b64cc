"""Test points against a design, and turn each failure into a cut that is known for every point."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxevent.algorithms.decompose.structure import TwoStage
from cvxevent.arrays import Array
from cvxevent.backends.base import Clock, Settings
from cvxevent.backends.convex.highs import Highs
from cvxevent.backends.host.shared import in_halves
from cvxevent.errors import EventError

# A little above HiGHS's own tolerance, and well inside the final check's.
TOLERANCE = 3e-7
# Stands for an infinite M in sums. A relief this large is always capped, or leaves a level far below its floor.
_NO_BOUND = 1e30
_EQUALITY_PENALTY = 100.0
# A sum that cancels to this share of its terms is 0.
_NOISE = 1e-11
# Points are tested together until their linear program has this many rows.
_BATCH_ROWS = 1000
# From this many of those programs, two threads share them.
_WORTH_A_THREAD = 12
# Rows are evaluated so many at a time.
_IN_CACHE = 30_000
# The first sample is the geometric mean of so many points and all.
_FIRST_TESTED = 40
# The variables of so many points of a batch are tried on the others.
_LENDERS = 60


class NumericalTrouble(EventError):
    """HiGHS failed on a subproblem."""


class Pool:
    """Farkas cuts: slopes[j] @ z >= levels[j, k] wherever point k enforces the rows supports[j]."""

    def __init__(self, stage: TwoStage) -> None:
        self._stage = stage
        self._known: dict[bytes, int] = {}
        self.size = 0
        self.multipliers: list[Array] = []  # Of a point's rows.
        self._slopes, self._levels = np.zeros((16, len(stage.design))), np.zeros((16, stage.circuit.size))
        self._supports = np.zeros((16, stage.circuit.n_rows), dtype=bool)

    @property
    def slopes(self) -> Array:
        return self._slopes[: self.size]

    @property
    def levels(self) -> Array:
        return self._levels[: self.size]

    @property
    def supports(self) -> Array:
        return self._supports[: self.size]

    def shortfalls(self, z: Array, points: Array | slice = slice(None)) -> Array:
        """By how much z misses each cut (rows) at each of the points (columns)."""
        return self.levels[:, points] - (self.slopes @ z)[:, None]

    def relief(self, cut: int) -> Array:
        """By how much dropping each row can lower the cut at each point: its multiplier times its M."""
        return self.multipliers[cut][self._stage.event_rows] * np.minimum(self._stage.m, _NO_BOUND)

    def add(self, multipliers: Array) -> int:
        """The cut that a combination of a block's rows gives. It is valid whatever the multipliers are."""
        stage = self._stage
        multipliers = np.where(np.abs(multipliers) > _NOISE * np.abs(multipliers).max(), multipliers, 0.0)
        key = (np.round(multipliers / np.abs(multipliers).max(), 9) + 0.0).tobytes()
        if key in self._known:
            return self._known[key]
        slope, own = -(stage.shared.T @ multipliers), stage.own.T @ multipliers
        for sums, matrix in ((own, stage.own), (slope, stage.shared)):
            sums[np.abs(sums) <= _NOISE * (abs(matrix).T @ np.abs(multipliers))] = 0.0
        level = least_sum(own, stage.lb, stage.ub) + least_sum(-multipliers, stage.lo, stage.hi)
        scale = min(np.abs(slope).max(initial=0.0), 1.0) or 1.0
        if self.size == len(self._slopes):
            self._slopes, self._levels, self._supports = (
                np.vstack([t, t]) for t in (self._slopes, self._levels, self._supports)
            )
        self._slopes[self.size], self._levels[self.size] = slope / scale, level / scale
        self._supports[self.size] = multipliers[stage.event_rows] != 0
        self.multipliers.append(multipliers / scale)
        self._known[key] = self.size
        self.size += 1
        return self.size - 1


def least_sum(coefficients: Array, lo: Array, hi: Array) -> Array:
    up, down = coefficients > 0, coefficients < 0
    return lo[:, up] @ coefficients[up] + hi[:, down] @ coefficients[down]


class BlockSolver:
    """Finds y in [lb, ub] with lo <= own @ y <= hi for many points, several to one linear program.

    It minimises the largest violation of the inequalities, plus a penalty on that of the rows marked as `equal`.
    """

    TOLERANCE = TOLERANCE

    def __init__(self, own: sp.csr_array, equal: Array, count: int, may_share: bool = True) -> None:
        self._may_share = may_share
        height, width = own.shape
        self._batch = int(np.clip(_BATCH_ROWS // height, 1, count))
        slack = sp.eye_array(height, format="csc")[:, equal]
        self._block = sp.hstack([own, -1.0 * ~equal[:, None], slack, -slack], format="csr")
        self._cost = np.concatenate([np.zeros(width), [1.0], np.full(2 * slack.shape[1], _EQUALITY_PENALTY)])
        self._own_columns = np.arange(self._batch * len(self._cost)).reshape(self._batch, -1)[:, :width]
        self._programs: dict[int, Highs] = {}  # One for each thread.

    def _program(self) -> Highs:
        highs = Highs(Settings(), presolve="off")
        highs.add_columns(np.tile(self._cost, self._batch), 0.0, np.inf)
        highs.add_rows(sp.kron(sp.eye_array(self._batch), self._block, format="csr"), -np.inf, np.inf)
        return highs

    def solve(self, lo: Array, hi: Array, lb: Array, ub: Array, clock: Clock) -> tuple[Array, Array, Array]:
        """For each point: its least violating y, that violation (0 within the tolerance), and its multipliers."""
        found, misses, multipliers = np.empty(lb.shape), np.empty(len(lo)), np.empty(lo.shape)

        def work(thread: int, starts: Array) -> None:
            highs = self._programs[thread] = self._programs.get(thread) or self._program()
            for start in starts:
                if clock.expired and clock.with_grace().expired:
                    raise NumericalTrouble("the time was up")
                mine = slice(start, start + self._batch)
                count, width = lb[mine].shape
                highs.limit_rows(np.arange(hi[mine].size), lo[mine].ravel(), hi[mine].ravel())
                highs.limit_columns(self._own_columns[:count].ravel(), lb[mine].ravel(), ub[mine].ravel())
                answer = highs.solve()
                if answer.status != "solved" or answer.of_rows is None:
                    raise NumericalTrouble(f"a subproblem ended with: {answer.detail}")
                x = answer.x.reshape(self._batch, -1)[:count]
                found[mine], misses[mine] = x[:, :width], x[:, width:].max(axis=1)
                multipliers[mine] = answer.of_rows.reshape(self._batch, -1)[:count]

        starts = np.arange(0, len(lo), self._batch)
        in_halves(work, starts, self._may_share and len(starts) >= _WORTH_A_THREAD)
        return found, np.where(misses > TOLERANCE, misses, 0.0), multipliers


class Recourse:
    """Finds per-point variables for a design.

    `y` holds the last variables that worked for each point; they often work for the next design too.
    """

    def __init__(self, stage: TwoStage) -> None:
        self.stage, self.pool, self.clock = stage, Pool(stage), Clock()
        self.y = np.clip(0.0, stage.lb, stage.ub)
        height, width = stage.own.shape
        for row in np.eye(height) if width == 0 else ():
            self.pool.add(row)
        # Under other logic than AND, the cuts from two threads make the master slower by more than they save.
        equal, circuit = np.isfinite(stage.lo[0]), stage.circuit
        self._solver = BlockSolver(stage.own, equal, circuit.size, circuit.is_conjunction) if width else None

    def excess(self, z: Array, y: Array, points: Array | slice = slice(None)) -> tuple[Array, Array]:
        """At these points: whether `y` meets the ordinary rows, and the values of the event's rows."""
        stage = self.stage
        used, lo, hi = stage.shared @ z, stage.lo[points], stage.hi[points]
        over = np.empty(hi.shape)
        for start in range(0, len(y), step := 1 + _IN_CACHE // hi.shape[1]):
            mine = slice(start, start + step)
            activity = (stage.own @ y[mine].T).T + used
            np.maximum(activity - hi[mine], lo[mine] - activity, out=over[mine])
        return over[:, : stage.event_rows.start].max(axis=1, initial=0.0) <= TOLERANCE, over[:, stage.event_rows]

    @cached_property
    def _telling_rows(self) -> Array | None:
        """The rows by which points differ. None if they differ in equalities or bounds, and so cannot share a y."""
        stage = self.stage
        differs = (stage.hi != stage.hi[0]).any(axis=0)
        differs[stage.event_rows] = True
        is_alike = all((table == table[0]).all() for table in (stage.lo, stage.lb, stage.ub))
        return np.flatnonzero(differs) if is_alike and stage.columns.size else None

    def lend(self, z: Array, solved: Array, points: Array, enforced: Array) -> Array:
        """Give points the variables of a harder one that is `solved`, where those work. Returns the rest."""
        if (rows := self._telling_rows) is None:
            return points
        stage, lenders = self.stage, solved[:_LENDERS]
        limits = stage.hi[points][:, rows] - (stage.shared @ z)[rows]
        limits[:, len(rows) - stage.circuit.n_rows :][~enforced[points]] = np.inf
        for lender, activity in zip(lenders, (stage.own[rows] @ self.y[lenders].T).T, strict=True):
            if (fits := (activity <= limits + TOLERANCE / 2).all(axis=1)).any():
                self.y[points[fits]] = self.y[lender]
                points, limits = points[~fits], limits[~fits]
        return points

    def stock(self, z: Array, points: Array) -> None:
        """Make the first cuts, with every row enforced, from a sample of the points.

        If most of those hold, the rest are tested too: what works under the cheapest design often does under all.
        """
        every = np.ones((len(points), self.stage.circuit.n_rows), dtype=bool)
        is_drawn = np.arange(len(points)) % (1 + int((len(points) / _FIRST_TESTED) ** 0.5)) == 0
        if (self.test(z, points[is_drawn], every[is_drawn])[0] < 0).sum() > is_drawn.sum() / 2:
            self.test(z, points[~is_drawn], every[~is_drawn])

    def test(self, z: Array, points: Array, enforced: Array) -> tuple[Array, Array]:
        """For each point under its rows `enforced`: a cut that z violates, or -1; and its least violating y."""
        stage = self.stage
        if self._solver is None:
            over = np.where(enforced, self.excess(z, self.y[points], points)[1], -np.inf)
            return np.where(over.max(axis=1) > TOLERANCE, over.argmax(axis=1), -1), self.y[points]
        used = stage.shared @ z
        lo, hi = stage.lo[points] - used, stage.hi[points] - used
        hi[:, stage.event_rows][~enforced] = np.inf
        found, misses, multipliers = self._solver.solve(lo, hi, stage.lb[points], stage.ub[points], self.clock)
        cuts = np.full(len(points), -1)
        cuts[misses > 0] = [self.pool.add(row) for row in multipliers[misses > 0]]
        self.y[points[cuts < 0]] = found[cuts < 0]
        return cuts, found
