"""The upper tail of an event's violation: its quantile, exact and smoothed, and the rows that set
it.
"""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import brentq

from cvxevent.arrays import Array
from cvxevent.backends.working_set import most_violated
from cvxevent.expressions.tables import Memo
from cvxevent.lowered.event import LoweredEvent

# What an undefined row counts as.
HUGE = 1e30
# A row's scale follows its gradient at so many points.
_PROBES = 5
# An event with this much room is not smoothed, and keeps its last gradient.
_IDLE = 0.02


def step(y: Array) -> Array:
    """From 0 at -1 to 1 at 1, smoothly."""
    return 0.5 + y * (15 / 16 - y * y * (5 / 8 - 3 / 16 * y * y))


def bump(y: Array) -> Array:
    """The slope of `step`."""
    return 15 / 16 * np.maximum(1 - y * y, 0) ** 2


class Tail:
    """`look` evaluates the rows, and the other methods speak of that point.

    Rows are divided by `scales`.
    """

    def __init__(self, event: LoweredEvent) -> None:
        self._event = event
        self._requirement = requirement = event.requirement
        self._circuit = requirement.circuit
        self._weights = requirement.weights
        self._is_even = requirement.has_even_weights
        self._weightless = np.flatnonzero(self._weights == 0)
        self._lightest = np.sort(self._weights[self._weights > 0])
        self._counted = len(self._lightest)
        self._totals = np.cumsum(self._lightest)
        self._set_budget(requirement.budget)
        self.scales = np.ones(self._circuit.n_rows)
        self.width = 0.0
        self._gradient: Array | None = None

    def _set_budget(self, budget: float) -> None:
        self._budget = budget
        # At most so many points can be given up.
        self.count = min(int(np.searchsorted(self._totals, budget, "right")), self._counted - 1)
        # The weight above the smoothed quantile. Half a point more than can go centres it on the
        # first that stays.
        lightest = self._lightest[0]
        self._above = (self.count + 0.5) * lightest if self._is_even else max(budget, lightest / 2)

    def look(self, x: Array, memo: Memo) -> None:
        self._x = x
        self._memo = memo
        self._table = self._event.values(x, memo)
        self._table /= self.scales
        self._violation: Array | None = None

    @property
    def violation(self) -> Array:
        if self._violation is None:
            table = np.fmin(self._table, HUGE, out=self._table)
            self._violation = (
                table.max(axis=1)
                if self._circuit.is_conjunction
                else self._circuit.violation(table)
            )
            self._violation[self._weightless] = -np.inf
        return self._violation

    @property
    def coverage(self) -> float:
        return float(self._weights @ (self.violation <= 0))

    def ranked(self, more: int) -> tuple[Array, int]:
        """The worst points in order, to so many past the budget; and the place of the first that
        must be kept.
        """
        count = min(self.count + 1 + more, self._counted)
        top = np.argpartition(self.violation, -count)[-count:]
        top = top[np.argsort(-self.violation[top], kind="stable")]
        return top, min(
            int(np.searchsorted(np.cumsum(self._weights[top]), self._budget, "right")), self.count
        )

    def quantile(self) -> float:
        """The event holds often enough where this is at most 0."""
        if self._is_even:
            return float(self._requirement.quantile(self.violation))
        top, first = self.ranked(0)
        return float(self.violation[top[first]])

    def rescale(self, units: Array) -> None:
        """Give each row a gradient of length 1 near the quantile, so that their maximum compares
        distances.
        """
        top, first = self.ranked(_PROBES)
        points = top[first:][:_PROBES]
        n_rows = self._circuit.n_rows
        rows = np.repeat(np.arange(n_rows), len(points))
        points = np.tile(points, n_rows)
        gradients = Tail.exact_gradients(self, points, rows)
        slopes = np.abs(gradients).reshape(n_rows, -1, len(units)).mean(axis=1)
        lengths = np.linalg.norm(slopes * units, axis=1)
        lengths = np.where((lengths > 1 / HUGE) & (lengths < HUGE), lengths, 1.0)
        self.scales = self.scales * lengths
        self.slopes = (slopes / lengths[:, None]).max(axis=0)
        self._gradient = None
        self.look(self._x, self._memo)

    def set_band(self, share: float) -> None:
        """Smooth over this share of the tail's points, on each side of the quantile."""
        top, first = self.ranked(self.count + 1)
        reach = max(round(share * first), 1)
        values = self.violation[top]
        above = values[max(first - reach, 0)]
        below = values[min(first + reach, len(top) - 1)]
        # Outliers and undefined rows above the quantile say nothing of its surroundings.
        below = values[first] - below
        self.spread = min((above - values[first] + below) / 2, 10 * below or np.inf)
        self.width = min(max(self.spread, 1e-12), 1.0)

    def smoothed(self) -> float:
        """The level at which a smoothed count of the points above it spends the budget."""
        exact = self.quantile()
        width = self.width
        self._is_idle = self._gradient is not None and exact < -max(_IDLE, 10 * width)
        if self._is_idle:
            return exact
        near = np.flatnonzero(self.violation >= exact - 2 * width)
        offsets = (self.violation[near] - exact) / width
        weights = self._weights[near]
        room = self._above - weights[offsets > 2].sum()
        near = near[offsets <= 2]
        weights = weights[offsets <= 2]
        offsets = offsets[offsets <= 2]

        def excess(level: float) -> float:
            return float(weights @ step(np.minimum(np.maximum(offsets - level, -1), 1)) - room)

        level = brentq(excess, -1, 1, xtol=1e-7) if excess(-1) > 0 > excess(1) else 0.0
        density = weights * bump(offsets - level)
        self._band = near[density > 0], density[density > 0] / (density.sum() or 1.0)
        return exact + level * width

    def smoothed_gradient(self) -> Array:
        """After `smoothed`.

        Only the points in the band have a part in it, each by the row that decides it.
        """
        if self._gradient is None or not self._is_idle:
            self._gradient = self._band_gradient()
        return self._gradient

    def _band_gradient(self) -> Array:
        points, shares = self._band
        rows = np.abs(self._table[points] - self.violation[points, None]).argmin(axis=1)
        return self._sums(points, rows, shares, np.zeros(len(points), dtype=int), 1)[0]

    def fix_pattern(self) -> None:
        """Choose the points to give up, and the operands that satisfy each gate, as they are
        here.
        """
        top, first = self.ranked(0)
        self._given_up = top[:first]
        self._chosen_at = self._table

    def worst_kept(self) -> float:
        """After `fix_pattern`: the event holds often enough where this is at most 0."""
        return self.quantile()

    def highest_kept_rows(self, count: int) -> tuple[Array, Array]:
        """The points and rows of the highest among the rows that the pattern enforces."""
        top = self.ranked(count + max(len(self._given_up) - self.count, 0))[0]
        top = top[~np.isin(top, self._given_up)]
        table = np.where(self._circuit.implicant(self._chosen_at[top]), self._table[top], -np.inf)
        best = most_violated(table.ravel(), count)
        places, rows = np.unravel_index(best[np.isfinite(table.flat[best])], table.shape)
        return top[places], rows

    def exact_values(self, points: Array, rows: Array) -> Array:
        return np.fmin(self._table[points, rows], HUGE)

    def exact_gradients(self, points: Array, rows: Array) -> Array:
        return self._sums(points, rows, np.ones(len(points)), np.arange(len(points)), len(points))

    def _sums(self, points: Array, rows: Array, weights: Array, which: Array, count: int) -> Array:
        """The gradients of `count` weighted sums. `which` is the sum that each row goes into."""
        entries = weights / self.scales[rows], (which, points + self._circuit.size * rows)
        sums = sp.csr_array(entries, shape=(count, self._table.size))
        return self._event.table.gradient(self._x, sums, self._memo)
