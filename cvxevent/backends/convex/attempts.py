"""One solve of a standard form, and the other ways to try when its answer does not stand up."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cvxevent.arrays import Array
from cvxevent.backends.base import Outcome, Settings
from cvxevent.backends.convex import clarabel, outer_loop, scip, through_cvxpy
from cvxevent.backends.convex.compile import Source
from cvxevent.backends.convex.dense import sifting, structure
from cvxevent.backends.convex.form import Answer, StandardForm
from cvxevent.backends.convex.highs import Highs
from cvxevent.backends.convex.scaling import (
    CURVED,
    INTERIOR,
    SIMPLEX,
    Scaled,
    ScalingRule,
    estimate_sizes,
    scale,
)
from cvxevent.expressions.magnitudes import positive
from cvxevent.expressions.matrices import entry_rows

# An entry of a point may be a solver's noise, so one look at it shrinks a size by at most this
# factor.
_SHRINK = 1e-3
_RESCALINGS = 2
# From so many columns, an interior-point method is seldom slower than a cold simplex method, and
# often far quicker.
_LARGE_LP = 15_000
# The name of the library's own interior-point method. Where that fails, Clarabel takes over.
DENSE = "DENSE"


@dataclass(frozen=True, eq=False)
class Attempt:
    """A scaled form and a solver's answer to it: all that the judge needs to weigh a claim."""

    scaled: Scaled
    answer: Answer
    solver: str
    source: Source | None = None

    @property
    def form(self) -> StandardForm:
        return self.scaled.form

    @property
    def x(self) -> Array:
        """The point, in the original's terms."""
        return self.answer.x * self.scaled.columns

    def outcome(self, n_switched: int = 0) -> Outcome:
        """In the terms of the task, whose last `n_switched` rows are the switched ones."""
        source = self.source
        assert source is not None
        outcome = Outcome(self.answer.status, self, detail=self.answer.detail)
        if outcome.has_point:
            answer = self.scaled.back(self.answer)
            outcome.point = source.point(answer.x)
            if answer.of_rows is not None:
                outcome.multipliers = answer.of_rows[len(answer.of_rows) - n_switched :]
                outcome.duals = lambda: source.duals(
                    answer, self.scaled.original.reduced_costs(answer)
                )
        return outcome


def default_solver(form: StandardForm) -> str:
    if form.is_mixed_integer:
        return "SCIP" if len(form.indicators) and scip.has_scip() else "HIGHS"
    solver = interior_solver(form)
    return "HIGHS" if solver != DENSE and form.is_linear and form.n < _LARGE_LP else solver


def interior_solver(form: StandardForm) -> str:
    return DENSE if structure.suits(form) else "CLARABEL"


def rule_for(form: StandardForm, solver: str) -> ScalingRule:
    if form.is_mixed_integer or solver in ("HIGHS", "SCIP", "SCIPY"):
        return SIMPLEX if form.is_linear else CURVED
    return INTERIOR


def run_solver(
    form: StandardForm, solver: str, settings: Settings, start: Array | None = None
) -> Answer:
    """`start` has values for some integer columns, and NaN elsewhere."""
    if (form.lb > form.ub).any():
        return Answer("infeasible", "the bounds conflict")
    if settings.clock.expired:
        return Answer("failed", "no time was left")
    if solver == DENSE:
        answer = sifting.solve(form, settings)
        return (
            answer if answer.has_point or settings.clock.expired else clarabel.solve(form, settings)
        )
    if solver == "CLARABEL":
        return clarabel.solve(form, settings)
    if solver == "SCIP":
        return scip.solve(form, settings, start)
    if solver == "HIGHS" and form.is_linear:
        return Highs.of(form, settings, start).solve()
    if solver == "HIGHS" and form.is_mixed_integer:
        return outer_loop.solve(form, settings, start)
    return through_cvxpy.solve(form, solver, settings)


def attempt(
    form: StandardForm, settings: Settings, source: Source | None = None, solver: str | None = None
) -> Attempt:
    solver = solver or default_solver(form)
    scaled = scale(form, rule_for(form, solver))
    return Attempt(scaled, run_solver(scaled.form, solver, settings), solver, source)


def retries(first: Attempt, settings: Settings) -> Iterator[Attempt]:
    """Strict solves of a continuous form by the default solvers, each under another scaling."""
    form = first.scaled.original
    settings = replace(settings.for_helper(), strict=True)
    again = partial(attempt, settings=settings, source=first.source)
    last = first
    if not form.is_linear and not first.answer.has_point:
        # If the linear rows alone conflict, the simplex method proves it exactly.
        linear = again(replace(form.without_objective(), cones=None))
        if linear.answer.status == "infeasible":
            yield linear
    if first.answer.status == "unbounded":
        bare = again(form.without_objective())
        if bare.answer.status == "infeasible":
            yield bare
    if first.solver != default_solver(form) or not first.answer.has_point:
        last = again(form)
        yield last
    if not last.answer.has_point:
        last = again(replace(form, sizes=largest_sizes(form)))
        yield last
    for _ in range(_RESCALINGS):
        if last.answer.has_point:
            last = again(replace(form, sizes=sizes_at(last)))
            yield last
    yield again(form, solver="CLARABEL")
    if first.answer.has_point:
        yield again(replace(form, sizes=largest_sizes(form)))


def sizes_at(found: Attempt) -> Array:
    """The sizes that a point suggests: its own, and for an expensive column no more than the
    point's whole cost buys.
    """
    form = found.scaled.original
    x = found.x
    sizes = np.maximum(np.abs(x), _SHRINK * found.form.sizes * found.scaled.columns)
    spent = positive(np.abs(form.slope(x)) @ np.abs(x))
    affordable = np.maximum(spent / positive(form.cost), np.abs(x))
    return np.where(form.integer, np.maximum(np.abs(x), 1.0), np.fmin(sizes, affordable))


def largest_sizes(form: StandardForm) -> Array:
    """The sizes if each costed column goes as far as its bounds or the largest of its data
    suggest.
    """
    matrix = form.matrix
    ends = np.where(form.cost < 0, form.ub, form.lb)
    wide = np.full(form.n, np.nan)
    data = np.fmax(positive(form.hi), positive(form.lo))
    np.fmax.at(wide, matrix.indices, data[entry_rows(matrix)] / abs(matrix.data))
    sizes = np.where(form.cost != 0, np.where(np.isinf(ends), wide, positive(ends)), np.nan)
    return estimate_sizes(replace(form, sizes=sizes))
