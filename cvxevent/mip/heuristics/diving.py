"""Fractional diving (Berthold 2006): switch off what is most nearly off, a few at a time, until all are whole."""

import numpy as np

from cvxevent import tuning
from cvxevent.mip.state import State

PRIORITY = 100


def applies(state: State) -> bool:
    """Without logic, reweighting rounds better."""
    r = state.relaxation
    return r.compiled.has_logic and not (state.model.is_hard or r.base.is_mixed_integer)


def run(state: State) -> None:
    master, found = state.master(), None
    highs, binaries = state.linear_program(master, master.form.relaxed()), master.place[master.free_integers]
    fixed = binaries[:0]
    spare = -tuning.OVERDRAFT * state.settings.meter.remaining
    while not state.run.clock.expired and (state.incumbent is None or state.settings.meter.remaining > spare):
        if (answer := highs.solve(confirm=False)).status == "solved":
            found = x = answer.x
            fractional = binaries[np.abs(x[binaries] - 0.5) < 0.5 - tuning.WHOLE]
            count = 1 + len(fractional) // tuning.DIVE_STEPS[state.run.is_over]
            if not (fixed := fractional[np.argsort(-x[fractional], kind="stable")[:count]]).size:
                break
            highs.limit_columns(fixed, 1.0, 1.0)
        elif fixed.size:  # Take back all but the first; or, if that was all, fix it the other way.
            highs.limit_columns(fixed[1:], 0.0, 1.0)
            highs.limit_columns(fixed[:1], *[float(len(fixed) > 1)] * 2)
            fixed = fixed[: int(len(fixed) > 1)]
        else:
            break
    if found is not None:
        state.examine(master, found)
