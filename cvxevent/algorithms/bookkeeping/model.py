"""A user's problem taken apart: a minimised objective, ordinary constraints and requirements."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np

from cvxevent.backends.base import Task, is_integer_problem
from cvxevent.constraint import EventConstraint, requirement_of
from cvxevent.errors import BadType
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.broadcasts import mended, pair_columns
from cvxevent.expressions.private import reserve_ids
from cvxevent.expressions.trees import evaluate, offender, show, sides, variables_of


def events_of(problem: cp.Problem) -> list[EventConstraint]:
    if not isinstance(problem, cp.Problem):
        raise BadType(f"Expected a cp.Problem, not {type(problem).__name__}. Pass cp.Problem(objective, constraints).")
    return list({id(c): c for c in problem.constraints if isinstance(c, EventConstraint)}.values())


def ordinary_constraints(problem: cp.Problem) -> list[cp.Constraint]:
    """The constraints that are not events, with their broadcasting mended. They keep their ids."""
    kept = [c for c in problem.constraints if not isinstance(c, EventConstraint)]
    return [c if sides(c) is None else mended(c) for c in kept]


@dataclass(frozen=True, eq=False)
class Model:
    """Minimise `objective`, which is `sign` times the user's."""

    objective: cp.Expression
    sign: float
    constraints: list[cp.Constraint]
    requirements: list[Requirement]

    @staticmethod
    def of(problem: cp.Problem) -> "Model":
        requirements = [requirement_of(event) for event in events_of(problem)]
        reserve_ids([problem.objective, *problem.constraints])
        goal, sign = (pair_columns(problem.objective.expr), -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0)
        return Model(goal if sign > 0 else -goal, sign, ordinary_constraints(problem), requirements)

    @property
    def roots(self) -> list[cp.Expression]:
        return [self.objective, *self.constraints, *(root for r in self.requirements for root in r.roots)]

    @cached_property
    def variables(self) -> list[cp.Variable]:
        return variables_of(*self.roots)

    @property
    def rows(self) -> list[cp.Expression]:
        """Every requirement's rows; flattened, they are its N × n_rows tables in column-major order."""
        return [expr for requirement in self.requirements for expr in requirement.circuit.exprs]

    @cached_property
    def nonconvexity(self) -> str | None:
        """Why the model is not DCP even with its logic fixed; None if it is."""
        if not self.objective.is_convex():
            return f"the objective is not DCP because of `{show(offender(self.objective))}`"
        for constraint in self.constraints:
            if not constraint.is_dcp():
                curved = [arg for arg in constraint.args if not arg.is_affine()]
                worst = next((arg for arg in curved if not arg.is_dcp()), curved[0])
                return f"`{show(constraint)}` is not DCP because of `{show(offender(worst))}`"
        return next(filter(None, (requirement.nonconvexity() for requirement in self.requirements)), None)

    @property
    def is_convex(self) -> bool:
        return self.nonconvexity is None

    @cached_property
    def has_integers(self) -> bool:
        return is_integer_problem(Task(self.objective, self.constraints, self.rows).as_problem())

    @cached_property
    def unit(self) -> float:
        """The size that the events' data suggests for the variables: constants over coefficients."""
        blocks = [block for requirement in self.requirements for block in requirement.circuit.blocks]
        random, sizes = np.random.default_rng(0), []
        for block in blocks[:50]:
            h, variables = block.piece.expr, variables_of(block.piece.expr)
            if h.is_affine():
                at_zero = evaluate(h, {id(v): np.zeros(v.shape) for v in variables})
                slope = evaluate(h, {id(v): random.uniform(-2, 2, v.shape) for v in variables}) - at_zero
                if at_zero.any() and slope.any():
                    sizes.append(np.abs(at_zero).mean() / np.abs(slope).mean())
        unit = float(np.median(sizes)) if sizes and np.isfinite(sizes).all() else 1.0
        # Shrinking the variables would shrink the margin below a solver's tolerance.
        return min(unit, 1e3) if any(block.negated for block in blocks) else unit

    def task(self, extra: Sequence[cp.Constraint] = (), switched: Sequence[cp.Expression] = ()) -> Task:
        return Task(self.objective, [*self.constraints, *extra], switched, unit=self.unit)
