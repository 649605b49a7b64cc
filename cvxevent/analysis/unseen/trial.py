"""One event of a problem, and new samples to test its designs on."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.special import betaincinv

from cvxevent.analysis.shared import progress, spread
from cvxevent.analysis.unseen import holdout
from cvxevent.analysis.unseen.choice import Choice, fitted_rule
from cvxevent.analysis.unseen.costs import MeanCost
from cvxevent.analysis.unseen.options import Chooser, Options, can_enumerate
from cvxevent.analysis.unseen.rerun import Rerun, are_states
from cvxevent.analysis.unseen.resample import Resampling, samples_of
from cvxevent.analysis.unseen.series import Series
from cvxevent.arrays import Array
from cvxevent.certify.model import Model, events_of
from cvxevent.domains.base import factors_of
from cvxevent.domains.samples import like
from cvxevent.errors import BadValue, EventError, NotApplicable, SolverFailed
from cvxevent.events.circuit import Circuit
from cvxevent.events.shift import Shift
from cvxevent.expressions.leaves import axis_of, declared_bounds
from cvxevent.expressions.point import Point
from cvxevent.expressions.trees import evaluate, variables_of
from cvxevent.numbers.expansion import with_numbers
from cvxevent.numbers.number import Probability
from cvxevent.routing.shifting import origins_in, shifted
from cvxevent.statement import source_of

# A job has about so many points.
_BATCH = 2000
# The share of the samples on which a rule for shared variables is fitted, if the others are to
# certify it.
_FITTING = 0.2


@dataclass(frozen=True)
class Measurement:
    """Each root's coverage; the weight of the failures that each atom has a part in; and which
    samples fail at all.
    """

    coverage: Array
    failures: dict[str, float]
    failed: Array
    note: str = ""


class Trial:
    def __init__(self, problem: cp.Problem, index: int, fresh: Any) -> None:
        self._bench = bench = _Bench(problem, index)
        self._problem = problem
        self._index = index
        self._given = fresh
        self.requirement = bench.requirement
        self.samples = bench.part.samples
        self.design = bench.part.design
        self.fresh = like(self.samples, fresh)
        if bench.part.tie and self.fresh.size != self.samples.size:
            raise BadValue(
                f"Cannot validate {self.requirement.name} on {self.fresh.size:,} samples: "
                f"{bench.part.tie}, so they are a series. Give a new one of the same length, "
                f"{self.samples.size:,}."
            )
        if not self._counted.any():
            raise BadValue(
                f"No new sample meets given={self.requirement.condition}, so there is nothing to "
                "measure."
            )

    @cached_property
    def _counted(self) -> Array:
        """Which new samples meet the event's condition anywhere."""
        part = self._bench.part
        event = self.requirement
        if event.condition is None:
            return np.ones(self.fresh.size, dtype=bool)
        tables = _tables(self.fresh.points, self.samples.size)
        return (
            np.concatenate(
                [
                    part.by_sample(event, table, np.ones((1, 1)))[:count, 0]
                    for table, count in tables
                ]
            )
            > 0
        )

    def n_tested(self, to_certify: bool = False) -> int:
        return int(self._counted[self._n_fitted if to_certify else 0 :].sum())

    @property
    def _n_fitted(self) -> int:
        return (
            math.ceil(_FITTING * self.fresh.size)
            if self._bench.is_shared and can_enumerate(self._bench.part)
            else 0
        )

    def doubt_of_novelty(self) -> str:
        return holdout.doubt_of_novelty(self.samples.points, self.fresh.points)

    def doubt_of_draws(self) -> str:
        tie = self._bench.part.tie
        if tie:
            return f"are one series, since {tie}. For many, use a Product of time and samples"
        if self.is_fractional and self.requirement.condition is not None:
            return (
                "count by shares that the condition makes uneven. Select the samples that meet it "
                "instead"
            )
        return holdout.doubt_of_draws(self.samples.points, self.fresh.points, self.fresh.weights)

    @property
    def is_fractional(self) -> bool:
        """Whether a sample counts by the share of its points that hold."""
        return self.requirement.domain.size > self.samples.size

    def lower_limit(self, coverage: Array | float, count: int, tail: float) -> Array:
        """Clopper and Pearson's: the probability under which `count` samples cover so much with the
        chance `tail`.

        A mean of shares has a tail of at most e times the binomial's (Bentkus 2004).
        """
        successes = np.multiply(coverage, count)
        if self.is_fractional:
            successes = np.floor(successes + 1e-9)
            tail = tail / math.e
        return np.where(successes > 0, betaincinv(successes, count - successes + 1, tail), 0.0)

    def measure(
        self,
        design: Point,
        executor: Executor | None = None,
        verbose: bool = False,
        to_certify: bool = False,
    ) -> Measurement:
        """A measurement `to_certify` is of a rule that takes each sample by itself, and was fitted
        on others.
        """
        bench = self._bench
        weights = self.fresh.weights
        note = ""
        part = bench.part.at(bench.entered(design))
        if part.tie:
            series = Series(bench.model, part, self.fresh.points)
            holds, counts = series.best_coverage()
            blamed = _blame_of_roots(self.requirement.circuit, counts[:, None] - holds)
            note = (
                ""
                if series.is_proved
                else "A solve stopped without a proof, so the coverage may be too low."
            )
        elif bench.is_shared:
            holds, counts, blamed = self._by_one_choice(
                design, part.levels, executor, verbose, to_certify
            )
        else:
            holds, counts, blamed = map(
                np.concatenate,
                zip(*self._run(_Bench.outcomes, design, executor, verbose), strict=True),
            )
        tested = slice(self._n_fitted if to_certify else 0, None)
        weights = weights[tested]
        holds = holds[tested]
        counts = counts[tested]
        blamed = blamed[tested]
        missing = counts[:, None] - holds
        holding = weights @ holds
        failing = weights @ np.where(missing > 1e-12, missing, 0.0)
        blame = sorted(
            zip(
                _atoms(self.requirement.circuit), weights @ blamed / (weights @ counts), strict=True
            ),
            key=lambda x: -x[1],
        )
        failures = {label: float(share) for label, share in blame if share > 0}
        failed = missing[counts > 0].max(axis=1) > 1e-12
        return Measurement(holding / (holding + failing), failures, failed, note)

    def _by_one_choice(
        self,
        design: Point,
        levels: Array,
        executor: Executor | None,
        verbose: bool,
        to_certify: bool,
    ) -> tuple[Array, Array, Array]:
        options = Options.joined(
            list(self._run(_Bench.options, design, executor, verbose, False, to_certify))
        )
        circuit = self.requirement.circuit
        if to_certify and self._n_fitted:
            picks = fitted_rule(options.of(slice(self._n_fitted)), levels)(options)
        else:
            choice = Choice(options, self.fresh.weights, levels)
            picks = choice.picks(choice.best_coverage())
        chosen = np.arange(len(picks)), picks
        holds = (options.holds[chosen] * options.is_open[chosen][:, None])[:, : circuit.n_roots]
        counts = options.counts[:, 0]
        return holds, counts, _blame_of_roots(circuit, counts[:, None] - holds)

    def cost(
        self, design: Point, executor: Executor | None = None, verbose: bool = False
    ) -> float | None:
        """The objective on the new samples; None if it has no meaning there, or no solver finds
        it.
        """
        try:
            return self._cost(design, executor, verbose)
        except (NotApplicable, SolverFailed):
            return None

    def _cost(self, design: Point, executor: Executor | None, verbose: bool) -> float | None:
        bench = self._bench
        if bench.priced is None:
            return None
        probabilities = self._new_probabilities(design)
        if probabilities is None:
            return None
        priced = bench.priced.at(bench.entered(design) | probabilities)
        if priced.tie:
            is_alike = self.fresh.size == self.samples.size
            cost = Series(bench.model, priced, self.fresh.points).least_cost() if is_alike else None
        elif (mean := MeanCost.of(bench.model.objective, priced)) is None:
            cost = None
        elif not mean.terms:
            cost = mean.fixed
        else:
            options = Options.joined(
                list(self._run(_Bench.options, design, executor, verbose, True, False))
            )
            cost = mean.fixed + Choice(options, self.fresh.weights, priced.levels).least_cost()
        return None if cost is None else bench.model.sign * cost

    def _new_probabilities(self, design: Point) -> Point | None:
        """The values on the new samples of those in the objective.

        None if it holds another level of these samples.
        """
        model = self._bench.model
        in_objective = {id(variable) for variable in variables_of(model.objective)}
        found = []
        for index, event in enumerate(model.requirements):
            levels = variables_of(event.alpha) if event.has_variable_level else []
            if self.samples in factors_of(event.domain) and in_objective & set(map(id, levels)):
                other = Trial(self._problem, index, self._given)
                if (
                    not isinstance(source_of(events_of(self._problem)[index]), Probability)
                    or other._bench.part.own
                ):
                    return None
                is_negation = evaluate(
                    event.alpha, {id(levels[0]): np.zeros(levels[0].shape)}
                ).any()
                coverage = other.measure(design).coverage.reshape(levels[0].shape, order="F")
                found.append((levels[0], 1 - coverage if is_negation else coverage))
        return Point(found)

    def _run(
        self,
        job: Callable[..., Any],
        design: Point,
        executor: Executor | None,
        verbose: bool,
        *arguments: Any,
    ) -> Iterator[Any]:
        """job(bench, point, samples, *arguments) for each batch of the new samples."""
        bench = self._bench
        step = self.samples.size * max(1, _BATCH // self.requirement.domain.size)
        batches = [
            self.fresh.points[start : start + step] for start in range(0, self.fresh.size, step)
        ]
        if executor is None:
            point = bench.entered(design)
            found = (job(bench, point, batch, *arguments) for batch in batches)
        else:
            values = [design.get(v) for v in bench.variables]
            jobs = ((self._index, values, job, batch, *arguments) for batch in batches)
            found = (
                future.result() for future in spread(executor, _run_alone, self._problem, jobs)
            )
        return iter(progress(found, len(batches), "validate", verbose))


def _run_alone(
    problem: cp.Problem, index: int, values: list[Any], job: Callable[..., Any], *arguments: Any
) -> Any:
    """A worker has variables of its own, in the same order."""
    bench = _Bench(problem, index)
    design = Point(zip(bench.variables, values, strict=True))
    return job(bench, bench.entered(design), *arguments)


class _Bench:
    """The model, ready for new samples. A worker builds its own."""

    def __init__(self, problem: cp.Problem, index: int) -> None:
        model = Model.of(problem).calibrated()
        self.variables = model.variables
        size = samples_of(model.requirements[index]).size
        # New samples take the places of the old, so all points of a variable share one origin.
        origins = [
            (
                variable,
                np.full(origin.shape, origin[0])
                if axis_of(variable) or origin.shape[:1] == (size,)
                else origin,
            )
            for variable, origin in origins_in(model)
        ]
        self._shift = Shift(origins)
        self.model = shifted(model, self._shift) if origins else model
        self.requirement = self.model.requirements[index]
        self.part = Resampling(self.model, self.requirement)

    def entered(self, design: Point) -> Point:
        """A point of the user's problem as one of `model`."""
        return self._shift.enter(with_numbers(design, self.model.numbers))

    def _are_states(self, part: Resampling) -> bool:
        """That is settled before any design is found: at the variables' own values, or else at
        typical ones.
        """
        if not part.own:
            return False
        sizes = self.model.sizes
        typical = Point(
            (v, np.clip(np.nan_to_num(sizes.of_variable(v), nan=1.0), *declared_bounds(v)))
            for v in part.design
        )
        own = self._shift.enter(Point.held_by(self.variables))
        return are_states(self.model, part.at(typical | own))

    @cached_property
    def has_states(self) -> bool:
        return self._are_states(self.part)

    @cached_property
    def has_priced_states(self) -> bool:
        return self.priced is not None and self._are_states(self.priced)

    @cached_property
    def priced(self) -> Resampling | None:
        """With the per-sample variables of the objective too, if new samples can stand in there."""
        try:
            return Resampling(self.model, self.requirement, self.model.objective)
        except EventError:
            return None

    @property
    def is_shared(self) -> bool:
        """Whether a sample's variables serve several roots, or several points of a product."""
        is_one = (
            sum(event.circuit.n_roots for event in self.part.events) == 1
            and self.requirement.domain.size == self.part.samples.size
        )
        return bool(self.part.own) and not (is_one or self.part.tie or self.has_states)

    def outcomes(self, point: Point, points: Array) -> tuple[Array, Array, Array]:
        """For each sample: its share that holds in each root, that counts, and that each atom is
        blamed for.
        """
        part = self.part.at(point)
        rerun = Rerun(self.model, part, self.has_states)
        event = self.requirement
        atoms = list(_atoms(event.circuit).values())
        found = []
        for table, count in _tables(points, part.samples.size):
            holds, blamed = rerun(table)
            blame = np.column_stack([blamed[:, rows].any(axis=1) for rows in atoms]) & ~holds.all(
                axis=1, keepdims=True
            )
            found.append(
                part.by_sample(event, table, np.column_stack([holds, np.ones(len(holds)), blame]))[
                    :count
                ]
            )
        shares = np.concatenate(found)
        n_roots = event.circuit.n_roots
        return shares[:, :n_roots], shares[:, n_roots], shares[:, n_roots + 1 :]

    def options(
        self, point: Point, points: Array, with_costs: bool, independently: bool
    ) -> Options:
        if with_costs and self.priced is not None:
            priced = self.priced.at(point)
            chooser = Chooser(self.model, priced, self.has_priced_states)
            cost = MeanCost.of(self.model.objective, priced)
        else:
            chooser = Chooser(self.model, self.part.at(point), self.has_states)
            cost = None
        tables = _tables(points, self.part.samples.size)
        return Options.joined(
            [chooser(table, cost, independently).of(slice(count)) for table, count in tables]
        )


def _tables(points: Array, size: int) -> Iterator[tuple[Array, int]]:
    """The points, `size` at a time, with the number that count.

    A short last table is filled up with repeats.
    """
    for first in range(0, len(points), size):
        new = np.arange(first, min(first + size, len(points)))
        yield points[np.resize(new, size)], len(new)


def _atoms(circuit: Circuit) -> dict[str, list[int]]:
    """The rows of each column of each atom, by its label."""
    rows: dict[str, list[int]] = {}
    for block in circuit.blocks:
        for row, label in enumerate(block.piece.atom.labels(block.columns), block.span.start):
            rows.setdefault(f"not {label}" if block.negated else label, []).append(row)
    return rows


def _blame_of_roots(circuit: Circuit, missing: Array) -> Array:
    """Each atom is blamed for the largest share that a root which needs it is missing."""
    every = np.eye(circuit.n_roots, dtype=bool)
    needs = circuit.implicant(np.zeros((circuit.n_roots, circuit.n_rows)), every)
    return np.column_stack(
        [(missing * needs[:, rows].any(axis=1)).max(axis=1) for rows in _atoms(circuit).values()]
    )
