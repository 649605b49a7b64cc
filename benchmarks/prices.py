"""A probability against its EventConstraint, and the time of `validate` with priced recourse as the
samples grow.
"""

from functools import partial

import cvxpy as cp
import numpy as np

import cvxevent as ce
from benchmarks.timing import best_times, row, table


def stores(size, as_number):
    demand = ce.Samples(np.random.default_rng(0).gamma(4, 10, (size, 5)))
    stock = cp.Variable(5, bounds=[0, 300])
    event = demand.expr <= stock
    rule = (
        ce.probability(event, demand) >= 0.9
        if as_number
        else ce.EventConstraint(event, demand, 0.9)
    )
    return cp.Problem(cp.Minimize(cp.sum(stock)), [rule]).solve()


def main():
    table("Building and solving", "samples", "seconds", "probability over EventConstraint")
    for size in (100, 500):
        plain, number = best_times(
            partial(stores, size, False), partial(stores, size, True), repeats=7
        )
        row(size, f"{plain:.3f}", f"{number / plain:.2f}")

    rng = np.random.default_rng(0)
    demand, stock = ce.Samples(rng.gamma(4, 10, 100)), cp.Variable(bounds=[0, 500])
    rush = demand.variable(nonneg=True)
    served = ce.EventConstraint(stock + rush >= demand.expr, demand, 0.9)
    problem = cp.Problem(cp.Minimize(stock + 5 * demand.expect(rush)), [served])
    problem.solve()
    few, many = best_times(
        *(partial(ce.validate, problem, rng.gamma(4, 10, n)) for n in (2000, 20_000)), repeats=2
    )
    table("Validation with priced recourse", "seconds for 2,000 samples", "for 20,000", "ratio")
    row(f"{few:.2f}", f"{many:.2f}", f"{many / few:.1f}")


if __name__ == "__main__":
    main()
