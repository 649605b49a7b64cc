"""The binaries that switch clauses off, and the logic that ties them together."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.matrices import selection
from cvxevent.expressions.point import Point
from cvxevent.expressions.trees import columns, reshaped
from cvxevent.reformulations.base import Context, Seed, repeated, within_budget


def logic(requirement: Requirement, context: Context, off: cp.Expression) -> list[cp.Constraint]:
    """The gates and the budget, for indicators (N × clauses) of the clauses that need not hold."""
    gates = [_respects(off, requirement.circuit.gate_matrix())] if requirement.circuit.gates else []
    return [*gates, within_budget(requirement, context, off)]


def _respects(off: cp.Expression, gates: sp.csr_array) -> cp.Constraint:
    return off @ gates.T >= repeated(off.shape[0], gates.sum(axis=1))


class Switches:
    """`off`, N × clauses, from as few binaries as a modeller would write.

    Twin clauses share one. Where no point can be given up, what always holds needs none, and an
    either-or needs one: the second side is off exactly where the first is on.
    """

    def __init__(self, requirement: Requirement, context: Context) -> None:
        self._requirement = requirement
        self._context = context
        circuit = requirement.circuit
        shape = circuit.size, circuit.n_clauses
        self.is_hard = requirement.is_always_hard or (context.once and requirement.is_hard)
        self._open_gates = np.ones(circuit.n_gates, dtype=bool)
        self.seeds: list[Seed] = []
        self._binaries: cp.Variable | None = None
        if not self.is_hard and circuit.twins is None:
            self.off: cp.Expression = cp.Variable(shape, boolean=True)
            self.seeds = [(self.off, self._off_at)]
            return
        numbers = (
            np.arange(shape[0] * shape[1]).reshape(shape, order="F")
            if circuit.twins is None
            else circuit.twins
        )
        signs = np.ones(shape)
        constant = np.zeros(shape)
        if self.is_hard:
            signs[:, circuit.mandatory_clauses] = 0.0
            if circuit.twins is None:
                first, second = self._either_ors()
                numbers[:, second] = numbers[:, first]
                signs[:, second] = -1.0
                constant[:, second] = 1.0
            signs[requirement.weights == 0] = 0.0
            constant[requirement.weights == 0] = 1.0
        self._signs = signs
        self._constant = constant
        # Number the binaries that are left from 0, and find one entry that each stands for.
        leaders = np.full(numbers.max() + 1, -1)
        leaders[numbers[signs != 0]] = np.flatnonzero(signs)
        self._numbers = (np.cumsum(leaders >= 0) - 1)[numbers]
        leaders = leaders[leaders >= 0]
        self._binaries = cp.Variable(max(len(leaders), 1), boolean=True)
        self.off = self.times(np.arange(shape[1]), np.ones(shape))
        if len(leaders):
            self.seeds = [
                (
                    self._binaries,
                    lambda point: (self._off_at(point) != (signs < 0)).ravel()[leaders],
                )
            ]

    def times(self, clauses: Array, factor: Array) -> cp.Expression:
        """`factor` times these columns of `off`, in the spelling that CVXPY compiles fastest."""
        if self._binaries is None:
            return cp.multiply(factor, columns(self.off, clauses))
        slopes, numbers = (
            table.ravel(order="F")
            for table in (factor * self._signs[:, clauses], self._numbers[:, clauses])
        )
        if np.array_equal(numbers, np.arange(self._binaries.size)):
            product = cp.multiply(slopes, self._binaries)
        else:
            product = (
                selection(np.maximum(numbers, 0), self._binaries.size, slopes) @ self._binaries
            )
        constant = factor * self._constant[:, clauses]
        return (
            reshaped(product, factor.shape) + constant
            if constant.any()
            else reshaped(product, factor.shape)
        )

    def _either_ors(self) -> Array:
        """The two clauses of each either-or that always holds and shares neither; these gates need
        no row.
        """
        circuit = self._requirement.circuit
        pairs = [np.zeros((0, 2), dtype=int)]
        start = 0
        for gates in circuit.gates:
            if gates.children.shape[1] == 2 and gates.threshold.is_count and gates.threshold.k == 1:
                chosen = circuit.mandatory_clauses[gates.owners] & (
                    circuit.uses[gates.children] == 1
                ).all(axis=1)
                self._open_gates[start : start + len(gates)] = ~chosen
                pairs.append(gates.children[chosen])
            start += len(gates)
        return np.vstack(pairs).T

    def _off_at(self, point: Point) -> Array:
        circuit = self._requirement.circuit
        return circuit.clause_values(circuit.excess(point.known())) > 0

    def constraints(self) -> list[cp.Constraint]:
        if not self.is_hard:
            return logic(self._requirement, self._context, self.off)
        if not self._open_gates.any():
            return []
        return [
            _respects(
                self.off, self._requirement.circuit.gate_matrix()[np.flatnonzero(self._open_gates)]
            )
        ]
