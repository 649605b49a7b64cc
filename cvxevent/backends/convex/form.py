"""The one form that every convex task is compiled to, and what a solver says about it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.backends.base import Status
from cvxevent.backends.convex.cones import Cones
from cvxevent.bounds.propagation import tighten
from cvxevent.expressions.linear import RESIDUE
from cvxevent.expressions.matrices import entry_rows, padded, without_entries

# A row without variables counts as met if it misses by this share of the numbers that were added up
# in it.
_ROUNDING = 1e-12
# The rounds in which bounds pass through the rows.
_PROPAGATIONS = 3


@dataclass(frozen=True, eq=False)
class StandardForm:
    """Minimise x'Px / 2 + cost @ x + constant subject to lo <= matrix @ x <= hi, lb <= x <= ub and
    the cones.

    Attributes
    ----------
    sizes : the typical magnitude of each column; NaN where that is not known yet.
    hessian : P, symmetric, or None.
    indicators : rows (binary column, slack column): the slack is <= 0 where the binary is 1.
    unit : the task's objective is this times the form's.
    """

    cost: Array
    constant: float
    matrix: sp.csr_array
    lo: Array
    hi: Array
    lb: Array
    ub: Array
    integer: Array
    sizes: Array
    hessian: sp.csr_array | None = None
    cones: Cones | None = None
    indicators: Array = field(default_factory=lambda: np.zeros((0, 2), dtype=int))
    unit: float = 1.0

    @property
    def n(self) -> int:
        return len(self.cost)

    @property
    def is_linear(self) -> bool:
        return self.hessian is None and self.cones is None

    @cached_property
    def is_mixed_integer(self) -> bool:
        return bool(self.integer.any())

    @property
    def n_curved_terms(self) -> int:
        """The columns that are squared, and the entries of the cones."""
        squares = 0 if self.hessian is None else np.count_nonzero(self.hessian.diagonal())
        return int(squares) + (0 if self.cones is None else len(self.cones.offset))

    def curved_columns(self) -> Array:
        """Which are in the squares or the cones."""
        is_curved = np.zeros(self.n, dtype=bool)
        for matrix in (self.hessian, None if self.cones is None else self.cones.matrix):
            if matrix is not None:
                is_curved[matrix.indices] = True
        return is_curved

    def slope(self, x: Array) -> Array:
        return self.cost if self.hessian is None else self.cost + self.hessian @ x

    def value(self, x: Array) -> float:
        """The task's objective at x."""
        return self.unit * float((self.cost + self.slope(x)) @ x / 2 + self.constant)

    def reduced_costs(self, answer: "Answer") -> Array:
        """The gradient of the Lagrangian, without the terms of the bounds."""
        gradient = self.slope(answer.x) + self.matrix.T @ answer.of_rows
        return gradient if self.cones is None else gradient - self.cones.matrix.T @ answer.of_cones

    def implied_bounds(self, cutoff: float = math.inf) -> tuple[Array, Array]:
        """The bounds that the linear rows imply for points whose objective is at most `cutoff`."""
        rows = sp.vstack([self.matrix, -self.matrix, sp.csr_array(self.cost[None])], format="csr")
        limits = np.concatenate([self.hi, -self.lo, [cutoff / self.unit - self.constant]])
        rows = rows[np.isfinite(limits)]
        limits = limits[np.isfinite(limits)]
        lb = self.lb.copy()
        ub = self.ub.copy()
        for _ in range(_PROPAGATIONS):
            tighten(rows, limits, lb, ub)
        return (self.lb, self.ub) if (lb > ub).any() else (lb, ub)

    def without_objective(self) -> "StandardForm":
        return replace(self, cost=np.zeros(self.n), constant=0.0, hessian=None)

    def with_rows(self, matrix: sp.csr_array, hi: Array) -> "StandardForm":
        """With the further rows matrix @ x <= hi."""
        lo = np.append(self.lo, np.full(len(hi), -np.inf))
        hi = np.append(self.hi, hi)
        return replace(self, matrix=sp.vstack([self.matrix, matrix], format="csr"), lo=lo, hi=hi)

    def only_rows(self, rows: Array | slice) -> "StandardForm":
        return replace(self, matrix=self.matrix[rows], lo=self.lo[rows], hi=self.hi[rows])

    def only_columns(self, kept: Array) -> "StandardForm":
        """With the others at 0. It has no indicators."""
        parts = {
            name: getattr(self, name)[kept] for name in ("cost", "lb", "ub", "integer", "sizes")
        }
        hessian = None if self.hessian is None else self.hessian[kept][:, kept]
        cones = self.cones and replace(self.cones, matrix=self.cones.matrix[:, kept])
        return replace(self, matrix=self.matrix[:, kept], hessian=hessian, cones=cones, **parts)

    def widened(self, n: int) -> "StandardForm":
        """With free, idle columns up to so many."""
        fills = {"cost": 0.0, "lb": -np.inf, "ub": np.inf, "integer": False, "sizes": np.nan}
        parts: Any = {
            name: np.append(getattr(self, name), np.full(n - self.n, fill))
            for name, fill in fills.items()
        }
        hessian = None if self.hessian is None else padded(sp.csr_array(self.hessian), n, n)
        cones = self.cones and replace(self.cones, matrix=padded(self.cones.matrix, n))
        return replace(self, matrix=padded(self.matrix, n), hessian=hessian, cones=cones, **parts)

    def relaxed(self, lb: Array | None = None, ub: Array | None = None) -> "StandardForm":
        """The continuous relaxation within these bounds.

        An indicator binds only if its binary is fixed at 1.
        """
        lb = self.lb if lb is None else lb
        ub = (self.ub if ub is None else ub).copy()
        binary, slack = self.indicators.T
        ub[slack[lb[binary] > 0.5]] = 0.0
        return replace(
            self, lb=lb, ub=ub, integer=np.zeros(self.n, dtype=bool), indicators=self.indicators[:0]
        )

    def within(self, reach: float) -> "StandardForm":
        """With no column further than this from 0, so that a point stands in for a ray."""
        return replace(self, lb=np.maximum(self.lb, -reach), ub=np.minimum(self.ub, reach))

    def with_integers_at(self, values: Array) -> "StandardForm":
        """The continuous form that is left when the integer columns take these values, rounded."""
        lb = self.lb.copy()
        ub = self.ub.copy()
        lb[self.integer] = ub[self.integer] = np.round(values) + 0.0
        return self.relaxed(lb, ub)

    def folded(self) -> "StandardForm":
        """The same form with the entries of fixed columns moved into the data.

        No row or column changes its place.
        """
        fixed = self.lb == self.ub
        fixed[self.indicators.ravel()] = False
        matrix = self.matrix
        lo = self.lo
        hi = self.hi
        added = np.zeros(len(lo))
        form = self
        if fixed.any():
            x = np.where(fixed, self.lb, 0.0)
            shift = matrix @ x
            added = abs(matrix) @ np.abs(x)
            matrix = without_entries(matrix, fixed[matrix.indices])
            lo = lo - shift
            hi = hi - shift
            hessian = self.hessian
            if hessian is not None:
                hessian = without_entries(
                    hessian, fixed[hessian.indices] | fixed[entry_rows(hessian)]
                )
            form = replace(self, hessian=hessian, cones=self.cones and self.cones.folded(x, fixed))
            form = replace(
                form, cost=np.where(fixed, 0.0, self.slope(x)), constant=self.value(x) / self.unit
            )
        room = np.where(
            np.diff(matrix.indptr) == 0,
            _ROUNDING * np.where(added > 0, added, 1.0),
            RESIDUE * added,
        )
        lo, hi = (np.where(np.abs(limit) <= room, 0.0, limit) for limit in (lo, hi))
        return replace(form, matrix=matrix, lo=lo, hi=hi)


