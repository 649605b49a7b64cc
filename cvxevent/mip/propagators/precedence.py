"""Dominance among rows u + along[k] v <= hi[k] (Ruszczyński 2002): a row can fail only if all that
lie above it do.

A row under more than a budget's worth of others cannot bind. Any other is released by a step, which
needs its own binary and the steps of those above. Groups that put the points in one order, as one
random factor does, share steps.
"""

import numpy as np

from cvxevent import tuning
from cvxevent.arrays import Array
from cvxevent.mip.relaxation import Group, Relaxation
from cvxevent.mip.state import State

PRIORITY = 85
ALWAYS = True

# A group gets steps if this share of its pairs of rows are in order.
_ORDERED = 0.8


def applies(state: State) -> bool:
    return any(group.along is not None for group in state.relaxation.groups)


def run(state: State) -> None:
    """A group is ranked again once the range of its v has shrunk."""
    r = state.relaxation
    known = state.notes.setdefault(__name__, {})
    for group in r.groups:
        if group.along is not None:
            width = (r.ub - r.lb)[group.columns[1]]
            if width < (1 - tuning.LEAST_GAIN) * known.get(group, tuning.FAR):
                known[group] = width
                _rank(r, group, group.along)


def _rank(r: Relaxation, group: Group, along: Array) -> None:
    points = np.flatnonzero(r.needs_m[group.span])
    v = group.columns[1]
    requirement = group.event.requirement
    if len(points) > tuning.MOST_COMPARED:
        return
    ends = np.outer([r.lb[v], r.ub[v]], along[points]) - r.rows.hi[group.span][points]
    order = np.argsort(-ends.sum(axis=0), kind="stable")
    is_under = np.tril(
        np.logical_and(*(end[order, None] <= end[order] + tuning.NOISE for end in ends))
    )
    can_bind = is_under @ requirement.weights[points[order]] <= requirement.budget
    rows = group.span.start + points[order]
    r.rows.m[rows[~can_bind]] = 0.0

    rows = rows[can_bind]
    above = np.tril(is_under[can_bind][:, can_bind], -1).astype(np.float32)
    if above.sum() > _ORDERED * len(rows) * (len(rows) - 1) / 2:
        for row, is_parent in zip(rows, (above > 0) & (above @ above == 0), strict=True):
            r.rows.release[row] = r.conjunction(
                (int(r.rows.binary[row]), *r.rows.release[rows[is_parent]].tolist())
            )
