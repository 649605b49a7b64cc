"""Lengthen the mixing sets (Günlük and Pochet 2001) whose last step a solution takes."""

from cvxevent import tuning
from cvxevent.mip.master import Solution
from cvxevent.mip.state import State

PRIORITY = 70
ALWAYS = True

# Mixing sets are whole from the start if they are this few, or have so few steps in all.
_FEW_SETS = 60
_FEW_STEPS = 8000


def applies(state: State) -> bool:
    return bool(state.relaxation.mixings)


def separate(state: State, solution: Solution) -> bool:
    r = state.relaxation
    has_grown = False
    values = r.filled(solution.values)
    points = {m: r.open_points(m) for m in r.mixings if m.release is None}
    # Few sets share the budget, so each goes deep, and whole ones make the easier linear program.
    are_deep = len(points) <= _FEW_SETS and not state.model.has_variable_level
    are_few = are_deep or sum(map(len, points.values())) <= _FEW_STEPS
    for mixing, order in points.items():
        # The last step stands for all the lower levels, and makes it too cheap to go part of the
        # way down.
        takes_last = (
            mixing.released(values)[order[: mixing.length]].min(initial=1.0) > tuning.VIOLATED
        )
        is_violated = (
            len(order) > 0 and mixing.levels[order[0]] + values[mixing.term] > tuning.VIOLATED
        )
        if len(order) > mixing.length and (are_few or (takes_last and is_violated)):
            mixing.length = len(order) if are_few else max(2 * mixing.length, tuning.FIRST_STEPS)
            has_grown = True
    return has_grown
