"""Scale a standard form by columns, rows and objective, so that a solver's tolerances hold in any
units.

The factors are powers of two, which floating point applies exactly.
"""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.backends.convex.form import Answer, StandardForm
from cvxevent.expressions.magnitudes import by_row, column_sizes, positive
from cvxevent.expressions.matrices import before_work_on, stretched

# A row is scaled by its typical term, unless its largest is more than this many times that.
_ROW_RANGE = 1e5
_LARGEST_ENTRY = 1e12
# Rows of integers alone are left as they are up to this size: small whole coefficients help the
# solver's cuts.
_LARGEST_WHOLE = 1e6
# A scaling still suits numbers that have doubled or halved so many times.
_ALIKE = 4.0


@dataclass(frozen=True)
class ScalingRule:
    """Sizes from `least` to `most` suit a kind of solver, and others are taken to `target`.

    The cheapest cost becomes 1, unless the costliest would then pass `highest_cost`. If the median
    size is large enough, so are those up to `spread` times smaller.
    """

    least: float
    most: float
    target: float
    highest_cost: float
    spread: float = 1.0

    def factor(self, sizes: Array) -> Array:
        least = self.least
        median = float(np.median(sizes)) if len(sizes) else 0.0
        if median >= least:
            least = min(least, median / self.spread)
        odd = (sizes < least) | (sizes > self.most)
        return np.where(odd, _power_of_two(np.where(odd, sizes, 1.0) / self.target), 1.0)


# The simplex method has absolute tolerances near 1e-7, so its numbers should be well above 1.
SIMPLEX = ScalingRule(0.25, 4096.0, 64.0, 1e7)
# Data near 0 make some sizes small by chance. To stretch those alone would warp the distances of
# cuts and heuristics.
BRANCH_AND_CUT = replace(SIMPLEX, spread=64.0)
# Branch and bound with curvature: the same, but squares must stay modest too.
CURVED = ScalingRule(2.0, 16.0, 8.0, 1e5)
# An interior-point method measures every residual against the largest number, so all should be
# alike.
INTERIOR = ScalingRule(1.0, 1.0, 1.0, 1e4)


@dataclass(frozen=True, eq=False)
class Scaled:
    """`form` is `original` with x = columns * x', row i times rows[i], and its cones' rows under
    `cone_maps`.
    """

    original: StandardForm
    form: StandardForm
    columns: Array
    rows: Array
    cone_maps: tuple[sp.csr_array, ...] = ()

    @staticmethod
    def not_at_all(form: StandardForm) -> "Scaled":
        return Scaled(form, form, np.ones(form.n), np.ones(len(form.hi)))

    def with_limits(self, change: Array) -> "Scaled":
        """With `change`, in the original units, added to the upper limits of the last rows."""
        change = np.append(np.zeros(len(self.rows) - len(change)), change)
        original = replace(self.original, hi=self.original.hi + change)
        return replace(
            self, original=original, form=replace(self.form, hi=self.form.hi + change * self.rows)
        )

    def further_rows(self, matrix: sp.csr_array, rule: "ScalingRule") -> tuple[sp.csr_array, Array]:
        """Rows over the original's columns, scaled as the form's own are; and their factors."""
        limits = np.full(matrix.shape[0], np.inf)
        original = self.original
        rows = replace(original, matrix=matrix, lo=-limits, hi=limits)
        factors = 1 / _row_divisors(rows, self.form.sizes * self.columns, self.columns, rule)
        return stretched(matrix, factors, self.columns), factors

    def back(self, answer: Answer) -> Answer:
        """An answer that has a point, in the original's terms."""
        answer = replace(answer, x=answer.x * self.columns)
        ratio = self.form.unit / self.original.unit
        if answer.of_rows is None:
            return answer
        of_cones = answer.of_cones * ratio
        for step in reversed(self.cone_maps):
            of_cones = step.T @ of_cones
        return replace(answer, of_rows=answer.of_rows * self.rows * ratio, of_cones=of_cones)


def scale(original: StandardForm, rule: ScalingRule) -> Scaled:
    form = original.folded()
    sizes = estimate_sizes(form)
    before_work_on(form.matrix)
    columns = np.where(form.integer, 1.0, rule.factor(sizes))
    rows = 1 / _row_divisors(form, sizes, columns, rule)
    slopes = np.abs(form.cost * columns)
    if form.hessian is not None:
        slopes = np.maximum(slopes, form.hessian.diagonal() * columns * sizes)
    maps: tuple[sp.csr_array, ...] = ()
    cones = form.cones
    if cones is not None:
        turned = cones.mapped(cones.rotation(0.5))
        terms = by_row(
            np.fmax, turned.matrix, np.abs(turned.matrix.data) * sizes[turned.matrix.indices]
        )
        balance = cones.balance(np.fmax(terms, positive(turned.offset))) * rule.target
        maps = cones.rotation(0.5), balance, cones.rotation(1.0)
    return Scaled(
        original,
        _applied(form, sizes, columns, rows, _objective_unit(slopes, rule), maps),
        columns,
        rows,
        maps,
    )


