"""Narrow a relaxation under the cutoff: bounds, each row's M, and the points that must or cannot hold.

After Song, Luedtke and Küçükyavuz (2014), and Porras, Domínguez, Morales and Pineda (2023). A smaller M gives a
tighter linear relaxation, whose extreme values give a smaller M again.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxevent.algorithms.branch.master import Master
from cvxevent.algorithms.branch.relaxation import VIOLATED, Event, Relaxation
from cvxevent.algorithms.proof.certificates import certified_bound, implied_bounds
from cvxevent.arrays import Array
from cvxevent.backends.base import Settings
from cvxevent.backends.convex.form import StandardForm
from cvxevent.backends.convex.highs import Highs
from cvxevent.bounds.intervals import linear_range

# A bound is widened by this share, so that a solver's tolerance cannot cut off what lies on it.
_SAFETY = 1e-7
# From this many linear programs, two threads share them.
_WORTH_A_THREAD = 16
_PRIMAL_SIMPLEX = 4
# A family's rows are compared pair by pair if they hold no more variables than this, against so many budgets of points.
_FEW_COLUMNS, _WITNESSES = 300, 2.0


def _widened(values: Array) -> Array:
    return values + _SAFETY * np.maximum(np.abs(np.nan_to_num(values, posinf=0.0, neginf=0.0)), 1.0)


def _survivor(relaxation: Relaxation, event: Event, levels: Array) -> Array:
    """Along the last axis, the highest level among the points that hold, at its least."""
    roots = event.roots
    quantile = event.requirement.quantile(np.where(relaxation.least[roots] > 0, np.inf, levels))
    firm = np.where(relaxation.most[roots] == 0, levels, -np.inf).max(axis=-1)
    # If the lost points alone overspend the budget, the master is left to prove it.
    return np.maximum(np.where(np.isposinf(quantile), -np.inf, quantile), firm)


def propagate(relaxation: Relaxation, cutoff: float) -> None:
    """What follows without a solve: by passing bounds through the rows, and from quantiles."""
    r = relaxation
    for mixing in r.mixings:
        mixing.cap = min(mixing.cap, -float(_survivor(r, mixing.event, mixing.levels)))
    live = np.flatnonzero(r.active & r.can_bind)
    with np.errstate(invalid="ignore"):
        limits = r.hi[live] + np.where(r.most[r.switch[live]] == 0, 0.0, r.upper[live])
    rows = sp.vstack([r.matrix[live], *(mixing.direction for mixing in r.mixings)], format="csr")
    form = replace(r.base, lb=r.lb, ub=r.ub).with_rows(rows, np.append(limits, [m.cap for m in r.mixings]))
    lb, ub = implied_bounds(form, cutoff)
    r.narrow(np.arange(form.n), -_widened(-lb), _widened(ub))
    for event, first in r.families:
        _bound_by_quantiles(r, event, first)
    least, most = linear_range(r.matrix, r.lb, r.ub)
    with np.errstate(invalid="ignore"):
        r.upper = np.fmin(r.upper, most - r.hi)
        r.least[r.switch[least - r.hi > VIOLATED]] = 1.0
    if r.mixings:
        floors, caps = linear_range(rows[len(live) :], r.lb, r.ub)
        for mixing, floor, cap in zip(r.mixings, floors, caps, strict=True):
            mixing.floor, mixing.cap = max(mixing.floor, floor), min(mixing.cap, cap)
            r.least[mixing.event.roots[mixing.levels + mixing.floor > VIOLATED]] = 1.0


def _bound_by_quantiles(r: Relaxation, event: Event, first: int) -> None:
    """Bound a column that has no bound, such as a free level: each point that holds bounds it, and most do."""
    if np.isfinite(r.upper[span := slice(first, first + len(event.roots))]).all():
        return
    rows = r.matrix[span]
    for column in np.flatnonzero(np.bincount(rows.indices, minlength=len(r.lb)) > rows.shape[0] / 2):
        for sign, ends in ((1.0, r.ub), (-1.0, r.lb)):
            if np.isinf(ends[column]):
                a, lb, ub = sign * rows[:, [column]].toarray()[:, 0], r.lb.copy(), r.ub.copy()
                lb[column] = ub[column] = 0.0
                levels = np.where(a > 0, (linear_range(rows, lb, ub)[0] - r.hi[span]) / np.where(a > 0, a, 1), -np.inf)
                ends[column] = sign * _widened(-_survivor(r, event, levels))


def by_linear_programs(relaxation: Relaxation, master: Master, settings: Settings, rows: Array, of: str) -> None:
    """Take extreme values over the master's relaxation: `of` "design", "rows" (their M), or "misses" (their least)."""
    r, n = relaxation, relaxation.base.n
    if of == "design":
        hubs = r.hubs()
        both = sp.vstack([sp.eye_array(n, format="csr")[hubs], *(m.direction for m in r.mixings)], format="csr")
        known = np.concatenate([r.ub[hubs], [m.cap for m in r.mixings], -r.lb[hubs], [-m.floor for m in r.mixings]])
        most, negated = np.split(_largest(master.under_cutoff, sp.vstack([both, -both], format="csr"), known, settings), 2)
        r.narrow(hubs, -negated[: len(hubs)], most[: len(hubs)])
        for mixing, floor, cap in zip(r.mixings, -negated[len(hubs) :], most[len(hubs) :], strict=True):
            mixing.floor, mixing.cap = floor, cap
    elif of == "rows":
        r.upper[rows] = _largest(master.under_cutoff, r.matrix[rows], r.upper[rows] + r.hi[rows], settings) - r.hi[rows]
    else:
        # A row that some solution meets tells nothing, so `known` is where that begins.
        negated = _largest(master.under_cutoff, -r.matrix[rows], -r.hi[rows], settings)
        r.least[r.switch[rows[-negated - r.hi[rows] > VIOLATED]]] = 1.0


def _largest(form: StandardForm, directions: sp.csr_array, known: Array, settings: Settings) -> Array:
    """Certified upper bounds on directions @ x, no larger than `known`."""
    form, found = replace(form.relaxed(), constant=0.0, unit=1.0), known.copy()
    settings, n = replace(settings.for_helper(), limited=False), directions.shape[1]

    def work(share: Array) -> None:
        highs, mine = Highs.of(form, settings, presolve="off"), directions[share]
        reached, cost = np.full(len(share), -np.inf), np.zeros(form.n)
        open_ = np.ones(len(share), dtype=bool)
        while open_.any() and not settings.clock.expired:
            # The direction that the last solution comes nearest to needs the fewest pivots.
            i = int(np.flatnonzero(open_)[0])
            open_[i], cost[:] = False, 0.0
            span = slice(*mine.indptr[i : i + 2])
            cost[mine.indices[span]] = -mine.data[span]
            highs.set_costs(cost)
            answer = highs.solve(confirm=False)
            if answer.status == "infeasible":
                return
            if answer.status == "solved":
                highs.set(simplex_strategy=_PRIMAL_SIMPLEX)
                bound = _widened(-np.array(certified_bound(replace(form, cost=cost), answer)))
                found[share[i]] = min(found[share[i]], float(bound))
                reached = np.maximum(reached, mine @ answer.x[:n])
                open_ &= reached < known[share] - 10 * _SAFETY * np.maximum(np.abs(reached), 1.0)

    shares = np.array_split(np.arange(len(known)), 1 + (len(known) >= _WORTH_A_THREAD))
    if len(shares) == 1:
        work(shares[0])
    else:
        with ThreadPoolExecutor(1) as pool:
            other = pool.submit(work, shares[1])
            work(shares[0])
            other.result()
    return found
