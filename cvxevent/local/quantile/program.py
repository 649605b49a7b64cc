"""The model as a small dense nonlinear program on SLSQP (Kraft 1988), within a trust region."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import qr
from scipy.optimize import minimize

from cvxevent.arrays import Array, joined
from cvxevent.backends.base import Clock
from cvxevent.certify.model import Model
from cvxevent.expressions.deadline import check_time, until
from cvxevent.expressions.gradients import Gradients
from cvxevent.expressions.leaves import declared_bounds
from cvxevent.expressions.linear import Layout
from cvxevent.expressions.point import Point
from cvxevent.expressions.trees import as_rows, evaluate, nodes, raw_value, variables_of
from cvxevent.local.quantile.count import Count
from cvxevent.local.quantile.tail import HUGE, Tail

# A box that is more than this many times its variable's size says nothing of its scale.
_LOOSE = 1e3
# Nor does one that is so many times its value.
_FAR = 30
# The trust region's share of a box.
_REACH = 0.2
# The events' rows may be missed at this price, in units in which every gradient has length 1.
_PENALTY = 100.0
# A row that is this near to the span of the others adds nothing to them.
_DEPENDENT = 1e-9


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
    def __init__(self, model: Model, clock: Clock) -> None:
        self._model = model
        self._clock = clock
        self.layout = layout = Layout(model.variables)
        self.tails = [
            (Count if r.has_variable_level else Tail)(r, layout) for r in model.requirements
        ]
        self._objective = Gradients(model.objective, layout)
        # Equalities first.
        self._constraints = sorted(model.constraints, key=lambda c: -len(as_rows(c)))
        self._rows = [Gradients(as_rows(c)[0], layout) for c in self._constraints]
        self._n_equalities = sum(c.size for c in model.constraints if len(as_rows(c)) == 2)
        varying = [
            n
            for n in nodes(*(g.expr for g in self._rows), model.objective, *model.rows)
            if not n.is_constant()
        ]
        self._constants = {
            id(a): raw_value(a, {}) for node in varying for a in node.args if a.is_constant()
        }
        self.lb, self.ub = (
            joined([declared_bounds(v)[end] for v in model.variables]) for end in (0, 1)
        )
        box = model.box
        self.lo, self.hi = (
            joined([box.get(id(v), declared_bounds(v))[i] for v in model.variables]) for i in (0, 1)
        )
        self.sizes = np.nan_to_num(
            joined([model.sizes.of_variable(v) for v in model.variables]), nan=1.0
        )
        self.is_boxed = (self.hi - self.lo <= _LOOSE * self.sizes) & (self.hi > self.lo)
        in_rows = set(map(id, variables_of(*model.rows)))
        self.is_in_rows = joined([np.full(v.shape, id(v) in in_rows) for v in model.variables]) > 0
        self._x: Array | None = None
        self.reset()

    def point(self, x: Array) -> Point:
        return Point.from_vector(self._model.variables, x)

    def go_to(self, x: Array) -> None:
        if self._x is None or not np.array_equal(x, self._x):
            self._x = x.copy()
            self._known: dict[int, Any] = self._constants | self.point(self._x).known()
            for tail in self.tails:
                tail.look(self._known)

    def hold_back(self, points: float) -> None:
        """Have each variable level ask for so many points more."""
        for tail in self.tails:
            if isinstance(tail, Count):
                tail.caution = points

    def standing(self, x: Array) -> Array:
        """Figures of merit: each event's coverage, the negated objective, and the negated miss of
        each ordinary row.
        """
        self.go_to(x)
        rows = self._values(self._rows)
        misses = np.append(
            np.abs(rows[: self._n_equalities]), np.maximum(rows[self._n_equalities :], 0.0)
        )
        return np.concatenate(
            [[tail.coverage for tail in self.tails], -self._values([self._objective]), -misses]
        )

    def units(self, x: Array) -> Array:
        """Variables outgrow their estimated sizes together, so that one which is near 0 can keep
        up.
        """
        ratios = (np.abs(x) / self.sizes)[self.is_in_rows & ~self.is_boxed]
        sizes = self.sizes * np.where(
            self.is_in_rows, max(np.median(ratios), 1.0) if ratios.size else 1.0, 1.0
        )
        widths = np.where(self.is_boxed, self.hi - self.lo, np.fmax(abs(x), sizes))
        return self.zoom * np.minimum(self._caps, widths)

    def reset(self) -> None:
        self.zoom = 1.0  # The share of the units, and so of the trust region, that is in use.
        self._caps = np.full(self.layout.size, np.inf)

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

    def _values(self, parts: list[Gradients]) -> Array:
        return np.fmin(joined([evaluate(part.expr, self._known) for part in parts]), HUGE)

    def _gradients(self, parts: list[Gradients]) -> Array:
        self._values(parts)
        tables = [part.of_entries(self._known) for part in parts]
        return np.vstack([np.zeros((0, self.layout.size)), *tables])

    def solve(
        self, start: Array, events: EventRows | None, tolerance: float, iterations: int
    ) -> DenseSolution:
        """With no `events`, find the nearest point that meets the ordinary constraints."""
        self.go_to(start)
        units = self.units(start)
        n = len(start)
        split = self._n_equalities
        cost_scale, row_scales = (
            _lengths(self._gradients(parts) * units) for parts in ([self._objective], self._rows)
        )
        reach = np.where(self.is_boxed, _REACH, 1.0) if events else np.inf
        lower = np.maximum((self.lb - start) / units, -reach)
        upper = np.minimum((self.ub - start) / units, reach)
        first = self._values([self._objective])

        # The variables are the steps in their units, and then a slack on the events' rows.
        def at(z: Array) -> Array:
            check_time()
            x = np.clip(start + units * z[:n], self.lb, self.ub)
            self.go_to(x)
            return x

        def cost(z: Array) -> float:
            at(z)
            if not events:
                return float(z @ z)
            return ((self._values([self._objective]) - first) / cost_scale).item() + _PENALTY * z[n]

        def slope(z: Array) -> Array:
            at(z)
            return (
                np.append(self._gradients([self._objective]) * units / cost_scale, _PENALTY)
                if events
                else 2 * z
            )

        def rows(z: Array, part: slice | Array) -> Array:
            at(z)
            own = self._values(self._rows)[part] / row_scales[part]
            return (
                np.append(-own, z[n] - events.values()) if events and _is_open_ended(part) else -own
            )

        def jacobian(z: Array, part: slice | Array) -> Array:
            at(z)
            own = np.pad(
                self._gradients(self._rows)[part] * units / row_scales[part, None], ((0, 0), (0, 1))
            )
            if not (events and _is_open_ended(part)):
                return -own
            return -np.vstack(
                [own, np.pad(events.gradients() * units, ((0, 0), (0, 1)), constant_values=-1.0)]
            )

        # SLSQP writes past its workspace if equalities outnumber variables, and fails on dependent
        # ones.
        equalities = independent_rows(-jacobian(np.zeros(n + 1), slice(split)))
        constraints = [
            {"type": "ineq", "fun": rows, "jac": jacobian, "args": (slice(split, None),)}
        ]
        if equalities.size:
            constraints.insert(
                0, {"type": "eq", "fun": rows, "jac": jacobian, "args": (equalities,)}
            )
        z = np.append(np.zeros(n), max(events.values().max(initial=0.0), 0.0) if events else 0.0)
        miss = None
        with until(lambda: self._clock.expired):
            bounds = [*zip(lower, upper, strict=True), (0, None)]
            options = {"ftol": tolerance, "maxiter": iterations}
            found = minimize(
                cost,
                z,
                jac=slope,
                method="SLSQP",
                bounds=bounds,
                constraints=constraints,
                options=options,
            )
            z = np.append(np.nan_to_num(found.x[:n]), 0.0)
            x = at(z)
            miss = np.append(np.abs(rows(z, slice(split))), -rows(z, slice(split, None))).max(
                initial=0.0
            )
        if miss is None:
            return DenseSolution(start, np.inf, np.inf, False, self.zoom, None)
        is_held = bool((np.abs(z[:n]) >= 0.999 * reach).any())
        prices = found.get("multipliers") if found.success and not is_held else None
        duals = None
        if prices is not None:
            of_rows = np.zeros(len(row_scales))
            used = np.r_[equalities, split : len(row_scales)]
            of_rows[used] = prices[: len(used)]
            duals = self._duals(of_rows * cost_scale / row_scales)
        return DenseSolution(
            x, self._values([self._objective]).item(), float(miss), is_held, self.zoom, duals
        )

    def _duals(self, prices: Array) -> dict[int, Array]:
        parts = np.split(prices, np.cumsum([c.size for c in self._constraints]))
        return {
            c.id: part.reshape(c.shape, order="F")
            for c, part in zip(self._constraints, parts, strict=False)
        }


def _is_open_ended(part: slice | Array) -> bool:
    """Whether these are the inequalities, which the events' rows follow."""
    return isinstance(part, slice) and part.stop is None


def independent_rows(rows: Array) -> Array:
    """As many of these rows, each of length 1 or 0, as their rank."""
    if not len(rows):
        return np.zeros(0, dtype=int)
    triangle, order = qr(rows.T, mode="r", pivoting=True)
    return np.sort(order[: np.count_nonzero(np.abs(triangle.diagonal()) > _DEPENDENT)])


def _lengths(gradients: Array) -> Array:
    lengths = np.linalg.norm(gradients, axis=1)
    return np.where(lengths > 0, lengths, 1.0)
