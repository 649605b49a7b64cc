"""Stock three stores from only 100 days of demand, so that all are served on 90% of the days to
come.

The plain design falls short in the world. A radius guards against that, and cross-validation picks
it.
"""

import cvxpy as cp
import numpy as np
from common import figure_flag, save
from scipy import stats

import cvxevent as ce

LAW, ALPHA = stats.gamma(4, scale=10), 0.9
RADII = [0, 0.03, 0.1, 0.2, 0.4, 0.8, 1.6]


def sweep(days):
    """For each radius, the solved problem and its design."""
    demand = ce.Samples(days)
    stock = cp.Variable(3, bounds=[0, 500])
    radius = cp.Parameter(nonneg=True)
    served = ce.EventConstraint(demand.expr <= stock, demand, ALPHA, radius=radius)
    problem = cp.Problem(cp.Minimize(cp.sum(stock)), [served])
    for radius.value in RADII:
        ce.solve(problem)
        yield problem, stock.value


def draw(costs, true, held_out, chosen):
    import matplotlib.pyplot as plt

    ax = plt.subplots(figsize=(6, 4), layout="constrained")[1]
    ax.plot(true, costs, "o-", label="true probability")
    ax.plot(held_out, costs, "s:", label="by cross-validation")
    for radius, place in zip(RADII, zip(true, costs, strict=True), strict=True):
        ax.annotate(f"{radius:g}", place, (8, -8), textcoords="offset points")
    ax.axvline(ALPHA, color="gray", linewidth=1)
    ax.set(
        xlabel="probability",
        ylabel="stock",
        title=f"The price of a radius; {RADII[chosen]:g} is chosen",
    )
    ax.legend()
    return ax


def main(argv=None):
    args = figure_flag(__doc__).parse_args(argv)
    days = LAW.rvs((100, 3), random_state=0)
    folds = np.arange(100) % 4
    scores = [
        [ce.validate(problem, days[folds == k]).coverage for problem, _ in sweep(days[folds != k])]
        for k in range(4)
    ]
    held_out, designs = np.mean(scores, axis=0), np.array([stock for _, stock in sweep(days)])
    costs, true = designs.sum(axis=1), LAW.cdf(designs).prod(axis=1)
    print("radius  stock  held out   true")
    for figures in zip(RADII, costs, held_out, true, strict=True):
        print("{:6g} {:6.1f} {:9.3f} {:6.3f}".format(*figures))
    chosen = np.append(np.flatnonzero(held_out >= ALPHA), -1)[0]
    print(f"The least radius that reaches {ALPHA} on the held-out days is {RADII[chosen]:g}.")
    if args.figures:
        save(draw(costs, true, held_out, chosen), args.figures, "radius")


if __name__ == "__main__":
    main()
