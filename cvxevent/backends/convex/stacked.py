"""A standard form as one stack of rows, in the order and the conventions of one of CVXPY's solvers."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.backends.convex.cones import Cones
from cvxevent.backends.convex.form import StandardForm
from cvxevent.expressions.private import Interface, quadratic_root
from cvxevent.expressions.trees import selection


@dataclass(frozen=True, eq=False)
class _Block:
    """Rows of the form, times factors, that lie in a cone. That is a constraint on placeholders, to tell its size.

    Each multiplier counts `repeats` times. The solver takes the rows in the given `order`, and answers in this one.
    """

    cone: cp.Constraint
    rows: Array
    factors: Array
    repeats: Array | float = 1.0
    order: Array | None = None

    def given(self, values: Array) -> Array:
        return values if self.order is None else values[self.order]


class Stacked:
    """What CVXPY's compiler would make of a form, without running it. Raises cp.SolverError if the solver is unfit."""

    def __init__(self, form: StandardForm, solver: str, options: dict[str, Any]) -> None:
        self._form = form
        is_plain = form.hessian is None or not options.get("use_quad_obj", True)
        self.interface = interface = Interface(solver, form.cones is None and not is_plain, form.is_mixed_integer)
        if form.hessian is not None and not (interface.takes_squares and (interface.is_qp or not is_plain)):
            form = _squares_in_a_cone(form)
        lo, hi = np.append(form.lo, form.lb), np.append(form.hi, form.ub)
        parts = [form.matrix, sp.eye_array(form.n), *([] if form.cones is None else [form.cones.matrix])]
        whole = sp.vstack(parts, format="csr")
        equal, upper, lower = (
            np.flatnonzero(m) for m in (lo == hi, (lo != hi) & (hi < np.inf), (lo != hi) & (lo > -np.inf))
        )
        linear = [
            (cp.Zero, equal, np.ones(len(equal))),
            (cp.NonNeg, np.append(upper, lower), np.repeat([-1.0, 1.0], [len(upper), len(lower)])),
        ]
        offsets = [-hi[equal], hi[upper], -lo[lower]]
        self._blocks = [_Block(cone(cp.Variable(len(rows))), rows, signs) for cone, rows, signs in linear if len(rows)]
        if form.cones is not None:
            for block in _cone_blocks(form.cones, interface):
                offsets.append(block.given(block.factors * form.cones.offset[block.rows]))
                self._blocks.append(replace(block, rows=block.rows + len(lo)))
        if not self._blocks:  # Some solvers need a row.
            self._blocks, offsets = [_Block(cp.NonNeg(cp.Variable(1)), np.zeros(1, int), np.zeros(1))], [np.ones(1)]
        rows = np.concatenate([block.given(block.rows) for block in self._blocks])
        factors = np.concatenate([block.given(block.factors) for block in self._blocks])
        self._n_linear, self._n_rows = len(lo), whole.shape[0]
        matrix, offset = selection(rows, self._n_rows, factors) @ whole, np.concatenate(offsets)
        self.data = interface.load(
            form.hessian, form.cost, matrix, offset, [block.cone for block in self._blocks], form.integer
        )

    def multipliers(self, duals: dict[int, Any]) -> tuple[Array, Array] | tuple[None, None]:
        """Those of the form's rows and cones, if the solver has one for every row."""
        found = np.zeros(self._n_rows)
        for block in self._blocks:
            if (dual := duals.get(block.cone.id)) is None or np.size(dual) != len(block.rows):
                return None, None
            sign = -1.0 if isinstance(block.cone, cp.NonNeg) else 1.0
            np.add.at(found, block.rows, sign * block.repeats * block.factors * np.ravel(dual, order="F"))
        form, of_cones = self._form, found[self._n_linear :]
        added = len(of_cones) - (0 if form.cones is None else len(form.cones.offset))
        return found[: len(form.lo)], of_cones[added:]


def _cone_blocks(cones: Cones, interface: Interface) -> Iterator[_Block]:
    for length in np.unique(cones.second_order):
        starts = cones.starts[0][cones.second_order == length]
        if interface.takes(cp.SOC):
            cone = cp.SOC(cp.Variable(len(starts)), cp.Variable((length - 1, len(starts))), axis=0)
            yield _Block(cone, (starts[:, None] + np.arange(length)).ravel(), np.ones(len(starts) * length))
        else:  # |w| <= t exactly when [[t, w'], [w, tI]] is semidefinite.
            i, j = np.sort(np.indices((length, length)), axis=0)
            for start in starts:
                yield _semidefinite(start + j * (i == 0), 1.0 * ((i == 0) | (i == j)), interface)
    for span, index, factors in cones.triangles():
        yield _semidefinite(span.start + index, factors, interface)
    if count := cones.exponential:
        rows, order = np.arange(3 * count), 3 * np.arange(count)[:, None] + np.argsort(interface.exponential_order)
        cone = cp.ExpCone(*[cp.Variable(count)] * 3)
        yield _Block(cone, cones.starts[2][0] + rows, np.ones(len(rows)), order=order.ravel())
    if count := len(cones.power):
        cone = cp.PowCone3D(*[cp.Variable(count)] * 3, cones.power)
        yield _Block(cone, cones.starts[3][0] + np.arange(3 * count), np.ones(3 * count))


def _semidefinite(rows: Array, factors: Array, interface: Interface) -> _Block:
    """The symmetric matrix of these rows times these factors."""
    cone, (i, j), stretch, repeats = interface.semidefinite(len(rows))
    return _Block(cone, rows[i, j], factors[i, j] * np.where(i == j, 1.0, stretch), np.where(i == j, 1.0, repeats))


def _squares_in_a_cone(form: StandardForm) -> StandardForm:
    """With a last column t >= |Rx|², as a first cone (1 + t, 1 - t, 2Rx), and a linear objective."""
    scale, root = quadratic_root(form.hessian)
    if not root.shape[0]:
        return replace(form, hessian=None)
    wide = replace(form, hessian=None).widened(form.n + 1)
    matrix = sp.csr_array(sp.block_array([[None, sp.csr_array([[1.0], [-1.0]])], [2 * root, None]]))
    offset, none = np.append(np.ones(2), np.zeros(root.shape[0])), np.zeros(0, dtype=int)
    cones = wide.cones or Cones(matrix[:0], offset[:0], none, none, 0, offset[:0])
    cones = replace(
        cones, matrix=sp.vstack([matrix, cones.matrix], format="csr"), offset=np.append(offset, cones.offset),
        second_order=np.append(len(offset), cones.second_order),
    )  # fmt: skip
    return replace(wide, cost=np.append(form.cost, scale / 2), cones=cones)
