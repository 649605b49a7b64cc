"""A design whose true probability is at least alpha, with a stated confidence.

The levels are fixed before the held-out samples are looked at. Their designs are tested from the
safest down, each at the full confidence, until one fails: fixed-sequence testing, which needs no
correction for the number of tests (Angelopoulos, Bates, Candès, Jordan and Lei, "Learn then Test").
"""

import math
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from cvxevent.analysis.pareto import Sweep
from cvxevent.analysis.sample_size import sample_size
from cvxevent.analysis.shared import event_index, progress
from cvxevent.analysis.unseen.holdout import doubt_of_failures
from cvxevent.analysis.unseen.trial import Trial
from cvxevent.arrays import Array, fraction
from cvxevent.constraint import EventConstraint
from cvxevent.domains import Samples
from cvxevent.errors import BadValue
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.point import Point
from cvxevent.methods import CONSERVATIVE, GUARANTEES
from cvxevent.result import Result
from cvxevent.solving import publish

# The levels' risks, in multiples of 1 - alpha: even steps up to a little over 1, and then growing
# by a factor.
_STEP = 0.05
_LAST_EVEN = 1.2
_FACTOR = 1.1
_LAST = 6.0
_SHOWN = 4


@dataclass(frozen=True)
class Rung:
    """One level's design on the held-out samples. `lower` is the one-sided limit on its true
    probability.

    The arrays have an entry for each root of the event.
    """

    level: Array
    value: float
    coverage: Array
    lower: Array


@dataclass(frozen=True)
class _Design:
    """One that has passed its test. `cost` is on the held-out samples."""

    rung: Rung
    result: Result
    point: Point
    cost: float | None

    def rank(self, sign: float) -> tuple[float, float]:
        """Where that cost is unknown or infinite, the value on its own samples decides."""
        return math.inf if self.cost is None else sign * self.cost, sign * self.rung.value


@dataclass(frozen=True)
class Calibration:
    """
    Attributes
    ----------
    certified : whether a design passed.
    level : the alpha at which it was solved, on the model's own samples; or None.
    coverage : its coverage on the held-out samples; or None.
    result : the Result of that solve; or None.
    cost : its objective on the held-out samples, as in `validate`; or None.

    Under `each=True`, `level` and `coverage` have an entry for each column.
    """

    certified: bool
    level: Any
    coverage: Any
    result: Result | None
    cost: float | None
    _alpha: Array = field(repr=False)
    _rungs: tuple[Rung, ...] = field(repr=False)
    _text: str = field(repr=False)

    def __str__(self) -> str:
        return self._text


def calibrate(
    problem: cp.Problem,
    holdout: Samples,
    *,
    confidence: float = 0.95,
    constraint: EventConstraint | str | None = None,
    executor: Executor | None = None,
    **solve_args: Any,
) -> Calibration:
    """Find a cheap design whose true probability is at least the event's alpha, with this
    confidence.

    The variables are set to the certified design of least held-out cost, or to None if there is
    none. Where several roots share per-sample variables, a rule for those is fitted on a fifth of
    `holdout`, and the rest certify it. Under `each=True` all the columns are certified at once: a
    design passes only if each does, so the tests need no correction.

    With per-sample variables, the certificate says that the design can reach alpha, and `cost` is
    for serving just that share, the cheapest samples first.

    Parameters
    ----------
    holdout : independent samples of the same law, which the model has not seen. Weighted, repeated
        or correlated ones certify nothing.
    constraint : the event to certify, or its name; needed when there are several.
    executor : spreads the solves, and the held-out samples, over workers.
    **solve_args : as for ce.solve. `time_limit` is for each level, and `verbose` shows a progress
        bar.
    """
    index = event_index(problem, constraint)
    confidence = fraction(confidence, "confidence", allow_one=False)
    verbose = solve_args.pop("verbose", False)
    sweep = Sweep(problem, index, solve_args, "calibrate")
    trial = Trial(problem, index, holdout)
    reason = trial.doubt_of_novelty()
    if reason:
        raise BadValue(f"The held-out samples {reason}.")
    doubt = trial.doubt_of_draws()
    requirement = trial.requirement
    alpha = requirement.levels
    count = trial.n_tested(to_certify=True)
    levels = _ladder(requirement, GUARANTEES[sweep.methods[index].name] == CONSERVATIVE)
    rungs: list[Rung] = []
    passed: list[_Design] = []
    last: Result | None = None
    if doubt or trial.lower_limit(1.0, count, 1 - confidence) < alpha.max():
        levels = []
    with closing(sweep.solve(levels, executor)) as solved:
        for level, (last, values) in zip(
            levels, progress(solved, len(levels), "calibrate", verbose), strict=True
        ):
            # Which levels have a design does not depend on the held-out samples, so skipping the
            # others is fair.
            if values is None or last.value is None:
                continue
            point = Point(zip(sweep.model.variables, values, strict=True))
            found = trial.measure(point, executor, to_certify=True)
            doubt = doubt_of_failures(found.failed)
            if doubt:
                break
            coverage = found.coverage
            rungs.append(
                Rung(
                    level, last.value, coverage, trial.lower_limit(coverage, count, 1 - confidence)
                )
            )
            if (rungs[-1].lower < alpha).any():
                break
            passed.append(_Design(rungs[-1], last, point, trial.cost(point, executor)))
    if doubt or not passed:
        publish(problem, None, "no_solution", None)
        why = (
            f"the held-out samples {doubt}."
            if doubt
            else _why_not(trial, sweep, alpha, confidence, rungs, last)
        )
        text = f"not certified: {why}"
        return Calibration(False, None, None, None, None, alpha, tuple(rungs), text)
    best = min(passed, key=lambda design: design.rank(sweep.model.sign))
    rung = best.rung
    result = best.result
    publish(problem, best.point, result.status, result.value)
    claim = f"the true probability is at least {_figures(alpha, 'g')}"
    if len(alpha) > 1:
        claim += " in each column"
    text = (
        f"certified: {claim}, with {100 * confidence:g}% confidence\nvalue {rung.value:.6g}, "
        f"solved at level {_figures(rung.level, '.4g')} on {trial.samples.size:,} samples; "
        f"coverage {_figures(rung.coverage, '.4f')} on {count:,} held out, so at least "
        f"{_figures(rung.lower, '.4f')}"
    )
    if best.cost is not None and not math.isclose(best.cost, rung.value, rel_tol=1e-9):
        text += (
            f"\ncost {best.cost:.6g} on the held-out samples, the least of the certified designs"
        )
    if len(sweep.model.requirements) > 1:
        text += f"\nThis is about {requirement.name} alone."
    return Calibration(
        True,
        requirement.shaped(rung.level),
        requirement.shaped(rung.coverage),
        result,
        best.cost,
        alpha,
        tuple(rungs),
        text,
    )


