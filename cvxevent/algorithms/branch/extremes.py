"""Extreme values under the cutoff: bounds, each row's M, and the points that cannot hold."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxevent.algorithms.branch.master import Master
from cvxevent.algorithms.branch.maxima import largest
from cvxevent.algorithms.branch.relaxation import VIOLATED, Family, Relaxation, widened
from cvxevent.algorithms.proof.certificates import implied_bounds
from cvxevent.arrays import Array
from cvxevent.backends.base import Settings
from cvxevent.bounds.intervals import linear_range

# A direction needs no solve once some solution has come within this share of its range of its bound.
_REACHED = 0.02
_MANY_HUBS = 60


def propagate(relaxation: Relaxation, cutoff: float) -> None:
    """What follows without a solve: by passing bounds through the rows, and from quantiles."""
    r = relaxation
    for mixing in r.mixings:
        mixing.cap = min(mixing.cap, -float(r.survivor(mixing.event, mixing.levels)))
    live = np.flatnonzero(r.active & r.can_bind)
    with np.errstate(invalid="ignore"):
        limits = r.hi[live] + np.where(r.most[r.switch[live]] == 0, 0.0, r.upper[live])
    rows = sp.vstack([r.matrix[live], *(mixing.direction for mixing in r.mixings)], format="csr")
    form = replace(r.base, lb=r.lb, ub=r.ub).with_rows(rows, np.append(limits, [m.cap for m in r.mixings]))
    lb, ub = implied_bounds(form, cutoff)
    r.narrow(np.arange(form.n), -widened(-lb), widened(ub))
    for family in r.families:
        _bound_by_quantiles(r, family)
    open_ = np.flatnonzero(r.can_bind)
    least, most = linear_range(r.matrix[open_], r.lb, r.ub)
    with np.errstate(invalid="ignore"):
        r.upper[open_] = np.fmin(r.upper[open_], most - r.hi[open_])
        r.least[r.switch[open_[(least - r.hi[open_] > VIOLATED) & ~r.is_firm[open_]]]] = 1.0
    if r.mixings:
        floors, caps = linear_range(rows[len(live) :], r.lb, r.ub)
        for mixing, floor, cap in zip(r.mixings, floors, caps, strict=True):
            mixing.floor, mixing.cap = max(mixing.floor, floor), min(mixing.cap, cap)
            r.least[mixing.event.roots[mixing.levels + mixing.floor > VIOLATED]] = 1.0


def _bound_by_quantiles(r: Relaxation, family: Family) -> None:
    """Bound a column that has no bound, such as a free level: each point that holds bounds it, and most do."""
    event, span = family.event, family.span
    if not np.isposinf(r.upper[span]).any():
        return
    rows = r.matrix[span]
    for column in np.flatnonzero(np.bincount(rows.indices, minlength=len(r.lb)) > rows.shape[0] / 2):
        for sign, ends in ((1.0, r.ub), (-1.0, r.lb)):
            if np.isinf(ends[column]):
                a, lb, ub = sign * rows[:, [column]].toarray()[:, 0], r.lb.copy(), r.ub.copy()
                lb[column] = ub[column] = 0.0
                levels = np.where(a > 0, (linear_range(rows, lb, ub)[0] - r.hi[span]) / np.where(a > 0, a, 1), -np.inf)
                ends[column] = sign * widened(-r.survivor(event, levels))


def design(r: Relaxation, master: Master, settings: Settings) -> None:
    """Bound the shared columns, and the linear terms of the mixing sets and of the lines, on both sides."""
    hubs, live = r.hubs(), set(r.family[r.needs_m].tolist())
    if len(hubs) > _MANY_HUBS:  # The rows' own maxima then say more for the same work.
        hubs = hubs[~np.isfinite(r.ub - r.lb)[hubs]]
    mixings = [m for m in r.mixings if not m.is_implied and (m.levels + m.cap > 0).any()]
    lines = [family.line for i, family in enumerate(r.families) if family.line is not None and i in live]
    parts = [
        sp.eye_array(r.base.n, format="csr")[hubs],
        *(m.direction for m in mixings),
        *(line.slope for line in lines),
    ]
    both = sp.vstack(parts, format="csr")
    most = np.concatenate([r.ub[hubs], [m.cap for m in mixings], [line.most for line in lines]])
    least = np.concatenate([r.lb[hubs], [m.floor for m in mixings], [line.least for line in lines]])
    known, room = np.append(most, -least), np.tile(np.nan_to_num(_REACHED * (most - least), posinf=0.0), 2)
    found = largest(master, sp.vstack([both, -both], format="csr"), known, known - room, settings)
    most, least = found[: len(most)], -found[len(most) :]
    r.narrow(hubs, least[: len(hubs)], most[: len(hubs)])
    for i, mixing in enumerate(mixings, len(hubs)):
        mixing.floor, mixing.cap = least[i], most[i]
    for i, line in enumerate(lines, len(hubs) + len(mixings)):
        line.least, line.most = least[i], most[i]


def row_maxima(r: Relaxation, master: Master, settings: Settings, rows: Array) -> None:
    known, enough = (share * r.upper[rows] + r.hi[rows] for share in (1, 1 - 2 * _REACHED))
    r.upper[rows] = largest(master, r.matrix[rows], known, enough, settings) - r.hi[rows]


def row_minima(r: Relaxation, master: Master, settings: Settings, rows: Array) -> None:
    """Switch off the rows that no solution meets."""
    negated = largest(master, -r.matrix[rows], np.full(len(rows), np.inf), -r.hi[rows], settings)
    r.least[r.switch[rows[-negated - r.hi[rows] > VIOLATED]]] = 1.0
