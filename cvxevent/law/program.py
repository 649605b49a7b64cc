"""The model with its chances as smooth constraints.

A chance at the level α gives the row Φ⁻¹(1 - risk) >= Φ⁻¹(α), which is nearly linear in the design;
at a variable level it gives α <= 1 - risk. Each of its mandatory rows must reach α alone too. That
is implied, but it shows the solver the rows that have no part in the risk yet.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache

import cvxpy as cp
import numpy as np
from scipy.special import ndtri

from cvxevent.arrays import Array, joined
from cvxevent.backends.casadi.ipopt import CASADI
from cvxevent.backends.casadi.symbols import Symbols
from cvxevent.backends.compiled import Compiled
from cvxevent.backends.slsqp import DenseModel, Slsqp, SlsqpSolution, Smooth, lengths
from cvxevent.certify.model import Model
from cvxevent.expressions.trees import flat, variables_of
from cvxevent.law.chance import Chance
from cvxevent.law.functions import Function
from cvxevent.law.risk import Risk, density

# The chances' rows may be missed at the first of these prices, and if they then are, at the second.
_PENALTIES = 1e2, 1e5
# Without bounds, a unit is at most so many times a variable's size.
_FAR = 1e3
_LEAST_RISK = 1e-300
# SLSQP's own tolerance, in the variables' units.
_TOLERANCE = 1e-7

# Values that should be at most 0, and their Jacobian.
_Rows = Callable[[Array], tuple[Array, Array]]


class SmoothProgram:
    def __init__(self, model: Model, chances: Sequence[Chance]) -> None:
        outputs = [
            [c.means, None if c.fixed_loadings is not None else c.loadings, _level(c)]
            for c in chances
        ]
        present = [flat(expr) for own in outputs for expr in own if expr is not None]
        caps = [level <= 1 for level in map(_level, chances) if level is not None]
        # A variable that only the chances hold needs its column too.
        task = model.task([*caps, *(0 * variable <= 1 for variable in variables_of(*present))])
        self.compiled = compiled = Compiled(task, outputs=present)
        with CASADI.lock:
            symbols = Symbols(compiled, total=True)
            forms = iter(compiled.outputs)
            objective = Function(symbols.x, symbols.objective())
            rows = Function(symbols.x, *symbols.rows())
            has_variables = np.diff(compiled.matrix.indptr) > 0
            hi = np.where(has_variables, compiled.hi, np.inf)
            self._dense = DenseModel(
                Smooth(objective, lambda x: objective.jacobian(x).toarray()),
                Smooth(lambda x: rows(x) - hi, lambda x: rows.jacobian(x).toarray()),
                compiled.lo == hi,
            )
            self.risks = []
            for chance, own in zip(chances, outputs, strict=True):
                means, loadings, level = (
                    None if e is None else Function(symbols.x, symbols.linear(next(forms)))
                    for e in own
                )
                assert means is not None
                self.risks.append(Risk(chance, means, loadings, level))
        self.sizes = np.nan_to_num(
            joined([model.sizes.of_variable(v) for v in compiled.variables]), nan=1.0
        )

    def solve_rows(
        self, start: Array, bounds: tuple[Array, Array], chosen: Sequence[Array]
    ) -> SlsqpSolution:
        """With some rows of each chance at its level, each alone.

        That needs no directions, and gives a start.
        """
        rows = [
            self._marginals(risk, own, start) for risk, own in zip(self.risks, chosen, strict=True)
        ]
        return self._solve(start, bounds, rows, iterations=50)

    def solve(self, start: Array, bounds: tuple[Array, Array], iterations: int) -> SlsqpSolution:
        """On the directions at which the risks were last aimed."""
        rows = []
        for risk in self.risks:
            is_certain = risk.event(start).deviations == 0
            chosen = (risk.logic.mandatory & (is_certain | (risk.level is None))) | (
                risk.switches > 0
            )
            rows.append(self._marginals(risk, chosen, start))
            if risk.level is not None or risk.logic.n_rows > 1:
                rows.append(
                    _at_fixed_level(risk) if risk.level is None else _at_variable_level(risk, start)
                )
        return self._solve(start, bounds, rows, iterations)

    def _marginals(self, risk: Risk, chosen: Array, start: Array) -> _Rows:
        is_alone = risk.logic.n_rows == 1
        level = (
            1.0
            if risk.level is not None
            else -ndtri(risk.chance.requirement.risk / (risk.correction if is_alone else 1))
        )
        distances = np.full(len(chosen), level)
        deviations = risk.event(start).deviations
        scales = np.where(
            deviations > 0, deviations, lengths(risk.margins(start, distances)[1] * self.sizes)
        )[chosen]

        def rows(x: Array) -> tuple[Array, Array]:
            values, jacobian = risk.margins(x, distances)
            return values[chosen] / scales, jacobian[chosen] / scales[:, None]

        return rows

    def _units(self, x: Array, bounds: tuple[Array, Array]) -> Array:
        """For each variable, a step that moves some row by a deviation, or matches such steps in a
        constraint.
        """
        slopes = np.max([_steepest_slopes(risk, x) for risk in self.risks], axis=0)
        widths = bounds[1] - bounds[0]
        natural = np.minimum(np.maximum(np.abs(x), self.sizes), widths)
        units = np.divide(1.0, slopes, out=np.full(len(x), np.nan), where=slopes > 0)
        units = np.minimum(units, np.where(np.isfinite(widths), widths, _FAR * natural))
        entries = np.abs(self._dense.rows.jacobian(x))
        while True:
            reaches = (entries * np.nan_to_num(units)).max(axis=1, initial=0.0)[:, None]
            matching = np.divide(
                reaches, entries, out=np.full(entries.shape, np.inf), where=entries * reaches > 0
            )
            least = matching.min(axis=0, initial=np.inf)
            is_new = np.isnan(units) & np.isfinite(least)
            if not is_new.any():
                break
            units[is_new] = least[is_new]
        units = np.where(np.isnan(units), natural, units)
        return np.where(units > 0, units, 1.0)

    def _solve(
        self, start: Array, bounds: tuple[Array, Array], parts: Sequence[_Rows], iterations: int
    ) -> SlsqpSolution:
        start = np.clip(start, *bounds)
        for penalty in _PENALTIES:
            slsqp = Slsqp(self._dense, _together(parts), start, self._units(start, bounds), bounds)
            found = slsqp.solve(penalty, iterations, _TOLERANCE, may_stall=True)
            if found.is_feasible:
                break
            start = found.x
        return found


def _together(parts: Sequence[_Rows]) -> Smooth:
    """The risk and its gradient come from one estimate, so the last is kept."""

    @lru_cache(maxsize=1)
    def at(x: bytes) -> tuple[Array, Array]:
        values, jacobians = zip(*(part(np.frombuffer(x)) for part in parts), strict=True)
        return np.concatenate(values), np.vstack(jacobians)

    return Smooth(lambda x: at(x.tobytes())[0], lambda x: at(x.tobytes())[1])


def _steepest_slopes(risk: Risk, x: Array) -> Array:
    """For each variable, by how many deviations a step of 1 moves a row, or the level, at most."""
    event = risk.event(x)
    is_random = event.deviations > 0
    jacobian = (
        risk.margins(x, np.clip(event.distances, -5, 5))[1][is_random]
        / event.deviations[is_random, None]
    )
    if risk.level is not None:
        jacobian = np.vstack([jacobian, risk.level.jacobian(x).toarray() / _level_unit(risk, x)])
    return np.abs(jacobian).max(axis=0, initial=0.0)


def _level(chance: Chance) -> cp.Expression | None:
    return chance.requirement.alpha if chance.requirement.has_variable_level else None


def _at_fixed_level(risk: Risk) -> _Rows:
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


def _at_variable_level(risk: Risk, start: Array) -> _Rows:
    level = risk.level
    unit = _level_unit(risk, start)
    assert level is not None

    def row(x: Array) -> tuple[Array, Array]:
        value, gradient = risk(x)
        return (level(x) - 1 + value) / unit, (level.jacobian(x).toarray() + gradient) / unit

    return row
