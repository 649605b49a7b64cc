"""When a row is true to the check, and what a solver is asked of it.

The check calls h <= 0 true up to an allowance, and false beyond it. A solver that looks for a point
gets h <= 0, or for a negated row h >= margin, well clear of the allowance. A solver that proves a
bound gets the allowance itself in place of the margin, so that no accepted point is left out.

The allowance follows from the row's own terms. Its unit is an estimate, which sets only the margin
and the scaling.
"""

from copy import copy
from enum import Enum
from functools import partial

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.bounds.intervals import Box, interval, magnitude
from cvxevent.bounds.sizes import Sizes
from cvxevent.events.normal_form import Graph, Piece
from cvxevent.events.stand_ins import stand_ins
from cvxevent.expressions.leaves import declared_bounds, is_integer
from cvxevent.expressions.steps import whole_steps
from cvxevent.expressions.terms import NOISE, TOL, Row, allowed
from cvxevent.expressions.tracked import Tracked
from cvxevent.expressions.trees import nodes, parameters_of, rewrite, variables_of

# The default margin, in a row's unit.
MARGIN = 1e-4
# What is forgiven around 0 in an atom that the logic negates, which must leave room for the margin
# in small units.
_NOISE_IF_NEGATED = 1e-11
# The thinnest strip, in a row's unit, that a solver can tell from nothing.
_RESOLUTION = 1e-7
_WIDENING = 10.0
# A column keeps one unit for all its points unless they differ by more than this.
_SPREAD = 1e3
# The share of the allowance that a lenient solve uses; the rest is left for the solver's own error.
_LENIENCE = 0.9
# Data is tidy if each column's mean magnitude, over so many rows, is in this range.
_LOOKED_AT = 200
_TIDY_DATA = (0.01, 100.0)


class ToleranceMode(Enum):
    """Which points a bound speaks of."""

    ACCEPTED = "negated rows reach the allowance"
    LENIENT = "true rows may use their allowance too"
    AT_MARGIN = "negated rows keep the margin, so the bound is no proof"


