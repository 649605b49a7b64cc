"""Move from one pattern to a better one, for as long as there is one nearby."""

import math
from collections.abc import Iterator

import numpy as np

from cvxevent.direct.switched import Tables
from cvxevent.expressions.point import Point
from cvxevent.local.search.moves import Moves
from cvxevent.local.search.restriction import Candidate, Restriction

# When points are exchanged one at a time, so many of the costliest are tried.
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

    def attempt(self, label: str, enforced: Tables, start: Candidate | Point) -> Candidate | None:
        """Solve a pattern, unless that has been done.

        A local solver may do better from a new start.
        """
        key = key_of(enforced)
        is_new_start = isinstance(start, Point) and not self.restriction.model.is_convex
        is_new = key not in self.seen or is_new_start
        if not is_new or self.restriction.run.is_over:
            return None
        self.seen.add(key)
        found = self.restriction.solve(label, enforced, start)
        return found if isinstance(found, Candidate) else None

    def from_point(self, label: str, start: Point | None) -> Iterator[Candidate]:
        """Descend from the pattern that is closest to a point, if there is one."""
        if start is None:
            return
        candidate = self.attempt(
            label, self.restriction.patterns(self.restriction.rows(start)), start
        )
        if candidate:
            yield self.descend(candidate)

    def descend(self, candidate: Candidate) -> Candidate:
        """Spend the budget afresh on what binds now, for as long as that helps."""
        while not self.is_spent:
            new = self.attempt("rerank", self.moves.rerank(candidate), candidate)
            if new is None or not self.restriction.is_better(new, candidate):
                break
            candidate = new
        return candidate

    def improve(self, candidate: Candidate, rival: float = math.inf) -> Candidate:
        """Exchange binding points for given-up ones: in batches, then singly while the `rival`
        value is in reach.
        """
        moves = self.moves
        batch = max(1, min(len(moves.binding(candidate)), len(moves.given_up(candidate)) // 2))
        while not self.is_spent:
            new = next(
                (
                    new
                    for new in self._neighbours(candidate, batch)
                    if self.restriction.is_better(new, candidate)
                ),
                None,
            )
            if new is not None:
                last = candidate
                candidate = self.descend(new)
                reach = (
                    _REACH * (self.limit - self.restriction.solves) * (last.value - candidate.value)
                )
                if batch == 1 and candidate.value - rival > reach:
                    break
            elif batch > 1:
                batch //= 2
            else:
                break
        return candidate

    def _neighbours(self, candidate: Candidate, batch: int) -> Iterator[Candidate]:
        moves = self.moves
        binding = moves.binding(candidate)
        for first in range(min(len(binding), _SINGLES if batch == 1 else 1)):
            chosen = binding[first : first + batch]
            if self.is_spent:
                return
            new = self.attempt(
                f"swap {len(chosen)}", moves.rerank(candidate, release=chosen), candidate
            )
            if new:
                yield new
            if self.has_gates:
                rerouted = moves.reroute(candidate, chosen)
                new = self.attempt(f"reroute {len(chosen)}", rerouted, candidate)
                if new:
                    yield new
        if self.has_gates and batch == 1:
            for rank in range(_SINGLES):
                if self.is_spent:
                    return
                new = self.attempt("reroute a row", moves.without_row(candidate, rank), candidate)
                if new:
                    yield self.descend(new)

    def shake(self, candidate: Candidate) -> Candidate | None:
        """Overspend the budget on some binding points, or win back some given-up ones, and return
        to it.
        """
        moves = self.moves
        random = self.random
        binding = moves.binding(candidate)
        given_up = moves.given_up(candidate)
        if not len(binding):
            return None
        centre = random.choice(
            binding, random.integers(1, max(1, len(binding) // 2) + 1), replace=False
        )
        if self.has_gates and random.random() < 0.5:
            enforced = moves.reroute(candidate, centre)
        elif len(given_up) and random.random() < 0.5:
            keep = random.choice(
                given_up, random.integers(1, max(1, len(given_up) // 8) + 1), replace=False
            )
            enforced = moves.rerank(candidate, keep=keep)
        else:
            enforced = moves.without(candidate.enforced, centre)
        new = self.attempt("shake", enforced, candidate)
        if new is not None and not self.restriction.meets_requirements(new.enforced):
            new = self.attempt("tighten", moves.rerank(new), new)
        return None if new is None else self.descend(new)
