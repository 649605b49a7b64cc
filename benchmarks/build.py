"""Build plus compile time against the same formulation vectorised by hand."""

from functools import partial

import cvxpy as cp
import numpy as np

import cvxevent as ce
from benchmarks.timing import best_times, peak_megabytes, row, table

ALPHA = 0.95


def by_library(data, k, method):
    demand, stock = ce.Samples(data), cp.Variable((1, 3), bounds=[0, 200])
    event = ce.EventConstraint(ce.at_least(k, demand.expr <= stock), demand, ALPHA, method)
    cp.Problem(cp.Minimize(cp.sum(stock)), [event]).get_problem_data("HIGHS")


def by_hand(data, k, method):
    n, stock = len(data), cp.Variable((1, 3), bounds=[0, 200])
    if method == "cvar":
        threshold, excess = cp.Variable(), cp.Variable((n, 1), nonneg=True)
        rows = [
            data - stock <= threshold + excess,
            cp.sum(excess) / n + (1 - ALPHA) * threshold <= 0,
        ]
    else:
        off = cp.Variable((n, 1), boolean=True)
        short = off if k == 3 else cp.Variable((n, 3), boolean=True)
        rows = [data - stock <= cp.multiply(data, short), cp.sum(off) <= int(n * (1 - ALPHA))]
        rows += [] if k == 3 else [cp.sum(short, axis=1, keepdims=True) <= 3 - k + k * off]
    cp.Problem(cp.Minimize(cp.sum(stock)), rows).get_problem_data("HIGHS")


def either_ors(n, each):
    w = cp.Variable(n, bounds=[0, 1])
    if each:
        rules = [ce.EventConstraint(ce.any_of(w <= 0, w >= 0.05, each=True))]
    else:
        held = cp.Variable(n, boolean=True)
        rules = [w <= held, w >= 0.05 * held]
    cp.Problem(cp.Minimize(cp.sum(w)), rules).get_problem_data("HIGHS")


def matrices(n, cube):
    """A matrix per sample times a vector, built and compiled by ce.solve, which stops before it
    solves.
    """
    data, x = np.random.default_rng(0).random((n, 10, 10)), cp.Variable(10, bounds=[0, 1])
    samples = ce.Samples(data if cube else data.reshape(n, -1))
    load = (
        samples.expr @ x
        if cube
        else (samples.expr.reshape((-1, 10), order="C") @ x).reshape((n, 10), order="C")
    )
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [ce.EventConstraint(load <= 2, samples, ALPHA)])
    ce.solve(problem, "hard", time_limit=0)


def over_time(n, product):
    """Stock that lasts a whole day in most scenarios, solved."""
    day, use = ce.Interval(0, 23, 24), ce.Samples(np.random.default_rng(0).gamma(9, 1 / 9, (n, 24)))
    supply = day.variable(bounds=[0, 3])
    if product:
        both = ce.Product(day, use)
        stock = both.variable()
        rules = [
            both.ode(stock, both.lift(supply, 0) - both.lift(use.expr, (1, 0))),
            stock[:n] == 1,
        ]
        event = ce.throughout(stock >= 0, both)
    else:
        stock = use.variable(24)
        rules = [
            stock[:, 1:] - stock[:, :-1] == supply[None, 1:] - use.expr[:, 1:],
            stock[:, 0] == 1,
        ]
        event = stock >= 0
    cost = cp.Minimize(np.linspace(2, 1, 24) @ supply)
    assert (
        ce.solve(cp.Problem(cost, [*rules, ce.EventConstraint(event, use, ALPHA)])).status
        == "optimal"
    )


def main():
    table(
        "Natural spellings against flat ones",
        "case",
        "natural (ms)",
        "flat or by hand (ms)",
        "ratio",
    )
    for name, build, n in [
        ("10,000 either-ors", either_ors, 10_000),
        ("10,000 × 10 × 10 product", matrices, 10_000),
        ("24 hours × 100 samples, solved", over_time, 100),
    ]:
        a, b = best_times(partial(build, n, True), partial(build, n, False), repeats=5)
        row(name, f"{1e3 * a:.1f}", f"{1e3 * b:.1f}", f"{a / b:.2f}")
    table(
        "Build plus compile",
        "form",
        "points",
        "cvxevent (ms)",
        "by hand (ms)",
        "ratio",
        "peak (MB)",
    )
    for name, k, method in [
        ("big-M, AND", 3, "big_m"),
        ("big-M, 2 of 3", 2, "big_m"),
        ("CVaR, AND", 3, "cvar"),
    ]:
        for n in (1000, 10_000, 100_000):
            data = np.random.default_rng(0).gamma(4, 10, size=(n, 3))
            ours, theirs = (partial(build, data, k, method) for build in (by_library, by_hand))
            a, b = best_times(ours, theirs, repeats=30 if n == 1000 else 5)
            row(
                name,
                f"{n:,}",
                f"{1e3 * a:.1f}",
                f"{1e3 * b:.1f}",
                f"{a / b:.2f}",
                f"{peak_megabytes(ours):.1f}",
            )


if __name__ == "__main__":
    main()
