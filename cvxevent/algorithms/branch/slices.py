"""Fix the few variables that all points share at a cheaper design, and give up as little as that design allows.

With those fixed, points that are coupled only to their neighbours fall apart into small problems, which branching
solves at once. So designs can be tried in other basins, which no exchange of points would reach.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cvxevent.algorithms.bookkeeping.run import Run
from cvxevent.algorithms.branch.master import Master
from cvxevent.algorithms.branch.relaxation import Relaxation
from cvxevent.arrays import Array
from cvxevent.backends.base import Settings
from cvxevent.backends.convex.highs import LEAN, Highs
from cvxevent.backends.host.shared import beside

_FEW_HUBS, _MOST_FAILURES = 6, 8
# One variable moves by these shares of its value in turn, up and down, and the others make up the cost.
_MOVES = (0.1, 0.05, 0.2, 0.025)
# The first design is cheaper by this share of the gap. A failure shortens that step.
_FIRST_STEP, _RETREAT = 0.08, 0.7


def search(
    run: Run, r: Relaxation, master: Master, settings: Settings, centre: Array, offer: Callable[[Array, Array], Array]
) -> None:
    """`centre` is the best x. `offer` takes a better x with its switches, and returns the best x then."""
    form, hubs = master.form, r.hubs()
    if not 0 < len(hubs) <= _FEW_HUBS or np.delete(form.cost, hubs).any():
        return
    weights = np.zeros(len(r.least))
    for event in r.events:
        weights[event.roots] = event.requirement.sizes
    cost = np.zeros(form.n)
    cost[r.base.n + np.arange(len(master.used))] = weights[master.used]

    def least_given_up(design: Array, found: list[Array]) -> None:
        lb, ub = form.lb.copy(), form.ub.copy()
        lb[hubs] = ub[hubs] = np.clip(np.where(form.integer[hubs], design.round(), design), lb[hubs], ub[hubs])
        highs = Highs.of(replace(form, cost=cost, lb=lb, ub=ub), replace(settings.for_helper(), limited=True), **LEAN)
        if (answer := highs.solve(confirm=False)).has_point:
            found.append(answer.x)

    step, failures, turn = _FIRST_STEP * (run.value - run.bound), 0, 0
    while failures < _MOST_FAILURES and step > run.slack and not run.is_over:
        before, move = run.value, _MOVES[turn // len(hubs) % len(_MOVES)] * (np.arange(len(hubs)) == turn % len(hubs))
        up, down = (_cheaper(centre[hubs], side * move, form.cost[hubs], step / form.unit) for side in (1, -1))
        above, below = list[Array](), list[Array]()
        with beside(lambda: least_given_up(up, above)):  # noqa: B023  It ends within this round.
            least_given_up(down, below)
        for point in sorted(above + below, key=lambda point: cost @ point)[:1]:
            centre = offer(*master.read(point))
        step, failures = (step, 0) if run.value < before - run.slack else (_RETREAT * step, failures + 1)
        turn += 1


def _cheaper(design: Array, move: Array, cost: Array, saving: float) -> Array:
    """The design moved by these shares, and then by a common share of the rest until it costs `saving` less."""
    moved = design + move * np.abs(design)
    way = np.sign(cost) * np.abs(design) * ((move == 0) if cost[move == 0].any() else 1.0)
    return moved - way * (cost @ (moved - design) + saving) / (cost @ way or np.inf)
