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
        rows = [data - stock <= threshold + excess, cp.sum(excess) / n + (1 - ALPHA) * threshold <= 0]
    else:
        off = cp.Variable((n, 1), boolean=True)
        short = off if k == 3 else cp.Variable((n, 3), boolean=True)
        rows = [data - stock <= cp.multiply(data, short), cp.sum(off) <= int(n * (1 - ALPHA))]
        rows += [] if k == 3 else [cp.sum(short, axis=1, keepdims=True) <= 3 - k + k * off]
    cp.Problem(cp.Minimize(cp.sum(stock)), rows).get_problem_data("HIGHS")


def main():
    table("Build plus compile", "form", "points", "cvxevent (ms)", "by hand (ms)", "ratio", "peak (MB)")
    for name, k, method in [("big-M, AND", 3, "big_m"), ("big-M, 2 of 3", 2, "big_m"), ("CVaR, AND", 3, "cvar")]:
        for n in (1000, 10_000, 100_000):
            data = np.random.default_rng(0).gamma(4, 10, size=(n, 3))
            ours, theirs = (partial(build, data, k, method) for build in (by_library, by_hand))
            a, b = best_times(ours, theirs, repeats=30 if n == 1000 else 5)
            row(name, f"{n:,}", f"{1e3 * a:.1f}", f"{1e3 * b:.1f}", f"{a / b:.2f}", f"{peak_megabytes(ours):.1f}")


if __name__ == "__main__":
    main()
