"""Diagnose the paper's grid under too small a budget: python -m benchmarks.diagnose"""

import sys
from pathlib import Path

import cvxpy as cp
import numpy as np

import cvxevent as ce
from benchmarks.timing import row, table, timed

sys.path.insert(0, str(Path(__file__).parent.parent / "examples"))
import power_grid


def crowded_grid(budget):
    """Among 200 other constraints, of which half are on the grid's own design."""
    rng, problem = np.random.default_rng(0), power_grid.build(1000, 0.95).problem
    cost, other = problem.objective.expr, cp.Variable(50, bounds=[0, 9], name="other")
    lines = next(v for v in problem.variables() if v.name() == "added_line")
    rules = [rng.uniform(0, 1, 50) @ other >= 5 for _ in range(100)]
    rules += [lines[0] @ rng.uniform(0, 1, 20) <= 2000 for _ in range(100)]
    rules += [*problem.constraints, (cost <= budget).set_label("budget")]
    return cp.Problem(problem.objective, [rules[i] for i in rng.permutation(len(rules))])


if __name__ == "__main__":
    seconds, feasible = timed(lambda: ce.solve(crowded_grid(1e4), time_limit=60))
    table(
        f"A feasible solve takes {seconds:.1f} s",
        "budget, of the least",
        "seconds",
        "conflict",
        "alpha",
        "points",
    )
    for share in map(float, sys.argv[1:] or (0.9, 0.5, 0.1)):
        problem = crowded_grid(share * feasible.value)
        seconds, found = timed(lambda problem=problem: ce.diagnose(problem, time_limit=60))
        (alpha,), (points,) = found.alphas.values(), found.points.values()
        row(share, f"{seconds:.1f}", len(found.conflict), alpha, len(points))
    print(f"\n{found}")
