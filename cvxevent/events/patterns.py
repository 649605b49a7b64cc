"""At each point, look for rows that can hold together and that make the event true.

The search starts with every row enforced. When some rows conflict, one of their clauses must go,
and it branches on which. Points advance in step, so that their tests can share one solve.
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from cvxevent.arrays import Array
from cvxevent.events.circuit import Circuit

_MOST_NODES = 20_000

# Rows that cannot hold together: their clauses as a bit set, and a tag that the caller chose.
Conflict = tuple[int, int]
# Given points and the rows to enforce at each: None where they hold, else every conflict known
# there.
Test = Callable[[Array, Array], list[list[Conflict] | None]]


@dataclass
class Verdict:
    """`enforced` makes the event true; if it is None, the conflicts tagged in `proof` rule that
    out.
    """

    enforced: Array | None = None
    proof: set[int] = field(default_factory=set)
    decided: bool = True


def clause_set(circuit: Circuit, rows: Array) -> int:
    return sum(1 << int(clause) for clause in np.unique(circuit.owner[rows]))


def find_patterns(
    circuit: Circuit, known: dict[int, list[Conflict]], test: Test
) -> dict[int, Verdict]:
    """A verdict for each point in `known`, which lists the conflicts already known there."""

    @cache
    def rows_without(dropped: int) -> Array | None:
        enforced = np.array([not dropped >> int(clause) & 1 for clause in circuit.owner])
        return enforced if circuit.allows(enforced[None])[0] else None

    verdicts = {point: Verdict() for point in known}
    searches = {point: _search(known[point], verdicts[point], rows_without) for point in known}
    asked = {point: next(search, None) for point, search in searches.items()}
    while waiting := {point: rows for point, rows in asked.items() if rows is not None}:
        replies = test(np.array(list(waiting)), np.array(list(waiting.values())))
        asked = {
            point: _send(searches[point], reply)
            for point, reply in zip(waiting, replies, strict=True)
        }
    return verdicts


_Search = Generator[Array, list[Conflict] | None, None]


def _send(search: _Search, reply: list[Conflict] | None) -> Array | None:
    try:
        return search.send(reply)
    except StopIteration:
        return None


def _search(
    conflicts: list[Conflict], verdict: Verdict, rows_without: Callable[[int], Array | None]
) -> _Search:
    stack = [0]
    seen = {0}
    while stack:
        dropped = stack.pop()
        enforced = rows_without(dropped)
        if enforced is None:
            continue
        if not any(not clauses & dropped for clauses, _ in conflicts):
            reply = yield enforced
            if reply is None:
                verdict.enforced = enforced
                return
            conflicts = reply
        standing = [conflict for conflict in conflicts if not conflict[0] & dropped]
        if not standing or len(seen) > _MOST_NODES:
            verdict.decided = False
            return
        clauses, tag = min(standing, key=lambda conflict: conflict[0].bit_count())
        verdict.proof.add(tag)
        bits = [1 << i for i in range(clauses.bit_length()) if clauses >> i & 1]
        # The clause in the most conflicts is pushed last, and so tried first.
        for bit in sorted(bits, key=lambda bit: sum(bool(other & bit) for other, _ in standing)):
            if dropped | bit not in seen:
                seen.add(dropped | bit)
                stack.append(dropped | bit)