class Tolerances:
    """The units, allowances and margins of a graph's pieces, as tables that broadcast to N × width.

    `margin` and `tol` are None unless the user gave them. Without `sizes`, units come from the
    event alone.
    """

    def __init__(
        self, graph: Graph, margin: float | None, tol: float | None, sizes: Sizes | None = None
    ) -> None:
        self._graph = graph
        self._margin = margin
        self.tol = tol
        self._sizes = sizes
        self._parameters = [] if sizes else parameters_of(*(piece.expr for piece in graph.pieces))
        self._measures = Tracked(partial(_measure, graph, sizes), self._parameters)
        # For bounds: the box that the variables keep to, and which points they speak of.
        self._box: Box | None = None
        self._mode = ToleranceMode.ACCEPTED
        self.clips = False
        self._is_two_way = False
        # The columns of an event share one object of this class, and so what it has worked out.
        self._limits: dict[tuple[Piece, bool], Array] = {}
        self._for_bounds: dict[ToleranceMode, Tolerances] = {}

    def on(self, graph: Graph, sizes: Sizes | None = None) -> "Tolerances":
        """The same rules for another graph of the event, or with the sizes of a whole model."""
        other = Tolerances(graph, self._margin, self.tol, sizes or self._sizes)
        other._box = self._box
        other._mode = self._mode
        other.clips = self.clips
        other._is_two_way = self._is_two_way
        return other

    def for_bounds(self, mode: ToleranceMode) -> "Tolerances":
        """The limits for a proof."""
        if mode not in self._for_bounds:
            self._for_bounds[mode] = other = self._copy()
            other._box = self._sizes.box if self._sizes else {}
            other._mode = mode
        return self._for_bounds[mode]

    def _copy(self) -> "Tolerances":
        other = copy(self)
        other._limits = {}
        other._for_bounds = {}
        return other

    def two_way(self, is_two_way: bool) -> "Tolerances":
        """For an event that another requirement negates. The two must agree on what is true."""
        other = self._copy()
        other._is_two_way = is_two_way
        return other

    def _is_negated(self, piece: Piece) -> bool:
        return piece.atom.negated or self._is_two_way

    def clipping(self) -> "Tolerances":
        other = self._copy()
        other.clips = self._sizes is not None
        return other

    def implied_box(self) -> Box:
        return {} if self._sizes is None else self._sizes.implied_box

    @property
    def are_default(self) -> bool:
        return self._margin is None and self.tol is None and not (self.clips or self._is_two_way)

    @property
    def are_for_bounds(self) -> bool:
        return self._box is not None

    def unit(self, piece: Piece) -> Array:
        return self._measures().get(piece, (np.ones((1, 1)),))[0]

    def divisor(self, piece: Piece) -> Array:
        """What to divide the rows by for a solver that takes them as they are."""
        return self._measures().get(piece, (np.ones((1, 1)),))[-1]

    def margin(self, piece: Piece) -> Array:
        if self._margin is not None:
            return np.full((1, 1), self._margin)
        return np.maximum(MARGIN * self.unit(piece), min(2 * (self.tol or 0.0), MARGIN))

    def is_margin_wide(self, piece: Piece) -> bool:
        """Whether the user asked for more distance than the default, which is only a numerical
        device.
        """
        return self._margin is not None and bool(
            (self._margin > MARGIN * self.unit(piece) * (1 + 1e-9)).any()
        )

    def allowance(
        self, piece: Piece, known: dict[int, Array], h: Array | None = None, strict: bool = False
    ) -> Array:
        """The largest h that is true at the values that are `known`.

        With `h`, exact only where that decides the matter.
        """
        atom = piece.atom
        if self.tol is not None:
            return self._given(piece, atom.scale(known))
        forgiven = _NOISE_IF_NEGATED if self._is_negated(piece) else NOISE
        noise = 0.0 if strict else forgiven
        row = Row(piece.expr, known, atom.size, noise)
        return self._under_margin(
            piece,
            row.allowance(atom.scale(known), h, _shrunk if self._is_negated(piece) else np.asarray),
        )

    def _given(self, piece: Piece, size: Array) -> Array:
        assert self.tol is not None
        found = self.tol * np.maximum(size, 1.0)
        if self._is_negated(piece) and self._margin is None:
            return np.minimum(found, MARGIN / 2 * np.maximum(size / 100, 1.0))
        return self._under_margin(piece, found)

    def _under_margin(self, piece: Piece, found: Array) -> Array:
        """What a solver made false, at a given margin, must not be read as true."""
        return (
            np.minimum(found, self._margin / 2)
            if self._is_negated(piece) and self._margin is not None
            else found
        )

    def _least_allowance(self, piece: Piece, box: Box) -> Array:
        """The allowance is at least this wherever the row is tight."""
        size = self._side_sizes(piece, box, 0)
        if self.tol is not None:
            return self._given(piece, size)
        data = Row(piece.expr, {}).data() if piece.expr.is_affine() else np.zeros((1, 1))
        size = np.where(np.isfinite(size), size, 0.0)
        return self._under_margin(
            piece, allowed(size, data, data, _shrunk if self._is_negated(piece) else np.asarray)
        )

    def limit(self, piece: Piece, negated: bool) -> Array | cp.Expression:
        """What a solver gets as the right side of h <= limit, or of -h <= limit for a negated
        row.
        """
        varies = piece.atom.is_constant or piece.forced is not None
        if self._parameters and (negated or varies):
            shape = piece.expr.shape if varies else (1, piece.atom.width)
            return cp.CallbackParam(partial(self._limit_in, shape, piece, negated), shape)
        if (piece, negated) not in self._limits:
            self._limits[piece, negated] = self._limit(piece, negated)
        return self._limits[piece, negated]

    def _limit_in(self, shape: tuple[int, int], piece: Piece, negated: bool) -> Array:
        if any(parameter.value is None for parameter in self._parameters):
            return np.full(shape, -MARGIN * negated)
        limit = self._limit(piece, negated)
        return np.broadcast_to(limit if shape[0] > 1 else limit.min(axis=0), shape).copy()

    def _limit(self, piece: Piece, negated: bool) -> Array:
        limit = self._free_limit(piece, negated)
        if piece.forced is None:
            return limit
        return np.where(
            piece.forced == 0, limit, self.unit(piece) * piece.forced * (-1 if negated else 1)
        )

    def _free_limit(self, piece: Piece, negated: bool) -> Array:
        plain = -self.margin(piece) if negated else np.zeros((1, 1))
        if piece.atom.is_constant:
            h = piece.values({})
            holds = (h <= self.allowance(piece, {}, h)) != negated
            row = np.nan_to_num(-h if negated else h)
            if self._box is not None:
                return row - np.where(holds, -1.0, 1.0) * np.maximum(np.abs(row), self.unit(piece))
            return np.where(
                holds, np.maximum(plain, row), np.minimum(plain, row - self.margin(piece))
            )
        if negated and self._sizes is None and not self._parameters:
            return self._rounded(piece, True, plain, -plain * (1 - TOL))
        if self._box is None or (negated and self._mode is ToleranceMode.AT_MARGIN):
            return plain
        is_exact = not (negated or self._is_loose(piece) or self._mode is ToleranceMode.LENIENT)
        least = interval(piece.expr, self._box)[0] if is_exact else np.ones(1)
        if not ((least > 0).any() or any(map(is_integer, piece.variables))):
            return plain
        edge = self._least_allowance(piece, self._box)
        if negated:
            # A solver needs some strip between true and false. An estimate may thin it, and widen
            # it only a little.
            unit = self.unit(piece)
            strip = np.where(
                edge > 0,
                np.minimum(_RESOLUTION * unit, _WIDENING * edge),
                TOL * np.minimum(unit, 1.0),
            )
            limit = -np.maximum(edge, np.minimum(strip, self.margin(piece) / 2))
        elif self._is_loose(piece):
            limit = self._largest_allowance(piece)
        elif self._mode is ToleranceMode.LENIENT:
            limit = _LENIENCE * edge
        else:
            # Where the bounds leave a row true only by its allowance, it may use as much as it
            # must.
            limit = np.where((least > 0) & (least <= edge), least, 0.0)
        return self._rounded(piece, negated, limit, edge)

    def _side_sizes(self, piece: Piece, box: Box, end: int) -> Array:
        """The least (end 0) or the greatest (end 1) size of the atom's sides where they are
        equal.
        """
        atom = piece.atom
        ends = (magnitude(interval(side, box))[end] for side in (atom.lhs, atom.rhs))
        return atom.as_table((np.minimum if end else np.maximum)(*ends))

    def _is_loose(self, piece: Piece) -> bool:
        """Whether a given `tol` accepts more than a solver's own tolerance does."""
        return self.tol is not None and bool(
            (self.tol > TOL * np.minimum(self.unit(piece), 1.0)).any()
        )

    def _largest_allowance(self, piece: Piece) -> Array:
        assert self.tol is not None and self._box is not None
        size = self._side_sizes(piece, self._box, 1)
        if np.isinf(size).any() and self._sizes is not None:
            size = self._side_sizes(piece, self._sizes.implied_box, 1)
        return self._given(
            piece, size / (1 - self.tol) if self.tol < 1 else np.full(size.shape, np.inf)
        )

    def _rounded(self, piece: Piece, negated: bool, limit: Array, edge: Array) -> Array:
        """For entries h = step * n + b with n whole, the limit moved onto the nearest such value
        that is accepted.
        """
        if not any(map(is_integer, piece.variables)):
            return limit
        step, b = whole_steps(piece.expr)
        with np.errstate(invalid="ignore"):
            last_true = step * np.floor((np.maximum(edge, limit) - b) / step) + b
        return np.where(
            (edge < step / 2) & np.isfinite(b), -(last_true + step) if negated else last_true, limit
        )


