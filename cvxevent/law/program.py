"""The model with its chances as smooth constraints, on SLSQP (Kraft 1988).

A chance at the level α gives the row Φ⁻¹(1 - risk) >= Φ⁻¹(α), which is nearly linear in the design; at a variable
level it gives α <= 1 - risk. Each of its mandatory rows must reach α alone too. That is implied, but it shows the
solver the rows that have no part in the risk yet.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtri

from cvxevent.arrays import Array, joined
from cvxevent.backends.casadi.ipopt import CASADI
from cvxevent.backends.casadi.symbols import Symbols
from cvxevent.backends.compiled import Compiled
from cvxevent.certify.model import Model
from cvxevent.expressions.deadline import check_time
from cvxevent.expressions.trees import flat, variables_of
from cvxevent.law.chance import Chance
from cvxevent.law.functions import Function
from cvxevent.law.risk import Risk, density
from cvxevent.local.quantile.program import independent_rows

# The chances' rows may be missed at the first of these prices, and if they then are, at the second.
_PENALTIES = 1e2, 1e5
# In units in which a step moves a row by about one deviation.
_TOLERANCE, _MISSED = 1e-7, 1e-5
_LEAST_RISK = 1e-300

# Values that must be at most 0, and their Jacobian.
Rows = Callable[[Array], tuple[Array, Array]]


@dataclass(frozen=True)
class Solution:
    """`miss` is by how much the scaled constraints are missed. `multipliers` are those of the rows and the bounds."""

    x: Array
    value: float
    miss: float
    multipliers: tuple[Array, Array] | None = None

    @property
    def is_feasible(self) -> bool:
        return self.miss <= _MISSED


class SmoothProgram:
    def __init__(self, model: Model, chances: Sequence[Chance]) -> None:
        outputs = [[c.means, None if c.fixed_loadings is not None else c.loadings, _level(c)] for c in chances]
        present = [flat(expr) for own in outputs for expr in own if expr is not None]
        # A variable that only the chances hold needs its column too.
        task = model.task([0 * variable <= 1 for variable in variables_of(*present)])
        self.compiled = compiled = Compiled(task, outputs=present)
        with CASADI.lock:
            symbols, forms = Symbols(compiled, total=True), iter(compiled.outputs)
            self._objective = Function(symbols.x, symbols.objective())
            self._rows = Function(symbols.x, *symbols.rows())
            self.risks = []
            for chance, own in zip(chances, outputs, strict=True):
                means, loadings, level = (
                    None if e is None else Function(symbols.x, symbols.linear(next(forms))) for e in own
                )
                assert means is not None
                self.risks.append(Risk(chance, means, loadings, level))
        self.sizes = np.nan_to_num(joined([model.sizes.of_variable(v) for v in compiled.variables]), nan=1.0)
        is_used = (np.diff(compiled.matrix.indptr) > 0) & np.isfinite(compiled.hi)
        self._equalities = np.flatnonzero(is_used & (compiled.lo == compiled.hi))
        self._inequalities = np.flatnonzero(is_used & (compiled.lo < compiled.hi))

    def solve_rows(self, start: Array, bounds: tuple[Array, Array], chosen: Sequence[Array]) -> Solution:
        """With some rows of each chance at its level, each alone. That needs no directions, and gives a start."""
        rows = [self._marginals(risk, own, start) for risk, own in zip(self.risks, chosen, strict=True)]
        return self._solve(start, bounds, rows, iterations=50)

    def solve(self, start: Array, bounds: tuple[Array, Array], iterations: int) -> Solution:
        """On the directions at which the risks were last aimed."""
        rows = []
        for risk in self.risks:
            is_certain = risk.event(start).deviations == 0
            chosen = (risk.logic.mandatory & (is_certain | (risk.level is None))) | (risk.switches > 0)
            rows.append(self._marginals(risk, chosen, start))
            if risk.level is not None or risk.logic.n_rows > 1:
                rows.append(_at_fixed_level(risk) if risk.level is None else _at_variable_level(risk, start))
        return self._solve(start, bounds, rows, iterations)

    def _marginals(self, risk: Risk, chosen: Array, start: Array) -> Rows:
        is_alone = risk.logic.n_rows == 1
        level = (
            1.0
            if risk.level is not None
            else -ndtri(risk.chance.requirement.risk / (risk.correction if is_alone else 1))
        )
        distances = np.full(len(chosen), level)
        deviations = risk.event(start).deviations
        scales = np.where(deviations > 0, deviations, _lengths(risk.margins(start, distances)[1] * self.sizes))[chosen]

        def rows(x: Array) -> tuple[Array, Array]:
            values, jacobian = risk.margins(x, distances)
            return values[chosen] / scales, jacobian[chosen] / scales[:, None]

        return rows

    def _units(self, x: Array, bounds: tuple[Array, Array]) -> Array:
        """For each variable, a step that moves some row by a deviation, or matches such steps in a constraint."""
        slopes = np.zeros(len(x))
        for risk in self.risks:
            event = risk.event(x)
            is_random = event.deviations > 0
            jacobian = risk.margins(x, np.clip(event.distances, -5, 5))[1][is_random]
            slopes = np.maximum(slopes, np.abs(jacobian / event.deviations[is_random, None]).max(axis=0, initial=0.0))
            if risk.level is not None:
                by_level = np.abs(risk.level.jacobian(x).toarray()[0]) / _level_unit(risk, x)
                slopes = np.maximum(slopes, by_level)
        natural = np.minimum(np.maximum(np.abs(x), self.sizes), bounds[1] - bounds[0])
        widths = np.where(np.isfinite(bounds[1] - bounds[0]), bounds[1] - bounds[0], 1e3 * natural)
        units = np.where(slopes > 0, np.minimum(1 / np.where(slopes > 0, slopes, 1.0), widths), np.nan)
        entries = np.abs(self._rows.jacobian(x).toarray())
        while np.isnan(units).any():
            reach = (entries * np.nan_to_num(units)).max(axis=1, initial=0.0)[:, None]
            matching = np.divide(reach, entries, out=np.full(entries.shape, np.inf), where=(entries > 0) & (reach > 0))
            found = np.where(np.isnan(units), matching.min(axis=0, initial=np.inf), np.inf)
            units = (
                np.where(np.isfinite(found), found, units)
                if np.isfinite(found).any()
                else np.fmin(units, np.where(np.isnan(units), natural, np.inf))
            )
        return np.where(units > 0, units, 1.0)

    def _solve(self, start: Array, bounds: tuple[Array, Array], parts: Sequence[Rows], iterations: int) -> Solution:
        start = np.clip(start, *bounds)
        for penalty in _PENALTIES:
            found = _Scaled(self, start, bounds, parts).solve(penalty, iterations)
            if found.is_feasible:
                break
            start = found.x
        return found


class _Scaled:
    """One run of SLSQP. Its variables are the steps from the start in their units, and a slack on the chances' rows."""

    def __init__(
        self, program: SmoothProgram, start: Array, bounds: tuple[Array, Array], parts: Sequence[Rows]
    ) -> None:
        self._program, self._start, self._bounds, self._parts = program, start, bounds, parts
        self._units = program._units(start, bounds)
        self._cost_scale = _lengths(program._objective.jacobian(start).toarray() * self._units)[0]
        self._first_cost = program._objective(start)[0]
        jacobian = program._rows.jacobian(start).toarray() * self._units
        self._row_scales = _lengths(jacobian)
        is_free = bounds[0] < bounds[1]
        # SLSQP writes past its workspace if equalities outnumber variables, and fails on dependent ones.
        scaled = (jacobian * is_free / self._row_scales[:, None])[program._equalities]
        self._equalities = program._equalities[independent_rows(scaled)]
        self._last: tuple[Array, Array, Array] | None = None

    def _x(self, z: Array) -> Array:
        return np.clip(self._start + self._units * z[:-1], *self._bounds)

    def _ordinary(self, z: Array, rows: Array) -> Array:
        program = self._program
        return ((program.compiled.hi - program._rows(self._x(z))) / self._row_scales)[rows]

    def _ordinary_jacobian(self, z: Array, rows: Array) -> Array:
        jacobian = self._program._rows.jacobian(self._x(z))[rows].toarray()
        return np.pad(-jacobian * self._units / self._row_scales[rows, None], ((0, 0), (0, 1)))

    def _chances(self, z: Array) -> tuple[Array, Array]:
        if self._last is None or not np.array_equal(z, self._last[0]):
            check_time()
            values, jacobians = zip(*(part(self._x(z)) for part in self._parts), strict=True)
            jacobian = np.pad(-np.vstack(jacobians) * self._units, ((0, 0), (0, 1)), constant_values=1.0)
            self._last = z.copy(), z[-1] - np.concatenate(values), jacobian
        return self._last[1:]

    def solve(self, penalty: float, iterations: int) -> Solution:
        program, objective = self._program, self._program._objective
        constraints = [
            {"type": kind, "fun": self._ordinary, "jac": self._ordinary_jacobian, "args": (rows,)}
            for kind, rows in (("eq", self._equalities), ("ineq", program._inequalities))
            if rows.size
        ]
        constraints.append({"type": "ineq", "fun": lambda z: self._chances(z)[0], "jac": lambda z: self._chances(z)[1]})
        z = np.zeros(len(self._start) + 1)
        z[-1] = -self._chances(z)[0].min(initial=0.0)
        lower, upper = ((end - self._start) / self._units for end in self._bounds)
        found = minimize(
            lambda z: (objective(self._x(z))[0] - self._first_cost) / self._cost_scale + penalty * z[-1],
            z,
            jac=lambda z: np.append(
                objective.jacobian(self._x(z)).toarray()[0] * self._units / self._cost_scale, penalty
            ),
            method="SLSQP",
            bounds=[*zip(lower, upper, strict=True), (0, None)],
            constraints=constraints,
            options={"ftol": _TOLERANCE, "maxiter": iterations},
        )
        z = np.append(np.nan_to_num(found.x[:-1]), 0.0)
        misses = (
            np.abs(self._ordinary(z, program._equalities)),
            -self._ordinary(z, program._inequalities),
            -self._chances(z)[0],
        )
        solution = Solution(
            self._x(z),
            objective(self._x(z))[0],
            float(np.nan_to_num(np.concatenate(misses), nan=np.inf).max(initial=0.0)),
        )
        prices = found.get("multipliers")
        return solution if prices is None else replace(solution, multipliers=self._multipliers(z, prices))

    def _multipliers(self, z: Array, prices: Array) -> tuple[Array, Array]:
        """In the model's units. What is left of the Lagrangian's gradient belongs to the bounds."""
        program, x = self._program, self._x(z)
        rows = np.concatenate([self._equalities, program._inequalities])
        of_rows = np.zeros(len(self._row_scales))
        of_rows[rows] = prices[: len(rows)] * self._cost_scale / self._row_scales[rows]
        of_chances = self._cost_scale * prices[len(rows) :] @ self._chances(z)[1][:, :-1] / self._units
        gradient = program._objective.jacobian(x).toarray()[0] + of_rows @ program._rows.jacobian(x) - of_chances
        is_at_bound = np.minimum(x - self._bounds[0], self._bounds[1] - x) <= _MISSED * self._units
        return of_rows, -gradient * is_at_bound


def _level(chance: Chance) -> cp.Expression | None:
    return chance.requirement.alpha if chance.requirement.has_variable_level else None


def _at_fixed_level(risk: Risk) -> Rows:
    wanted = ndtri(risk.chance.requirement.risk)

    def row(x: Array) -> tuple[Array, Array]:
        value, gradient = risk(x)
        quantile = ndtri(np.clip(value, _LEAST_RISK, 1 - 1e-15))
        return np.array([quantile - wanted]), gradient[None] / density(quantile)

    return row


def _level_unit(risk: Risk, x: Array) -> float:
    """About by how much the probability changes when the rows move by a deviation."""
    event = risk.event(x)
    return float(density(np.clip(event.violation(-event.distances[None])[0], -5, 2)))


def _at_variable_level(risk: Risk, start: Array) -> Rows:
    level, unit = risk.level, _level_unit(risk, start)
    assert level is not None

    def row(x: Array) -> tuple[Array, Array]:
        value, gradient = risk(x)
        return (level(x) - 1 + value) / unit, (level.jacobian(x).toarray() + gradient) / unit

    return row


def _lengths(gradients: Array) -> Array:
    lengths = np.linalg.norm(gradients, axis=1)
    return np.where(lengths > 0, lengths, 1.0)
