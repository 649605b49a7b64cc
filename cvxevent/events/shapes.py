"""The shapes of an event's parts, and how `each`, `axis` and `k` fit them."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array
from cvxevent.domains.base import Domain, factors_of
from cvxevent.errors import Ambiguous, BadValue
from cvxevent.events.atoms import Atom
from cvxevent.events.logic import Event, children_first
from cvxevent.events.views import Factors, View
from cvxevent.expressions.broadcasts import broadcast
from cvxevent.expressions.leaves import axes_in
from cvxevent.expressions.trees import reshaped


@dataclass(frozen=True)
class Shape:
    """The number of `points` along the first axis, or 0 if the part is the same at all; and its
    other axes.
    """

    points: int
    rest: tuple[int, ...] = ()

    @staticmethod
    def of(atom: Atom) -> "Shape":
        has_points = atom.per_point and (atom.size > 1 or atom.is_over_points)
        return Shape(atom.size * has_points, atom.shape[has_points:])

    @property
    def full(self) -> tuple[int, ...]:
        return (self.points, *self.rest) if self.points else self.rest

    @property
    def columns(self) -> tuple[int, ...]:
        return _squeezed(self.rest)

    @property
    def width(self) -> int:
        return prod(self.rest)


def _squeezed(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(n for n in shape if n > 1)


class Shapes:
    """The shape of each constraint and call in an event.

    `throughout` reads its operand over another domain, so a part has one shape for each tuple of
    factors over which it is read.

    Attributes
    ----------
    order : the calls, children first.
    top : the factors of the event's own domain.
    atoms : each constraint, by its id() and the factors.
    """

    def __init__(self, event: Event, domain: Domain) -> None:
        self.order = children_first(event)
        self.top = factors_of(domain)
        self._factors: dict[int, dict[Factors, None]] = {id(event): {self.top: None}}
        for node in reversed(self.order):
            below = dict.fromkeys(operand_factors(node, factors) for factors in self.factors(node))
            for operand in node._operands:
                self._factors.setdefault(id(operand), {}).update(below)

        sources = {
            id(op): op for node in self.order for op in node._operands if not isinstance(op, Event)
        }
        views = {
            factors: View.over(factors) for found in self._factors.values() for factors in found
        }
        self.atoms = {
            (key, factors): Atom(source, views[factors])
            for key, source in sources.items()
            for factors in self._factors[key]
        }
        self._shapes = {key: Shape.of(atom) for key, atom in self.atoms.items()}
        for node in self.order:
            for factors in self.factors(node):
                self._shapes[id(node), factors] = _result(
                    node, self.of_operands(node, factors), factors
                )

    @property
    def root(self) -> Shape:
        return self.of(self.order[-1], self.top)

    def factors(self, part: Any) -> list[Factors]:
        return list(self._factors[id(part)])

    def of(self, part: Any, factors: Factors) -> Shape:
        return self._shapes[id(part), factors]

    def of_operands(self, node: Event, factors: Factors) -> list[Shape]:
        return [self.of(operand, operand_factors(node, factors)) for operand in node._operands]

    def counts_points(self, node: Event, factors: Factors) -> bool:
        """Whether the call's `axis` is that of the points."""
        return bool(node._axes) and any(
            _is_along_points(node, shape) for shape in self.of_operands(node, factors)
        )


def operand_factors(node: Event, factors: Factors) -> Factors:
    return factors if node._along is None else factors_of(node._along.domain)


def _result(node: Event, operands: Sequence[Shape], factors: Factors) -> Shape:
    size = prod(factor.size for factor in factors)
    if node._along is not None:
        is_constant = node._kind == "throughout" and len(node._along.domain.shape) == 1
        return Shape(0 if is_constant else size, operands[0].rest if node._has_columns else ())
    if node._axes:
        operands = _after_reducing(node, operands, factors)
    points = max(shape.points for shape in operands)
    if not node._has_columns:
        return Shape(points)
    result = Shape(points, _common_columns(node, operands))
    if node._axes and not points and size > 1 and result.rest[:1] == (size,):
        raise BadValue(
            f"`{node!r}` has the shape {result.rest}, which is as long as the domain, but the "
            "points are not the first axis of its operand. If they are meant, transpose the "
            "operand; if not, write x[None] and add 1 to axis."
        )
    return result


def _after_reducing(node: Event, operands: Sequence[Shape], factors: Factors) -> list[Shape]:
    along_points = [_is_along_points(node, shape) for shape in operands]
    if any(along_points) and len(factors) > 1:
        raise BadValue(
            f"`{node!r}` counts along the points, which are those of a product. Say which factor "
            "with ce.throughout(event, product, axis, alpha); `at some point` is "
            "~ce.throughout(ce.not_(event), product)."
        )
    if any(along_points) and not all(along_points):
        raise BadValue(
            f"`{node!r}` counts along the points, and only some of its operands vary over them. "
            "Count those in a call of their own."
        )
    if any(along_points):
        operands = [Shape(0, shape.full) for shape in operands]
    return [
        Shape(shape.points, tuple(np.delete(shape.rest, _reduced(node, shape)).tolist()))
        for shape in operands
    ]


def _common_columns(node: Event, operands: Sequence[Shape]) -> tuple[int, ...]:
    """The axes of the widest operand.

    Each of the others has the same columns, or broadcasts to them.
    """
    widest = max((shape.rest for shape in operands), key=prod)
    for shape in operands:
        is_crosswise = len(shape.rest) == len(widest) and shape.width > 1 and shape.rest != widest
        if not (
            _broadcasts(shape.rest, widest)
            or (shape.columns == _squeezed(widest) and not is_crosswise)
        ):
            how = f"leaves axis {node._axis_text} out" if node._axes else "goes column by column"
            first, second = sorted([shape.rest, widest])
            raise BadValue(
                f"`{node!r}` {how}, but its operands have columns of the shapes {first} and "
                f"{second}. Give them the same columns, a single one, or a shape that broadcasts "
                "to the other, as x[:, None] does to a table."
            )
    return widest


