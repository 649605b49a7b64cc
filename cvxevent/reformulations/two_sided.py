"""What the two disjunctive forms share: binaries that equal the truth of rows, gates and clauses.

An atom with several pieces gets one binary for each, so `abs(f) <= c` is the paper's three-way
split: too high, too low, or neither.
"""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from cvxevent.events.circuit import Block
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.matrices import selection
from cvxevent.expressions.trees import columns
from cvxevent.reformulations.base import Context, repeated, within_budget
from cvxevent.reformulations.m_values import Release


@dataclass(frozen=True)
class Disjunction:
    """rows[0] <= 0 where `true` is 1, and rows[1] <= 0 where it is 0: a block's h is true, or it is
    false.
    """

    block: Block
    true: cp.Variable
    rows: tuple[cp.Expression, cp.Expression]

    def big_m(
        self, requirement: Requirement, context: Context, given: float | None = None
    ) -> list[Release]:
        """Both sides as big-M rows."""
        releases = [Release(off, requirement, context) for off in (1 - self.true, self.true)]
        for release, expr in zip(releases, self.rows, strict=True):
            release.add(self.block, expr, np.arange(expr.shape[1]), given)
        return releases


def _disjunction(
    block: Block, true: cp.Variable, senses: set[bool], context: Context
) -> Disjunction:
    """Forbidding the strip between true and false could cut off the optimum. ce.solve reports no
    binaries, so it closes that strip wherever the logic needs only one side of it."""
    is_true = replace(block, negated=False).expr
    is_false = replace(block, negated=True).expr
    if context.once and len(senses) == 1:
        row = replace(block, negated=True in senses).rows_of(block.h)
        opposite = block.clipped(-row)
        is_true, is_false = (opposite, is_false) if True in senses else (is_true, opposite)
    return Disjunction(block, true, (is_true, is_false))


def disjunctions(
    requirement: Requirement, context: Context
) -> tuple[list[Disjunction], list[cp.Constraint]]:
    """One disjunction per piece, and the constraints that tie the event and the budget to their
    binaries.
    """
    circuit = requirement.circuit
    size = circuit.size
    blocks: dict[int, list[Block]] = {}
    for block in circuit.blocks:
        blocks.setdefault(id(block.piece), []).append(block)
    used = {
        key: np.unique(np.concatenate([block.columns for block in same]))
        for key, same in blocks.items()
    }
    found: dict[int, Disjunction] = {}
    members = []
    for block in circuit.blocks:
        key = id(block.piece)
        if key not in found:
            true = cp.Variable((size, len(used[key])), boolean=True)
            senses = {other.negated for other in blocks[key]}
            found[key] = _disjunction(replace(block, columns=used[key]), true, senses, context)
        truth = columns(found[key].true, np.searchsorted(used[key], block.columns))
        members.append(1 - truth if block.negated else truth)

    clauses = cp.Variable((size, circuit.n_clauses), boolean=True)
    constraints = [within_budget(requirement, context, 1 - clauses)]
    owners = np.append(circuit.owner, circuit.gate_owners)
    if circuit.gates:
        gates = cp.Variable((size, circuit.n_gates), boolean=True)
        count = clauses @ circuit.gate_counts.T
        k, spare = (
            repeated(size, circuit.per_gate(number))
            for number in (lambda t: t.k, lambda t: t.spare)
        )
        most = repeated(size, circuit.per_gate(lambda t: t.total))
        constraints += [
            cp.multiply(k, gates) <= count,
            count <= most - spare + cp.multiply(spare, gates),
        ]
        members.append(gates)
    table = cp.hstack(members)
    constraints += [
        columns(clauses, owners) <= table,
        (1 - table) @ selection(owners, circuit.n_clauses) >= 1 - clauses,
    ]
    return list(found.values()), constraints
