"""Move from one pattern to a better one, for as long as there is one nearby."""

import math
from collections.abc import Iterator

import numpy as np

from cvxevent.local.search.moves import Moves
from cvxevent.local.search.restriction import Point, Restriction, Tables

# When points are exchanged one at a time, so many of the dearest are tried.
_SINGLES = 3
# A value is out of reach if, at the pace of the last exchange, it would take more than this share
# of the solves left.
_REACH = 0.5


def key_of(enforced: Tables) -> bytes:
    return b"".join(np.packbits(mask).tobytes() for mask in enforced)


class Descent:
    """It stops once the restriction has made `limit` solves."""

    def __init__(self, restriction: Restriction, seed: int = 0) -> None:
        self.restriction = restriction
        self.moves = Moves(restriction.model.requirements)
        self.has_gates = not restriction.model.is_conjunction
        self.seen: set[bytes] = set()
        self.random = np.random.default_rng(seed)
        self.limit = math.inf

    @property
    def is_spent(self) -> bool:
        return self.restriction.run.is_over or self.restriction.solves >= self.limit

    def attempt(self, label: str, enforced: Tables, start: Point | None) -> Point | None:
        """Solve a pattern, unless that has been done.

        A local solver may do better from a new start.
        """
        key = key_of(enforced)
        is_new = key not in self.seen or (start is None and not self.restriction.model.is_convex)
        if not is_new or self.restriction.run.is_over:
            return None
        self.seen.add(key)
        found = self.restriction.solve(label, enforced, start)
        return found if isinstance(found, Point) else None

    def from_here(self, label: str) -> Iterator[Point]:
        """Descend from the pattern that is closest to the variables' present values."""
        point = self.attempt(label, self.restriction.patterns(self.restriction.rows()), None)
        if point:
            yield self.descend(point)

    def descend(self, point: Point) -> Point:
        """Spend the budget afresh on what binds now, for as long as that helps."""
        while not self.is_spent:
            new = self.attempt("rerank", self.moves.rerank(point), point)
            if new is None or not self.restriction.is_better(new, point):
                break
            point = new
        return point

    def improve(self, point: Point, rival: float = math.inf) -> Point:
        """Exchange binding points for given-up ones: in batches, then singly while the `rival`
        value is in reach.
        """
        moves = self.moves
        batch = max(1, min(len(moves.binding(point)), len(moves.given_up(point)) // 2))
        while not self.is_spent:
            new = next(
                (
                    new
                    for new in self._neighbours(point, batch)
                    if self.restriction.is_better(new, point)
                ),
                None,
            )
            if new is not None:
                last = point
                point = self.descend(new)
                reach = _REACH * (self.limit - self.restriction.solves) * (last.value - point.value)
                if batch == 1 and point.value - rival > reach:
                    break
            elif batch > 1:
                batch //= 2
            else:
                break
        return point

    def _neighbours(self, point: Point, batch: int) -> Iterator[Point]:
        moves = self.moves
        binding = moves.binding(point)
        for first in range(min(len(binding), _SINGLES if batch == 1 else 1)):
            chosen = binding[first : first + batch]
            if self.is_spent:
                return
            new = self.attempt(f"swap {len(chosen)}", moves.rerank(point, release=chosen), point)
            if new:
                yield new
            if self.has_gates and (
                new := self.attempt(f"reroute {len(chosen)}", moves.reroute(point, chosen), point)
            ):
                yield new
        for rank in range(_SINGLES if self.has_gates and batch == 1 else 0):
            if not self.is_spent and (
                new := self.attempt("reroute a row", moves.without_row(point, rank), point)
            ):
                yield self.descend(new)

    def shake(self, point: Point) -> Point | None:
        """Overspend the budget on some binding points, or win back some given-up ones, and return
        to it.
        """
        moves = self.moves
        random = self.random
        binding = moves.binding(point)
        given_up = moves.given_up(point)
        if not len(binding):
            return None
        centre = random.choice(
            binding, random.integers(1, max(1, len(binding) // 2) + 1), replace=False
        )
        if self.has_gates and random.random() < 0.5:
            enforced = moves.reroute(point, centre)
        elif len(given_up) and random.random() < 0.5:
            keep = random.choice(
                given_up, random.integers(1, max(1, len(given_up) // 8) + 1), replace=False
            )
            enforced = moves.rerank(point, keep=keep)
        else:
            enforced = moves.without(point.enforced, centre)
        new = self.attempt("shake", enforced, point)
        if new is not None and not self.restriction.meets_requirements(new.enforced):
            new = self.attempt("tighten", moves.rerank(new), new)
        return None if new is None else self.descend(new)
