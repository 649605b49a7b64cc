"""Sell a reservoir's water over two years, so that its level stays within limits in all months
together.

The inflows follow a normal law. Three designs are compared: the best on 100 draws of it, the best
under Bonferroni's split of the risk, and the best for the law itself.
"""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
from common import figure_flag, save

import cvxevent as ce

METHODS = {
    "on the draws": "decompose",
    "Bonferroni": ce.Bonferroni("gaussian"),
    "for the law": None,
}


def build(months=24, alpha=0.9, room=2.6):
    """The limits are `room` standard deviations of the whole inflow above and below the first
    level.
    """
    month = np.arange(months)
    mean = 10 + 3 * np.sin(2 * np.pi * month / months)
    cov = 1.5 * 0.7 ** abs(month[:, None] - month)
    price = (
        1 + 0.5 * np.cos(4 * np.pi * month / months) + 0.1 * np.random.default_rng(0).random(months)
    )
    top = 2 * room * np.sqrt(cov.sum())

    inflow = ce.Gaussian(mean, cov, n=100, seed=0)
    release = cp.Variable(months, bounds=[0, 25], name="release")
    level = top / 2 + cp.cumsum(inflow.expr - release[None], axis=1)
    event = ce.EventConstraint([level >= 0, level <= top], inflow, alpha, name="within limits")
    problem = cp.Problem(cp.Maximize(price @ release), [event])

    def levels(n=200_000):
        """On new draws."""
        new = np.random.default_rng(1).multivariate_normal(mean, cov, n)
        return top / 2 + np.cumsum(new - release.value, axis=1)

    return SimpleNamespace(problem=problem, top=top, levels=levels)


def main(argv=None):
    args = figure_flag(__doc__).parse_args(argv)
    model, solved = build(room=3.0), {}
    print(f"{'design':<14} {'revenue':>8} {'true probability':>17}")
    for name, method in METHODS.items():
        result = ce.solve(model.problem, method, time_limit=60)
        levels = model.levels()
        probability = ((levels >= 0) & (levels <= model.top)).all(axis=1).mean()
        solved[name] = (
            levels[:150],
            f"{name}\nrevenue {result.value:.1f}, probability {probability:.3f}",
        )
        print(f"{name:<14} {result.value:8.1f} {probability:17.3f}")
    if args.figures:
        import matplotlib.pyplot as plt

        axes = plt.subplots(1, len(solved), figsize=(11, 3.5), sharey=True, layout="constrained")[1]
        for ax, (levels, title) in zip(axes, solved.values(), strict=True):
            fails = ((levels < 0) | (levels > model.top)).any(axis=1)
            ax.plot(levels[~fails].T, color="C0", alpha=0.15, linewidth=0.8)
            ax.plot(levels[fails].T, color="C3", alpha=0.6, linewidth=0.8)
            ax.hlines([0, model.top], 0, levels.shape[1] - 1, color="black", linestyles="dashed")
            ax.set(title=title, xlabel="month")
        axes[0].set(ylabel="level")
        save(axes[0], args.figures, "reservoir")


if __name__ == "__main__":
    main()
