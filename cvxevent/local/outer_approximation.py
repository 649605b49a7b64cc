"""Logic-based outer approximation (Türkay and Grossmann 1996), for a small nonconvex model that is
all choices.

A linear master proposes which clauses hold, and the binaries. A local solver takes that pattern,
and a cut bars it. The master knows the nonlinear terms by their ranges and tangents. Nothing is
proved, since the solves are local.
"""

from contextlib import suppress
from dataclasses import replace
from itertools import cycle, islice

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.backends.compiled import Compiled
from cvxevent.backends.convex.attempts import attempt
from cvxevent.backends.convex.compile import with_term_columns
from cvxevent.bounds.intervals import interval
from cvxevent.certify.model import Model
from cvxevent.certify.run import Run
from cvxevent.direct.fixed_pattern import solve_fixed_pattern
from cvxevent.errors import BadValue
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.gradients import Gradients
from cvxevent.expressions.leaves import declared_bounds, integer_mask
from cvxevent.expressions.point import Point
from cvxevent.expressions.trees import evaluate, sides
from cvxevent.reformulations.base import Context
from cvxevent.reformulations.m_values import Release
from cvxevent.reformulations.switches import logic

# The most choices and variables that it takes; and the most variables if there is no choice.
_LOA_CHOICES = 120
_LOA_VARIABLES = 300
_LOA_TINY = 10
# It ends after so many patterns in a row that gain nothing.
_LOA_PATIENCE = 40
# At the end, so many of the best patterns share so many random starts.
_LOA_PATTERNS = 4
_LOA_RESTARTS = 12


def applies(run: Run, model: Model) -> bool:
    if model.is_convex or run.is_over or run.settings.solver or run.settings.options:
        return False
    ranges = [
        (hi - lo)[integer_mask(v)] for v in model.variables for lo, hi in [declared_bounds(v)]
    ]
    choices = sum(map(len, ranges)) + sum(
        r.domain.size * (r.circuit.n_clauses - 1) for r in model.requirements
    )
    return (
        model.is_hard
        and choices <= _LOA_CHOICES
        and (choices > 0 or run.best is None or model.n_variables <= _LOA_TINY)
        and model.n_variables + sum(r.domain.size for r in model.requirements) <= _LOA_VARIABLES
        and all((widths <= 1).all() for widths in ranges)
        and all(sides(c) is not None for c in model.constraints)
    )


def solve(run: Run, model: Model) -> bool:
    """Returns whether it has a point, and has tried every pattern that could be better."""
    master = _PatternMaster(run, model)
    stalls = 0
    tried: list[tuple[float, Point, list[Array]]] = []
    while stalls < _LOA_PATIENCE and not run.is_over:
        proposed = master.next_pattern()
        if proposed is None:
            break
        start, tables = proposed
        before = run.value
        master.add_tangents(start)
        solved = _solve(run, model, start, tables, "pattern from the master")
        if solved:
            master.add_tangents(solved)
        tried.append((run.check.objective_at(solved) if solved else np.inf, start, tables))
        stalls = 0 if run.value < before else stalls + 1
    # A local solver's "infeasible" may be its start's fault, and so may its optimum.
    random = np.random.default_rng(0)
    tried = sorted(tried, key=lambda entry: entry[0])[: _LOA_PATTERNS if run.best else None]
    for _, start, tables in islice(cycle(tried), max(_LOA_RESTARTS, len(tried))):
        if not run.is_over:
            scattered = master.scattered(start, random)
            _solve(run, model, scattered, tables, "pattern from a random start")
    return run.best is not None and stalls < _LOA_PATIENCE


def _solve(run: Run, model: Model, start: Point, tables: list[Array], label: str) -> Point | None:
    with suppress(BadValue):  # The model may be undefined at the start.
        return solve_fixed_pattern(run, model, start, label, "IPOPT", tables=tables)
    return None


