"""Neighbourhoods of a point. Each leaves about `count` integers free, and returns the columns of the others."""

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator
from scipy.sparse.csgraph import dijkstra

from cvxevent import tuning
from cvxevent.arrays import Array
from cvxevent.expressions import magnitudes
from cvxevent.expressions.linear import entry_rows
from cvxevent.expressions.trees import selection
from cvxevent.mip.master import Master
from cvxevent.mip.relaxation import Relaxation


def nearest(master: Master, values: Array, count: int, random: Generator) -> Array:
    """The clauses that are nearest to changing their truth (Shaw 1998)."""
    return all_but_nearest(master, values, count, distances(master.relaxation, values))


def by_variable(master: Master, values: Array, count: int, random: Generator) -> Array:
    """All the clauses of a few random variables, as when some items are taken out and put back anywhere."""
    r = master.relaxation
    uses, places = _uses(r), random.permutation(r.base.n)
    first = magnitudes.by_row(np.fmin, uses, places[uses.indices])
    return all_but_nearest(master, values, count, _ranked(r, first, _blurred(r, values, random)))


def by_region(master: Master, values: Array, count: int, random: Generator) -> Array:
    """The clauses among the variables that tight rows link to a random one: a window in time, or a patch of space."""
    r = master.relaxation
    uses, lengths = _uses(r), _blurred(r, values, random)
    edges = sp.csr_array((lengths[entry_rows(uses)], uses.indices, uses.indptr), uses.shape)
    start = random.choice(np.append(uses.indices, 0))
    reach = dijkstra(sp.block_array([[None, edges.T], [edges, None]]), indices=start)
    furthest = magnitudes.by_row(np.fmax, uses, reach[uses.indices])
    return all_but_nearest(master, values, count, _ranked(r, furthest, lengths))


def by_row(master: Master, values: Array, count: int, random: Generator) -> Array:
    """The user's own integers in a few random rows. All the events' binaries stay free."""
    r, own = master.relaxation, np.setdiff1d(master.free_integers, master.free_binaries)
    rows, first = sp.vstack([r.base.matrix, r.term_matrix, r.on_x(r.rows.matrix)], "csr"), np.full(r.base.n, np.inf)
    np.minimum.at(first, rows.indices, random.permutation(rows.shape[0])[entry_rows(rows)])
    return own[np.lexsort((random.random(len(own)), first[own]))][min(count, len(own) // 2) :]


def all_but_nearest(master: Master, values: Array, count: int, away: Array) -> Array:
    """The binaries but for `count` that are least far `away`, half of them off."""
    binaries, is_off = master.free_binaries, values > 1 - tuning.WHOLE
    order = binaries[np.argsort(away[binaries], kind="stable")]
    are_off, are_on = order[is_off[order]], order[~is_off[order]]
    return np.setdiff1d(binaries, np.append(are_off[: max(count // 2, count - len(are_on))], are_on)[:count])


def distances(r: Relaxation, values: Array) -> Array:
    """How far each binary's clause is from changing its truth. It can go off only if a sibling comes on."""
    worst = np.full(r.width, -np.inf)
    np.maximum.at(worst, r.rows.binary, r.row_values(values))
    for mixing in r.mixings:
        for clause in mixing.clauses:
            np.maximum.at(worst, mixing.event.binaries[:, clause], mixing.levels + values[mixing.term])
    for event in r.events:
        if event.circuit.gates and not event.compiled.is_projected:
            worst[event.binaries] = event.circuit.clause_values(event.values(r.compiled.unscaled(values)))
    return _as_nearest_sibling(r, np.abs(worst), values > 0.5)


def _blurred(r: Relaxation, values: Array, random: Generator) -> Array:
    exact = distances(r, values)
    floor = np.quantile(exact, tuning.TIGHT_SHARE, method="lower") + tuning.VIOLATED
    return (exact + floor) * random.lognormal(0.0, tuning.BLUR, r.width)


def _uses(r: Relaxation) -> sp.csr_array:
    """Which of x are in the rows that each binary can release."""
    binaries, terms = [r.rows.binary], [np.zeros(0, dtype=int)]
    for mixing in r.mixings:
        binaries.append(mixing.event.binaries[r.open_points(mixing)][:, mixing.clauses].ravel())
        terms.append(np.full(len(binaries[-1]), mixing.term))
    rows = sp.vstack([r.rows.matrix, selection(np.concatenate(terms), r.width)], format="csr")
    return sp.csr_array(selection(np.concatenate(binaries), r.width).T @ abs(r.on_x(rows)))


def _ranked(r: Relaxation, keys: Array, ties: Array) -> Array:
    return _as_nearest_sibling(r, np.argsort(np.lexsort((ties, keys))), np.ones(r.width, dtype=bool))


def _as_nearest_sibling(r: Relaxation, away: Array, is_marked: Array) -> Array:
    for event in r.events:
        for gates in event.circuit.gates:
            children = event.binaries[event.is_carried][:, gates.children]
            away[children] = np.where(is_marked[children], away[children].min(axis=2, keepdims=True), away[children])
    return away
