"""Adaptive large neighbourhood search (Ropke and Pisinger 2006; Hendel 2022): fix most integers, and branch a little.

A call begins from the linear relaxation: with the integers on which it disagrees with the incumbent (RINS; Danna,
Rothberg and Le Pape 2005) or, if the only choice is which points to give up, around its rounding (after RENS; Berthold
2014). It goes on with `neighbourhoods`. Each is drawn by what it has lately gained for its work, and grows until its
branching no longer finishes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from cvxevent import tuning
from cvxevent.arrays import Array
from cvxevent.backends.convex.form import Answer
from cvxevent.backends.convex.highs import Highs
from cvxevent.mip import neighbourhoods
from cvxevent.mip.master import Master
from cvxevent.mip.state import State

PRIORITY, LEAST_WORK = 86, tuning.NEIGHBOURHOOD_WORK


@dataclass
class _Arm:
    """One kind of neighbourhood. `gain` and `work` are sums in which older calls fade."""

    fixed: Callable[[Master, Array, int, Generator], Array]
    size: float
    gain: float = 0.0
    work: float = 0.0

    def learn(self, gain: float, work: int, hit_limit: bool) -> None:
        self.gain, self.work = self.gain / 2 + gain, self.work / 2 + max(work, 1)
        self.size *= tuning.SHRINK if hit_limit else tuning.GROWTH[gain > 0]


def applies(state: State) -> bool:
    return state.incumbent is not None and state.lp is not None


def run(state: State) -> None:
    assert state.incumbent is not None
    run, r, meter, master = state.run, state.relaxation, state.settings.meter, state.master()
    arms, random = _arms(state, master), np.random.default_rng(meter.work)
    values, value, best, stalls = r.filled(state.incumbent), run.value, None, 0
    answer = _rins(state, master, values) if r.compiled.has_choices else _rens(state, master, int(arms[0].size))
    if answer and master.form.value(answer.x) < value:
        best, values, value = answer, master.read(answer.x).values, master.form.value(answer.x)
    most = len(master.free_binaries) * (1 if state.settings.limited else 0.5)
    # To check a point may cost more than to find it, so only the last is examined.
    while stalls < len(arms) ** 2 and not run.is_over and (able := [arm for arm in arms if arm.size < most]):
        arm, work = _draw(able, random), meter.work
        if not (answer := _branch(state, master, arm.fixed(master, values, int(arm.size), random), values)):
            break
        best, found = answer, master.read(answer.x)
        values, value, gain = found.values, found.objective, value - found.objective
        arm.learn(gain if gain > run.slack else 0.0, meter.work - work, answer.hit_limit)
        stalls = 0 if gain > run.slack else stalls + answer.hit_limit
        # Once steps are dear, propagators gain more from the lower cutoff, unless logic keeps the bound weak.
        if answer.hit_limit and gain <= tuning.GOOD_GAIN * (value - run.bound) and not r.suits_own_heuristics:
            break
    if best is not None:
        state.examine(master, best.x)


def _arms(state: State, master: Master) -> list[_Arm]:
    if not (arms := state.notes.setdefault(__name__, [])):
        kinds = [neighbourhoods.nearest]
        if state.relaxation.compiled.has_logic:
            kinds += [neighbourhoods.by_variable, neighbourhoods.by_region]
        if state.relaxation.base.is_mixed_integer:
            kinds.append(neighbourhoods.by_row)
        arms += [_Arm(kind, max(tuning.NEIGHBOURS, tuning.PER_CHAIN * len(master.chains))) for kind in kinds]
    return arms


def _draw(arms: list[_Arm], random: Generator) -> _Arm:
    """Each is tried once. If none gains, they get equal work."""
    gains, works = np.array([(arm.gain, arm.work) for arm in arms]).T
    if not works.all():
        return arms[int(works.argmin())]
    rates = gains / works
    chances = (rates + (tuning.LEAST_CHANCE * rates.max() or 1.0)) / works
    return arms[random.choice(len(arms), p=chances / chances.sum())]


def _rins(state: State, master: Master, values: Array) -> Answer | None:
    """Under logic that must hold everywhere, the relaxed binaries alone say little."""
    r, integers = state.relaxation, master.free_integers
    fixed = integers[np.abs(values - state.relaxed)[integers] < tuning.WHOLE]
    is_telling = r.base.is_mixed_integer or not all(event.requirement.is_hard for event in r.events)
    is_promising = is_telling and len(integers) / 2 < len(fixed) < len(integers)
    return _branch(state, master, fixed, values, is_deep=not r.compiled.has_logic) if is_promising else None


def _rens(state: State, master: Master, count: int) -> Answer | None:
    if 2 * count >= len(master.free_integers):
        return None
    values = state.completion.rounded(relaxed := state.relaxed)
    away = np.where(np.abs(relaxed - 0.5) < tuning.UNDECIDED, 0.0, neighbourhoods.distances(state.relaxation, values))
    return _branch(state, master, neighbourhoods.all_but_nearest(master, values, count, away), values)


def _branch(state: State, master: Master, fixed: Array, values: Array, is_deep: bool = False) -> Answer | None:
    """From a point's `values`, with some of the relaxation's integers `fixed`."""
    r, options = state.relaxation, tuning.RINS if is_deep else tuning.NEAR
    # The work of HiGHS's own heuristics cannot be counted. They pay where each point is dear to check.
    if is_deep or r.compiled.has_logic or not r.projected:
        options = options | tuning.NO_HEURISTICS
    values = np.where(r.integer, np.floor(values + tuning.WHOLE), values)
    lb, ub, index = master.form.lb.copy(), master.form.ub.copy(), master.place[fixed]
    lb[index] = ub[index] = np.clip(values[fixed], lb[index], ub[index])
    for chain in master.chains:  # The last step of one that is cut short promises more than it can keep.
        if len(chain.steps) == chain.mixing.length and chain.heights[-2] + values[chain.mixing.term] <= tuning.VIOLATED:
            ub[chain.steps[-1]] = 0.0
    highs = Highs.of(replace(master.form, lb=lb, ub=ub), state.settings.for_helper(), master.start(values), **options)
    return answer if (answer := highs.solve(confirm=False)).has_point else None
