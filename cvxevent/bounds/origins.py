"""Find the variables that live far from 0 and move little, as Unix times do, and an origin near
each.

Any origin gives an equivalent model, so this is an estimate that only steers the tolerances and the
scaling. Each row that has one unknown far variable suggests a value for it. An entry takes the
median of its suggestions, and keeps it if most of its rows are then nearly tight.
"""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxevent.arrays import Array, joined
from cvxevent.expressions.kinds import kind_of
from cvxevent.expressions.layout import Layout
from cvxevent.expressions.leaves import axis_of, declared_bounds, is_structured
from cvxevent.expressions.linear import Cache, Linear, Lowering
from cvxevent.expressions.maps import reduction_index
from cvxevent.expressions.matrices import entry_rows
from cvxevent.expressions.point import Point
from cvxevent.expressions.rows import Rows
from cvxevent.expressions.trees import (
    as_comparison,
    as_rows,
    flat,
    holds_complex,
    nodes,
    variables_of,
)

Origins = list[tuple[cp.Variable, Array]]

# An origin is at least this far out, and its rows are tight to this share of it.
_FAR = 1e4
_NEAR = 1e-3
# A row that is tight to this share is the one that gave the origin, and shows no spread.
_EXACT = 1e-15
# An origin stands back from its data by at least this share of itself, so that tolerances stay
# above the rounding.
_CLEAR_OF_ROUNDING = 2e-9
_SAMPLED = 200
_WORK = 20_000_000


def origins_of(
    tables: Sequence[cp.Expression],
    constraints: Sequence[cp.Constraint] = (),
    objective: cp.Expression | None = None,
    cache: Cache | None = None,
) -> Origins:
    """`tables` are the rows of events. An entry that needs no origin has 0."""
    others = [] if objective is None else [objective]
    if not _has_far_numbers(*tables, *constraints, *others):
        return []
    system = _System(tables, constraints, others, Lowering(cache))
    origin = system.confirmed(system.suggested())
    found = [
        (v, system.layout.value_of(v, origin))
        for v in system.layout.terms
        if isinstance(v, cp.Variable)
    ]
    return [
        (v, _pooled(own) if axis_of(v) else own)
        for v, own in found
        if own.any() and not is_structured(v)
    ]


def still_near(origins: Origins, point: Point) -> Origins:
    """Those that the point is nearer to than to 0; the same list if all are."""
    near = [
        (v, np.where(np.abs(point[v] - origin) <= np.abs(point[v]), origin, 0.0))
        for v, origin in origins
    ]
    if all(np.array_equal(new, old) for (_, new), (_, old) in zip(near, origins, strict=True)):
        return origins
    return [(variable, origin) for variable, origin in near if origin.any()]


