"""Reliability-based design (Youn and Choi 2004): two dimensions scatter about their design, under
three limit states.

Each limit state holds with the probability that the reliability index beta stands for.
"""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
from common import figure_flag, save
from scipy import stats

import cvxevent as ce


def draw_scatter(n, seed):
    return ce.Samples(np.random.default_rng(seed).normal(0, 0.3, (n, 2)))


def limit_states(a, b):
    """Each is at least 1 where the part is safe."""
    return [
        cp.multiply(a**2, b) / 20,
        (a + b - 5) ** 2 / 30 + (a - b - 12) ** 2 / 120,
        80 / (a**2 + 8 * b + 5),
    ]


def build(n=10_000, beta=3):
    scatter, design = draw_scatter(n, seed=0), cp.Variable(2, bounds=[0, 10], name="design")
    states = cp.vstack(
        limit_states(design[0] + scatter.expr[:, 0], design[1] + scatter.expr[:, 1])
    ).T
    safe = ce.EventConstraint(states >= 1, scatter, stats.norm.cdf(beta), each=True, name="safe")
    problem = cp.Problem(cp.Minimize(cp.sum(design)), [safe])
    return SimpleNamespace(problem=problem, design=design, scatter=scatter, safe=safe)


def draw(model):
    import matplotlib.pyplot as plt

    ax = plt.subplots(figsize=(5.5, 5), layout="constrained")[1]
    grid = np.meshgrid(*[np.linspace(1, 8, 200)] * 2)
    for number, state in enumerate(limit_states(*map(cp.Constant, grid)), 1):
        ax.contourf(*grid, state.value, [-np.inf, 1], colors="gray", alpha=0.15)
        ax.clabel(
            ax.contour(*grid, state.value, [1], colors="black"), fmt={1: f"limit state {number}"}
        )
    cloud, holds = model.design.value + model.scatter.points, model.safe.satisfied.all(axis=1)
    ax.scatter(*cloud[holds].T, s=2, alpha=0.3, label="safe")
    ax.scatter(*cloud[~holds].T, s=10, color="red", label="failing")
    ax.scatter(*model.design.value, marker="+", s=120, color="black", label="design")
    ax.set(
        xlabel="first dimension", ylabel="second dimension", title="The samples at the least design"
    )
    ax.legend(loc="upper right")
    return ax


def main(argv=None):
    args, model = figure_flag(__doc__).parse_args(argv), build()
    print(ce.solve(model.problem), "The design is", model.design.value.round(3))
    if args.figures:
        save(draw(model), args.figures, "reliability")
    print(ce.validate(model.problem, draw_scatter(200_000, seed=1)))
    print(ce.calibrate(model.problem, draw_scatter(200_000, seed=2)))


if __name__ == "__main__":
    main()
