"""Count false and missing claims on random models in odd units: python -m benchmarks.claims [COUNT [FIRST]]"""

import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import cvxpy as cp

import cvxevent as ce

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from unit_models import mixed_model, rescaled_model, verdict
from untidy_models import tiny_threshold_model, untidy_model

# Of every ten seeds.
FAMILIES = [rescaled_model, mixed_model] * 2 + [untidy_model] * 5 + [tiny_threshold_model]


def trial(seed):
    """The families take turns, and so do the exact methods and plain `problem.solve()`."""
    warnings.simplefilter("ignore", ce.EventWarning)
    build = FAMILIES[seed % len(FAMILIES)]
    try:
        return build.__name__, *judged(build(seed), build.__name__, seed)
    except (TimeoutError, AssertionError):  # The reference has failed, not the library.
        print(f"{build.__name__}({seed}): enumeration gave no reference", flush=True)
        return build.__name__, "skipped", ""


def through_plain_solve(problem):
    """What CVXPY's status and value claim, as a Result."""
    statuses = {cp.OPTIMAL: "optimal", cp.INFEASIBLE: "infeasible", cp.UNBOUNDED: "unbounded", None: "no_solution"}
    with suppress(cp.SolverError):
        problem.solve(time_limit=20)
    status = statuses.get(problem.status, "feasible")
    return replace(problem.solver_stats.extra_stats, status=status, value=problem.value)


def judged(model, name, seed):
    ways = [*model.methods, None]
    method = ways[seed // len(FAMILIES) % len(ways)]
    try:
        if hasattr(model, "before"):
            model.before(method)
        result = ce.solve(model.problem, method, time_limit=20) if method else through_plain_solve(model.problem)
    except Exception as error:  # One failure must not lose the count.
        print(f"{name}({seed}), {method}: {error!r}", flush=True)
        return "raised", type(error).__name__
    if (found := verdict(model, result)) != "proved":
        print(f"{name}({seed}), {method}: {found}; right {model.sign * model.best:.8g}; {result}", flush=True)
    return found, result.status


def main(count=10_000, first=0):
    with ProcessPoolExecutor(2) as pool:
        counts = Counter(pool.map(trial, range(first, first + count), chunksize=10))
    for (name, found, status), number in sorted(counts.items()):
        print(f"{name:20} {found:9} {status:12} {number:6}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
