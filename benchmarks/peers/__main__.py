"""Race ce.solve against specialist tools: python -m benchmarks.peers [FOLDER]

FOLDER may hold public instances of the OR-Library: airland*.txt, mknap*.txt, and job shops in other
.txt files. We are behind unless we have the peer's proof, or a point as good as its own, within
three times its time and 2 s.
"""

import importlib
import multiprocessing
import sys
import time
from pathlib import Path

import numpy as np

import cvxevent as ce
from benchmarks.peers import counting, disjunctive, large, sequencing
from benchmarks.peers.base import Found
from benchmarks.timing import row, table

LIMIT = 30
DRAWN = {
    "job shop, 10 × 10": sequencing.JobShop.drawn,
    "landings, 25": sequencing.Landings.drawn,
    "strip, 11": sequencing.Strip,
    "layout on pads, 5": disjunctive.Layout,
    "pools with fees": disjunctive.Pools,
    "knapsack, continuous": lambda seed: counting.Knapsack.drawn(seed, False),
    "knapsack, binary": lambda seed: counting.Knapsack.drawn(seed, True),
    "best subset, 5 of 14": counting.BestSubset,
    "least median, 251": counting.LeastMedian,
    "fewest errors, 400": counting.FewestErrors,
    "recall, 4,000": counting.Recall,
    "CVaR portfolio, 1,500 × 3,000": large.Portfolio,
    "CVaR regression, 100 × 10,000": large.QuantileRegression,
    "a year of storage": large.Island,
}
READERS = {
    "airland": sequencing.Landings.read,
    "mknap": counting.Knapsack.read,
    "": sequencing.JobShop.read,
}


def public(folder):
    for path in sorted(Path(folder).glob("*.txt")):
        yield (
            path.stem,
            next(read for start, read in READERS.items() if path.name.startswith(start))(path),
        )


def ours(race, limit):
    result = ce.solve(race.ours(), time_limit=limit)
    return Found(result.value, result.status == "optimal", result.bound)


def theirs(race, limit):
    return race.theirs(limit)


def _timed(side, race, limit):
    for name in race.imports if side is theirs else ():
        importlib.import_module(name)
    start = time.perf_counter()
    found = side(race, limit)
    found.seconds = time.perf_counter() - start
    return found


def apart(side, race, limit):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply(_timed, (side, race, limit))


def verdict(race, own, other, allowed):
    if own.value is None or other.value is None:
        return "no point" if own.value is None else "ahead"
    room = race.tolerance * abs(other.value)
    if (
        race.proves
        and max((own.bound or -np.inf) - other.value, (other.bound or -np.inf) - own.value) > room
    ):
        return "CONTRADICTION"
    if own.value > other.value + room or (
        other.is_proved and (not own.is_proved or own.seconds > allowed)
    ):
        return "behind"
    is_quicker = own.is_proved and (not other.is_proved or other.seconds > 3 * own.seconds + 2)
    return "ahead" if own.value < other.value - room or (race.proves and is_quicker) else "level"


def shown(found):
    return (
        "no point"
        if found.value is None
        else f"{found.value:.6g}, {found.seconds:.1f} s{', proved' * found.is_proved}"
    )


def main(folder=None):
    races = [(name, draw(0)) for name, draw in DRAWN.items()] + (
        [] if folder is None else list(public(folder))
    )
    table("Against peers", "model", "`ce.solve`", "peer", "its result", "we are")
    times = []
    for name, race in races:
        other = apart(theirs, race, LIMIT)
        allowed = 3 * other.seconds + 2
        own = apart(ours, race, LIMIT if race.proves else min(allowed, LIMIT))
        row(name, shown(own), race.peer, shown(other), verdict(race, own, other, allowed))
        times += [(own.seconds if own.is_proved else LIMIT, other.seconds)] * other.is_proved
    means = np.expm1(np.log1p(times).mean(axis=0))
    print(
        f"\nWhere the peer has a proof, the mean times are {means[0]:.1f} s and the peer's "
        f"{means[1]:.1f} s."
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
