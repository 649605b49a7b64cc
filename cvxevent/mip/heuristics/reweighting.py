"""Reweighted l1 (Candès, Wakin and Boyd 2008), or slope scaling (Kim and Pardalos 1999), on the events' budgets.

The linear relaxation may give up a little of many points. Charging each by one over its last value gathers that in few,
and so finds moves that pay only in groups, such as giving up one whole peak of a year.
"""

import numpy as np
import scipy.sparse as sp

from cvxevent import tuning
from cvxevent.mip.state import State

PRIORITY = 110


def applies(state: State) -> bool:
    r = state.relaxation
    if state.lp is None or r.compiled.has_choices:
        return False
    is_touched = state.relaxed > tuning.WHOLE
    return any(e.requirement.weights @ is_touched[e.roots] > tuning.SPREAD * e.requirement.budget for e in r.events)


def run(state: State) -> None:
    r, master = state.relaxation, state.master()
    relaxed, values, highs = master.form.relaxed(), state.relaxed, None
    are_here = [np.isin(event.roots, master.columns) for event in r.events]
    capacities = np.concatenate([event.requirement.capacity() for event in r.events])
    for softness in tuning.SOFTNESS:
        charges = sp.lil_array((len(r.events), relaxed.n))
        for row, (event, is_here) in enumerate(zip(r.events, are_here, strict=True)):
            slopes = event.requirement.sizes * (1 + softness) / (values[event.roots] + softness)
            charges[row, master.place[event.roots[is_here]]] = slopes[is_here]
        form = relaxed.with_rows(charges.tocsr(), capacities)
        if highs is None:
            highs = state.linear_program(master, form)
        else:
            highs.load(form.cost, form.matrix, (form.lo, form.hi), (form.lb, form.ub))
        if (answer := highs.solve(confirm=False)).status != "solved":
            break
        values = master.read(answer.x).values
    state.offer(values)
