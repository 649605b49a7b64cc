"""How far past its time limit a solve returns, under every method that takes the model."""

import warnings
from contextlib import suppress
from functools import partial

import heated_plate
import power_grid

import cvxevent as ce
from benchmarks import models
from benchmarks.timing import row, table, timed

LIMITS, LATE = (0.5, 3), 2
METHODS = (
    "auto",
    "search",
    "hard",
    "cvar",
    "bernstein",
    "big_m",
    "hull",
    "indicator",
    "sigvar",
    "mpcc",
)
MODELS = {
    "grid, 100,000 samples": lambda: power_grid.build(100_000, 0.99).problem,
    "plate": lambda: heated_plate.build(0.9).problem,
    "battery, a year": lambda: models.battery(8760),
    "transport": models.transport,
    "windy": models.windy,
    "outbreak": models.outbreak,
}
OTHER_SOLVERS = [
    ("grid, 100,000 samples", "OSQP"),
    ("battery, a year", "SCS"),
    ("transport", "SCIPY"),
]


def overruns(build, solver=None):
    """For each method and limit: the seconds past the limit."""
    for method in METHODS:
        for limit in LIMITS:
            problem = build()
            with suppress(ce.EventError):
                yield (
                    timed(partial(ce.solve, problem, method, solver, time_limit=limit))[0] - limit,
                    method,
                )


def main():
    warnings.simplefilter("ignore", ce.EventWarning)
    table(
        "Most seconds past the limit",
        "model",
        "default route",
        "any method",
        f"methods over {LATE} s late",
    )
    cases = [(name, build, None) for name, build in MODELS.items()]
    cases += [(f"{name}, on {solver}", MODELS[name], solver) for name, solver in OTHER_SOLVERS]
    for name, build, solver in cases:
        found = list(overruns(build, solver))
        default = max(over for over, method in found if method == "auto")
        late = dict.fromkeys(f'`"{method}"`' for over, method in found if over > LATE)
        row(name, f"{default:.1f}", f"{max(found)[0]:.1f}", ", ".join(late) or None)


if __name__ == "__main__":
    main()
