"""A user's problem taken apart: a minimised objective, ordinary constraints and requirements."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import cvxpy as cp
from cvxpy.constraints import Equality, Inequality

from cvxevent.backends.base import Task
from cvxevent.bounds.intervals import Box
from cvxevent.bounds.sizes import Sizes
from cvxevent.errors import BadType
from cvxevent.events.requirement import Requirement
from cvxevent.events.stand_ins import stand_ins
from cvxevent.events.tolerances import ToleranceMode
from cvxevent.expressions.broadcasts import mended, refuse_spreads
from cvxevent.expressions.kinds import kind_of
from cvxevent.expressions.leaves import is_integer
from cvxevent.expressions.linear import Cache, terms_of
from cvxevent.expressions.private import reserve_ids
from cvxevent.expressions.trees import (
    nodes,
    offender,
    parameters_of,
    require_values,
    show,
    sides,
    variables_of,
)
from cvxevent.lowered.model import LoweredModel
from cvxevent.numbers.expansion import Use, expanded
from cvxevent.reformulations.base import Context
from cvxevent.statement import Statement, requirement_of

Built = TypeVar("Built")


def events_of(problem: cp.Problem) -> list[Statement]:
    if not isinstance(problem, cp.Problem):
        raise BadType(
            f"Expected a cp.Problem, not {type(problem).__name__}. Pass cp.Problem(objective, "
            "constraints)."
        )
    return list(
        {id(c): c for c in expanded(problem).constraints if isinstance(c, Statement)}.values()
    )


def ordinary_constraints(problem: cp.Problem) -> list[cp.Constraint]:
    """The constraints that are not events, with their broadcasting mended. They keep their ids."""
    kept = [c for c in expanded(problem).constraints if not isinstance(c, Statement)]
    return [c if sides(c) is None else mended(c) for c in kept]


class Builds(dict[Hashable, Any]):
    """What algorithms have built from one model, and can use again at any alpha."""

    def once(self, key: Hashable, build: Callable[[], Built]) -> Built:
        if key not in self:
            self[key] = build()
        return self[key]


@dataclass(frozen=True, eq=False)
class Model:
    """Minimise `objective`, which is `sign` times the user's.

    A restated model may exclude points that the user's allows, near the edge of some function's
    domain. `omitted` is then that function.
    """

    objective: cp.Expression
    sign: float
    constraints: list[cp.Constraint]
    requirements: list[Requirement]
    sizes: Sizes = field(default_factory=lambda: Sizes([]))
    omitted: cp.Expression | None = None
    numbers: Sequence[Use] = ()
    cache: Cache | None = None  # Once it is `calibrated`.

    @staticmethod
    def of(problem: cp.Problem) -> "Model":
        requirements = [requirement_of(event) for event in events_of(problem)]
        reserve_ids([problem.objective, *problem.constraints])
        expansion = expanded(problem)
        goal = expansion.objective.expr
        sign = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
        refuse_spreads(goal, "The objective")
        return Model(
            goal if sign > 0 else -goal,
            sign,
            ordinary_constraints(problem),
            requirements,
            numbers=expansion.uses,
        )

    @cached_property
    def builds(self) -> Builds:
        """A model that is made from this one begins with none, unless it is made by `sharing`."""
        return Builds()

    def sharing(self, builds: Builds, **changes: Any) -> "Model":
        """A changed copy that uses these builds. It may differ from their model only in its
        levels.
        """
        model = replace(self, **changes)
        vars(model)["builds"] = builds
        return model

    @property
    def roots(self) -> list[cp.Expression]:
        return [
            self.objective,
            *self.constraints,
            *(root for r in self.requirements for root in r.roots),
        ]

    @cached_property
    def variables(self) -> list[cp.Variable]:
        return variables_of(*self.roots)

    @cached_property
    def parameters(self) -> list[cp.Parameter]:
        return parameters_of(*self.roots)

    @cached_property
    def objective_terms(self) -> list[cp.Expression]:
        return terms_of(self.objective)

    @property
    def rows(self) -> list[cp.Expression]:
        return self.lowered.rows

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
        return next(
            filter(None, (requirement.nonconvexity() for requirement in self.requirements)), None
        )

    @property
    def is_convex(self) -> bool:
        return self.nonconvexity is None

    @cached_property
    def has_perspective(self) -> bool:
        """CVXPY compiles that atom only for a solver that it knows by name."""
        return any(kind_of(node) == "perspective" for node in nodes(*self.roots))

    @cached_property
    def lowered(self) -> LoweredModel:
        task = Task(self.objective, self.constraints, cache=self.cache)
        return LoweredModel(task, self.requirements, self.sizes)

    @property
    def box(self) -> Box:
        return self.lowered.box

    def context(self, *further: cp.Constraint, **options: Any) -> Context:
        """For a form that is solved at once, beside its constraints and perhaps further ones."""
        return Context([*self.constraints, *further], once=True, cache=self.cache, **options)

    @cached_property
    def has_integers(self) -> bool:
        return any(map(is_integer, self.variables)) or any(
            isinstance(c, cp.FiniteSet) for c in self.constraints
        )

    def calibrated(self) -> "Model":
        """With the sizes of its variables, and default margins that follow them.

        Parameters must have values.
        """
        require_values(self.parameters)
        requirements = [r.at_present_values() for r in self.requirements]
        rows = [piece.expr for r in requirements for piece in r.graph.pieces]
        rows += [r.alpha - 1 for r in self.requirements if r.has_variable_level]
        lengths = [r.domain.size for r in requirements]
        short = stand_ins(*(r.graph for r in requirements))
        differences = [c.expr for c in self.constraints if type(c) in (Inequality, Equality)]
        trees = [*self.roots, *differences, *rows]
        cache = (self.cache or Cache()).with_roots(trees)
        sizes = Sizes(rows, self.constraints, self.objective, lengths, stand_ins=short, cache=cache)
        requirements = [r.under(r.circuit.tolerances.on(r.graph, sizes)) for r in requirements]
        model = replace(self, requirements=requirements, sizes=sizes, cache=cache)
        # No value changes these, and a control loop would walk the trees for them at every step.
        vars(model).update(variables=self.variables, objective_terms=self.objective_terms)
        return model

    def for_bounds(self, mode: ToleranceMode | None) -> "Model":
        """With the limits on its events' rows that a proof needs. With no `mode`, as it is."""
        if mode is None:
            return self
        requirements = [r.under(r.circuit.tolerances.for_bounds(mode)) for r in self.requirements]
        model = replace(self, requirements=requirements)
        vars(model)["lowered"] = self.lowered.under(requirements)
        return model

    @property
    def n_variables(self) -> int:
        return sum(variable.size for variable in self.variables)

    @property
    def is_hard(self) -> bool:
        """Whether no event may give up any point."""
        return all(requirement.is_hard for requirement in self.requirements)

    @property
    def is_conjunction(self) -> bool:
        """Whether every event is an AND of rows."""
        return all(requirement.circuit.is_conjunction for requirement in self.requirements)

    @property
    def has_variable_level(self) -> bool:
        return any(requirement.has_variable_level for requirement in self.requirements)

    @property
    def has_own_rows(self) -> bool:
        return any(requirement.has_own_rows for requirement in self.requirements)

    def by_column(self) -> "Model":
        """With each root a requirement of its own."""
        return replace(
            self, requirements=[column for r in self.requirements for column in r.columns()]
        )

    @cached_property
    def consolidated(self) -> "Model":
        """With its plain rules as one event, so that a loop over `EventConstraint` costs an
        algorithm little.
        """
        rules = [r for r in self.requirements if r.is_plain_rule]
        others = [r for r in self.requirements if not r.is_plain_rule]
        return (
            replace(self, requirements=[*others, rules[0].beside(rules[1:])])
            if len(rules) > 1
            else self
        )

    @property
    def has_negations(self) -> bool:
        return any(requirement.circuit.has_negations for requirement in self.requirements)

    def task(
        self, extra: Sequence[cp.Constraint] = (), switched: Sequence[cp.Expression] = ()
    ) -> Task:
        constraints = [*self.constraints, *extra]
        sizes = self.sizes.by_id
        return Task(self.objective, constraints, switched, sizes=sizes, cache=self.cache)
