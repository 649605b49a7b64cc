"""What the two disjunctive forms share: binaries that equal the truth of rows, gates and clauses.

An atom with several pieces gets one binary for each, so `abs(f) <= c` is the paper's three-way
split: too high, too low, or neither.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array
from cvxevent.events.circuit import Block
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.trees import columns, selection
from cvxevent.reformulations.base import Context, repeated, within_budget
from cvxevent.reformulations.m_values import Release


@dataclass(frozen=True)
class Disjunction:
    """h <= 0 where `true` is 1, and h >= margin where it is 0."""

    block: Block
    h: cp.Expression
    true: cp.Variable
    margin: float

    @property
    def rows(self) -> list[cp.Expression]:
        return [self.h, self.margin - self.h]

    def big_m(self, requirement: Requirement, context: Context, given: float | None = None) -> list[Release]:
        """Both sides as big-M rows."""
        releases = [Release(off, requirement, context) for off in (1 - self.true, self.true)]
        for release, expr in zip(releases, self.rows, strict=True):
            release.add(self.block, expr, np.arange(expr.shape[1]), given)
        return releases


def disjunctions(requirement: Requirement, context: Context) -> tuple[list[Disjunction], list[cp.Constraint]]:
    """One disjunction per piece, and the constraints that tie the event and the budget to their binaries."""
    circuit = requirement.circuit
    size = circuit.size
    used: dict[int, Array] = {}
    for block in circuit.blocks:
        used[id(block.piece)] = np.union1d(used.get(id(block.piece), block.columns), block.columns)
    found: dict[int, Disjunction] = {}
    members = []
    for block in circuit.blocks:
        key = id(block.piece)
        if key not in found:
            # Forbidding 0 < h < margin could cut off the optimum. ce.solve reports no binaries, so it
            # closes that gap wherever the logic does not need the atom to be false.
            margin = circuit.margin if block.piece.atom.negated or not context.once else 0.0
            true = cp.Variable((size, len(used[key])), boolean=True)
            found[key] = Disjunction(block, columns(block.piece.expr, used[key]), true, margin)
        truth = columns(found[key].true, np.searchsorted(used[key], block.columns))
        members.append(1 - truth if block.negated else truth)

    clauses = cp.Variable((size, circuit.n_clauses), boolean=True)
    constraints = [within_budget(requirement, context, 1 - clauses[:, 0])]
    owners = np.array([*circuit.owner, *(gate.owner for gate in circuit.gates)])
    if circuit.gates:
        gates = cp.Variable((size, len(circuit.gates)), boolean=True)
        count = clauses @ -circuit.gate_matrix().minimum(0).T
        k = repeated(size, [gate.k for gate in circuit.gates])
        m = repeated(size, [len(gate.children) for gate in circuit.gates])
        constraints += [cp.multiply(k, gates) <= count, count <= k - 1 + cp.multiply(m - k + 1, gates)]
        members.append(gates)
    table = cp.hstack(members)
    constraints += [
        columns(clauses, owners) <= table,
        (1 - table) @ selection(owners, circuit.n_clauses) >= 1 - clauses,
    ]
    return list(found.values()), constraints
