"""The cheapest depots that serve at least 5 of 6 customers in full, on 90% of the days."""

import cvxpy as cp
import numpy as np
from common import figure_flag, save

import cvxevent as ce

# (depot, customer) of each route.
ROUTES = np.array([(0, 0), (0, 1), (0, 2), (1, 2), (1, 3), (1, 4), (2, 4), (2, 5), (2, 0)])
COST = np.array([1.0, 1.2, 0.9])


def main(argv=None):
    args = figure_flag(__doc__).parse_args(argv)
    demand = ce.Samples(np.random.default_rng(0).gamma(9, 5, size=(30, 6)))
    capacity = cp.Variable(3, bounds=[0, 300], name="capacity")
    shipped = demand.variable(len(ROUTES), nonneg=True, name="shipped")

    sent, received = shipped @ np.eye(3)[ROUTES[:, 0]], shipped @ np.eye(6)[ROUTES[:, 1]]
    served = ce.EventConstraint(ce.at_least(5, received >= demand.expr), demand, 0.9, name="served")
    problem = cp.Problem(cp.Minimize(COST @ capacity), [sent <= capacity, served])

    print(ce.solve(problem, time_limit=30))
    print("capacity:", capacity.value.round(1))
    print(ce.validate(problem, ce.Samples(np.random.default_rng(1).gamma(9, 5, size=(3000, 6)))))
    if args.figures:
        save(
            ce.plot.frontier(ce.pareto(problem, [0.9, 0.95, 1.0], time_limit=30)),
            args.figures,
            "supply_network",
        )


if __name__ == "__main__":
    main()
