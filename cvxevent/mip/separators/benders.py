"""Feasibility cuts from the points' subproblems (Luedtke 2014; Liu, Küçükyavuz and Luedtke 2016).

A cut with the same slope at every point is a mixing set, and any other a group of big-M rows. Under
other logic than AND, dropping a row lowers a cut by at most its multiplier times its M. What a
point needs whatever it drops is then a mixing set for all points, and the cut itself applies at the
points that are active.
"""

import numpy as np

from cvxevent import tuning
from cvxevent.arrays import Array
from cvxevent.mip.event import RelaxedEvent
from cvxevent.mip.master import Solution
from cvxevent.mip.relaxation import Mixing, Relaxation
from cvxevent.mip.state import State
from cvxevent.mip.subproblems import Subproblems
from cvxevent.tuning import VIOLATED

PRIORITY = 100
ALWAYS = True


def applies(state: State) -> bool:
    return any(event.compiled.subproblems for event in state.relaxation.events)


def separate(state: State, solution: Solution) -> bool:
    r = state.relaxation
    has_grown = False
    for event in r.events:
        subproblems = event.compiled.subproblems
        if subproblems is None:
            continue
        if event.compiled.is_projected and not event.circuit.is_conjunction:
            cuts, has_more_points = _under_logic(state, event, subproblems, solution.values)
            has_grown |= has_more_points
        else:
            cuts = _on_mandatory_rows(state, event, subproblems, solution.values)
        for cut in cuts:
            has_grown |= _add(r, event, subproblems, cut)
        if r.base.is_mixed_integer and subproblems.blocks.has_fixed_coefficients:
            _add_quantile_cuts(r, event, subproblems)
    return has_grown


def _on_mandatory_rows(
    state: State, event: RelaxedEvent, subproblems: Subproblems, values: Array
) -> list[int]:
    """The worst cut of each of the worst points.

    If the pool has none, a sample of the points is tested.
    """
    pool = subproblems.pool
    claimed = event.claimed(values)

    def from_pool() -> list[int]:
        violations = pool.violations(values)
        violations[list(event.cuts)] = 0.0
        violations[:, claimed == 0] *= (
            ~pool.supports.any(axis=1, keepdims=True) if (claimed == 0).any() else 1
        )
        worst = violations.max(axis=0, initial=0.0)
        points = np.argsort(-worst * np.maximum(claimed, VIOLATED), kind="stable")
        points = points[worst[points] > VIOLATED]
        cuts = violations[:, points].argmax(axis=0).tolist() if points.size else []
        return list(dict.fromkeys(cuts))[: tuning.JOINING]

    cuts = from_pool()
    if cuts or (len(pool) and event.compiled.is_projected):
        return cuts
    points = np.flatnonzero(claimed)
    enforced = np.tile(event.circuit.mandatory, (int((claimed > 0).sum()), 1))
    is_drawn = (
        np.arange(len(points)) % (1 + int((len(points) / tuning.TEST_BATCHES[0]) ** 0.5)) == 0
    )
    # If most of those hold, the rest are tested too: what works under the cheapest design often
    # does under all.
    holds = subproblems.test(values, points[is_drawn], enforced[is_drawn], state.settings)[0] < 0
    if holds.sum() > is_drawn.sum() / 2:
        subproblems.test(values, points[~is_drawn], enforced[~is_drawn], state.settings)
    return from_pool()


def _under_logic(
    state: State, event: RelaxedEvent, subproblems: Subproblems, values: Array
) -> tuple[list[int], bool]:
    """The cuts that prove the worst failures, and whether more points are active for those."""
    found = event.assess(values, state.settings)
    claimed = event.claimed(values)
    is_mandatory = np.all(subproblems.pool.supports <= event.circuit.mandatory, axis=1)
    worst = sorted(found.proofs, key=lambda k: -found.shortfall[k] * claimed[k])
    is_firm = {k: is_mandatory[found.proofs[k]].all() for k in worst}
    firm = [cut for k in worst if is_firm[k] for cut in found.proofs[k] if cut not in event.cuts]
    failing = np.array([k for k in worst if not is_firm[k]], dtype=int)
    new = event.activate(failing)
    cuts = list(dict.fromkeys(firm))[: tuning.JOINING]
    return cuts + [cut for k in failing[event.is_active[failing]] for cut in found.proofs[k]], bool(
        new.size
    )


def _add(r: Relaxation, event: RelaxedEvent, subproblems: Subproblems, cut: int) -> bool:
    if cut in event.cuts:
        return False
    pool = subproblems.pool
    size = len(event.roots)
    levels = pool.levels[cut].copy()
    support = pool.supports[cut]
    event.cuts.add(cut)
    count = 1 if subproblems.blocks.has_fixed_coefficients else size
    slopes = pool.slopes(np.full(count, cut), np.arange(count))
    if (slopes != slopes[np.zeros(count, dtype=int)]).nnz:
        if support.any():
            r.add_group(event, slopes, -levels, np.ones(size), is_cut=True)
        else:
            r.add_cuts(slopes, -levels)
        return True
    term = r.term(slopes[[0]])
    if not support.any():  # The ordinary rows hold at every point.
        r.add_cuts(slopes[[0]], -levels.max(keepdims=True))
    elif (support <= event.circuit.mandatory).all():
        r.mixings.append(Mixing(event, term, levels, length=tuning.FIRST_STEPS))
    else:
        least = levels - event.most_relief(event.relief(cut, r.lb, r.ub))
        r.mixings.append(Mixing(event, term, least, length=tuning.FIRST_STEPS))
        r.mixings.append(
            Mixing(event, term, levels, event.coefficients(1.0 * support, 1.0), lifted=cut)
        )
    return True


def _add_quantile_cuts(r: Relaxation, event: RelaxedEvent, subproblems: Subproblems) -> None:
    """What each cut of the pool asks, whichever points are given up.

    On integers HiGHS derives much from those.
    """
    pool = subproblems.pool
    cuts = np.flatnonzero((pool.supports <= event.circuit.mandatory).all(axis=1))
    r.add_cuts(
        pool.slopes(cuts, 0 * cuts), -r.quantile(event, pool.levels[cuts]), key=(__name__, event)
    )
