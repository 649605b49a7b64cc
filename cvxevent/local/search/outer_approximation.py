"""Logic-based outer approximation (Türkay and Grossmann 1996), for a small nonconvex model that is all choices.

A linear master proposes which clauses hold, and the binaries. A local solver takes that pattern, and a cut bars it.
The master knows the nonlinear terms by their ranges and tangents. Nothing is proved, since the solves are local.
"""

from contextlib import suppress
from dataclasses import replace
from itertools import cycle, islice

import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.backends.compiled import Compiled
from cvxevent.backends.convex.attempts import attempt
from cvxevent.backends.convex.relaxation import with_term_columns
from cvxevent.bounds.intervals import linear_range
from cvxevent.certify.model import Model
from cvxevent.certify.points import Values, restore, snapshot
from cvxevent.certify.run import Run
from cvxevent.direct.fixed_pattern import solve_fixed_pattern
from cvxevent.errors import BadValue
from cvxevent.expressions.gradients import Gradients
from cvxevent.expressions.leaves import declared_bounds, integer_mask
from cvxevent.expressions.linear import Layout
from cvxevent.expressions.trees import evaluate, selection, sides

_FEW_CHOICES, _FEW_VARIABLES = 120, 300
# With no choices there are only the random starts, which improve on a point only among so few variables.
_TINY = 10
# It gives up after so many patterns in a row that bring nothing.
_PATIENCE = 40
# At the end, so many patterns share so many random starts.
_BEST_PATTERNS, _RESTARTS = 4, 12


def applies(run: Run, model: Model) -> bool:
    if model.is_convex or run.is_over or run.settings.solver or run.settings.options:
        return False
    ranges = [(hi - lo)[integer_mask(v)] for v in model.variables for lo, hi in [declared_bounds(v)]]
    choices = sum(map(len, ranges)) + sum(r.domain.size * (r.circuit.n_clauses - 1) for r in model.requirements)
    return (
        all(r.is_hard for r in model.requirements)
        and choices <= _FEW_CHOICES
        and (choices > 0 or run.best is None or sum(v.size for v in model.variables) <= _TINY)
        and sum(v.size for v in model.variables) + sum(r.domain.size for r in model.requirements) <= _FEW_VARIABLES
        and all((widths <= 1).all() for widths in ranges)
        and all(sides(c) is not None for c in model.constraints)
    )


def solve(run: Run, model: Model) -> bool:
    """Returns whether it has a point, and has tried every pattern that could be better."""
    master, stalls = _Master(run, model), 0
    tried: list[tuple[float, Values, list[Array]]] = []
    while stalls < _PATIENCE and not run.is_over and (tables := master.next_pattern()) is not None:
        before, start = run.value, snapshot(model.variables)
        master.add_tangents()
        is_feasible = _solve(run, model, tables, "pattern from the master")
        tried.append((run.check.objective_now() if is_feasible else np.inf, start, tables))
        master.add_tangents()
        stalls = 0 if run.value < before else stalls + 1
    # A local solver's "infeasible" may be its start's fault, and so may its optimum.
    random = np.random.default_rng(0)
    tried = sorted(tried, key=lambda entry: entry[0])[: _BEST_PATTERNS if run.best else None]
    for _, start, tables in islice(cycle(tried), max(_RESTARTS, len(tried))):
        if not run.is_over:
            restore(start)
            master.scatter(random)
            _solve(run, model, tables, "pattern from a random start")
    return run.best is not None and stalls < _PATIENCE


def _solve(run: Run, model: Model, tables: list[Array], label: str) -> bool:
    with suppress(BadValue):  # The model may be undefined at the start.
        return solve_fixed_pattern(run, model, label, "IPOPT", tables=tables)
    return False


