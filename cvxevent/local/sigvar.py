"""Sequential SigVaR (Cao and Zavala 2020): a sigmoid above the indicator of violation, made steeper
at each step.

Under logic other than AND, the operands that satisfy each gate are the least violated ones at the
last iterate. They are chosen again at each step, by switching rows on and off.
"""

import math
from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array
from cvxevent.backends.base import Outcome
from cvxevent.backends.choice import open_program
from cvxevent.certify.model import Model
from cvxevent.certify.run import Run
from cvxevent.direct.switched import Switched
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.broadcasts import broadcast
from cvxevent.expressions.point import Point
from cvxevent.local.search.baselines import baseline, smooth_settings
from cvxevent.local.search.restriction import Restriction
from cvxevent.methods import SigVaR
from cvxevent.reformulations.base import column

_SHORTENINGS = 2
# The sequence ends early once three iterates in a row are this close to the best.
_SETTLED = 1e-3


class _Sigmoid:
    """2 (1 + β) / (β + exp(-γ h)) - 1 <= φ for one requirement, through tanh so that it cannot
    overflow.
    """

    def __init__(self, requirement: Requirement, options: SigVaR, rows: Array) -> None:
        self.options = options
        size = requirement.domain.size
        self._steepness = options.steepness or _steepness(
            requirement, rows * requirement.circuit.units
        )
        self._beta = cp.Parameter(pos=True)
        self._gamma = cp.Parameter(pos=True)
        self.move_to(0)
        self._phi = cp.Variable(size, nonneg=True)
        self.budget = (size * requirement.weights) @ self._phi <= size * (1 - requirement.level)
        curves = [
            (1 + 1 / self._beta) * (1 + cp.nlp.tanh((self._gamma * h + cp.log(self._beta)) / 2)) - 1
            for h in requirement.circuit.exprs
        ]
        self.rows = [curve - broadcast(column(self._phi), curve.shape) for curve in curves]

    def beta_at(self, step: float) -> float:
        return self.options.beta * self.options.growth ** min(step, self.last_step)

    @property
    def last_step(self) -> int:
        return math.ceil(
            math.log(self.options.beta_max / self.options.beta, self.options.growth) - 1e-9
        )

    def move_to(self, step: float) -> str:
        self._beta.value = beta = self.beta_at(step)
        self._gamma.value = gamma = self._steepness * (beta + 1) / 2
        return f"sigvar beta={beta:.4g} gamma={gamma:.4g}"


def _steepness(requirement: Requirement, rows: Array) -> float:
    """The paper's Γ = -1/λ, where λ is the value at risk.

    Where λ is near 0, the size of the violations stands in.
    """
    violation = requirement.circuit.violation(rows)
    size = float(np.abs(violation[np.isfinite(violation)]).max(initial=0.0)) or 1.0
    at_risk = -float(requirement.quantile(violation))
    return 1 / at_risk if 0.01 * size < at_risk < math.inf else 1 / size


def _first_point(restriction: Restriction) -> Point:
    """The CVaR solution or, if there is none, where the rows are least violated."""
    run = restriction.run
    cvar = baseline(run, restriction.model, "cvar", run.settings.for_helper())
    if cvar and run.best:
        return cvar
    nearest = restriction.least_violation(restriction.uniform(True), run.start)
    if nearest is None:
        return run.start
    enforced = restriction.patterns(restriction.rows(nearest))
    return restriction.least_violation(enforced, nearest) or nearest


def solve(run: Run, model: Model, methods: Sequence[SigVaR]) -> None:
    restriction = Restriction(run, model, run.settings.for_helper())
    origin = _first_point(restriction)
    rows = restriction.rows(origin)
    if run.is_over:
        return
    requirements = model.requirements
    sigmoids = [
        _Sigmoid(r, options, table)
        for r, options, table in zip(requirements, methods, rows, strict=True)
    ]
    task = model.task([s.budget for s in sigmoids], [row for s in sigmoids for row in s.rows])
    program = open_program(task, smooth_settings(run, model))
    last_step = max(sigmoid.last_step for sigmoid in sigmoids)
    start: Outcome | None = None
    step = 0.0
    stride = 1.0
    reached = 0.0
    values = []
    while not run.is_over:
        label = "; ".join(sigmoid.move_to(step) for sigmoid in sigmoids)
        enforced = [r.circuit.implicant(table) for r, table in zip(requirements, rows, strict=True)]
        outcome = Switched(program).solve(enforced, start or Outcome.at(origin))
        passed = run.offer(label, outcome, program.solver)
        if passed and outcome.status == "solved":
            start = outcome
            reached = step
            rows = model.lowered.violations(passed)
            values.append(run.check.objective_at(passed))
        elif start is not None and (stride > 0.5**_SHORTENINGS or values[-1] <= run.value):
            stride /= 2
        else:
            # The sigmoid is still too flat to be feasible, or to beat CVaR. Begin again with a
            # steeper one.
            start = None
            reached = step
            stride = 1.0
        converged = len(values) > 3 and np.ptp([run.value, *values[-3:]]) <= _SETTLED * abs(
            values[-1]
        )
        if reached >= last_step or stride < 0.5**_SHORTENINGS or converged:
            break
        step = min(reached + stride, last_step)
