"""Count false and missing claims on random models: python -m benchmarks.claims [COUNT [FIRST
[FAMILY ...]]]

Each model is solved in a process of its own, so that a crash is counted too.
"""

import multiprocessing
import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from unittest.mock import patch

import cvxpy as cp
from edge_models import domain_model, radius_model, shifted_model
from specialist_models import EAGER, box_model, grid_model
from unit_models import mixed_model, rescaled_model, verdict
from untidy_models import tiny_threshold_model, untidy_model

import cvxevent as ce

# Each as often as it is to be drawn.
FAMILIES = [rescaled_model, mixed_model] * 2 + [untidy_model] * 5 + [tiny_threshold_model]
FAMILIES += [domain_model] * 3 + [radius_model, shifted_model, box_model, grid_model]
_PATIENCE = 120


def trial(families, seed):
    """The families take turns, and so do each one's methods, plain `problem.solve()` and the
    specialists.
    """
    build, context = families[seed % len(families)], multiprocessing.get_context("fork")
    answers, answer = context.Pipe(duplex=False)
    child = context.Process(target=lambda: answer.send(judged(build, seed, seed // len(families))))
    child.start()
    child.join(_PATIENCE)
    child.kill()
    if answers.poll():
        return build.__name__, *answers.recv()
    print(f"{build.__name__}({seed}): the process ended with {child.exitcode}", flush=True)
    return build.__name__, "crashed", ""


def through_plain_solve(problem):
    """What CVXPY's status and value claim, as a Result."""
    statuses = {
        cp.OPTIMAL: "optimal",
        cp.INFEASIBLE: "infeasible",
        cp.UNBOUNDED: "unbounded",
        None: "no_solution",
    }
    with suppress(cp.SolverError):
        problem.solve(time_limit=20)
    status = statuses.get(problem.status, "feasible")
    return replace(problem.solver_stats.extra_stats, status=status, value=problem.value)


def judged(build, seed, turn):
    warnings.simplefilter("ignore", ce.EventWarning)
    name = f"{build.__name__}({seed})"
    try:
        model = build(seed)
    except (TimeoutError, AssertionError):  # The reference has failed, not the library.
        print(f"{name}: enumeration gave no reference", flush=True)
        return "skipped", ""
    ways = [*model.methods, None] if getattr(model, "is_convex", True) else model.methods
    method = ways[turn % len(ways)]
    if build in (box_model, grid_model) or turn // len(ways) % 2:
        for setting, value in EAGER.items():
            patch(setting, value).start()
        name += ", eager"
    try:
        if hasattr(model, "before"):
            model.before(method)
        result = (
            ce.solve(model.problem, method, time_limit=20)
            if method
            else through_plain_solve(model.problem)
        )
    except Exception as error:  # One failure must not lose the count.
        print(f"{name}, {method}: {error!r}", flush=True)
        return "refused" if isinstance(error, ce.EventError) else "raised", type(error).__name__
    found = model.verdict(result) if hasattr(model, "verdict") else verdict(model, result)
    if found != "proved":
        print(
            f"{name}, {method}: {found}; right {model.sign * model.best:.8g}; "
            f"{' '.join(str(result).split())}",
            flush=True,
        )
    return found, result.status


def main(count=15_000, first=0, *names):
    families = [family for family in FAMILIES if not names or family.__name__ in names]
    seeds = range(int(first), int(first) + int(count))
    with ProcessPoolExecutor(2) as pool:
        counts = Counter(pool.map(partial(trial, families), seeds, chunksize=10))
    for (name, found, status), number in sorted(counts.items()):
        print(f"{name:20} {found:9} {status:14} {number:6}")


if __name__ == "__main__":
    main(*sys.argv[1:])
