"""Follow a local solution to nearby limits by linear programs (Griffith and Stewart 1961).

From a start that breaks its new limits, an interior-point method crawls along the boundary. The
simplex method crosses to the new active set in a few pivots. If the solution is a vertex, a few
such steps converge as Newton's do; if not, they still give Ipopt a far better start.
"""

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.backends.base import Settings
from cvxevent.backends.casadi.ipopt import CASADI, Iterate
from cvxevent.backends.convex.highs import Highs
from cvxevent.errors import BadValue

_MOST_STEPS = 14
_LEAST_SHARE = 0.1
# A start must meet the equalities this nearly.
_ON_PATH = 1e-6
# A point is a solution if it misses no row by more than the first, and a step would gain only the
# second share.
_MISSED = 1e-8
_NOISE = 1e-7
# A step is believed if its error in the objective is under this share of the objective's terms'
# changes.
_TRUSTED = 0.5
# Steps go on while their errors fall to this share.
_QUICK = 0.02
# Steps are given up once they have been of no use so many times more often than of use.
_PATIENCE = 3
# Exact pricing weights would cost more to set up than the few pivots do.
_DEVEX = 1


@dataclass(frozen=True)
class _Tangent:
    x: Array
    rows: Array
    jacobian: Array  # Its entries, row by row.
    value: float
    gradient: Array


@dataclass(frozen=True)
class _LinearStep:
    """`error` is what the curvature adds to the Lagrangian."""

    end: _Tangent
    iterate: Iterate
    predicted: float
    error: float

    @property
    def forecast(self) -> float:
        return self.predicted + self.error

    def is_slow_after(self, last: "_LinearStep") -> bool:
        """Whether the steps circle a solution that is no vertex."""
        return abs(self.error) > _QUICK * abs(last.error) and self.forecast > last.forecast - abs(
            self.error
        )


class LinearSteps:
    """`at` maps x and p to the rows, their Jacobian, the objective and its gradient."""

    def __init__(
        self, at: ca.Function, p: Array, bounds: tuple[Array, Array], lo: Array, settings: Settings
    ) -> None:
        x = ca.MX.sym("x", at.size1_in(0))
        rows, jacobian, value, gradient = at(x, p)
        self._at = ca.Function(
            "tangent", [x], [rows, jacobian.T, ca.densify(value), ca.densify(gradient)]
        )
        self._buffer, self._evaluate = self._at.buffer()
        pattern = self._at.sparsity_out(1)
        self._pattern = (
            np.array(pattern.row(), dtype=np.int32),
            np.array(pattern.colind(), dtype=np.int32),
        )
        self._bounds = bounds
        self._lo = lo
        self._credit = _PATIENCE
        settings = replace(settings.for_helper(), strict=True)
        self._highs = Highs(settings, presolve="off", simplex_dual_edge_weight_strategy=_DEVEX)
        self._loaded: _Tangent | None = None

    def roughly(self, x: Array, hi: Array, above: float) -> tuple[Iterate, float] | None:
        """One step from a solution x and the value that it forecasts, if that is clearly above a
        given one.
        """
        step = self._step(self._tangent(x), hi) if self._credit > 0 else None
        if step is None or step.forecast - abs(step.error) <= above:
            return None
        return step.iterate, step.forecast

    def follow(self, old: Iterate, hi: Array) -> tuple[Iterate | None, bool]:
        """The last iterate that is believed, and whether it is the new solution."""
        start = self._tangent(old.x)
        last = None
        believed = None
        share = 1.0
        # A flat start may be a maximum, which Ipopt's barrier would leave.
        is_on_path = (
            self._miss(start, np.where(self._lo == hi, hi, np.inf)) <= _ON_PATH
            and start.gradient.any()
        )
        if self._credit <= 0 or not (is_on_path or old.of_rows is not None):
            return None, False
        for _ in range(_MOST_STEPS):
            # Limits that no step reaches are approached in stages.
            step = self._step(
                start, hi + (1 - share) * np.maximum(start.rows - hi, 0.0) * (self._lo < hi)
            )
            if step is None:
                if share < _LEAST_SHARE or self._miss(start, hi) <= _ON_PATH:
                    break
                share /= 2
                continue
            if share == 1 and self._is_solution(start, step, hi):
                self._credit += 1
                return replace(step.iterate, x=start.x), True
            is_slow = last is not None and step.is_slow_after(last)
            if not (is_slow and last is not None and abs(step.error) > abs(last.error)):
                start = step.end
                last = step if share == 1 else None
                believed = step.iterate
            share = min(2 * share, 1.0)
            if is_slow:
                break
        self._credit += -1 if last is None else 1
        return believed, False

    def _is_solution(self, start: _Tangent, step: _LinearStep, hi: Array) -> bool:
        return self._miss(start, hi) <= _MISSED and abs(
            step.predicted - start.value
        ) <= _NOISE * abs(start.value)

    def _miss(self, at: _Tangent, hi: Array) -> float:
        if not np.isfinite(at.rows).all():
            return np.inf
        return float(np.maximum(at.rows - hi, self._lo - at.rows).max(initial=0.0))

    def _tangent(self, x: Array) -> _Tangent:
        if self._loaded is not None and self._loaded.x is x:
            return self._loaded
        rows, jacobian, value, gradient = outputs = [
            np.zeros(self._at.nnz_out(i)) for i in range(4)
        ]
        with CASADI.lock:
            self._buffer.set_arg(0, x.data)
            for i, output in enumerate(outputs):
                self._buffer.set_res(i, output.data)
            self._evaluate()
        return _Tangent(x, rows, jacobian, float(value[0]), gradient)

    def _step(self, start: _Tangent, hi: Array) -> _LinearStep | None:
        highs = self._highs
        lb, ub = self._bounds
        if not all(
            np.isfinite(part).all() for part in (start.rows, start.jacobian, start.gradient)
        ):
            return None
        matrix = sp.csr_array((start.jacobian, *self._pattern), shape=(len(hi), len(lb)))
        unit = np.abs(start.gradient).max() or 1.0
        limits = (self._lo - start.rows, hi - start.rows)
        try:
            if start is self._loaded:
                highs.limit_rows(np.arange(len(hi)), *limits)
            else:
                self._loaded = None
                highs.load(start.gradient / unit, matrix, limits, (lb - start.x, ub - start.x))
                self._loaded = start
        except BadValue:  # The slopes are too steep for HiGHS.
            return None
        answer = highs.solve(confirm=False)
        if answer.status != "solved" or answer.of_rows is None:
            return None
        end = self._tangent(np.clip(start.x + answer.x, lb, ub))
        of_rows = unit * answer.of_rows
        predicted = start.value + start.gradient @ answer.x
        error = end.value - predicted + of_rows @ (end.rows - start.rows - matrix @ answer.x)
        is_trusted = abs(error) <= _TRUSTED * np.abs(start.gradient) @ np.abs(
            answer.x
        ) + _NOISE * abs(predicted)
        iterate = Iterate(end.x, -(start.gradient + of_rows @ matrix), of_rows)
        return _LinearStep(end, iterate, float(predicted), float(error)) if is_trusted else None
