"""Push negations down to the rows, leaving a graph of threshold gates with shared subtrees."""

from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array
from cvxevent.domains.base import Domain, factors_of
from cvxevent.errors import BadValue
from cvxevent.events.atoms import Atom, check_lengths
from cvxevent.events.gates import Threshold
from cvxevent.events.logic import Event
from cvxevent.events.misreadings import check_reading
from cvxevent.events.pieces import MAX_PIECES, Extreme, Tree, negate, split
from cvxevent.events.views import View
from cvxevent.expressions.trees import evaluate, substitute, variables_of

TRUE, FALSE = 0, 1
# A convex atom that is never negated is right as it stands; splitting pays only while it stays small.
_FEW_PIECES = 16

# How a part of the event is needed: through which view, and whether negated.
Need = tuple[View, bool]


@dataclass(frozen=True, eq=False)
class Piece:
    """An N × width table h of one atom. Its rows are h <= 0 and, negated, h >= margin.

    `forced` is 1 or -1 where h <= 0 simply counts as true or as false, and 0 elsewhere; h is 0 there.
    """

    atom: Atom
    expr: cp.Expression
    forced: Array | None = None

    @property
    def variables(self) -> list[cp.Variable]:
        return variables_of(self.expr)

    def values(self, known: dict[int, Array]) -> Array:
        return evaluate(self.expr, known)


@dataclass(frozen=True, eq=False)
class Batch:
    """Vertices `start` onwards, one per copy and column in column-major order: a piece's rows, or gates."""

    start: int
    count: int
    view: View
    piece: Piece | None = None
    negated: bool = False
    children: Array | None = None  # One row per vertex.
    threshold: Threshold | None = None

    @property
    def vertices(self) -> Array:
        return np.arange(self.start, self.start + self.count).reshape(self.view.copies, -1, order="F")


class Graph:
    """An event in negation normal form. Vertices are numbered children first; equal batches are merged.

    Each part of the event becomes a table of vertices, with a row per copy in its view and a column per column.

    Doubtful readings give a warning only when the event is read for the first time.

    Attributes
    ----------
    root : the vertex of the whole event.
    parts : the vertices of the operands that the event is the AND of.
    """

    def __init__(self, event: Event, domain: Domain, split_all: bool = False, is_first: bool = True) -> None:
        # Children come first, so pickling this list never recurses far, however deep the event.
        self._order = order = _children_first(event)
        self._domain, self.size, self._split_all = domain, domain.size, split_all
        self.pieces: list[Piece] = []
        self.atoms: list[Atom] = []
        self.batches: list[Batch] = []
        self.n_vertices = 2
        top = View.of(domain)
        walk = _Walk(self, order, top, is_first)
        self.root = int(walk.built[id(event), top, False][0, 0])
        self.parts = walk.conjuncts(event, top)

    @property
    def event(self) -> Event:
        return self._order[-1]

    @cached_property
    def views(self) -> list[View]:
        return list(dict.fromkeys(atom.view for atom in self.atoms))

    def fully_split(self) -> "Graph":
        """The same event with every piecewise-linear atom split, as negating its rows requires."""
        return Graph(self.event, self._domain, split_all=True, is_first=False)

    def substituted(self, values: dict[int, Array]) -> "Graph":
        """The same event with constants in place of some leaves, given by id()."""
        new: dict[int, Any] = {}
        for node in self._order:
            new[id(node)] = copy(node)
            for op in (op for op in node._operands if id(op) not in new):
                new[id(op)] = substitute(op, values)
            new[id(node)]._operands = [new[id(op)] for op in node._operands]
        return Graph(new[id(self.event)], self._domain, is_first=False)

    def parts_along(self) -> list[tuple[Event, Domain]]:
        """The events inside each `throughout`, and the products that they are over."""
        return [(n._operands[0], n._along.domain) for n in self._order if n._along and not n._along.window]

    def add(self, count: int, view: View, **content: Any) -> Array:
        self.batches.append(Batch(self.n_vertices, count, view, **content))
        self.n_vertices += count
        return self.batches[-1].vertices


