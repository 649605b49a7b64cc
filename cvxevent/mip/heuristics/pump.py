"""A feasibility pump with penalties (Fischetti, Glover and Lodi 2005; Geißler, Morsi, Schewe and
Schmidt 2017).

Two steps alternate: each gate takes the operands whose violation is cheapest, and a linear program
comes as near to them as it can. A clause that is still missed gets costlier, and the objective
fades.
"""

from dataclasses import dataclass

import numpy as np

from cvxevent import tuning
from cvxevent.arrays import Array
from cvxevent.backends.convex.highs import PRIMAL_SIMPLEX
from cvxevent.mip.state import State

PRIORITY = 95
LEAST_WORK = tuning.EXPENSIVE_CALL

# In a round, a price rises by at most this, and the objective fades by this factor.
_PRICE_STEP = 2.0
_FADING = 0.8


@dataclass
class _Progress:
    """`values` and `prices` are of the relaxation's columns, and `pull` is the weight of the
    objective.
    """

    values: Array
    prices: Array
    pull: float = 1.0


def applies(state: State) -> bool:
    r = state.relaxation
    is_plain = r.compiled.has_logic and not (r.projected or r.base.is_mixed_integer)
    return state.incumbent is None and state.lp is not None and is_plain


def run(state: State) -> None:
    at = state.notes.setdefault(__name__, _Progress(state.relaxed, np.ones(state.relaxation.width)))
    master = state.master(is_plain=True)
    meter = state.settings.meter
    form = master.form.relaxed()
    binaries = master.free_binaries
    random = np.random.default_rng(meter.work)
    highs = state.linear_program(master, form)
    objective = form.cost / (np.linalg.norm(form.cost) or 1.0)
    while meter.remaining > 0:
        chosen = binaries[_cheapest(state, at)[binaries] == 0]
        prices = np.bincount(master.place[chosen], at.prices[chosen], form.n)
        highs.set_costs(prices + at.pull * len(chosen) ** 0.5 * objective)
        answer = highs.solve(confirm=False)
        if answer.status != "solved":
            return
        highs.set(simplex_strategy=PRIMAL_SIMPLEX)
        at.values = master.read(answer.x).values
        at.pull *= _FADING
        missed = chosen[at.values[chosen] > tuning.WHOLE]
        if not missed.size:
            state.examine(master, answer.x)
            return
        at.prices[missed] += random.uniform(0, _PRICE_STEP, len(missed))


def _cheapest(state: State, at: _Progress) -> Array:
    r = state.relaxation
    values = state.relaxation.filled(at.values)
    for event in r.events:
        violations = event.circuit.clause_values(event.values(r.compiled.unscaled(values)))
        values[event.binaries] = at.prices[event.binaries] * violations.clip(min=0.0)
    return state.fix_and_resolve.rounded(values)
