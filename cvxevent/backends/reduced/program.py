"""Fast re-solves of a task with few degrees of freedom: states are eliminated, and few rows are carried.

The objective is quadratic in w, the free variables followed by the nonlinear terms that vary.
With no such terms it is a quadratic program for Clarabel; with some, a small program for Ipopt.
"""

from typing import Any

import casadi as ca
import clarabel
import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.backends.base import Outcome, Settings, Status
from cvxevent.backends.casadi.ipopt import Ipopt, Iterate
from cvxevent.backends.casadi.program import starting_point
from cvxevent.backends.casadi.symbols import Symbols
from cvxevent.backends.compiled import Compiled
from cvxevent.backends.reduced.elimination import Elimination, eliminate
from cvxevent.backends.working_set import more_rows, most_violated

_SMALL = 200


def reduce(compiled: Compiled, convex: bool, settings: Settings) -> "ReducedProgram | None":
    """The reduced program, or None if the task does not shrink to a small dense one."""
    if compiled.integer.any() or (compiled.lb > compiled.ub).any():
        return None
    n, size = compiled.n, compiled.layout.size
    hessian, cost, _ = compiled.quadratic_split()
    used = np.union1d(compiled.matrix.indices, np.flatnonzero(cost))
    used = used[used >= n]
    if convex and used.size:
        return None
    known = np.append(np.where(compiled.lb == compiled.ub, compiled.lb, np.nan), np.zeros(size - n))
    candidates = np.arange(size) < n
    terms = None
    if not convex:
        symbols = Symbols(compiled)
        terms = ca.Function("terms", [symbols.x], [symbols.terms(used)])
        entries, inputs = (np.array(index, dtype=int) for index in terms.jac_sparsity(0, 0).get_triplet())
        candidates[inputs] = False
        known[used] = terms(starting_point(compiled)).full().ravel()
        known[used[entries[np.isnan(known[inputs])]]] = np.nan
    found = eliminate(compiled.matrix, compiled.lo, compiled.hi, known, candidates)
    free = np.flatnonzero(np.isnan(known))
    if found is None and convex and 0 < len(free) <= _SMALL and (size + len(compiled.hi)) * len(free) < 2e7:
        basis = np.zeros((size, len(free)))
        basis[free, np.arange(len(free))] = 1.0
        found = Elimination(free, free[:0], free[:0], basis, np.nan_to_num(known))
    if found is None or not np.isfinite(found.origin).all():
        return None
    basis = found.basis[:n]
    objective = basis.T @ (hessian @ basis), found.basis.T @ cost + basis.T @ (hessian @ found.origin[:n])
    bounds = compiled.lb[found.free[found.free < n]], compiled.ub[found.free[found.free < n]]
    if terms is None:
        return ReducedProgram(compiled, found, _Quadratic(objective, bounds, settings))
    u = ca.SX.sym("u", len(bounds[0]))
    x = ca.SX(ca.DM(found.origin[:n]))
    x[found.free[found.free < n].tolist()] = u
    varying = np.searchsorted(used, found.free[found.free >= n]).tolist()
    try:
        lifted = ca.Function("lifted", [u], [ca.vertcat(u, ca.vec(terms.expand()(x)[varying]))])
    except RuntimeError:  # A linear solve inside a term has no scalar expansion.
        return None
    return ReducedProgram(compiled, found, _Nonlinear(objective, bounds, lifted, settings))


class _Quadratic:
    solver, resolves, proves = "CLARABEL", 300, True

    def __init__(self, objective: tuple[Array, Array], bounds: tuple[Array, Array], settings: Settings) -> None:
        self._hessian, self._cost = sp.csc_matrix(np.triu(objective[0])), objective[1]
        box, limits = (np.vstack([-np.eye(len(bounds[0])), np.eye(len(bounds[0]))]), np.append(-bounds[0], bounds[1]))
        self._box, self._limits = box[np.isfinite(limits)], limits[np.isfinite(limits)]
        self._clock, self._options = settings.clock, clarabel.DefaultSettings()
        self._options.verbose, self._options.direct_solve_method = False, "qdldl"

    def solve(self, rows: Array, limits: Array, equalities: int, start: Iterate) -> tuple[Status, Iterate, Array]:
        if self._clock.expired:
            return "failed", start, start.x
        matrix, right = sp.csc_matrix(np.vstack([rows, self._box])), np.append(limits, self._limits)
        cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(len(right) - equalities)]
        found = clarabel.DefaultSolver(self._hessian, self._cost, matrix, right, cones, self._options).solve()
        statuses: dict[str, Status] = {
            "Solved": "solved",
            "PrimalInfeasible": "infeasible",
            "DualInfeasible": "unbounded",
        }
        w = np.array(found.x)
        return statuses.get(str(found.status), "failed"), Iterate(w, None, np.array(found.z[: len(rows)])), w