class _PatternMaster:
    """Big-M, without the rows that have no M. Each nonlinear term is a column of its own."""

    def __init__(self, run: Run, model: Model) -> None:
        self._run = run
        self._switches = list[tuple[Requirement, cp.Variable]]()
        context = Context(once=True)
        rows = []
        for r in model.requirements:
            on = cp.Variable((r.circuit.size, r.circuit.n_clauses), boolean=True)
            self._switches.append((r, on))
            rows += logic(r, context, 1 - on)
            release = Release(1 - on, r, context)
            for block in r.circuit.blocks:
                m = interval(block.expr, model.box)[1]
                has_m = m < np.inf
                owners = r.circuit.owner[block.span]
                release.add_known(block, block.expr, owners, np.where(has_m, m, 0.0), has_m)
            rows += release.constraints
        self._compiled = compiled = Compiled(model.task(rows))
        self._form = with_term_columns(compiled, model.box)
        self._is_own = compiled.layout.marks(model.variables)
        self._curved = [
            (t, Gradients([t], compiled.columns)) for t in compiled.nonlinear if t.is_dcp()
        ]

    def next_pattern(self) -> tuple[Point, list[Array]] | None:
        """The master's point and the rows to enforce; None if no pattern could be better."""
        run = self._run
        form = self._form
        settings = replace(run.settings.for_helper(), limited=False)
        found = attempt(form, settings)
        if found.answer.has_point and form.value(found.x) >= run.cutoff:
            return None
        found = (
            attempt(form.without_objective(), settings)
            if found.answer.status == "unbounded"
            else found
        )
        if not found.answer.has_point:
            return None
        x = found.x
        tables = []
        cut = np.zeros(form.n)
        point = self._compiled.point(x[: self._compiled.n])
        for r, on in self._switches:
            tables.append(
                r.circuit.implicant(1 - point[on][:, r.circuit.owner], r.weights[:, None] > 0)
            )
            points, rows = np.nonzero(tables[-1])
            cut[
                self._compiled.layout.span(on).start
                + points
                + r.domain.size * r.circuit.owner[rows]
            ] = 1.0
        binaries = self._is_own & form.integer & (form.lb < form.ub)
        cut[binaries] = np.where(x[binaries] > form.lb[binaries] + 0.5, 1.0, -1.0)
        self._form = form.with_rows(sp.csr_array(cut[None]), np.array([cut @ x.round() - 1]))
        return point, tables

    def add_tangents(self, point: Point) -> None:
        """Under each convex term, and over each concave one."""
        x = self._compiled.vector(point)
        form = self._form
        for term, gradients in self._curved:
            known = point.known()
            entries = np.arange(term.size)
            with np.errstate(all="ignore"):
                values = evaluate(term, known).ravel(order="F")
                slopes = gradients.of_entries(known)
            rows = np.pad(slopes, ((0, 0), (0, form.n - len(x))))
            rows[entries, self._compiled.layout.span(term).start + entries] = -1.0
            sign = 1 if term.is_convex() else -1
            usable = np.isfinite(values) & slopes.any(axis=1)
            form = form.with_rows(
                sp.csr_array(sign * rows[usable]), sign * (slopes @ x - values)[usable]
            )
        self._form = form

    def scattered(self, point: Point, random: np.random.Generator) -> Point:
        """With the continuous variables anywhere in their box, or moved by about their sizes."""
        x = self._compiled.vector(point)
        lb = self._form.lb
        ub = self._form.ub
        sizes = self._form.sizes
        reach = 3 * np.fmax(np.nan_to_num(sizes[: len(x)], nan=1.0), np.abs(x))
        lb, ub = (
            np.where(np.isinf(end[: len(x)]), x + way * reach, end[: len(x)])
            for end, way in ((lb, -1), (ub, 1))
        )
        return self._compiled.point(
            np.where(self._compiled.integer, x, lb + (ub - lb) * random.random(len(x)))
        )