class _Master:
    """Its columns are the variables, the nonlinear terms, and a binary for each clause at each point: 1 if it holds."""

    def __init__(self, run: Run, model: Model) -> None:
        self._run, self._requirements = run, model.requirements
        self._compiled = compiled = Compiled(model.task(switched=model.rows))
        form = with_term_columns(compiled, model.box)
        self._starts = np.cumsum([form.n] + [r.domain.size * r.circuit.n_clauses for r in model.requirements])
        self._binaries = np.flatnonzero(form.integer & (form.lb < form.ub))
        events, n = form.only_rows(slice(compiled.n_fixed, None)), self._starts[-1]
        m = np.maximum(linear_range(events.matrix, form.lb, form.ub)[1] - events.hi, 0.0)
        wide, roots = form.only_rows(slice(compiled.n_fixed)).widened(n), np.zeros(n - form.n)
        owners, gates = [np.zeros(0, dtype=int)], [sp.csr_array((0, form.n))]
        for r, first in zip(model.requirements, self._starts, strict=False):
            points, circuit = np.arange(r.domain.size), r.circuit
            owners.append(first + (circuit.owner[:, None] * len(points) + points).ravel())
            roots[first - form.n + points] = r.weights > 0
            logic = circuit.gate_matrix() if circuit.gates else sp.csr_array((0, circuit.n_clauses))
            gates.append(sp.kron(logic, sp.eye_array(len(points))))
        kept, logic = np.flatnonzero(np.isfinite(m)), sp.block_diag(gates, format="csr")
        released = events.widened(n).matrix[kept] + selection(np.concatenate(owners)[kept], n, m[kept])
        wide = wide.with_rows(released, (events.hi + m)[kept]).with_rows(logic, np.zeros(logic.shape[0]))
        lb, ub = np.append(form.lb, roots), np.append(form.ub, np.ones(len(roots)))
        self._form = replace(wide, lb=lb, ub=ub, integer=np.pad(form.integer, (0, len(roots)), constant_values=True))
        layout = Layout(compiled.variables)
        self._curved = [Gradients(term, layout) for term in compiled.nonlinear if term.is_dcp()]

    def next_pattern(self) -> list[Array] | None:
        """The rows to enforce, with the variables at the master's point; None if no pattern could be better."""
        run, form = self._run, self._form
        settings = replace(run.settings.for_helper(), limited=False)
        found = attempt(form, settings)
        if found.answer.has_point and form.value(found.x) >= run.cutoff:
            return None
        found = attempt(form.without_objective(), settings) if found.answer.status == "unbounded" else found
        if not found.answer.has_point:
            return None
        x, tables, cut = found.x, [], np.zeros(form.n)
        self._compiled.load(x[: self._compiled.n])
        for r, first, last in zip(self._requirements, self._starts, self._starts[1:], strict=False):
            on = x[first:last].reshape(r.domain.size, -1, order="F").round()
            tables.append(r.circuit.implicant(1 - on[:, r.circuit.owner], r.weights[:, None] > 0))
            points, rows = np.nonzero(tables[-1])
            cut[first + points + r.domain.size * r.circuit.owner[rows]] = 1.0
        cut[self._binaries] = np.where(x[self._binaries] > form.lb[self._binaries] + 0.5, 1.0, -1.0)
        self._form = form.with_rows(sp.csr_array(cut[None]), np.array([cut @ x.round() - 1]))
        return tables

    def add_tangents(self) -> None:
        """At the variables' present values: under each convex term, and over each concave one."""
        x, form = self._compiled.current(), self._form
        for gradients in self._curved:
            term, known, entries = gradients.expr, dict[int, Array](), np.arange(gradients.expr.size)
            with np.errstate(all="ignore"):
                values = evaluate(term, known).ravel(order="F")
                slopes = gradients((entries, entries, np.ones(term.size)), term.size, known)
            rows = np.pad(slopes, ((0, 0), (0, form.n - len(x))))
            rows[entries, self._compiled.layout.span(term).start + entries] = -1.0
            sign, usable = 1 if term.is_convex() else -1, np.isfinite(values) & slopes.any(axis=1)
            form = form.with_rows(sp.csr_array(sign * rows[usable]), sign * (slopes @ x - values)[usable])
        self._form = form

    def scatter(self, random: np.random.Generator) -> None:
        """Move the continuous variables to a random point of their box, or by about their sizes."""
        x, (lb, ub, sizes) = self._compiled.current(), (self._form.lb, self._form.ub, self._form.sizes)
        reach = 3 * np.fmax(np.nan_to_num(sizes[: len(x)], nan=1.0), np.abs(x))
        lb, ub = (np.where(np.isinf(end[: len(x)]), x + way * reach, end[: len(x)]) for end, way in ((lb, -1), (ub, 1)))
        self._compiled.load(np.where(self._compiled.integer, x, lb + (ub - lb) * random.random(len(x))))
