"""Evaluate a solved design on other samples, as many at a time as the model has points.

New samples take the place of `domain.expr` in the user's own trees, so no shape changes.
"""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxevent.algorithms.bookkeeping.check import TOLERANCE, misses, within_bounds
from cvxevent.algorithms.bookkeeping.model import Model
from cvxevent.algorithms.decompose.assess import assess
from cvxevent.algorithms.decompose.recourse import Recourse
from cvxevent.algorithms.decompose.structure import TwoStage, two_stage
from cvxevent.arrays import Array
from cvxevent.backends.base import Settings, Task
from cvxevent.backends.choice import open_program
from cvxevent.domains import Samples
from cvxevent.domains.base import belongs_to
from cvxevent.errors import BadValue, EventError
from cvxevent.events.circuit import Block
from cvxevent.events.patterns import Conflict, clause_set, find_patterns
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.broadcasts import broadcast
from cvxevent.expressions.leaves import declared_bounds
from cvxevent.expressions.probes import pointwise_flaw
from cvxevent.expressions.trees import (
    as_rows,
    nodes,
    parameters_of,
    require_values,
    reshaped,
    show,
    sides,
    substitute,
    variables_of,
)

_HOW = (
    "Write the model with `samples.expr` wherever the samples enter, "
    "and make per-point variables with `samples.variable(...)`."
)
# A row is part of a conflict if its multiplier is above this.
_PRICED = 1e-7
_UNDECIDED = "The event's logic has too many cases to decide at some new sample, so there is no exact figure."


