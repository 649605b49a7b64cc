"""What each new sample could do with its own variables, when several roots share them or they have
a price.

Independent samples are tied together only by the events' levels. So each gets a few options, and
`choice.py` picks one for each.
"""

from dataclasses import dataclass, replace
from itertools import product

import cvxpy as cp
import numpy as np

from cvxevent.analysis.unseen.costs import MeanCost
from cvxevent.analysis.unseen.rerun import Rerun, outcome_of
from cvxevent.analysis.unseen.resample import Resampling
from cvxevent.analysis.unseen.whole import Whole
from cvxevent.arrays import Array
from cvxevent.backends.base import Program, Settings
from cvxevent.backends.choice import open_program
from cvxevent.certify.model import Model
from cvxevent.expressions.point import Point

# With up to so many roots, every set of them is tried.
_MOST_ENUMERATED = 5
# The seconds for one solve of a table of samples.
_SECONDS = 10.0

# For each sample: the shares that hold, whether it has the option, and its cost.
_Option = tuple[Array, Array, Array]


@dataclass(frozen=True)
class Options:
    """For n samples, P options and R roots.

    Attributes
    ----------
    holds : n × P × R, the share of the sample at which the root holds and counts.
    counts : n × R, the share at which it counts, by its condition.
    is_open : n × P, whether the sample has that option. One that cannot meet its constraints has
        none.
    costs : n × P.
    """

    holds: Array
    counts: Array
    is_open: Array
    costs: Array

    def of(self, samples: Array | slice) -> "Options":
        return Options(
            self.holds[samples], self.counts[samples], self.is_open[samples], self.costs[samples]
        )

    @staticmethod
    def joined(parts: list["Options"]) -> "Options":
        return Options(
            *map(
                np.concatenate,
                zip(*((p.holds, p.counts, p.is_open, p.costs) for p in parts), strict=True),
            )
        )


def can_enumerate(part: Resampling) -> bool:
    """Whether every set of roots is tried at each sample."""
    events = part.events
    are_plain = all(e.circuit.is_conjunction and e.domain.size == part.samples.size for e in events)
    return are_plain and sum(event.circuit.n_roots for event in events) <= _MOST_ENUMERATED


class Chooser:
    """Finds the options of a table of as many samples as the model has."""

    def __init__(self, model: Model, part: Resampling, are_states: bool) -> None:
        self._model = model
        self._part = part
        self._rerun = Rerun(model, part, are_states)
        self._n_roots = sum(event.circuit.n_roots for event in part.events)

    def __call__(self, points: Array, cost: MeanCost | None, independently: bool) -> Options:
        """If they are found `independently`, no sample's options depend on the others."""
        own = self._rerun.meeting_constraints(points)
        possible = self._rerun.possible(points, own)
        counts = self._counts(points)
        if self._rerun.are_states or not (self._part.own and possible.any()):
            found = [self._option(points, own, cost)]
        else:
            # A sample that has no choice at all would make the whole table infeasible, so another
            # stands in for it.
            points = points[np.where(possible, np.arange(len(points)), possible.argmax())]
            if can_enumerate(self._part):
                found = self._by_sets(points, own, cost)
            else:
                found = self._by_whole(points, cost, independently)
        holds, is_open, costs = (np.stack(part, axis=1) for part in zip(*found, strict=True))
        return Options(holds, counts, is_open & possible[:, None], costs)

    def _counts(self, points: Array) -> Array:
        part = self._part
        return np.hstack(
            [
                part.by_sample(event, points, np.ones((1, event.circuit.n_roots)))
                for event in part.events
            ]
        )

    def _by_event(self, of_roots: Array) -> list[Array]:
        """Split along the last axis."""
        return np.split(
            of_roots,
            np.cumsum([event.circuit.n_roots for event in self._part.events])[:-1],
            axis=-1,
        )

    def _truths(self, points: Array, own: Point) -> list[Array]:
        return [event.satisfied(self._part.known(points, own)) for event in self._part.events]

    def _costs(self, points: Array, own: Point, cost: MeanCost | None) -> Array:
        if cost is None:
            return np.zeros(len(points))
        return cost.by_sample(self._part.known(points, own))

    def _option(self, points: Array, own: Point, cost: MeanCost | None) -> _Option:
        """The one that these values of the samples' own variables are."""
        pairs = zip(self._part.events, self._truths(points, own), strict=True)
        holds = np.hstack([self._part.by_sample(event, points, table) for event, table in pairs])
        return holds, self._rerun.possible(points, own), self._costs(points, own, cost)

    def _by_sets(self, points: Array, own: Point, cost: MeanCost | None) -> list[_Option]:
        """For each set of roots: which samples can meet it, and at what least cost."""
        task = self._rerun.task(points, with_rows=True)
        elastic = open_program(
            self._rerun.elastic(task, cp.Variable(len(points), nonneg=True)), Settings(gap=0.0)
        )
        priced = None
        if cost and cost.has_choices:
            total = cost.total(self._part.known(points))
            priced = open_program(replace(task, objective=total), Settings())
        counts = self._counts(points)
        found = []
        for roots in map(np.array, product((False, True), repeat=self._n_roots)):
            wanted = np.tile(roots, (len(points), 1))
            is_open = np.ones(len(points), dtype=bool)
            if roots.any():
                own = self._solve(elastic, wanted, own)
                is_met = (np.hstack(self._truths(points, own)) >= wanted).all(axis=1)
                is_open = is_met & self._rerun.possible(points, own)
            if priced is not None:
                own = self._solve(priced, wanted & is_open[:, None], own)
            found.append((wanted * counts, is_open, self._costs(points, own, cost)))
        return found

    def _solve(self, program: Program, wanted: Array, start: Point) -> Point:
        """With the rows of the wanted roots on."""
        pairs = zip(self._part.events, self._by_event(wanted), strict=True)
        enforced = np.hstack(
            [
                e.circuit.implicant(np.zeros((len(wanted), e.circuit.n_rows)), roots)
                for e, roots in pairs
            ]
        )
        upper = np.where(enforced, 0.0, np.inf).ravel(order="F")
        return start | outcome_of(program, upper, start).point

    def _by_whole(self, points: Array, cost: MeanCost | None, independently: bool) -> list[_Option]:
        """The table's best coverage; and if there are prices, the cheapest ways to that, to the
        levels and to none.
        """
        events = self._part.events
        whole = Whole(self._model, self._part, points, _SECONDS)
        whole.own = self._rerun.meeting_constraints(points)
        if independently or self._n_roots == 1:
            whole.most_coverage()
        else:
            whole.greatest_least_margin()
        found = [self._option(points, whole.own, cost)]
        if cost is None or not cost.has_choices:
            return found
        best = self._truths(points, whole.own)
        total = cost.total({})
        for holds in (
            best,
            [table & event.is_hard for event, table in zip(events, best, strict=True)],
        ):
            whole.cheapest_where(total, holds)
            found.append(self._option(points, whole.own, cost))
        # A sample may then hold in part.
        if self._n_roots > 1 or events[0].domain.size > len(points):
            reached = found[0][0].sum(axis=0) / np.maximum(
                self._counts(points).sum(axis=0), np.finfo(float).tiny
            )
            whole.cheapest(total, self._by_event(np.minimum(self._part.levels, reached)))
            found.append(self._option(points, whole.own, cost))
        return found
