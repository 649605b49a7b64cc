"""How far past its time limit a solve returns, under every method that takes the model."""

import threading
import warnings
from contextlib import suppress
from functools import partial

import heated_plate
import power_grid

import cvxevent as ce
from benchmarks import models
from benchmarks.timing import row, table, timed

LIMITS = (0.5, 3)
METHODS = ("auto", "search", "hard", "cvar", "bernstein", "big_m", "hull", "indicator", "sigvar", "mpcc")
MODELS = {
    "grid, 100,000 samples": lambda: power_grid.build(100_000, 0.99).problem,
    "plate": lambda: heated_plate.build(0.9).problem,
    "battery, a year": lambda: models.battery(8760),
    "transport": models.transport,
    "windy": models.windy,
    "outbreak": models.outbreak,
}
OTHER_SOLVERS = [("grid, 100,000 samples", "OSQP"), ("battery, a year", "SCS"), ("transport", "SCIPY")]


def wait_for_threads():
    for thread in threading.enumerate():
        if not thread.daemon and thread is not threading.current_thread():
            thread.join()


def overruns(build, solver=None):
    """For each method and limit: the seconds past the limit, and how much longer a step that was left ran on."""
    for method in METHODS:
        for limit in LIMITS:
            problem = build()
            with suppress(ce.EventError):
                seconds = timed(partial(ce.solve, problem, method, solver, time_limit=limit))[0]
                yield seconds - limit, timed(wait_for_threads)[0], method


def main():
    warnings.simplefilter("ignore", ce.EventWarning)
    table("Past the limit", "model", "solves", "most seconds over", "under", "longest step left running")
    cases = [(name, build, None) for name, build in MODELS.items()]
    cases += [(f"{name}, on {solver}", MODELS[name], solver) for name, solver in OTHER_SOLVERS]
    for name, build, solver in cases:
        found = list(overruns(build, solver))
        over, _, method = max(found)
        row(name, len(found), f"{over:.2f}", method, f"{max(left for _, left, _ in found):.1f}")


if __name__ == "__main__":
    main()
