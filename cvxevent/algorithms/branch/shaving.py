"""Take slices off the range of a design variable that sets many M, by showing that they hold no point under the cutoff.

Within a slice each M is nearly exact, so that a few nodes do what branching over the whole range cannot.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cvxevent.algorithms.bookkeeping.run import Run
from cvxevent.algorithms.branch import extremes
from cvxevent.algorithms.branch.master import Master
from cvxevent.algorithms.branch.relaxation import widened
from cvxevent.algorithms.branch.tightening import Tightening
from cvxevent.algorithms.proof import judge
from cvxevent.arrays import Array
from cvxevent.backends.convex.attempts import Attempt
from cvxevent.backends.convex.form import Answer, StandardForm
from cvxevent.backends.convex.scaling import Scaled

# A design of more variables than this has too many ways round a slice.
_FEW_HUBS = 4
# A slice reaches this share of the way to the best point.
_SLICE = 0.6
# It is tried if its loss takes the first share off the sum of the M. Where the best point is the second share of the
# range away, it is enough that they are so much smaller within it.
_PAYS, _WIDE = 0.04, 1 / 3
# Branching can do the rest once this share of the gap is left.
_ENOUGH = 0.2

# Branches a little on a part of a master.
Search = Callable[[Master, StandardForm], Answer]


def shave(run: Run, tightening: Tightening, search: Search, cut: Callable[[], None]) -> None:
    """`cut` solves the linear relaxation after each slice."""
    if tightening.centre is None or tightening.is_over or len(hubs := tightening.relaxation.hubs()) > _FEW_HUBS:
        return
    if not tightening.is_worth_more(tightening.master(rough=True)):
        return
    enough, ends = _ENOUGH * (tightening.cutoff - run.bound), [(hub, side) for hub in hubs for side in (1, 0)]
    for hub, side in ends:
        while not tightening.is_over and tightening.cutoff - run.bound > enough:
            before = run.value
            if _take_slice(run, tightening, search, np.array([hub]), side):
                run.log("rule out a slice of the design")
                cut()
            elif not run.value < before - run.slack:
                break


def _take_slice(run: Run, tightening: Tightening, search: Search, hub: Array, side: int) -> bool:
    """At the lower end of the hub's range, or on side 1 at the upper."""
    r, master, cutoff = tightening.relaxation, tightening.master(), tightening.cutoff
    assert tightening.centre is not None
    rest, best = np.array([r.lb[hub], r.ub[hub]]), tightening.centre[hub]
    if not (np.isfinite(rest).all() and rest[0] <= best <= rest[1]):
        return False
    piece, width = rest.copy(), rest[1] - rest[0]
    rest[side] = piece[1 - side] = rest[side] + _SLICE * (best - rest[side])
    is_wide = (piece[1] - piece[0] > _SLICE * _WIDE * width).all()
    worth = (1 - _PAYS) * tightening.size()
    if not (_size_within(tightening, hub, rest) < worth or (is_wide and _size_within(tightening, hub, piece) < worth)):
        return False
    lb, ub = master.form.lb.copy(), master.form.ub.copy()
    lb[hub], ub[hub] = piece
    form = replace(master.under_cutoff, lb=lb, ub=ub)
    if not judge.finds_empty(run, Attempt(Scaled.not_at_all(form), search(master, form), "HIGHS"), cutoff):
        return False
    r.narrow(hub, -widened(-rest[0]), widened(rest[1]))
    return True


def _size_within(tightening: Tightening, hub: Array, ends: Array) -> float:
    trial = tightening.under(tightening.ceiling)
    trial.relaxation.narrow(hub, *ends)
    extremes.propagate(trial.relaxation, tightening.cutoff)
    return trial.size()
