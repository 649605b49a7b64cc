"""Scenario generation: among very many points, the logic and its rows join the master where the
event fails.
"""

import numpy as np

from cvxevent import tuning
from cvxevent.mip.event import RelaxedEvent
from cvxevent.mip.master import Solution
from cvxevent.mip.state import State

PRIORITY = 60
ALWAYS = True


def _lacks_points(event: RelaxedEvent) -> bool:
    return bool(event.circuit.gates) and not (event.compiled.is_projected or event.is_active.all())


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
            event.activate(
                np.argsort(-violation, kind="stable")[: np.count_nonzero(violation)]
            ).size
        )
        r.rows.active[event.optional_rows] = np.resize(
            event.is_active, len(r.rows.active[event.optional_rows])
        )
    return has_grown
