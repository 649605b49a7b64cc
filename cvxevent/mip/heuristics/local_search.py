"""The moves of `"search"` from the incumbent, for logic under curvature.

They rank the operands on the model itself. The other heuristics ask the linear relaxation, which is
flat between its tangents, and leaves the epigraphs of the rows that are off slack.
"""

from cvxevent.local.search import loop as search
from cvxevent.local.search.restriction import Restriction
from cvxevent.mip.state import State

PRIORITY = 115


def applies(state: State) -> bool:
    compiled = state.relaxation.compiled
    base = state.relaxation.base
    is_continuous = not (base.is_mixed_integer or state.model.has_variable_level)
    is_whole = not (compiled.is_huge or state.relaxation.projected)
    return (
        state.incumbent is not None
        and compiled.has_logic
        and not base.is_linear
        and is_continuous
        and is_whole
    )


def run(state: State) -> None:
    run = state.run
    model = state.model
    settings = state.settings.for_helper()
    before = state.run.value
    search.improve(Restriction(run, model, settings), settings, thorough=True)
    if run.value < before:
        state.adopt_best()
