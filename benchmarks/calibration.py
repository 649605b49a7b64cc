"""How often a certificate is false, and what a certified design costs."""

from concurrent.futures import ProcessPoolExecutor

import cvxpy as cp
import numpy as np
import portfolio
import power_grid
from scipy import stats

import cvxevent as ce
from benchmarks.timing import row, table, timed

ALPHA, CONFIDENCE = 0.9, 0.95


def one_quantile(rng):
    samples, x = ce.Samples(rng.exponential(size=100)), cp.Variable(bounds=[0, 30])
    problem = cp.Problem(cp.Minimize(x), [ce.EventConstraint(samples.expr <= x, samples, ALPHA)])
    return problem, rng.exponential(size=500), lambda: stats.expon.cdf(x.value)


def three_stores(rng):
    samples, x = ce.Samples(rng.normal(size=(100, 3))), cp.Variable(3, bounds=[-9, 9])
    problem = cp.Problem(
        cp.Minimize(cp.sum(x)), [ce.EventConstraint(samples.expr <= x, samples, ALPHA)]
    )
    return problem, rng.normal(size=(500, 3)), lambda: stats.norm.cdf(x.value).prod()


def rush_orders(rng):
    """The design can serve a sample if the stock and the most that may be rushed cover it."""
    samples, x = ce.Samples(rng.exponential(size=50)), cp.Variable(bounds=[0, 30])
    rush = samples.variable(bounds=[0, 1])
    served = ce.EventConstraint(samples.expr <= x + rush, samples, ALPHA)
    problem = cp.Problem(cp.Minimize(x + 2 * samples.expect(rush)), [served])
    return problem, rng.exponential(size=300), lambda: stats.expon.cdf(x.value + 1)


def trial(law, seed):
    """The true probabilities of the certified design, if there is one, and of the optimum on the
    samples.
    """
    problem, held_out, truth = law(np.random.default_rng(seed))
    certified = (
        truth() if ce.calibrate(problem, held_out, confidence=CONFIDENCE).certified else np.nan
    )
    ce.solve(problem)
    return certified, truth()


def false_certificates():
    table(
        "Seeded trials",
        "model",
        "trials",
        "certified",
        "falsely",
        "median true probability",
        "plain optimum falls short",
    )
    for law, count in ((one_quantile, 1000), (three_stores, 1000), (rush_orders, 300)):
        with ProcessPoolExecutor(2) as pool:
            certified, plain = np.array(
                list(pool.map(trial, [law] * count, range(count), chunksize=20))
            ).T
        shares = [
            f"{marks.mean():.1%}"
            for marks in (~np.isnan(certified), certified < ALPHA, plain < ALPHA)
        ]
        row(f"`{law.__name__}`", count, *shares[:2], f"{np.nanmedian(certified):.3f}", shares[2])


def costs(name, build, draw, variables, method, size):
    """All at alpha 0.95. The last column is measured on further samples, which no way has seen."""
    held_out = draw(5000, seed=101)
    further = draw(20_000, seed=102)
    needed = ce.sample_size(0.95, variables, CONFIDENCE)
    for way in (method, "cvar", "scenario approach"):
        is_scenario = way == "scenario approach"
        problem = build(n=needed if is_scenario else size, alpha=1 if is_scenario else 0.95).problem
        if is_scenario:
            seconds, _ = timed(lambda problem=problem: ce.solve(problem, time_limit=60))
        else:
            seconds, _ = timed(
                lambda problem=problem, way=way: ce.calibrate(
                    problem, held_out, method=way, time_limit=60
                )
            )
        coverage = (
            None
            if problem.value in (None, np.inf)
            else f"{ce.validate(problem, further).coverage:.4f}"
        )
        label, samples = (
            (way, f"{needed:,}") if is_scenario else (f'calibrated `"{way}"`', f"{size:,} + 5,000")
        )
        row(name, label, samples, problem.value, f"{seconds:.1f}", coverage)


def main():
    table("Certified designs", "model", "way", "samples", "objective", "seconds", "coverage")
    costs("grid, least capacity", power_grid.build, power_grid.draw_demand, 25, "auto", 400)
    costs(
        "portfolio, best return",
        portfolio.build,
        lambda n, seed: portfolio.draw_returns(n, 20, seed),
        20,
        "search",
        1000,
    )
    false_certificates()


if __name__ == "__main__":
    main()
