"""The shapes of an event's parts, and how `each`, `axis` and `k` fit them."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array
from cvxevent.errors import BadValue
from cvxevent.events.atoms import Atom
from cvxevent.events.logic import Event
from cvxevent.expressions.broadcasts import broadcast
from cvxevent.expressions.leaves import axes_in
from cvxevent.expressions.trees import reshaped


@dataclass(frozen=True)
class Shape:
    """The number of `points` along the first axis, or 0 if the part is the same at all; and its other axes."""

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


def shape_of(node: Event, operands: Sequence[Shape], size: int) -> Shape:
    """That of a call's result, on a domain of `size` points."""
    points = size if node._along is not None else max(shape.points for shape in operands)
    if node._axes:
        operands = [Shape(s.points, tuple(np.delete(s.rest, _reduced(node, s)).tolist())) for s in operands]
    if not node._has_columns:
        return Shape(points)
    if len(kinds := {shape.columns for shape in operands} - {()}) > 1:
        how = f"leaves axis {node._axis_text} out" if node._axes else "goes column by column"
        raise BadValue(
            f"`{node!r}` {how}, but its operands have columns of the shapes "
            f"{' and '.join(map(str, sorted(kinds)))}. Give them the same columns, or a single one."
        )
    result = Shape(points, max(operands, key=lambda shape: shape.width).rest)
    if node._axes and not points and size > 1 and result.rest[:1] == (size,):
        raise BadValue(
            f"`{node!r}` has the shape {result.rest}, which is as long as the domain, but the points are not the first "
            "axis of its operand. If they are meant, transpose the operand; if not, write x[None] and add 1 to axis."
        )
    return result


def _reduced(node: Event, shape: Shape) -> list[int]:
    """The call's axes among those that follow the points."""
    ndim = len(shape.full)
    if any(not -ndim <= axis < ndim for axis in node._axes) or len({a % ndim for a in node._axes}) < len(node._axes):
        way = f"Use an axis from {int(bool(shape.points))} to {ndim - 1}, once." if shape.rest else "Leave axis out."
        raise BadValue(f"`{node!r}` does not fit its operand, which has the shape {shape.full}. {way}")
    axes = [axis % ndim - bool(shape.points) for axis in node._axes]
    if min(axes) < 0:
        other = " For a count at each point, use axis=1." * bool(shape.rest)
        raise BadValue(
            f"`{node!r}` reduces the first axis of the shape {shape.full}, which is the domain's points. Say on how "
            f"many points it holds with alpha, or over one factor with ce.throughout(event, product, axis).{other}"
        )
    return axes


def grouped(node: Event, tables: Sequence[Array], shapes: Sequence[Shape]) -> Array:
    """From each operand's copies × columns, the call's copies × results × what each result combines."""
    if node._each:
        return np.stack(np.broadcast_arrays(*tables), axis=-1)
    if not node._axes:
        return np.hstack(tables)[:, None]
    parts = []
    for table, shape in zip(tables, shapes, strict=True):
        axes = [1 + axis for axis in _reduced(node, shape)]
        table = np.moveaxis(table.reshape(-1, *shape.rest, order="F"), axes, range(-len(axes), 0))
        parts.append(table.reshape(len(table), -1, prod(table.shape[-len(axes) :]), order="F"))
    results = max(part.shape[1] for part in parts)
    return np.concatenate([np.broadcast_to(part, (len(part), results, part.shape[2])) for part in parts], axis=-1)


def counts_of(node: Event, shape: Shape, size: int) -> Array | cp.Expression:
    """The call's k: numbers, one per result; or else an expression with one row, or with one per point."""
    k = node._k if isinstance(node._k, cp.Expression) else np.asarray(node._k)
    is_per_point = k.shape[:1] == (size,) and _squeezed(k.shape[1:]) in ((), shape.columns)
    is_marked = isinstance(k, cp.Expression) and any(axis.size == size for axis in axes_in(k))
    if _squeezed(k.shape) in ((), shape.columns) and not (is_per_point and (k.ndim > 1 or is_marked)):
        if isinstance(k, cp.Expression):
            return broadcast(reshaped(k, (1, k.size)), (1, shape.width))
        return np.broadcast_to(k.ravel(order="F"), shape.width)
    if not is_per_point:
        way = "Give one number, or one per result" if node._has_columns else "For one count per row, add axis=1"
        raise BadValue(f"`{node!r}` has a k of shape {k.shape}, and a result of shape {shape.full}. {way}.")
    return broadcast(reshaped(cp.Expression.cast_to_const(k), (size, k.size // size)), (size, shape.width))
