"""Optimisation-based bound tightening (Gleixner, Berthold, Müller and Weltge 2017) of the columns that set many M.

A smaller M gives a tighter linear relaxation, whose extreme values give a smaller M again.
"""

from dataclasses import replace

import numpy as np

from cvxevent import tuning
from cvxevent.arrays import Array
from cvxevent.backends.base import Meter, weight_of
from cvxevent.backends.convex.form import Answer
from cvxevent.backends.convex.highs import PRIMAL_SIMPLEX
from cvxevent.backends.host.shared import in_halves
from cvxevent.certify.certificates import certified_bound
from cvxevent.mip.relaxation import Relaxation, widened
from cvxevent.mip.state import State

PRIORITY = 70


def _columns(r: Relaxation) -> Array:
    """The terms of open mixing sets, and the columns that many points share."""
    live = r.rows.matrix[np.flatnonzero(r.needs_m & r.rows.active)]
    counts = np.bincount(np.append(live.indices, r.base.matrix.indices), minlength=r.width)
    most = max((len(event.roots) for event in r.events), default=0)
    is_binary = r.integer & (r.ub - r.lb <= 1)
    is_wanted = (counts > max(min(most, live.shape[0]) / 4, 4)) & (live.shape[0] > 0) & ~is_binary
    if is_wanted.sum() > tuning.MANY_COLUMNS:  # Each then sets too little of an M.
        is_wanted &= np.isinf(r.ub - r.lb)
    is_wanted[np.intersect1d(live.indices, r.terms)] = True
    is_wanted[[mixing.term for mixing in r.mixings if r.open_points(mixing).size]] = True
    return np.flatnonzero(is_wanted & (r.lb < r.ub))


def applies(state: State) -> bool:
    may_gain = state.incumbent is not None or not np.isfinite(state.relaxation.rows.m).all()
    return may_gain and bool(_columns(state.relaxation).size)


def run(state: State) -> None:
    """Maximise each column and then its negative, unless some solution has already come near to that bound."""
    run, r, meter = state.run, state.relaxation, state.settings.meter
    master = state.master(tuning.COARSE * np.nan_to_num(run.value - run.bound, posinf=0.0))
    form, columns = replace(master.under_cutoff.relaxed(), constant=0.0, unit=1.0), _columns(r)
    places, signs = master.place[np.tile(columns, 2)], np.repeat([1.0, -1.0], len(columns))
    most = np.append(r.ub[columns], -r.lb[columns])
    enough = most - np.tile(np.nan_to_num(tuning.REACHED * (r.ub - r.lb)[columns], posinf=0.0), 2) - tuning.VIOLATED
    is_open = np.tile(np.isin(columns, master.columns), 2)
    is_shared, budget = len(most) >= tuning.WORTH_A_THREAD, meter.remaining

    def work(_: int, share: Array) -> None:
        own = replace(state.settings.for_helper(), limited=False, meter=Meter())
        highs = state.linear_program(master, form, own)

        def solve() -> Answer:
            highs.set(simplex_iteration_limit=int(np.clip((budget - highs.work) / weight_of(form.matrix), 50, 1e9)))
            return highs.solve(confirm=False)

        solve()
        highs.set(simplex_strategy=PRIMAL_SIMPLEX)
        for i in (i for i in share if is_open[i]):
            highs.set_costs(cost := -signs[i] * (np.arange(form.n) == places[i]))
            if highs.work > budget or (answer := solve()).status == "infeasible":
                break
            if answer.status == "solved":
                most[i] = min(most[i], widened(-np.array(certified_bound(replace(form, cost=cost), answer))))
                is_open[share] &= (signs * answer.x[places] < enough)[share]
        meter.add(highs.work // (1 + is_shared))

    in_halves(work, np.arange(len(most)), is_shared)
    r.narrow(columns, -most[len(columns) :], most[: len(columns)])
