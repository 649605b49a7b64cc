"""One run of SLSQP (Kraft 1988), on a model with some soft rows that may be missed at a price."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize

from cvxevent.arrays import Array
from cvxevent.expressions.deadline import check_time
from cvxevent.law.functions import Function
from cvxevent.local.quantile.program import independent_rows

# SLSQP's own tolerance, in the variables' units.
_TOLERANCE = 1e-7
# A point may miss its scaled constraints by so much.
_MISSED = 1e-5
# A run ends once so many steps have changed the scaled cost by less than this.
_STALL_STEPS = 4
_STALL = 1e-3

# Values that should be at most 0, and their Jacobian.
Rows = Callable[[Array], tuple[Array, Array]]


@dataclass(frozen=True)
class Dense:
    """Minimise `objective` subject to lo <= rows <= hi, where each lo is hi or -inf."""

    objective: Function
    rows: Function
    lo: Array
    hi: Array


@dataclass(frozen=True)
class SlsqpSolution:
    """`miss` is by how much the scaled constraints are missed.

    `multipliers` are those of the rows and the bounds.
    """

    x: Array
    value: float
    miss: float
    multipliers: tuple[Array, Array] | None

    @property
    def is_feasible(self) -> bool:
        return self.miss <= _MISSED


class _Stalled(Exception):
    """It holds the last point."""


class Slsqp:
    """Its variables z are the steps from the start in their units, and then one slack for all the
    soft rows.
    """

    def __init__(
        self,
        model: Dense,
        soft: Sequence[Rows],
        start: Array,
        units: Array,
        bounds: tuple[Array, Array],
    ) -> None:
        self._model = model
        self._soft = soft
        self._start = start
        self._units = units
        self._bounds = bounds
        self._first_cost = model.objective(start)[0]
        self._cost_scale = lengths(model.objective.jacobian(start).toarray() * units)[0]
        jacobian = model.rows.jacobian(start)
        is_used = (np.diff(jacobian.indptr) > 0) & np.isfinite(model.hi)
        self._equalities = np.flatnonzero(is_used & (model.lo == model.hi))
        self._inequalities = np.flatnonzero(is_used & (model.lo < model.hi))
        scaled = jacobian.toarray() * units
        self._row_scales = lengths(scaled)
        # SLSQP writes past its workspace if equalities outnumber variables, and fails on dependent
        # ones.
        movable = scaled * (bounds[0] < bounds[1]) / self._row_scales[:, None]
        self._independent = self._equalities[independent_rows(movable[self._equalities])]
        self._costs: list[float] = []
        self._last: tuple[Array, Array, Array] | None = None

    def solve(self, penalty: float, iterations: int) -> SlsqpSolution:
        z = np.zeros(len(self._start) + 1)
        z[-1] = -self._soft_rows(z)[0].min(initial=0.0)
        try:
            found = self._minimise(z, penalty, iterations)
            z = np.nan_to_num(found.x)
        except _Stalled as stalled:
            z = stalled.args[0]
            self._costs = []
            found = self._minimise(z, penalty, iterations=1)  # For its multipliers.
        prices = found.get("multipliers")
        multipliers = None if prices is None else self._multipliers(z, prices)
        return SlsqpSolution(
            self._x(z), self._model.objective(self._x(z))[0], self._miss(z), multipliers
        )

    def _minimise(self, z: Array, penalty: float, iterations: int) -> Any:
        constraints = [
            {"type": kind, "fun": self._rows, "jac": self._jacobian, "args": (rows,)}
            for kind, rows in (("eq", self._independent), ("ineq", self._inequalities))
            if rows.size
        ]
        soft = {
            "type": "ineq",
            "fun": lambda z: self._soft_rows(z)[0],
            "jac": lambda z: self._soft_rows(z)[1],
        }
        lower, upper = ((end - self._start) / self._units for end in self._bounds)
        return minimize(
            lambda z: self._cost(z) + penalty * z[-1],
            z,
            jac=lambda z: np.append(self._gradient(z) * self._units / self._cost_scale, penalty),
            method="SLSQP",
            bounds=[*zip(lower, upper, strict=True), (0, None)],
            constraints=[*constraints, soft],
            callback=self._stop_if_stalled,
            options={"ftol": _TOLERANCE, "maxiter": iterations},
        )

    def _x(self, z: Array) -> Array:
        return np.clip(self._start + self._units * z[:-1], *self._bounds)

    def _cost(self, z: Array) -> float:
        return (self._model.objective(self._x(z))[0] - self._first_cost) / self._cost_scale

    def _gradient(self, z: Array) -> Array:
        return self._model.objective.jacobian(self._x(z)).toarray()[0]

    def _rows(self, z: Array, rows: Array) -> Array:
        """As SLSQP takes them: at least 0."""
        return ((self._model.hi - self._model.rows(self._x(z))) / self._row_scales)[rows]

    def _jacobian(self, z: Array, rows: Array) -> Array:
        jacobian = self._model.rows.jacobian(self._x(z))[rows].toarray()
        return np.pad(-jacobian * self._units / self._row_scales[rows, None], ((0, 0), (0, 1)))

    def _soft_rows(self, z: Array) -> tuple[Array, Array]:
        if self._last is None or not np.array_equal(z, self._last[0]):
            check_time()
            values, jacobians = zip(*(part(self._x(z)) for part in self._soft), strict=True)
            jacobian = np.pad(
                -np.vstack(jacobians) * self._units, ((0, 0), (0, 1)), constant_values=1.0
            )
            self._last = z.copy(), z[-1] - np.concatenate(values), jacobian
        return self._last[1:]

    def _miss(self, z: Array) -> float:
        """Of the point itself, whatever its slack."""
        of_equalities = np.abs(self._rows(z, self._equalities))
        misses = np.concatenate(
            [of_equalities, -self._rows(z, self._inequalities), z[-1] - self._soft_rows(z)[0]]
        )
        return float(np.nan_to_num(misses, nan=np.inf).max(initial=0.0))

    def _stop_if_stalled(self, z: Array) -> None:
        """An estimate has small kinks, among which SLSQP would go on for long."""
        self._costs.append(self._cost(z))
        is_flat = len(self._costs) > _STALL_STEPS and np.ptp(self._costs[-_STALL_STEPS:]) < _STALL
        if is_flat and self._miss(z) <= _MISSED / 10:
            raise _Stalled(z.copy())

    def _multipliers(self, z: Array, prices: Array) -> tuple[Array, Array]:
        """In the model's units. What is left of the Lagrangian's gradient belongs to the bounds."""
        x = self._x(z)
        rows = np.concatenate([self._independent, self._inequalities])
        of_rows = np.zeros(len(self._row_scales))
        of_rows[rows] = prices[: len(rows)] * self._cost_scale / self._row_scales[rows]
        soft_part = (
            self._cost_scale * prices[len(rows) :] @ self._soft_rows(z)[1][:, :-1] / self._units
        )
        gradient = self._gradient(z) + of_rows @ self._model.rows.jacobian(x) - soft_part
        is_at_bound = np.minimum(x - self._bounds[0], self._bounds[1] - x) <= _MISSED * self._units
        return of_rows, -gradient * is_at_bound


def lengths(gradients: Array) -> Array:
    """Of each row; 1 for one that is 0."""
    found = np.linalg.norm(gradients, axis=1)
    return np.where(found > 0, found, 1.0)
