"""Small random nonconvex models in two variables, with their best values on a dense grid."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np

import cvxevent as ce

LINE = np.linspace(-2, 2, 401)
NUMPY = SimpleNamespace(
    exp=np.exp, log=np.log, sqrt=np.sqrt, abs=np.abs, sin=np.sin, maximum=np.maximum, hypot=np.hypot
)
CVXPY = SimpleNamespace(
    exp=cp.exp, log=cp.log, sqrt=cp.sqrt, abs=cp.abs, sin=cp.nlp.sin, maximum=cp.maximum,
    hypot=lambda a, b: cp.norm(cp.hstack([a, b])),
)  # fmt: skip
# Each is of degree 1 in the unit u of a and b.
TERMS = [
    lambda a, b, u, m: a * b / u,
    lambda a, b, u, m: a**3 / (2 * u**2),
    lambda a, b, u, m: (b - u / 2) ** 2 / u,
    lambda a, b, u, m: u * m.exp(a / u) / 2,
    lambda a, b, u, m: u * m.log(b / u + 2.5),
    lambda a, b, u, m: m.sqrt(u * (a + b + 4.5 * u)),
    lambda a, b, u, m: u * m.sin(3 * a / u),
    lambda a, b, u, m: a * u / (b + 3 * u),
    lambda a, b, u, m: m.abs(a * b / u - u),
    lambda a, b, u, m: m.maximum(a, b) * a / u,
    lambda a, b, u, m: m.hypot(a - u, b),
]


def nonconvex_model(seed):
    """`best` is that of the grid points, so the optimum is no higher; inf if none is feasible."""
    rng = np.random.default_rng(seed)
    unit, price = 10.0 ** rng.choice([0, 0, -5, -2, 3, 6], 2)
    x = cp.Variable(2, bounds=[-2 * unit, 2 * unit])
    grid = [axis.ravel() for axis in np.meshgrid(LINE, LINE)]

    def function():
        chosen, c = rng.choice(len(TERMS), 2, replace=False), rng.normal(size=4)

        def of(a, b, u, m):
            return (
                sum(k * TERMS[i](a, b, u, m) for k, i in zip(c, chosen, strict=False))
                + c[2] * a
                + c[3] * b
            )

        return of(x[0], x[1], unit, CVXPY), of(*grid, 1.0, NUMPY)

    (cost, costs), (limit, limits), *sides = (function() for _ in range(5))
    data = rng.normal(size=(rng.choice([1, 4, 7]), 3))
    k = int(rng.integers(1, 4))
    alpha = rng.choice([0.7, 1])
    samples = ce.Samples(data * unit)
    event = ce.at_least(k, *(side <= samples.expr[:, j] for j, (side, _) in enumerate(sides)))
    holds = (np.column_stack([values for _, values in sides])[:, None] <= data).sum(axis=2) >= k
    feasible = (holds.mean(axis=1) >= alpha - 1e-9) & (limits <= 1)
    rules = [limit <= unit, ce.EventConstraint(event, samples, alpha)]
    problem = cp.Problem(cp.Minimize(price * (cost - x[0] * x[1] / unit)), rules)
    best = (costs - grid[0] * grid[1])[feasible].min(initial=np.inf)
    return SimpleNamespace(problem=problem, best=best, unit=price * unit)


def nonconvex_verdict(model, result):
    """A checked point may be under the grid's best. A bound must not be above it."""
    best, room = model.best * model.unit, 2e-4 * model.unit * (1 + min(abs(model.best), 1e3))
    bound = (
        np.inf
        if result.status == "infeasible"
        else -np.inf
        if result.bound is None
        else result.bound
    )
    if bound > best + room:
        return "false"
    return "proved" if result.status in ("optimal", "infeasible") else "unproved"
