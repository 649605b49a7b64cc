"""How large a model's variables and rows are.

It is an estimate, which steers scaling and decides nothing.
"""

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array, joined
from cvxevent.bounds.estimate import Groups, estimated, without_rounded_zeros
from cvxevent.bounds.intervals import Box
from cvxevent.bounds.propagation import implied_box
from cvxevent.expressions.layout import Layout
from cvxevent.expressions.leaves import axis_of, integer_mask
from cvxevent.expressions.linear import Cache, Linear, Lowering
from cvxevent.expressions.magnitudes import by_row, medians, positive
from cvxevent.expressions.matrices import entry_rows
from cvxevent.expressions.rows import Rows
from cvxevent.expressions.system import System, comparisons, system_of
from cvxevent.expressions.trees import holds_complex

# Rows of a size in this range have the unit 1.
_TIDY = 0.1, 100.0
# A table with more rows and nonzeros than these is measured at so many of its points.
_LARGE = 2000
_HUGE = 200_000
SAMPLED = 31


def unit_of(size: Array | float) -> Array:
    """What a margin is relative to: 1 for tidy sizes, and in proportion beyond them."""
    size = np.where(np.isnan(size), 1.0, size)
    return np.where(size < _TIDY[0], size, np.maximum(1.0, size / _TIDY[1]))


