"""The coverage of a solved design on samples that it has not seen."""

import math
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.special import betaincinv

from cvxevent.analysis.holdout import doubt_of_draws, doubt_of_failures, doubt_of_novelty
from cvxevent.analysis.rerun import Rerun
from cvxevent.analysis.resample import samples_of
from cvxevent.analysis.shared import event_index, progress, spread, untouched
from cvxevent.arrays import Array, fraction
from cvxevent.certify.model import Model
from cvxevent.constraint import EventConstraint
from cvxevent.domains import Samples
from cvxevent.domains.samples import like
from cvxevent.events.circuit import Circuit
from cvxevent.events.requirement import Requirement
from cvxevent.events.shift import Shift
from cvxevent.expressions.leaves import axis_of
from cvxevent.routing.shifting import origins_in, shifted

_BATCH, _SHOWN = 2000, 5


@dataclass(frozen=True)
class Validation:
    """
    Attributes
    ----------
    coverage : the weight of the new samples on which the event holds; under `each=True`, one for each column.
    interval : the Clopper–Pearson interval for the true probability; under `each=True`, two arrays. It is None
        if the samples are weighted, repeated, correlated or the model's own, which voids it.
    confidence : the interval's level.
    n : the number of new samples.
    failures : for each atom, the weight of the samples where it helps the event fail; largest first.
    """

    coverage: Any
    interval: tuple[Any, Any] | None
    confidence: float
    n: int
    failures: dict[str, float]
    _doubt: str = field(default="", repr=False)

    def __str__(self) -> str:
        level, coverage = f"{100 * self.confidence:g}%", np.asarray(self.coverage)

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
                lines.append(f"  column {', '.join(map(str, at))}: {coverage[at]:.4f}{interval_at(at)}")
            if coverage.size > _SHOWN:
                lines.append(f"  and {coverage.size - _SHOWN:,} more")
        if self._doubt:
            lines.append(f"There is no interval: the samples {self._doubt}.")
        failures = list(self.failures.items())[:_SHOWN]
        return "\n".join([*lines, *(f"  {share:7.2%} fail with {atom}" for atom, share in failures)])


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
    trial = Trial(problem, index, fresh)
    with untouched(problem):
        coverage, failures, failed = trial.measure(executor, verbose)
    shaped, interval = trial.requirement.shaped, None
    if not (doubt := trial.doubt_of_novelty() or trial.doubt_of_draws() or doubt_of_failures(failed)):
        tail, count = (1 - confidence) / 2, trial.fresh.size
        lower = trial.lower_limit(coverage, count, tail)
        upper = 1 - trial.lower_limit(1 - coverage, count, tail)
        interval = shaped(lower), shaped(upper)
    return Validation(shaped(coverage), interval, confidence, trial.fresh.size, failures, doubt)


