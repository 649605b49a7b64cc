"""Large neighbourhood search: fix most integers, and branch a little on the rest.

The first neighbourhood comes from the linear relaxation: the integers on which it disagrees with the incumbent (RINS;
Danna, Rothberg and Le Pape 2005) or, if the only choice is which points to give up, the surroundings of its rounding
(after RENS; Berthold 2014). The next ones are the binaries that are nearest to changing (Shaw 1998).
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvxevent import tuning
from cvxevent.arrays import Array
from cvxevent.backends.convex.form import Answer
from cvxevent.backends.convex.highs import Highs
from cvxevent.mip.master import Master
from cvxevent.mip.relaxation import Relaxation
from cvxevent.mip.state import State

PRIORITY, LEAST_WORK = 86, tuning.NEIGHBOURHOOD_WORK


@dataclass
class _Size:
    """It grows while the incumbent is the best in its neighbourhood."""

    count: int = 0
    calls: int = 0


def applies(state: State) -> bool:
    """From a rough point a solver's own heuristics come further in the same time, so it soon waits for branching."""
    is_early = state.relaxation.suits_own_heuristics and not (state.nodes or state.settings.limited)
    waits = is_early and state.kept(_Size).calls >= tuning.EARLY_CALLS
    return state.incumbent is not None and state.lp is not None and not waits


def run(state: State) -> None:
    assert state.incumbent is not None
    run, r, size, master = state.run, state.relaxation, state.kept(_Size), state.master()
    values, value = r.filled(state.incumbent), run.value
    size.calls += 1
    size.count = size.count or max(tuning.NEIGHBOURS, tuning.PER_CHAIN * len(master.chains))
    best = _rins(state, master, values) if r.compiled.has_choices else _rens(state, master, size.count)
    if best and master.form.value(best.x) < value:
        values, value = master.read(best.x).values, master.form.value(best.x)
    # To check a point may cost more than to find it, so the neighbourhood first moves on for as long as that pays.
    while not run.is_over and size.count < len(master.free_binaries) * (1 if state.settings.limited else 0.5):
        if not (answer := _near(state, master, values, _distances(r, values), size.count)):
            break
        best, found = answer, master.read(answer.x)
        values, value, gain = found.values, found.objective, value - found.objective
        if gain <= run.slack:
            size.count = int(size.count * (0.75 if answer.hit_limit else 1.5)) + 1
        if gain <= tuning.GOOD_GAIN * (value - run.bound) and (answer.hit_limit or value < run.cutoff):
            break
    if best is not None:
        state.examine(master, best.x)


def _rins(state: State, master: Master, values: Array) -> Answer | None:
    relaxed, integers = state.relaxed, master.free_integers
    fixed = integers[np.abs(values - relaxed)[integers] < tuning.WHOLE]
    is_promising = len(integers) / 2 < len(fixed) < len(integers)
    return _branch(state, master, fixed, values, tuning.RINS) if is_promising else None


def _rens(state: State, master: Master, count: int) -> Answer | None:
    if 2 * count >= len(master.free_integers):
        return None
    relaxed = state.relaxed
    values = state.completion.rounded(relaxed)
    distances = np.where(np.abs(relaxed - 0.5) < tuning.UNDECIDED, 0.0, _distances(state.relaxation, values))
    return _near(state, master, values, distances, count)


def _near(state: State, master: Master, values: Array, distances: Array, count: int) -> Answer | None:
    """Free so many binaries of the least distance, half of them off."""
    binaries, is_off = master.free_binaries, values > 1 - tuning.WHOLE
    order = binaries[np.argsort(distances[binaries], kind="stable")]
    are_off, are_on = order[is_off[order]], order[~is_off[order]]
    free = np.append(are_off[: max(count // 2, count - len(are_on))], are_on)[:count]
    values[binaries] = is_off[binaries]
    return _branch(state, master, np.setdiff1d(binaries, free), values, tuning.NEAR)


def _branch(state: State, master: Master, fixed: Array, values: Array, options: dict[str, Any]) -> Answer | None:
    """From a point's `values`, with some of the relaxation's columns `fixed`."""
    lb, ub, index = master.form.lb.copy(), master.form.ub.copy(), master.place[fixed]
    lb[index] = ub[index] = np.clip(values[fixed], lb[index], ub[index])
    for chain in master.chains:  # The last step of one that is cut short promises more than it can keep.
        if len(chain.steps) == chain.mixing.length and chain.heights[-2] + values[chain.mixing.term] <= tuning.VIOLATED:
            ub[chain.steps[-1]] = 0.0
    highs = Highs.of(replace(master.form, lb=lb, ub=ub), state.settings.for_helper(), master.start(values), **options)
    return answer if (answer := highs.solve(confirm=False)).has_point else None


def _distances(r: Relaxation, values: Array) -> Array:
    """How far each binary's clause is from changing its truth."""
    worst = np.full(r.width, -np.inf)
    np.maximum.at(worst, r.rows.binary, r.row_values(values))
    for mixing in r.mixings:
        for clause in [0] if mixing.release is None else np.flatnonzero(mixing.release > 0):
            np.maximum.at(worst, mixing.event.binaries[:, clause], mixing.levels + values[mixing.term])
    for event in r.events:
        if event.circuit.gates and not event.compiled.is_projected:
            worst[event.binaries] = event.circuit.clause_values(event.values(r.compiled.unscaled(values)))
    distances = np.abs(worst)
    for event in r.events:  # A clause can go off only if a sibling comes on, however far that is.
        for gates in event.circuit.gates:
            children = event.binaries[event.is_carried][:, gates.children]
            nearest = distances[children].min(axis=2, keepdims=True)
            distances[children] = np.where(values[children] > 0.5, nearest, distances[children])
    return distances
