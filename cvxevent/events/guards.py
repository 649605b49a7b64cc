"""An atom is false where one of its functions is undefined, so a domain must switch off with its row.

There are two ways to put that to a solver. Each replaces the atom by logic over rows that are defined everywhere.

- `lifted` keeps a convex atom convex. A function f(u) gets a copy v = u + shift that stays in its domain, an ordinary
  constraint bounds the row by a new variable, and the atom becomes: that variable <= 0 and shift <= 0.
- `clipped` adds no variables. The atom becomes: u is in the domain and the row holds with f(max(u, edge)).
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.bounds.excursions import Excursion, excursions, is_on_matrices, partial_atoms, with_arguments
from cvxevent.bounds.intervals import Box, interval
from cvxevent.events.atoms import Atom
from cvxevent.events.logic import all_of, any_of, not_
from cvxevent.events.pieces import Extreme, Tree, split
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.broadcasts import broadcast
from cvxevent.expressions.edges import AtEdge
from cvxevent.expressions.leaves import axes_in, point_variable
from cvxevent.expressions.reach import reach
from cvxevent.expressions.trees import evaluate, flat, nodes, reshaped, selection, show, spelled


@dataclass
class Guarded:
    """A requirement that means the same, given some ordinary constraints.

    `helpers` has each new variable, with a function for the value that suits the variables before it. `omitted` is a
    function at whose edge the new requirement leaves out points that the old one allows.
    """

    requirement: Requirement
    constraints: list[cp.Constraint] = field(default_factory=list)
    helpers: list[tuple[cp.Variable, Callable[[], Array]]] = field(default_factory=list)
    omitted: cp.Expression | None = None


class Exposure:
    """The excursions in a requirement's atoms, but for those that the requirement forbids anyway."""

    def __init__(self, requirement: Requirement, box: Box, is_convex: bool, is_hard: bool = False) -> None:
        self.requirement, self.box = requirement, box
        self._budget = 0.0 if is_hard else requirement.budgets.max()
        self.switched: dict[Atom, list[Excursion]] = {}
        self.on_matrices: cp.Expression | None = None
        for atom in {id(atom.source): atom for atom in requirement.graph.atoms}.values():
            for excursion in excursions([atom.lhs, atom.rhs], box, is_convex):
                if excursion.edge.side and not self._always_binds(atom, excursion.node, excursion.edge.position):
                    self.switched.setdefault(atom, []).append(excursion)
            for node in filter(is_on_matrices, partial_atoms(atom.lhs, atom.rhs)):
                if not self._always_binds(atom, node, len(node.args) - 1):
                    self.on_matrices = node

    @property
    def example(self) -> cp.Expression | None:
        """A function whose domain need not hold everywhere."""
        return next((found[0].node for found in self.switched.values()), self.on_matrices)

    def _always_binds(self, atom: Atom, node: cp.Expression, position: int) -> bool:
        """Whether the atom is mandatory, and more points read each entry of the argument than may be given up."""
        requirement, circuit = self.requirement, self.requirement.circuit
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
        by_column = sp.csr_array((weights.ravel(), (places.ravel(), entries.ravel())), (entries.shape[1], size))
        readers = (by_column @ reach(_difference(atom), node, position)).max(axis=0).toarray()
        return bool((readers > self._budget).all())

    def lifted(self) -> Guarded:
        return self._guarded(lambda atom, found, guarded: _Lift(atom, found, self.box, guarded).event())

    def clipped(self) -> Guarded:
        return self._guarded(_clipped)

    def _guarded(self, guard: Callable[[Atom, list[Excursion], Guarded], Any]) -> Guarded:
        guarded = Guarded(self.requirement, omitted=self.on_matrices)
        if new := {id(atom.source): guard(atom, found, guarded) for atom, found in self.switched.items()}:
            guarded.requirement = self.requirement.mapped(lambda item: new.get(id(item), item))
        return guarded


def _difference(atom: Atom) -> cp.Expression:
    return broadcast(atom.lhs - atom.rhs, atom.shape)


def _per_entry(atom: Atom, excursion: Excursion, values: cp.Expression, filler: float) -> list[cp.Expression]:
    """Expressions of the atom's shape, among which each entry finds the `values` of the argument's that it reads."""
    reads = reach(_difference(atom), excursion.node, excursion.edge.position)
    counts, tables = np.diff(reads.indptr), []
    for place in range(counts.max()):
        index = reads.indices[np.minimum(reads.indptr[:-1] + np.minimum(place, counts - 1), reads.nnz - 1)]
        picked = selection(index, values.size, 1.0 * (counts > 0)) @ flat(values)
        tables.append(reshaped(picked if counts.all() else picked + filler * (counts == 0), atom.shape))
    return tables


def _inside(atom: Atom, excursion: Excursion, depth: cp.Expression) -> list[cp.Constraint]:
    text = f"the domain of {show(excursion.node)}"
    return [spelled(table >= 0, text) for table in _per_entry(atom, excursion, depth, 1.0)]


