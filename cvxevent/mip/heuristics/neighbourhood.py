"""Large neighbourhood search (Shaw 1998): branch on the binaries that are nearest to changing at the incumbent."""

from dataclasses import dataclass

import numpy as np

from cvxevent.arrays import Array
from cvxevent.mip import tuning
from cvxevent.mip.relaxation import Relaxation
from cvxevent.mip.state import State

PRIORITY = 80


@dataclass
class _Size:
    """It grows while the incumbent is the best in its neighbourhood."""

    count: int = 0


def applies(state: State) -> bool:
    return state.incumbent is not None


def run(state: State) -> None:
    assert state.incumbent is not None
    r, size, master, before = state.relaxation, state.kept(_Size), state.master(), state.run.value
    values, binaries = r.filled(state.incumbent), master.free_integers[master.free_integers >= r.base.n]
    size.count = count = size.count or tuning.NEIGHBOURS
    if len(binaries) <= 2 * count and not state.settings.limited:
        return
    order = binaries[np.argsort(_distances(r, values)[binaries], kind="stable")]
    are_off, are_on = order[values[order] > 0], order[values[order] == 0]
    free = np.append(are_off[: max(count // 2, count - len(are_on))], are_on)[:count]
    if (answer := state.search(master, np.setdiff1d(binaries, free), values)).has_point:
        state.examine(master, answer.x)
    if state.run.value >= before - state.run.slack:
        size.count = int(count * (0.75 if answer.hit_limit else 1.5)) + 1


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
