"""A sweep against separate solves, and validation against the solve."""

from functools import partial

import power_grid as grid

import cvxevent as ce
from benchmarks.timing import best_times, peak_megabytes, row, table


def main():
    table("15-point joint sweep, 1,000 samples", "ce.pareto (s)", "separate solves (s)", "ratio")
    problems = [grid.build(1000, alpha).problem for alpha in grid.SWEEP]
    sweep, separate = best_times(
        lambda: ce.pareto(problems[0], grid.SWEEP), lambda: list(map(ce.solve, problems)), repeats=3
    )
    row(f"{sweep:.2f}", f"{separate:.2f}", f"{sweep / separate:.2f}")

    table(
        "Validating the joint design for 0.95",
        "new samples",
        "seconds",
        "over the solve",
        "peak (MB)",
    )
    problem = grid.build(1000, 0.95).problem
    for n in (10_000, 50_000):
        validate = partial(ce.validate, problem, grid.draw_demand(n, seed=1))
        solving, validating = best_times(partial(ce.solve, problem), validate, repeats=3)
        row(
            f"{n:,}",
            f"{validating:.2f}",
            f"{validating / solving:.1f}",
            f"{peak_megabytes(validate):.1f}",
        )


if __name__ == "__main__":
    main()
