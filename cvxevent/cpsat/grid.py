"""A linear form in whole numbers, whose optimum is a bound on that of the form itself.

CP-SAT knows only integers, so each continuous column is put on a grid. That loses nothing if every
row has at most two continuous entries, of equal size. Fix the integers and the rows that are on,
and let the data be whole. If the columns can be signed so that each such row is a difference, the
matrix is totally unimodular (Heller and Tompkins 1956), and every vertex is whole. If not, every
vertex is a multiple of one half (Hochbaum, Megiddo, Naor and Tamir 1993). A column that occurs in
one row alone is that row's slack, and changes neither fact.

Data that is not whole on any grid is rounded outward on a fine one, which only relaxes the rows.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxevent.arrays import Array
from cvxevent.backends.convex.form import StandardForm
from cvxevent.bounds.intervals import linear_range
from cvxevent.expressions.magnitudes import by_row
from cvxevent.expressions.matrices import entry_rows, stretched, without_entries

# Numbers are tried as multiples of a decimal fraction, or of a sixtieth of one, up to so many
# steps.
_MOST_STEPS = 1e10
# Those that are no such multiples get about so many steps.
_FINE_STEPS = 1e6
# A number is whole if it is off by this share of itself, as rounding explains, and at most by the
# second.
_ROUNDING = 1e-11
_MOST_ROUNDING = 1e-4
# No whole number may be larger, or CP-SAT's sums could overflow.
_LARGEST = 1e12


@dataclass(frozen=True, eq=False)
class Grid:
    """Minimise cost @ y subject to lo <= matrix @ y <= hi and lb <= y <= ub, with y whole.

    All those numbers are whole or infinite. A point of the form is x = steps * y, and the form's
    objective is at least `unit` * (cost @ y) + `constant`.
    """

    cost: Array
    matrix: sp.csr_array
    lo: Array
    hi: Array
    lb: Array
    ub: Array
    steps: Array
    unit: float
    constant: float

    @staticmethod
    def of(form: StandardForm, implied: tuple[Array, Array]) -> "Grid | None":
        """None if the argument does not apply.

        `implied` are bounds that every feasible point meets.
        """
        links = without_entries(form.matrix, form.integer[form.matrix.indices])
        sizes = by_row(np.fmax, links, np.abs(links.data))
        halves = _halves(links, sizes)
        lb = np.where(form.integer, np.ceil(implied[0] - 1e-6), form.lb)
        ub = np.where(form.integer, np.floor(implied[1] + 1e-6), form.ub)
        is_bounded = np.isfinite(linear_range(form.cost[None], *implied)[0]).all()
        if halves is None or not is_bounded or np.isinf(ub - lb)[form.integer].any():
            return None

        is_mixed = np.isfinite(sizes)
        mixed = stretched(form.matrix[is_mixed], 1 / sizes[is_mixed], 1.0 * form.integer)
        limits = [end[is_mixed] / sizes[is_mixed] for end in (form.lo, form.hi)]
        data = np.concatenate([mixed.data, *limits, lb[~form.integer], ub[~form.integer]])
        per_unit = _steps_per_unit(data)
        steps = np.where(form.integer, 1.0, 1 / per_unit)

        factors = np.where(is_mixed, per_unit / sizes, _row_factors(form.matrix))
        matrix, lo, hi = _relaxed_rows(form, factors, steps, is_mixed, (lb, ub))
        lb = -_rounded_up(-lb / steps)
        ub = _rounded_up(ub / steps)
        if halves:
            matrix = stretched(
                matrix, np.where(is_mixed, 2.0, 1.0), np.where(form.integer, 1.0, 0.5)
            )
            lo, hi = (np.where(is_mixed, 2 * end, end) for end in (lo, hi))
            lb, ub = (np.where(form.integer, end, 2 * end) for end in (lb, ub))
            steps = np.where(form.integer, 1.0, steps / 2)
        reach = _reach_of_vertices(
            matrix[is_mixed], (lo[is_mixed], hi[is_mixed]), (lb, ub), form.integer
        )
        lb = np.where(np.isinf(lb), -reach, lb)
        ub = np.where(np.isinf(ub), reach, ub)

        per_cost = _steps_per_unit(form.cost * steps)
        cost = _rounded_in(form.cost * steps * per_cost)
        left_out = form.cost - cost / (steps * per_cost)
        left_out[left_out * form.cost <= 0] = 0.0
        constant = form.constant + linear_range(left_out[None], *implied)[0].item()
        if max(np.abs(numbers).max(initial=0.0) for numbers in (lb, ub, matrix.data)) > _LARGEST:
            return None
        return Grid(cost, matrix, lo, hi, lb, ub, steps, form.unit / per_cost, form.unit * constant)


def _halves(links: sp.csr_array, sizes: Array) -> bool | None:
    """Whether vertices need halves, given the continuous entries. None if they may need more."""
    if (np.abs(links.data) < (1 - 1e-14) * sizes[entry_rows(links)]).any():
        return None
    n = links.shape[1]
    links = without_entries(links, np.bincount(links.indices, minlength=n)[links.indices] == 1)
    counts = np.diff(links.indptr)
    if counts.max(initial=0) > 2:
        return None
    # Each column is a node for either sign. A row joins the signs under which it is a difference.
    first = links.indptr[:-1][counts == 2]
    left = links.indices[first]
    right = links.indices[first + 1]
    flip = n * (links.data[first] * links.data[first + 1] > 0)
    ends = np.append(left, left + n), np.append(right + flip, right + n - flip)
    labels = connected_components(
        sp.coo_array((np.ones(len(ends[0])), ends), (2 * n, 2 * n)), directed=False
    )[1]
    return bool((labels[:n] == labels[n:]).any())


def _steps_per_unit(values: Array) -> float:
    """The least factor that makes all the finite values whole; failing that, a large one."""
    values = np.abs(values[np.isfinite(values)])
    if not values.any():
        return 1.0
    factor = 36 * 10 ** np.floor(np.log10(_MOST_STEPS / 36 / values.max()))
    scaled = factor * values
    if _is_whole(scaled).all():
        return factor / np.gcd.reduce(scaled.round().astype(np.int64))
    return _FINE_STEPS / values.max()


def _row_factors(matrix: sp.csr_array) -> Array:
    """For rows of integers alone: 1 if the entries are whole, and otherwise a power of ten that
    makes them large.
    """
    largest = np.nan_to_num(by_row(np.fmax, matrix, np.abs(matrix.data)), nan=1.0)
    has_fractions = by_row(np.fmax, matrix, np.abs(matrix.data - matrix.data.round())) > 0
    return np.where(has_fractions, 10 ** np.ceil(np.log10(_FINE_STEPS / largest)), 1.0)


def _relaxed_rows(
    form: StandardForm, factors: Array, steps: Array, is_mixed: Array, bounds: tuple[Array, Array]
) -> tuple[sp.csr_array, Array, Array]:
    """With whole entries, and limits that make up for the rounding of those."""
    exact = stretched(form.matrix, factors, steps)
    matrix = exact.copy()
    matrix.data = exact.data.round()
    errors = exact.copy()
    errors.data = np.where(_is_whole(exact.data), 0.0, matrix.data - exact.data)
    least, most = linear_range(errors, *(np.where(form.integer, end, 0.0) for end in bounds))

    def upper(limits: Array) -> Array:
        # A row of integers has a whole value, so its limit may round inward.
        inward = np.floor(limits + 1e-9 * (1 + np.abs(limits.clip(-_LARGEST, _LARGEST))))
        return np.where(is_mixed, _rounded_up(limits), inward)

    return matrix, -upper(-form.lo * factors - least), upper(form.hi * factors + most)


def _is_whole(values: Array) -> Array:
    with np.errstate(invalid="ignore"):
        room = np.minimum(_ROUNDING * np.abs(values), _MOST_ROUNDING)
        return np.abs(values - values.round()) <= room


def _rounded_up(values: Array) -> Array:
    return np.where(_is_whole(values), values.round(), np.ceil(values))


def _rounded_in(values: Array) -> Array:
    return -np.sign(values) * _rounded_up(-np.abs(values))


def _reach_of_vertices(
    rows: sp.csr_array, limits: tuple[Array, Array], bounds: tuple[Array, Array], integer: Array
) -> float:
    """No entry of a vertex is larger: it adds up a path of rows, perhaps twice, and a slack three
    of those.
    """
    of_integers = abs(rows) @ np.where(integer, np.maximum(-bounds[0], bounds[1]), 0.0)
    data = np.abs(np.concatenate([*limits, *(end[~integer] for end in bounds)]))
    longest = data.max(initial=1.0, where=np.isfinite(data)) + of_integers.max(initial=0.0)
    return 6 * (np.count_nonzero(~integer) + 1) * longest
