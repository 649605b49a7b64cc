"""Arguments that interval arithmetic cannot keep inside their function's domain."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.bounds.intervals import Box, interval, magnitude
from cvxevent.bounds.sizes import unit_of
from cvxevent.expressions.edges import PARTIAL, SEMIDEFINITE, AtEdge, Edge, edges_of
from cvxevent.expressions.kinds import kind_of
from cvxevent.expressions.reach import reach
from cvxevent.expressions.steps import whole_steps
from cvxevent.expressions.trees import nodes, reshaped, takes_complex, with_args

# A range may cross a finite edge by this share of its size, through rounding.
_ROUNDING = 1e-12
# Where nothing shows that it must, a continuous argument keeps this share of its unit from a pole.
_SLIVER = 1e-6
# The widths, in that unit, of the slivers beside a pole that are examined; and in how many parts at
# most.
_SLIVERS = 0.25 ** np.arange(11)
_MOST_GROUPS = 64
# A root's slope is finite here, and its value as good as 0.
_TINY = 1e-100


@dataclass(frozen=True, eq=False)
class Excursion:
    """The depth of an argument is how far inside the edge it is. That lies between `least` and
    `most`.

    Up to the depth `false_to`, the comparison that holds a pole is false; up to `settled_to`, each
    entry of it is false throughout or true throughout. They are NaN where that is not known.
    """

    node: cp.Expression
    edge: Edge
    least: Array
    most: Array
    false_to: Array | float = np.nan
    settled_to: Array | float = np.nan

    @property
    def arg(self) -> cp.Expression:
        return self.node.args[self.edge.position]

    def depth(self, arg: cp.Expression) -> cp.Expression:
        offset = arg - self.edge.at if self.edge.at else arg
        return -offset if self.edge.side < 0 else offset

    def on_side(self, side: int, box: Box) -> "Excursion":
        """Of a pole that may be passed on either side."""
        return _excursion(self.node, replace(self.edge, side=side), box)

    @property
    def unit(self) -> Array:
        size = np.maximum(
            *(np.abs(np.nan_to_num(end, posinf=1.0, neginf=1.0)) for end in (self.least, self.most))
        )
        return unit_of(np.where(size > 0, size, 1.0))

    @cached_property
    def needed(self) -> Array:
        """A depth that the argument has wherever the comparison holds; NaN beside a pole that it
        may come near.
        """
        if not self.edge.has_pole:
            return np.zeros(self.arg.shape)
        step, offset = whole_steps(reshaped(self.depth(self.arg), (1, self.arg.size)))
        first = offset - step * np.ceil(offset / step - 1 - _SLIVER)
        first = np.where(self.edge.kind is AtEdge.POLE, first, np.nan).reshape(
            self.arg.shape, order="F"
        )
        return np.where(self.least > 0, self.least, np.fmax(first, self.false_to))

    @property
    def omits_sliver(self) -> bool:
        """Whether clipping may change the truth of the comparison somewhere."""
        settled = self.settled_to if self.edge.kind is AtEdge.POLE else np.nan
        return bool(np.isnan(np.fmax(self.needed, settled)).any())

    @property
    def clearance(self) -> Array:
        """The depth to ask of a solver.

        Where the comparison holds right up to a pole, that is a strict inequality.
        """
        strict = np.where(
            np.isnan(self.settled_to) | self.omits_sliver, 0.0, _SLIVER * np.minimum(self.unit, 1.0)
        )
        return np.where(np.isnan(self.needed), strict, np.where(self.least > 0, 0.0, self.needed))

    def clipped(self, arg: cp.Expression) -> cp.Expression:
        """The argument, kept where the function and its slope are finite."""
        floor = np.where(np.isnan(self.needed), self.settled_to, np.maximum(self.needed, _TINY))
        limit = self.edge.at + self.edge.side * np.where(
            np.isnan(floor), _SLIVER * np.minimum(self.unit, 1.0), floor
        )
        return cp.maximum(arg, limit) if self.edge.side > 0 else cp.minimum(arg, limit)

    def within(self, h: cp.Expression, box: Box, is_equality: bool = False) -> "Excursion":
        """With what interval arithmetic says of h <= 0, or h == 0, in ever thinner slivers beside
        the pole.
        """
        if not (self.edge.has_pole and self.edge.side):
            return self
        reads = reach(h, self.node, self.edge.position)
        shape = self.arg.shape
        probe = cp.Variable(shape)
        probed = with_arguments(h, [self], lambda *_: probe)
        false_to = np.full(shape, np.nan)
        settled_to = np.full(shape, np.nan)
        for group in _groups(reads, shape):
            for share in _SLIVERS:
                depths = (
                    np.where(group, 0.0, np.maximum(self.least, 0.0)),
                    np.where(group, share * self.unit, self.most),
                )
                ends = [self.edge.at + self.edge.side * np.maximum(depth, 0.0) for depth in depths]
                lo, hi = interval(probed, box | {id(probe): (np.minimum(*ends), np.maximum(*ends))})
                is_false = (lo > 0) | (is_equality & (hi < 0))
                for found, readers in ((false_to, is_false), (settled_to, is_false | (hi < 0))):
                    is_shown = (reads.T @ ~readers.ravel(order="F") == 0).reshape(shape, order="F")
                    np.copyto(found, share * self.unit, where=group & is_shown & np.isnan(found))
                if not np.isnan(false_to[group]).any():
                    break
        return replace(self, false_to=false_to, settled_to=settled_to)


def _groups(reads: sp.csr_array, shape: tuple[int, ...]) -> list[Array]:
    """Masks over an argument, such that no entry of the comparison reads two entries in one of
    them.
    """
    places = (
        np.indices(shape)[-1] if shape and shape[-1] <= _MOST_GROUPS else np.zeros(shape, dtype=int)
    )
    for groups in (
        [np.ones(shape, dtype=bool)],
        [places == place for place in range(places.max() + 1)],
    ):
        if all((reads @ (1.0 * group.ravel(order="F"))).max() <= 1 for group in groups):
            return groups
    return []


def partial_atoms(*roots: Any) -> list[cp.Expression]:
    """The atoms with a domain whose arguments vary."""
    found = (node for node in nodes(*roots) if kind_of(node) in PARTIAL and not takes_complex(node))
    return [node for node in found if edges_of(node) or is_on_matrices(node)]


def is_on_matrices(atom: cp.Expression) -> bool:
    """Whether its domain is the semidefinite matrices, and its argument is not declared to be
    one.
    """
    position = SEMIDEFINITE.get(kind_of(atom))
    if position is None:
        return False
    return not (atom.args[position].is_constant() or atom.args[position].is_psd())


def excursions(
    roots: Sequence[Any], box: Box, is_convex: bool, clearance: float = 0.0
) -> list[Excursion]:
    """Those under the roots, of a form that `is_convex` or not.

    A pole must be clear by this share of the range.
    """
    found = []
    for node in partial_atoms(*roots):
        for edge in edges_of(node):
            if edge.kind is AtEdge.POLYNOMIAL and not is_convex:
                continue
            excursion = _excursion(node, edge, box)
            least = excursion.least
            size = np.nan_to_num(np.abs(excursion.most), posinf=0.0)
            if not (
                least > clearance * size if edge.has_pole else least >= -_ROUNDING * size
            ).all():
                found.append(excursion)
    return found


def _excursion(node: cp.Expression, edge: Edge, box: Box) -> Excursion:
    lo, hi = (end - edge.at for end in interval(node.args[edge.position], box))
    if not edge.side and ((lo >= 0).all() or (hi <= 0).all()):
        edge = replace(edge, side=1 if (lo >= 0).all() else -1)
    return Excursion(node, edge, *{1: (lo, hi), -1: (-hi, -lo), 0: magnitude((lo, hi))}[edge.side])


def with_arguments(
    root: Any,
    found: Sequence[Excursion],
    change: Callable[[Excursion, cp.Expression], cp.Expression],
) -> Any:
    """`root` with a change to the argument of each excursion, from the innermost outwards."""
    done: dict[int, Any] = {}
    by_node: dict[int, list[Excursion]] = {}
    for excursion in found:
        by_node.setdefault(id(excursion.node), []).append(excursion)

    def visit(node: Any) -> Any:
        if id(node) not in done:
            args = [visit(arg) for arg in node.args]
            for excursion in by_node.get(id(node), []):
                args[excursion.edge.position] = change(excursion, args[excursion.edge.position])
            done[id(node)] = with_args(node, args)
        return done[id(node)]

    return visit(root)
