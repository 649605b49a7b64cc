"""Switch each plugin off in turn, on every family where it is called: python -m benchmarks.ablation
[CALL ...]
"""

import argparse
import multiprocessing
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from itertools import compress

from benchmarks.apart import learn_models_of, mean_time, measure, outcome
from benchmarks.kinds import CALLS
from benchmarks.timing import row, table

LIMIT = 12
# These bring the model's own rows into the master, so without one the solve falls back to plain
# big-M.
NEEDED = {"benders", "big_m_rows", "mixing", "outer_approximation", "scenarios"}


def is_worse(run, other):
    """Beyond the noise: a quarter slower, a proof lost, a gap a quarter wider, or a value worse by
    0.1%.
    """
    if other.status == "optimal":
        return run.status != "optimal" or run.seconds > 1.25 * other.seconds + 0.2
    if run.status == "optimal" or None in (run.gap, other.gap):
        return run.gap is None and other.gap is not None
    return run.gap > 1.25 * other.gap or run.sign * (run.value - other.value) > 1e-3 * abs(
        other.value
    )


def ablate(call):
    whole = measure(call, limit=LIMIT)
    return {
        plugin: (whole, measure(call, limit=LIMIT, without=[plugin]))
        for plugin in set(whole.plugins) - NEEDED
    }


def main(calls, jobs):
    pairs = defaultdict(dict)
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("fork")) as pool:
        for call, runs in zip(calls, pool.map(ablate, calls), strict=True):
            for plugin, (whole, without) in sorted(runs.items()):
                pairs[plugin][call] = whole, without
                effects = compress(
                    ["helps", "hinders"], [is_worse(without, whole), is_worse(whole, without)]
                )
                verdict = " and ".join(effects) or "is idle"
                print(
                    f"{plugin} {verdict} on {call}: {outcome(whole)}, and without it "
                    f"{outcome(without)}",
                    flush=True,
                )
    table(
        f"Without each plugin, {LIMIT} s",
        "plugin",
        "called on",
        "helps",
        "hinders",
        "mean time without, over with",
    )
    for plugin, runs in sorted(pairs.items()):
        helps, hinders = (sum(is_worse(*pair[::way]) for pair in runs.values()) for way in (-1, 1))
        with_it, without = (mean_time(side, LIMIT) for side in zip(*runs.values(), strict=True))
        row(f"`{plugin}`", len(runs), helps, hinders, f"{without / with_it:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("calls", nargs="*", default=CALLS, help="such as 'depots(seed=1)'")
    parser.add_argument("--module", action="append", default=[], help="a further module of models")
    parser.add_argument("--jobs", type=int, default=1, help="solves at a time")
    args = parser.parse_args()
    for name in args.module:
        learn_models_of(name)
    main(args.calls, args.jobs)
