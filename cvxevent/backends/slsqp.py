"""One run of SLSQP (Kraft 1988), on a small dense model with some soft rows:

    minimise    objective(x) + penalty * s
    subject to  rows(x) <= 0 or == 0,  soft(x) <= s,  s >= 0,  and bounds on x

The solver sees the step from the start in the given units, and an objective and rows whose
gradients have length 1 there. The soft rows are taken as they are.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import qr
from scipy.optimize import minimize

from cvxevent.arrays import Array
from cvxevent.expressions.deadline import check_time

# A point may miss its scaled constraints by so much.
_MISSED = 1e-5
# A run has stalled once so many steps have changed the scaled cost by less than this.
_STALL_STEPS = 4
_STALL = 1e-3
# A row that is this near to the span of the others adds nothing to them.
_DEPENDENT = 1e-9


@dataclass(frozen=True)
class Smooth:
    """A vector function. `Slsqp` asks for the dense `jacobian` only after the `values` at
    that x.
    """

    values: Callable[[Array], Array]
    jacobian: Callable[[Array], Array]


@dataclass(frozen=True)
class DenseModel:
    objective: Smooth
    rows: Smooth
    is_equality: Array


@dataclass(frozen=True)
class SlsqpSolution:
    """`miss` is by how much the scaled constraints are missed, the soft ones too.

    `multipliers` are those of the rows and the bounds.
    """

    x: Array
    value: float
    miss: float
    has_converged: bool
    multipliers: tuple[Array, Array] | None

    @property
    def is_feasible(self) -> bool:
        return self.miss <= _MISSED


class _Stalled(Exception):
    """It holds the last point."""


class Slsqp:
    """Its variables z are the steps, and then s."""

    def __init__(
        self,
        model: DenseModel,
        soft: Smooth,
        start: Array,
        units: Array,
        bounds: tuple[Array, Array],
    ) -> None:
        self._model = model
        self._soft = soft
        self._start = start
        self._units = units
        self._bounds = bounds
        self._first_cost = model.objective.values(start)[0]
        self._cost_scale = lengths(model.objective.jacobian(start) * units)[0]
        has_limit = ~np.isneginf(model.rows.values(start))
        scaled = model.rows.jacobian(start) * units
        self._row_scales = lengths(scaled)
        self._equalities = np.flatnonzero(model.is_equality)
        self._inequalities = np.flatnonzero(~model.is_equality & has_limit)
        # SLSQP writes past its workspace if equalities outnumber variables, and fails on dependent
        # ones.
        movable = scaled * (bounds[0] < bounds[1]) / self._row_scales[:, None]
        self._independent = self._equalities[_independent_rows(movable[self._equalities])]
        self._costs: list[float] = []

    def solve(
        self, penalty: float, iterations: int, tolerance: float, may_stall: bool = False
    ) -> SlsqpSolution:
        """If it `may_stall`, it ends at a feasible point once its steps gain little."""
        z = np.zeros(len(self._start) + 1)
        z[-1] = -self._soft_rows(z).min(initial=0.0)
        options = {"ftol": tolerance, "maxiter": iterations}
        try:
            found = self._minimise(
                z, penalty, options, self._stop_if_stalled if may_stall else None
            )
            z = np.nan_to_num(found.x)
        except _Stalled as stalled:
            z = stalled.args[0]
            found = self._minimise(z, penalty, options | {"maxiter": 1})  # For its multipliers.
        x = self._x(z)
        value = float(self._model.objective.values(x)[0])
        miss = self._miss(z)
        prices = found.get("multipliers")
        multipliers = None if prices is None else self._multipliers(z, prices)
        return SlsqpSolution(x, value, miss, found.success, multipliers)

    def _minimise(
        self,
        z: Array,
        penalty: float,
        options: dict[str, float],
        callback: Callable[[Array], None] | None = None,
    ) -> Any:
        constraints = [
            {"type": kind, "fun": self._rows, "jac": self._jacobian, "args": (rows,)}
            for kind, rows in (("eq", self._independent), ("ineq", self._inequalities))
            if rows.size
        ]
        soft = {"type": "ineq", "fun": self._soft_rows, "jac": self._soft_jacobian}
        lower, upper = ((end - self._start) / self._units for end in self._bounds)
        return minimize(
            lambda z: self._cost(z) + penalty * z[-1],
            z,
            jac=lambda z: np.append(self._gradient(z) * self._units / self._cost_scale, penalty),
            method="SLSQP",
            bounds=[*zip(lower, upper, strict=True), (0, None)],
            constraints=[*constraints, soft],
            callback=callback,
            options=options,
        )

    def _x(self, z: Array) -> Array:
        return np.clip(self._start + self._units * z[:-1], *self._bounds)

    def _cost(self, z: Array) -> float:
        return (self._model.objective.values(self._x(z))[0] - self._first_cost) / self._cost_scale

    def _gradient(self, z: Array) -> Array:
        return self._model.objective.jacobian(self._x(z))[0]

    def _rows(self, z: Array, rows: Array) -> Array:
        """As SLSQP takes them: at least 0."""
        return -(self._model.rows.values(self._x(z)) / self._row_scales)[rows]

    def _jacobian(self, z: Array, rows: Array) -> Array:
        jacobian = self._model.rows.jacobian(self._x(z))[rows]
        return np.pad(-jacobian * self._units / self._row_scales[rows, None], ((0, 0), (0, 1)))

    def _soft_rows(self, z: Array) -> Array:
        check_time()
        return z[-1] - self._soft.values(self._x(z))

    def _soft_jacobian(self, z: Array) -> Array:
        jacobian = self._soft.jacobian(self._x(z))
        return np.pad(-jacobian * self._units, ((0, 0), (0, 1)), constant_values=1.0)

    def _miss(self, z: Array) -> float:
        """Of the point itself, whatever its slack."""
        of_equalities = np.abs(self._rows(z, self._equalities))
        of_inequalities = -self._rows(z, ~self._model.is_equality)
        misses = np.concatenate([of_equalities, of_inequalities, self._soft.values(self._x(z))])
        return float(np.nan_to_num(misses, nan=np.inf).max(initial=0.0))

    def _stop_if_stalled(self, z: Array) -> None:
        """Rows that are estimated have small kinks, among which SLSQP would go on for long."""
        self._costs.append(self._cost(z))
        is_flat = len(self._costs) > _STALL_STEPS and np.ptp(self._costs[-_STALL_STEPS:]) < _STALL
        if is_flat and self._miss(z) <= _MISSED / 10:
            raise _Stalled(z.copy())

    def _multipliers(self, z: Array, prices: Array) -> tuple[Array, Array]:
        """In the model's units. What is left of the Lagrangian's gradient belongs to the bounds."""
        x = self._x(z)
        prices = prices * self._cost_scale
        rows = np.concatenate([self._independent, self._inequalities])
        of_rows = np.zeros(len(self._row_scales))
        of_rows[rows] = prices[: len(rows)] / self._row_scales[rows]
        gradient = self._gradient(z) + of_rows @ self._model.rows.jacobian(x)
        gradient += prices[len(rows) :] @ self._soft.jacobian(x)
        is_at_bound = np.minimum(x - self._bounds[0], self._bounds[1] - x) <= _MISSED * self._units
        return of_rows, -gradient * is_at_bound


def lengths(gradients: Array) -> Array:
    """Of each row; 1 for one that is 0."""
    found = np.linalg.norm(gradients, axis=1)
    return np.where(found > 0, found, 1.0)


def _independent_rows(rows: Array) -> Array:
    """As many of these rows, each of length 1 or 0, as their rank."""
    if not len(rows):
        return np.zeros(0, dtype=int)
    triangle, order = qr(rows.T, mode="r", pivoting=True)
    return np.sort(order[: np.count_nonzero(np.abs(triangle.diagonal()) > _DEPENDENT)])
