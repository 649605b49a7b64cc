"""Columns of which every two take turns are tasks on one machine, which CP-SAT propagates far
better.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

# Fewer tasks gain nothing over their ORs.
_FEWEST_TASKS = 3


class Turn(NamedTuple):
    """y[first] + first_lead <= y[second], or y[second] + second_lead <= y[first]."""

    first: int
    second: int
    first_lead: int
    second_lead: int


def machines(turns: Sequence[Turn]) -> Iterator[list[tuple[int, int]]]:
    """Greedy cliques of columns, each with its least lead over the others: tasks that cannot
    overlap.
    """
    leads: dict[int, dict[int, int]] = defaultdict(dict)
    for turn in turns:
        leads[turn.first][turn.second] = turn.first_lead
        leads[turn.second][turn.first] = turn.second_lead
    uncovered = {column: set(others) for column, others in leads.items()}
    for column in leads:
        while uncovered[column]:
            clique = [column]
            candidates = set(leads[column])
            while fresh := candidates & uncovered[column]:
                clique.append(min(fresh))
                candidates &= leads[clique[-1]].keys()
            for member in clique:
                uncovered[member].difference_update(clique)
            if len(clique) >= _FEWEST_TASKS:
                yield [(i, min(leads[i][j] for j in clique if j != i)) for i in clique]
