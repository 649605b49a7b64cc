"""The subproblems of Benders decomposition: test points against a design, and turn each failure
into a cut.

The Farkas multipliers of one point give a valid row for every point (Luedtke 2014).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxevent import tuning
from cvxevent.arrays import Array
from cvxevent.backends.base import Settings
from cvxevent.backends.convex.highs import Highs
from cvxevent.backends.host.shared import in_halves
from cvxevent.errors import EventError
from cvxevent.events.patterns import Conflict, clause_set, find_patterns
from cvxevent.expressions.deadline import check_time
from cvxevent.mip.blocks import Blocks
from cvxevent.mip.projection import Projection
from cvxevent.tuning import NOISE, VIOLATED

# Points are tested together up to so many rows.
_SUBPROBLEM_ROWS = 1000
# The relaxation method takes blocks of so many entries, and so many points at a time.
_DENSE_BLOCK = 20_000
_PROJECTED_AT_ONCE = 1000
# The price of missing an equality, beside 1 on the worst inequality.
_EQUALITY_PENALTY = 100.0
# Arrays are worked on in pieces of so many entries, which stay in the cache.
_ENTRIES_IN_CACHE = 30_000


class NumericalTrouble(EventError):
    """The engine cannot vouch for its numbers on this model, which then goes to a one-shot form."""


class Pool:
    """Feasibility cuts: slopes(j)[k] @ x + levels[j, k] <= 0 wherever point k enforces the rows
    supports[j].
    """

    def __init__(self, blocks: Blocks) -> None:
        self._blocks = blocks
        self._known = dict[bytes, int]()
        self._levels = np.zeros((16, blocks.circuit.size))
        self.multipliers = np.zeros((0, blocks.own.shape[0]))

    def __len__(self) -> int:
        return len(self.multipliers)

    @property
    def levels(self) -> Array:
        return self._levels[: len(self)]

    @property
    def supports(self) -> Array:
        return self.multipliers[:, self._blocks.event_rows] != 0

    def violations(self, x: Array, points: Array | slice = slice(None)) -> Array:
        """Cuts × points."""
        return self.levels[:, points] + self.multipliers @ self._blocks.taken_by(x, points).T

    def slopes(self, cuts: Array, points: Array) -> sp.csr_array:
        """One row for each pair of a cut and a point."""
        return self._combined(self.multipliers[cuts], points)

    def _combined(self, multipliers: Array, points: Array) -> sp.csr_array:
        blocks = self._blocks
        count, height = multipliers.shape
        columns = np.arange(height) + height * points[:, None] * (not blocks.has_fixed_coefficients)
        pointers = height * np.arange(count + 1)
        shape = (count, blocks.shared.shape[0])
        weights = sp.csr_array((multipliers.ravel(), columns.ravel(), pointers), shape=shape)
        sums = weights @ blocks.shared
        return sp.csr_array(sums.multiply(abs(sums) > NOISE * (abs(weights) @ abs(blocks.shared))))

    def add(self, multipliers: Array, point: int) -> int:
        """The cut that a combination of a block's rows gives.

        It is valid whatever the multipliers are.
        """
        blocks = self._blocks
        count = len(self)
        multipliers = np.where(
            np.abs(multipliers) > NOISE * np.abs(multipliers).max(), multipliers, 0.0
        )
        key = (np.round(multipliers / np.abs(multipliers).max(), 9) + 0.0).tobytes()
        if self._known.setdefault(key, count) == count:
            slope = self._combined(multipliers[None], np.array([point]))
            multipliers = multipliers / (min(np.abs(slope.data).max(initial=0.0), 1.0) or 1.0)
            own = multipliers @ blocks.own
            own[np.abs(own) <= NOISE * (np.abs(multipliers) @ abs(blocks.own))] = 0.0
            if count == len(self._levels):
                self._levels = np.vstack([self._levels, np.empty(self._levels.shape)])
            self._levels[count] = _least(own, blocks.lb, blocks.ub) + _least(
                -multipliers, blocks.lo, blocks.hi
            )
            self.multipliers = np.vstack([self.multipliers, multipliers])
        return self._known[key]


def _least(coefficients: Array, lo: Array, hi: Array) -> Array:
    up = coefficients > 0
    down = coefficients < 0
    return lo[:, up] @ coefficients[up] + hi[:, down] @ coefficients[down]


@dataclass
class Assessment:
    """Where the event can hold and by which rows; elsewhere, the cuts that rule it out and by how
    much.
    """

    holds: Array
    enforced: Array
    proofs: dict[int, list[int]]
    shortfall: Array
    is_decided: bool = True


class Subproblems:
    """`y` holds the last variables that worked for each point; they often work for the next design
    too.

    A point's linear program minimises the largest violation of its inequalities, plus a penalty on
    that of its equalities. Several points share one solve.
    """

    def __init__(self, blocks: Blocks) -> None:
        self.blocks = blocks
        self.pool = Pool(blocks)
        self.y = np.clip(0.0, blocks.lb, blocks.ub)
        height, width = blocks.own.shape
        self._is_equality = equal = np.isfinite(blocks.lo[0])
        self._batch = int(np.clip(_SUBPROBLEM_ROWS // height, 1, len(self.y)))
        slack = sp.eye_array(height, format="csc")[:, equal]
        self._matrix = sp.hstack([blocks.own, -1.0 * ~equal[:, None], slack, -slack], format="csr")
        self._cost = np.concatenate(
            [np.zeros(width), [1.0], np.full(2 * slack.shape[1], _EQUALITY_PENALTY)]
        )
        self._programs: dict[int, Highs] = {}  # One for each thread.

    @cached_property
    def _projection(self) -> Projection:
        return Projection(self.blocks.own.toarray(), self._is_equality)

    def excess(
        self, x: Array, y: Array, points: Array | slice = slice(None)
    ) -> tuple[Array, Array]:
        """At these points: whether `y` meets the ordinary rows, and the values of the event's
        rows.
        """
        blocks = self.blocks
        lo = blocks.lo[points]
        hi = blocks.hi[points]
        taken = np.broadcast_to(blocks.taken_by(x, points), hi.shape)
        over = np.empty(hi.shape)
        step = 1 + _ENTRIES_IN_CACHE // hi.shape[1]
        for start in range(0, len(y), step):
            mine = slice(start, start + step)
            activity = (blocks.own @ y[mine].T).T + taken[mine]
            np.maximum(activity - hi[mine], lo[mine] - activity, out=over[mine])
        return over[:, : blocks.event_rows.start].max(axis=1, initial=0.0) <= VIOLATED, over[
            :, blocks.event_rows
        ]

    def test(
        self, x: Array, points: Array, enforced: Array, settings: Settings
    ) -> tuple[Array, Array]:
        """For each point under its rows `enforced`: a cut that x violates, or -1; and its least
        violating y.
        """
        blocks = self.blocks
        batch = self._batch
        clock = settings.clock
        taken = blocks.taken_by(x, points)
        lo = blocks.lo[points] - taken
        hi = blocks.hi[points] - taken
        lb = blocks.lb[points]
        ub = blocks.ub[points]
        ub = np.maximum(lb, ub)  # Bounds that cross are left to the check.
        hi[:, blocks.event_rows][~enforced] = np.inf
        found = self.y[points]
        misses = np.zeros(len(lo))
        multipliers = np.empty(lo.shape)
        left = self._left_by_projection(found, hi, lb, ub)
        own = np.arange(batch * len(self._cost)).reshape(batch, -1)[:, : lb.shape[1]]

        def solve(thread: int, starts: Array) -> None:
            highs = self._programs[thread] = self._programs.get(thread) or self._program()
            before = highs.work
            for start in starts:
                if clock.expired and clock.with_grace().expired:
                    raise NumericalTrouble("the time was up")
                mine = left[start : start + batch]
                count, width = lb[mine].shape
                highs.limit_rows(np.arange(hi[mine].size), lo[mine].ravel(), hi[mine].ravel())
                highs.limit_columns(own[:count].ravel(), lb[mine].ravel(), ub[mine].ravel())
                answer = highs.solve()
                if answer.status != "solved" or answer.of_rows is None:
                    raise NumericalTrouble(f"a subproblem ended with: {answer.detail}")
                solved = answer.x.reshape(batch, -1)[:count]
                found[mine] = solved[:, :width]
                misses[mine] = solved[:, width:].max(axis=1)
                multipliers[mine] = answer.of_rows.reshape(batch, -1)[:count]
            settings.meter.add(highs.work - before)

        # Under other logic than AND, the cuts from two threads make the master slower by more than
        # they save.
        starts = np.arange(0, len(left), batch)
        in_halves(
            solve, starts, blocks.circuit.is_conjunction and len(starts) >= tuning.WORTH_A_THREAD
        )
        cuts = np.full(len(points), -1)
        fails = misses > VIOLATED
        cuts[fails] = list(map(self.pool.add, multipliers[fails], points[fails]))
        self.y[points[~fails]] = found[~fails]
        return cuts, found

    def _left_by_projection(self, y: Array, hi: Array, lb: Array, ub: Array) -> Array:
        """The places of the points that still need a linear program.

        For the others, `y` now works.
        """
        holds = np.zeros(len(y), dtype=bool)
        step = _PROJECTED_AT_ONCE
        if len(y) > self._batch and np.prod(self.blocks.own.shape) <= _DENSE_BLOCK:
            for mine in (slice(start, start + step) for start in range(0, len(y), step)):
                check_time()
                holds[mine] = self._projection(y[mine], hi[mine], lb[mine], ub[mine])
        return np.flatnonzero(~holds)

    def _program(self) -> Highs:
        highs = Highs(Settings(), presolve="off")
        matrix = sp.kron(sp.eye_array(self._batch), self._matrix, format="csr")
        highs.load(np.tile(self._cost, self._batch), matrix, (-np.inf, np.inf), (0.0, np.inf))
        return highs

    def all_hold(self, x: Array, enforced: Array, settings: Settings) -> bool:
        """Whether every point has a y under its enforced rows.

        The likeliest failures come first.
        """
        ordinary, rows = self.excess(x, self.y)
        worst = np.where(ordinary, np.where(enforced, rows, -np.inf).max(axis=1), np.inf)
        points = np.flatnonzero(worst > VIOLATED)
        points = points[np.argsort(-worst[points], kind="stable")]
        for count in (*tuning.TEST_BATCHES, len(points)):
            part, points = np.split(points, [count])
            if (self.test(x, part, enforced[part], settings)[0] >= 0).any():
                return False
        return True

    def assess(self, x: Array, wanted: Array, settings: Settings) -> Assessment:
        """Decide the logic at the points marked in `wanted`; the others hold only if that is known
        for free.
        """
        circuit = self.blocks.circuit
        pool = self.pool
        ordinary, rows = self.excess(x, self.y)
        holds = ordinary & (circuit.violation(rows) <= VIOLATED)
        found = Assessment(holds, circuit.implicant(rows), {}, np.zeros(circuit.size))
        clause_sets: list[int] = []

        def conflicts(violations: Array) -> list[Conflict]:
            if len(clause_sets) < len(pool):
                clause_sets.extend(
                    clause_set(circuit, support) for support in pool.supports[len(clause_sets) :]
                )
            cuts = np.flatnonzero(violations > VIOLATED / 2)
            return [
                (clause_sets[cut], cut)
                for cut in cuts[np.argsort(-violations[cuts], kind="stable")].tolist()
            ]

        def test(points: Array, enforced: Array) -> list[list[Conflict] | None]:
            failed = self.test(x, points, enforced, settings)[0] >= 0
            violations = iter(pool.violations(x, points[failed]).T)
            return [conflicts(next(violations)) if fails else None for fails in failed]

        points = np.flatnonzero(wanted & ~holds)
        violations = pool.violations(x, points)
        # A violated cut on mandatory rows alone settles a point with no search.
        decisive = np.where(
            (pool.supports <= circuit.mandatory).all(axis=1, keepdims=True), violations, -np.inf
        )
        settled = decisive.max(axis=0, initial=0.0) > VIOLATED
        found.proofs = {
            int(points[i]): [int(decisive[:, i].argmax())] for i in np.flatnonzero(settled)
        }
        known = {int(points[i]): conflicts(violations[:, i]) for i in np.flatnonzero(~settled)}
        for point, verdict in find_patterns(circuit, known, test).items():
            found.is_decided &= verdict.decided
            if verdict.enforced is None:
                found.proofs[point] = sorted(verdict.proof)
        failing = np.array(list(found.proofs), dtype=int)
        for point, violated in zip(failing, pool.violations(x, failing).T, strict=True):
            found.shortfall[point] = violated[found.proofs[point]].min(initial=np.inf)
        solved = np.array([point for point in known if point not in found.proofs], dtype=int)
        found.holds[solved] = True
        found.enforced[solved] = circuit.implicant(self.excess(x, self.y[solved], solved)[1])
        return found