def _broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    padded = (1,) * (len(shape) - len(target)) + target
    return all(n in (1, m) for n, m in zip(reversed(shape), reversed(padded), strict=False))


def _axes(node: Event, shape: Shape) -> list[int]:
    """The call's axes, checked against an operand and counted from its first."""
    ndim = len(shape.full)
    if any(not -ndim <= axis < ndim for axis in node._axes) or len(
        {a % ndim for a in node._axes}
    ) < len(node._axes):
        way = f"Use an axis from 0 to {ndim - 1}, once." if ndim else "Leave axis out."
        raise BadValue(
            f"`{node!r}` does not fit its operand, which has the shape {shape.full}. {way}"
        )
    return [axis % ndim for axis in node._axes]


def reduces_first_axis(node: Event, shape: Shape) -> bool:
    return 0 in _axes(node, shape)


def _is_along_points(node: Event, shape: Shape) -> bool:
    return reduces_first_axis(node, shape) and bool(shape.points)


def _reduced(node: Event, shape: Shape) -> list[int]:
    """The call's axes among those that follow the points."""
    return [axis - bool(shape.points) for axis in _axes(node, shape)]


def grouped(node: Event, tables: Sequence[Array], shapes: Sequence[Shape], result: Shape) -> Array:
    """From each operand's copies × columns, the call's copies × results × what each result
    combines.
    """
    if node._each:
        return np.stack(
            [_spread(t, s.rest, result.rest) for t, s in zip(tables, shapes, strict=True)], axis=-1
        )
    if not node._axes:
        return np.hstack(tables)[:, None]
    parts = []
    for table, shape in zip(tables, shapes, strict=True):
        if _is_along_points(node, shape):  # Its table has a copy for each point.
            table = table.reshape(len(table) // shape.points, -1, order="F")
            shape = Shape(0, shape.full)
        axes = _reduced(node, shape)
        table = np.moveaxis(
            table.reshape(-1, *shape.rest, order="F"), np.add(axes, 1), range(-len(axes), 0)
        )
        table = table.reshape(len(table), -1, prod(table.shape[-len(axes) :]), order="F")
        parts.append(_spread(table, tuple(np.delete(shape.rest, axes).tolist()), result.rest))
    return np.concatenate(parts, axis=-1)


def _spread(table: Array, given: tuple[int, ...], wanted: tuple[int, ...]) -> Array:
    """A table whose second axis is flat columns of one shape, with those broadcast to another."""
    if prod(given) == prod(wanted):
        return table
    given = given[max(len(given) - len(wanted), 0) :]
    columns = np.arange(prod(given)).reshape(given, order="F")
    return table[:, np.broadcast_to(columns, wanted).ravel(order="F")]


def n_combined(node: Event, shapes: Sequence[Shape]) -> int:
    """How many entries each result of a call combines."""
    if node._each:
        return len(shapes)
    if node._axes:
        return sum(prod(shape.full[axis] for axis in _axes(node, shape)) for shape in shapes)
    return sum(shape.width for shape in shapes)


def counts_of(node: Event, shape: Shape, size: int) -> Array | cp.Expression:
    """The call's k: numbers, one per result; or else an expression with one row, or with one per
    point.
    """
    k = node._k if isinstance(node._k, cp.Expression) else np.asarray(node._k)
    fits_columns = _squeezed(k.shape) in ((), shape.columns)
    fits_points = k.shape[:1] == (size,) and _squeezed(k.shape[1:]) in ((), shape.columns)
    is_marked = isinstance(k, cp.Expression) and any(axis.size == size for axis in axes_in(k))
    if fits_columns and fits_points and k.ndim == 1 and size > 1 and not is_marked:
        raise Ambiguous(
            f"`{node!r}` has a k of length {size}, which is both the number of points and that of "
            "its columns. Write k[None] for one per column, or k[:, None] for one per point."
        )
    if fits_columns and not (fits_points and (k.ndim > 1 or is_marked)):
        if isinstance(k, cp.Expression):
            return broadcast(reshaped(k, (1, k.size)), (1, shape.width))
        return np.broadcast_to(k.ravel(order="F"), shape.width)
    if not fits_points:
        way = (
            "Give one number, or one per result"
            if node._has_columns
            else "For one count per row, add axis=1"
        )
        raise BadValue(
            f"`{node!r}` has a k of shape {k.shape}, and a result of shape {shape.full}. {way}."
        )
    return broadcast(
        reshaped(cp.Expression.cast_to_const(k), (size, k.size // size)), (size, shape.width)
    )


def run_lengths(node: Event, shape: Shape) -> tuple[Array, Array]:
    """`points` and `before` of a call of `persists`, for each column."""
    assert node._along is not None
    found = []
    for what, given in (("points", node._along.lengths), ("before", node._along.before)):
        values = np.asarray(given)
        if _squeezed(values.shape) not in ((), shape.columns):
            raise BadValue(
                f"{what} of `{node!r}` has the shape {values.shape}, but the event has columns of "
                f"the shape {shape.columns or (1,)}. Give one number, or one for each column."
            )
        found.append(np.broadcast_to(values.ravel(order="F"), shape.width))
    return found[0], found[1]