def _has_far_numbers(*roots: cp.Expression) -> bool:
    for leaf in (node for node in nodes(*roots) if not node.args):
        if isinstance(leaf, cp.Variable):
            if leaf.attributes["bounds"] is None:
                continue
            lo, hi = declared_bounds(leaf)
            largest = max(lo.max(), -hi.min())
        else:
            values = leaf.value.data if sp.issparse(leaf.value) else np.atleast_1d(leaf.value)
            values = np.abs(values[:: 1 + len(values) // _SAMPLED])
            largest = values.max(initial=0.0, where=np.isfinite(values))
        if largest >= _FAR:
            return True
    return False


def _pooled(origin: Array) -> Array:
    """Those of a per-point variable, as one for all the points where they are that close."""
    middle = np.sort(origin, axis=0)[len(origin) // 2]
    are_close = ((origin == 0) | (np.abs(origin - middle) <= _NEAR * np.abs(middle))).all(axis=0)
    return np.where(are_close & (middle != 0), middle, origin)


class _System:
    """The model's rows, bounds and arguments, as equations matrix @ x + offset = 0 that may be
    nearly true.
    """

    def __init__(
        self,
        tables: Sequence[cp.Expression],
        constraints: Sequence[cp.Constraint],
        others: Sequence[cp.Expression],
        lowering: Lowering,
    ) -> None:
        compared = [
            h
            for c in constraints
            if not any(map(holds_complex, c.args))
            for h in as_rows(as_comparison(c))
        ]
        forms = [lowering.lower(h) for h in compared]
        n_ordinary = sum(h.size for h in compared)
        forms += [_some_rows(lowering, table) for table in tables if not holds_complex(table)]
        for expr in (expr for expr in others if not holds_complex(expr)):
            lowering.lower(expr)
        lowering.lower_arguments()
        curved = [term for term in lowering.terms.values() if term.args and not holds_complex(term)]
        n_compared = sum(len(form.offset) for form in forms)
        forms += [lowering.lower(row) for term in curved for row in _argument_rows(term)]
        self.layout = layout = Layout(list(lowering.terms.values()))
        matrix, offset = layout.stack(forms)

        ranges = [_range_of(term) for term in layout.terms]
        lo, hi = (joined([ends[i] for ends in ranges]) for i in (0, 1))
        self._reach = np.where((lo <= 0) & (hi >= 0), np.maximum(-lo, hi), np.inf)
        self._starts_at_zero = (lo == 0) | (hi == 0)
        ends = np.concatenate([lo, hi])
        bounds = sp.vstack([sp.eye_array(layout.size)] * 2)
        # A limit on one variable that 0 meets may be there just to bound it.
        is_single = (np.diff(matrix.indptr) == 1) & (np.arange(len(offset)) < n_ordinary)
        is_loose = np.concatenate([is_single & (offset <= 0), lo <= 0, hi >= 0])
        is_argument = np.pad(np.arange(len(offset)) >= n_compared, (0, len(ends)))
        offset = np.concatenate([offset, -ends])
        kept = np.flatnonzero(np.isfinite(offset) & ~(is_loose & (offset == 0)))
        self._matrix = sp.vstack([matrix, bounds], format="csr")[kept]
        self._offset = offset[kept]
        self._is_loose = is_loose[kept]
        self._is_argument = is_argument[kept]
        self._rows = entry_rows(self._matrix)
        self._columns = self._matrix.indices

    def suggested(self) -> Array:
        """From the firm rows first, then as if what starts at 0 stayed near it, and then from loose
        limits too.
        """
        origin = np.full(self.layout.size, np.nan)
        nowhere = np.zeros(self.layout.size, dtype=bool)
        stages = [
            (~self._is_loose, nowhere),
            (~self._is_loose, self._starts_at_zero),
            (self._is_loose, nowhere),
        ]
        for _ in range(1 + _WORK // (self._matrix.nnz + 20_000)):
            if not any(self._suggest(origin, *stage) for stage in stages):
                break
        return np.where(np.abs(origin) >= _FAR, origin, 0.0)

    def _suggest(self, origin: Array, usable: Array, are_small: Array) -> bool:
        """Fill in what one round finds. Returns whether it found anything."""
        rows = self._rows
        columns = self._columns
        entries = self._matrix.data
        rest = (self._matrix @ np.nan_to_num(origin) + self._offset)[rows]
        is_open = (
            np.isnan(origin)[columns]
            & ~are_small[columns]
            & (np.abs(entries) * self._reach[columns] > _NEAR * np.abs(rest))
        )
        is_alone = (
            is_open
            & (np.bincount(rows, is_open, len(usable)) == 1)[rows]
            & usable[rows]
            & (rest != 0)
        )
        found = _medians(columns[is_alone], -rest[is_alone] / entries[is_alone], len(origin))
        np.copyto(origin, found, where=~np.isnan(found))
        return bool(is_alone.any())

    def confirmed(self, origin: Array) -> Array:
        """The origins that the rows bear out, moved back by the spread so that they do not sit on a
        datum.
        """
        rows = self._rows
        columns = self._columns
        count = len(origin)
        spread = np.abs((self._matrix @ origin + self._offset)[rows] / self._matrix.data)
        size = np.abs(origin)[columns]
        is_tight = spread < _NEAR * size
        fits = 2 * np.bincount(columns, is_tight, count) >= np.bincount(
            columns, is_tight | ~self._is_loose[rows], count
        )
        is_tight &= fits[columns]
        width = count + len(self._offset)
        links = sp.coo_array(
            (np.ones(is_tight.sum()), (columns[is_tight], count + rows[is_tight])), (width, width)
        )
        groups = connected_components(links)[1][:count]
        # A lone limit is no sign of a cluster. The variables that tight rows link need a spread, or
        # an atom's centre.
        shows = is_tight & ((spread > _EXACT * size) | self._is_argument[rows])
        back = _medians(groups[columns[shows]], spread[shows], width)[groups]
        is_far = fits & (origin != 0) & ~np.isnan(back)
        back = np.maximum(back, np.maximum(_CLEAR_OF_ROUNDING * np.abs(origin), 1.0))
        return np.where(is_far, np.round(origin - np.sign(origin) * back), 0.0)


def _some_rows(lowering: Lowering, table: cp.Expression) -> Linear:
    """All of them, or a sample of the points if those are many and have no variables of their
    own.
    """
    length = table.shape[0]
    if length <= max(_SAMPLED, *(variable.size for variable in variables_of(table)), 0):
        return lowering.lower(table)
    rows = Rows(table)
    points = np.linspace(0, length - 1, _SAMPLED).astype(int)
    lowering.terms.update(rows.terms)
    return rows.picked((points[:, None] + length * np.arange(table.shape[1])).ravel(order="F"))


def _argument_rows(term: cp.Expression) -> list[cp.Expression]:
    """An extreme is near its arguments, and the argument of any other atom is taken to be near
    0.
    """
    if not is_extreme(term):
        return [arg for arg in term.args if not arg.is_constant()]
    if kind_of(term) in ("max", "min"):
        return [flat(term.args[0]) - flat(term)[reduction_index(term)]]
    return [arg - term for arg in term.args]


def is_extreme(term: cp.Expression) -> bool:
    """Whether it is a maximum or a minimum, other than a positive or negative part."""
    is_against_zero = any(arg.is_constant() and arg.is_zero() for arg in term.args)
    return kind_of(term) in ("max", "min", "maximum", "minimum") and not is_against_zero


def _range_of(term: cp.Expression) -> tuple[Array, Array]:
    if isinstance(term, cp.Variable):
        return declared_bounds(term)
    reach = np.full(term.shape, np.inf if is_extreme(term) else 0.0)
    return -reach, reach


def _medians(groups: Array, values: Array, count: int) -> Array:
    """A middle value of each group; NaN for an empty one."""
    sizes = np.bincount(groups, minlength=count)
    found = np.full(count, np.nan)
    middles = np.cumsum(sizes) - (sizes + 2) // 2
    found[sizes > 0] = values[np.lexsort((values, groups))][middles[sizes > 0]]
    return found
