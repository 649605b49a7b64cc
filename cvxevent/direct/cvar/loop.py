"""Cuts come near quickly and arrive slowly, so a band of points around the edge of the tail finishes their work."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxevent import tuning
from cvxevent.backends.base import Outcome, Settings
from cvxevent.backends.choice import LOCAL_SOLVERS, choose_solver, compile_convex, open_program, problem_class
from cvxevent.backends.convex.lazy import GrowingForm, LazyRows, can_be_lazy, without_switched
from cvxevent.certify.model import Model
from cvxevent.certify.run import Run
from cvxevent.direct.cvar.band import Band
from cvxevent.direct.cvar.tails import ACCURACY, first_cuts, violated_tails
from cvxevent.expressions.trees import variables_of
from cvxevent.reformulations.convex import risk

# Each round also cuts at this share of the way from the design to the mean of the last ones, which damps its swings.
_DAMPING = 0.7
# With this many cuts per variable, the slackest are dropped.
_KEPT_CUTS, _LEAST_CUTS = 1.5, 20
# A band has so many points per variable, and at least so many.
_REACH, _LEAST_REACH = 4, 200
# It takes over after at least so many rounds, once a round moves no more than this share of it into the tail.
_LEAST_ROUNDS, _SETTLED = 12, 0.25

# It stands in for a row of -inf, which could not be averaged.
_NO_LIMIT = -1e100


def applies(model: Model, settings: Settings) -> bool:
    requirements, rows = model.requirements, model.rows
    if not requirements or sum(expr.size for expr in rows) < tuning.CVAR_ROWS or settings.solver in LOCAL_SOLVERS:
        return False
    width = sum(variable.size for variable in variables_of(*rows))
    is_tall = sum(expr.size for expr in rows) >= tuning.CVAR_ROWS_PER_VARIABLE * width
    is_plain = all(r.circuit.is_conjunction and not r.graph.open_count for r in requirements)
    return is_tall and is_plain and model.is_convex and not model.has_integers and can_be_lazy(rows)


def solve(run: Run, model: Model, settings: Settings, label: str) -> Outcome | None:
    """None if a relaxation is unbounded or fails, which the plain form then has to decide."""
    task = model.task(switched=model.rows)
    rest = without_switched(task)
    kind = problem_class(problem := rest.as_problem())
    solver = choose_solver(problem, settings.solver, kind=kind)
    source = compile_convex(rest, kind == "LP")
    form, rows = GrowingForm(source, solver, replace(settings, verbose=False)), LazyRows(model.rows, source)
    is_narrow = sum(variable.size for variable in variables_of(*model.rows)) <= tuning.CVAR_VARIABLES
    requirements, risks = model.requirements, [risk(requirement) for requirement in model.requirements]
    form.add(*rows.weighted(sp.block_diag([first_cuts(r) for r in requirements], format="csr")))
    settled = _SETTLED * _reach(model)
    centre, at_centre, last = np.zeros(source.form.n), np.zeros(rows.size), np.zeros(rows.size, dtype=bool)
    for round_ in range(tuning.CVAR_ROUNDS if is_narrow else 1):
        answer, x = form.solve()
        if answer.status != "solved":
            return _ended(run, label, form.attempt(answer).outcome(), solver)
        tails = violated_tails(requirements, risks, values := np.maximum(rows.values(x), _NO_LIMIT))
        if not tails.shape[0]:
            run.offer(f"{label}, {round_ + 1} rounds of cuts", outcome := form.attempt(answer).outcome(), solver)
            return outcome
        if len(form.hi) > _KEPT_CUTS * source.form.n + _LEAST_CUTS:
            slack = (form.matrix @ x - form.hi) / (abs(form.matrix) @ form.sizes)
            form.keep(slack >= min(np.sort(slack)[-source.form.n], -ACCURACY))
        share = 1 - _DAMPING * bool(round_)
        centre, at_centre = centre + share * (x - centre), at_centre + share * (values - at_centre)
        calm = violated_tails(requirements, risks, at_centre)
        form.add(*rows.weighted(sp.vstack([tails, calm], format="csr")))
        if calm.shape[0]:
            if round_ >= _LEAST_ROUNDS and np.count_nonzero(~last[calm.indices]) <= settled:
                break
            last[:], last[calm.indices] = False, True
    source.load(centre)
    return _on_bands(run, model, settings, label, rows, form)


def _reach(model: Model) -> int:
    return max(_REACH * sum(variable.size for variable in variables_of(*model.rows)), _LEAST_REACH)


def _ended(run: Run, label: str, outcome: Outcome, solver: str) -> Outcome | None:
    if outcome.status == "infeasible" or run.clock.expired:
        run.offer(label, outcome, solver)
        return outcome
    return None


def _on_bands(
    run: Run, model: Model, settings: Settings, label: str, rows: LazyRows, cuts: GrowingForm
) -> Outcome | None:
    """The cuts keep the design from straying to where the bands say little."""
    requirements, reach = model.requirements, _reach(model)
    bands, risks = [Band(requirement, reach) for requirement in requirements], [risk(r) for r in requirements]
    # The rows are dense, which suits an interior-point method far better than the simplex method.
    settings = settings if settings.solver or settings.options else replace(settings, solver="CLARABEL")
    while True:
        forms = [constraint for band in bands for constraint in band.form()]
        task = model.task([*forms, rows.expression(cuts.matrix) <= cuts.hi], model.rows)
        program = open_program(without_switched(task), settings)
        if (outcome := program.solve()).status != "solved":
            return _ended(run, label, outcome, program.solver)
        tables, count = [r.circuit.values() for r in requirements], sum(int(band.carried.sum()) for band in bands)
        tails = violated_tails(requirements, risks, np.concatenate([table.ravel(order="F") for table in tables]))
        if not (tails.shape[0] and sum(b.grow(table, reach // 4) for b, table in zip(bands, tables, strict=True))):
            run.offer(f"{label}, on {count:,} rows", outcome, program.solver)
            return outcome
        cuts.add(*rows.weighted(tails))