class _Walk:
    """Builds a graph. `built` has the vertices of each constraint and event, by its id() and its need."""

    def __init__(self, graph: Graph, order: list[Event], top: View, is_first: bool) -> None:
        self._graph = graph
        self._inner: dict[tuple[int, View, bool], View] = {}
        self._merged: dict[tuple[Any, ...], Array] = {}
        self._shapes: dict[tuple[int, View], tuple[int, ...]] = {}
        self.built: dict[tuple[int, View, bool], Array] = {}
        needs: dict[int, dict[Need, None]] = {id(order[-1]): {(top, False): None}}
        for node in reversed(order):
            below = [need for view, negated in needs[id(node)] for need in self._operand_needs(node, view, negated)]
            for op in node._operands:
                needs.setdefault(id(op), {}).update(dict.fromkeys(below))
        sources = {id(op): op for node in order for op in node._operands if not isinstance(op, Event)}
        atoms = {
            (key, view): Atom(source, view, any(negated for _, negated in needs[key]))
            for key, source in sources.items()
            for view in dict.fromkeys(view for view, _ in needs[key])
        }
        check_lengths(list(atoms.values()), is_first)
        for (key, view), atom in atoms.items():
            self._shapes[key, view] = atom.column_shape
            for negated, vertices in self._literals(atom, sorted(n for v, n in needs[key] if v is view)).items():
                self.built[key, view, negated] = vertices
        for node in order:
            for view, _ in needs[id(node)]:
                self._shapes[id(node), view] = self._column_shape(node, view)
            if is_first and node._along is None:
                check_reading(node, [int(np.prod(self._shapes[id(op), view])) for op in node._call.operands])
            for view, negated in needs[id(node)]:
                self.built[id(node), view, negated] = self._combine(node, view, negated)

    def _operand_needs(self, node: Event, view: View, negated: bool) -> list[Need]:
        if (along := node._along) is None:
            senses = [False, True] if node._kind == "exactly" else [negated != (node._kind in ("not_", "at_most"))]
            return [(view, sense) for sense in senses]
        key = id(node), view, negated and bool(along.window)
        if key not in self._inner and along.window:
            self._inner[key] = view.rolling(along.domain, along.axis, along.window, -1 if negated else 1)
        elif key not in self._inner:
            self._inner[key] = view.throughout(along.domain, along.axis)
        return [(self._inner[key], negated)]

    def _column_shape(self, node: Event, view: View) -> tuple[int, ...]:
        shapes = {self._shapes[id(op), view] for op in node._operands} - {()} if node._each else set()
        if len(shapes) > 1:
            raise BadValue(
                f"`{node!r}` goes column by column, but its operands have columns of the shapes "
                f"{' and '.join(map(str, sorted(shapes)))}. Give them the same columns, or a single one."
            )
        return shapes.pop() if shapes else ()

    def _literals(self, atom: Atom, senses: list[bool]) -> dict[bool, Array]:
        graph, view, h = self._graph, atom.view, _difference(atom.lhs, atom.rhs)
        graph.atoms.append(atom)
        fine_whole = not (graph._split_all or atom.negated or atom.is_equality) and h.is_convex()
        tree = split(h, _FEW_PIECES if fine_whole else MAX_PIECES)
        pieces: dict[tuple[int, bool], Piece] = {}

        def visit(tree: Tree, negated: bool) -> Array:
            if isinstance(tree, Extreme):
                children = np.stack([visit(part, negated) for part in tree.parts], axis=-1)
                count = len(tree.parts)
                return self._gate(Threshold.count(count if tree.is_max != negated else 1, count), children, view)
            # Where the view forces a literal, the two senses need opposite things of h.
            if (key := (id(tree), negated and view.forced is not None)) not in pieces:
                forced = None if view.forced is None else np.tile(view.forced, atom.columns) * (-1 if negated else 1)
                table = atom.table(tree)
                pieces[key] = Piece(atom, table if forced is None else cp.multiply(1.0 * (forced == 0), table), forced)
                graph.pieces.append(pieces[key])
            if (pieces[key], negated) not in self._merged:
                self._merged[pieces[key], negated] = graph.add(atom.width, view, piece=pieces[key], negated=negated)
            return self._merged[pieces[key], negated]

        tree = Extreme(True, [tree, negate(tree)]) if atom.is_equality else tree
        return {negated: visit(tree, negated) for negated in senses}

    def _gate(self, threshold: Threshold, children: Array, view: View) -> Array:
        """One gate for each copy and column; `children` has a last axis for the gate's children."""
        shape, first = children.shape[:-1], children[0, 0]
        kept = (first > FALSE) & (threshold.weights > 0)
        if not kept.all():
            k = threshold.k - threshold.weights[first == TRUE].sum()
            threshold, children = Threshold(k, threshold.weights[kept], threshold.step), children[..., kept]
        if threshold.k <= 0 or threshold.k > threshold.total:
            return np.full(shape, TRUE if threshold.k <= 0 else FALSE)
        if children.shape[-1] == 1:
            return children[..., 0]
        threshold = threshold.simplified()
        rows = children.reshape(-1, children.shape[-1], order="F")
        if (key := (threshold.k, threshold.weights.tobytes(), view, rows.tobytes())) not in self._merged:
            self._merged[key] = self._graph.add(len(rows), view, children=rows, threshold=threshold)
        return self._merged[key]

    def _combine(self, node: Event, view: View, negated: bool) -> Array:
        if node._along is not None:
            return self._along(node, view, negated)

        def operands(negate: bool) -> Array:
            tables = [self.built[id(op), view, negate] for op in node._operands]
            return np.stack(np.broadcast_arrays(*tables), axis=-1) if node._each else np.hstack(tables)[:, None]

        def at_least(k: int, negate: bool) -> Array:
            children = operands(negate)
            threshold = Threshold.count(k, children.shape[-1])
            return self._gate(threshold.negated() if negate else threshold, children, view)

        k = node._k or 0
        if node._kind == "not_":
            return operands(not negated)[..., 0]
        if node._kind == "at_most":
            return at_least(k + 1, not negated)
        if node._kind == "exactly":
            both = np.stack([at_least(k, negated), at_least(k + 1, not negated)], axis=-1)
            return self._gate(Threshold.count(1 if negated else 2, 2), both, view)
        return at_least({"all_of": operands(negated).shape[-1], "any_of": 1}.get(node._kind, k), negated)

    def _along(self, node: Event, view: View, negated: bool) -> Array:
        along, [(inner, _)] = node._along, self._operand_needs(node, view, negated)
        assert along is not None
        children = self.built[id(node._operands[0]), inner, negated]
        if along.window and children[0, 0] <= FALSE:  # A constant has no rows that the view could force.
            constant = cp.Constant(float(children[0, 0] == FALSE)) <= 0.5
            children = self._literals(Atom(constant, inner), [False])[False]
        if along.window:
            threshold = Threshold.count(node._k or 1, along.window)
        else:
            threshold = Threshold.share(along.alpha, factors_of(along.domain)[along.axis].weights)
        children = children.reshape(view.copies, -1, order="F")[:, None]
        return self._gate(threshold.negated() if negated else threshold, children, view)

    def conjuncts(self, event: Event, top: View) -> list[int]:
        parts: list[int] = []
        seen: set[int] = set()
        stack = [event]
        while stack:
            node = stack.pop()
            if id(node) in seen:
                continue
            seen.add(id(node))
            if isinstance(node, Event) and self._is_conjunction(node, top):
                stack.extend(reversed(node._operands))
            else:
                parts += self.built[id(node), top, False][0].tolist()
        return parts

    def _is_conjunction(self, node: Event, top: View) -> bool:
        if node._kind == "at_least" and not node._each:
            return node._k == sum(self.built[id(op), top, False].size for op in node._operands)
        return node._kind == "all_of" and not node._each


def _difference(lhs: cp.Expression, rhs: cp.Expression) -> cp.Expression:
    """lhs - rhs, without a side that is a plain 0: CVXPY would compile it entry by entry."""
    is_zero = [type(side) is cp.Constant and side.size == 1 and side.is_zero() for side in (lhs, rhs)]
    return lhs if is_zero[1] else -rhs if is_zero[0] else lhs - rhs


def _children_first(event: Event) -> list[Event]:
    """The distinct events under `event`. No recursion, since a chain of `&` can be very deep."""
    found, stack = {id(event): event}, [event]
    while stack:
        for op in stack.pop()._operands:
            if isinstance(op, Event) and id(op) not in found:
                found[id(op)] = op
                stack.append(op)
    return sorted(found.values(), key=lambda node: node._depth)
