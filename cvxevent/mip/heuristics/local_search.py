"""Exchange kept points for given-up ones by their multipliers, as `"search"` does, from the incumbent."""

from cvxevent import tuning
from cvxevent.local.search import loop as search
from cvxevent.mip.state import State

PRIORITY, LEAST_WORK = 90, tuning.DEAR


def applies(state: State) -> bool:
    return state.incumbent is not None and state.relaxation.compiled.suits_a_search(state.model.requirements)


def run(state: State) -> None:
    search.improve(state.run, state.model, state.settings.for_helper(), thorough=True)
    state.adopt_best()
