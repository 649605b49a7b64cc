"""Solves of some of a problem's constraints, under one clock."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import cvxpy as cp

from cvxevent.arrays import Array
from cvxevent.backends.base import Clock, Settings
from cvxevent.certify.check import misses
from cvxevent.certify.model import Model
from cvxevent.certify.run import Run
from cvxevent.domains.base import belongs_to
from cvxevent.errors import NotApplicable
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.point import Point
from cvxevent.expressions.trees import variables_of
from cvxevent.methods import Method, is_for_law
from cvxevent.reformulations import build_form
from cvxevent.reformulations.base import Context
from cvxevent.reformulations.gaussian import has_closed_form
from cvxevent.reformulations.normal_rows import on_few_draws
from cvxevent.solving import execute

Rule: TypeAlias = cp.Constraint | Requirement

# With this gap, a solve ends once it has a point and any bound.
ANY_BOUND = 1e12

# One solve may take this share of the time that is left.
_DIAGNOSIS_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class Member:
    """One of the user's constraints, and its place in `problem.constraints`."""

    source: cp.Constraint
    place: int
    rule: Rule
    method: Method | None = None

    @property
    def is_for_law(self) -> bool:
        return self.method is not None and is_for_law(self.method)

    @cached_property
    def rules(self) -> list[Rule]:
        """What it means, whatever its method. Only a law changes the meaning."""
        if not self.is_for_law:
            return [self.rule]
        return self.form(self.rule) if self.has_form else [on_few_draws(self.rule)]

    @cached_property
    def has_form(self) -> bool:
        """Whether it is about a law, and convex constraints say exactly that."""
        if not self.is_for_law or any(
            belongs_to(variable, self.rule.domain) for variable in self.variables
        ):
            return False
        return has_closed_form(self.rule)

    def form(self, requirement: Requirement) -> list[Rule]:
        assert self.method is not None
        return list(build_form(requirement, self.method, Context(once=True)).constraints)

    @cached_property
    def variables(self) -> list[cp.Variable]:
        return (
            self.rule.variables if isinstance(self.rule, Requirement) else variables_of(self.rule)
        )


def rules_of(members: Iterable[Member]) -> list[Rule]:
    return [rule for member in members for rule in member.rules]


def model_of(rules: Iterable[Rule], objective: cp.Expression | None = None) -> Model:
    rules = list(rules)
    events = [rule for rule in rules if isinstance(rule, Requirement)]
    constraints = [rule for rule in rules if not isinstance(rule, Requirement)]
    return Model(cp.Constant(0.0) if objective is None else objective, 1.0, constraints, events)


def holds(rule: Rule, point: Point) -> bool:
    if isinstance(rule, Requirement):
        return rule.shortfall(rule.worst_coverages(point, strict=True), point) is None
    return not misses(rule, point.known()).any()


def _method_for(requirement: Requirement) -> Method:
    return Method("gaussian" if requirement.graph.by_law and requirement.ball is None else "auto")


def verdict_of(run: Run) -> bool | None:
    """True for a checked point, False for a proof that there is none, and otherwise None."""
    if run.best is not None:
        return True
    return False if run.bound == math.inf else None


class Oracle:
    """Each solve begins at `start`. `design` is the last point that one has found."""

    def __init__(self, clock: Clock, start: Point) -> None:
        self.clock = clock
        self._start = start
        self.design = start
        self.ran_out = False  # Whether a solve has lacked time.

    def solve(
        self,
        rules: list[Rule],
        goal: cp.Expression | None = None,
        gap: float = ANY_BOUND,
        probes: bool = False,
    ) -> Run:
        """If it `probes`, a point that only the check's tolerances allow is looked for too, as in
        `ce.solve`.
        """
        model = model_of(rules, goal)
        return self._execute(
            model if self.clock.expired else model.calibrated(), Settings(gap=gap), probes
        )

    def is_feasible(self, rules: Iterable[Rule], probes: bool = False) -> bool | None:
        rules = list(rules)
        return verdict_of(self.solve(rules, probes=probes)) if rules else True

    def at_one_of(self, others: list[Rule], event: Requirement) -> Callable[[Array], bool | None]:
        """Whether the event can hold at one of some points, beside the `others`.

        The calls share their cuts.
        """
        model = model_of([*others, event]).calibrated()

        def is_feasible(points: Array) -> bool | None:
            changed = model.sharing(
                model.builds,
                requirements=[*model.requirements[:-1], model.requirements[-1].at_one_of(points)],
            )
            return verdict_of(self._execute(changed, Settings(gap=ANY_BOUND), False))

        return is_feasible

    def _execute(self, model: Model, settings: Settings, probes: bool) -> Run:
        run = Run(
            model,
            replace(settings, clock=Clock(_DIAGNOSIS_SHARE * self.clock.remaining)),
            self._start,
        )
        if not self.clock.expired:
            with suppress(NotApplicable):
                execute(run, [_method_for(r) for r in model.requirements], probes=probes)
        self.ran_out |= run.clock.expired
        if run.clock.interrupted:
            self.clock.interrupt()
        if run.best is not None:
            self.design = self._start | run.best.point
        return run
