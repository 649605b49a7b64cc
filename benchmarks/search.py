"""The search against the hard solve, Bonmin, plain big-M, CVaR and the exact optimum."""

import warnings
from functools import partial

import epidemic
import heated_plate
import numpy as np
import portfolio
import power_grid
from models import convex_model, logic_model, two_stage_model
from test_cases import EPIDEMIC, GRID, PLATE

import cvxevent as ce
from benchmarks.timing import row, table


def quickest(build, method):
    return min(
        (ce.solve(build().problem, method) for _ in range(3)), key=lambda result: result.time
    )


def against_hard(name, build, references, with_bonmin=False):
    table(
        name,
        "alpha",
        "search",
        "best known",
        "seconds",
        "over hard",
        *["Bonmin on big-M, 60 s"] * with_bonmin,
    )
    for alpha, (best, *_) in references.items():
        hard, found = (quickest(partial(build, alpha), method) for method in ("hard", "search"))
        bonmin = (
            [ce.solve(build(alpha).problem, "big_m", "BONMIN", time_limit=60).value]
            if with_bonmin
            else []
        )
        row(alpha, found.value, best, f"{found.time:.1f}", f"{found.time / hard.time:.1f}", *bonmin)


def grid():
    table(
        "Grid, 1,000 samples",
        "logic",
        "alpha",
        "search, 10 s",
        "seconds",
        "optimum",
        "plain big-M on HiGHS, 60 s",
    )
    for (n, logic, alpha), optimum in GRID.items():
        if n == 1000 and optimum > 0:
            model, plain = power_grid.build(n, alpha, logic), None
            found = ce.solve(model.problem, "search", time_limit=10)
            if (logic, alpha) in [((5, 20), 0.9), ((5, 20), 0.95), ((4, 19), 0.99)]:
                model.problem.solve(solver="HIGHS", time_limit=60)
                plain = (
                    model.problem.value
                    if model.event.value() and model.flow.value.any()
                    else "none"
                )
            row(logic, alpha, found.value, f"{found.time:.1f}", optimum, plain)


def value_at_risk():
    table(
        "Portfolio, 50 assets, 10,000 scenarios",
        "method",
        "expected return",
        "seconds",
        "over CVaR",
    )
    results = [
        quickest(partial(portfolio.build, 10_000, 50), method) for method in ("cvar", "search")
    ]
    for result in results:
        row(
            result.method,
            result.value,
            f"{result.time:.1f}",
            f"{result.time / results[0].time:.1f}",
        )


def random_models():
    table(
        "Small random models",
        "family",
        "feasible models",
        "search found a point",
        "search met the optimum",
    )
    for family in (logic_model, two_stage_model, convex_model):
        pairs = [
            [ce.solve(family(seed).problem, method) for method in ("big_m", "search")]
            for seed in range(200)
        ]
        pairs = [(exact, found) for exact, found in pairs if exact.status == "optimal"]
        values = [(exact.value, found.value) for exact, found in pairs if found.value is not None]
        row(
            family.__name__,
            len(pairs),
            len(values),
            sum(np.isclose(a, b, rtol=2e-4, atol=1e-6) for a, b in values),
        )


def main():
    # The random logic is often doubtful, and plain solves stop at their limit.
    warnings.simplefilter("ignore")
    against_hard("Epidemic", epidemic.build, EPIDEMIC, with_bonmin=True)
    against_hard("Plate", heated_plate.build, PLATE)
    against_hard("Linear plate", partial(heated_plate.build, linear=True), PLATE)
    grid()
    value_at_risk()
    random_models()


if __name__ == "__main__":
    main()
