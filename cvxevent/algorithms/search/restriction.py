"""The user's ordinary problem that remains once it is fixed which rows hold at which points."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import cvxpy as cp
import numpy as np

from cvxevent.algorithms.bookkeeping.model import Model
from cvxevent.algorithms.bookkeeping.run import Run, Values, restore, snapshot
from cvxevent.arrays import Array
from cvxevent.backends.base import Outcome, Program, Settings, Task
from cvxevent.backends.choice import open_program
from cvxevent.expressions.leaves import declared_bounds
from cvxevent.expressions.trees import sides, variables_of

# One N × n_rows table per requirement.
Tables = list[Array]


def limits(enforced: Tables) -> Array:
    return np.concatenate([np.zeros(0)] + [np.where(mask, 0.0, np.inf).ravel(order="F") for mask in enforced])


@dataclass(frozen=True)
class Point:
    """A solution under the pattern `enforced`, with the rows' values and multipliers."""

    value: float
    enforced: Tables
    rows: Tables
    multipliers: Tables
    outcome: Outcome
    values: Values


class Restriction:
    """Solves the model under one pattern after another, on programs that are built once."""

    def __init__(self, run: Run, model: Model, settings: Settings) -> None:
        self.run, self.model, self._settings = run, model, settings
        self.solves = 0

    def _open(self, name: str, task: Task, settings: Settings) -> Program:
        if name not in self.run.memory:
            self.run.memory[name] = open_program(task, settings, repeated=True)
        return self.run.memory[name]

    @cached_property
    def program(self) -> Program:
        return self._open("restriction", self.model.task(switched=self.model.rows), self._settings)

    def uniform(self, enforced: bool) -> Tables:
        return [np.outer(r.weights > 0, np.full(r.circuit.n_rows, enforced)) for r in self.model.requirements]

    def rows(self) -> Tables:
        self.run.fill_unset()
        return [requirement.circuit.values() for requirement in self.model.requirements]

    def patterns(self, rows: Tables) -> Tables:
        return [r.pattern(table) for r, table in zip(self.model.requirements, rows, strict=True)]

    def meets_requirements(self, enforced: Tables) -> bool:
        pairs = zip(self.model.requirements, enforced, strict=True)
        return all(r.weights[~r.circuit.allows(mask)].sum() <= r.budget for r, mask in pairs)

    def solve(self, label: str, enforced: Tables, start: Point | None = None) -> Point | Outcome:
        """The point, which is also offered to the run; or the outcome that gave none."""
        run, program = self.run, self.program
        self.solves += 1
        outcome = program.solve(limits(enforced), None if start is None else start.outcome)
        if outcome.status == "unbounded" and self.meets_requirements(enforced):
            # The ray is of this pattern, so it proves nothing until this pattern has a point.
            if self._has_point(enforced) and run.offer(label, Outcome("stopped"), program.solver):
                run.prove_unbounded()
            return outcome
        feasible = run.offer(label, outcome, program.solver, only_if_better=True)
        if outcome.status != "solved" and not feasible:
            return outcome
        return self.point(enforced, outcome)

    def _has_point(self, enforced: Tables) -> bool:
        if self.least_violation(enforced) is None:
            return False
        pairs = zip(self.model.requirements, enforced, strict=True)
        return all((requirement.circuit.excess()[mask] <= 0).all() for requirement, mask in pairs)

    def point(self, enforced: Tables, outcome: Outcome) -> Point:
        """The variables' present values as a Point."""
        rows = self.rows()
        if outcome.multipliers is None:  # With integers there are none; the tightest rows stand in.
            tight = [np.where(mask, table, -np.inf) for mask, table in zip(enforced, rows, strict=True)]
            multipliers = [1.0 * (t >= t.max(axis=0) - 1e-9) * np.isfinite(t) for t in tight]
        else:
            ends = np.cumsum([table.size for table in rows])
            pieces = zip(np.split(outcome.multipliers, ends[:-1]), rows, strict=False)
            multipliers = [np.maximum(piece, 0.0).reshape(table.shape, order="F") for piece, table in pieces]
        return Point(self.run.objective_now(), enforced, rows, multipliers, outcome, snapshot(self.model.variables))

    def _elastic(self) -> tuple[cp.Expression, list[cp.Expression]]:
        """The weighted total of slacks, and the rows less their slacks."""
        total, rows = cp.Constant(0.0), []
        for requirement in self.model.requirements:
            for expr in requirement.circuit.exprs:
                slack = cp.Variable(expr.shape, nonneg=True)
                total = total + cp.sum((requirement.domain.size * requirement.weights) @ slack)
                rows.append(expr - slack)
        return total, rows

    def _helper(self, name: str, extra: Sequence[cp.Expression] | None) -> Program:
        if name not in self.run.memory:
            total, soft = self._elastic()
            task = replace(self.model.task(switched=soft), objective=total)
            if extra is not None:
                task = replace(task, constraints=[*task.constraints, *(row <= 0 for row in soft)], switched=extra)
            self._open(name, task, self._settings.for_helper())
        return self.run.memory[name]

    def least_violation(self, enforced: Tables) -> Tables | None:
        """The rows where the total violation of the enforced ones is least, as in ALSO-X (Jiang and Xie 2022)."""
        self.solves += 1
        outcome = self._helper("least violation", None).solve(limits(enforced))
        self.run.log("least violation")
        return self.rows() if outcome.has_point else None

    @cached_property
    def has_idle_variables(self) -> bool:
        """Whether each point seems to have variables that neither the objective nor an equality pins down."""
        model = self.model
        costed = set(map(id, variables_of(model.objective)))
        idle = sum(int(np.less(*declared_bounds(v)).sum()) for v in model.variables if id(v) not in costed)
        pinned = sum(c.size for c in model.constraints if (parts := sides(c)) and parts[2])
        return idle - pinned >= min(r.domain.size for r in model.requirements) / 2

    def settle(self, point: Point) -> Point:
        """Move idle variables to where the rows that are not enforced are least violated, at no cost."""
        if not self.has_idle_variables:
            return point
        self.solves += 1
        restore(point.values)
        program = self._helper("settle", [*self.model.rows, self.model.objective])
        outcome = program.solve(np.append(limits(point.enforced), point.value + 1e-7 * abs(point.value) + 1e-9))
        self.run.log("settle idle variables")
        return replace(point, rows=self.rows()) if outcome.status == "solved" else point
