"""Events with a radius: python -m benchmarks.wasserstein [speed | trials]

The transport model is that of Chen, Kuhn and Wiesemann. The form by hand is the strengthened one of
Ho-Nguyen, Kılınç-Karzan, Küçükyavuz and Lee, without their cuts.
"""

import sys
import warnings

import cvxpy as cp
import numpy as np
from scipy import stats

import cvxevent as ce
from benchmarks.timing import row, table, timed

LIMIT, RISK = 60, 0.1


def transport(n, radius, seed=0):
    """The problem with an event, and the same by hand."""
    rng = np.random.default_rng(seed)
    plants, centres = rng.uniform(0, 10, (5, 1, 2)), rng.uniform(0, 10, (50, 2))
    demand = rng.uniform(0, 10, 50) * rng.uniform(0.8, 1.2, (n, 50))
    shares, total = rng.uniform(0, 1, 5), 1.5 * demand.sum(axis=1).max()
    sent, days = cp.Variable((5, 50), nonneg=True), ce.Samples(demand)
    goal = cp.Minimize(cp.sum(cp.multiply(np.linalg.norm(plants - centres, axis=2), sent)))
    capacity, received = cp.sum(sent, axis=1) <= total * shares / shares.sum(), cp.sum(sent, axis=0)
    ours = cp.Problem(
        goal, [capacity, ce.EventConstraint(days.expr <= received, days, 1 - RISK, radius=radius)]
    )

    count = round(RISK * n)
    quantile = np.sort(demand, axis=0)[n - count - 1]
    i, j = np.nonzero(demand > quantile)
    z, t, r = cp.Variable(n, boolean=True), cp.Variable(nonneg=True), cp.Variable(n, nonneg=True)
    rules = [
        capacity,
        cp.sum(z) <= count,
        radius + cp.mean(r) <= RISK * t,
        quantile + t <= received,
    ]
    rules += [t - r <= (total - quantile.sum()) / 50 * (1 - z)]
    rules += [
        demand[i, j] + t - r[i] <= received[j] + cp.multiply(demand[i, j] - quantile[j], z[i])
    ]
    return ours, cp.Problem(goal, rules)


def compare(n, radius):
    ours, by_hand = transport(n, radius)
    seconds, result = timed(lambda: ce.solve(ours, time_limit=LIMIT))
    theirs, value = timed(lambda: by_hand.solve("HIGHS", time_limit=LIMIT))
    gap = by_hand.solver_stats.extra_stats.mip_gap
    ends = [
        f"{s:.1f} s" if g <= 1e-4 else f"gap {g:.2%}"
        for s, g in ((seconds, result.gap), (theirs, gap))
    ]
    row(f"{n:,}", radius, result.value, ends[0], value, ends[1])


LAW = stats.gamma(4, scale=10)


def design(data, radius=0.0, held_out=None):
    """Stock for three stores at alpha 0.9; None if none is certified."""
    demand, stock = ce.Samples(data), cp.Variable(3, bounds=[0, 1000])
    event = ce.EventConstraint(demand.expr <= stock, demand, 1 - RISK, radius=radius)
    problem = cp.Problem(cp.Minimize(cp.sum(stock)), [event])
    ce.solve(problem, time_limit=LIMIT) if held_out is None else ce.calibrate(problem, held_out)
    return stock.value


WAYS = {
    "plain": design,
    "radius 0.1": lambda data: design(data, 0.1),
    "radius 0.5": lambda data: design(data, 0.5),
    "calibrated, 50 + 50 held out": lambda data: design(data[:50], held_out=data[50:]),
}


def trials(count=40):
    table(
        f"{count} trials",
        "design",
        "given",
        "median cost",
        "median true probability",
        "reaches 0.9",
    )
    for name, way in WAYS.items():
        designs = [way(LAW.rvs((100, 3), random_state=seed)) for seed in range(count)]
        given = np.array([stock for stock in designs if stock is not None])
        true = LAW.cdf(given).prod(axis=1)
        figures = (
            f"{np.median(given.sum(axis=1)):.0f}",
            f"{np.median(true):.3f}",
            int((true >= 1 - RISK).sum()),
        )
        row(name, len(given), *figures)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Solution may be inaccurate")
    if "trials" not in sys.argv:
        table("Transport", "samples", "radius", "value", "ce.solve", "value by hand", "by hand")
        for n in (100, 1000, 3000):
            for radius in (0.001, 0.01, 0.1):
                compare(n, radius)
    if "speed" not in sys.argv:
        trials()
