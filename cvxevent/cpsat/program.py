"""A grid and its events' logic as a CP-SAT model. A literal is true where its clause must hold."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from ortools.sat.python import cp_model

from cvxevent.arrays import Array
from cvxevent.cpsat.cliques import Turn, machines
from cvxevent.cpsat.grid import Grid
from cvxevent.events.requirement import Requirement

# Weights that are not whole are rounded, towards the looser side, at this multiple.
_PER_WEIGHT = 1000


class SatProgram:
    """The grid's last rows are the requirements' tables, each in column-major order."""

    def __init__(self, grid: Grid, requirements: Sequence[Requirement]) -> None:
        self._grid = grid
        self.model = cp_model.CpModel()
        self.columns = [
            self.model.new_int_var(int(lb), int(ub), "")
            for lb, ub in zip(grid.lb, grid.ub, strict=True)
        ]
        self.model.minimize(cp_model.LinearExpr.weighted_sum(self.columns, _whole(grid.cost)))
        self._turns: list[Turn] = []
        first = len(grid.hi) - sum(r.circuit.size * r.circuit.n_rows for r in requirements)
        for row in range(first):
            self._add_row(row)
        for requirement in requirements:
            self._add_event(requirement, first)
            first += requirement.circuit.size * requirement.circuit.n_rows
        for machine in machines(self._turns):
            tasks = [
                self.model.new_fixed_size_interval_var(self.columns[j], length, "")
                for j, length in machine
            ]
            self.model.add_no_overlap(tasks)

    def suggest(self, y: Array) -> None:
        """A point to start from, with NaN where it is not known."""
        for j in np.flatnonzero(~np.isnan(y)).tolist():
            self.model.add_hint(
                self.columns[j], int(np.clip(y[j].round(), self._grid.lb[j], self._grid.ub[j]))
            )

    @staticmethod
    def solver(subsolvers: list[str], gap: float) -> cp_model.CpSolver:
        solver = cp_model.CpSolver()
        solver.parameters.subsolvers.extend(subsolvers)
        solver.parameters.num_workers = len(subsolvers)
        solver.parameters.num_full_subsolvers = len(subsolvers)
        solver.parameters.relative_gap_limit = gap
        solver.parameters.catch_sigint_signal = False
        return solver

    def answer(self, solver: cp_model.CpSolver, status: Any) -> tuple[Array | None, float]:
        """Its best point, and its bound on cost @ y: +inf if there is no point, and -inf if it has
        none.
        """
        if status not in (cp_model.OPTIMAL, cp_model.FEASIBLE):
            return None, np.inf if status == cp_model.INFEASIBLE else -np.inf
        return np.array(
            [solver.value(column) for column in self.columns], dtype=float
        ), solver.best_objective_bound

    def _entries(self, row: int) -> tuple[list[int], list[int]]:
        matrix = self._grid.matrix
        span = slice(matrix.indptr[row], matrix.indptr[row + 1])
        return matrix.indices[span].tolist(), _whole(matrix.data[span])

    def _add_row(self, row: int) -> Any:
        columns, coefficients = self._entries(row)
        total = cp_model.LinearExpr.weighted_sum([self.columns[j] for j in columns], coefficients)
        lo, hi = _whole(np.clip([self._grid.lo[row], self._grid.hi[row]], -(2.0**61), 2.0**61))
        return self.model.add_linear_constraint(total, lo, hi)

    def _add_event(self, requirement: Requirement, first: int) -> None:
        circuit = requirement.circuit
        numbers = circuit.twins
        if numbers is None:
            numbers = np.arange(circuit.size * circuit.n_clauses).reshape(circuit.size, -1)
        distinct = {number: self.model.new_bool_var("") for number in np.unique(numbers).tolist()}
        literals = [[distinct[number] for number in of_point] for of_point in numbers.tolist()]
        for point in np.flatnonzero(requirement.weights).tolist():
            rows = first + point + circuit.size * np.arange(circuit.n_rows)
            for row, clause in zip(rows.tolist(), circuit.owner.tolist(), strict=True):
                self._add_row(row).only_enforce_if(literals[point][clause])
            self._add_gates(requirement, literals[point])
            if requirement.weights[point] > requirement.budget:
                self.model.add_bool_or([literals[point][0]])
                self._find_turns(requirement, rows)
        factor = _factor(requirement.sizes)
        given_up = cp_model.LinearExpr.weighted_sum(
            [~of_point[0] for of_point in literals], _whole(np.floor(factor * requirement.sizes))
        )
        self.model.add(given_up <= int(factor * requirement.capacity().item()))

    def _add_gates(self, requirement: Requirement, literals: list[Any]) -> None:
        circuit = requirement.circuit
        for gates in circuit.gates:
            factor = _factor(gates.threshold.weights)
            weights = _whole(np.ceil(factor * gates.threshold.weights))
            needed = int(factor * gates.threshold.k)
            is_or = gates.threshold.is_count and needed == 1
            for owner, children in zip(gates.owners.tolist(), gates.children.tolist(), strict=True):
                own = [literals[child] for child in children]
                if is_or and circuit.twins is None and (circuit.uses[children] == 1).all():
                    # A child that nothing else needs may as well be off.
                    self.model.add_exactly_one([*own, ~literals[owner]])
                elif is_or:
                    self.model.add_bool_or([*own, ~literals[owner]])
                else:
                    enough = cp_model.LinearExpr.weighted_sum(own, weights) >= needed
                    self.model.add(enough).only_enforce_if(literals[owner])

    def _find_turns(self, requirement: Requirement, rows: Array) -> None:
        """Of a point that must hold, the ORs that say which of two columns comes first."""
        circuit = requirement.circuit
        row_of = dict(zip(circuit.owner.tolist(), rows.tolist(), strict=True))
        for gates in circuit.gates:
            if gates.threshold.is_count and gates.threshold.k == 1 and gates.children.shape[1] == 2:
                for children in gates.children[circuit.mandatory_clauses[gates.owners]].tolist():
                    ways = [
                        self._precedence(row_of[child]) for child in children if child in row_of
                    ]
                    if len(ways) == 2 and ways[0] and ways[1] and ways[0][:2] == ways[1][1::-1]:
                        self._turns.append(Turn(*ways[0], ways[1][2]))

    def _precedence(self, row: int) -> tuple[int, int, int] | None:
        """(i, j, lead) if the row is y[i] + lead <= y[j], with a positive lead."""
        columns, coefficients = self._entries(row)
        if sorted(coefficients) != [-1, 1] or not -np.inf < self._grid.hi[row] < 0:
            return None
        return (
            columns[coefficients.index(1)],
            columns[coefficients.index(-1)],
            -int(self._grid.hi[row]),
        )


def _whole(values: Array) -> list[int]:
    return np.asarray(values).astype(np.int64).tolist()


def _factor(weights: Array) -> int:
    return 1 if (weights == weights.round()).all() else _PER_WEIGHT
