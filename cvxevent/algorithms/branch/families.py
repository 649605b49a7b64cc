"""Compare the rows of one family, the same row at every point, with each other.

Among points too heavy to all be given up, one holds. That bounds every other row, and gives cuts with no binary.
"""

import numpy as np
import scipy.sparse as sp

from cvxevent.algorithms.branch.relaxation import Family, Line, Mixing, Relaxation, widened
from cvxevent.arrays import Array
from cvxevent.bounds.intervals import linear_range
from cvxevent.reformulations.quantiles import largest_given

# Rows are compared with the hardest points that weigh this many budgets, up to so many pairs times variables.
_WITNESSES, _WORK = 2.5, 3_000_000
# A family whose rows hold more variables than this, or fewer than this share of them, has variables per point.
_MOST_COLUMNS, _DENSE = 1000, 0.2
# Coefficients lie on a line if they miss it by no more than this share of their size.
_ON_LINE = 1e-11
_CELLS, _MOST_FACETS = 128, 12
# So many rows are ranked at most. In scaled units, a difference this small is rounding.
_MOST_RANKED, _TIE = 1000, 1e-11


def describe(r: Relaxation, family: Family) -> None:
    """Find the family's columns, and whether its coefficients vary along one line only."""
    rows = r.matrix[family.span]
    family.columns = used = np.flatnonzero(np.bincount(rows.indices, minlength=rows.shape[1]))
    if not 0 < len(used) <= _MOST_COLUMNS or rows.nnz < _DENSE * len(used) * rows.shape[0]:
        family.columns = used[:0]
        return
    # The rows have been scaled one by one, which would bend the line.
    a = rows[:, used].toarray() / r.factors[family.span, None] * np.median(r.factors[family.span])
    mean = a.mean(axis=0)
    slope = (spread := a - mean)[np.abs(spread).sum(axis=1).argmax()]
    along = spread @ slope / ((slope @ slope) or 1.0)
    if slope.any() and (np.abs(spread - along[:, None] * slope) <= _ON_LINE * np.abs(a).max(axis=0)).all():
        family.line = Line(_row(mean, used, rows.shape[1]), _row(slope, used, rows.shape[1]), along)


def _row(values: Array, columns: Array, width: int) -> sp.csr_array:
    kept = np.abs(values) > _ON_LINE * np.abs(values).max()
    return sp.csr_array((values[kept], columns[kept], [0, kept.sum()]), shape=(1, width))


def compare(r: Relaxation, family: Family, centre: Array | None, sides: list[tuple[sp.csr_array, float]]) -> None:
    """Lower the family's M and renew its cuts. `sides` are rows that every solution meets."""
    if family.columns is None:
        describe(r, family)
    assert family.columns is not None
    if family.line is not None:
        _along_line(r, family, family.line)
    elif family.columns.size and np.isfinite(r.ub - r.lb)[family.columns].all():
        _by_pairs(r, family, centre, sides)


def _along_line(r: Relaxation, family: Family, line: Line) -> None:
    """Rows u + along[k] v + c[k] <= 0 in two linear terms u and v. The quantile over k is a function of v, and
    the facets of its convex envelope are cuts (Porras, Domínguez, Morales and Pineda 2023)."""
    least, most = (float(end[0]) for end in linear_range(line.slope, r.lb, r.ub))
    line.least, line.most = max(line.least, least), min(line.most, most)
    if not np.isfinite(line.most - line.least) or line.compared == (line.least, line.most):
        return
    line.compared, span = (line.least, line.most), family.span
    weights = r.factors[span] / np.median(r.factors[span])
    edges = np.linspace(line.least, max(line.most, line.least + 1e-9), _CELLS + 1)
    heights = edges[:, None] * line.along - r.hi[span] / weights
    # Within a cell, each row is at least its lower end. A shear first makes those ends differ little.
    shear = line.along[np.argmin(np.abs(heights - r.survivor(family.event, heights)[:, None]), axis=1)][:-1]
    ends = [heights[part] - (shear * edges[part])[:, None] for part in (slice(-1), slice(1, None))]
    floor = r.survivor(family.event, np.minimum(*ends))
    if not np.isfinite(floor).all():
        return
    r.upper[span] = np.minimum(r.upper[span], weights * widened((np.maximum(*ends) - floor[:, None]).max(axis=0)))
    rows = span.start + np.flatnonzero(r.can_bind[span])
    order, above = ranking(r, family, rows)
    heavy = family.event.requirement.weights[rows[order] - span.start]
    covered = rows[order][above @ heavy + heavy > family.event.requirement.budget]
    r.upper[covered] = 0.0
    lowest = np.minimum(np.append(floor + shear * edges[:-1], np.inf), np.append(np.inf, floor + shear * edges[1:]))
    slopes = _facets(edges, lowest)
    cuts = sp.vstack([line.mean + slope * line.slope for slope in slopes], format="csr")
    r.replace_cuts(family, cuts, widened(-(lowest - slopes[:, None] * edges).min(axis=1)))