class Trial:
    """One event of a problem, and new samples to test the variables' present values on."""

    def __init__(self, problem: cp.Problem, index: int, fresh: Any) -> None:
        model, self._shift = _measured_model(problem, index)
        self._problem, self._index, self.requirement = problem, index, model.requirements[index]
        self._rerun = Rerun(model, self.requirement)
        self.samples = self._rerun.samples
        self.design, self.own = ([*map(self._shift.original, part)] for part in (self._rerun.design, self._rerun.own))
        self.fresh = like(self.samples, fresh)

    def doubt_of_novelty(self) -> str:
        return doubt_of_novelty(self.samples.points, self.fresh.points)

    def doubt_of_draws(self) -> str:
        return doubt_of_draws(self.samples.points, self.fresh.points, self.fresh.weights)

    @property
    def is_fractional(self) -> bool:
        """Whether a sample counts by the share of its points that hold."""
        return self.requirement.domain.size > self.samples.size

    def lower_limit(self, coverage: Array | float, count: int, tail: float) -> Array:
        """Clopper and Pearson's: the probability under which `count` samples cover so much with the chance `tail`.

        A mean of shares has a tail of at most e times the binomial's (Bentkus 2004).
        """
        successes = np.multiply(coverage, count)
        if self.is_fractional:
            successes, tail = np.floor(successes + 1e-9), tail / math.e
        return np.where(successes > 0, betaincinv(successes, count - successes + 1, tail), 0.0)

    def measure(self, executor: Executor | None = None, verbose: bool = False) -> tuple[Array, dict[str, float], Array]:
        """Each coverage, the weight of the failures that each atom has a part in, and which samples fail anywhere."""
        fresh, size = self.fresh, self.samples.size
        step = size * max(1, _BATCH // self.requirement.domain.size)
        starts = range(0, fresh.size, step)
        batches = ((fresh.points[i : i + step], fresh.weights[i : i + step]) for i in starts)
        tallies: Iterator[tuple[Array, Array]]
        if executor is None:
            self._shift.enter()
            tallies = (_tally(self._rerun, self.requirement, *batch) for batch in batches)
        else:
            jobs = ((self._index, *batch) for batch in batches)
            tallies = (future.result() for future in spread(executor, _tally_alone, self._problem, jobs))
        totals, failed = zip(*progress(tallies, len(starts), "validate", verbose), strict=True)
        circuit = self.requirement.circuit
        holding, failing, blamed = np.split(np.sum(totals, axis=0), [circuit.n_roots, 2 * circuit.n_roots])
        blame = sorted(zip(_atoms(circuit), blamed.tolist(), strict=True), key=lambda x: -x[1])
        failures = {label: share for label, share in blame if share > 0}
        return holding / (holding + failing), failures, np.concatenate(failed)


def _measured_model(problem: cp.Problem, index: int) -> tuple[Model, Shift]:
    """With the origins of a solve. New samples take the places of the old, so all points of a variable share one."""
    model = Model.of(problem).calibrated()
    size = samples_of(model.requirements[index]).size
    origins = [
        (variable, np.full(origin.shape, origin[0]) if axis_of(variable) or origin.shape[:1] == (size,) else origin)
        for variable, origin in origins_in(model)
    ]
    shift = Shift(origins)
    return shifted(model, shift) if origins else model, shift


def _atoms(circuit: Circuit) -> dict[str, list[int]]:
    """The rows of each column of each atom, by its label."""
    rows: dict[str, list[int]] = {}
    for block in circuit.blocks:
        for row, label in enumerate(block.piece.atom.labels(block.columns), block.span.start):
            rows.setdefault(f"not {label}" if block.negated else label, []).append(row)
    return rows


def _tally(rerun: Rerun, requirement: Requirement, points: Array, weights: Array) -> tuple[Array, Array]:
    """Each root's weight that holds and that fails, and what each atom is blamed for; and which samples fail."""
    size, sample_of = rerun.samples.size, rerun.sample_of
    slots, shares = np.flatnonzero(rerun.samples.weights + rerun.takes_any_slot), np.ones(size)
    if len(sample_of) > size:  # Each point of a product has its share of one sample.
        shares = requirement.domain.weights / np.maximum(rerun.samples.weights, np.finfo(float).tiny)[sample_of]
    atoms = list(_atoms(requirement.circuit).values())
    total, failed = np.zeros(2 * requirement.circuit.n_roots + len(atoms)), np.zeros(len(points), dtype=bool)
    for first in range(0, len(points), len(slots)):
        # A short last table is filled up with repeats, which are not counted.
        new = np.arange(first, min(first + len(slots), len(points)))
        table, counted = np.resize(new, size), np.zeros(size)
        table[slots[: len(new)]], counted[slots[: len(new)]] = new, weights[new]
        holds, blamed = rerun(points[table])
        counted = counted[sample_of] * shares
        failing = counted * ~holds.all(axis=1)
        failed[new] = np.bincount(sample_of, failing, size)[slots[: len(new)]] > 0
        blame = (failing @ blamed[:, rows].any(axis=1) for rows in atoms)
        total += np.array([*(counted[marks].sum() for marks in (*holds.T, *~holds.T)), *blame])
    return total, failed


def _tally_alone(problem: cp.Problem, index: int, points: Array, weights: Array) -> tuple[Array, Array]:
    model, shift = _measured_model(problem, index)
    shift.enter()
    requirement = model.requirements[index]
    return _tally(Rerun(model, requirement), requirement, points, weights)
