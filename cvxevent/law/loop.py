"""Solve a model with events about a normal law that have no closed form."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import cvxpy as cp

from cvxevent.backends.base import Outcome
from cvxevent.certify import judge
from cvxevent.certify.model import Model
from cvxevent.certify.run import Run
from cvxevent.errors import NotApplicable
from cvxevent.law.chance import Chance
from cvxevent.normal.estimate import checked
from cvxevent.reformulations.law_coverage import halfspaces_at
from cvxevent.reformulations.normal_rows import WAY_OUT

if TYPE_CHECKING:
    from cvxevent.law.program import SmoothProgram

# SLSQP is dense, so a convex model with more variables than this is solved by tangents.
_DENSE_VARIABLES = 500

Solver = Callable[[Run, Model], None]


def solve(run: Run, model: Model, solve_plain: Solver) -> None:
    """All the model's requirements are about their laws.

    `solve_plain` solves a model that has none.
    """
    from cvxevent.law import starts, tangents  # These import CasADi, which is slow.

    chances = [
        chance for requirement in model.requirements for chance in Chance.all_of(requirement)
    ]
    plain = replace(model, requirements=[])
    is_convex = plain.is_convex and all(chance.is_convex for chance in chances)
    master = partial(_solve_instead, run, plain, solve_plain)
    relaxed = None
    if plain.is_convex and all(chance.has_convex_marginals for chance in chances):
        relaxed = _bound_by_marginals(run, chances, master)
    if not run.is_over:
        program = _program(model, chances, is_optional=is_convex)
        if (
            relaxed is not None
            and is_convex
            and (program is None or takes_tangents(model, chances))
        ):
            tangents.solve(run, chances, relaxed, master, program)
        elif program is not None:
            best = run.best or (relaxed and relaxed.best)
            start = best.point if best else run.start
            starts.solve(run, program, program.compiled.vector(start), is_convex)
            run.form_bound = (
                run.value if is_convex and run.best and not run.clock.expired else -math.inf
            )
    _describe(run, chances, is_convex)


def takes_tangents(model: Model, chances: Sequence[Chance]) -> bool:
    plain = replace(model, requirements=[])
    is_convex = plain.is_convex and all(chance.is_convex for chance in chances)
    return is_convex and (model.has_integers or model.n_variables > _DENSE_VARIABLES)


def _bound_by_marginals(
    run: Run, chances: Sequence[Chance], master: Callable[..., Run]
) -> Run | None:
    """Under AND the marginals give a bound or a proof of infeasibility, and Bonferroni's split a
    first point.
    """
    rows = [row for chance in chances for row in chance.marginals()]
    if not all(chance.requirement.circuit.is_conjunction for chance in chances):
        return None
    relaxed = master(rows, "each row alone")
    if relaxed.value > -math.inf:
        judge.add_up_bounds(run, [relaxed])
    if not run.is_over:
        master(
            [row for c in chances for row in c.marginals(c.requirement.circuit.n_rows)],
            "Bonferroni's split",
        )
    return relaxed


def _solve_instead(
    run: Run, plain: Model, solve_plain: Solver, rows: list[cp.Constraint], label: str
) -> Run:
    model = replace(plain, constraints=plain.constraints + rows)
    inner = Run(model, replace(run.settings, progress=False), run.start)
    solve_plain(inner, model)
    if inner.best is not None:
        outcome = Outcome.at(inner.best.point, inner.best.duals)
        run.offer(label, outcome, inner.best.solver, only_if_better=True)
    return inner


def _program(model: Model, chances: Sequence[Chance], is_optional: bool) -> "SmoothProgram | None":
    from cvxevent.law.program import SmoothProgram

    if is_optional and model.n_variables > _DENSE_VARIABLES:
        return None
    try:
        return SmoothProgram(model, chances)
    except NotApplicable as error:
        if is_optional:
            return None
        way = 'For an AND, ce.Bonferroni("gaussian") is a convex form that is safe.'
        raise NotApplicable(
            f"This event needs a nonlinear solver for its law. {error} {way} {WAY_OUT}"
        ) from None


def _describe(run: Run, chances: Sequence[Chance], is_convex: bool) -> None:
    if run.best is None or not math.isfinite(run.value) or run.clock.expired:
        return
    for chance in chances:
        found = checked(halfspaces_at(chance.requirement, run.best.point))
        if found.error and len(run.journal.notes) < 3:
            run.note(
                f"Under its law {chance.requirement.name} has the risk {found.risk:.4g}, with a "
                f"standard error of {found.error:.1g} on {found.n_directions:,} directions."
            )
    if not (run.is_proved or run.clock.expired):
        run.note(
            "The problem is convex, so this is its optimum but for the error of the estimates."
            if is_convex and run.is_form_solved
            else "This is a local solution."
        )
