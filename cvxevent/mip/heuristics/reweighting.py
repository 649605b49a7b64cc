"""Reweighted l1 minimisation (Candès, Wakin and Boyd 2008) of what is given up, under a cap on the objective.

Each point is priced by one over its last value, which gathers the violation in few. That finds moves which pay only in
groups, such as giving up one whole peak of a year.
"""

from dataclasses import dataclass

import numpy as np

from cvxevent.backends.convex.highs import PRIMAL_SIMPLEX
from cvxevent.mip import tuning
from cvxevent.mip.state import State

PRIORITY = 110


@dataclass
class _Aim:
    """The share of the gap by which the cap is under the best value."""

    share: float = tuning.FIRST_AIM
    turn: int = 0


def applies(state: State) -> bool:
    """Where rows share all their variables, to exchange single points does better."""
    r = state.relaxation
    has_own = r.needs_m & r.of_groups(lambda group: not (group.columns.size or group.is_cut))
    return state.lp is not None and state.incumbent is not None and not r.base.is_mixed_integer and bool(has_own.any())


def run(state: State) -> None:
    run, r, aim, master = state.run, state.relaxation, state.kept(_Aim), state.master()
    form, weights = master.under_cutoff.relaxed(), np.zeros(r.width)
    for event in r.events:
        weights[event.roots] = event.requirement.weights / event.requirement.budget
    highs, off, best, value = state.linear_program(master, form), np.zeros(r.width), None, run.value
    is_seen = np.zeros(r.width, dtype=bool)
    while not run.is_over and (step := aim.share * (value - run.bound)) > run.slack:
        highs.limit_rows(np.full(1, len(form.hi) - 1), -np.inf, (value - step) / form.unit - form.constant)
        jitter, is_met = np.random.default_rng(aim.turn).lognormal(0, tuning.JITTER * bool(aim.turn), r.width), False
        for turn, softness in enumerate(tuning.SOFTNESS):
            cost = (weights * jitter ** (turn < 2) / (off.clip(0, 1) + softness))[master.columns]
            highs.set_costs(np.pad(cost / cost[cost > 0].min(initial=1.0), (0, form.n - len(cost))))
            if (answer := highs.solve(confirm=False)).status != "solved":
                break
            highs.set(simplex_strategy=PRIMAL_SIMPLEX)
            off = master.read(answer.x).values
            is_seen |= (off > tuning.VIOLATED) & (turn > 1)
            if is_met := all(weights[e.roots] @ (off[e.roots] > tuning.VIOLATED) <= 1 for e in r.events):
                best, value = off, form.value(answer.x)
                break
        aim.share, aim.turn = aim.share * (1.0 if is_met else tuning.RETREAT), aim.turn + 1
    if best is not None:  # What else was ever given up makes a neighbourhood.
        state.offer(best)
        assert state.incumbent is not None
        fixed, values = master.free_integers[~is_seen[master.free_integers]], r.filled(state.incumbent)
        if (answer := state.search(master, fixed, values)).has_point:
            state.examine(master, answer.x)