def _figures(values: Array, style: str) -> str:
    if len(values) > _SHOWN and np.ptp(values):
        return f"{values.min():{style}} to {values.max():{style}}"
    return ", ".join(
        format(value, style) for value in values[: len(values) if np.ptp(values) else 1]
    )


def _ladder(requirement: Requirement, is_conservative: bool) -> list[Array]:
    """Falling levels from 1.

    They go well under alpha, for a conservative method or a cautious draw of samples.
    """
    further = _LAST_EVEN * _FACTOR ** np.arange(1, math.log(_LAST / _LAST_EVEN, _FACTOR) + 1)
    multiples = np.append(np.arange(0.0, _LAST_EVEN + _STEP / 2, _STEP), further)
    risks = np.outer(multiples, 1 - requirement.levels)
    weights = requirement.weights[requirement.weights > 0]
    if not is_conservative and (weights == weights[0]).all():  # Only whole samples can be given up.
        risks = np.unique(np.floor(risks * len(weights) + 1e-6), axis=0) / len(weights)
    return list(1 - risks[(risks < 1).all(axis=1)])


def _why_not(
    trial: Trial,
    sweep: Sweep,
    alphas: Array,
    confidence: float,
    rungs: list[Rung],
    last: Result | None,
) -> str:
    size = trial.samples.size
    held_out = trial.n_tested(to_certify=True)
    root = int(np.argmax(alphas - rungs[0].lower if rungs else alphas))
    alpha = float(alphas[root])
    if alpha == 1:
        return "no number of samples can show that a probability is 1. Ask for an alpha below 1."
    if last is None:
        needed = math.ceil((math.log1p(-confidence) - trial.is_fractional) / math.log(alpha))
        return (
            f"{held_out:,} held-out samples are too few to show {alpha:g} with "
            f"{100 * confidence:g}% confidence, even if none fails. That takes at least "
            f"{needed:,} of equal weight, and a cheap design many times as many."
        )
    if not rungs:
        return f"no level gave a design; the lowest ended {last.status!r}. {last.message}".strip()
    level = rungs[0].level[root]
    coverage = rungs[0].coverage[root]
    head = (
        f"the safest design, at level {level:.4g}, holds on {coverage:.4f} of the held-out samples"
    )
    if len(alphas) > 1:
        head += f" in {trial.requirement.name_of(root)}"
    if coverage > alpha:
        needed = held_out
        while trial.lower_limit(coverage, needed, 1 - confidence) < alpha:
            needed = math.ceil(1.05 * needed)
        return (
            f"{head}, but {held_out:,} are too few to show {alpha:g}. About {needed:,} held-out "
            "samples would."
        )
    if level < 1:
        return (
            f"{head}, and no higher level has a design. Loosen the other constraints, or lower "
            "alpha."
        )
    # The risk of a design that meets every sample falls as 1 / N, and the test needs some room
    # under 1 - alpha.
    guess = math.ceil(2 * size * (1 - coverage) / (1 - alpha))
    design = sum(variable.size for variable in trial.design)
    enough = sample_size(alpha, max(design, 1), confidence)
    return (
        f"{head}, though it meets all {size:,} of its own. Solve on more samples: about {guess:,} "
        "should do"
        + (
            f", and theory asks for {enough:,} at most."
            if sweep.model.is_convex and enough > guess
            else "."
        )
    )


def rungs_of(calibration: Calibration) -> tuple[Array, tuple[Rung, ...]]:
    """The alpha that was asked for, and the levels that were tested."""
    return calibration._alpha, calibration._rungs
