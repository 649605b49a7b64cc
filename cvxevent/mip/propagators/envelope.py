"""Rows u + along[k] v <= hi[k] in two terms, as under one random factor. The quantile over k is a function of v, and
the facets of its convex envelope are cuts (Porras, Domínguez, Morales and Pineda 2023). It also gives each row its M.
"""

import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.expressions.trees import selection
from cvxevent.mip import tuning
from cvxevent.mip.relaxation import Group, Mixing, Relaxation, widened
from cvxevent.mip.state import State

PRIORITY, ALWAYS = 90, True


class _Ranges(dict[Group, tuple[float, float]]):
    """The range of v for which each group's envelope was last found."""


def applies(state: State) -> bool:
    return any(group.along is not None for group in state.relaxation.groups)


def run(state: State) -> None:
    r, known = state.relaxation, state.kept(_Ranges)
    for group in r.groups:
        if group.along is not None and r.has_narrowed(group, known):
            least, most = known[group]
            _envelop(r, group, group.along, np.linspace(least, max(most, least + tuning.SAFETY), tuning.CELLS + 1))
            if state.incumbent is not None:
                _as_mixing(r, group, group.along, r.row_values(state.incumbent)[group.span], state.kept(_Mixings))


class _Mixings(dict[Group, Mixing]):
    pass


def _as_mixing(r: Relaxation, group: Group, along: Array, values: Array, known: _Mixings) -> None:
    """Within v's range, each row is at least the one at the incumbent's quantile plus a constant."""
    if not r.needs_m[group.span].any():
        return
    marginal, v = along[np.argmin(np.abs(values - r.quantile(group.event, values)))], group.columns[1]
    levels = (along - marginal) * np.where(along > marginal, r.lb[v], r.ub[v]) - r.rows.hi[group.span]
    term = r.term(r.on_x(sp.csr_array([[1.0, marginal]]) @ selection(group.columns, r.width)))
    r.mixings = [mixing for mixing in r.mixings if mixing is not known.get(group)]
    known[group] = Mixing(group.event, term, -widened(-levels), is_cut=True, length=len(levels))
    r.mixings.append(known[group])
    holds = known[group].levels[r.rows.m[group.span] <= 0].max(initial=-np.inf)
    r.bound_term(term, -max(float(r.quantile(group.event, known[group].levels)), holds))


def _envelop(r: Relaxation, group: Group, along: Array, edges: Array) -> None:
    span, event = group.span, group.event
    heights = edges[:, None] * along - r.rows.hi[span]
    # Within a cell, each row is at least its lower end. A shear first makes those ends differ little.
    shear = along[np.argmin(np.abs(heights - r.quantile(event, heights)[:, None]), axis=1)][:-1]
    ends = [heights[part] - (shear * edges[part])[:, None] for part in (slice(-1), slice(1, None))]
    floor = r.quantile(event, np.minimum(*ends))
    if np.isfinite(floor).all():
        r.rows.m[span] = np.minimum(r.rows.m[span], widened((np.maximum(*ends) - floor[:, None]).max(axis=0)))
        lowest = np.minimum(np.append(floor + shear * edges[:-1], np.inf), np.append(np.inf, floor + shear * edges[1:]))
        slopes = _facets(edges, lowest)
        matrix = sp.csr_array(np.column_stack([np.ones(len(slopes)), slopes])) @ selection(group.columns, r.width)
        r.add_cuts(matrix, widened(-(lowest - slopes[:, None] * edges).min(axis=1)), key=(__name__, group))


def _facets(x: Array, y: Array) -> Array:
    """The slopes of the longest facets of the lower convex envelope of some points, sorted by x."""

    def slope(i: int, j: int) -> float:
        return (y[j] - y[i]) / (x[j] - x[i])

    hull: list[int] = []
    for i in range(len(x)):
        while len(hull) > 1 and slope(hull[-1], i) <= slope(hull[-2], hull[-1]):
            hull.pop()
        hull.append(i)
    return (np.diff(y[hull]) / np.diff(x[hull]))[np.argsort(-np.diff(hull), kind="stable")[: tuning.FACETS]]
