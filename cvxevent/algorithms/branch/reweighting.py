"""Under a cap on the objective, minimise the switches that are off, each priced by one over its last value.

That gathers the violation in few points (Candès, Wakin and Boyd 2008), and so finds moves that pay only in groups,
such as giving up one whole peak of a year. The cap moves down after each success, and up after each failure.
"""

import numpy as np

from cvxevent.algorithms.bookkeeping.run import Run
from cvxevent.algorithms.branch.master import Master
from cvxevent.algorithms.branch.relaxation import VIOLATED, Relaxation
from cvxevent.arrays import Array
from cvxevent.backends.base import Settings
from cvxevent.backends.convex.highs import PRIMAL_SIMPLEX, Highs

# A price is 1 / (value + softness). Each cycle hardens the prices in these steps, from randomly jittered ones.
_SOFTNESS, _JITTER = (0.3, 0.1, 0.05, 0.02, 0.01, 0.003), 0.3
_CYCLES = 12
# The first cap is this share of the way from the best value to the bound. A failure shortens that step.
_FIRST_STEP, _RETREAT = 0.25, 0.7


def reweighted(run: Run, r: Relaxation, master: Master, settings: Settings) -> tuple[tuple[Array, Array] | None, Array]:
    """The best x and switches found, if any beat the run's best point; and which switches were ever off."""
    form, columns = master.under_cutoff.relaxed(), r.base.n + np.arange(len(master.used))
    highs, weights = Highs.of(form, settings.for_helper()), np.zeros(len(r.least))
    for event in r.events:
        weights[event.roots] = event.requirement.weights / event.requirement.budget
    random, off, cost = np.random.default_rng(0), np.zeros(len(r.least)), np.zeros(form.n)
    best, value, step = None, run.value, _FIRST_STEP * (run.value - run.bound)
    seen = np.zeros(len(off), dtype=bool)
    for cycle in range(_CYCLES):
        cap = value - step
        highs.limit_rows(np.full(1, len(form.hi) - 1), -np.inf, cap / form.unit - form.constant)
        jittered, spent = weights * np.exp(_JITTER * bool(cycle) * random.standard_normal(len(weights))), np.inf
        for turn, softness in enumerate(_SOFTNESS):
            cost[columns] = ((weights if turn > 1 else jittered) / (off + softness))[master.used]
            highs.set_costs(cost / cost[cost > 0].min(initial=1.0))
            if run.is_over or (answer := highs.solve(confirm=False)).status != "solved":
                break
            highs.set(simplex_strategy=PRIMAL_SIMPLEX)
            x, off = master.read(answer.x)
            seen |= (off > VIOLATED) & (turn > 1)
            if (spent := max(float(weights[event.roots] @ (off[event.roots] > VIOLATED)) for event in r.events)) <= 1:
                best, value = (x, off), form.value(answer.x)
                break
        step *= 1.0 if spent <= 1 else _RETREAT
        if run.is_over or step < run.slack:
            break
    return best, seen
