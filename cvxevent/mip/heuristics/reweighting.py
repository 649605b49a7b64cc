"""Reweighted l1 (Candès, Wakin and Boyd 2008), or slope scaling (Kim and Pardalos 1999), on the
events' budgets.

The linear relaxation may give up a little of many points. Charging each by one over its last value
gathers that in few, and so finds moves that pay only in groups, such as giving up one whole peak of
a year.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxevent import tuning
from cvxevent.mip.state import State

PRIORITY = 110

# It applies if the relaxation gives up some of so many budgets' worth of points.
_SPREAD = 1.3
# A point is charged 1 / (value + softness), with these in turn.
_SOFTNESS = 0.3, 0.1, 0.05, 0.02, 0.01, 0.003
# After the first call, the deviation of each cost's logarithm. Another trade between the costs
# picks other groups.
_JITTER = 0.6


def applies(state: State) -> bool:
    r = state.relaxation
    if state.lp is None or r.compiled.has_choices:
        return False
    is_touched = state.relaxed > tuning.WHOLE
    return any(
        e.requirement.weights @ is_touched[e.roots] > _SPREAD * e.requirement.budget
        for e in r.events
    )


def run(state: State) -> None:
    r = state.relaxation
    master = state.master()
    relaxed = master.form.relaxed()
    values = state.relaxed
    highs = None
    calls = state.notes[__name__] = state.notes.get(__name__, 0) + 1
    if calls > 1:
        relaxed = replace(
            relaxed,
            cost=relaxed.cost * np.random.default_rng(calls).lognormal(0, _JITTER, relaxed.n),
        )
    are_here = [np.isin(event.roots, master.columns) for event in r.events]
    capacities = np.concatenate([event.requirement.capacity() for event in r.events])
    for softness in _SOFTNESS:
        charges = sp.lil_array((len(r.events), relaxed.n))
        for row, (event, is_here) in enumerate(zip(r.events, are_here, strict=True)):
            slopes = event.requirement.sizes * (1 + softness) / (values[event.roots] + softness)
            charges[row, master.place[event.roots[is_here]]] = slopes[is_here]
        form = relaxed.with_rows(charges.tocsr(), capacities)
        if highs is None:
            highs = state.linear_program(master, form)
        else:
            highs.load(form.cost, form.matrix, (form.lo, form.hi), (form.lb, form.ub))
        answer = highs.solve(confirm=False)
        if answer.status != "solved":
            break
        values = master.read(answer.x).values
    state.offer(values)
