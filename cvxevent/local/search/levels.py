"""Search where alpha is a variable: search at fixed levels, and narrow in on the best one."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cvxevent.backends.base import Outcome, Settings
from cvxevent.backends.choice import open_program
from cvxevent.certify import judge
from cvxevent.certify.model import Model
from cvxevent.certify.run import Run
from cvxevent.direct.fixed_pattern import solve_fixed_pattern

# The levels of the first pass, as shares of the way from the least alpha to 1. The easiest gives a
# point.
_FIRST = (0.0, 1.0, 0.97, 0.9, 0.75, 0.5, 0.25)

# Searches a model whose levels are numbers, thoroughly or not; returns the best value that it met.
AtLevel = Callable[[Model, bool], float]

# The most levels that one pass tries.
_MOST_LEVELS = 30


def solve(run: Run, model: Model, settings: Settings, at_level: AtLevel) -> None:
    varying = [r for r in model.requirements if r.has_variable_level]
    program = open_program(model.task([r.alpha <= 1 for r in varying]), settings)
    relaxed = program.solve(start=Outcome.at(run.start))
    if relaxed.evidence is not None:
        judge.verify_bound(run, relaxed.evidence)
    exact = run.exact
    form_bound = run.form_bound
    run.exact = False  # A bound at one level says nothing of the others.
    try:
        # Events that share one alpha move together; then each alpha moves alone.
        groups = {
            id(r.alpha): [other for other in varying if other.alpha is r.alpha] for r in varying
        }
        for group in [varying, *(groups.values() if len(groups) > 1 else ())]:
            _Scan(run, model, [model.requirements.index(r) for r in group], at_level).solve()
    finally:
        run.exact = exact
        run.form_bound = form_bound


class _Scan:
    def __init__(self, run: Run, model: Model, moving: list[int], at_level: AtLevel) -> None:
        self._run = run
        self._model = model
        self._moving = moving
        self._at_level = at_level
        self._values: dict[float, float] = {}
        requirements = [model.requirements[index] for index in moving]
        self._least = max(1 - r.budget for r in requirements)
        self._step = min(float(r.weights[r.weights > 0].min()) for r in requirements)
        self._is_even = all(
            np.ptp(r.weights) == 0 and r.weights[0] == self._step for r in requirements
        )

    def solve(self) -> None:
        for share in _FIRST:
            self._try(self._least + share * (1 - self._least))
        for thorough in (False, True):
            while len(self._values) < _MOST_LEVELS * (1 + thorough) and not self._run.is_over:
                levels = sorted(self._values)
                at = min(range(len(levels)), key=lambda i: (self._values[levels[i]], -i))
                middles = [
                    (levels[at] + levels[i]) / 2 for i in (at + 1, at - 1) if 0 <= i < len(levels)
                ]
                if not any([self._try(middle) for middle in middles]):  # noqa: C419  Both sides are tried.
                    break
            if not thorough and not self._run.is_over:
                best = min(self._values, key=lambda level: (self._values[level], -level))
                for level in (best, best + self._step, best - self._step):
                    self._try(level, thorough=True)

    def _try(self, level: float, thorough: bool = False) -> bool:
        """Returns whether the level was new."""
        run = self._run
        model = self._model
        level = float(
            np.clip(
                math.ceil(level / self._step - 1e-6) * self._step if self._is_even else level, 0, 1
            )
        )
        if run.is_over or (
            not thorough and any(abs(level - old) < self._step / 2 for old in self._values)
        ):
            return False
        requirements = list(model.requirements)
        caps = []
        for index, requirement in enumerate(model.requirements):
            if requirement.has_variable_level:
                fixed = (
                    level
                    if index in self._moving or run.best is None
                    else requirement.coverages(run.best.point.filled(model.variables)).item()
                )
                requirements[index] = requirement.at(fixed)
                caps.append(requirement.alpha <= fixed)
        before = run.value
        fixed_model = replace(
            model, constraints=model.constraints + caps, requirements=requirements
        )
        value = self._at_level(fixed_model, thorough)
        run.form_bound = -math.inf  # It is about this level alone.
        self._values[level] = min(value, self._values.get(level, math.inf))
        if run.best is not None and -math.inf < run.value < before:
            # The point may hold on more than it was asked to.
            solve_fixed_pattern(
                run, model, run.best.point, "alpha raised to the coverage", run.best.solver
            )
        return True
