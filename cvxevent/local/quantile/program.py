"""The model as a small dense nonlinear program on SLSQP (Kraft 1988), within a trust region."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cvxevent.arrays import Array
from cvxevent.backends.base import Clock
from cvxevent.backends.slsqp import DenseModel, Slsqp, Smooth
from cvxevent.expressions.deadline import until
from cvxevent.expressions.system import System, by_constraint
from cvxevent.expressions.tables import Memo
from cvxevent.local.quantile.count import Count
from cvxevent.local.quantile.tail import HUGE, Tail
from cvxevent.lowered.model import LoweredModel

# A box that is more than this many times its variable's size says nothing of its scale.
_LOOSE = 1e3
# Nor does one that is so many times its value.
_FAR = 30
# The trust region's share of a box.
_REACH = 0.2
# The events' rows may be missed at this price, in units in which every gradient has length 1.
_PENALTY = 100.0


@dataclass(frozen=True)
class EventRows:
    """What stands for the events in one solve: values that must be at most 0, and their
    gradients.
    """

    values: Callable[[], Array]
    gradients: Callable[[], Array]


@dataclass(frozen=True)
class DenseSolution:
    """`miss` is by how much the scaled rows are missed, and `is_held` whether the trust region
    stopped it.
    """

    x: Array
    value: float
    miss: float
    is_held: bool
    zoom: float
    duals: dict[int, Array] | None


class DenseProgram:
    """x is the lowered model's. `lb` and `ub` are its declared bounds, and `lo` and `hi` the
    implied ones.
    """

    def __init__(self, model: LoweredModel, clock: Clock) -> None:
        self._model = model
        self._clock = clock
        self.tails = [
            (Count if event.requirement.has_variable_level else Tail)(event)
            for event in model.events
        ]
        self._dense = DenseModel(
            self._smooth(model.objective),
            self._smooth(model.constraints),
            model.constraints.is_equality,
        )
        self.lb, self.ub = model.layout.bounds()
        self.lo, self.hi = model.implied_bounds
        self.sizes = model.sizes
        self.is_boxed = (self.hi - self.lo <= _LOOSE * self.sizes) & (self.hi > self.lo)
        self.is_in_rows = model.is_in_events
        self._x: Array | None = None
        self._memo = Memo()
        self.reset()

    def go_to(self, x: Array) -> Memo:
        """Have the tails look at x. Returns what is known of the model's nodes there."""
        if self._x is None or not np.array_equal(x, self._x):
            self._x = x.copy()
            self._memo = Memo()
            for tail in self.tails:
                tail.look(self._x, self._memo)
        return self._memo

    def _smooth(self, system: System) -> Smooth:
        return Smooth(
            lambda x: np.fmin(system.values(x, self.go_to(x)), HUGE),
            lambda x: system.jacobian(x, self.go_to(x)),
        )

    def hold_back(self, points: float) -> None:
        """Have each variable level ask for so many points more."""
        for tail in self.tails:
            if isinstance(tail, Count):
                tail.caution = points

    def standing(self, x: Array) -> Array:
        """Figures of merit: each event's coverage, the negated objective, and the negated miss of
        each ordinary row.
        """
        rows = self._dense.rows.values(x)
        misses = np.where(self._dense.is_equality, np.abs(rows), np.maximum(rows, 0.0))
        coverages = [tail.coverage for tail in self.tails]
        return np.concatenate([coverages, -self._dense.objective.values(x), -misses])

    def units(self, x: Array) -> Array:
        """Sizes are scaled by the variables' median growth, so that one near 0 can keep up."""
        ratios = (np.abs(x) / self.sizes)[self.is_in_rows & ~self.is_boxed]
        sizes = self.sizes * np.where(
            self.is_in_rows, max(np.median(ratios), 1.0) if ratios.size else 1.0, 1.0
        )
        widths = np.where(self.is_boxed, self.hi - self.lo, np.fmax(abs(x), sizes))
        return self.zoom * np.minimum(self._caps, widths)

    def reset(self) -> None:
        self.zoom = 1.0  # The share of the units, and so of the trust region, that is in use.
        self._caps = np.full(len(self.lb), np.inf)

    def set_bands(self, x: Array, share: float) -> Array:
        """Scale the variables and the rows at x, and return the bands' widths.

        A box says nothing of a variable's scale if it is far wider than both its value and the step
        across a band.
        """
        self.go_to(x)
        for _ in range(2):
            units = self.units(x)
            for tail in self.tails:
                tail.rescale(units)
                tail.set_band(share)
            steps = np.array([tail.spread / tail.slopes for tail in self.tails]) / share
            steps = np.where(np.isfinite(steps), steps, 0.0).max(axis=0)
            self._caps = np.where(
                steps > 0, np.maximum(_FAR * np.abs(x), _LOOSE * steps), self._caps
            )
            if np.allclose(self.units(x), units, rtol=0.5, atol=0.0):
                break
        return np.array([tail.width for tail in self.tails])

    def nearest_feasible(self, start: Array, tolerance: float, iterations: int) -> Array:
        """The nearest point that meets the ordinary constraints."""
        units = self.units(start)
        distance = Smooth(
            lambda x: np.array([np.sum(((x - start) / units) ** 2)]),
            lambda x: 2 * (x - start)[None] / units**2,
        )
        no_rows = Smooth(lambda x: np.zeros(0), lambda x: np.zeros((0, len(x))))
        model = replace(self._dense, objective=distance)
        with until(lambda: self._clock.expired):
            slsqp = Slsqp(model, no_rows, start, units, (self.lb, self.ub))
            return slsqp.solve(_PENALTY, iterations, tolerance).x
        return start  # The time ran out.

    def solve(
        self, start: Array, events: EventRows, tolerance: float, iterations: int
    ) -> DenseSolution:
        def values(x: Array) -> Array:
            self.go_to(x)
            return events.values()

        def gradients(x: Array) -> Array:
            self.go_to(x)
            return events.gradients()

        units = self.units(start)
        reach = units * np.where(self.is_boxed, _REACH, 1.0)
        region = np.maximum(self.lb, start - reach), np.minimum(self.ub, start + reach)
        with until(lambda: self._clock.expired):
            slsqp = Slsqp(self._dense, Smooth(values, gradients), start, units, region)
            found = slsqp.solve(_PENALTY, iterations, tolerance)
            is_held = bool((np.abs(found.x - start) >= 0.999 * reach).any())
            duals = None
            if found.multipliers and found.has_converged and not is_held:
                duals = by_constraint(self._model.constraints.rows, found.multipliers[0])
            return DenseSolution(found.x, found.value, found.miss, is_held, self.zoom, duals)
        return DenseSolution(start, np.inf, np.inf, False, self.zoom, None)  # The time ran out.
