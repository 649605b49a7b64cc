"""Large neighbourhood search (Shaw 1998): branch on the binaries that are nearest to changing at the incumbent."""

from dataclasses import dataclass

import numpy as np

from cvxevent.arrays import Array
from cvxevent.mip import tuning
from cvxevent.mip.relaxation import Relaxation
from cvxevent.mip.state import State

PRIORITY = 86


@dataclass
class _Size:
    """It grows while the incumbent is the best in its neighbourhood."""

    count: int = 0


def applies(state: State) -> bool:
    return state.incumbent is not None


def run(state: State) -> None:
    assert state.incumbent is not None
    run, r, size, master = state.run, state.relaxation, state.kept(_Size), state.master()
    binaries, before = master.free_integers[master.free_integers >= r.base.n], run.value
    size.count = count = size.count or max(
        tuning.NEIGHBOURS, min(tuning.PER_CHAIN * len(master.chains), len(binaries) // 4)
    )
    if len(binaries) <= 2 * count and not state.settings.limited:
        return
    # To check a point may cost more than to find it, so the neighbourhood first moves on for as long as that pays.
    values, value, best, gain = r.filled(state.incumbent), before, None, np.inf
    while not run.is_over and gain > tuning.WORTH_A_MOVE * (value - run.bound):
        order, is_off = binaries[np.argsort(_distances(r, values)[binaries], kind="stable")], values > 1 - tuning.WHOLE
        are_off, are_on = order[is_off[order]], order[~is_off[order]]
        free = np.append(are_off[: max(count // 2, count - len(are_on))], are_on)[:count]
        values[binaries] = is_off[binaries]
        if not (answer := state.search(master, np.setdiff1d(binaries, free), values)).has_point:
            break
        best, found = answer, master.read(answer.x)
        values, value, gain = found.values, found.objective, value - found.objective
    if best is not None:
        state.examine(master, best.x)
    if run.value >= before - run.slack:
        size.count = int(count * (0.75 if best is None or best.hit_limit else 1.5)) + 1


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
    return np.abs(worst)