class _Nonlinear:
    solver, resolves, proves = "IPOPT", 45, False

    def __init__(
        self, objective: tuple[Array, Array], bounds: tuple[Array, Array], lifted: Any, settings: Settings
    ) -> None:
        self._objective, self._bounds, self._lifted, self._settings = objective, bounds, lifted, settings
        self._solvers: dict[int, Ipopt] = {}

    def _solver(self, capacity: int) -> Ipopt:
        """The rows are parameters, so one build serves every working set that fits."""
        if capacity not in self._solvers:
            u = ca.MX.sym("u", len(self._bounds[0]))
            w, rows = self._lifted(u), ca.MX.sym("rows", capacity, len(self._objective[1]))
            f = ca.bilin(ca.sparsify(ca.DM(self._objective[0])), w, w) / 2 + ca.dot(ca.DM(self._objective[1]), w)
            nlp = {"x": u, "p": ca.vec(rows), "f": f, "g": ca.mtimes(rows, w)}
            self._solvers[capacity] = Ipopt(nlp, self._settings, ca.mtimes(rows, ca.jacobian(w, u)))
            self._solvers[capacity].scale_objective(np.append(*self._objective))
        return self._solvers[capacity]

    def solve(self, rows: Array, limits: Array, equalities: int, start: Iterate) -> tuple[Status, Iterate, Array]:
        spare = -len(rows) % 32 if len(rows) else 32
        lo = np.full(len(rows) + spare, -np.inf)
        lo[:equalities] = limits[:equalities]
        arguments = (
            np.pad(rows, ((0, spare), (0, 0))).ravel(order="F"),
            self._bounds,
            (lo, np.append(limits, np.ones(spare))),
        )
        solver = self._solver(len(lo))
        of_rows = None if start.of_rows is None else np.pad(start.of_rows, (0, spare))
        status, found, _ = solver.solve(Iterate(start.x, start.of_bounds, of_rows), *arguments)
        if status != "solved" and of_rows is not None:
            status, found, _ = solver.solve(Iterate(start.x), *arguments)
        if status != "solved" or found.of_rows is None:
            return "failed", start, start.x
        return (
            status,
            Iterate(found.x, found.of_bounds, found.of_rows[: len(rows)]),
            self._lifted(found.x).full().ravel(),
        )


class ReducedProgram:
    def __init__(self, compiled: Compiled, found: Elimination, inner: _Quadratic | _Nonlinear) -> None:
        self._compiled, self._found, self._inner = compiled, found, inner
        self.solver, self.resolves = inner.solver, inner.resolves
        left = np.setdiff1d(np.arange(compiled.n_fixed), found.rows)
        equal = compiled.lo[left] == compiled.hi[left]
        self._equalities = int(equal.sum())
        states, identity = found.states, sp.eye_array(compiled.layout.size, format="csr")
        fixed = np.append(left[equal], left[~equal])
        # Equalities first and switched rows last; between them, the states' bounds have become rows.
        matrix = sp.vstack(
            [compiled.matrix[fixed], identity[states], -identity[states], compiled.matrix[compiled.n_fixed :]],
            format="csr",
        )
        limits = np.concatenate(
            [compiled.hi[fixed], compiled.ub[states], -compiled.lb[states], compiled.hi[compiled.n_fixed :]]
        )
        self._matrix, self._limits = matrix, limits - matrix @ found.origin
        self._batch = max(len(found.free), 20)

    def solve(self, upper: Array | None = None, start: Outcome | None = None) -> Outcome:
        return self.solve_with_sums(upper, start, sp.csr_array((0, self._compiled.n_switched)))

    def solve_with_sums(self, upper: Array | None, start: Outcome | None, sums: sp.csr_array) -> Outcome:
        """Each row of `sums` weighs the switched rows into one more row, which must be <= 0."""
        compiled, found = self._compiled, self._found
        limits, switched = self._limits.copy(), slice(len(self._limits) - compiled.n_switched, None)
        limits[switched] += 0.0 if upper is None else upper
        summed = (sums @ self._matrix[switched]) @ found.basis if sums.nnz else found.basis[:0]
        summed_limits = sums @ self._limits[switched]
        carried = np.arange(len(limits)) < self._equalities
        if start is None or start.warm is None:
            iterate, multipliers = (Iterate(starting_point(compiled)[found.free[found.free < compiled.n]]), None)
        else:
            iterate, multipliers, values = start.warm
            carried |= (multipliers > 1e-3 * multipliers.max(initial=0.0)) & np.isfinite(limits)
            carried[most_violated(values - limits, carried, self._batch, -np.inf)] = True
        while True:
            rows = np.flatnonzero(carried)
            guess = Iterate(
                iterate.x,
                iterate.of_bounds,
                None if multipliers is None else np.pad(multipliers[rows], (0, len(summed))),
            )
            status, iterate, w = self._inner.solve(
                np.vstack([self._matrix[rows] @ found.basis, summed]),
                np.append(limits[rows], summed_limits),
                self._equalities,
                guess,
            )
            if status == "solved":
                multipliers = np.zeros(len(limits))
                assert iterate.of_rows is not None
                multipliers[rows] = iterate.of_rows[: len(rows)]
                step = found.basis @ w
                values = self._matrix @ step
                if not most_violated(values - limits, carried, 1, 1e-8 * min(compiled.task.unit, 1)).size:
                    break
                new = most_violated(values - limits, carried, self._batch, -np.inf)
            elif (
                status == "infeasible"
                or not (new := more_rows(limits, carried, self._batch)).size
                or (status == "failed" and len(rows) > 8 * self._batch)
            ):
                return Outcome(status)
            carried[new] = True
        assert multipliers is not None
        compiled.load((step + found.origin)[: compiled.n])
        bound = float(compiled.task.objective.value) if self._inner.proves else None
        return Outcome("solved", bound, multipliers[switched], warm=(iterate, multipliers, values))
