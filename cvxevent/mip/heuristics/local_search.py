"""Exchange kept points for given-up ones by their multipliers, as `"search"` does, from the incumbent."""

from cvxevent.local.search import loop as search
from cvxevent.mip.state import State

PRIORITY = 90


def applies(state: State) -> bool:
    """A step must be a smaller problem than the master, and a continuous one."""
    r = state.relaxation
    return state.incumbent is not None and not (r.projected or r.base.is_mixed_integer or state.settings.limited)


def run(state: State) -> None:
    search.improve(state.run, state.model, state.settings.for_helper(), thorough=True)
    state.adopt_best()
