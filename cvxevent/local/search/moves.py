"""The search's moves: new patterns of enforced rows, made from a point's violations and
multipliers.
"""

from collections.abc import Sequence

import numpy as np

from cvxevent.arrays import Array, joined
from cvxevent.direct.switched import Tables
from cvxevent.events.requirement import Requirement
from cvxevent.local.search.restriction import Candidate

HUGE = 1e30


class Moves:
    """Points of all requirements are numbered together, one requirement after another."""

    def __init__(self, requirements: Sequence[Requirement]) -> None:
        self._requirements = requirements
        self._ends = np.cumsum([requirement.domain.size for requirement in requirements])[:-1]
        self.weights = np.concatenate([requirement.weights for requirement in requirements])

    def _split(self, values: Array) -> list[Array]:
        return np.split(values, self._ends)

    def _marks(self, points: Array | Sequence[int]) -> list[Array]:
        marks = np.zeros(len(self.weights), dtype=bool)
        marks[np.asarray(points, dtype=int)] = True
        return self._split(marks)

    def prices(self, candidate: Candidate) -> Array:
        """What giving up each point would save at the margin, per unit of weight."""
        totals = np.concatenate([table.sum(axis=1) for table in candidate.multipliers])
        totals[totals < 1e-5 * totals.max()] = 0.0
        return totals / np.where(self.weights > 0, self.weights, np.inf)

    def binding(self, candidate: Candidate) -> Array:
        """The kept points that hold the objective back, costliest first."""
        prices = self.prices(candidate)
        return np.argsort(-prices, kind="stable")[: np.count_nonzero(prices)]

    def given_up(self, candidate: Candidate) -> Array:
        """The points with weight that are given up, least violated first."""
        points = np.flatnonzero(
            ~np.concatenate([mask.any(axis=1) for mask in candidate.enforced]) & (self.weights > 0)
        )
        violations = joined(
            r.circuit.violation(rows)
            for r, rows in zip(self._requirements, candidate.rows, strict=True)
        )
        return points[np.argsort(violations[points], kind="stable")]

    def rerank(
        self,
        candidate: Candidate,
        release: Array | Sequence[int] = (),
        keep: Array | Sequence[int] = (),
        share: float = 1.0,
    ) -> Tables:
        """Give up `release`; then, avoiding `keep`, the violated points, the costliest, and the
        nearest to binding.

        Only `share` of the budget is spent. With no arguments the point stays feasible, so the
        objective cannot get worse.
        """
        patterns = []
        marks = (self._split(self.prices(candidate)), self._marks(release), self._marks(keep))
        for requirement, rows, prices, released, kept in zip(
            self._requirements, candidate.rows, *marks, strict=True
        ):
            violation = np.clip(requirement.circuit.violation(rows), -HUGE, HUGE)
            violated = violation > 1e-7 * np.median(np.abs(violation))
            tier = np.select([kept, released, violated, prices > 0], [-1, 3, 2, 1], 0)
            rank = np.empty(len(rows))
            rank[np.lexsort((np.where((tier == 1) | (tier == 3), prices, violation), tier))] = (
                np.arange(len(rows))
            )
            given_up = requirement.give_up(rank, share) & ~kept
            patterns.append(requirement.circuit.implicant(rows) & ~given_up[:, None])
        return patterns

    def without(self, enforced: Tables, points: Array) -> Tables:
        """The pattern with these points given up as well, whatever the budget."""
        return [
            mask & ~marks[:, None]
            for mask, marks in zip(enforced, self._marks(points), strict=True)
        ]

    def without_row(self, candidate: Candidate, rank: int) -> Tables:
        """Satisfy the gates, at all points together, without the row that is `rank`-th costliest in
        total.
        """
        pairs = zip(self._requirements, candidate.multipliers, strict=True)
        totals = [np.where(r.circuit.mandatory, 0.0, prices.sum(axis=0)) for r, prices in pairs]
        everything = np.concatenate(totals)
        price = np.sort(everything)[::-1][min(rank, len(everything) - 1)]
        patterns = []
        for requirement, mask, rows, total in zip(
            self._requirements, candidate.enforced, candidate.rows, totals, strict=True
        ):
            blocked = np.where((total == price) & (total > 0), HUGE, rows)
            patterns.append(
                requirement.circuit.implicant(blocked) & mask.any(axis=1, keepdims=True)
            )
        return patterns

    def reroute(self, candidate: Candidate, points: Array) -> Tables:
        """At these points, satisfy the gates without the costliest row that the logic can do
        without.
        """
        patterns = []
        tables = (candidate.enforced, candidate.rows, candidate.multipliers, self._marks(points))
        for requirement, mask, rows, prices, marks in zip(self._requirements, *tables, strict=True):
            optional = np.where(requirement.circuit.mandatory, 0.0, prices)
            chosen = np.flatnonzero(marks & (optional.max(axis=1) > 0))
            blocked = rows[chosen]
            pattern = mask.copy()
            blocked[np.arange(len(chosen)), optional[chosen].argmax(axis=1)] = HUGE
            pattern[chosen] = requirement.circuit.implicant(blocked)
            patterns.append(pattern)
        return patterns
