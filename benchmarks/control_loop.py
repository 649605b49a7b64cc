"""Solving a continuous DPP form again, through `problem.solve()`, against CVXPY on the reformulated
problem.
"""

import time

import cvxpy as cp
import numpy as np

import cvxevent as ce
from benchmarks.timing import row, table

STEPS = 60


def _dynamics(horizon):
    """A double integrator's positions: from its state now, and from its inputs."""
    lag = np.arange(horizon)[:, None] - np.arange(horizon)
    return np.c_[np.ones(horizon), 0.2 * np.arange(1, horizon + 1)], np.where(
        lag >= 0, 0.04 * (lag + 0.5), 0.0
    )


def steering(method, horizon=10, n=50):
    """Stay under a wall, at a quadratic cost. The state is the Parameter."""
    free, response = _dynamics(horizon)
    noise = ce.Gaussian(
        np.zeros(horizon), 0.02 * response @ response.T + 1e-3 * np.eye(horizon), n, seed=0
    )
    state, u = cp.Parameter(2), cp.Variable(horizon, bounds=[-3, 3])
    position = free @ state + response @ u
    safe = ce.EventConstraint(
        noise.expr + position <= 1, noise, 0.9, method, each=method == "gaussian"
    )
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(position - 1.2) + 0.05 * cp.sum_squares(u)), [safe]
    )
    return problem, state, lambda rng: rng.uniform(-0.3, 0.3, 2)


def feedback(method, horizon=8):
    """The same with inputs that react to the noise so far, which makes cones."""
    free, response = _dynamics(horizon)
    noise = ce.Gaussian(np.zeros(horizon), 0.05, 100, seed=0)
    state = cp.Parameter(2)
    u = cp.Variable(horizon, bounds=[-3, 3])
    gain = cp.Variable((horizon, horizon))
    reaction = cp.multiply(np.tri(horizon, k=-1), gain)
    position = free @ state + response @ u
    scatter = noise.expr @ (response + response @ reaction).T
    safe = ce.EventConstraint(scatter + position <= 1, noise, 0.95, method, each=True)
    cost = cp.sum_squares(position - 1.2) + 0.05 * cp.sum_squares(u) + 0.05 * cp.sum_squares(gain)
    return cp.Problem(cp.Minimize(cost), [safe]), state, lambda rng: rng.uniform(-0.3, 0.3, 2)


def staged(method, horizon=15, n=50):
    """Steering again, written step by step with its states, so that the trees have many nodes."""
    step, push = np.array([[1, 0.1], [0, 1]]), np.array([0.005, 0.1])
    noise = ce.Samples(np.random.default_rng(0).normal(0, 0.05, (n, horizon)))
    state = cp.Parameter(2)
    x = cp.Variable((horizon + 1, 2))
    u = cp.Variable(horizon, bounds=[-2, 2])
    rules = [x[0] == state, *(x[t + 1] == step @ x[t] + push * u[t] for t in range(horizon))]
    cost = sum(cp.sum_squares(x[t] - [1.2, 0]) + 0.1 * u[t] ** 2 for t in range(horizon))
    safe = ce.EventConstraint(noise.expr + x[1:, 0] <= 1, noise, 0.9, method)
    return (
        cp.Problem(cp.Minimize(cost), [*rules, safe]),
        state,
        lambda rng: rng.uniform(-0.3, 0.3, 2),
    )


def stocks(method, n=100, stores=5):
    """A linear program whose samples are the Parameter."""
    demand, stock = cp.Parameter((n, stores)), cp.Variable(stores, bounds=[0, 500])
    days = ce.Samples(demand)
    served = ce.EventConstraint(days.expr <= stock, days, 0.9, method)
    problem = cp.Problem(cp.Minimize(np.linspace(1, 2, stores) @ stock), [served])
    return problem, demand, lambda rng: rng.gamma(4, 10, (n, stores))


def portfolio(method, n=300, assets=20):
    """A linear program whose costs are the Parameter."""
    days = ce.Samples(np.random.default_rng(0).normal(0.0005, 0.01, (n, assets)))
    forecast, w = cp.Parameter(assets), cp.Variable(assets, nonneg=True)
    limited = ce.EventConstraint(days.expr @ w >= -0.012, days, 0.95, method)
    problem = cp.Problem(cp.Maximize(forecast @ w), [cp.sum(w) == 1, limited])
    return problem, forecast, lambda rng: rng.normal(0.001, 0.001, assets)


CASES = {
    "steering, CVaR": lambda: steering("cvar"),
    "steering, Gaussian": lambda: steering("gaussian"),
    "steering, hard": lambda: steering("hard"),
    "steering, CVaR, 20 steps × 200": lambda: steering("cvar", 20, 200),
    "feedback, Gaussian": lambda: feedback("gaussian"),
    "feedback, CVaR": lambda: feedback("cvar"),
    "step by step, CVaR": lambda: staged("cvar"),
    "stocks, Bonferroni": lambda: stocks("bonferroni"),
    "stocks, CVaR": lambda: stocks("cvar"),
    "stocks, Chebyshev": lambda: stocks("chebyshev"),
    "portfolio, CVaR": lambda: portfolio("cvar"),
    "portfolio, Bernstein": lambda: portfolio("bernstein"),
}


def median_times(problem, parameter, draw):
    """Ours and CVXPY's take turns on the same values."""
    rng, times = np.random.default_rng(0), []
    parameter.value = draw(rng)
    plain = ce.reformulate(problem)
    for _ in range(STEPS):
        parameter.value = draw(rng)
        start = time.perf_counter()
        ours = problem.solve()
        middle = time.perf_counter()
        try:
            theirs = plain.solve()
        except cp.SolverError:  # Unscaled, a cone solver fails now and then.
            continue
        times.append((middle - start, time.perf_counter() - middle))
        assert problem.status == cp.OPTIMAL and np.isclose(ours, theirs, rtol=1e-2, atol=1e-4), (
            ours,
            theirs,
        )
    return 1e3 * np.median(times[1:], axis=0), plain.solver_stats.solver_name


def main():
    table(
        "Solving again",
        "model",
        "`problem.solve()` (ms)",
        "CVXPY (ms)",
        "its solver",
        "1.5 × that + 3",
    )
    for name, build in CASES.items():
        (ours, theirs), solver = median_times(*build())
        row(name, f"{ours:.1f}", f"{theirs:.1f}", solver, f"{1.5 * theirs + 3:.1f}")


if __name__ == "__main__":
    main()
