"""The binaries that switch clauses off, and the logic that ties them together."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.trees import flat, reshaped
from cvxevent.reformulations.base import Context, repeated, within_budget


def logic(requirement: Requirement, context: Context, off: cp.Expression) -> list[cp.Constraint]:
    """The gates and the budget, for indicators (N × clauses) of the clauses that need not hold."""
    if not requirement.circuit.gates:
        return [within_budget(requirement, context, flat(off))]
    return [_respects(off, requirement.circuit.gate_matrix()), within_budget(requirement, context, off[:, 0])]


def _respects(off: cp.Expression, gates: sp.csr_array) -> cp.Constraint:
    return off @ gates.T >= repeated(off.shape[0], gates.sum(axis=1))


class Switches:
    """`off`, N × clauses, from as few binaries as a modeller would write.

    Twin clauses share one. Where no point can be given up, what always holds needs none, and an
    either-or needs one: the second side is off exactly where the first is on.
    """

    def __init__(self, requirement: Requirement, context: Context) -> None:
        self._requirement, self._context = requirement, context
        circuit = requirement.circuit
        shape = circuit.size, circuit.n_clauses
        self.is_hard = requirement.is_always_hard or (context.once and requirement.is_hard)
        self._open_gates = np.ones(circuit.n_gates, dtype=bool)
        self.seeds: list[tuple[cp.Variable, Callable[[], Array]]] = []
        if not self.is_hard and circuit.twins is None:
            self.off: cp.Expression = cp.Variable(shape, boolean=True)
            self.seeds = [(self.off, self._present)]
            return
        numbers = np.arange(shape[0] * shape[1]).reshape(shape, order="F") if circuit.twins is None else circuit.twins
        signs, constant = np.ones(shape), np.zeros(shape)
        if self.is_hard:
            signs[:, circuit.mandatory_clauses] = 0.0
            if circuit.twins is None:
                first, second = self._either_ors()
                numbers[:, second], signs[:, second], constant[:, second] = numbers[:, first], -1.0, 1.0
            signs[requirement.weights == 0], constant[requirement.weights == 0] = 0.0, 1.0
        entries = np.flatnonzero(signs.ravel(order="F"))
        _, leaders, which = np.unique(numbers.ravel(order="F")[entries], return_index=True, return_inverse=True)
        binaries, signs = cp.Variable(max(len(leaders), 1), boolean=True), signs.ravel(order="F")[entries]
        spread = sp.csr_array((signs, (entries, which)), shape=(constant.size, binaries.size))
        self.off = reshaped(spread @ binaries, shape) + constant
        if len(leaders):
            is_flipped = signs[leaders] < 0
            self.seeds = [(binaries, lambda: self._present().ravel(order="F")[entries[leaders]] != is_flipped)]

    def _either_ors(self) -> Array:
        """The two clauses of each either-or that always holds and shares neither; these gates need no row."""
        circuit, pairs, start = self._requirement.circuit, [np.zeros((0, 2), dtype=int)], 0
        for gates in circuit.gates:
            if gates.children.shape[1] == 2 and gates.threshold.is_count and gates.threshold.k == 1:
                chosen = circuit.mandatory_clauses[gates.owners] & (circuit.uses[gates.children] == 1).all(axis=1)
                self._open_gates[start : start + len(gates)] = ~chosen
                pairs.append(gates.children[chosen])
            start += len(gates)
        return np.vstack(pairs).T

    def _present(self) -> Array:
        circuit = self._requirement.circuit
        return circuit.clause_values(circuit.excess()) > 0

    def constraints(self) -> list[cp.Constraint]:
        if not self.is_hard:
            return logic(self._requirement, self._context, self.off)
        if not self._open_gates.any():
            return []
        return [_respects(self.off, self._requirement.circuit.gate_matrix()[np.flatnonzero(self._open_gates)])]
