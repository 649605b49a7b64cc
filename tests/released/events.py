import cvxpy as cp

import cvxevent as ce

loads = ce.Samples([[1, 5], [4, 2], [6, 6], [2, 1]])
x = cp.Variable(2, bounds=[0, 10])
alpha = cp.Parameter(value=0.75)

safe = ce.at_least(1, loads.expr <= x) & ce.implies(x[0] >= 3, x[1] >= 1)
constraint = ce.EventConstraint(safe, loads, alpha, name="safe")
ce.solve(cp.Problem(cp.Minimize(cp.sum(x)), [constraint]))
assert constraint.satisfied.tolist() == [True, True, False, True]

either_or = ce.EventConstraint(ce.any_of(x[0] <= 2, x[0] >= 7))
exactly_one = ce.EventConstraint(ce.exactly(1, x >= 5))
cp.Problem(cp.Minimize(cp.norm1(x - 6)), [either_or, exactly_one]).solve()
assert x.value.round(3).tolist() == [7, 5]