class Sizes:
    """The typical magnitude of each variable and nonlinear term, at the Parameters' present values.

    Parameters
    ----------
    rows : expressions that are compared with 0 somewhere, as an event's are.
    constraints : constraints that always hold.
    objective : tells the size of the variables that it compares with data, as in `abs(x - target)`.
    lengths : a variable whose first axis has one of these lengths has the same units at every
        point.
    stand_ins : by id(), the same rows at `SAMPLED` of their points, for tables that are too long to
        measure.
    partial : the model has more than this, so a bound, which may be loose, is no sign that a
        variable is large.
    """

    def __init__(
        self,
        rows: Sequence[cp.Expression],
        constraints: Sequence[cp.Constraint] = (),
        objective: cp.Expression | None = None,
        lengths: Collection[int] = (),
        *,
        stand_ins: Mapping[int, cp.Expression] | None = None,
        partial: bool = False,
        cache: Cache | None = None,
    ) -> None:
        self._constraints = constraints
        self._rest = (rows, objective, lengths, partial)
        self._stand_ins = stand_ins or {}
        self._lowering = Lowering(cache)
        # By id(), so each entry keeps its expression alive.
        self._samples: dict[int, tuple[cp.Expression, Linear]] = {}
        self._units: dict[int, tuple[cp.Expression, Array]] = {}

    @cached_property
    def _table(self) -> list[tuple[cp.Expression, Array, Array, Array]]:
        """Each term, with its sizes and bounds."""
        rows, objective, lengths, partial = self._rest
        lowering = self._lowering
        samples = [self._lowered(h) for h in rows]
        ordinary = [row for row in comparisons(self._constraints) if not holds_complex(row.h)]
        others = [] if objective is None or holds_complex(objective) else [objective]
        system = System(ordinary, lowering, others=others)
        layout = system.layout
        found = estimated(system, samples, _groups(layout, lengths), partial)
        if system.matrix.nnz + sum(form.nnz for form in samples) > _HUGE:
            lowering.forget()
        return [(term, *(a[layout.span(term)] for a in found)) for term in layout.terms]

    def _lowered(self, expr: cp.Expression) -> Linear:
        """A table's rows; if it is huge, only those of some evenly spread points."""
        if id(expr) not in self._samples:
            form = None
            length = expr.shape[0] if expr.ndim == 2 else 0
            rows = Rows(expr) if length > SAMPLED and expr.size > _LARGE else None
            if rows is not None and rows.is_linear and rows.entries() > _HUGE:
                points = np.linspace(0, length - 1, SAMPLED).astype(int)
                form = rows.picked(
                    (points[:, None] + length * np.arange(expr.shape[1])).ravel(order="F")
                )
                self._lowering.terms.update(rows.terms)
            self._samples[id(expr)] = (
                expr,
                form or self._lowering.lower(self._stand_ins.get(id(expr), expr)),
            )
        return self._samples[id(expr)][1]

    @cached_property
    def by_id(self) -> dict[int, Array]:
        """The flat sizes of each term, by its id(); NaN where nothing tells."""
        return {id(term): sizes for term, sizes, _, _ in self._table}

    @cached_property
    def box(self) -> Box:
        """The variables' declared bounds, and those that constraints on one variable give."""
        return {
            id(term): (lo.reshape(term.shape, order="F"), hi.reshape(term.shape, order="F"))
            for term, _, lo, hi in self._table
            if isinstance(term, cp.Variable) and (lo <= hi).all()
        }

    @cached_property
    def implied_box(self) -> Box:
        return self.box | self._propagated

    @cached_property
    def _propagated(self) -> Box:
        return implied_box(system_of(self._constraints, self._lowering.cache))

    def propagated(self, constraints: Sequence[cp.Constraint]) -> Box | None:
        """The bounds that some constraints imply, if they are the ones that it measures."""
        return self._propagated if constraints is self._constraints else None

    def __getstate__(self) -> dict[str, Any]:
        # The rest is keyed by id().
        return vars(Sizes([], self._constraints)) | {"_table": self._table}

    def of_variable(self, variable: cp.Variable) -> Array:
        return self.by_id.get(id(variable), np.ones(variable.size)).reshape(
            variable.shape, order="F"
        )

    def terms(
        self, expr: cp.Expression, sampled: bool = False
    ) -> tuple[sp.csr_array, Array, Array, Array]:
        """`expr` as a matrix and a constant; and for each stored entry, its term's size and whether
        that is whole.
        """
        _ = self._table  # Measuring decides which tables are sampled, and frees their matrices.
        if holds_complex(expr):
            return (
                sp.csr_array((expr.size, 0)),
                np.zeros(expr.size),
                np.zeros(0),
                np.zeros(0, dtype=bool),
            )
        form = self._lowered(expr) if sampled else self._lowering.lower(expr)
        layout = Layout([self._lowering.terms[key] for key in form.parts])
        matrix, constant = layout.stack([form])
        sizes = joined(self.by_id.get(id(term), np.ones(term.size)) for term in layout.terms)
        sizes = np.where(np.isnan(sizes), 1.0, sizes)
        whole = joined(map(integer_mask, layout.terms)) > 0
        return matrix, constant, np.abs(matrix.data) * sizes[matrix.indices], whole[matrix.indices]

    def unit(self, expr: cp.Expression) -> Array:
        """The unit of each entry of `expr`, from the median of its terms.

        It errs towards the small.
        """
        if id(expr) not in self._units:
            self._units[id(expr)] = expr, self._unit(expr)
        return self._units[id(expr)][1]

    def _unit(self, expr: cp.Expression) -> Array:
        matrix, constant, terms, whole = self.terms(expr, sampled=True)
        size = medians(
            entry_rows(matrix), np.where(whole, np.nan, terms), len(constant), lower=True
        )
        data = positive(without_rounded_zeros(constant))
        size = np.where(np.isnan(size), by_row(np.fmin, matrix, terms), size)
        unit = unit_of(np.where(np.isnan(size), data, size))
        unit = np.fmin(unit, np.maximum(unit_of(np.nan_to_num(data, nan=np.inf)), 1.0))
        if unit.size < expr.size:
            return np.broadcast_to(
                np.median(unit.reshape(SAMPLED, -1, order="F"), axis=0), expr.shape
            )
        return unit.reshape(expr.shape, order="F")


def _groups(layout: Layout, lengths: Collection[int]) -> Groups:
    """Each term is a group; and of one with a row for each point, each of its columns."""
    first = np.zeros(layout.size, int)
    is_pooled = np.zeros(layout.size, bool)
    for term in layout.terms:
        span = layout.span(term)
        first[span] = span.start
        # A short design vector may happen to be as long as a domain.
        if term.shape and (axis_of(term) or (term.shape[0] in lengths and term.shape[0] > 20)):
            is_pooled[span] = True
            first[span] += np.arange(term.size) // term.shape[0] * term.shape[0]
    return Groups(first, is_pooled)
