"""Find an event's blocks: the variables and rows of each point, where they enter alike at every
point.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxevent import tuning
from cvxevent.arrays import Array
from cvxevent.backends.convex.scaling import Scaled
from cvxevent.events.circuit import Circuit
from cvxevent.expressions.matrices import before_work_on, entry_rows
from cvxevent.lowered.conic import ConicModel

# The largest ratio of two coefficients in a subproblem.
_WIDEST_BLOCK = 1e7


@dataclass(frozen=True, eq=False)
class Blocks:
    """Point k has variables y in [lb[k], ub[k]] and rows lo[k] <= own @ y + shared @ x <= hi[k], in
    scaled units.

    The last rows of a block are the circuit's. `shared` has one block's rows, or if those differ,
    every point's. In the compiled form a point has `columns`, which are y times `units`, and
    `rows`, which times `factors` are these. `obstacle` says why a master problem cannot do without
    the blocks, and is "" if it can.
    """

    circuit: Circuit
    columns: Array
    rows: Array
    units: Array
    factors: Array
    own: sp.csr_array
    shared: sp.csr_array
    lo: Array
    hi: Array
    lb: Array
    ub: Array
    obstacle: str

    @property
    def event_rows(self) -> slice:
        return slice(self.own.shape[0] - self.circuit.n_rows, None)

    @property
    def has_fixed_coefficients(self) -> bool:
        return self.shared.shape[0] == self.own.shape[0]

    def taken_by(self, x: Array, points: Array | slice) -> Array:
        """shared @ x at these points, or one row that stands for all."""
        table = (self.shared @ x[: self.shared.shape[1]]).reshape(-1, self.own.shape[0])
        return table if self.has_fixed_coefficients else table[points]


def find_blocks(conic: ConicModel, scaled: Scaled, event: int) -> Blocks | str:
    """The blocks of the event with this number, or why there are none."""
    form = conic.form
    first = conic.n_ordinary
    event_rows = conic.spans[event]
    circuit = conic.requirements[event].circuit
    size = circuit.size
    point = conic.point_of_columns(event)
    if size == 1 or (point < 0).all():
        return ""
    ordinary = _by_point(_point_of_rows(form.matrix[:first], point), size)
    columns = _by_point(point, size)
    if ordinary is None or columns is None:
        return "the points do not all have the same constraints"
    rows = np.hstack([ordinary, np.arange(event_rows.start, event_rows.stop).reshape(-1, size).T])
    before_work_on(form.matrix)

    design = np.flatnonzero(point < 0)
    sample = form.matrix[rows[0]]
    own = sample[:, columns[0]]
    shared = sample[:, design]
    is_fixed = True
    for points in np.array_split(
        np.arange(size), min(size, 1 + form.matrix.nnz // tuning.ENTRIES_AT_ONCE)
    ):
        part = form.matrix[rows[points].ravel()]
        if not _is_repeated(part[:, columns[points].ravel()], own, len(points), columns.shape[1]):
            return "the coefficients of the per-point variables vary"
        is_fixed = is_fixed and _is_repeated(part[:, design], shared, len(points), 0)

    factors = _typical(scaled.rows[rows])
    units = _typical(scaled.columns[columns])
    own = sp.csr_array(own * factors[:, None] * units)
    shared = shared if is_fixed else form.matrix[rows.ravel()][:, design]
    of_rows = np.resize(factors, shared.shape[0])
    of_columns = scaled.columns[design]
    data = shared.data * of_rows[entry_rows(shared)] * of_columns[shared.indices]
    shared = sp.csr_array(
        (data, design[shared.indices], shared.indptr), shape=(shared.shape[0], form.n)
    )
    if np.abs(own.data).max(initial=0.0) > _WIDEST_BLOCK * np.abs(own.data).min(initial=np.inf):
        return "its coefficients are too far apart for cuts to be accurate"
    obstacle = _obstacle(conic, columns, own)
    if not (obstacle or is_fixed or circuit.is_conjunction):
        obstacle = "the coefficients vary by point"
    limits = (
        form.lo[rows] * factors,
        form.hi[rows] * factors,
        form.lb[columns] / units,
        form.ub[columns] / units,
    )
    return Blocks(circuit, columns, rows, units, factors, own, shared, *limits, obstacle)


def _typical(factors: Array) -> Array:
    """One power of two for all the points."""
    return np.exp2(np.rint(np.median(np.log2(factors), axis=0)))


def _point_of_rows(matrix: sp.csr_array, point: Array) -> Array:
    """The one point whose columns each row holds; -1 for none or several."""
    is_local = point[matrix.indices] >= 0
    rows = entry_rows(matrix)[is_local]
    points = point[matrix.indices[is_local]]
    found = np.full(matrix.shape[0], -1)
    found[rows] = points
    found[rows[found[rows] != points]] = -1
    return found


def _obstacle(conic: ConicModel, columns: Array, own: sp.csr_array) -> str:
    form = conic.form
    is_curved = form.curved_columns()
    for flagged, what in (
        (form.integer, "is an integer"),
        (form.cost != 0, "has a cost"),
        (is_curved, "is curved"),
    ):
        for column in columns[flagged[columns]][:1]:
            name = conic.name_of(column)
            return (
                f"a per-point quantity {what}"
                if name is None
                else f"the per-point variable `{name}` {what}"
            )
    uses = np.bincount(form.matrix.indices, minlength=form.n)[columns]
    is_coupled = (uses > np.diff(own.tocsc().indptr)).any()
    return "other constraints or events couple the points" if is_coupled else ""


def _by_point(point: Array, size: int) -> Array | None:
    """The indices that belong to each point, one row per point; None if their counts differ."""
    index = np.flatnonzero(point >= 0)
    if np.ptp(np.bincount(point[index], minlength=size)):
        return None
    return index[np.argsort(point[index], kind="stable")].reshape(size, -1)


def _is_repeated(blocks: sp.csr_array, first: sp.csr_array, size: int, shift: int) -> bool:
    """Whether `blocks` is `first`, `size` times over, each copy moved `shift` columns to the
    right.
    """
    blocks.sort_indices()
    first.sort_indices()
    return (
        blocks.nnz == size * first.nnz
        and bool((np.diff(blocks.indptr).reshape(size, -1) == np.diff(first.indptr)).all())
        and bool(
            (
                blocks.indices.reshape(size, -1) == first.indices + shift * np.arange(size)[:, None]
            ).all()
        )
        and bool((blocks.data.reshape(size, -1) == first.data).all())
    )