@dataclass(frozen=True)
class Answer:
    """A solver's word on a form. None of it is trusted.

    Attributes
    ----------
    of_rows, of_cones : multipliers, those of rows positive at an upper limit; if infeasible, a
        Farkas certificate.
    bound : the solver's own bound on a mixed-integer form, without the constant.
    is_vertex : it comes from a simplex basis, so its residuals are rounding errors and not
        tolerances.
    hit_limit : the solver stopped at a limit that it was given, with a point or without.
    """

    status: Status
    detail: str
    x: Array = field(default_factory=lambda: np.zeros(0))
    of_rows: Array | None = None
    of_cones: Array = field(default_factory=lambda: np.zeros(0))
    bound: float | None = None
    is_vertex: bool = False
    hit_limit: bool = False

    @property
    def has_point(self) -> bool:
        return self.status in ("solved", "stopped")


@dataclass(frozen=True)
class Watch:
    """What goes on beside a mixed-integer solve.

    `examine` sees its new incumbents, and `follow` its LP iterations so far and its bound; either
    ends it by returning True. `news` may hand it a solution that was found elsewhere.
    """

    examine: Callable[[Array], bool]
    follow: Callable[[int, float], bool] = lambda _iterations, _bound: False
    news: Callable[[], Array | None] = lambda: None