def scale_like(original: StandardForm, last: Scaled) -> Scaled | None:
    """By the factors of an earlier form of the same model; None unless its numbers were much the
    same in size.
    """
    pairs = zip(_numbers(original), _numbers(last.original), strict=True)
    if not all(new.shape == old.shape and _are_alike(new, old) for new, old in pairs):
        return None
    if not np.array_equal(original.lb == original.ub, last.original.lb == last.original.ub):
        return None
    sizes = last.form.sizes * last.columns
    unit = last.form.unit / last.original.unit
    form = original.folded()
    # Most Parameters move only vectors.
    cones = form.cones
    known = last.form.cones
    if (
        cones is not None
        and last.original.cones is not None
        and cones.matrix is last.original.cones.matrix
    ):
        assert known is not None
        offset = reduce(lambda values, step: step @ values, last.cone_maps, cones.offset)
        form = _applied(replace(form, cones=None), sizes, last.columns, last.rows, unit, ())
        return replace(
            last, original=original, form=replace(form, cones=replace(known, offset=offset))
        )
    form = _applied(form, sizes, last.columns, last.rows, unit, last.cone_maps)
    return replace(last, original=original, form=form)


def _numbers(form: StandardForm) -> list[Array]:
    hessian = np.zeros(0) if form.hessian is None else form.hessian.data
    cones = [np.zeros(0)] * 2 if form.cones is None else [form.cones.matrix.data, form.cones.offset]
    return [form.cost, form.matrix.data, form.lo, form.hi, form.lb, form.ub, hessian, *cones]


def _are_alike(new: Array, old: Array) -> bool:
    """Entries may pass through 0, so only the largest and the geometric mean of those that changed
    are compared.
    """
    if new is old or np.array_equal(new, old):
        return True
    changed = new != old
    with np.errstate(all="ignore"):
        logs = np.log2(np.abs([new[changed], old[changed]]))
        shifts = np.diff([logs.max(axis=1), logs.mean(axis=1)])
    return bool((np.abs(shifts) <= _ALIKE).all())


def _applied(
    form: StandardForm,
    sizes: Array,
    columns: Array,
    rows: Array,
    unit: float,
    maps: tuple[sp.csr_array, ...],
) -> StandardForm:
    cones = form.cones
    if cones is not None:
        cones = replace(cones, matrix=stretched(cones.matrix, None, columns)).mapped(*maps)
    return StandardForm(
        cost=form.cost * columns / unit,
        constant=form.constant / unit,
        matrix=stretched(form.matrix, rows, columns),
        lo=form.lo * rows,
        hi=form.hi * rows,
        lb=form.lb / columns,
        ub=form.ub / columns,
        integer=form.integer,
        sizes=sizes / columns,
        hessian=None if form.hessian is None else stretched(form.hessian, columns / unit, columns),
        cones=cones,
        indicators=form.indicators,
        unit=form.unit * unit,
    )


def estimate_sizes(form: StandardForm) -> Array:
    """The form's sizes, with those that it lacks inferred from its rows and cones.

    The size of exp(x) does not follow from that of x, but it is no less than the bounds on x say.
    """
    matrix = form.matrix
    data = np.where(np.isfinite(form.hi), form.hi, form.lo)
    cones = form.cones
    if cones is not None:
        turned = cones.mapped(cones.rotation(0.5))
        matrix = sp.vstack([matrix, turned.matrix], format="csr")
        data = np.append(data, turned.offset)

    def link(of_rows: Array, _: Array) -> None:
        if cones is not None:
            of_rows[len(form.hi) :] = cones.complete(of_rows[len(form.hi) :])

    bounds = form.lb, np.maximum(form.lb, form.ub)
    sizes = column_sizes(
        matrix, data, bounds, form.integer, known=form.sizes, cost=form.cost, link=link
    )
    sizes = np.nan_to_num(positive(sizes), nan=1.0)
    if cones is None or not cones.exponential:
        return sizes
    return np.maximum(sizes, cones.least_exponentials(*form.implied_bounds()))


def _row_divisors(form: StandardForm, sizes: Array, columns: Array, rule: ScalingRule) -> Array:
    """An integer's coefficient may be a big M, so a row is judged by its continuous terms if it has
    any.
    """
    matrix = form.matrix
    weights = np.abs(matrix.data)
    continuous = ~form.integer[matrix.indices]
    largest = by_row(np.fmax, matrix, weights * columns[matrix.indices])
    terms = np.where(continuous, weights * sizes[matrix.indices], np.nan)
    is_whole = np.isnan(by_row(np.fmax, matrix, terms))
    np.copyto(terms, weights, where=np.repeat(is_whole, np.diff(matrix.indptr)))
    del weights  # These arrays set the peak memory of a large solve.
    counted = ~np.isnan(terms)
    least = by_row(np.fmax, matrix, terms) / _ROW_RANGE
    terms[~counted] = 1.0
    with np.errstate(invalid="ignore"):
        mean = by_row(np.add, matrix, np.log2(terms, out=terms)) / by_row(
            np.add, matrix, 1.0 * counted
        )
    typical = np.fmax(np.exp2(mean), least)
    typical = np.where(np.isnan(typical), np.fmin(positive(form.hi), positive(form.lo)), typical)
    before_work_on(matrix)
    divisors = rule.factor(np.nan_to_num(typical, nan=rule.target))
    if rule is not INTERIOR:
        divisors[is_whole & (typical >= 1) & (typical <= _LARGEST_WHOLE)] = 1.0
    return np.fmax(divisors, _power_of_two(largest / _LARGEST_ENTRY))


def _objective_unit(slopes: Array, rule: ScalingRule) -> float:
    """Dividing by the largest cost would push the small ones under the dual tolerance, so the
    smallest counts.
    """
    slopes = slopes[slopes > 0]
    if not slopes.size or (
        rule in (SIMPLEX, BRANCH_AND_CUT) and slopes.min() >= 0.1 and slopes.max() <= rule.most
    ):
        return 1.0
    return float(_power_of_two(max(slopes.min(), slopes.max() / rule.highest_cost)))


def _power_of_two(values: Array | float) -> Array:
    return np.exp2(np.rint(np.log2(values)))
