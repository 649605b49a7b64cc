"""The form of an event that every method works on: rows, grouped into clauses, joined by gates."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.events.atoms import Atom
from cvxevent.events.gates import Gates, Threshold, batched
from cvxevent.events.normal_form import FALSE, Graph, Piece
from cvxevent.events.outliers import clipped
from cvxevent.events.tolerances import Tolerances
from cvxevent.events.views import View
from cvxevent.expressions.broadcasts import broadcast
from cvxevent.expressions.matrices import selection
from cvxevent.expressions.point import Point
from cvxevent.expressions.resize import narrowed
from cvxevent.expressions.trees import columns, evaluate

_ALIKE = 30.0
# A block with under one in so many of its piece's columns gets a tree of its own.
_NARROW = 16


@dataclass(frozen=True, eq=False)
class Block:
    """Rows `expr <= 0` that come from one piece of one atom; `span` is their place in the
    circuit.
    """

    piece: Piece
    columns: Array
    negated: bool
    span: slice
    tolerances: Tolerances

    def pick(self, table: Array) -> Array:
        """The block's columns of a table that broadcasts over its piece."""
        return table if table.shape[1] == 1 else table[:, self.columns]

    @cached_property
    def h(self) -> cp.Expression:
        is_narrow = _NARROW * len(self.columns) <= self.piece.expr.shape[1]
        return (narrowed if is_narrow else columns)(self.piece.expr, self.columns)

    @cached_property
    def signed(self) -> cp.Expression:
        """The rows without their limits, which take measuring."""
        return -self.h if self.negated else self.h

    @cached_property
    def limit(self) -> Any:
        """The rows are h <= limit, or negated -h <= limit. It is a table, or follows Parameters."""
        limit = self.tolerances.limit(self.piece, self.negated)
        if isinstance(limit, cp.Expression):
            return broadcast(columns(limit, self.columns), self.h.shape)
        return self.pick(limit)

    @cached_property
    def expr(self) -> cp.Expression:
        return self.clipped(self.rows_of(self.h))

    def clipped(self, rows: cp.Expression) -> cp.Expression:
        return (
            clipped(rows, self.unit, self.tolerances.implied_box) if self.tolerances.clips else rows
        )

    def rows_of(self, h: cp.Expression) -> cp.Expression:
        row = -h if self.negated else h
        limit = self.limit
        if isinstance(limit, cp.Expression):
            return row - limit
        if (limit == limit.flat[0]).all():
            return row - limit.flat[0] if limit.flat[0] else row
        return row - np.broadcast_to(limit, h.shape)

    @property
    def unit(self) -> Array:
        return self.pick(self.tolerances.unit(self.piece))

    @property
    def margin(self) -> Array:
        return self.pick(self.tolerances.margin(self.piece))

    def typical_size(self) -> Array:
        """The size of each column's data: its mean nonzero magnitude with the variables at 0, else
        its unit.
        """
        values = np.abs(evaluate(self.h, {id(v): np.zeros(v.shape) for v in self.piece.variables}))
        values[~np.isfinite(values)] = 0.0
        counts = np.count_nonzero(values, axis=0)
        return np.maximum(
            values.sum(axis=0) / np.maximum(counts, 1), self.unit * np.where(counts, 0.01, 1.0)
        )


