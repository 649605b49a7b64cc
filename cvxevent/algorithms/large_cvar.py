"""CVaR with many points, without a row for each.

With few variables, the mean of the worst rows at the present design is a cut (Künzi-Bay and Mayer 2006).
With many, the form is solved on a working set of points, which grows until no other is in the tail.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxevent.algorithms.bookkeeping.model import Model
from cvxevent.algorithms.bookkeeping.run import Run
from cvxevent.arrays import Array
from cvxevent.backends.base import Outcome, Settings
from cvxevent.backends.choice import LOCAL_SOLVERS, choose_solver, open_program, problem_class
from cvxevent.backends.convex.compile import compile_convex
from cvxevent.backends.convex.lazy import GrowingForm, LazyRows, can_be_lazy, without_switched
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.rows import Rows
from cvxevent.expressions.trees import flat, selection, variables_of
from cvxevent.reformulations.convex import risk

# Below this many rows, or this many rows per variable, the plain form is as quick.
_MANY_ROWS, _ROWS_PER_VARIABLE = 2500, 3
# Cuts serve up to this many variables, for so many rounds.
_FEW_VARIABLES, _MOST_ROUNDS = 300, 400
# The tail's mean may be above 0 by this share of the tail's own spread.
_ACCURACY = 1e-7
# Each round also cuts at this share of the way from the design to the mean of the last ones, which damps its swings.
_DAMPING = 0.7
# With this many cuts per variable, the slackest are dropped.
_KEPT_CUTS, _LEAST_CUTS = 1.5, 20
# The first cuts are means over at least this many points.
_FIRST_POINTS = 100
# The working set starts with this many tails' weight.
_TAILS = 1.5


def applies(model: Model, settings: Settings) -> bool:
    requirements, rows = model.requirements, model.rows
    if not requirements or sum(expr.size for expr in rows) < _MANY_ROWS or settings.solver in LOCAL_SOLVERS:
        return False
    width = sum(variable.size for variable in variables_of(*rows))
    is_tall = sum(expr.size for expr in rows) >= _ROWS_PER_VARIABLE * width
    is_plain = all(r.circuit.is_conjunction for r in requirements) and model.is_convex and not model.has_integers
    return is_tall and is_plain and can_be_lazy(rows)


def solve(run: Run, model: Model, settings: Settings, label: str) -> Outcome | None:
    """None if a relaxation is unbounded or fails, which the plain form then has to decide."""
    task = model.task(switched=model.rows)
    rest = without_switched(task)
    kind = problem_class(problem := rest.as_problem())
    solver = choose_solver(problem, settings.solver, kind=kind)
    source = compile_convex(rest, kind == "LP")
    form, rows = GrowingForm(source, solver, replace(settings, verbose=False)), LazyRows(model.rows, source)
    is_narrow = sum(variable.size for variable in variables_of(*model.rows)) <= _FEW_VARIABLES
    centre, risks = np.zeros(0), [risk(requirement) for requirement in model.requirements]
    form.add(*rows.weighted(sp.block_diag([_spread(r) for r in model.requirements], format="csr")))
    for round_ in range(_MOST_ROUNDS if is_narrow else 1):
        answer, x = form.solve()
        if answer.status != "solved":
            return _ended(run, label, form.attempt(answer).outcome(), solver)
        tails = _violated_tails(model.requirements, risks, values := rows.values(x))
        if not tails.shape[0]:
            run.offer(f"{label}, {round_ + 1} rounds of cuts", outcome := form.attempt(answer).outcome(), solver)
            return outcome
        if len(form.hi) > _KEPT_CUTS * source.form.n + _LEAST_CUTS:
            slack = (form.matrix @ x - form.hi) / (abs(form.matrix) @ form.sizes)
            form.keep(slack >= min(np.sort(slack)[-source.form.n], -_ACCURACY))
        centre = values if round_ == 0 else _DAMPING * centre + (1 - _DAMPING) * values
        form.add(*rows.weighted(sp.vstack([tails, _violated_tails(model.requirements, risks, centre)], format="csr")))
    source.load(x)
    return _by_working_set(run, model, settings, label)


def _ended(run: Run, label: str, outcome: Outcome, solver: str) -> Outcome | None:
    if outcome.status == "infeasible" or run.clock.expired:
        run.offer(label, outcome, solver)
        return outcome
    return None


def _spread(requirement: Requirement) -> sp.csr_array:
    """The mean of each row over some points, which weigh as much as the tail or more, is at most the tail's."""
    count = max(int(np.searchsorted(np.cumsum(requirement.weights), risk(requirement))) + 1, _FIRST_POINTS)
    weights = requirement.weights * (np.arange(requirement.domain.size) < count)
    return sp.kron(sp.eye_array(requirement.circuit.n_rows), sp.csr_array(weights[None] / weights.sum()), format="csr")


