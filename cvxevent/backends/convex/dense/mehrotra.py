"""Mehrotra's predictor-corrector method (1992), on a scaled form.

Each finite limit of a row or a column has a slack s >= 0 and a multiplier z >= 0, and the steps
drive their products to 0. It proves nothing infeasible or unbounded: it just fails there.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from cvxevent.arrays import Array
from cvxevent.backends.base import Settings, Status
from cvxevent.backends.convex.dense.newton import NewtonSystem, Operators
from cvxevent.backends.convex.form import Answer, StandardForm

_ITERATIONS = 100
# The relative residuals and gap at which it ends; and those that will do if it can get no further.
_TOLERANCE = 1e-9
_ENOUGH = 1e-7
# A step goes this share of the way to the boundary.
_STEP = 0.995
# It gives up if the error grows so many times.
_DIVERGED = 1e4
# Under this error, each step is refined.
_NEAR = 1e-3
# So many products count as one unit of work.
_PRODUCTS = 1_000_000


@dataclass(frozen=True)
class _Point:
    """An iterate or a step. `y` has the multipliers of the equations."""

    x: Array
    y: Array
    s: Array
    z: Array

    def moved(self, step: "_Point", primal: float, dual: float) -> "_Point":
        return _Point(
            self.x + primal * step.x,
            self.y + dual * step.y,
            self.s + primal * step.s,
            self.z + dual * step.z,
        )


def solve(form: StandardForm, settings: Settings) -> Answer:
    method = _Method(form)
    best = None
    least = np.inf
    with np.errstate(all="ignore"):
        for point in islice(method.iterates(), _ITERATIONS):
            settings.meter.add(method.products / _PRODUCTS)
            error = method.error(point)
            is_stalled = least < _ENOUGH and error > least / 2
            if error < least:
                best = point
                least = error
            if (
                least < _TOLERANCE
                or is_stalled
                or not error < _DIVERGED * max(least, 1.0)
                or settings.clock.expired
            ):
                break
    if best is None or not (
        least < _ENOUGH or (settings.clock.expired and method.is_feasible(best))
    ):
        return Answer("failed", "it did not converge")
    status: Status = "solved" if least < _ENOUGH else "stopped"
    return Answer(status, status, best.x, method.multipliers(best)[: len(form.hi)])


class _Method:
    """Rows and columns are numbered together, rows first.

    Limit k is signs[k] * value[places[k]] <= limits[k].
    """

    def __init__(self, form: StandardForm) -> None:
        self._form = form
        self._operators = operators = Operators(form)
        self.products = len(form.hi) * len(operators.core) ** 2
        is_equation = form.lo == form.hi
        self._equations = np.flatnonzero(is_equation)
        self._is_equation = is_equation[operators.coupling]
        # A scaled form has no entries in its fixed columns, so those may float.
        is_fixed = form.lb == form.ub
        hi = np.concatenate([np.where(is_equation, np.inf, form.hi), form.ub + is_fixed])
        lo = np.concatenate([np.where(is_equation, -np.inf, form.lo), form.lb - is_fixed])
        upper = np.flatnonzero(np.isfinite(hi))
        lower = np.flatnonzero(np.isfinite(lo))
        self._places = np.concatenate([upper, lower])
        self._signs = np.repeat([1.0, -1.0], [len(upper), len(lower)])
        self._limits = np.concatenate([hi[upper], -lo[lower]])
        self._known: tuple[_Point, tuple[Array, Array, Array, float]] | None = None

    def _gathered(self, per_limit: Array) -> Array:
        return np.bincount(self._places, per_limit, len(self._form.hi) + self._form.n)

    def _on_columns(self, pulls: Array) -> Array:
        height = len(self._form.hi)
        return self._operators.columns(pulls[:height]) + pulls[height:]

    def multipliers(self, point: _Point) -> Array:
        found = self._gathered(self._signs * point.z)
        found[self._equations] = point.y
        return found

    def _residuals(self, point: _Point) -> tuple[Array, Array, Array, float]:
        """Of the gradient, of the limits and of the equations; and the objective."""
        if self._known is None or self._known[0] is not point:
            form = self._form
            rows = self._operators.rows(point.x)
            curvature = self._operators.curvature(point.x)
            gradient = curvature + form.cost + self._on_columns(self.multipliers(point))
            of_limits = (
                self._signs * np.append(rows, point.x)[self._places] + point.s - self._limits
            )
            of_equations = rows[self._equations] - form.hi[self._equations]
            self._known = (
                point,
                (gradient, of_limits, of_equations, float((form.cost + curvature / 2) @ point.x)),
            )
        return self._known[1]

    def _infeasibility(self, point: _Point) -> float:
        _, of_limits, of_equations, _ = self._residuals(point)
        relative = (
            of_limits / (1 + np.abs(self._limits)),
            of_equations / (1 + np.abs(self._form.hi[self._equations])),
        )
        return float(np.abs(np.concatenate(relative)).max(initial=0.0))

    def is_feasible(self, point: _Point) -> bool:
        return self._infeasibility(point) < _TOLERANCE

    def error(self, point: _Point) -> float:
        gradient, _, _, value = self._residuals(point)
        dual = np.abs(gradient).max() / (
            1 + np.abs(self._form.cost).max() + np.abs(point.z).max(initial=0.0)
        )
        return float(
            np.max([self._infeasibility(point), dual, point.s @ point.z / max(abs(value), 1.0)])
        )

    def _system(self, weights: Array) -> NewtonSystem:
        gathered = self._gathered(weights)
        gathered[self._equations] = np.inf
        height = len(self._form.hi)
        return NewtonSystem(self._operators, gathered[:height], gathered[height:])

    def _direction(
        self, system: NewtonSystem, point: _Point, products: Array, refines: bool = False
    ) -> _Point:
        """The Newton step that takes the residuals to 0, and lowers each s * z by `products`."""
        gradient, of_limits, of_equations, _ = self._residuals(point)
        pulls = (point.z * of_limits - products) / point.s
        missed = np.zeros(len(self._is_equation))
        missed[self._is_equation] = -of_equations
        right = -gradient - self._on_columns(self._gathered(self._signs * pulls))
        x, y = system.solve(right, missed, refines)
        s = -of_limits - self._signs * np.append(system.moves(x, y), x)[self._places]
        return _Point(x, y[self._is_equation], s, -(products + point.z * s) / point.s)

    def iterates(self) -> Iterator[_Point]:
        point = self._start()
        while True:
            yield point
            point = self._step(point)

    def _start(self) -> _Point:
        """One Newton step from the origin, with its slacks and multipliers then moved well
        inside.
        """
        form = self._form
        ones = np.ones(len(self._limits))
        x = np.clip(0.0, form.lb, form.ub)
        s = np.maximum(
            self._limits - self._signs * np.append(self._operators.rows(x), x)[self._places], 1.0
        )
        point = _Point(x, np.zeros(len(self._equations)), s, ones / s)
        point = point.moved(self._direction(self._system(point.z / s), point, ones), 1.0, 1.0)
        s, z = (np.abs(values) for values in (point.s, point.z))
        # A limit that is far away gets a multiplier as small.
        nearness = np.minimum(np.median(s) / s, 1.0)
        return _Point(
            point.x, point.y, s + s @ z / z.sum() / 2, z + nearness * (s @ z) / s.sum() / 2
        )

    def _step(self, point: _Point) -> _Point:
        system = self._system(point.z / point.s)
        products = point.s * point.z
        predictor = self._direction(system, point, products)
        ahead = point.moved(
            predictor, _longest(point.s, predictor.s), _longest(point.z, predictor.z)
        )
        target = products.mean() * (ahead.s @ ahead.z / products.sum()) ** 3
        step = self._direction(
            system, point, products + predictor.s * predictor.z - target, self.error(point) < _NEAR
        )
        primal, dual = (
            _longest(now, change / _STEP) for now, change in ((point.s, step.s), (point.z, step.z))
        )
        if self._form.hessian is not None:
            primal = dual = min(primal, dual)
        return point.moved(step, primal, dual)


def _longest(values: Array, changes: Array) -> float:
    """The longest step, up to 1, that keeps the values from falling under 0."""
    return 1 / max(float((-changes / values).max(initial=0.0)), 1.0)
