import cvxpy as cp
import numpy as np

import cvxevent as ce

time = ce.Interval(0, 5, 26, density=lambda t: np.exp(-t / 2))  # The paper's truncated exponential
rates = ce.Samples([0.5, 1.0, 1.5])
both = ce.Product(time, rates)

dose = time.variable(bounds=[0, 4])  # One control for all scenarios
level = both.variable()
slope = both.lift(dose, axis=0) - cp.multiply(both.lift(rates.expr, axis=1), level)
dynamics = [both.ode(level, slope, "trapezoid"), level[both.points[:, 0] == 0] == 1]

enough = ce.EventConstraint([level >= 0.8, both.diff(level) <= 1], both, 0.9)
ce.solve(cp.Problem(cp.Minimize(time.integral(dose)), [*dynamics, enough]), "search")
assert both.reshape(level).shape == (26, 3)