def _tail(requirement: Requirement, worst: Array, share: float) -> tuple[Array, Array]:
    """The worst points that weigh `share`, and their weights. The last is the mildest, and its weight is cut to fit."""
    weights, count = requirement.weights, int(_TAILS * share * len(worst)) + 1
    if requirement.has_even_weights and (last := math.ceil(share * len(worst) - 1e-9) - 1) < len(worst):
        points = np.argpartition(worst, -last - 1)[: -last - 2 : -1]
        return points, np.append(weights[:last], share - weights[:last].sum())
    points = np.argpartition(-worst, count)[:count] if count < len(worst) else np.arange(len(worst))
    points = points if weights[points].sum() >= share else np.arange(len(worst))
    points = points[np.argsort(-worst[points], kind="stable")]
    taken = np.diff(np.minimum(np.cumsum(weights[points]), share), prepend=0.0)
    return points[taken > 0], taken[taken > 0]


def _violated_tails(requirements: Sequence[Requirement], risks: Sequence[float], values: Array) -> sp.csr_array:
    """For each requirement whose tail has a positive mean, that mean's weights on the rows."""
    cuts, start = [sp.csr_array((0, len(values)))], 0
    for requirement, share in zip(requirements, risks, strict=True):
        size, width = requirement.circuit.size, requirement.circuit.n_rows
        table = values[start : start + size * width].reshape(width, size)
        worst = table[0] if width == 1 else table.max(axis=0)
        points, weights = _tail(requirement, worst, share)
        spread = max(weights @ np.abs(worst[points]), _ACCURACY * weights.sum() * np.abs(worst).max())
        if weights @ worst[points] > _ACCURACY * spread:
            rows = start + points + size * table[:, points].argmax(axis=0)
            cuts.append(sp.csr_array((weights / weights.sum(), rows, [0, len(rows)]), shape=(1, len(values))))
        start += size * width
    return sp.vstack(cuts, format="csr")


def _by_working_set(run: Run, model: Model, settings: Settings, label: str) -> Outcome | None:
    requirements = model.requirements
    carried = [np.zeros((r.circuit.size, r.circuit.n_rows), dtype=bool) for r in requirements]
    blocks = [[Rows(expr) for expr in r.circuit.exprs] for r in requirements]
    outcome, solver = None, settings.solver
    while True:
        grown = outcome is None
        for requirement, mine in zip(requirements, carried, strict=True):
            table, share = requirement.circuit.values(), risk(requirement)
            worst = table.max(axis=1)
            tail, wide = (_tail(requirement, worst, min(times * share, 1.0))[0] for times in (1.0, _TAILS))
            edge = worst[tail[-1]] + _ACCURACY * np.abs(worst[tail]).mean()
            grown |= bool(((table > edge) & ~mine)[tail].any()) or not mine[tail].any(axis=1).all()
            mine[wide] |= table[wide] >= worst[wide[-1]]
        if not grown and outcome is not None:
            run.offer(f"{label}, on {sum(int(mine.sum()) for mine in carried):,} rows", outcome, solver)
            return outcome
        forms = [c for parts in zip(requirements, blocks, carried, strict=True) for c in _form_on(*parts)]
        task = without_switched(model.task(forms, model.rows))
        # The rows are dense, which suits an interior-point method far better than the simplex method.
        program = open_program(
            task, settings if settings.solver or settings.options else replace(settings, solver="CLARABEL")
        )
        outcome, solver = program.solve(), program.solver
        if outcome.status != "solved":
            return _ended(run, label, outcome, solver)


def _form_on(requirement: Requirement, blocks: Sequence[Rows], carried: Array) -> list[cp.Constraint]:
    """The form of Rockafellar and Uryasev, with only the carried rows."""
    points = np.flatnonzero(carried.any(axis=1))
    threshold, excess = cp.Variable(), cp.Variable(len(points), nonneg=True)
    size = requirement.domain.size
    constraints = [size * requirement.weights[points] @ excess + size * risk(requirement) * threshold <= 0]
    for block, rows in zip(requirement.circuit.blocks, blocks, strict=True):
        if (index := np.flatnonzero(carried[:, block.span].ravel(order="F"))).size:
            form = rows.picked(index)
            terms = (_product(part, flat(rows.terms[key]), constraints) for key, part in form.parts.items())
            h = sum(terms, cp.Constant(form.offset))
            constraints.append(h <= threshold + selection(np.searchsorted(points, index % size), len(points)) @ excess)
    return constraints


def _product(matrix: sp.csr_array, x: cp.Expression, constraints: list[cp.Constraint]) -> cp.Expression:
    """matrix @ x. Where most rows are repeats, each distinct one gets a variable, and a constraint that defines it."""
    marks = matrix @ np.random.default_rng(0).uniform(1, 2, matrix.shape[1])
    _, first, which = np.unique(marks, return_index=True, return_inverse=True)
    if 2 * len(first) > len(which) or (matrix != matrix[first[which]]).nnz:
        return matrix @ x
    shared = cp.Variable(len(first))
    constraints.append(shared == matrix[first] @ x)
    return selection(which, len(first)) @ shared