class Circuit:
    """A clause holds when all of its rows and gates do; the event is clause 0.

    Where each column of the event is a requirement of its own, those are the first `n_roots`
    clauses.

    Every row and gate belongs to exactly one clause, and gates come parents first. So a
    mixed-integer form needs one binary per clause and point, and an AND of atoms needs just one.
    Tables of row values are N × n_rows.
    """

    def __init__(self, graph: Graph, roots: Array, tolerances: Tolerances) -> None:
        self.size = graph.size
        self.tolerances = tolerances
        self.gates: list[Gates] = []
        self.blocks: list[Block] = []
        self.n_rows = 0
        self.n_roots = len(roots)
        self.n_clauses = len(roots)
        # The clause and the row of each vertex of the graph, or -1.
        self.clause_of, is_head = self._assign_clauses(graph, roots)
        self.gates = batched(self.gates, self.n_clauses)
        self.row_of = np.full(graph.n_vertices, -1)
        owners = []
        for batch in graph.batches:
            clauses = self.clause_of[batch.start : batch.start + batch.count]
            used = np.flatnonzero(clauses >= 0)
            if batch.piece is not None and used.size:
                self.row_of[batch.start + used] = self.n_rows + np.arange(len(used))
                self._add_block(batch.piece, used, batch.negated)
                owners.append(clauses[used])
        constants = np.flatnonzero(roots <= FALSE)
        if constants.size:
            values = cp.Constant(1.0 * (roots[None, constants] == FALSE))
            atom = Atom(values <= 0.5, View((), np.zeros((self.size, 1), dtype=int)))
            self._add_block(
                Piece(atom, atom.table(atom.lhs - atom.rhs)), np.arange(len(constants)), False
            )
            owners.append(constants)
        self.owner = np.concatenate(owners)
        # Clauses that say the same of the same point, as in a rolling window, share a number here.
        has_twins = is_head.any() and any(view.repeats for view in graph.views)
        self.twins = self._find_twins(graph, self.clause_of, is_head) if has_twins else None
        # Nothing else reads them, and each column's circuit would keep them all.
        if not (graph.counts or graph.runs):
            self.clause_of = self.row_of = np.zeros(0, dtype=int)

    def _assign_clauses(self, graph: Graph, roots: Array) -> tuple[Array, Array]:
        """The clause of each vertex, or -1 if no root needs it; and which vertices have one of
        their own.
        """
        tops = np.flatnonzero(roots > FALSE)
        uses = np.bincount(roots[tops], minlength=graph.n_vertices)
        clause_of = np.full(graph.n_vertices, -1)
        is_head = np.zeros(graph.n_vertices, dtype=bool)
        needed = []
        for batch in reversed(graph.batches):
            if batch.children is not None and batch.threshold is not None:
                rows = np.flatnonzero(uses[batch.start : batch.start + batch.count])
                np.add.at(uses, batch.children[rows], 1)
                if rows.size:
                    needed.append((batch.start + rows, batch.children[rows], batch.threshold))

        def own_clauses(children: Array) -> Array:
            new = np.sort(children[clause_of[children] < 0])
            new = new[np.diff(new, prepend=-1) > 0]
            clause_of[new] = self.n_clauses + np.arange(len(new))
            is_head[new] = True
            self.n_clauses += len(new)
            return clause_of[children]

        def conjoin(owners: Array, children: Array) -> None:
            owners = np.broadcast_to(owners[:, None], children.shape)
            is_shared = uses[children] > 1
            clause_of[children[~is_shared]] = owners[~is_shared]
            if is_shared.any():
                shared = own_clauses(children[is_shared, None])
                self.gates.append(Gates(owners[is_shared], shared, Threshold.count(1, 1)))

        conjoin(tops, roots[tops, None])
        for vertices, children, threshold in needed:
            if threshold.is_conjunction:
                conjoin(clause_of[vertices], children)
            else:
                self.gates.append(Gates(clause_of[vertices], own_clauses(children), threshold))
        return clause_of, is_head

    def _find_twins(self, graph: Graph, clause_of: Array, is_head: Array) -> Array:
        twins = np.arange(self.size * self.n_clauses).reshape(self.size, -1, order="F")
        first = twins.size
        for batch in graph.batches:
            view = batch.view
            copies, columns = np.nonzero(is_head[batch.vertices])
            if view.repeats and len(copies):
                clauses = clause_of[batch.vertices[copies, columns]]
                # Forced copies are alike too: all the true ones, and all the false ones.
                forced = (
                    np.zeros(view.points.shape, dtype=int) if view.forced is None else view.forced
                )
                points = np.where(forced == 0, view.points, view.size + (forced > 0))
                twins[:, clauses] = first + points[:, copies] + (view.size + 2) * columns
                first += (view.size + 2) * batch.vertices.shape[1]
        return twins

    def _add_block(self, piece: Piece, used: Array, negated: bool) -> None:
        span = slice(self.n_rows, self.n_rows + len(used))
        self.blocks.append(Block(piece, used, negated, span, self.tolerances))
        self.n_rows += len(used)

    def under(self, tolerances: Tolerances) -> "Circuit":
        """The same logic, with other limits on its rows."""
        other = copy(self)
        other.tolerances = tolerances
        other.blocks = [replace(block, tolerances=tolerances) for block in self.blocks]
        return other

    def table(self, of_block: Callable[[Block], Array]) -> Array:
        """An N × n_rows table, from one that broadcasts over each block."""
        table = np.empty((self.size, self.n_rows))
        for block in self.blocks:
            table[:, block.span] = of_block(block)
        return table

    @property
    def units(self) -> Array:
        """The rows' units. Where they are alike the rows are taken to be in one unit, which no
        ranking depends on.
        """
        units = self.table(lambda block: block.unit)
        return np.full(units.shape, units.min()) if units.max() <= _ALIKE * units.min() else units

    @property
    def limits(self) -> Array:
        """Those of the rows, once the model is calibrated."""
        return self.table(lambda block: block.limit)

    @property
    def has_negations(self) -> bool:
        """Whether some row that a solver can move is a strict inequality."""
        return any(block.negated and not block.piece.atom.is_constant for block in self.blocks)

    @property
    def exprs(self) -> list[cp.Expression]:
        return [block.expr for block in self.blocks]

    @property
    def n_gates(self) -> int:
        return sum(map(len, self.gates))

    @cached_property
    def mandatory_clauses(self) -> Array:
        """Which clauses hold wherever every root does."""
        needed = np.arange(self.n_clauses) < self.n_roots
        for gates in self.gates:
            if gates.threshold.is_conjunction:
                needed[gates.children[needed[gates.owners]]] = True
        return needed

    @cached_property
    def mandatory(self) -> Array:
        """The same for the rows."""
        return self.mandatory_clauses[self.owner]

    @cached_property
    def uses(self) -> Array:
        """How many gates each clause is a child of."""
        children = [np.zeros(0, dtype=int), *(gates.children.ravel() for gates in self.gates)]
        return np.bincount(np.concatenate(children), minlength=self.n_clauses)

    def per_gate(self, number: Callable[[Threshold], float]) -> Array:
        return np.concatenate(
            [np.full(len(gates), number(gates.threshold)) for gates in self.gates]
        )

    @property
    def gate_owners(self) -> Array:
        return np.concatenate([np.zeros(0, dtype=int), *(gates.owners for gates in self.gates)])

    @property
    def gate_counts(self) -> sp.csr_array:
        """One row per gate, with the weights of its children."""
        return sp.vstack([gates.counts(self.n_clauses) for gates in self.gates], format="csr")

    @property
    def is_conjunction(self) -> bool:
        are_alone = self.n_roots == 1 or all(gates.threshold.is_conjunction for gates in self.gates)
        return are_alone and bool(self.mandatory.all())

    def gate_matrix(self) -> sp.csr_array:
        """G such that binaries y, one per clause, respect every gate when G @ y <= 0."""
        return (
            selection(self.gate_owners, self.n_clauses, self.per_gate(lambda t: t.k))
            - self.gate_counts
        )

    def values(self, point: Point) -> Array:
        known = point.known()
        return self.defined(np.hstack([evaluate(block.expr, known) for block in self.blocks]))

    def defined(self, rows: Array) -> Array:
        """The rows with +inf for NaN, since an atom that is undefined is false; if negated,
        -inf.
        """
        is_undefined = np.isnan(rows)
        if not is_undefined.any():
            return rows
        signs = self.table(
            lambda block: np.array(-1.0 if block.negated and block.piece.atom.is_partial else 1.0)
        )
        return np.where(is_undefined, signs * np.inf, rows)

    def excess(self, known: dict[int, Array], strict: bool = False) -> Array:
        """By how much each row misses what the check allows: it holds where this is <= 0."""
        table = self.table(lambda block: self.excess_of(block, known, strict))
        return np.where(np.isnan(table), np.inf, table)

    def excess_of(self, block: Block, known: dict[int, Array], strict: bool = False) -> Array:
        h = block.piece.values(known)
        allowed = self.tolerances.allowance(block.piece, known, h, strict and not block.negated)
        if block.negated and block.piece.atom.is_partial:  # An atom that is undefined is false.
            h = np.where(np.isnan(h), np.inf, h)
        forced = block.piece.forced
        if forced is not None:
            h = np.where(forced == 0, h, -forced)
            allowed = np.where(forced == 0, allowed, 0.0)
        return block.pick(np.nextafter(allowed, np.inf) - h if block.negated else h - allowed)

    def clause_values(self, rows: Array) -> Array:
        """Each clause's violation: the largest of its rows and of its gates' violations."""
        values = np.full((len(rows), self.n_clauses), -np.inf)
        _raise_to(values, self.owner, rows)
        for gates in reversed(self.gates):
            _raise_to(values, gates.owners, gates.threshold.violation(values[:, gates.children]))
        return values

    def violation(self, rows: Array) -> Array:
        """The event's violation at each point; it holds where this is <= 0."""
        return self.by_root(rows).squeeze(axis=1)

    def by_root(self, rows: Array) -> Array:
        """The same for each root."""
        return self.clause_values(rows)[:, : self.n_roots]

    def allows(self, enforced: Array) -> Array:
        """Whether the rows marked at each point are enough to make the event true."""
        return self.violation(np.where(enforced, 0.0, 1.0)) <= 0

    def implicant(self, rows: Array, roots: Array | bool = True) -> Array:
        """At each point, just enough rows to make the marked roots true; a gate takes its least
        violated children.
        """
        values = self.clause_values(rows) if self.gates else rows
        needed = np.zeros((len(rows), self.n_clauses), dtype=bool)
        needed[:, : self.n_roots] = roots
        for gates in self.gates:
            points, which = np.nonzero(needed[:, gates.owners])
            points, children = np.broadcast_arrays(points[:, None], gates.children[which])
            chosen = gates.threshold.implicant(values[points, children])
            needed[points[chosen], children[chosen]] = True
        return needed[:, self.owner]

    def refutation(self, rows: Array) -> Array:
        """At each point where the event fails, just enough of the most violated rows to show
        that.
        """
        values = self.clause_values(rows)
        points = np.arange(len(rows))[:, None]
        failing = np.zeros(values.shape, dtype=bool)
        failing[:, 0] = True
        for gates in self.gates:
            children = values[:, gates.children]
            is_worst = gates.threshold.violation(children) == values[:, gates.owners]
            chosen = (
                gates.threshold.negated().implicant(-children)
                & (is_worst & failing[:, gates.owners])[..., None]
            )
            np.logical_or.at(failing, (points[..., None], gates.children[None]), chosen)
        return failing[:, self.owner] & (rows == values[:, self.owner])


def _raise_to(values: Array, owners: Array, table: Array) -> None:
    """Raise each column values[:, owners[j]] to at least table[:, j]."""
    if len(owners) > 1:
        order = np.argsort(owners, kind="stable")
        owners, starts = np.unique(owners[order], return_index=True)
        table = (
            table[:, order]
            if len(owners) == len(order)
            else np.maximum.reduceat(table[:, order], starts, axis=1)
        )
    values[:, owners] = np.maximum(values[:, owners], table)
