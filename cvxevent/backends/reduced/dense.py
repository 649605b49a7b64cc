"""The small dense programs that remain after elimination: quadratic on Clarabel, or nonlinear on
Ipopt.
"""

import casadi as ca
import clarabel
import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.backends.base import Settings, Status
from cvxevent.backends.casadi.ipopt import CASADI, Ipopt, Iterate
from cvxevent.backends.convex.clarabel import FAR

# So many products in a factorisation count as one unit of work.
_PRODUCTS = 10_000
_STATUSES: dict[str, Status] = {
    "Solved": "solved",
    "PrimalInfeasible": "infeasible",
    "DualInfeasible": "unbounded",
}


class Quadratic:
    solver = "CLARABEL"
    resolves = 300

    def __init__(
        self, objective: tuple[Array, Array], bounds: tuple[Array, Array], settings: Settings
    ) -> None:
        self._hessian = sp.csc_matrix(np.triu(objective[0]))
        self._cost = objective[1]
        box = np.vstack([-np.eye(len(bounds[0])), np.eye(len(bounds[0]))])
        limits = np.append(-bounds[0], bounds[1])
        # Clarabel's tolerances are relative to the largest limit.
        factors = 1 / np.maximum(np.abs(limits[np.isfinite(limits)]) / FAR, 1.0)
        self._box = factors[:, None] * box[np.isfinite(limits)]
        self._limits = factors * limits[np.isfinite(limits)]
        self._clock = settings.clock
        self._meter = settings.meter
        self._options = clarabel.DefaultSettings()
        self._options.verbose = False
        self._options.direct_solve_method = "qdldl"
        self._options.max_threads = 1

    def solve(
        self, rows: Array, limits: Array, equalities: int, start: Iterate
    ) -> tuple[Status, Iterate, Array]:
        if self._clock.expired:
            return "failed", start, start.x
        matrix = sp.csc_matrix(np.vstack([rows, self._box]))
        right = np.append(limits, self._limits)
        cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(len(right) - equalities)]
        found = clarabel.DefaultSolver(
            self._hessian, self._cost, matrix, right, cones, self._options
        ).solve()
        self._meter.add(found.iterations * matrix.nnz * len(self._cost) / _PRODUCTS)
        w = np.array(found.x)
        z = np.array(found.z)
        return (
            _STATUSES.get(str(found.status), "failed"),
            Iterate(w, z[len(rows) :] @ self._box, z[: len(rows)]),
            w,
        )


class Nonlinear:
    solver = "IPOPT"
    resolves = 45

    def __init__(
        self,
        objective: tuple[Array, Array],
        bounds: tuple[Array, Array],
        lifted: ca.Function,
        data: Array,
        settings: Settings,
    ) -> None:
        self._objective = objective
        self._bounds = bounds
        self._lifted = lifted
        self._settings = settings
        self._data = data
        self._hessian = ca.sparsify(ca.DM(objective[0]))
        self._solvers: dict[int, Ipopt] = {}

    def _solver(self, capacity: int) -> Ipopt:
        """The rows are inputs, so one build serves every working set that fits."""
        if capacity not in self._solvers:
            u = ca.MX.sym("u", len(self._bounds[0]))
            cost = self._objective[1]
            w = self._lifted(u, self._data)
            rows = ca.MX.sym("rows", capacity, len(cost))
            f = ca.dot(ca.DM(cost), w) + (
                ca.bilin(self._hessian, w, w) / 2 if self._hessian.nnz() else 0
            )
            nlp = {"x": u, "p": ca.vec(rows), "f": f, "g": ca.mtimes(rows, w)}
            self._solvers[capacity] = Ipopt(nlp, self._settings, ca.mtimes(rows, ca.jacobian(w, u)))
            self._solvers[capacity].scale_objective(np.append(*self._objective))
        return self._solvers[capacity]

    def solve(
        self, rows: Array, limits: Array, equalities: int, start: Iterate
    ) -> tuple[Status, Iterate, Array]:
        spare = -len(rows) % 32 if len(rows) else 32
        lo = np.full(len(rows) + spare, -np.inf)
        lo[:equalities] = limits[:equalities]
        data = np.pad(rows, ((0, spare), (0, 0))).ravel(order="F")
        hi = np.append(limits, np.ones(spare))
        arguments = data, self._bounds, (lo, hi)
        with CASADI.lock:
            solver = self._solver(len(lo))
        of_rows = None if start.of_rows is None else np.pad(start.of_rows, (0, spare))
        status, found, _ = solver.solve(Iterate(start.x, start.of_bounds, of_rows), *arguments)
        if status != "solved" and of_rows is not None:
            status, found, _ = solver.solve(Iterate(start.x), *arguments)
        if status != "solved" or found.of_rows is None:
            return "failed", start, start.x
        w = self._lifted(found.x, self._data).full().ravel()
        return status, Iterate(found.x, found.of_bounds, found.of_rows[: len(rows)]), w
