"""The coverage of a solved design on samples that it has not seen."""

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.special import betaincinv

from cvxevent.algorithms.bookkeeping.model import Model
from cvxevent.analysis.rerun import Rerun
from cvxevent.analysis.shared import event_index, progress, spread, untouched
from cvxevent.arrays import Array, fraction
from cvxevent.constraint import EventConstraint
from cvxevent.domains import Domain, Samples
from cvxevent.errors import BadType, BadValue
from cvxevent.events.circuit import Circuit

_BATCH = 2000


@dataclass(frozen=True)
class Validation:
    """
    Attributes
    ----------
    coverage : the weight of the new samples on which the event holds.
    interval : the Clopper–Pearson interval for the true probability.
    confidence : the interval's level.
    n : the number of new samples.
    failures : for each atom, the weight of the samples where it helps the event fail; largest first.
    """

    coverage: float
    interval: tuple[float, float]
    confidence: float
    n: int
    failures: dict[str, float]

    def __str__(self) -> str:
        lo, hi = self.interval
        level = f"{100 * self.confidence:g}%"
        head = f"coverage {self.coverage:.4f} on {self.n:,} new samples; {level} interval [{lo:.4f}, {hi:.4f}]"
        return "\n".join(
            [head, *(f"  {share:7.2%} fail with {atom}" for atom, share in list(self.failures.items())[:5])]
        )


def validate(
    problem: cp.Problem,
    fresh: Samples,
    *,
    constraint: EventConstraint | None = None,
    confidence: float = 0.95,
    executor: Executor | None = None,
    verbose: bool = False,
) -> Validation:
    """Test the solved design on `fresh`, choosing per-point variables anew for each sample.

    The model must take its samples through `domain.expr`. The problem is left as it was.

    Parameters
    ----------
    constraint : the event to test; needed when there are several.
    executor : spreads the samples over workers.
    verbose : show a progress bar.
    """
    index, confidence = event_index(problem, constraint), fraction(confidence, "confidence", allow_one=False)
    if isinstance(fresh, Domain) and not isinstance(fresh, Samples):
        raise BadType(f"fresh must be ce.Samples(...), not {fresh!r}.")
    fresh = fresh if isinstance(fresh, Samples) else Samples(fresh)
    model = Model.of(problem).calibrated()
    requirement = model.requirements[index]
    rerun, old = Rerun(model, requirement), requirement.domain.points
    if fresh.points[0].size != old[0].size:
        raise BadValue(
            f"`fresh` has {fresh.points[0].size} columns and the model's samples {old[0].size}. Give the same columns."
        )
    step = len(old) * max(1, _BATCH // len(old))
    starts = range(0, fresh.size, step)
    batches = ((fresh.points[i : i + step], fresh.weights[i : i + step]) for i in starts)
    tallies: Iterator[Array]
    if executor is None:
        tallies = (_tally(rerun, requirement.circuit, old.shape, *batch) for batch in batches)
    else:
        tallies = (
            future.result() for future in spread(executor, _tally_alone, problem, ((index, *b) for b in batches))
        )
    with untouched(problem):
        total: Any = sum(progress(tallies, len(starts), "validate", verbose))
    coverage = float(total[0] / (total[0] + total[1]))
    # With uneven weights this is Kish's effective sample size, and the interval is approximate.
    count = 1 / float(fresh.weights @ fresh.weights)
    blame = zip(_atoms(requirement.circuit), total[2:].tolist(), strict=True)
    failures = {label: share for label, share in sorted(blame, key=lambda item: -item[1]) if share > 0}
    return Validation(coverage, _clopper_pearson(coverage * count, count, confidence), confidence, fresh.size, failures)


def _clopper_pearson(successes: float, count: float, confidence: float) -> tuple[float, float]:
    tail = (1 - confidence) / 2
    lo = betaincinv(successes, count - successes + 1, tail) if successes > 0 else 0.0
    hi = betaincinv(successes + 1, count - successes, 1 - tail) if successes < count else 1.0
    return float(lo), float(hi)


def _atoms(circuit: Circuit) -> dict[str, list[int]]:
    """The rows of each column of each atom, by its label."""
    rows: dict[str, list[int]] = {}
    for block in circuit.blocks:
        for row, label in enumerate(block.piece.atom.labels(block.columns), block.span.start):
            rows.setdefault(f"not {label}" if block.negated else label, []).append(row)
    return rows


def _tally(rerun: Rerun, circuit: Circuit, shape: tuple[int, ...], points: Array, weights: Array) -> Array:
    """The weight that holds, the weight that fails, and the failing weight that each atom is blamed for."""
    size = shape[0]
    # A short last table is filled up with repeats, which are not counted.
    tables = [rerun(np.resize(points[i : i + size], shape)) for i in range(0, len(points), size)]
    holds, blamed = (np.concatenate(part)[: len(points)] for part in zip(*tables, strict=True))
    failing = weights * ~holds
    return np.array(
        [
            weights[holds].sum(),
            failing.sum(),
            *(failing @ blamed[:, rows].any(axis=1) for rows in _atoms(circuit).values()),
        ]
    )


def _tally_alone(problem: cp.Problem, index: int, points: Array, weights: Array) -> Array:
    model = Model.of(problem).calibrated()
    requirement = model.requirements[index]
    return _tally(Rerun(model, requirement), requirement.circuit, requirement.domain.points.shape, points, weights)
