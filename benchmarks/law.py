"""Joint events on a normal law: against SLSQP on SciPy's normal CDF, as the horizon grows, and
their true risks.
"""

import itertools
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import reservoir
from law_models import factor_model
from scipy import optimize, stats

import cvxevent as ce
from benchmarks.timing import best_times, row, table


def cash_matching():
    """Three bonds against fifteen years of liabilities (Dentcheva, Lai and Ruszczyński;
    Henrion).
    """
    due = 1000.0 * np.array([11, 12, 14, 15, 16, 18, 20, 21, 22, 24, 25, 30, 31, 31, 31])
    year = np.arange(15)[:, None]
    coupon, last, price = np.array([60, 65, 75]), np.array([5, 11, 14]), np.array([980, 970, 1050])
    cash = coupon * np.minimum(year, last) + 1000.0 * (year >= last) - price
    variance = np.cumsum((500.0 * (year[:, 0] + 1)) ** 2)
    cov = np.minimum.outer(variance, variance)
    return SimpleNamespace(
        rows=cash, mean=due.cumsum() - 250_000, cov=cov, cost=-cash[-1], top=np.inf, alpha=0.95
    )


def flood():
    """Five reservoirs against nine sums of their inflows, in the manner of Prékopa and Szántai."""
    sums = np.array(
        [[0, 0, 0, 0, 1.0]] + [[*some, 1, 1] for some in itertools.product([0, 1], repeat=3)]
    )
    mean, deviation = np.array([0.8, 1.5, 1.2, 0.5, 0.7]), np.array([0.2, 0.3, 0.6, 0.4, 0.3])
    correlation = np.eye(5)
    correlation[np.triu_indices(5, 1)] = [0, 0.6, 0.4, 0, 0.5, 0.3, 0.3, 0.7, 0.6, 0.4]
    cov = sums @ (np.maximum(correlation, correlation.T) * np.outer(deviation, deviation)) @ sums.T
    cost, top = np.array([0.4, 0.5, 0.6, 1.2, 1.8]), np.array([1, 1, 1, 2, 3.0])
    return SimpleNamespace(rows=sums, mean=sums @ mean, cov=cov, cost=cost, top=top, alpha=0.9)


def by_cvxevent(data):
    law = ce.Gaussian(data.mean, data.cov, seed=0)
    x = cp.Variable(len(data.cost), bounds=[0, data.top])
    ce.solve(
        cp.Problem(
            cp.Minimize(data.cost @ x),
            [ce.EventConstraint(law.expr <= data.rows @ x, law, data.alpha)],
        )
    )
    return x.value


def probability(data, x, points):
    random = np.random.default_rng(0)
    law = {"mean": data.mean, "cov": data.cov, "allow_singular": True}
    return stats.multivariate_normal.cdf(data.rows @ x, **law, maxpts=points, abseps=0, rng=random)


def by_scipy(data):
    """From the design in which each row alone reaches alpha, in units of its largest entry."""
    needed = data.mean + stats.norm.ppf(data.alpha) * np.sqrt(data.cov.diagonal())
    tops = np.broadcast_to(data.top, len(data.cost))
    start = optimize.linprog(data.cost, -data.rows, -needed, bounds=[(0, top) for top in tops]).x
    unit = start.max()
    rule = {
        "type": "ineq",
        "fun": lambda z: np.log(max(probability(data, unit * z, 20_000), 1e-300) / data.alpha),
    }
    found = optimize.minimize(
        lambda z: data.cost @ z * unit / abs(data.cost @ start),
        start / unit,
        jac="3-point",
        method="SLSQP",
        bounds=[(0, top / unit) for top in tops],
        constraints=rule,
        options={"ftol": 1e-5, "maxiter": 40, "finite_diff_rel_step": 1e-3},
    )
    return unit * found.x


def main():
    table(
        "Against SciPy",
        "model",
        "cost",
        "true probability",
        "SciPy's cost",
        "its probability",
        "time over SciPy's",
    )
    for build in (cash_matching, flood):
        data = build()
        ours, theirs = by_cvxevent(data), by_scipy(data)
        times = best_times(
            lambda data=data: by_cvxevent(data), lambda data=data: by_scipy(data), repeats=3
        )
        figures = [
            value
            for x in (ours, theirs)
            for value in (data.cost @ x, probability(data, x, 2_000_000))
        ]
        row(build.__name__, *figures, f"{times[0] / times[1]:.2f}")

    table("The reservoir", "months", "revenue", "true probability", "seconds")
    for months in (24, 48, 96):
        model = reservoir.build(months)
        result = min((ce.solve(model.problem) for _ in range(3)), key=lambda result: result.time)
        levels = model.levels(400_000)
        row(
            months,
            result.value,
            ((levels >= 0) & (levels <= model.top)).all(axis=1).mean(),
            f"{result.time:.2f}",
        )

    models = [factor_model(seed) for seed in range(100)]
    seconds = [ce.solve(model.problem, time_limit=30).time for model in models]
    ratios = [model.true_risk() / model.risk for model in models]
    table(
        "100 random models",
        "least true risk over the one asked",
        "greatest",
        "median seconds",
        "most",
    )
    row(min(ratios), max(ratios), float(np.median(seconds)), max(seconds))


if __name__ == "__main__":
    main()
