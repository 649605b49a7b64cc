"""Fractional diving (Berthold 2006): switch off what is most nearly off, a few at a time, until all
are whole.
"""

import numpy as np

from cvxevent import tuning
from cvxevent.arrays import Array
from cvxevent.mip.state import State

PRIORITY = 100

# A step fixes one in so many fractional binaries; once the budget is spent, one in the second.
_CAREFUL_STEPS = 20
_HASTY_STEPS = 3
# A dive is broken off once it has spent so many budgets more.
_OVERDRAFT = 2.0


def applies(state: State) -> bool:
    """Without logic, reweighting rounds better."""
    r = state.relaxation
    return r.compiled.has_logic and not (state.model.is_hard or r.base.is_mixed_integer)


def run(state: State) -> None:
    master = state.master()
    highs = state.linear_program(master, master.form.relaxed())
    binaries = master.place[master.free_integers]
    last_fixed = binaries[:0]
    found = None
    spare = -_OVERDRAFT * state.settings.meter.remaining
    while not state.run.clock.expired and (
        state.incumbent is None or state.settings.meter.remaining > spare
    ):
        answer = highs.solve(confirm=False)
        if answer.status == "solved":
            found = answer.x
            last_fixed = _nearly_off(
                found, binaries, _HASTY_STEPS if state.run.is_over else _CAREFUL_STEPS
            )
            if not last_fixed.size:
                break
            highs.limit_columns(last_fixed, 1.0, 1.0)
        elif last_fixed.size > 1:  # Take back all but the first.
            highs.limit_columns(last_fixed[1:], 0.0, 1.0)
            last_fixed = last_fixed[:1]
        elif last_fixed.size == 1:  # Fix it the other way.
            highs.limit_columns(last_fixed, 0.0, 0.0)
            last_fixed = binaries[:0]
        else:
            break
    if found is not None:
        state.examine(master, found)


def _nearly_off(x: Array, binaries: Array, steps: int) -> Array:
    """One in so many of the fractional binaries: those that are nearest to 1."""
    fractional = binaries[np.abs(x[binaries] - 0.5) < 0.5 - tuning.WHOLE]
    return fractional[np.argsort(-x[fractional], kind="stable")[: 1 + len(fractional) // steps]]