def _shrunk(size: Array) -> Array:
    """What the tolerance of a negated atom is relative to.

    It stays well under the margin, which grows as slowly.
    """
    return np.maximum(np.minimum(size, 10.0), size / 100)


def _measure(graph: Graph, sizes: Sizes | None) -> dict[Piece, tuple[Array, Array]]:
    """Each piece's unit, and its divisor: the unit, but no larger than keeps a coefficient from
    falling below 1.
    """
    exprs = [piece.expr for piece in graph.pieces]
    if sizes is None:
        if _has_tidy_data(graph):
            return {}
        if any(p.value is None for p in parameters_of(*exprs)):
            if any(p.value is None for p in parameters_of(*variables_of(*exprs))):
                return {}
            exprs = [rewrite(expr, _stand_in) for expr in exprs]
        sizes = Sizes(exprs, lengths=[graph.size], stand_ins=stand_ins(graph), partial=True)
    found = {}
    for piece, expr in zip(graph.pieces, exprs, strict=True):
        unit = sizes.unit(expr)
        if piece.forced is not None and (piece.forced == 0).any():
            is_free = piece.forced == 0
            unit = np.where(is_free, unit, np.median(unit[is_free]))
        if (unit == unit[:1]).all():
            unit = unit[:1]
        else:
            low, middle, high = np.quantile(
                unit, [0.1, 0.5, 0.9], axis=0, method="nearest", keepdims=True
            )
            alike = high <= _SPREAD * low
            unit = middle if alike.all() else np.where(alike, middle, unit)
        least = (
            np.abs(sizes.terms(expr, sampled=True)[0].data).min(initial=np.inf)
            if unit.max() > 1
            else 1.0
        )
        found[piece] = unit, np.exp2(np.floor(np.log2(np.minimum(unit, max(least, 1.0)))))
    return found


def _has_tidy_data(graph: Graph) -> bool:
    """Whether every number in the event is near enough to 1 that measuring its rows would not
    pay.
    """
    leaves = [
        node
        for node in nodes(*(side for a in graph.atoms for side in (a.lhs, a.rhs)))
        if not node.args
    ]
    if parameters_of(*leaves):
        return False
    for leaf in (leaf for leaf in leaves if leaf.is_constant()):
        values = np.atleast_1d(leaf.value.data if sp.issparse(leaf.value) else leaf.value)
        values = np.abs(values[:: 1 + len(values) // _LOOKED_AT])
        means = np.atleast_1d(values.sum(axis=0) / np.maximum(np.count_nonzero(values, axis=0), 1))
        if ((means > 0) & (means < _TIDY_DATA[0]) | (means > _TIDY_DATA[1])).any():
            return False
    ends = (
        np.maximum(-lo, hi)
        for lo, hi in (declared_bounds(leaf) for leaf in leaves if not leaf.is_constant())
    )
    return all(end.max() >= _TIDY_DATA[0] for end in ends)


def _stand_in(node: cp.Expression) -> cp.Expression | None:
    return (
        cp.Constant(np.ones(node.shape))
        if isinstance(node, cp.Parameter) and node.value is None
        else None
    )
