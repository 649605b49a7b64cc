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
from cvxevent.bounds.intervals import NORMS, Box
from cvxevent.bounds.propagation import implied_box
from cvxevent.expressions.kinds import kind_of
from cvxevent.expressions.leaves import axis_of, declared_bounds, integer_mask
from cvxevent.expressions.linear import Layout, Linear, Lowered, Lowering, entry_rows
from cvxevent.expressions.magnitudes import HUGE, by_row, column_sizes, medians, positive
from cvxevent.expressions.maps import reduction_index
from cvxevent.expressions.rows import Rows
from cvxevent.expressions.trees import as_comparison, as_rows, holds_complex, takes_complex

# Rows of a size in this range have the unit 1.
_TIDY = 0.1, 100.0
# Data this far below the rest of its constraint is a rounded zero, as sin(π) is.
_ROUNDED_ZERO = 1e-14
# Under bounds that are not loose, a size is at least this share of their range.
_OF_RANGE = 1e-3
# A table with more rows and nonzeros than these is measured at so many of its points.
_LARGE = 2000
_HUGE = 200_000
SAMPLED = 31
_DEGREE_ONE = NORMS | {"max", "min", "maximum", "minimum", "cumsum", "cummax", "sum_largest"}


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
        lowered: Lowered | None = None,
    ) -> None:
        self._constraints = constraints
        self._rest = (rows, objective, lengths, partial)
        self._stand_ins = stand_ins or {}
        self._lowering = Lowering(lowered)
        # By id(), so each entry keeps its expression alive.
        self._samples: dict[int, tuple[cp.Expression, Linear]] = {}
        self._units: dict[int, tuple[cp.Expression, Array]] = {}

    @cached_property
    def _table(self) -> list[tuple[cp.Expression, Array, Array, Array]]:
        """Each term, with its sizes and bounds."""
        constraints = self._constraints
        rows, objective, lengths, partial = self._rest
        lowering = self._lowering
        compared = [as_rows(as_comparison(c)) for c in constraints]
        fixed = [(h[0], len(h) == 2) for h in compared if h and not holds_complex(h[0])]
        forms = [lowering.lower(h) for h, _ in fixed] + [self._lowered(h) for h in rows]
        if objective is not None and not holds_complex(objective):
            lowering.lower(objective)
        lowering.lower_arguments()
        layout = Layout(list(lowering.terms.values()))
        links = []
        first = sum(len(form.offset) for form in forms)
        for term in layout.terms:
            degree = 0 if takes_complex(term) else _degree(term)
            if degree:
                arg = next(arg for arg in term.args if not arg.is_constant())
                if (
                    arg.size == term.size
                    or len(term.args) == 1
                    or kind_of(term) in ("quad_over_lin", "QuadForm")
                ):
                    index = np.arange(arg.size) if arg.size == term.size else reduction_index(term)
                    links.append(
                        (slice(first, first + arg.size), layout.span(term).start + index, degree)
                    )
                    forms.append(lowering.lower(arg))
                    first += arg.size
        if sum(part.nnz for form in forms for part in form.parts.values()) > _HUGE:
            lowering.forget()
        matrix, offset = layout.stack(forms)
        data = -joined(_cleaned(form.offset) for form in forms)
        del forms  # These arrays set the peak memory of a large solve.
        lo, hi, integer, groups, pooled = _columns(layout, lengths)
        equal = np.repeat(
            [is_equality for _, is_equality in fixed], [h.size for h, _ in fixed]
        ).astype(bool)
        data[_take_bounds(matrix, -offset, equal, lo, hi)] = 0.0

        def link(of_rows: Array, sizes: Array) -> None:
            for span, entries, degree in links:
                inside = of_rows[span].copy()
                of_rows[span] = np.where(np.isnan(inside), sizes[entries] ** (1 / degree), inside)
                unknown = np.isnan(sizes[entries])
                np.fmax.at(sizes, entries[unknown], inside[unknown] ** degree)

        bounds = lo, np.maximum(lo, hi)
        with np.errstate(over="ignore"):
            sizes = column_sizes(matrix, data, bounds, integer, groups=groups, link=link)
        if partial:
            has_data = np.zeros(layout.size, dtype=bool)
            has_data[matrix.indices[data[entry_rows(matrix)] != 0]] = True
            sizes = np.where(has_data, sizes, np.minimum(sizes, 1.0))
        typical = medians(groups, np.where(lo < hi, sizes, np.nan), layout.size)[groups]
        typical = np.where(np.isnan(typical), sizes, typical)
        sizes = np.where(pooled | np.isnan(positive(sizes)), typical, sizes)
        # One entry may be compared with data that happens to be near 0. Bounds that suit the others
        # suit it too.
        least = _OF_RANGE * (hi - lo)
        sizes = np.where(least <= typical, np.maximum(sizes, least), sizes)
        return [(term, *(a[layout.span(term)] for a in (sizes, lo, hi))) for term in layout.terms]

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
        return self.box | implied_box(self._constraints, self._lowering.lowered)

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
        data = positive(_cleaned(constant))
        size = np.where(np.isnan(size), by_row(np.fmin, matrix, terms), size)
        unit = unit_of(np.where(np.isnan(size), data, size))
        unit = np.fmin(unit, np.maximum(unit_of(np.nan_to_num(data, nan=np.inf)), 1.0))
        if unit.size < expr.size:
            return np.broadcast_to(
                np.median(unit.reshape(SAMPLED, -1, order="F"), axis=0), expr.shape
            )
        return unit.reshape(expr.shape, order="F")


