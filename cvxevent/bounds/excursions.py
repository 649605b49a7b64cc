"""Arguments that interval arithmetic cannot keep inside their function's domain."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array
from cvxevent.bounds.intervals import Box, interval, magnitude
from cvxevent.bounds.sizes import unit_of
from cvxevent.expressions.edges import PARTIAL, SEMIDEFINITE, AtEdge, Edge, edges_of
from cvxevent.expressions.kinds import kind_of
from cvxevent.expressions.steps import whole_steps
from cvxevent.expressions.trees import nodes, reshaped, takes_complex, with_args

# A range may cross a finite edge by this share of its size, through rounding.
_ROUNDING = 1e-12
# A continuous argument keeps this share of its unit from a pole.
_SLIVER = 1e-6
# A root's slope is finite here, and its value as good as 0.
_TINY = 1e-100


@dataclass(frozen=True, eq=False)
class Excursion:
    """The depth of an argument is how far inside the edge it is. That lies between `least` and `most`."""

    node: cp.Expression
    edge: Edge
    least: Array
    most: Array

    @property
    def arg(self) -> cp.Expression:
        return self.node.args[self.edge.position]

    def depth(self, arg: cp.Expression) -> cp.Expression:
        offset = arg - self.edge.at if self.edge.at else arg
        return -offset if self.edge.side < 0 else offset

    @property
    def unit(self) -> Array:
        size = np.maximum(*(np.abs(np.nan_to_num(end, posinf=1.0, neginf=1.0)) for end in (self.least, self.most)))
        return unit_of(np.where(size > 0, size, 1.0))

    @cached_property
    def first_step(self) -> Array:
        """The least depth clear of a pole that an argument on integers can have; NaN for any other."""
        step, offset = whole_steps(reshaped(self.depth(self.arg), (1, self.arg.size)))
        first = offset - step * np.ceil(offset / step - 1 - _SLIVER)
        first = np.where(self.edge.kind is AtEdge.POLE, first, np.nan).reshape(self.arg.shape, order="F")
        return np.where(self.least > 0, self.least, first)

    @property
    def omits_sliver(self) -> bool:
        """Whether the function is defined at some depth that the argument can have, and that is under `floor`."""
        return self.edge.has_pole and bool(np.isnan(self.first_step).any())

    @property
    def floor(self) -> Array:
        """The least depth at which a solver may evaluate the function."""
        if not self.edge.has_pole:
            return np.full(self.arg.shape, _TINY)
        return np.where(np.isnan(self.first_step), _SLIVER * np.minimum(self.unit, 1.0), self.first_step)

    def clipped(self, arg: cp.Expression) -> cp.Expression:
        limit = self.edge.at + self.edge.side * self.floor
        return cp.maximum(arg, limit) if self.edge.side > 0 else cp.minimum(arg, limit)


def partial_atoms(*roots: Any) -> list[cp.Expression]:
    """The atoms with a domain whose arguments vary."""
    found = (node for node in nodes(*roots) if kind_of(node) in PARTIAL and not takes_complex(node))
    return [node for node in found if edges_of(node) or is_on_matrices(node)]


def is_on_matrices(atom: cp.Expression) -> bool:
    """Whether its domain is the semidefinite matrices, and its argument is not declared to be one."""
    if (position := SEMIDEFINITE.get(kind_of(atom))) is None:
        return False
    return not (atom.args[position].is_constant() or atom.args[position].is_psd())


def excursions(roots: Sequence[Any], box: Box, is_convex: bool, clearance: float = 0.0) -> list[Excursion]:
    """Those under the roots, of a form that `is_convex` or not. A pole must be clear by this share of the range."""
    found = []
    for node in partial_atoms(*roots):
        for edge in edges_of(node):
            if edge.kind is AtEdge.POLYNOMIAL and not is_convex:
                continue
            lo, hi = (end - edge.at for end in interval(node.args[edge.position], box))
            if not edge.side and ((lo >= 0).all() or (hi <= 0).all()):
                edge = replace(edge, side=1 if (lo >= 0).all() else -1)
            least, most = {1: (lo, hi), -1: (-hi, -lo), 0: magnitude((lo, hi))}[edge.side]
            size = np.nan_to_num(np.abs(most), posinf=0.0)
            if not (least > clearance * size if edge.has_pole else least >= -_ROUNDING * size).all():
                found.append(Excursion(node, edge, least, most))
    return found


def with_arguments(
    root: Any, found: Sequence[Excursion], change: Callable[[Excursion, cp.Expression], cp.Expression]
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
