"""Fast re-solves of a task with few degrees of freedom: states are eliminated, and few rows are
active.

The objective is quadratic in w, the free variables followed by the nonlinear terms that vary.
With no such terms it is a quadratic program for Clarabel; with some, a small program for Ipopt.
"""

from dataclasses import replace
from functools import partial

import casadi as ca
import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.backends.base import Outcome, Settings
from cvxevent.backends.casadi.ipopt import Iterate
from cvxevent.backends.casadi.program import starting_vector
from cvxevent.backends.casadi.symbols import Symbols
from cvxevent.backends.compiled import Compiled
from cvxevent.backends.convex.attempts import Attempt
from cvxevent.backends.convex.compile import MatrixSource
from cvxevent.backends.convex.form import Answer, StandardForm
from cvxevent.backends.convex.scaling import INTERIOR, Scaled, scale
from cvxevent.backends.reduced.dense import Nonlinear, Quadratic
from cvxevent.backends.reduced.elimination import Elimination, eliminate
from cvxevent.backends.reduced.rounds import Rounds
from cvxevent.backends.working_set import BATCHES, LEAST_BATCH
from cvxevent.expressions.point import Point

# With nothing to eliminate, a task is still worth treating as dense up to so many columns and
# entries.
_SMALL = 200
_MOST_ENTRIES = 2e7


def reduce(compiled: Compiled, convex: bool, settings: Settings) -> "ReducedProgram | None":
    """The reduced program, or None if the task does not shrink to a small dense one."""
    if compiled.integer.any() or (compiled.lb > compiled.ub).any():
        return None
    if convex:
        source = MatrixSource(compiled)
        return _reduce_convex(source, settings) if source.is_whole else None
    n = compiled.n
    hessian, cost, constant = compiled.quadratic_split()
    used = np.union1d(compiled.matrix.indices, np.flatnonzero(cost))
    used = used[used >= n]
    # The nonlinear terms count as further columns.
    size = compiled.layout.size
    hessian.resize(size, size)
    lb, ub = (np.pad(end, (0, size - n)) for end in (compiled.lb, compiled.ub))
    rows = compiled.matrix, compiled.lo, compiled.hi
    form = StandardForm(
        cost, constant, *rows, lb, ub, np.zeros(size, dtype=bool), np.ones(size), hessian
    )
    known = np.where(form.lb == form.ub, form.lb, np.nan)
    candidates = np.arange(size) < n
    symbols = Symbols(compiled)
    outputs = [symbols.terms(used)]
    terms = ca.Function("terms", [symbols.x, symbols.p], outputs)
    data = symbols.parameter_values()
    entries, inputs = (
        np.array(index, dtype=int) for index in terms.jac_sparsity(0, 0).get_triplet()
    )
    candidates[inputs] = False
    known[used] = terms(starting_vector(compiled, Point()), data).full().ravel()
    known[used[entries[np.isnan(known[inputs])]]] = np.nan
    found = eliminate(*rows, known, candidates)
    if found is None and compiled.n_switched > BATCHES * max(size, LEAST_BATCH):
        found = _as_it_is(form, known)
    if found is None or not np.isfinite(found.origin).all():
        return None
    free = found.free[found.free < n]
    held = np.setdiff1d(inputs, free)
    u = ca.SX.sym("u", len(free))
    p = ca.SX.sym("p", len(data) + len(held))
    x = ca.SX.zeros(n)
    x[np.append(free, held).tolist()] = ca.vertcat(u, p[len(data) :, 0])
    varying = np.searchsorted(used, found.free[found.free >= n]).tolist()
    try:
        lifted = ca.Function(
            "lifted", [u, p], [ca.vertcat(u, ca.vec(terms.expand()(x, p[: len(data), 0])[varying]))]
        )
    except RuntimeError:  # A linear solve inside a term has no scalar expansion.
        return None
    data = np.append(data, found.origin[held])
    bounds = (form.lb[free], form.ub[free])
    inner = Nonlinear(_objective(form, found), bounds, lifted, data, settings)
    return ReducedProgram(compiled, Scaled.not_at_all(form), found, inner)


def _reduce_convex(source: MatrixSource, settings: Settings) -> "ReducedProgram | None":
    scaled = scale(source.form, INTERIOR)
    form = scaled.form
    known = np.where(form.lb == form.ub, form.lb, np.nan)
    found = eliminate(
        form.matrix, form.lo, form.hi, known, np.ones(form.n, dtype=bool)
    ) or _as_it_is(form, known)
    if found is None or not np.isfinite(found.origin).all():
        return None
    inner = Quadratic(_objective(form, found), (form.lb[found.free], form.ub[found.free]), settings)
    return ReducedProgram(source.compiled, scaled, found, inner, source)


def _as_it_is(form: StandardForm, known: Array) -> Elimination | None:
    free = np.flatnonzero(np.isnan(known))
    if not (0 < len(free) <= _SMALL and (form.n + len(form.hi)) * len(free) < _MOST_ENTRIES):
        return None
    basis = np.zeros((form.n, len(free)))
    basis[free, np.arange(len(free))] = 1.0
    return Elimination(free, free[:0], free[:0], basis, np.nan_to_num(known))


