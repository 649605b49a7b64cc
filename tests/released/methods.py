import cvxpy as cp
import numpy as np

import cvxevent as ce

xi = ce.Gaussian([10, 20], [[4, 1], [1, 9]], n=200, seed=0)
x = cp.Variable(2, bounds=[0, 50])
problem = cp.Problem(cp.Minimize(cp.sum(x)), [ce.EventConstraint(xi.expr <= x, xi, 0.9)])

values = [ce.solve(problem, method).value for method in ("auto", "cvar", ce.Bonferroni("cvar", [1, 3]), "hard")]
assert np.all(np.diff(values) > 0)
print(ce.solve(problem, "gaussian"))
