"""Local search over where the event holds.

Every step solves the user's own problem under one pattern.
"""

import math
from dataclasses import replace

from cvxevent.backends.base import Settings
from cvxevent.certify.model import Model
from cvxevent.certify.run import Run
from cvxevent.direct.fixed_pattern import find_duals
from cvxevent.local.quantile import loop as quantile
from cvxevent.local.search import levels
from cvxevent.local.search.descent import Descent
from cvxevent.local.search.restriction import Candidate, Restriction
from cvxevent.local.search.starts import Starts

# The search ends after so many shakes in a row that gain nothing.
_SHAKES = 12
# The solves after the starts, if this search is one of many or branching follows.
_BRIEF_SOLVES = 12
# The least number of solves on few variables, where they are cheap.
_SMALL_MODEL_SOLVES = 200


def solve(run: Run, model: Model, settings: Settings, thorough: bool = True) -> None:
    settings = replace(settings, verbose=False, limited=True)
    if not model.has_variable_level:
        _search(run, model, settings, thorough)
    elif not (
        quantile.applies(run, model)
        and quantile.solve(run, model) < math.inf
        and quantile.is_enough(run, model)
    ):
        levels.solve(
            run,
            model,
            settings,
            lambda fixed, fully: _search(run, fixed, settings, fully and thorough),
        )
    find_duals(run, model)


def improve(restriction: Restriction, settings: Settings, thorough: bool) -> None:
    """Search on from the run's best point."""
    run = restriction.run
    assert run.best is not None
    descent = Descent(restriction, seed=len(run.journal.history))
    descent.limit = _BRIEF_SOLVES
    found = list(descent.from_point("from the best point", run.best.point))
    if found:
        _from(found, descent, Starts(descent, settings, thorough), thorough)


def _search(run: Run, model: Model, settings: Settings, thorough: bool) -> float:
    """Returns the best value that it met."""
    value = quantile.solve(run, model) if quantile.applies(run, model) else math.inf
    if value < math.inf:
        if thorough and not (quantile.is_enough(run, model) or run.is_over):
            improve(Restriction(run, model, settings), settings, thorough=False)
        return value
    descent = Descent(Restriction(run, model, settings))
    starts = Starts(descent, settings, thorough)
    found = sorted(starts.points(), key=lambda candidate: candidate.value)
    return run.value if run.is_over else _from(found, descent, starts, thorough)


def _from(found: list[Candidate], descent: Descent, starts: Starts, thorough: bool) -> float:
    restriction = descent.restriction
    effort = max(restriction.program.resolves, _SMALL_MODEL_SOLVES * starts.has_few_variables)
    brief = 0 if restriction.model.has_integers else _BRIEF_SOLVES
    descent.limit = restriction.solves + (effort if thorough else brief)
    best = None
    for candidate in found or starts.last_resorts():
        candidate = descent.improve(candidate)
        best = candidate if best is None or candidate.value < best.value else best
    stalls = 0
    while (
        best is not None
        and not descent.is_spent
        and stalls < _SHAKES * (1 + starts.has_few_variables)
    ):
        shaken = (
            starts.near(best, stalls // 2)
            if starts.has_few_variables and stalls % 2
            else descent.shake(best)
        )
        stalls += 1
        if shaken is not None:
            candidate = descent.improve(shaken, best.value)
            if restriction.is_better(candidate, best):
                best = candidate
                stalls = 0
    return math.inf if best is None else best.value
