"""Reduced-cost fixing, for whole mixing sets.

To end a chain at some step fixes all of its steps, and switches off the points before it. Each of
those moves costs at least its reduced cost in the linear relaxation, and the ends that cost more
than the gap are ruled out.
"""

from dataclasses import replace

import numpy as np

from cvxevent.certify.certificates import certified_bound
from cvxevent.mip.relaxation import widened
from cvxevent.mip.state import State

PRIORITY = 85


def applies(state: State) -> bool:
    return state.incumbent is not None and state.lp is not None and bool(state.lp[0].chains)


def run(state: State) -> None:
    assert state.lp is not None
    r = state.relaxation
    master, answer = state.lp
    form = master.form.relaxed()
    assert answer.of_rows is not None
    prices = np.where(
        np.isfinite(np.where(answer.of_rows > 0, form.hi, form.lo)), answer.of_rows, 0.0
    )
    reduced = form.reduced_costs(replace(answer, of_rows=prices))
    is_binary = (form.lb >= 0) & (form.ub <= 1)
    least = np.minimum(reduced * np.clip(form.lb, 0, 1), reduced * np.clip(form.ub, 0, 1))
    at_zero = np.maximum(-least, 0.0)
    at_one = np.maximum(reduced - least, 0.0)
    # The certificate may have counted on narrower bounds than these costs do.
    uncounted = np.maximum(reduced * answer.x - least, 0.0)[is_binary].sum()
    room = (state.cutoff - certified_bound(form, answer)) / form.unit + uncounted
    for chain in master.chains:
        if chain.mixing.release is not None:
            continue
        count = len(chain.points)
        roots = master.place[chain.mixing.event.roots[chain.points]]
        of_releases, of_pairs = np.split(
            np.abs(prices[chain.row + 1 :][: count + len(chain.steps) - 1]), [count]
        )
        if_kept = np.minimum(at_zero[roots], at_one[roots] + of_releases)
        before = at_one[chain.steps] + np.add.reduceat(at_one[roots], chain.firsts)
        after = at_zero[chain.steps] + np.add.reduceat(if_kept, chain.firsts)
        costs = (
            np.append(0.0, before.cumsum())
            + np.append(after[::-1].cumsum()[::-1], 0.0)
            + np.pad(of_pairs, 1)
        )
        ends = np.flatnonzero(costs <= room)
        if ends.size:
            ceiling = chain.heights[ends[0] - 1] if ends[0] else np.inf
            r.narrow(
                np.array([chain.mixing.term]),
                -widened(np.array([ceiling])),
                widened(-chain.heights[ends[-1:]]),
            )
