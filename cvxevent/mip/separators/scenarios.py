"""Scenario generation: among very many points, the logic and its rows join the master where the
event fails.
"""

import numpy as np

from cvxevent import tuning
from cvxevent.mip.event import Event
from cvxevent.mip.master import Solution
from cvxevent.mip.state import State

PRIORITY = 60
ALWAYS = True


def _lacks_points(event: Event) -> bool:
    return bool(event.circuit.gates) and not (event.compiled.is_projected or event.is_carried.all())


def applies(state: State) -> bool:
    return any(map(_lacks_points, state.relaxation.events))


def separate(state: State, solution: Solution) -> bool:
    r = state.relaxation
    has_grown = False
    for event in filter(_lacks_points, r.events):
        violation = event.circuit.violation(event.values(r.compiled.unscaled(solution.values)))
        violation = np.where(violation > tuning.VIOLATED, violation, 0.0).clip(0, tuning.FAR)
        violation *= event.claimed(solution.values)
        has_grown |= bool(
            event.carry(np.argsort(-violation, kind="stable")[: np.count_nonzero(violation)]).size
        )
        r.rows.active[event.optional_rows] = np.resize(
            event.is_carried, len(r.rows.active[event.optional_rows])
        )
    return has_grown
