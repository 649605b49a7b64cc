"""Large continuous models, against CVQP (Luxenberg, Pérez-Piñeiro, Diamond and Boyd) and a few
linear programs.
"""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cvxevent as ce
from benchmarks.peers.base import Found, Race


class OnCvqp(Race):
    """CVQP's points miss the constraints a little, so their values may be under the optimum."""

    peer, imports, proves, tolerance = "CVQP", ("cvqp",), False, 2e-2

    def theirs(self, limit):
        import cvqp

        return Found(cvqp.solve(*self.data(), settings=cvqp.Settings(time_limit=limit)).value)


class Portfolio(OnCvqp):
    def __init__(self, seed, assets=1500, days=3000):
        rng = np.random.default_rng(seed)
        is_calm = rng.random((days, 1)) < 0.8
        self.returns = rng.normal(
            np.where(is_calm, 0.2, -0.2), np.where(is_calm, 1, 2), (days, assets)
        )
        self.mean, self.cov = self.returns.mean(axis=0), np.cov(self.returns.T)

    def ours(self):
        days, x = ce.Samples(self.returns), cp.Variable(len(self.mean), nonneg=True)
        tail = ce.EventConstraint(days.expr @ x >= -0.35, days, 0.95, "cvar")
        return cp.Problem(
            cp.Minimize(cp.quad_form(x, cp.psd_wrap(self.cov)) / 2 - self.mean @ x),
            [cp.sum(x) == 1, tail],
        )

    def data(self):
        n = len(self.mean)
        rows = sp.vstack([sp.eye(n), np.ones((1, n))], format="csr")
        lo, hi = np.append(np.zeros(n), 1), np.append(np.full(n, np.inf), 1)
        return self.cov, -self.mean, -self.returns, rows, lo, hi, 0.95, 0.35


class QuantileRegression(OnCvqp):
    def __init__(self, seed, features=100, points=10_000):
        rng = np.random.default_rng(seed)
        self.x = rng.normal(size=(points, features))
        self.y = self.x @ rng.normal(0, 0.3, features) + 0.1 * rng.standard_t(5, points)

    def ours(self):
        rows = ce.Samples(np.column_stack([self.x, self.y]))
        w = cp.Variable(self.x.shape[1])
        top = cp.Variable()
        tail = ce.EventConstraint(
            rows.expr[:, -1] - rows.expr[:, :-1] @ w <= top, rows, 0.9, "cvar"
        )
        return cp.Problem(cp.Minimize(self.x.mean(axis=0) @ w + top), [tail])

    def data(self):
        """The columns are a constant 1, the top and the coefficients."""
        losses, one = np.column_stack([self.y, -np.ones(len(self.y)), -self.x]), np.ones(1)
        return (
            None,
            np.append([0, 1], self.x.mean(axis=0)),
            losses,
            np.eye(1, losses.shape[1]),
            one,
            one,
            0.9,
            0.0,
        )


class Island(Race):
    """Panels and a battery serve 99% of a year's hours, with no outage of more than four."""

    peer, proves = "seven linear programs", False

    def __init__(self, seed, hours=8760):
        rng, hour = np.random.default_rng(seed), np.arange(hours)
        clouds = np.repeat(rng.beta(4, 2, hours // 24), 24) * (
            1 - 0.3 * np.cos(2 * np.pi * hour / hours)
        )
        self.sun = np.maximum(-np.cos(2 * np.pi * hour / 24), 0) * clouds
        self.load = 100 - 30 * np.cos(2 * np.pi * (hour - 4) / 24) + rng.gamma(2, 10, hours)

    def _plant(self, stored, drawn, level, shed):
        panels, battery = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
        balance = panels * self.sun + drawn - stored + shed >= self.load
        kept = level - cp.hstack([level[-1:], level[:-1]]) == 0.9 * stored - drawn
        return cp.Minimize(2 * panels + battery), [
            balance,
            kept,
            level <= battery,
            stored + drawn <= battery / 2,
        ]

    def ours(self):
        year = ce.Samples(self.load)
        *flows, shed = (year.variable(nonneg=True) for _ in range(4))
        goal, rules = self._plant(*flows, shed)
        served = shed <= 0
        events = (
            ce.EventConstraint(served, year, 0.99),
            ce.EventConstraint(ce.rolling(served, year, 5), year, 1),
        )
        return cp.Problem(goal, [*rules, shed <= self.load, *events])

    def theirs(self, limit):
        """Serve every hour; then six times give up the dearest hours that leave no outage too
        long.
        """
        hours = len(self.load)
        *flows, shed = (cp.Variable(hours, nonneg=True) for _ in range(4))
        goal, rules = self._plant(*flows, shed)
        is_out = np.zeros(hours, dtype=bool)
        value = cp.Problem(goal, [*rules, shed <= 0]).solve("CLARABEL")
        for stage in range(1, 7):
            for hour in np.argsort(-rules[0].dual_value * self.load):
                if is_out.sum() >= stage * (hours // 100) // 6:
                    break
                is_out[hour] = True
                is_out[hour] = "1" * 5 not in "".join(
                    map(str, is_out[max(hour - 4, 0) : hour + 5].astype(int))
                )
            value = cp.Problem(goal, [*rules, shed <= self.load * is_out]).solve("CLARABEL")
        return Found(value)
