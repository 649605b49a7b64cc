"""The form of an event that every method works on: rows, grouped into clauses, joined by gates."""

from collections import Counter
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
from cvxevent.events.normal_form import FALSE, TRUE, Graph, Literal, Piece, Threshold
from cvxevent.events.tolerances import Tolerances
from cvxevent.expressions.broadcasts import broadcast
from cvxevent.expressions.trees import columns, evaluate

_ALIKE = 30.0


@dataclass(frozen=True, eq=False)
class Block:
    """Rows `expr <= 0` that come from one piece of one atom; `span` is their place in the circuit."""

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
        return columns(self.piece.expr, self.columns)

    @cached_property
    def limit(self) -> Any:
        """The rows are h <= limit, or negated -h <= limit. It is a table, or follows Parameters."""
        limit = self.tolerances.limit(self.piece, self.negated)
        if isinstance(limit, cp.Expression):
            return broadcast(columns(limit, self.columns), self.h.shape)
        return self.pick(limit)

    @cached_property
    def expr(self) -> cp.Expression:
        return self.rows_of(self.h)

    def rows_of(self, h: cp.Expression) -> cp.Expression:
        row, limit = -h if self.negated else h, self.limit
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
        """The size of each column's data: its mean nonzero magnitude with the variables at 0, else its unit."""
        values = np.abs(evaluate(self.h, {id(v): np.zeros(v.shape) for v in self.piece.variables}))
        values[~np.isfinite(values)] = 0.0
        counts = np.count_nonzero(values, axis=0)
        return np.maximum(values.sum(axis=0) / np.maximum(counts, 1), self.unit * np.where(counts, 0.01, 1.0))


@dataclass(frozen=True, eq=False)
class Gate:
    """Clause `owner` needs at least `k` of the clauses `children`."""

    owner: int
    k: int
    children: Array


