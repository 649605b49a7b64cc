import cvxpy as cp
import numpy as np

import cvxevent as ce

rng = np.random.default_rng(0)
demand = ce.Samples(rng.gamma(4, 10, size=(200, 3)))
stock = cp.Variable(3, bounds=[0, 200], name="stock")
problem = cp.Problem(cp.Minimize(cp.sum(stock)), [ce.EventConstraint(demand.expr <= stock, demand, 0.95)])

frontier = ce.pareto(problem, [0.8, 0.9, 0.95, 0.99])
print(frontier.to_dataframe(), frontier.solutions[0][stock])
ax = ce.plot.frontier(frontier)

ce.solve(problem)
check = ce.validate(problem, ce.Samples(rng.gamma(4, 10, size=(20_000, 3))))
assert check.interval[0] < check.coverage < check.interval[1] < 0.95
print(check)  # With the atoms that fail most
print(ce.sample_size(alpha=0.95, n_variables=3, confidence=0.99))
