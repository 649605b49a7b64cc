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
from cvxevent.analysis.unseen.rerun import Rerun
from cvxevent.analysis.unseen.resample import Resampling
from cvxevent.analysis.unseen.whole import Whole
from cvxevent.arrays import Array
from cvxevent.backends.base import Program, Settings
from cvxevent.backends.choice import open_program
from cvxevent.certify.model import Model
from cvxevent.certify.points import restore, snapshot
from cvxevent.errors import SolverFailed
from cvxevent.expressions.leaves import fill_unset

# With up to so many roots, every set of them is tried.
_MOST_ENUMERATED = 5
# The seconds for one solve of a table of samples.
_SECONDS = 10.0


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


class Chooser:
    """Finds the options of a table of as many samples as the model has."""

    def __init__(self, model: Model, part: Resampling) -> None:
        self._model = model
        self._part = part
        self._rerun = Rerun(model, part)
        self._n_roots = sum(event.circuit.n_roots for event in part.events)
        are_plain = all(
            e.circuit.is_conjunction and e.domain.size == part.samples.size for e in part.events
        )
        self.enumerates = are_plain and self._n_roots <= _MOST_ENUMERATED

    def __call__(self, points: Array, cost: MeanCost | None, independently: bool) -> Options:
        """If they are found `independently`, no sample's options depend on the others."""
        start = snapshot(self._part.own)
        try:
            possible = self._rerun.meet_constraints(points)
            counts = self._counts(points)
            if self._rerun.are_states or not (self._part.own and possible.any()):
                found = [self._present(points, cost)]
            else:
                # A sample that has no choice at all would make the whole table infeasible, so
                # another stands in for it.
                points = points[np.where(possible, np.arange(len(points)), possible.argmax())]
                found = (
                    self._by_sets(points, cost)
                    if self.enumerates
                    else self._by_whole(points, cost, independently)
                )
        finally:
            restore(start)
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

    def _truths(self, points: Array) -> list[Array]:
        return [event.satisfied(known=self._part.known(points)) for event in self._part.events]

    def _present(self, points: Array, cost: MeanCost | None) -> tuple[Array, Array, Array]:
        """The option that the variables' present values are."""
        known = self._part.known(points)
        holds = [
            self._part.by_sample(e, points, table)
            for e, table in zip(self._part.events, self._truths(points), strict=True)
        ]
        costs = np.zeros(len(points)) if cost is None else cost.by_sample(known)
        return np.hstack(holds), self._rerun.possible(known), costs

    def _by_sets(self, points: Array, cost: MeanCost | None) -> list[tuple[Array, Array, Array]]:
        """For each set of roots: which samples can meet it, and at what least cost."""
        known = self._part.known(points)
        task = self._rerun.task(known, with_rows=True)
        elastic = open_program(
            self._rerun.elastic(task, cp.Variable(len(points), nonneg=True)), Settings(gap=0.0)
        )
        priced = (
            open_program(replace(task, objective=cost.total(known)), Settings())
            if cost and cost.has_choices
            else None
        )
        counts = self._counts(points)
        found = []
        for roots in map(np.array, product((False, True), repeat=self._n_roots)):
            wanted = np.tile(roots, (len(points), 1))
            is_open = np.ones(len(points), dtype=bool)
            if roots.any():
                self._solve(elastic, wanted)
                is_open = (np.hstack(self._truths(points)) >= wanted).all(
                    axis=1
                ) & self._rerun.possible(known)
            if priced is not None:
                self._solve(priced, wanted & is_open[:, None])
            found.append(
                (
                    wanted * counts,
                    is_open,
                    np.zeros(len(points)) if cost is None else cost.by_sample(known),
                )
            )
        return found

    def _solve(self, program: Program, wanted: Array) -> None:
        """With the rows of the wanted roots on."""
        pairs = zip(self._part.events, self._by_event(wanted), strict=True)
        enforced = np.hstack(
            [
                e.circuit.implicant(np.zeros((len(wanted), e.circuit.n_rows)), roots)
                for e, roots in pairs
            ]
        )
        outcome = program.solve(np.where(enforced, 0.0, np.inf).ravel(order="F"))
        if not outcome.has_point:
            raise SolverFailed(
                f"Could not re-solve the per-point variables on the new samples: {outcome.detail}."
            )
        fill_unset(self._part.own)

    def _by_whole(
        self, points: Array, cost: MeanCost | None, independently: bool
    ) -> list[tuple[Array, Array, Array]]:
        """The table's best coverage; and if there are prices, the cheapest ways to that, to the
        levels and to none.
        """
        whole = Whole(self._model, self._part, points, _SECONDS)
        events = self._part.events
        self._rerun.meet_constraints(points)
        if independently or self._n_roots == 1:
            whole.most_coverage()
        else:
            whole.greatest_least_margin()
        found = [self._present(points, cost)]
        if cost is None or not cost.has_choices:
            return found
        best = self._truths(points)
        total = cost.total({})
        for holds in (
            best,
            [table & event.is_hard for event, table in zip(events, best, strict=True)],
        ):
            whole.cheapest_where(total, holds)
            found.append(self._present(points, cost))
        # A sample may then hold in part.
        if self._n_roots > 1 or events[0].domain.size > len(points):
            reached = found[0][0].sum(axis=0) / np.maximum(
                self._counts(points).sum(axis=0), np.finfo(float).tiny
            )
            whole.cheapest(total, self._by_event(np.minimum(self._part.levels, reached)))
            found.append(self._present(points, cost))
        return found
