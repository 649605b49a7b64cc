"""Push negations down to the rows, leaving a graph of threshold gates with shared subtrees."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array
from cvxevent.domains.base import Domain, factors_of
from cvxevent.events.atoms import Atom
from cvxevent.events.gates import Threshold
from cvxevent.events.logic import Along, Event, whole
from cvxevent.events.pieces import MAX_PIECES, Extreme, Tree, negate, split, split_through
from cvxevent.events.shapes import Shapes, counts_of, grouped, run_lengths
from cvxevent.events.views import View
from cvxevent.expressions.leaves import axes_in
from cvxevent.expressions.terms import TOL
from cvxevent.expressions.trees import columns, evaluate, show, spelled, substitute, variables_of

TRUE = 0
FALSE = 1
# A convex atom that is never negated is right as it stands; splitting pays only while it stays
# small.
_FEW_PIECES = 16

# How a part of the event is needed: through which view, and whether negated.
Need = tuple[View, bool]


@dataclass(frozen=True, eq=False)
class Piece:
    """An N × width table h of one atom. Its rows are h <= 0 and, negated, h >= margin.

    `forced` is 1 or -1 where h <= 0 simply counts as true or as false, and 0 elsewhere; h is 0
    there.
    """

    atom: Atom
    expr: cp.Expression
    forced: Array | None = None

    @property
    def variables(self) -> list[cp.Variable]:
        return variables_of(self.expr)

    def values(self, known: dict[int, Array]) -> Array:
        """NaN wherever the atom is undefined, even if that is in another of its pieces."""
        values = evaluate(self.expr, known)
        return (
            np.where(self.atom.is_undefined(known), np.nan, values)
            if self.atom.is_partial
            else values
        )


@dataclass(frozen=True, eq=False)
class Batch:
    """Vertices `start` onwards, one per copy and column in column-major order: a piece's rows, or
    gates.
    """

    start: int
    count: int
    view: View
    piece: Piece | None = None
    negated: bool = False
    children: Array | None = None  # One row per vertex.
    threshold: Threshold | None = None

    @property
    def vertices(self) -> Array:
        return np.arange(self.start, self.start + self.count).reshape(
            self.view.copies, -1, order="F"
        )


@dataclass(frozen=True, eq=False)
class VariableCount:
    """The vertices of the rows k <= m, one per count, and of each one's m steps k <= 0, ..., k <= m
    - 1.
    """

    caps: Array
    steps: Array


@dataclass(frozen=True, eq=False)
class Runs:
    """The vertices, copies × columns, of `persists`, and of its operand being true and being false
    there.
    """

    view: View
    along: Along
    gates: Array
    true: Array
    false: Array


class Graph:
    """An event in negation normal form. Vertices are numbered children first; equal batches are
    merged.

    Each part of the event becomes a table of vertices, with a row per copy in its view and a column
    per column.

    Attributes
    ----------
    roots, shape : the vertex of each column of the event, and the shape of those columns.
    parts : the operands that the event is the AND of, each with a vertex per root.
    counts, runs : the parts for which big-M has tighter rows than those of their gates.
    by_law : the domain's points stand for a random vector, so extremes of them alone are split too.
    is_constant : the event is the same at every point, so it is read at the first alone. Otherwise,
        under a count along the points, each would hold a copy of all the others.
    open_count : a count whose k is not one number at all points, if there is one.
    """

    def __init__(
        self,
        event: Event,
        domain: Domain,
        split_all: bool = False,
        by_law: bool = False,
        is_constant: bool = False,
        shapes: Shapes | None = None,
    ) -> None:
        shapes = shapes or Shapes(event, domain)
        # Children come first, so pickling this list never recurses far, however deep the event.
        self._order = shapes.order
        self.domain = domain
        self._split_all = split_all
        self.is_constant = is_constant
        self.size = 1 if is_constant else domain.size
        self.by_law = by_law
        self.pieces: list[Piece] = []
        self.atoms: list[Atom] = []
        self.batches: list[Batch] = []
        self.counts: list[VariableCount] = []
        self.runs: list[Runs] = []
        self.open_count: Event | None = None
        self.n_vertices = 2
        top = (
            View(factors_of(domain), np.zeros((1, 1), dtype=int))
            if is_constant
            else View.of(domain)
        )
        walk = _Walk(self, shapes, top)
        self.roots = walk.built[id(event), top, False][0]
        self.shape = shapes.root.columns
        self.parts = walk.conjuncts(event, top)

    @property
    def event(self) -> Event:
        return self._order[-1]

    @cached_property
    def views(self) -> list[View]:
        return list(dict.fromkeys(atom.view for atom in self.atoms))

    def fully_split(self) -> "Graph":
        """The same event with every piecewise-linear atom split, as negating its rows requires."""
        return Graph(self.event, self.domain, split_all=True, is_constant=self.is_constant)

    def substituted(self, values: dict[int, Array]) -> "Graph":
        """The same event with constants in place of some leaves, given by id()."""
        return self.mapped(lambda item: substitute(item, values))

    def at_present_counts(self) -> "Graph":
        """With numbers for each k that is a Parameter."""
        counts = [node._k for node in self._order if isinstance(node._k, cp.Expression)]
        fixed = {id(k): evaluate(k) for k in counts if k.is_constant() and not axes_in(k)}
        return self.mapped(lambda item: fixed.get(id(item), item)) if fixed else self

    def mapped(self, change: Callable[[Any], Any], law: Domain | None = None) -> "Graph":
        """The same logic, with a change to each constraint and to each k that is an expression; and
        under a `law`.

        A constraint may become an event with the same columns.
        """
        new: dict[int, Any] = {}
        for node in self._order:
            new[id(node)] = twin = copy(node)
            for op in (op for op in node._operands if id(op) not in new):
                new[id(op)] = change(op)
            twin._operands = [new[id(op)] for op in node._operands]
            twin._depth = 1 + max(getattr(op, "_depth", 0) for op in twin._operands)
            twin._k = change(node._k) if isinstance(node._k, cp.Expression) else node._k
        by_law = self.by_law or law is not None
        return Graph(
            new[id(self.event)], law or self.domain, by_law=by_law, is_constant=self.is_constant
        )

    def of(self, event: Event) -> "Graph":
        """Another event over the same points."""
        return Graph(event, self.domain, is_constant=self.is_constant)

    def parts_along(self) -> list[tuple[Event, Domain]]:
        """The events inside each `throughout`, and the products that they are over."""
        return [
            (whole(n._operands[0]), n._along.domain)
            for n in self._order
            if n._along and not n._along.window
        ]

    def add(self, count: int, view: View, **content: Any) -> Array:
        self.batches.append(Batch(self.n_vertices, count, view, **content))
        self.n_vertices += count
        return self.batches[-1].vertices


class _Walk:
    """Builds a graph. `built` has the vertices of each constraint and event, by its id() and its
    need.
    """

    def __init__(self, graph: Graph, shapes: Shapes, top: View) -> None:
        self._graph = graph
        self._shapes = shapes
        order = shapes.order
        self._inner: dict[tuple[int, View, bool], View] = {}
        self._merged: dict[tuple[Any, ...], Array] = {}
        self.built: dict[tuple[int, View, bool], Array] = {}
        needs: dict[int, dict[Need, None]] = {id(order[-1]): {(top, False): None}}
        for node in reversed(order):
            below = [
                need
                for view, negated in needs[id(node)]
                for need in self._operand_needs(node, view, negated)
            ]
            for op in node._operands:
                needs.setdefault(id(op), {}).update(dict.fromkeys(below))
        for (key, factors), atom in shapes.atoms.items():
            is_negated = any(negated for _, negated in needs[key])
            for view in dict.fromkeys(view for view, _ in needs[key] if view.factors == factors):
                senses = sorted(negated for other, negated in needs[key] if other is view)
                for negated, vertices in self._literals(
                    atom.through(view, is_negated), senses
                ).items():
                    self.built[key, view, negated] = vertices
        for node in order:
            for view, negated in needs[id(node)]:
                self.built[id(node), view, negated] = self._combine(node, view, negated)

    def _operand_view(self, node: Event, view: View) -> View:
        """That of a call with no domain of its own."""
        if not self._shapes.counts_points(node, view.factors):
            return view
        key = (id(node), view, False)
        if key not in self._inner:
            self._inner[key] = view.across()
        return self._inner[key]

    def _operand_needs(self, node: Event, view: View, negated: bool) -> list[Need]:
        along = node._along
        if along is None:
            senses = (
                [False, True]
                if node._kind == "exactly"
                else [negated != (node._kind in ("not_", "at_most"))]
            )
            return [(self._operand_view(node, view), sense) for sense in senses]
        key = id(node), view, negated and bool(along.window) and not along.is_cyclic
        if key not in self._inner and along.is_cyclic:
            steps = (
                np.arange(-1, along.window)
                if node._kind == "persists"
                else -np.arange(along.window)
            )
            self._inner[key] = view.around(along.domain, along.axis, steps, node._kind)
        elif key not in self._inner and along.window:
            widened = view.ahead if node._kind == "persists" else view.rolling
            self._inner[key] = widened(along.domain, along.axis, along.window, -1 if negated else 1)
        elif key not in self._inner:
            self._inner[key] = view.throughout(along.domain, along.axis)
        needs = [(self._inner[key], negated)]
        return [*needs, (view, not negated)] if node._kind == "persists" else needs

    def _literals(self, atom: Atom, senses: list[bool]) -> dict[bool, Array]:
        graph = self._graph
        view = atom.view
        h = _difference(atom.lhs, atom.rhs)
        graph.atoms.append(atom)
        fine_whole = not (graph._split_all or atom.negated or atom.is_equality) and h.is_convex()
        limit = _FEW_PIECES if fine_whole else MAX_PIECES
        tree = split_through(h, graph.domain.expr, limit) if graph.by_law else split(h, limit)
        pieces: dict[tuple[int, bool], Piece] = {}

        def visit(tree: Tree, negated: bool) -> Array:
            if isinstance(tree, Extreme):
                children = np.stack([visit(part, negated) for part in tree.parts], axis=-1)
                count = len(tree.parts)
                return self._gate(
                    Threshold.count(count if tree.is_max != negated else 1, count), children, view
                )
            # Where the view forces a literal, the two senses need opposite things of h.
            key = (id(tree), negated and view.forced is not None)
            if key not in pieces:
                forced = (
                    None
                    if view.forced is None
                    else np.tile(view.forced, atom.columns) * (-1 if negated else 1)
                )
                table = atom.table(tree)
                pieces[key] = Piece(
                    atom,
                    table if forced is None else cp.multiply(1.0 * (forced == 0), table),
                    forced,
                )
                graph.pieces.append(pieces[key])
            if (pieces[key], negated) not in self._merged:
                self._merged[pieces[key], negated] = graph.add(
                    atom.width, view, piece=pieces[key], negated=negated
                )
            return self._merged[pieces[key], negated]

        tree = Extreme(True, [tree, negate(tree)]) if atom.is_equality else tree
        return {negated: visit(tree, negated) for negated in senses}

    def _gate(
        self, threshold: Threshold, children: Array, view: View, k: Array | None = None
    ) -> Array:
        """One gate for each copy and column; `children` has a last axis for the gate's children.

        `k` replaces the threshold's, column by column.
        """
        kinds = np.c_[
            np.broadcast_to(threshold.k if k is None else k, children.shape[1]),
            np.minimum(children[0], 2),
        ]
        if (kinds == kinds[0]).all():
            return self._alike_gates(replace(threshold, k=kinds[0, 0]), children, view)
        vertices = np.empty(children.shape[:2], dtype=int)
        kinds, which = np.unique(kinds, return_inverse=True, axis=0)
        for index, kind in enumerate(kinds):
            chosen = which.ravel() == index
            vertices[:, chosen] = self._alike_gates(
                replace(threshold, k=kind[0]), children[:, chosen], view
            )
        return vertices

    def _alike_gates(self, threshold: Threshold, children: Array, view: View) -> Array:
        """Gates whose constant children are the same."""
        shape = children.shape[:-1]
        first = children[0, 0]
        kept = (first > FALSE) & (threshold.weights > 0)
        if not kept.all():
            k = threshold.k - threshold.weights[first == TRUE].sum()
            threshold = Threshold(k, threshold.weights[kept], threshold.step)
            children = children[..., kept]
        if threshold.k <= 0 or threshold.k > threshold.total:
            return np.full(shape, TRUE if threshold.k <= 0 else FALSE)
        if children.shape[-1] == 1:
            return children[..., 0]
        threshold = threshold.simplified()
        rows = children.reshape(-1, children.shape[-1], order="F")
        key = (threshold.k, threshold.weights.tobytes(), view, rows.tobytes())
        if key not in self._merged:
            self._merged[key] = self._graph.add(len(rows), view, children=rows, threshold=threshold)
        return self._merged[key]

    def _operands(self, node: Event, view: View, negated: bool) -> Array:
        inner = self._operand_view(node, view)
        tables = [self.built[id(op), inner, negated] for op in node._operands]
        return grouped(
            node,
            tables,
            self._shapes.of_operands(node, view.factors),
            self._shapes.of(node, view.factors),
        )

    def _combine(self, node: Event, view: View, negated: bool) -> Array:
        if node._along is not None:
            return self._along(node, view, negated)
        if node._kind == "not_":
            return self._operands(node, view, not negated)[..., 0]
        sides = []
        for counts_false in {"at_most": [True], "exactly": [False, True]}.get(node._kind, [False]):
            children = self._operands(node, view, counts_false != negated)
            m = children.shape[-1]
            if node._k is None:
                k: Any = np.full(1, m if node._kind == "all_of" else 1)
            else:
                k = counts_of(node, self._shapes.of(node, view.factors), view.size)
            k = m - k if counts_false else k
            if isinstance(k, cp.Expression):
                sides.append(self._stepped(node, k, children, view, negated))
            else:
                k = np.ceil(k - TOL * np.maximum(k, 1))
                sides.append(
                    self._gate(Threshold.count(0, m), children, view, m - k + 1 if negated else k)
                )
        return sides[0] if len(sides) == 1 else self._both(sides[0], sides[1], view, negated)

    def _both(self, first: Array, second: Array, view: View, negated: bool) -> Array:
        return self._gate(
            Threshold.count(1 if negated else 2, 2), np.stack([first, second], axis=-1), view
        )

    def _stepped(
        self, node: Event, k: cp.Expression, children: Array, view: View, negated: bool
    ) -> Array:
        """At least k of m children hold where k <= m, and m hold of them and the steps k <= 0, ...,
        k <= m - 1.
        """
        copies, width, m = children.shape
        levels = np.broadcast_to(
            np.repeat(np.arange(m, dtype=float), width), (k.shape[0], width * m)
        )
        rows = k <= m, columns(k, np.tile(np.arange(width), m)) <= levels
        text = f"k = {show(cp.Expression.cast_to_const(node._k))} of {node._kind}"
        caps, steps = (
            self._literals(Atom(spelled(row, text), view, negated), [negated])[negated]
            for row in rows
        )
        steps = steps.reshape(copies, width, m, order="F")
        threshold = Threshold.count(m, 2 * m)
        enough = self._gate(
            threshold.negated() if negated else threshold, np.dstack([children, steps]), view
        )
        self._graph.open_count = node
        if not (negated or k.is_constant()) and view.forced is None:
            self._graph.counts.append(VariableCount(caps.ravel(), steps.reshape(-1, m)))
        return self._both(caps, enough, view, negated)

    def _along(self, node: Event, view: View, negated: bool) -> Array:
        along = node._along
        operand = node._operands[0]
        inner, _ = self._operand_needs(node, view, negated)[0]
        assert along is not None
        children = self.built[id(operand), inner, negated]
        # A constant has no rows that the view could force.
        for constant in (TRUE, FALSE):
            if along.window and (children == constant).any():
                rows = self._literals(
                    Atom(cp.Constant(float(constant == FALSE)) <= 0.5, inner), [False]
                )[False]
                children = np.where(children == constant, rows, children)
        if node._kind == "rolling" and view.is_window_along(along.axis) and not along.is_cyclic:
            return self._within_window(node, children, view, negated)
        children = children.reshape(view.copies, -1, children.shape[1], order="F").swapaxes(1, 2)
        if node._kind == "persists":
            return self._persisting(
                node, children, self.built[id(operand), view, not negated], view, negated
            )
        if isinstance(node._k, int):
            threshold = Threshold.count(node._k, along.window)
        else:
            threshold = Threshold.share(along.alpha, factors_of(along.domain)[along.axis].weights)
        return self._gate(threshold.negated() if negated else threshold, children, view)

    def _within_window(self, node: Event, children: Array, view: View, negated: bool) -> Array:
        """A window inside another shares its copies with its neighbours.

        One more child says that it is not full.
        """
        along = node._along
        k = node._k
        assert along is not None and view.window is not None and isinstance(k, int)
        copies = np.arange(view.copies)[:, None] + view.window.base.copies * np.arange(along.window)
        places = np.indices(along.domain.shape)[along.axis].ravel()
        is_unfilled = Atom(cp.Constant(1.0 * (places >= along.window - 1)) <= 0.5, view, negated)
        unfilled = self._literals(is_unfilled, [negated])[negated]
        children = children[copies].swapaxes(1, 2)
        children = np.dstack([children, np.broadcast_to(unfilled, children.shape[:2])])
        threshold = Threshold(k, np.append(np.ones(along.window), k))
        return self._gate(threshold.negated() if negated else threshold, children, view)

    def _persisting(
        self, node: Event, ahead: Array, false: Array, view: View, negated: bool
    ) -> Array:
        """It was true a point before, or is true at all the points ahead, or is false here."""
        along = node._along
        assert along is not None
        lengths, before = run_lengths(node, self._shapes.of(node, view.factors))
        gates = np.full(false.shape, FALSE if negated else TRUE)
        capped = np.minimum(lengths, along.window)
        for length in np.unique(capped[capped > 1]).tolist():
            chosen = capped == length
            threshold = Threshold(length, np.r_[length, np.ones(length), length])
            children = np.dstack([ahead[:, chosen, : length + 1], false[:, chosen]])
            gates[:, chosen] = self._gate(
                threshold.negated() if negated else threshold, children, view
            )
            if not (negated or view.repeats) and (false > FALSE).all():
                runs = Runs(
                    view,
                    replace(along, window=length),
                    gates[:, chosen],
                    children[..., 1],
                    false[:, chosen],
                )
                self._graph.runs.append(runs)
        owed = np.where(before > 0, np.clip(lengths - before, 0, along.window), -1)
        for length in np.unique(owed[owed >= 0]).tolist():
            chosen = owed == length
            gates[:, chosen] = self._after_history(
                along, gates[:, chosen], ahead[:, chosen, 1 : length + 1], view, negated
            )
        return gates

    def _after_history(
        self, along: Along, usual: Array, owed: Array, view: View, negated: bool
    ) -> Array:
        """At the first point, the run that began before needs the points `owed`.

        Later the `usual` rule holds.
        """
        is_first = np.indices(along.domain.shape)[along.axis].ravel() == 0

        def unless(marked: Array, rule: Array) -> Array:
            excused = self._literals(
                Atom(cp.Constant(1.0 * marked) >= 0.5, view, negated), [negated]
            )[negated]
            return self._both(np.broadcast_to(excused, rule.shape), rule, view, not negated)

        count = owed.shape[-1]
        if not count:
            return unless(is_first, usual)
        is_paid = self._gate(Threshold.count(1 if negated else count, count), owed, view)
        return self._both(unless(is_first, usual), unless(~is_first, is_paid), view, negated)

    def conjuncts(self, event: Event, top: View) -> list[Array]:
        parts: list[Array] = []
        seen: set[int] = set()
        stack = [(event, False)]  # With whether its columns are operands of their own.
        while stack:
            node, is_pooled = stack.pop()
            if id(node) in seen:
                continue
            seen.add(id(node))
            if not (isinstance(node, Event) and self._is_conjunction(node, top)) or (
                is_pooled and node._has_columns
            ):
                vertices = self.built[id(node), top, False][0]
                parts += list(vertices) if is_pooled else [vertices]
            elif node._axes:
                parts += list(self._operands(node, top, False)[0].T)
            else:
                stack += [(op, not node._each) for op in reversed(node._operands)]
        return [np.broadcast_to(part, self._shapes.root.width) for part in parts]

    def _is_conjunction(self, node: Event, top: View) -> bool:
        if node._kind == "at_least" and isinstance(node._k, int):
            return bool(node._k == self._operands(node, top, False).shape[-1])
        return node._kind == "all_of"


def _difference(lhs: cp.Expression, rhs: cp.Expression) -> cp.Expression:
    """lhs - rhs, without a side that is a plain 0: CVXPY would compile it entry by entry."""
    is_lhs_zero, is_rhs_zero = (
        type(side) is cp.Constant and side.size == 1 and side.is_zero() for side in (lhs, rhs)
    )
    if is_rhs_zero:
        return lhs
    return -rhs if is_lhs_zero else lhs - rhs
