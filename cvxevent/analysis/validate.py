"""The coverage and the cost of a solved design on samples that it has not seen."""

from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from cvxevent.analysis.shared import event_index
from cvxevent.analysis.unseen.holdout import doubt_of_failures
from cvxevent.analysis.unseen.trial import Trial
from cvxevent.arrays import fraction
from cvxevent.constraint import EventConstraint
from cvxevent.domains import Samples
from cvxevent.expressions.point import Point
from cvxevent.solving import kept_of

_SHOWN = 5


@dataclass(frozen=True)
class Validation:
    """
    Attributes
    ----------
    coverage : the weight of the new samples on which the event holds; under `each=True`, one for
        each column.
    interval : the Clopper–Pearson interval for the true probability; under `each=True`, two arrays.
        It is None if the samples are weighted, repeated, correlated or the model's own, which voids
        it.
    confidence : the interval's level.
    n : the number of new samples, or of those that meet the event's `given`.
    failures : for each atom, the weight of the samples where it helps the event fail; largest
        first.
    cost : the objective on the new samples. The per-sample variables are as cheap as each event's
        alpha allows, or as its best coverage does if that is lower. It is infinite if some sample
        cannot meet its constraints, and None if the objective is not a mean over the samples.
    """

    coverage: Any
    interval: tuple[Any, Any] | None
    confidence: float
    n: int
    failures: dict[str, float]
    cost: float | None = None
    _doubt: str = field(default="", repr=False)
    _note: str = field(default="", repr=False)

    def __str__(self) -> str:
        level = f"{100 * self.confidence:g}%"
        coverage = np.asarray(self.coverage)

        def interval_at(at: tuple[int, ...]) -> str:
            ends = [f"{np.asarray(end)[at]:.4f}" for end in self.interval or ()]
            return f" [{', '.join(ends)}]" if ends else ""

        if coverage.ndim == 0:
            interval = f"; {level} interval{interval_at(())}" if self.interval else ""
            lines = [f"coverage {coverage:.4f} on {self.n:,} new samples{interval}"]
        else:
            interval = f", with a {level} interval for each column" if self.interval else ""
            lines = [f"coverage on {self.n:,} new samples, lowest first{interval}"]
            for at in sorted(np.ndindex(coverage.shape), key=lambda at: coverage[at])[:_SHOWN]:
                lines.append(
                    f"  column {', '.join(map(str, at))}: {coverage[at]:.4f}{interval_at(at)}"
                )
            if coverage.size > _SHOWN:
                lines.append(f"  and {coverage.size - _SHOWN:,} more")
        if self.cost is not None:
            lines.append(f"cost {self.cost:.6g} on them")
        if self._note:
            lines.append(self._note)
        if self._doubt:
            lines.append(f"There is no interval: the samples {self._doubt}.")
        failures = list(self.failures.items())[:_SHOWN]
        return "\n".join(
            [*lines, *(f"  {share:7.2%} fail with {atom}" for atom, share in failures)]
        )


def validate(
    problem: cp.Problem,
    fresh: Samples,
    *,
    constraint: EventConstraint | str | None = None,
    confidence: float = 0.95,
    executor: Executor | None = None,
    verbose: bool = False,
) -> Validation:
    """Test the solved design on `fresh`, choosing per-point variables anew for each sample.

    The event must be on Samples, or on a product with one such factor, and the model must take its
    samples through `domain.expr`. The problem is left as it was.

    - A sample whose own variables cannot meet their constraints fails. If their choice is nonconvex
      it is made by a local solver, so the coverage may be too low, and never too high.
    - Columns or events that share such variables get their coverages from one choice: that with the
      greatest least margin over alpha. That is exact for up to five ANDs. Otherwise it is made for
      as many samples at a time as the model has.
    - Samples that the model ties together are a series, and `fresh` must then be as long.
    - For an event over a whole product, each sample counts by the share of its points that hold,
      and the interval is wider.

    Parameters
    ----------
    constraint : the event to test, or its name; needed when there are several.
    executor : spreads the samples over workers.
    verbose : show a progress bar.
    """
    index = event_index(problem, constraint)
    confidence = fraction(confidence, "confidence", allow_one=False)
    trial = Trial(problem, index, fresh)
    design = Point.held_by(kept_of(problem).model.variables)
    found = trial.measure(design, executor, verbose)
    cost = trial.cost(design, executor, verbose)
    shaped = trial.requirement.shaped
    interval = None
    count = trial.n_tested()
    doubt = trial.doubt_of_novelty() or trial.doubt_of_draws() or doubt_of_failures(found.failed)
    if not doubt:
        tail = (1 - confidence) / 2
        lower = trial.lower_limit(found.coverage, count, tail)
        upper = 1 - trial.lower_limit(1 - found.coverage, count, tail)
        interval = shaped(lower), shaped(upper)
    return Validation(
        shaped(found.coverage), interval, confidence, count, found.failures, cost, doubt, found.note
    )
