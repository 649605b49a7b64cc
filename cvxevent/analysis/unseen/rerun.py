"""Evaluate a solved design on other samples, choosing each sample's own variables anew."""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxevent.analysis.unseen.resample import Resampling
from cvxevent.analysis.unseen.states import equalities, is_square, solve_linear
from cvxevent.arrays import Array
from cvxevent.backends.base import Outcome, Program, Settings, Task
from cvxevent.backends.choice import open_program
from cvxevent.backends.compilation import Compilation
from cvxevent.certify.check import misses, within_bounds
from cvxevent.certify.model import Model
from cvxevent.errors import EventError, SolverFailed
from cvxevent.events.circuit import Block
from cvxevent.events.patterns import Conflict, clause_set, find_patterns
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.matrices import selection
from cvxevent.expressions.point import Point
from cvxevent.expressions.terms import NOISE, TOL
from cvxevent.expressions.trees import as_rows, flat, reshaped, substitute
from cvxevent.lowered.conic import ConicModel
from cvxevent.mip.compiled import CompiledModel
from cvxevent.mip.subproblems import Subproblems

# A row is part of a conflict if its multiplier is above this.
_PRICED = 1e-7
# In so many steps a solved sample becomes a new one.
_STEPS = 4
_UNDECIDED = (
    "The event's logic has too many cases to decide at some new sample, so there is no exact "
    "figure."
)


def outcome_of(program: Program, upper: Array | None, start: Point) -> Outcome:
    outcome = program.solve(upper, Outcome.at(start))
    if not outcome.has_point:
        raise SolverFailed(
            f"Could not re-solve the per-point variables on the new samples: {outcome.detail}. "
            "Bounds on them, or nonneg=True, keep a local solver near their values."
        )
    return outcome


def _solution(task: Task, start: Point) -> Point | None:
    """None unless one solve meets the constraints of all the samples."""
    outcome = open_program(task, Settings(limited=True)).solve(start=Outcome.at(start))
    return start | outcome.point if outcome.status == "solved" else None


def are_states(model: Model, part: Resampling) -> bool:
    """Whether equalities determine the per-sample variables."""
    rows = equalities(Rerun(model, part, False).task(part.samples.points).constraints)
    if not is_square(part.own, rows):
        return False
    return not all(row.is_affine() for row in rows) or solve_linear(part.own, rows) is not None


class Rerun:
    """For one root, or for states, which leave nothing to choose."""

    def __init__(self, model: Model, part: Resampling, are_states: bool) -> None:
        self._model = model
        self._part = part
        self.are_states = are_states
        self._size = part.samples.size
        self._requirement = part.events[0]
        self._circuit = part.events[0].circuit

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """With N new samples: at which points each root holds, and which rows are to blame where it
        does not.
        """
        if not self._part.own:
            return self._evaluated(points, Point())
        if self.are_states:
            return self._evaluated(points, self.meeting_constraints(points))
        task = self.task(points, with_rows=True)
        if task.as_problem().is_lp():
            hard = replace(self._requirement.at(1.0), own_weights=None).everywhere()
            compiled = CompiledModel(ConicModel(Compilation(task), [hard]))
            subproblems = compiled.events[0].subproblems
            if subproblems and not (compiled.form.n or compiled.is_doubtful):
                return self._by_cuts(compiled, subproblems, points)
        return self._by_solver(task, points)

    def task(self, points: Array, with_rows: bool = False) -> Task:
        """The constraints on the new samples, with the design fixed; and the events' rows,
        switched.
        """
        part = self._part
        fixed = part.known(points)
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
        excess = event.circuit.excess_of(block, fixed | self._part.start.known())
        return cp.Constant(np.where(excess <= 0, -1.0, 1.0) * block.unit)

    def possible(self, points: Array, own: Point) -> Array:
        """For which samples these values of their own variables meet the constraints."""
        part = self._part
        known = part.known(points, own)
        missed = [part.table(c, misses(c, known, NOISE)) for c in part.constraints]
        missed += [part.table(v, ~within_bounds(v, known[id(v)])) for v in part.own]
        return np.hstack([np.zeros((self._size, 0)), *missed]).sum(axis=1) == 0

    def _evaluated(self, points: Array, own: Point) -> tuple[Array, Array]:
        excess = self._circuit.excess(self._part.known(points, own))
        is_possible = self.possible(points, own)[self._part.sample_of(self._requirement), None]
        return (self._circuit.by_root(excess) <= 0) & is_possible, excess > 0

    def _by_cuts(
        self, compiled: CompiledModel, subproblems: Subproblems, points: Array
    ) -> tuple[Array, Array]:
        x = np.zeros(0)
        found = subproblems.assess(x, np.ones(self._size, dtype=bool), Settings())
        if not found.is_decided:
            raise EventError(_UNDECIDED)
        supports = subproblems.pool.supports
        blamed = np.zeros((self._size, self._circuit.n_rows), dtype=bool)
        for point, cuts in found.proofs.items():
            blamed[point] = supports[cuts].any(axis=0)
        return self._evaluated(points, compiled.source.point(compiled.solution(x)))[0], blamed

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

    def meeting_constraints(self, points: Array) -> Point:
        """Values of the per-sample variables that meet their constraints, at each sample that has
        such.
        """
        part = self._part
        task = self.task(points)
        if not task.constraints:
            return part.start
        rows = equalities(task.constraints) if self.are_states else []
        states = rows and all(row.is_affine() for row in rows) and solve_linear(part.own, rows)
        if states:
            return states
        if task.as_problem().is_dcp():
            return self._met_from(task, part.start)
        return self._continued(task, points)

    def _met_from(self, task: Task, start: Point) -> Point:
        found = _solution(task, start)
        if found is not None:
            return found
        elastic = self.elastic(task, cp.Variable(self._size, nonneg=True))
        return start | outcome_of(open_program(elastic, Settings(gap=0.0)), None, start).point

    def _continued(self, task: Task, points: Array) -> Point:
        """A local solver needs a start near its answer. So each new sample starts at the values of
        the nearest solved one, and if that fails, its data moves from there in steps.
        """
        origins, start = self._part.nearest(points)
        found = _solution(task, start)
        if found is not None:
            return found
        for share in np.linspace(0, 1, _STEPS + 1)[1:-1]:
            start = self._met_from(self.task(points + (1 - share) * (origins - points)), start)
        return self._met_from(task, start)

    def _by_solver(self, task: Task, points: Array) -> tuple[Array, Array]:
        """All samples in one solve."""
        circuit = self._circuit
        worst = cp.Variable(self._size, nonneg=True)
        elastic = self.elastic(task, worst)
        program = open_program(elastic, Settings(gap=0.0))
        is_convex = elastic.as_problem().is_dcp()
        conflicts: dict[int, list[Conflict]] = {point: [] for point in range(self._size)}
        blamed = np.zeros((self._size, circuit.n_rows), dtype=bool)
        own = self._part.start if is_convex else self.meeting_constraints(points)

        def test(asked: Array, enforced: Array) -> list[list[Conflict] | None]:
            nonlocal own
            upper = np.full(blamed.shape, np.inf)
            upper[asked] = np.where(enforced, 0.0, np.inf)
            outcome = outcome_of(program, upper.ravel(order="F"), own)
            own = outcome.point
            holds = self._evaluated(points, own)[0][:, 0] | (own[worst] <= TOL)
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