class Circuit:
    """A clause holds when all of its rows and gates do; the event is clause 0.

    Every row and gate belongs to exactly one clause, and gates come parents first. So a
    mixed-integer form needs one binary per clause and point, and an AND of atoms needs just one.
    Tables of row values are N × n_rows.
    """

    def __init__(self, graph: Graph, root: int, tolerances: Tolerances) -> None:
        self.size, self.tolerances = graph.size, tolerances
        self.gates: list[Gate] = []
        self.blocks: list[Block] = []
        self.n_rows, self.n_clauses = 0, 1
        if root in (TRUE, FALSE):
            atom = Atom(cp.Constant(float(root == FALSE)) <= 0.5, self.size)
            self._add_block(Piece(atom, atom.table(atom.lhs - atom.rhs)), np.zeros(1, dtype=int), False)
            self.owner = np.zeros(1, dtype=int)
            return
        groups: dict[tuple[int, bool], list[tuple[int, int]]] = {}
        for literal, clause in self._assign_clauses(graph, root):
            groups.setdefault((literal.piece, literal.negated), []).append((literal.column, clause))
        owners = []
        for (piece, negated), members in sorted(groups.items()):
            used, clauses = np.array(sorted(members)).T
            self._add_block(graph.pieces[piece], used, negated)
            owners.append(clauses)
        self.owner = np.concatenate(owners)

    def _assign_clauses(self, graph: Graph, root: int) -> list[tuple[Literal, int]]:
        uses = Counter({root: 1})
        for number in range(root, FALSE, -1):
            vertex = graph.vertices[number]
            if number in uses and isinstance(vertex, Threshold):
                uses.update(vertex.children)
        clause_of = {root: 0}

        def own_clause(child: int) -> int:
            if child not in clause_of:
                clause_of[child] = self.n_clauses
                self.n_clauses += 1
            return clause_of[child]

        literals = []
        for number in sorted(uses, reverse=True):
            vertex, clause = graph.vertices[number], clause_of[number]
            if isinstance(vertex, Literal):
                literals.append((vertex, clause))
            elif vertex.k < len(vertex.children):
                self.gates.append(Gate(clause, vertex.k, np.array([own_clause(c) for c in vertex.children])))
            else:
                for child in vertex.children:
                    if uses[child] == 1:
                        clause_of[child] = clause
                    else:
                        self.gates.append(Gate(clause, 1, np.array([own_clause(child)])))
        return literals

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
        """The rows' units. Where they are alike the rows are taken to be in one unit, which no ranking depends on."""
        units = self.table(lambda block: block.unit)
        return np.full(units.shape, units.min()) if units.max() <= _ALIKE * units.min() else units

    @property
    def has_negations(self) -> bool:
        """Whether some row that a solver can move is a strict inequality."""
        return any(block.negated and not block.piece.atom.is_constant for block in self.blocks)

    @property
    def exprs(self) -> list[cp.Expression]:
        return [block.expr for block in self.blocks]

    @cached_property
    def mandatory(self) -> Array:
        """Which rows hold wherever the event does."""
        needed = np.arange(self.n_clauses) == 0
        for gate in self.gates:
            if needed[gate.owner] and gate.k == len(gate.children):
                needed[gate.children] = True
        return needed[self.owner]

    @property
    def is_conjunction(self) -> bool:
        return bool(self.mandatory.all())

    def gate_matrix(self) -> sp.csr_array:
        """G such that binaries y, one per clause, respect every gate when G @ y <= 0."""
        rows = np.concatenate([np.full(len(gate.children) + 1, i) for i, gate in enumerate(self.gates)])
        clauses = np.concatenate([[gate.owner, *gate.children] for gate in self.gates])
        data = np.concatenate([[gate.k, *[-1.0] * len(gate.children)] for gate in self.gates])
        return sp.csr_array((data, (rows, clauses)), shape=(len(self.gates), self.n_clauses))

    def values(self, known: dict[int, Array] | None = None) -> Array:
        """The rows at the variables' current values, with +inf where one is undefined."""
        known = {} if known is None else known
        table = np.hstack([evaluate(block.expr, known) for block in self.blocks])
        return np.where(np.isnan(table), np.inf, table)

    def violations(self) -> Array:
        """`values` with each row in its own unit, so that rows can be ranked against each other."""
        return self.values() / self.units

    def excess(self, known: dict[int, Array] | None = None) -> Array:
        """By how much each row misses what the check allows: it holds where this is <= 0."""
        known = {} if known is None else known
        table = self.table(lambda block: self.excess_of(block, known))
        return np.where(np.isnan(table), np.inf, table)

    def excess_of(self, block: Block, known: dict[int, Array]) -> Array:
        h = block.piece.values(known)
        allowed = self.tolerances.allowance(block.piece, known, h)
        return block.pick(np.nextafter(allowed, np.inf) - h if block.negated else h - allowed)

    def clause_values(self, rows: Array) -> Array:
        """Each clause's violation: the largest of its rows and of each gate's k-th smallest child."""
        order = np.argsort(self.owner, kind="stable")
        clauses, starts = np.unique(self.owner[order], return_index=True)
        values = np.full((len(rows), self.n_clauses), -np.inf)
        values[:, clauses] = np.maximum.reduceat(rows[:, order], starts, axis=1)
        for gate in reversed(self.gates):
            kth = np.partition(values[:, gate.children], gate.k - 1, axis=1)[:, gate.k - 1]
            np.maximum(values[:, gate.owner], kth, out=values[:, gate.owner])
        return values

    def violation(self, rows: Array) -> Array:
        """The event's violation at each point; it holds where this is <= 0."""
        return self.clause_values(rows)[:, 0]

    def allows(self, enforced: Array) -> Array:
        """Whether the rows marked at each point are enough to make the event true."""
        return self.violation(np.where(enforced, 0.0, 1.0)) <= 0

    def implicant(self, rows: Array) -> Array:
        """At each point, just enough rows to make the event true: each gate takes its least violated children."""
        if not self.gates:
            return np.ones(rows.shape, dtype=bool)
        values = self.clause_values(rows)
        needed = np.zeros(values.shape, dtype=bool)
        needed[:, 0] = True
        for gate in self.gates:
            points = np.flatnonzero(needed[:, gate.owner])[:, None]
            best = np.argsort(values[points, gate.children], axis=1, kind="stable")[:, : gate.k]
            needed[points, gate.children[best]] = True
        return needed[:, self.owner]
