"""Few variables and many samples, from the literature. Each model is written once, for CVXPY and
for NumPy.

A row is a function h(x, samples, m) <= 0, where m is the module `cvxpy` or `numpy`.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy.special import ndtr

import cvxevent as ce


@dataclass
class Design:
    """Minimise `cost` in a box.

    Each of `events` is a list of rows that hold together with probability `alpha`.
    """

    samples: np.ndarray
    lo: np.ndarray
    hi: np.ndarray
    cost: object
    events: list
    alpha: float
    shares: int = 0  # So many of the first variables sum to 1.

    def problem(self):
        xi = ce.Samples(self.samples)
        x = cp.Variable(len(self.lo), bounds=[np.array(self.lo), np.array(self.hi)])
        rules = [
            ce.EventConstraint([h(x, xi.expr, cp) <= 0 for h in rows], xi, self.alpha)
            for rows in self.events
        ]
        return cp.Problem(
            cp.Minimize(self.cost(x, cp)),
            rules + [cp.sum(x[: self.shares or 1]) == 1] * bool(self.shares),
        )


def youn_choi(n=10_000, sigma=0.3, beta=3, joint=False):
    """Youn and Choi 2004."""

    def scattered(limit):
        return lambda x, s, m: 1 - limit(x[0] + s[:, 0], x[1] + s[:, 1], m)

    rows = [
        scattered(lambda a, b, m: m.multiply(a**2, b) / 20),
        scattered(lambda a, b, m: (a + b - 5) ** 2 / 30 + (a - b - 12) ** 2 / 120),
        scattered(lambda a, b, m: 80 / (a**2 + 8 * b + 5)),
    ]
    samples = np.random.default_rng(0).normal(0, sigma, (n, 2))
    events = [rows] if joint else [[row] for row in rows]
    return Design(samples, [0, 0], [10, 10], lambda x, m: m.sum(x), events, ndtr(beta))


def cantilever(n=20_000):
    """Wu, Shin, Sues and Cesare 2001."""

    def stress(x, s, m):
        return 600 * (s[:, 1] / x[1] + s[:, 0] / x[0]) / (x[0] * x[1]) - s[:, 2]

    def deflection(x, s, m):
        return (
            4e6
            * m.sqrt(s[:, 1] ** 2 / x[1] ** 4 + s[:, 0] ** 2 / x[0] ** 4)
            / s[:, 3]
            / (x[0] * x[1])
            - 2.2535
        )

    samples = np.random.default_rng(0).normal(
        [500, 1000, 40e3, 29e6], [100, 100, 2e3, 1.45e6], (n, 4)
    )
    return Design(
        samples, [1, 1], [4, 4], lambda x, m: x[0] * x[1], [[stress], [deflection]], ndtr(3)
    )


def norms(n=10_000, d=10):
    """Hong, Yang and Zhang 2011. The rows are convex."""

    def row(j):
        return lambda x, s, m: s[:, j * d : (j + 1) * d] @ x**2 - 100

    samples = np.random.default_rng(0).standard_normal((n, 10 * d)) ** 2
    return Design(
        samples, [0] * d, [10] * d, lambda x, m: -m.sum(x), [[row(j) for j in range(10)]], 0.9
    )


def portfolio(n=10_000, assets=100):
    """Kannan and Luedtke 2021.

    The last variable is the return that is reached in 95% of the years.
    """
    risk = np.linspace(1, 0, assets)
    samples = np.random.default_rng(0).normal(
        1.05 + 0.3 * risk, (0.05 + 0.6 * risk) / 3, (n, assets)
    )
    events = [[lambda x, s, m: x[-1] - s @ x[:-1]]]
    return Design(
        samples, [0] * (assets + 1), [1] * assets + [2], lambda x, m: -x[-1], events, 0.95, assets
    )
