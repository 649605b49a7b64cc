"""An atom is false where one of its functions is undefined, so a domain must switch off with its
row.

There are two ways to put that to a solver. Each replaces the atom by logic over rows that are
defined everywhere.

- `lifted` keeps a convex atom convex. A function f(u) gets a copy v = u + shift that stays in its
  domain, an ordinary constraint bounds the row by a new variable, and the atom becomes: that
  variable <= 0 and shift <= 0.
- `clipped` adds no variables. The atom becomes: u is in the domain and the row holds with f(max(u,
  edge)).
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.bounds.excursions import (
    Excursion,
    excursions,
    is_on_matrices,
    partial_atoms,
    with_arguments,
)
from cvxevent.bounds.intervals import Box, interval
from cvxevent.events.atoms import Atom
from cvxevent.events.logic import all_of, any_of, not_
from cvxevent.events.pieces import Extreme, Tree, split
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.broadcasts import broadcast
from cvxevent.expressions.edges import AtEdge
from cvxevent.expressions.leaves import axes_in, point_variable
from cvxevent.expressions.matrices import selection
from cvxevent.expressions.point import Point
from cvxevent.expressions.reach import reach
from cvxevent.expressions.trees import flat, nodes, reshaped, show, spelled

# Each divisor that may pass 0 doubles an atom's rows.
_MOST_CROSSED = 3


@dataclass
class Guarded:
    """A requirement that means the same, given some ordinary constraints.

    `helpers` has each new variable, with a function for the value that suits a point of the
    variables before it. `omitted` is a function at whose edge the new requirement leaves out points
    that the old one allows.
    """

    requirement: Requirement
    constraints: list[cp.Constraint] = field(default_factory=list)
    helpers: list[tuple[cp.Variable, Callable[[Point], Array]]] = field(default_factory=list)
    omitted: cp.Expression | None = None


class Exposure:
    """The excursions in a requirement's atoms.

    Attributes
    ----------
    binding : by atom, those that no feasible point makes, since the entries that read them cannot
        all be given up.
    switched : the others.
    on_matrices : a function with a semidefinite argument that is not binding, for which there is no
        guard.
    """

    def __init__(
        self, requirement: Requirement, box: Box, is_convex: bool, is_hard: bool = False
    ) -> None:
        self.requirement = requirement
        self.box = box
        self._budget = 0.0 if is_hard else requirement.budgets.max()
        self.binding: dict[Atom, list[Excursion]] = {}
        self.switched: dict[Atom, list[Excursion]] = {}
        self.on_matrices: cp.Expression | None = None
        for atom in {id(atom.source): atom for atom in requirement.graph.atoms}.values():
            for excursion in excursions([atom.lhs, atom.rhs], box, is_convex):
                binds = excursion.edge.side and self._always_binds(
                    atom, excursion.node, excursion.edge.position
                )
                h = -_difference(atom) if is_convex and atom.negated else _difference(atom)
                (self.binding if binds else self.switched).setdefault(atom, []).append(
                    excursion.within(h, box, atom.is_equality)
                )
            for node in filter(is_on_matrices, partial_atoms(atom.lhs, atom.rhs)):
                if not self._always_binds(atom, node, len(node.args) - 1):
                    self.on_matrices = node

    @property
    def example(self) -> cp.Expression | None:
        """A function whose domain need not hold everywhere."""
        return next((found[0].node for found in self.switched.values()), self.on_matrices)

    def _always_binds(self, atom: Atom, node: cp.Expression, position: int) -> bool:
        """Whether the atom is mandatory, and more points read each entry of the argument than may
        be given up.
        """
        requirement = self.requirement
        circuit = self.requirement.circuit
        columns = np.zeros(atom.width, dtype=bool)
        for block in circuit.blocks:
            if block.piece.atom is atom and not block.negated:
                columns[block.columns[circuit.mandatory[block.span]]] = True
        if atom.view.forced is not None or not columns.any():
            return False
        size = int(np.prod(atom.shape))
        entries = atom.as_table(np.arange(size).reshape(atom.shape, order="F"))[:, columns]
        weights = requirement.weights if len(entries) > 1 else np.ones(1)
        weights, places = np.broadcast_arrays(weights[:, None], np.arange(entries.shape[1]))
        by_column = sp.csr_array(
            (weights.ravel(), (places.ravel(), entries.ravel())), (entries.shape[1], size)
        )
        readers = (by_column @ reach(_difference(atom), node, position)).max(axis=0).toarray()
        return bool((readers > self._budget).all())

    def lifted(self) -> Guarded:
        """A binding pole is lifted too where that keeps it at a distance, since its row has no M
        otherwise.
        """
        found = {atom: list(own) for atom, own in self.switched.items()}
        may_give_up = self._budget >= self.requirement.weights.min()
        binding = self.binding if may_give_up else {}
        for atom, own in binding.items():
            poles = [
                e for e in own if e.edge.has_pole and e.arg.is_concave() and (e.needed > 0).all()
            ]
            if poles:
                found.setdefault(atom, []).extend(poles)
        return self._guarded(
            found, lambda atom, own, guarded: _Lift(atom, own, self.box, guarded).event()
        )

    def clipped(self) -> Guarded:
        return self._guarded(self.switched, partial(_clipped, self.box))

    def _guarded(
        self,
        found: dict[Atom, list[Excursion]],
        guard: Callable[[Atom, list[Excursion], Guarded], Any],
    ) -> Guarded:
        guarded = Guarded(self.requirement, omitted=self.on_matrices)
        new = {id(atom.source): guard(atom, own, guarded) for atom, own in found.items()}
        if new:
            guarded.requirement = self.requirement.mapped(lambda item: new.get(id(item), item))
        return guarded


def _difference(atom: Atom) -> cp.Expression:
    return broadcast(atom.lhs - atom.rhs, atom.shape)


def _per_entry(
    atom: Atom, excursion: Excursion, values: cp.Expression, filler: float
) -> list[cp.Expression]:
    """Expressions of the atom's shape, among which each entry finds the `values` of the argument's
    that it reads.
    """
    reads = reach(_difference(atom), excursion.node, excursion.edge.position)
    counts = np.diff(reads.indptr)
    tables = []
    for place in range(counts.max()):
        index = reads.indices[
            np.minimum(reads.indptr[:-1] + np.minimum(place, counts - 1), reads.nnz - 1)
        ]
        picked = selection(index, values.size, 1.0 * (counts > 0)) @ flat(values)
        tables.append(
            reshaped(picked if counts.all() else picked + filler * (counts == 0), atom.shape)
        )
    return tables


def _inside(atom: Atom, excursion: Excursion, depth: cp.Expression, is_strict: bool) -> list[Any]:
    """That the depth is at least 0, or above it."""
    text = f"the domain of {show(excursion.node)}"
    tables = _per_entry(atom, excursion, depth, 1.0)
    return [
        not_(spelled(t <= 0, text), each=True) if is_strict else spelled(t >= 0, text)
        for t in tables
    ]


def _clipped(box: Box, atom: Atom, found: list[Excursion], guarded: Guarded) -> Any:
    """A divisor of either sign makes two cases of the atom."""
    sided = [excursion for excursion in found if excursion.edge.side]
    crossed = [e for e in found if not e.edge.side and len(_per_entry(atom, e, e.arg, 0.0)) == 1][
        :_MOST_CROSSED
    ]
    h = _difference(atom)
    sides = [
        [e.on_side(side, box).within(h, box, atom.is_equality) for side in (1, -1)] for e in crossed
    ]
    return any_of(*(_case(atom, [*sided, *case], guarded) for case in product(*sides)), each=True)


def _case(atom: Atom, found: list[Excursion], guarded: Guarded) -> Any:
    inside: list[Any] = []

    def clip(excursion: Excursion, arg: cp.Expression) -> cp.Expression:
        is_strict = excursion.edge.kind is AtEdge.POLE and bool(np.isnan(excursion.needed).any())
        depth = excursion.depth(arg) - (0.0 if is_strict else np.nan_to_num(excursion.needed))
        inside.extend(_inside(atom, excursion, depth, is_strict))
        if excursion.omits_sliver:
            guarded.omitted = excursion.node
        return excursion.clipped(arg)

    lhs, rhs = with_arguments(atom.lhs <= atom.rhs, found, clip).args
    return all_of(
        spelled(lhs == rhs if atom.is_equality else lhs <= rhs, show(atom.source)),
        *inside,
        each=True,
    )


class _Lift:
    """Of one atom of a convex event, which is needed either as it is or negated."""

    def __init__(self, atom: Atom, found: list[Excursion], box: Box, guarded: Guarded) -> None:
        self._atom = atom
        self._found = found
        self._guarded = guarded
        self._axes = axes_in(atom.source)
        self._sign = -1 if atom.negated else 1
        # Where the copies can be, and where it is enough for them to be while the atom is off.
        self._box = dict(box)
        self._box_if_off = dict(box)
        self._ties: list[cp.Constraint] = []
        self._copies: set[int] = set()
        self._is_private = True

    def event(self) -> Any:
        atom = self._atom
        odd = next((e for e in self._found if not e.arg.is_concave()), None)
        if odd:
            self._guarded.omitted = odd.node
            return atom.source
        h = with_arguments(_difference(atom), self._found, self._copy)
        tree = h if (self._sign * h).is_convex() else split(h)
        self._is_private &= not isinstance(tree, Extreme)
        row = spelled(self._bounded(tree) <= 0, show(atom.source))
        if not atom.negated:
            return all_of(row, *self._ties, each=True)
        untied = (not_(tie, each=True) for tie in self._ties)
        return all_of(
            *(c for e in self._found for c in self._inside(e)),
            any_of(row, *untied, each=True),
            each=True,
        )

    def _inside(self, excursion: Excursion) -> list[Any]:
        if excursion.edge.kind is AtEdge.MOSTLY_POLE:
            self._guarded.omitted = excursion.node
        return _inside(
            self._atom,
            excursion,
            excursion.depth(excursion.arg),
            excursion.edge.kind is AtEdge.POLE,
        )

    def _variable(
        self, shape: tuple[int, ...], lo: Any, hi: Any, value: Callable[[Point], Array]
    ) -> cp.Variable:
        bounds = [np.broadcast_to(end, shape).astype(float) for end in (lo, hi)]
        axis = next((axis for axis in self._axes if shape[:1] == (axis.size,)), None)
        variable = (
            point_variable(axis, shape[1:], bounds=bounds)
            if axis
            else cp.Variable(shape, bounds=bounds)
        )
        self._guarded.helpers.append((variable, partial(_within, value, bounds[0], bounds[1])))
        return variable

    def _copy(self, excursion: Excursion, arg: cp.Expression) -> cp.Expression:
        atom = self._atom
        edge = excursion.edge
        most = excursion.most
        # The copy need never be nearer to the edge than the first, and while the atom is off than
        # the second.
        floor = edge.at + np.nan_to_num(excursion.needed)
        rest = edge.at + edge.has_pole * np.minimum(
            excursion.unit, np.where(most > 0, most / 2, np.inf)
        )
        rest = np.maximum(rest, floor)
        top = np.maximum(edge.at + most, rest)
        copy = self._variable(arg.shape, floor, top, partial(_copied, arg, floor, rest))
        longest = np.maximum(rest - edge.at - excursion.least, 0.0)
        shift = self._variable(arg.shape, 0.0, longest, lambda point: point.evaluate(copy - arg))
        self._guarded.constraints.append(
            copy == arg + shift if arg.is_affine() else copy <= arg + shift
        )
        self._box_if_off[id(copy)] = rest, top
        self._copies.add(id(copy))
        reads = reach(_difference(atom), excursion.node, edge.position)
        self._is_private &= bool(reads.sum(axis=0).max() <= 1)
        self._ties.append(
            spelled(
                reshaped(reads @ flat(shift), atom.shape) <= 0,
                f"the domain of {show(excursion.node)}",
            )
        )
        return copy

    def _bounded(self, tree: Tree) -> cp.Expression:
        """The tree as an expression, with a new variable for each piece that holds a copy."""
        if isinstance(tree, Extreme):
            return (cp.maximum if tree.is_max else cp.minimum)(*map(self._bounded, tree.parts))
        if not any(id(node) in self._copies for node in nodes(tree)):
            return tree
        convex = broadcast(self._sign * tree, self._atom.shape)
        # A copy that another entry or piece reads is not free to rest while this one is off.
        hi = np.maximum(
            interval(convex, self._box_if_off if self._is_private else self._box)[1], 0.0
        )
        bound = self._variable(
            convex.shape,
            np.minimum(interval(convex, self._box)[0], 0.0),
            hi,
            lambda point: point.evaluate(convex),
        )
        self._guarded.constraints.append(convex <= bound)
        return self._sign * bound


def _copied(arg: cp.Expression, floor: Array, rest: Array, point: Point) -> Array:
    value = point.evaluate(arg)
    return np.where((value >= floor) & (value != 0), value, rest)


def _within(value: Callable[[Point], Array], lo: Array, hi: Array, point: Point) -> Array:
    return np.clip(np.nan_to_num(value(point)), lo, hi)
