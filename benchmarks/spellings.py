"""One-line spellings against the same models written out by hand: python -m benchmarks.spellings"""

import cvxpy as cp
import numpy as np
from scipy.special import ndtri

import cvxevent as ce
from benchmarks.timing import best_times, row, table


def service_levels(stores=300, n=2000):
    rng = np.random.default_rng(0)
    data, levels = rng.gamma(4, 10, (n, stores)), rng.choice([0.8, 0.9, 0.95], stores)
    sent, cost = cp.Variable((5, stores), nonneg=True), rng.uniform(1, 9, (5, stores))
    goal, received = cp.Minimize(cp.sum(cp.multiply(cost, sent))), cp.sum(sent, axis=0)
    capacity = cp.sum(sent, axis=1) <= 15 * stores

    def ours():
        demand = ce.Samples(data)
        return [capacity, ce.EventConstraint(demand.expr <= received, demand, levels, each=True)]

    def by_hand():
        return [
            capacity,
            np.sort(data, axis=0)[np.round(levels * n).astype(int) - 1, range(stores)] <= received,
        ]

    return goal, ours, by_hand


def gaussian_rows(rows=200, noise=30, size=50, n=1000, apart=False):
    rng = np.random.default_rng(0)
    a, shift = rng.uniform(0, 1, (rows, size)), rng.uniform(0, 0.3, (noise, rows))
    x, mixing = cp.Variable(size, bounds=[0, 9]), rng.uniform(0, 0.1, (noise, size))
    goal, exposure = cp.Maximize(rng.uniform(1, 2, size) @ x), 1 + mixing @ x
    xi = ce.Gaussian(np.zeros(noise), np.eye(noise), n=n, seed=0)

    def ours():
        if apart:
            loads = [xi.expr @ cp.multiply(shift[:, j], exposure) + a[j] @ x for j in range(rows)]
            return [ce.EventConstraint(load <= 30, xi, 0.99, "gaussian") for load in loads]
        load = xi.expr @ (cp.diag(exposure) @ shift) + a @ x
        return [ce.EventConstraint(load <= 30, xi, 0.99, "gaussian", each=True)]

    return (
        goal,
        ours,
        lambda: [a @ x + ndtri(0.99) * cp.norm(cp.diag(exposure) @ shift, axis=0) <= 30],
    )


def up_times(units=8, hours=24, length=5):
    rng, day = np.random.default_rng(0), ce.Interval(0, hours - 1, hours)
    most = rng.uniform(50, 400, (1, units))
    on, power = day.variable(units, boolean=True), day.variable(units, nonneg=True)
    load = most.sum() * (0.5 + 0.2 * np.sin(np.arange(hours) / 2) + rng.uniform(-0.1, 0.1, hours))
    rules = [
        power <= cp.multiply(most, on),
        power >= cp.multiply(0.4 * most, on),
        cp.sum(power, axis=1) >= load,
    ]
    goal = cp.Minimize(
        cp.sum(power @ rng.uniform(20, 30, units) + on @ (rng.uniform(3, 6, units) * most[0]))
    )

    def by_hand():
        starts = cp.Variable(on.shape, nonneg=True)
        recent = np.tri(hours) - np.tri(hours, k=-length)
        return [*rules, starts >= on - np.eye(hours, k=-1) @ on, recent @ starts <= on]

    return goal, lambda: [*rules, ce.EventConstraint(ce.persists(on, day, length), day, 1)], by_hand


CASES = {
    "300 service levels, 2,000 samples": service_levels,
    "200 Gaussian rows": gaussian_rows,
    "the same, with 1,000,000 draws": lambda: gaussian_rows(n=1_000_000),
    "100 Gaussian rows, an event each": lambda: gaussian_rows(100, apart=True),
    "minimum up times, 8 units": up_times,
}


def compare(name, goal, ours, by_hand):
    found = {}

    def library():
        found["ours"] = ce.solve(cp.Problem(goal, ours()), time_limit=20)

    def plain():
        problem = cp.Problem(goal, by_hand())
        found["theirs"] = problem.solve(
            solver="HIGHS" if problem.is_lp() else "CLARABEL", time_limit=20
        )

    times = best_times(library, plain, repeats=3)
    assert np.isclose(found["ours"].value, found["theirs"], rtol=2e-4), found
    row(
        name,
        found["ours"].status,
        *(f"{seconds:.2f}" for seconds in times),
        f"{times[0] / times[1]:.1f}",
    )


if __name__ == "__main__":
    table("Built and solved", "case", "status", "ce.solve (s)", "by hand (s)", "ratio")
    for name, case in CASES.items():
        compare(name, *case())
