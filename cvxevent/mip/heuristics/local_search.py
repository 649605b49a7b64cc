"""Exchange kept points for given-up ones by their multipliers, as `"search"` does, from the incumbent."""

from cvxevent.certify.model import Model
from cvxevent.local.search import loop as search
from cvxevent.mip.compiled import CompiledModel
from cvxevent.mip.state import State

PRIORITY = 90


def suits(compiled: CompiledModel, model: Model) -> bool:
    """A step must be a continuous problem that is smaller than the master.

    Where no point can be given up, branching finds better points, unless it first needs one for its tangents.
    """
    is_logic = compiled.form.hessian is None and all(requirement.is_hard for requirement in model.requirements)
    return not (is_logic or compiled.form.is_mixed_integer or any(event.is_projected for event in compiled.events))


def applies(state: State) -> bool:
    return state.incumbent is not None and suits(state.relaxation.compiled, state.model)


def run(state: State) -> None:
    search.improve(state.run, state.model, state.settings.for_helper(), thorough=True)
    state.adopt_best()
