"""Switch each plugin off in turn, on every family where it is called: python -m benchmarks.ablation [CALL ...]"""

import argparse
from collections import defaultdict

from benchmarks.apart import learn_models_of, mean_time, measure, outcome
from benchmarks.kinds import FAMILIES
from benchmarks.timing import row, table

LIMIT = 15
# These bring the model's own rows into the master, so without one the solve falls back to plain big-M.
NEEDED = {"benders", "big_m_rows", "mixing", "outer_approximation", "scenarios"}


def is_worse(run, other):
    """Beyond the noise: a quarter slower, a gap a quarter wider, or a proof lost."""
    if other.status == "optimal":
        return run.status != "optimal" or run.seconds > 1.25 * other.seconds + 0.2
    return run.status != "optimal" and other.gap is not None and (run.gap is None or run.gap > 1.25 * other.gap)


def main(calls):
    pairs = defaultdict(dict)
    for call in calls:
        whole = measure(call, limit=LIMIT)
        for plugin in sorted(set(whole.plugins) - NEEDED):
            pairs[plugin][call] = whole, (without := measure(call, limit=LIMIT, without=[plugin]))
            print(f"{call}: {outcome(whole)}; without {plugin}, {outcome(without)}", flush=True)
    table(f"Without each plugin, {LIMIT} s", "plugin", "called on", "helps", "hinders", "mean time without, over with")
    for plugin, runs in sorted(pairs.items()):
        helps, hinders = (sum(is_worse(*pair[::way]) for pair in runs.values()) for way in (-1, 1))
        with_it, without = (mean_time(side, LIMIT) for side in zip(*runs.values(), strict=True))
        row(f"`{plugin}`", len(runs), helps, hinders, f"{without / with_it:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("calls", nargs="*", default=FAMILIES, help="such as 'depots(seed=1)'")
    parser.add_argument("--module", action="append", default=[], help="a further module of models")
    args = parser.parse_args()
    for name in args.module:
        learn_models_of(name)
    main(args.calls)