def _cleaned(data: Array) -> Array:
    data = np.where(np.isfinite(data), data, 0.0)
    sizes = np.abs(data)
    return np.where(sizes > _ROUNDED_ZERO * sizes.max(initial=0.0, where=sizes < HUGE), data, 0.0)


def _degree(term: cp.Expression) -> float:
    """The power of its argument's size that a nonlinear term's size is; 0 if there is none."""
    kind = kind_of(term)
    if kind == "Power":
        return float(term.p.value)
    is_square = kind in ("quad_over_lin", "QuadForm") and term.args[1].is_constant()
    return 2.0 if is_square else float(kind in _DEGREE_ONE)


def _columns(layout: Layout, lengths: Collection[int]) -> tuple[Array, Array, Array, Array, Array]:
    """Each column's bounds, whether it is whole, the first column of its group, and whether they
    share a size.
    """
    lo = np.full(layout.size, -np.inf)
    hi = np.full(layout.size, np.inf)
    integer = np.zeros(layout.size, bool)
    pooled = np.zeros(layout.size, bool)
    groups = np.zeros(layout.size, int)
    for term in layout.terms:
        span = layout.span(term)
        groups[span] = span.start
        if isinstance(term, cp.Variable):
            lo[span], hi[span] = (end.ravel(order="F") for end in declared_bounds(term))
            integer[span] = integer_mask(term).ravel(order="F")
        # A short design vector may happen to be as long as a domain.
        if term.shape and (axis_of(term) or (term.shape[0] in lengths and term.shape[0] > 20)):
            pooled[span] = True
            groups[span] += np.arange(term.size) // term.shape[0] * term.shape[0]
    return lo, hi, integer, groups, pooled


def _take_bounds(matrix: sp.csr_array, data: Array, equal: Array, lo: Array, hi: Array) -> Array:
    """Narrow [lo, hi] by those of the first len(equal) rows that hold one column; return these
    rows.
    """
    rows = np.flatnonzero(
        (np.diff(matrix.indptr)[: len(equal)] == 1) & np.isfinite(data[: len(equal)])
    )
    columns = matrix.indices[matrix.indptr[rows]]
    a = matrix.data[matrix.indptr[rows]]
    upper = (a > 0) | equal[rows]
    lower = (a < 0) | equal[rows]
    np.minimum.at(hi, columns[upper], (data[rows] / a)[upper])
    np.maximum.at(lo, columns[lower], (data[rows] / a)[lower])
    return rows
