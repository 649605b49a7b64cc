"""Trace the axes of one length through CVXPY trees, back to the leaves that they come from.

A length alone does not say what an axis is: 24 may be the scenarios, or the hours of a plan. So
each axis of that length gets an origin, and origins that an operation lines up entry by entry are
tied into one family.
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.elementwise.elementwise import Elementwise

from cvxevent.arrays import dense
from cvxevent.expressions.kinds import MOVERS, kind_of
from cvxevent.expressions.leaves import axis_of, is_operator
from cvxevent.expressions.trees import nodes

_ARITHMETIC = ("AddExpression", "NegExpression", "multiply", "DivExpression")
# In place of an axis: a reshape has folded it into another.
_FOLDED = -1


@dataclass(frozen=True, eq=False)
class Origin:
    """An axis of a leaf, or of a slice or a stack that has the length by itself."""

    node: cp.Expression
    axis: int


@dataclass(frozen=True, eq=False)
class Reduction:
    """`node` sums, or otherwise combines, the entries along an axis.

    It `names_the_axis` by `axis=` or as a product.
    """

    node: cp.Expression
    origin: Origin
    names_the_axis: bool


@dataclass(frozen=True, eq=False)
class Spread:
    """Broadcasting repeats `vector` down the rows of a square table, so that it runs along the
    columns.

    `origin` is that of the vector, and `rows` that of the table's first axis. `column` is what the
    vector is set against, if that has the shape (N, 1).
    """

    vector: cp.Expression
    origin: Origin | None
    rows: Origin | None
    column: cp.Expression | None


Origins = dict[int, Origin]


def is_entrywise(node: Any) -> bool:
    return isinstance(node, cp.Constraint | Elementwise) or kind_of(node) in _ARITHMETIC


def is_uniform(leaf: cp.Expression) -> bool:
    """Whether it is one number, perhaps repeated."""
    if leaf.size == 1:
        return True
    if type(leaf) is not cp.Constant or not isinstance(leaf.value, np.ndarray):
        return False
    return bool((leaf.value == leaf.value.flat[0]).all())


class Tracer:
    """Follows the axes that have `length` entries."""

    def __init__(self, length: int) -> None:
        self._length = length
        self._families: dict[Origin, list[Origin]] = {}
        # By id(), so each entry keeps its node alive.
        self._traced: dict[int, tuple[Any, Origins]] = {}
        self._reductions: dict[int, list[Reduction]] = defaultdict(list)
        self._spreads: dict[int, list[Spread]] = defaultdict(list)

    @property
    def origins(self) -> list[Origin]:
        return list(self._families)

    def family(self, origin: Origin | None) -> list[Origin]:
        return [] if origin is None else self._families[origin]

    def trace(self, node: Any) -> Origins:
        """The origin of each axis of `node` that has one."""
        if id(node) not in self._traced:
            self._traced[id(node)] = node, self._trace(node)
        return self._traced[id(node)][1]

    def spreads(self, root: Any) -> list[Spread]:
        self.trace(root)
        return [spread for node in nodes(root) for spread in self._spreads.get(id(node), [])]

    def reductions(self, root: Any) -> list[Reduction]:
        self.trace(root)
        return [
            reduction for node in nodes(root) for reduction in self._reductions.get(id(node), [])
        ]

    def _trace(self, node: Any) -> Origins:
        if not node.args:
            axes = self._axes(node)
            return (
                {}
                if not axes or is_uniform(node)
                else {axis: self._new(node, axis) for axis in axes}
            )
        for arg in node.args:
            self.trace(arg)
        if is_entrywise(node) or kind_of(node) in ("broadcast_to", "cumsum", "cummax"):
            return self._lined_up(node)
        if kind_of(node) == "MulExpression":
            return self._multiplied(node)
        if kind_of(node) in MOVERS:
            return self._moved(node)
        return self._reduced(node)

    def _axes(self, node: Any) -> list[int]:
        return [axis for axis, length in enumerate(node.shape) if length == self._length]

    def _new(self, node: cp.Expression, axis: int) -> Origin:
        origin = Origin(node, axis)
        self._families[origin] = [origin]
        return origin

    def _tie(self, first: Origin, second: Origin) -> None:
        smaller, larger = sorted((self._families[first], self._families[second]), key=len)
        if smaller is not larger:
            larger += smaller
            self._families.update(dict.fromkeys(smaller, larger))

    def _put(self, origins: Origins, axis: int, origin: Origin) -> None:
        self._tie(origins.setdefault(axis, origin), origin)

    def _lined_up(self, node: Any) -> Origins:
        """As in broadcasting, the last axes of the arguments meet."""
        found: Origins = {}
        for arg in node.args:
            for axis, origin in self.trace(arg).items():
                self._put(
                    found, axis if axis == _FOLDED else axis + len(node.shape) - arg.ndim, origin
                )
        is_square = len(node.shape) > 1 and node.shape[0] == node.shape[-1] == self._length
        if is_square and len(node.args) > 1:
            given = [arg.args[0] if kind_of(arg) == "broadcast_to" else arg for arg in node.args]
            column = next((arg for arg in given if arg.shape == (self._length, 1)), None)
            for vector in (arg for arg in given if arg.shape == (self._length,)):
                self._spreads[id(node)].append(
                    Spread(vector, self.trace(vector).get(0), found.get(0), column)
                )
        return found

    def _multiplied(self, node: cp.Expression) -> Origins:
        """A matrix product keeps the outer axes of its factors, and sums over the inner ones."""
        left, right = node.args
        of_left = dict(self.trace(left))
        of_right = dict(self.trace(right))
        inner = [of_left.pop(left.ndim - 1, None), of_right.pop(max(right.ndim - 2, 0), None)]
        found: Origins = {}
        for axis, origin in of_left.items():
            self._put(found, axis, origin)
        for axis, origin in of_right.items():
            self._put(found, axis if axis == _FOLDED else axis + node.ndim - right.ndim, origin)
        if (
            left.shape == (self._length, self._length)
            and axis_of(left) is None
            and inner[1]
            and self.is_marked(inner[1])
        ):
            # A matrix on values over the points, such as a difference, gives values over the
            # points.
            return found | {0: inner[1]}
        if inner[0] and inner[1]:
            self._tie(inner[0], inner[1])
        summed = inner[0] or inner[1]
        if summed and not (self._axes(node) or is_operator(left)):
            self._reductions[id(node)].append(Reduction(node, summed, names_the_axis=True))
        return found

    def is_marked(self, origin: Origin | None) -> bool:
        """Whether it is tied to the first axis of some domain's points or variables."""
        return any(member.axis == 0 and axis_of(member.node) for member in self.family(origin))

    def _moved(self, node: cp.Expression) -> Origins:
        """An index, a reshape, a transpose or a stack."""
        found: Origins = {}
        targets = self._axes(node)
        for position, arg in enumerate(node.args):
            for axis, origin in self.trace(arg).items():
                if axis == _FOLDED:
                    target = targets[0] if targets else _FOLDED
                elif len(targets) == len(self._axes(arg)) == 1:
                    target = targets[0]
                else:
                    target = self._destination(node, position, axis)
                if target != _FOLDED or (kind_of(node) == "reshape" and _FOLDED not in found):
                    self._put(found, target, origin)
        new = [axis for axis in targets if axis not in found]
        if new and kind_of(node) != "Promote" and _holds_only_plain_variables(node):
            found |= {axis: self._new(node, axis) for axis in new}
        return found

    def _destination(self, node: cp.Expression, position: int, axis: int) -> int:
        """Where an axis of one argument goes: number its entries, move them, and see along which
        axis they run.
        """
        if not self._axes(node):
            return _FOLDED
        arguments = [np.broadcast_to(np.float32(0), arg.shape) for arg in node.args]
        shape = node.args[position].shape
        numbers = np.arange(1, self._length + 1, dtype=np.float32).reshape(
            -1, *[1] * (len(shape) - axis - 1)
        )
        arguments[position] = np.broadcast_to(numbers, shape)
        moved = dense(node.numeric(arguments)).reshape(node.shape)
        for target in self._axes(node):
            along = np.moveaxis(moved, target, 0).reshape(self._length, -1).max(axis=1)
            if len(np.unique(along)) == self._length:
                return target
        return _FOLDED

    def _reduced(self, node: cp.Expression) -> Origins:
        """Any other atom: a sum, a norm, a maximum or the like, along `axis` or over everything."""
        given = getattr(node, "axis", None)
        found: Origins = {}
        for arg in node.args:
            gone = range(arg.ndim) if given is None else np.atleast_1d(given) % max(arg.ndim, 1)
            for axis, origin in self.trace(arg).items():
                if axis == _FOLDED and given is not None:
                    self._put(found, _FOLDED, origin)
                elif axis != _FOLDED and axis not in gone:
                    self._put(
                        found, axis - sum(a < axis for a in gone) * (node.ndim < arg.ndim), origin
                    )
                elif given is not None or node.size == 1:
                    self._reductions[id(node)].append(
                        Reduction(node, origin, names_the_axis=given is not None)
                    )
        return found


def _holds_only_plain_variables(node: cp.Expression) -> bool:
    leaves = [leaf for leaf in nodes(node) if not leaf.args]
    variables = [leaf for leaf in leaves if isinstance(leaf, cp.Variable)]
    data = [leaf for leaf in leaves if not isinstance(leaf, cp.Variable)]
    return bool(variables) and not any(map(axis_of, variables)) and all(map(is_uniform, data))
