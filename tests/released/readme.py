import cvxpy as cp
import numpy as np

import cvxevent as ce

demand = ce.Samples(np.random.default_rng(0).gamma(4, 10, size=(50, 3)))
stock = cp.Variable(3, bounds=[0, 200])

served = ce.at_least(2, demand.expr <= stock)  # Two of the three stores are served ...
reliable = ce.EventConstraint(served, demand, 0.9)  # ... on 90% of the days

problem = cp.Problem(cp.Minimize(cp.sum(stock)), [reliable])
result = ce.solve(problem)  # Plain problem.solve() works too
print(result, stock.value, reliable.coverage)