class Rerun:
    """The event, its per-point variables, and the constraints that tie those down."""

    def __init__(self, model: Model, requirement: Requirement) -> None:
        domain = requirement.domain
        if not isinstance(domain, Samples):
            raise BadValue(
                f"Only an event on Samples can be validated on new ones, and {requirement.name} is on {domain!r}."
            )
        if (domain.points == domain.points[0]).all():
            raise BadValue(
                "The model's samples are all alike, so they cannot be told from its constants. Solve on two or more."
            )
        self._model, self._circuit, self._samples = model, requirement.circuit, domain.expr
        self._link([v for v in model.variables if belongs_to(v, domain)])
        if flaw := self._flaw():
            # Per-point variables may have been made by cp.Variable.
            self._link([v for v in model.variables if v.shape[:1] == (domain.size,)])
            if self._flaw():
                raise BadValue(f"Cannot validate {requirement.name}: {flaw}. {_HOW}")
        own = set(map(id, self._own))
        self._design = [v for v in variables_of(*self._circuit.exprs, *self._constraints) if id(v) not in own]
        require_values(self._design)

    def _link(self, candidates: list[cp.Variable]) -> None:
        """Find the candidates, and the constraints on them, that the event depends on."""
        per_point = set(map(id, candidates))
        self._constraints: list[cp.Constraint] = []
        while True:
            self._own = [v for v in variables_of(*self._circuit.exprs, *self._constraints) if id(v) in per_point]
            reached = set(map(id, self._own))
            linked = [c for c in self._model.constraints if reached & set(map(id, c.variables()))]
            if len(linked) == len(self._constraints):
                return
            self._constraints = linked

    def _flaw(self) -> str | None:
        require_values(parameters_of(*self._circuit.exprs, *self._constraints))
        for constraint in self._constraints:
            if sides(constraint) is None:
                return f"`{show(constraint)}` is a cone constraint on per-point variables; write it with <="
        tested = [(block.piece.atom.source, block.h) for block in self._circuit.blocks]
        for source, expr in tested + [(c, c.expr) for c in self._constraints]:
            flaw = pointwise_flaw(expr, [self._samples, *self._own])
            if flaw == "baked":
                return f"`{show(source)}` holds data that varies by sample and did not come through `expr`"
            if flaw == "coupled":
                return f"`{show(source)}` ties the samples together, so it has no meaning on a single new one"
        for variable in self._own:
            if any((end != end[0]).any() for end in declared_bounds(variable)):
                return f"the bounds of `{variable.name()}` vary by sample; state them as constraints"
        if not any(node is self._samples for node in nodes(*self._circuit.exprs, *self._constraints)):
            return "neither it nor the constraints on its per-point variables use the domain's `expr`"
        return None

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """For N new samples: where the event holds, and (N × rows) which rows are to blame where it does not."""
        known = {id(self._samples): points}
        if not self._own:
            excess = self._circuit.excess(known)
            return self._circuit.violation(excess) <= 0, excess > 0
        fixed = known | {id(variable): variable.value for variable in self._design}
        constraints = [substitute(constraint, fixed) for constraint in self._constraints]
        rows = [self._rows(block, fixed) for block in self._circuit.blocks]
        task = Task(cp.Constant(0.0), constraints, rows, sizes=self._model.sizes.by_id)
        stage = two_stage(task, self._circuit)
        if isinstance(stage, TwoStage) and not stage.design.size:
            return self._by_cuts(stage, points)
        return self._by_solver(task, points)

    def _rows(self, block: Block, fixed: dict[int, Array]) -> cp.Expression:
        """A block's rows on the new samples. Those that no per-point variable can move are simply true or false."""
        h = substitute(block.h, fixed)
        if not h.is_constant():
            return block.rows_of(h)
        return cp.Constant(np.where(self._circuit.excess_of(block, dict(fixed)) <= 0, -1.0, 1.0) * block.unit)

    def _checked(self, points: Array) -> Array:
        """Where the per-point variables' present values meet the event and their constraints."""
        known = {id(self._samples): points}
        holds = self._circuit.violation(self._circuit.excess(known)) <= 0
        for constraint in self._constraints:
            holds &= ~misses(constraint, self._model.sizes, known).reshape(len(points), -1).any(axis=1)
        for variable in self._own:
            holds &= within_bounds(variable, self._model.sizes).reshape(len(points), -1).all(axis=1)
        return holds

    def _by_cuts(self, stage: TwoStage, points: Array) -> tuple[Array, Array]:
        recourse = Recourse(replace(stage, ub=np.maximum(stage.lb, stage.ub)))
        none = np.zeros(0)
        found = assess(recourse, none, np.ones(self._circuit.size, dtype=bool))
        if not found.decided:
            raise EventError(_UNDECIDED)
        blamed = np.zeros((self._circuit.size, self._circuit.n_rows), dtype=bool)
        for point, cuts in found.proofs.items():
            blamed[point] = recourse.pool.supports[cuts].any(axis=0)
        stage.load(none, recourse.y)
        return self._checked(points), blamed

    def _by_solver(self, task: Task, points: Array) -> tuple[Array, Array]:
        """Minimise each point's largest violation, all points in one solve."""
        circuit, size = self._circuit, self._circuit.size
        worst = cp.Variable((size, 1), nonneg=True)

        def eased(h: cp.Expression, unit: Array) -> cp.Expression:
            table = reshaped(h, (size, h.size // size))
            return table - cp.multiply(np.broadcast_to(unit, table.shape), broadcast(worst, table.shape))

        rows = [
            eased(h, np.median(self._model.sizes.unit(old.expr).reshape((size, -1), order="F"), axis=0))
            for new, old in zip(task.constraints, self._constraints, strict=True)
            for h in as_rows(new)
        ]
        switched = [eased(h, block.unit) for h, block in zip(task.switched, circuit.blocks, strict=True)]
        elastic = Task(cp.sum(worst), [row <= 0 for row in rows], switched, sizes=task.sizes)
        program = open_program(elastic, Settings(gap=0.0))
        is_convex = elastic.as_problem().is_dcp()
        conflicts: dict[int, list[Conflict]] = {point: [] for point in range(size)}
        blamed = np.zeros((size, circuit.n_rows), dtype=bool)

        def test(asked: Array, enforced: Array) -> list[list[Conflict] | None]:
            upper = np.full(blamed.shape, np.inf)
            upper[asked] = np.where(enforced, 0.0, np.inf)
            outcome = program.solve(upper.ravel(order="F"))
            if not outcome.has_point:
                raise EventError(f"Could not re-solve the per-point variables on the new samples: {outcome.detail}.")
            holds = self._checked(points) | (worst.value[:, 0] <= TOLERANCE)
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
        return np.array([verdict.enforced is not None for verdict in verdicts]), blamed
