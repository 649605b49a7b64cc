"""Cuts from a point's own variables: the Farkas multipliers of one point give a valid row for every point.

Rows that tie points together are left out, which only weakens the cuts. Coefficients on the shared variables may
vary by point.
"""

from copy import copy
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxevent.algorithms.branch.compiled import CompiledModel
from cvxevent.algorithms.decompose.recourse import BlockSolver, least_sum
from cvxevent.algorithms.decompose.structure import by_point, is_repeated
from cvxevent.arrays import Array
from cvxevent.backends.base import Clock
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.linear import entry_rows
from cvxevent.expressions.magnitudes import by_row

_NOISE = 1e-11


@dataclass(eq=False)
class Blocks:
    """Point k has lo[k] <= own @ y + (shared @ x)[k] <= hi[k], whose last `n_event` rows are its event's.

    x[columns[k]] is y times `units[k]`. `base_rows` are the ordinary rows among them; with `is_closed`, nothing
    else holds those columns, so a master problem can do without the blocks.
    """

    columns: Array
    units: Array
    base_rows: Array
    n_event: int
    own: sp.csr_array
    shared: sp.csr_array
    lo: Array
    hi: Array
    lb: Array
    ub: Array
    is_closed: bool

    def __post_init__(self) -> None:
        self._solver = BlockSolver(self.own, np.isfinite(self.lo[0]), len(self.lo))
        self._known: set[bytes] = set()
        self._y = np.clip(0.0, self.lb, self.ub)

    def copy(self) -> "Blocks":
        """The same blocks, with their own record of the cuts that they have given."""
        other = copy(self)
        other._known = set(self._known)
        return other

    def test(self, x: Array, points: Array, holds: Array, clock: Clock) -> tuple[Array, Array]:
        """How far each point is from possible at x, and its multipliers. `holds` says where the event does."""
        used = (self.shared @ x).reshape(self.lo.shape)[points]
        lo, hi = self.lo[points] - used, self.hi[points] - used
        hi[~holds[points], hi.shape[1] - self.n_event :] = np.inf
        activity = (self.own @ self._y[points].T).T
        todo = np.flatnonzero((np.maximum(activity - hi, lo - activity) > self._solver.TOLERANCE).any(axis=1))
        misses, multipliers = np.zeros(len(points)), np.zeros(lo.shape)
        mine = points[todo]
        self._y[mine], misses[todo], multipliers[todo] = self._solver.solve(
            lo[todo], hi[todo], self.lb[mine], self.ub[mine], clock
        )
        return misses, multipliers

    def fill(self, x: Array) -> None:
        """Put each point's last variables into x."""
        x[self.columns] = self._y * self.units

    def cut(self, multipliers: Array) -> tuple[sp.csr_array, Array, bool] | None:
        """One row matrix @ x <= hi per point, and whether it needs the event; None if it is known already."""
        multipliers = multipliers / np.abs(multipliers).max()
        multipliers[np.abs(multipliers) < _NOISE] = 0.0
        if (key := (np.round(multipliers, 9) + 0.0).tobytes()) in self._known:
            return None
        self._known.add(key)
        own = self.own.T @ multipliers
        own[np.abs(own) <= _NOISE * (abs(self.own).T @ np.abs(multipliers))] = 0.0
        weights = sp.kron(sp.eye_array(len(self.lo)), sp.csr_array(multipliers[None]), format="csr")
        matrix = sp.csr_array(weights @ self.shared)
        matrix = sp.csr_array(matrix.multiply(abs(matrix) > _NOISE * (abs(weights) @ abs(self.shared))))
        hi = -least_sum(own, self.lb, self.ub) - least_sum(-multipliers, self.lo, self.hi)
        return matrix, hi, bool(multipliers[len(multipliers) - self.n_event :].any())


def find_blocks(compiled: CompiledModel, requirement: Requirement, index: int) -> Blocks | None:
    """The blocks of a requirement's points, if it has variables at each and they enter alike."""
    scaled, size, circuit = compiled.scaled, requirement.domain.size, requirement.circuit
    form, first = scaled.original, len(compiled.form.hi)
    if compiled.is_lazy or size < 2 or not circuit.mandatory.any():
        return None
    point = np.full(form.n, -1)
    for variable in compiled.source.variables:
        if (span := compiled.source.spans.get(id(variable))) and (rows := requirement.point_of(variable)) is not None:
            point[span] = np.resize(rows, variable.size)
    mine = (compiled.starts[index] + size * np.flatnonzero(circuit.mandatory)[:, None] + np.arange(size)).ravel()
    candidates = np.append(np.arange(first), first + mine)
    matrix = form.matrix[candidates]
    at = np.where(point[matrix.indices] >= 0, point[matrix.indices], np.nan)
    least, most = by_row(np.fmin, matrix, at), by_row(np.fmax, matrix, at)
    given = np.append(least[:first], np.arange(len(mine)) % size)
    is_local = (least == given) & (most == given)
    is_local[first:] |= np.isnan(least[first:])
    rows, columns = by_point(np.where(is_local, given, -1).astype(int), size), by_point(point, size)
    if rows is None or columns is None or not columns.size or not is_local[first:].all():
        return None
    rows = candidates[rows]
    (_, height), width = rows.shape, columns.shape[1]
    factors, units = np.tile(scaled.rows[rows[0]], size), scaled.columns[columns[0]]
    whole = sp.csr_array(sp.diags_array(factors) @ form.matrix[rows.ravel()])
    own = sp.csr_array(whole[:, columns.ravel()] @ sp.diags_array(np.tile(units, size)))
    if not is_repeated(own, own[:height, :width], size, width):
        return None
    shared = sp.csr_array(whole @ sp.diags_array(scaled.columns * (point < 0)))
    elsewhere = np.bincount(form.matrix.indices[~np.isin(entry_rows(form.matrix), rows)], minlength=form.n)
    for curved in (form.hessian, None if form.cones is None else form.cones.matrix):
        elsewhere[[] if curved is None else curved.indices] = 1
    is_closed = circuit.is_conjunction and not (elsewhere + (form.cost != 0) + form.integer)[columns].any()
    lo, hi = (limit[rows] * factors.reshape(rows.shape) for limit in (form.lo, form.hi))
    return Blocks(
        columns, units / scaled.columns[columns], rows[rows < first], len(mine) // size, own[:height, :width], shared,
        lo, hi, form.lb[columns] / units, form.ub[columns] / units, is_closed,
    )  # fmt: skip
