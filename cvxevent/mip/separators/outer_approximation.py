"""Tangents to the squares and the cones that a solution violates (Coey, Lubin and Vielma 2020)."""

from cvxevent import tuning
from cvxevent.mip.master import Solution
from cvxevent.mip.state import State

PRIORITY = 50
ALWAYS = True


def applies(state: State) -> bool:
    return not state.relaxation.base.is_linear


def separate(state: State, solution: Solution) -> bool:
    run = state.run
    r = state.relaxation
    slack = run.slack or run.slack_at(solution.objective)
    return solution.has_epigraphs and r.outer.separate(
        solution.raw, tuning.GAP_MARGIN * slack / r.base.unit
    )
