"""Evaluate a solved design on other samples, choosing each sample's own variables anew."""

from dataclasses import replace
from functools import cached_property

import cvxpy as cp
import numpy as np

from cvxevent.analysis.unseen.resample import Resampling
from cvxevent.analysis.unseen.states import equalities, is_square, solve_linear
from cvxevent.arrays import Array
from cvxevent.backends.base import Settings, Task
from cvxevent.backends.choice import open_program
from cvxevent.certify.check import misses, within_bounds
from cvxevent.certify.model import Model
from cvxevent.certify.points import restore, snapshot
from cvxevent.errors import EventError, SolverFailed
from cvxevent.events.circuit import Block
from cvxevent.events.patterns import Conflict, clause_set, find_patterns
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.leaves import fill_unset
from cvxevent.expressions.terms import NOISE, TOL
from cvxevent.expressions.trees import as_rows, flat, reshaped, selection, substitute
from cvxevent.mip.compiled import CompiledModel
from cvxevent.mip.subproblems import Subproblems

# A row is part of a conflict if its multiplier is above this.
_PRICED = 1e-7
_UNDECIDED = (
    "The event's logic has too many cases to decide at some new sample, so there is no exact "
    "figure."
)


class Rerun:
    """For one root, or for states, which leave nothing to choose."""

    def __init__(self, model: Model, part: Resampling) -> None:
        self._model = model
        self._part = part
        self._size = part.samples.size
        self._requirement = part.events[0]
        self._circuit = part.events[0].circuit

    @cached_property
    def are_states(self) -> bool:
        """Whether equalities determine the per-sample variables."""
        part = self._part
        constraints = self.task(part.known(part.samples.points)).constraints
        rows = equalities(constraints)
        if not is_square(part.own, rows):
            return False
        start = snapshot(part.own)
        is_determined = not all(row.is_affine() for row in rows) or solve_linear(part.own, rows)
        restore(start)
        return is_determined

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """With N new samples: at which points each root holds, and which rows are to blame where it
        does not.
        """
        part = self._part
        known = part.known(points)
        if not part.own:
            return self._evaluated(known)
        start = snapshot(part.own)
        try:
            if self.are_states:
                self.meet_constraints(points)
                return self._evaluated(known)
            task = self.task(known, with_rows=True)
            if task.as_problem().is_lp():
                compiled = CompiledModel(
                    task, [replace(self._requirement.at(1.0), own_weights=None).everywhere()]
                )
                subproblems = compiled.events[0].subproblems
                if subproblems and not (compiled.form.n or compiled.is_doubtful):
                    return self._by_cuts(compiled, subproblems, known)
            return self._by_solver(task, known)
        finally:
            restore(start)

    def task(self, known: dict[int, Array], with_rows: bool = False) -> Task:
        """The constraints on the new samples, with the design fixed; and the events' rows,
        switched.
        """
        part = self._part
        fixed = known | {id(variable): variable.value for variable in part.design}
        constraints = [substitute(constraint, fixed) for constraint in part.constraints]
        rows = [
            self._rows(event, block, fixed)
            for event in part.events
            for block in event.circuit.blocks
            if with_rows
        ]
        return Task(cp.Constant(0.0), constraints, rows, sizes=self._model.sizes.by_id)

    def _rows(self, event: Requirement, block: Block, fixed: dict[int, Array]) -> cp.Expression:
        """A block's rows on the new samples.

        Those that no per-point variable can move are simply true or false.
        """
        h = substitute(block.h, fixed)
        if not h.is_constant():
            return block.rows_of(h)
        return cp.Constant(
            np.where(event.circuit.excess_of(block, dict(fixed)) <= 0, -1.0, 1.0) * block.unit
        )

    def possible(self, known: dict[int, Array]) -> Array:
        """For which samples the present values of their own variables meet the constraints."""
        part = self._part
        known = dict(known)
        missed = [part.table(c, misses(c, known, NOISE)) for c in part.constraints]
        missed += [part.table(variable, ~within_bounds(variable)) for variable in part.own]
        return np.hstack([np.zeros((self._size, 0)), *missed]).sum(axis=1) == 0

    def _evaluated(self, known: dict[int, Array]) -> tuple[Array, Array]:
        excess = self._circuit.excess(dict(known))
        sample_of = self._part.sample_of(self._requirement)
        return (self._circuit.by_root(excess) <= 0) & self.possible(known)[
            sample_of, None
        ], excess > 0

    def _by_cuts(
        self, compiled: CompiledModel, subproblems: Subproblems, known: dict[int, Array]
    ) -> tuple[Array, Array]:
        x = np.zeros(0)
        found = subproblems.assess(x, np.ones(self._size, dtype=bool), Settings())
        if not found.is_decided:
            raise EventError(_UNDECIDED)
        supports = subproblems.pool.supports
        blamed = np.zeros((self._size, self._circuit.n_rows), dtype=bool)
        for point, cuts in found.proofs.items():
            blamed[point] = supports[cuts].any(axis=0)
        compiled.source.load(compiled.solution(x))
        return self._evaluated(known)[0], blamed

    def elastic(self, task: Task, worst: cp.Variable) -> Task:
        """Minimise each sample's largest violation, in the rows' units."""

        def eased(h: cp.Expression, samples: Array, unit: Array) -> cp.Expression:
            weights = np.broadcast_to(unit, h.shape).ravel(order="F")
            return h - reshaped(
                selection(samples.ravel(order="F"), self._size, weights) @ worst, h.shape
            )

        rows = []
        for new, old in zip(task.constraints, self._part.constraints, strict=True):
            samples = (
                np.arange(old.size).reshape(old.shape) // self._part.strides[id(old)] % self._size
            )
            rows += [
                flat(eased(h, samples, self._model.sizes.unit(old.expr))) <= 0 for h in as_rows(new)
            ]
        blocks = [
            block for event in self._part.events for block in event.circuit.blocks if task.switched
        ]
        switched = [
            eased(h, np.indices(h.shape)[0], b.unit)
            for h, b in zip(task.switched, blocks, strict=True)
        ]
        return Task(cp.sum(worst), rows, switched, sizes=task.sizes)

    def meet_constraints(self, points: Array) -> Array:
        """Give the per-sample variables values that meet their constraints.

        Returns which samples have such.
        """
        part = self._part
        known = self._part.known(points)
        task = self.task(known)
        rows = equalities(task.constraints) if self.are_states else []
        is_met = not task.constraints or (
            rows and all(row.is_affine() for row in rows) and solve_linear(part.own, rows)
        )
        if not (is_met or open_program(task, Settings(limited=True)).solve().status == "solved"):
            outcome = open_program(
                self.elastic(task, cp.Variable(self._size, nonneg=True)), Settings(gap=0.0)
            ).solve()
            if not outcome.has_point:
                raise SolverFailed(
                    "Could not re-solve the per-point variables on the new samples: "
                    f"{outcome.detail}."
                )
        fill_unset(part.own)
        return self.possible(known)

    def _by_solver(self, task: Task, known: dict[int, Array]) -> tuple[Array, Array]:
        """All samples in one solve."""
        circuit = self._circuit
        worst = cp.Variable(self._size, nonneg=True)
        elastic = self.elastic(task, worst)
        program = open_program(elastic, Settings(gap=0.0))
        is_convex = elastic.as_problem().is_dcp()
        conflicts: dict[int, list[Conflict]] = {point: [] for point in range(self._size)}
        blamed = np.zeros((self._size, circuit.n_rows), dtype=bool)

        def test(asked: Array, enforced: Array) -> list[list[Conflict] | None]:
            upper = np.full(blamed.shape, np.inf)
            upper[asked] = np.where(enforced, 0.0, np.inf)
            outcome = program.solve(upper.ravel(order="F"))
            if not outcome.has_point:
                raise SolverFailed(
                    "Could not re-solve the per-point variables on the new samples: "
                    f"{outcome.detail}."
                )
            holds = self._evaluated(known)[0][:, 0] | (worst.value <= TOL)
            support = np.isfinite(upper)
            if is_convex and outcome.multipliers is not None:
                support &= (
                    outcome.multipliers.reshape(upper.shape, order="F") * circuit.units > _PRICED
                )
            for point in asked[~holds[asked]]:
                conflicts[point].append((clause_set(circuit, support[point]), 0))
                blamed[point] |= support[point]
            return [None if holds[point] else conflicts[point] for point in asked]

        verdicts = find_patterns(circuit, conflicts, test).values()
        if not all(verdict.decided for verdict in verdicts):
            raise EventError(_UNDECIDED)
        return np.array([[verdict.enforced is not None] for verdict in verdicts]), blamed
