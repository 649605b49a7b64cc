"""Lifted Benders cuts under logic: a dropped row releases a point only by its multiplier times its M."""

import numpy as np
import scipy.sparse as sp

from cvxevent.expressions.trees import selection
from cvxevent.mip import tuning
from cvxevent.mip.state import State

PRIORITY, ALWAYS = 40, True


def applies(state: State) -> bool:
    return any(not event.circuit.is_conjunction for event, _ in state.relaxation.projected)


def run(state: State) -> None:
    r = state.relaxation
    for event, subproblems in r.projected:
        carried = np.flatnonzero(event.is_carried & (r.lb[event.roots] == 0))
        for cut, term in event.cuts.items():
            if term is None:
                continue
            levels, relief = subproblems.pool.levels[cut, carried], event.relief(cut, r.lb, r.ub, carried)
            room = (levels + r.ub[term])[:, None]
            is_partial = (relief < room) & subproblems.pool.supports[cut] & ~event.circuit.mandatory
            useful = np.flatnonzero(
                is_partial.any(axis=1) & (room[:, 0] > tuning.VIOLATED) & (room[:, 0] < tuning.LARGEST_M)
            )
            table = event.coefficients(relief[useful], room[useful])
            rows, clauses = np.nonzero(table)
            places = rows, event.binaries[carried[useful[rows]], clauses]
            released = sp.csr_array((table[rows, clauses], places), shape=(len(useful), r.width))
            matrix = selection(np.full(len(useful), term), r.width) - released
            r.add_cuts(matrix, -levels[useful], key=(__name__, event, cut))
