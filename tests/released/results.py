import cvxpy as cp
import numpy as np

import cvxevent as ce

samples, x = ce.Samples(np.arange(1, 21)), cp.Variable(bounds=[0, 17])
problem = cp.Problem(cp.Minimize(x), [ce.EventConstraint(samples.expr <= x, samples, 0.8)])
assert ce.solve(problem).status == "optimal"
assert ce.solve(problem, "cvar").status == "no_solution" and x.value is None
