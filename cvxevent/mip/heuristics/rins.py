"""Relaxation-induced neighbourhood search (Danna, Rothberg and Le Pape 2005): fix the integers on which the incumbent
and the linear relaxation agree, and branch a little on the rest."""

import numpy as np

from cvxevent.mip import tuning
from cvxevent.mip.state import State

PRIORITY = 85


def applies(state: State) -> bool:
    """Where it is only which points to give up, those near to changing are the better neighbourhood."""
    r = state.relaxation
    has_choices = r.base.is_mixed_integer or any(e.circuit.gates or e.compiled.is_projected for e in r.events)
    return has_choices and state.incumbent is not None and state.lp is not None


def run(state: State) -> None:
    assert state.incumbent is not None and state.lp is not None
    r, master = state.relaxation, state.master()
    values, relaxed = r.filled(state.incumbent), state.lp[0].read(state.lp[1].x).values
    integers = master.free_integers
    fixed = integers[np.abs(values - relaxed)[integers] < tuning.WHOLE]
    if len(integers) / 2 < len(fixed) < len(integers) and (answer := state.search(master, fixed, values)).has_point:
        state.examine(master, answer.x)