def ranking(r: Relaxation, family: Family, rows: Array) -> tuple[Array, Array]:
    """An order of some rows on a line, highest first; and for each, those before it that it never rises above."""
    line = family.line
    if line is None or not np.isfinite(line.most - line.least) or len(rows) > _MOST_RANKED:
        return np.arange(0), np.zeros((0, 0), dtype=bool)
    constants = r.hi[rows] / r.factors[rows] * np.median(r.factors[family.span])
    ends = np.outer([line.least, line.most], line.along[rows - family.span.start]) - constants
    order = np.argsort(-ends.sum(axis=0), kind="stable")
    rise = (ends[:, order, None] - ends[:, None, order]).max(axis=0)
    return order, np.tril(rise <= _TIE, -1)


def _facets(x: Array, y: Array) -> Array:
    """The slopes of the longest facets of the lower convex envelope of some points, sorted by x."""
    hull: list[int] = []
    for i in range(len(x)):
        while len(hull) > 1 and (y[i] - y[hull[-1]]) * (x[hull[-1]] - x[hull[-2]]) <= (y[hull[-1]] - y[hull[-2]]) * (
            x[i] - x[hull[-1]]
        ):
            hull.pop()
        hull.append(i)
    return (np.diff(y[hull]) / np.diff(x[hull]))[np.argsort(-np.diff(hull), kind="stable")[:_MOST_FACETS]]


def _by_pairs(r: Relaxation, family: Family, centre: Array | None, sides: list[tuple[sp.csr_array, float]]) -> None:
    event, span, used = family.event, family.span, family.columns
    assert used is not None
    requirement, (lb, ub) = event.requirement, (r.lb[used], r.ub[used])
    a, b = r.matrix[span][:, used].toarray(), -r.hi[span]
    # Blocks give many families, of which few rows are ever needed.
    wanted = r.active[span] | (event.blocks not in r.closed)
    lost, rows = r.least[event.roots] > 0, np.flatnonzero(r.can_bind[span] & (r.most[event.roots] > 0) & wanted)
    values = np.where(lost, -np.inf, a @ ((lb + ub) / 2 if centre is None else centre[used]) + b)
    order = np.argsort(-values, kind="stable")
    count = np.searchsorted(np.cumsum(requirement.weights[order]), _WITNESSES * requirement.budget) + 2
    witnesses = order[:count][~lost[order[:count]]]
    if not rows.size or not witnesses.size:
        return
    rows = rows[np.argsort(-values[rows], kind="stable")][: _WORK // (len(witnesses) * len(used))]
    usable = [(row[:, used].toarray()[0], limit) for row, limit in sides if np.isin(row.indices, used).all()]
    pairs = np.full((len(rows), len(b)), np.inf)
    pairs[:, witnesses] = largest_given((a[rows], b[rows]), (a[witnesses], b[witnesses]), (lb, ub), usable)
    r.upper[span.start + rows] = np.minimum(r.upper[span.start + rows], widened(-r.survivor(event, -pairs)))


def as_mixing(r: Relaxation, family: Family, centre: Array) -> None:
    """Within a line's range, each row is at least one common row plus a constant. Those make a mixing set."""
    if (line := family.line) is None:
        return
    span = family.span
    values, weights = r.values(centre)[span], r.factors[span] / np.median(r.factors[span])
    marginal = line.along[np.argmin(np.abs(values - r.survivor(family.event, values)))]
    direction, along = line.mean + marginal * line.slope, line.along - marginal
    with np.errstate(invalid="ignore"):
        levels = np.where(along == 0, 0.0, along * np.where(along > 0, line.least, line.most)) - r.hi[span] / weights
    if family.mixing is not None:
        r.mixings.remove(family.mixing)
    family.mixing = Mixing(family.event, sp.csr_array(direction), -widened(-levels), is_implied=True)
    r.mixings.append(family.mixing)