def _objective(form: StandardForm, found: Elimination) -> tuple[Array, Array]:
    curvature = np.zeros(found.basis.shape) if form.hessian is None else form.hessian @ found.basis
    return found.basis.T @ curvature, found.basis.T @ form.slope(found.origin)


class ReducedProgram:
    """With a `source` the task is convex, and each answer is handed to the judge as one of the
    whole form.
    """

    is_reduced = True

    def __init__(
        self, compiled: Compiled, scaled: Scaled, found: Elimination, inner: Quadratic | Nonlinear,
        source: MatrixSource | None = None,
    ) -> None:  # fmt: skip
        self._compiled = compiled
        self._scaled = scaled
        self._found = found
        self._inner = inner
        self._source = source
        self.solver = inner.solver
        self.resolves = inner.resolves
        form = scaled.form
        first = compiled.n_fixed
        left = np.setdiff1d(np.arange(first), found.rows)
        equal = form.lo[left] == form.hi[left]
        self._equalities = int(equal.sum())
        states = found.states
        identity = sp.eye_array(form.n, format="csr")
        self._fixed = fixed = np.append(left[equal], left[~equal])
        # Equalities first and switched rows last; between them, the states' bounds have become
        # rows.
        matrix = sp.vstack(
            [form.matrix[fixed], identity[states], -identity[states], form.matrix[first:]],
            format="csr",
        )
        limits = np.concatenate(
            [form.hi[fixed], form.ub[states], -form.lb[states], form.hi[first:]]
        )
        self._matrix = matrix
        self._limits = limits - matrix @ found.origin
        self._free = found.free[found.free < compiled.n]

    def solve(self, upper: Array | None = None, start: Outcome | None = None) -> Outcome:
        return self.solve_with_sums(upper, start, sp.csr_array((0, self._compiled.n_switched)))

    def solve_with_sums(
        self, upper: Array | None, start: Outcome | None, sums: sp.csr_array
    ) -> Outcome:
        """Each row of `sums` weighs the switched rows into one more row, which must be <= 0."""
        compiled = self._compiled
        found = self._found
        limits = self._limits.copy()
        switched = slice(len(self._limits) - compiled.n_switched, None)
        upper = np.zeros(compiled.n_switched) if upper is None else upper
        factors = self._scaled.rows[compiled.n_fixed :]
        limits[switched] += upper * factors
        if sums.nnz:
            sums = sp.csr_array(sums @ sp.diags_array(factors.min() / factors))
        summed = (sums @ self._matrix[switched]) @ found.basis if sums.nnz else found.basis[:0]
        summed_limits = sums @ self._limits[switched]
        sums_of_rows = summed, summed_limits
        rounds = Rounds(self._inner, self._matrix, found, limits, self._equalities, sums_of_rows)
        start = start or Outcome.at(Point())
        if start.warm is None:
            rounds.start_cold(starting_vector(compiled, start.point)[self._free])
        else:
            rounds.start_warm(*start.warm)
        status = rounds.generate()
        if status != "solved":
            return Outcome(status, self._evidence(upper, Answer(status, status)))
        iterate = rounds.iterate
        multipliers = rounds.multipliers
        assert multipliers is not None
        x = rounds.step + found.origin
        of_switched = multipliers[switched] * factors * self._scaled.form.unit
        outcome = Outcome("solved", None, of_switched, warm=(iterate, multipliers, rounds.values))
        outcome.point = compiled.point((x * self._scaled.columns)[: compiled.n])
        if sums.shape[0]:
            return outcome
        # Only a solve from nothing is ever a relaxation, so the others are spared the work of
        # evidence.
        is_cold = start.warm is None
        evidence = self._evidence(upper, self._answer(x, multipliers)) if is_cold else None
        return replace(
            outcome, evidence=evidence, duals=partial(self._duals, x, multipliers, iterate)
        )

    def _evidence(self, upper: Array, answer: Answer) -> Attempt | None:
        if self._source is None:
            return None
        return Attempt(self._scaled.with_limits(upper), answer, self.solver, self._source)

    def _answer(self, x: Array, multipliers: Array) -> Answer:
        form = self._scaled.form
        first = self._compiled.n_fixed
        of_rows = np.zeros(len(form.hi))
        of_rows[self._fixed] = multipliers[: len(self._fixed)]
        of_rows[first:] = multipliers[len(multipliers) - self._compiled.n_switched :]
        of_rows[self._found.rows] = self._found.multipliers(
            form.slope(x) + self._matrix.T @ multipliers
        )
        return Answer("solved", "solved", x, of_rows)

    def _duals(self, x: Array, multipliers: Array, iterate: Iterate) -> dict[int, Array]:
        answer = self._answer(x, multipliers)
        if self._source is not None:
            answer = self._scaled.back(answer)
            return self._source.duals(answer, self._source.form.reduced_costs(answer))
        assert answer.of_rows is not None
        of_bounds = -self._scaled.form.reduced_costs(answer)[: self._compiled.n]
        of_bounds[self._free] = iterate.of_bounds
        return self._compiled.duals(answer.of_rows, of_bounds)