def _clipped(atom: Atom, found: list[Excursion], guarded: Guarded) -> Any:
    inside: list[cp.Constraint] = []

    def clip(excursion: Excursion, arg: cp.Expression) -> cp.Expression:
        depth = excursion.depth(arg)
        inside.extend(
            _inside(atom, excursion, depth - excursion.floor if excursion.edge.kind is AtEdge.POLE else depth)
        )
        if excursion.omits_sliver:
            guarded.omitted = excursion.node
        return excursion.clipped(arg)

    lhs, rhs = with_arguments(atom.lhs <= atom.rhs, found, clip).args
    return all_of(spelled(lhs == rhs if atom.is_equality else lhs <= rhs, show(atom.source)), *inside, each=True)


class _Lift:
    """Of one atom of a convex event, which is needed either as it is or negated."""

    def __init__(self, atom: Atom, found: list[Excursion], box: Box, guarded: Guarded) -> None:
        self._atom, self._found, self._guarded = atom, found, guarded
        self._axes = axes_in(atom.source)
        self._sign = -1 if atom.negated else 1
        # Where the copies can be, and where it is enough for them to be while the atom is off.
        self._box, self._box_if_off = dict(box), dict(box)
        self._ties: list[cp.Constraint] = []
        self._copies: set[int] = set()
        self._is_private = True

    def event(self) -> Any:
        atom = self._atom
        if odd := next((e for e in self._found if not e.arg.is_concave()), None):
            self._guarded.omitted = odd.node
            return atom.source
        h = with_arguments(_difference(atom), self._found, self._copy)
        tree = h if (self._sign * h).is_convex() else split(h)
        self._is_private &= not isinstance(tree, Extreme)
        row = spelled(self._bounded(tree) <= 0, show(atom.source))
        if not atom.negated:
            return all_of(row, *self._ties, each=True)
        untied = (not_(tie, each=True) for tie in self._ties)
        return all_of(*(c for e in self._found for c in self._inside(e)), any_of(row, *untied, each=True), each=True)

    def _inside(self, excursion: Excursion) -> list[Any]:
        depth = excursion.depth(excursion.arg)
        if excursion.edge.kind is AtEdge.MOSTLY_POLE:
            self._guarded.omitted = excursion.node
        if excursion.edge.kind is not AtEdge.POLE:
            return _inside(self._atom, excursion, depth)
        return [not_(outside, each=True) for outside in (t <= 0 for t in _per_entry(self._atom, excursion, depth, 1.0))]

    def _variable(self, shape: tuple[int, ...], lo: Any, hi: Any, value: Callable[[], Array]) -> cp.Variable:
        bounds = [np.broadcast_to(end, shape).astype(float) for end in (lo, hi)]
        axis = next((axis for axis in self._axes if shape[:1] == (axis.size,)), None)
        variable = point_variable(axis, shape[1:], bounds=bounds) if axis else cp.Variable(shape, bounds=bounds)
        self._guarded.helpers.append((variable, partial(_within, value, *bounds)))
        return variable

    def _copy(self, excursion: Excursion, arg: cp.Expression) -> cp.Expression:
        atom, edge, most = self._atom, excursion.edge, excursion.most
        # While the atom is off, the copy need be no nearer to the edge than this.
        rest = edge.at + edge.has_pole * np.minimum(excursion.unit, np.where(most > 0, most / 2, np.inf))
        top = np.maximum(edge.at + most, rest)
        copy = self._variable(arg.shape, edge.at, top, partial(_copied, arg, edge.at, rest))
        longest = np.maximum(rest - edge.at - excursion.least, 0.0)
        shift = self._variable(arg.shape, 0.0, longest, partial(evaluate, copy - arg))
        self._guarded.constraints.append(copy == arg + shift if arg.is_affine() else copy <= arg + shift)
        self._box_if_off[id(copy)] = rest, top
        self._copies.add(id(copy))
        reads = reach(_difference(atom), excursion.node, edge.position)
        self._is_private &= bool(reads.sum(axis=0).max() <= 1)
        self._ties.append(
            spelled(reshaped(reads @ flat(shift), atom.shape) <= 0, f"the domain of {show(excursion.node)}")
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
        hi = np.maximum(interval(convex, self._box_if_off if self._is_private else self._box)[1], 0.0)
        bound = self._variable(
            convex.shape, np.minimum(interval(convex, self._box)[0], 0.0), hi, partial(evaluate, convex)
        )
        self._guarded.constraints.append(convex <= bound)
        return self._sign * bound


def _copied(arg: cp.Expression, edge: float, rest: Array) -> Array:
    value = evaluate(arg)
    return np.where(value > edge, value, rest)


def _within(value: Callable[[], Array], lo: Array, hi: Array) -> Array:
    return np.clip(np.nan_to_num(value()), lo, hi)
