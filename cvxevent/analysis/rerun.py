"""Evaluate a solved design on other samples, choosing each sample's own variables anew."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxevent import tuning
from cvxevent.analysis.resample import Resampling
from cvxevent.analysis.states import equalities, is_square, solve_linear
from cvxevent.arrays import Array
from cvxevent.backends.base import Clock, Settings, Task
from cvxevent.backends.choice import open_program
from cvxevent.certify.check import misses, within_bounds
from cvxevent.certify.model import Model
from cvxevent.certify.points import restore, snapshot
from cvxevent.certify.run import Run
from cvxevent.domains.base import axis_of_domain
from cvxevent.errors import EventError, NotApplicable
from cvxevent.events.circuit import Block
from cvxevent.events.patterns import Conflict, clause_set, find_patterns
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.terms import NOISE, TOL
from cvxevent.expressions.trees import as_rows, flat, require_values, reshaped, selection, substitute
from cvxevent.methods import Method
from cvxevent.mip.compiled import CompiledModel
from cvxevent.mip.subproblems import Subproblems
from cvxevent.routing.dispatch import dispatch

# A row is part of a conflict if its multiplier is above this.
_PRICED = 1e-7
_UNDECIDED = "The event's logic has too many cases to decide at some new sample, so there is no exact figure."


class Rerun:
    """`sample_of` has the sample that each point of the event's domain belongs to."""

    def __init__(self, model: Model, requirement: Requirement) -> None:
        self._model, self._requirement, self._circuit = model, requirement, requirement.circuit
        self._part = part = Resampling(model, requirement)
        self.own = part.own
        self.samples, self.design, self._size = part.samples, part.design, part.samples.size
        stride = axis_of_domain(requirement.domain).stride(axis_of_domain(self.samples))
        self.sample_of = np.arange(requirement.domain.size) // stride % self._size

    @property
    def takes_any_slot(self) -> bool:
        """Whether a new sample may stand in for one without weight, which nobody would try to serve."""
        return len(self.sample_of) == self._size and self._circuit.n_roots == 1

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """With N new samples: at which points each root holds, and which rows are to blame where it does not."""
        part = self._part
        require_values(part.design)
        known = part.known(points)
        if not part.own:
            return self._evaluated(known)
        start = snapshot(part.own)
        try:
            return self._solved(known, points)
        finally:
            restore(start)

    def _solved(self, known: dict[int, Array], points: Array) -> tuple[Array, Array]:
        part = self._part
        fixed = known | {id(variable): variable.value for variable in part.design}
        constraints = [substitute(constraint, fixed) for constraint in part.constraints]
        task = Task(cp.Constant(0.0), constraints, sizes=self._model.sizes.by_id)
        if is_square(part.own, rows := equalities(constraints)):
            if not all(row.is_affine() for row in rows):
                self._meet_constraints(task)
                return self._evaluated(known)
            if solve_linear(part.own, rows):
                return self._evaluated(known)
        if not self.takes_any_slot:
            return self._by_most_coverage(task, fixed, points)
        task = replace(task, switched=[self._rows(block, fixed) for block in self._circuit.blocks])
        if task.as_problem().is_lp():
            compiled = CompiledModel(task, [self._requirement.at(1.0)])
            if (subproblems := compiled.events[0].subproblems) and not (compiled.form.n or compiled.is_doubtful):
                return self._by_cuts(compiled, subproblems, known)
        return self._by_solver(task, known)

    def _rows(self, block: Block, fixed: dict[int, Array]) -> cp.Expression:
        """A block's rows on the new samples. Those that no per-point variable can move are simply true or false."""
        h = substitute(block.h, fixed)
        if not h.is_constant():
            return block.rows_of(h)
        return cp.Constant(np.where(self._circuit.excess_of(block, dict(fixed)) <= 0, -1.0, 1.0) * block.unit)

    def _possible(self, known: dict[int, Array]) -> Array:
        """For which samples the present values of their own variables meet the constraints."""
        part, known = self._part, dict(known)
        missed = [part.table(c, misses(c, known, NOISE)) for c in part.constraints]
        missed += [part.table(variable, ~within_bounds(variable)) for variable in part.own]
        return np.hstack([np.zeros((self._size, 0)), *missed]).sum(axis=1) == 0

    def _evaluated(self, known: dict[int, Array]) -> tuple[Array, Array]:
        excess = self._circuit.excess(dict(known))
        return (self._circuit.by_root(excess) <= 0) & self._possible(known)[self.sample_of, None], excess > 0

    def _by_cuts(
        self, compiled: CompiledModel, subproblems: Subproblems, known: dict[int, Array]
    ) -> tuple[Array, Array]:
        found = subproblems.assess(x := np.zeros(0), np.ones(self._size, dtype=bool), Settings())
        if not found.is_decided:
            raise EventError(_UNDECIDED)
        supports = subproblems.pool.supports
        blamed = np.zeros((self._size, self._circuit.n_rows), dtype=bool)
        for point, cuts in found.proofs.items():
            blamed[point] = supports[cuts].any(axis=0)
        compiled.source.load(compiled.solution(x))
        return self._evaluated(known)[0], blamed

    def _elastic(self, task: Task, worst: cp.Variable) -> Task:
        """Minimise each sample's largest violation, in the rows' units."""

        def eased(h: cp.Expression, samples: Array, unit: Array) -> cp.Expression:
            weights = np.broadcast_to(unit, h.shape).ravel(order="F")
            return h - reshaped(selection(samples.ravel(order="F"), self._size, weights) @ worst, h.shape)

        rows = []
        for new, old in zip(task.constraints, self._part.constraints, strict=True):
            samples = np.arange(old.size).reshape(old.shape) // self._part.strides[id(old)] % self._size
            rows += [flat(eased(h, samples, self._model.sizes.unit(old.expr))) <= 0 for h in as_rows(new)]
        blocks: Sequence[Block] = self._circuit.blocks if task.switched else ()
        switched = [eased(h, np.indices(h.shape)[0], b.unit) for h, b in zip(task.switched, blocks, strict=True)]
        return Task(cp.sum(worst), rows, switched, sizes=task.sizes)

    def _meet_constraints(self, task: Task) -> None:
        """Give the per-sample variables values that meet their constraints, for each sample that has such."""
        if not (task.constraints and open_program(task, Settings(limited=True)).solve().status == "solved"):
            outcome = open_program(self._elastic(task, cp.Variable(self._size, nonneg=True)), Settings(gap=0.0)).solve()
            if not outcome.has_point:
                raise EventError(f"Could not re-solve the per-point variables on the new samples: {outcome.detail}.")

    def _by_solver(self, task: Task, known: dict[int, Array]) -> tuple[Array, Array]:
        """All samples in one solve."""
        circuit, worst = self._circuit, cp.Variable(self._size, nonneg=True)
        elastic = self._elastic(task, worst)
        program = open_program(elastic, Settings(gap=0.0))
        is_convex = elastic.as_problem().is_dcp()
        conflicts: dict[int, list[Conflict]] = {point: [] for point in range(self._size)}
        blamed = np.zeros((self._size, circuit.n_rows), dtype=bool)

        def test(asked: Array, enforced: Array) -> list[list[Conflict] | None]:
            upper = np.full(blamed.shape, np.inf)
            upper[asked] = np.where(enforced, 0.0, np.inf)
            outcome = program.solve(upper.ravel(order="F"))
            if not outcome.has_point:
                raise EventError(f"Could not re-solve the per-point variables on the new samples: {outcome.detail}.")
            holds = self._evaluated(known)[0][:, 0] | (worst.value <= TOL)
            support = np.isfinite(upper)
            if is_convex and outcome.multipliers is not None:
                support &= outcome.multipliers.reshape(upper.shape, order="F") * circuit.units > _PRICED
            for point in asked[~holds[asked]]:
                conflicts[point].append((clause_set(circuit, support[point]), 0))
                blamed[point] |= support[point]
            return [None if holds[point] else conflicts[point] for point in asked]

        verdicts = find_patterns(circuit, conflicts, test).values()
        if not all(verdict.decided for verdict in verdicts):
            raise EventError(_UNDECIDED)
        return np.array([[verdict.enforced is not None] for verdict in verdicts]), blamed

    def _by_most_coverage(self, task: Task, fixed: dict[int, Array], points: Array) -> tuple[Array, Array]:
        """A sample's variables serve many points of a product, or many columns. Choose them so that the most hold."""
        part, known = self._part, self._part.known(points)
        restore([(variable, np.zeros(variable.shape)) for variable in part.own if variable.value is None])
        self._meet_constraints(task)
        if not (possible := self._possible(known)).any():
            return self._evaluated(known)
        # A sample that has no choice at all would make the whole table infeasible, so another stands in for it.
        known = part.known(points[np.where(possible, np.arange(self._size), possible.argmax())])
        fixed, share, before = fixed | known, cp.Variable(self._circuit.n_roots), snapshot(part.own)
        constraints = [substitute(constraint, fixed) for constraint in part.constraints]
        model = Model(
            -cp.sum(share), 1.0, constraints, [self._requirement.substituted(fixed, share)], self._model.sizes
        )
        run = Run(model, Settings(clock=Clock(tuning.RERUN_SECONDS)))
        with suppress(NotApplicable):  # A search over the levels of many columns would be slow.
            if self._circuit.n_roots > 1 and model.is_convex:
                dispatch(run, [Method("big_m")])
        if run.best is None:
            dispatch(run, [Method("auto")])
        restore(before if run.best is None else run.best.values)
        holds, blamed = self._evaluated(known)
        return holds & possible[self.sample_of, None], blamed
