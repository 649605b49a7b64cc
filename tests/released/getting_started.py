import cvxpy as cp
import numpy as np

import cvxevent as ce

rng = np.random.default_rng(0)
demand = ce.Samples(rng.gamma(4, 10, size=(100, 3)))  # 100 days, 3 stores
stock = cp.Variable(3, bounds=[0, 200], name="stock")

served = demand.expr <= stock  # 100 × 3: all three stores are served
reliable = ce.EventConstraint(served, demand, 0.9)
problem = cp.Problem(cp.Minimize(cp.sum(stock)), [reliable])

result = ce.solve(problem)
assert result.status == "optimal" and reliable.coverage >= 0.9

assert np.isclose(problem.solve(), result.value, rtol=1e-3)
print(ce.explain(problem))  # What each method would do, without solving
print(ce.solve(problem, "cvar"))  # Convex and conservative

time = ce.Interval(0, 10, 41)
fish = time.variable(bounds=[0, 1], value=np.full(41, 0.5))
effort = time.variable(bounds=[0, 1])
catch = cp.multiply(effort, fish)

growth = [time.ode(fish, cp.multiply(fish, 1 - fish) - catch), fish[0] == 0.7]
healthy = ce.EventConstraint(fish >= 0.6, time, 0.8)
harvest = cp.Problem(cp.Maximize(time.integral(catch)), [*growth, healthy])
assert ce.solve(harvest).status == "feasible"  # A local solution, checked
