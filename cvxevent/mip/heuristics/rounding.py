"""Round the linear relaxation by its rows: each gate takes the operands that are least violated.

Under a loose M the relaxed binaries are nearly arbitrary, and rounding them contradicts itself. The
rows' values all come from one point, so in a schedule, say, they put the jobs in a consistent
order.
"""

from cvxevent.mip.state import State

PRIORITY = 120


def applies(state: State) -> bool:
    return (
        state.lp is not None
        and state.relaxation.compiled.has_logic
        and not state.relaxation.projected
    )


def run(state: State) -> None:
    values = state.relaxed
    for event in state.relaxation.events:
        values[event.binaries] = values[event.roots, None]
    state.offer(values)
