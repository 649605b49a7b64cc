"""Knapsacks, fits and classifiers, against a formulation or an algorithm that was made for each."""

import cvxpy as cp
import numpy as np
from scipy import optimize, special

import cvxevent as ce
from benchmarks.peers.base import GAP, Found, Race


def by_highs(cost, rows, limits, bounds, integer, limit):
    rules = optimize.LinearConstraint(rows, ub=limits)
    options = {"time_limit": limit, "mip_rel_gap": GAP}
    found = optimize.milp(
        cost,
        constraints=rules,
        bounds=optimize.Bounds(*bounds),
        integrality=integer,
        options=options,
    )
    return Found(found.fun, found.status == 0, found.mip_dual_bound)


class Knapsack(Race):
    """All capacities are kept in 90% of the scenarios, in which the weights vary by a tenth."""

    peer = "strengthened big-M on HiGHS"

    def __init__(self, profits, means, capacities, is_binary, scenarios=100):
        self.profits, self.capacities, self.is_binary = profits, capacities, is_binary
        self.weights = means * np.random.default_rng(0).normal(
            1, 0.1, (scenarios, *means.shape)
        ).round(3)

    @classmethod
    def drawn(cls, seed, is_binary, items=25, resources=5):
        rng = np.random.default_rng(seed)
        means = rng.integers(1, 100, (resources, items))
        return cls(
            means.mean(axis=0) + rng.integers(0, 50, items),
            means,
            means.sum(axis=1) // 2,
            is_binary,
        )

    @classmethod
    def read(cls, path):
        """One instance of the OR-Library's mknap1."""
        items, resources, _, *numbers = map(float, path.read_text().split())
        profits, means, capacities = np.split(
            np.array(numbers), np.cumsum([items, items * resources]).astype(int)
        )
        return cls(profits, means.reshape(int(resources), -1), capacities[: int(resources)], True)

    def ours(self):
        weights, size = ce.Samples(self.weights), len(self.profits)
        x = cp.Variable(size, boolean=True) if self.is_binary else cp.Variable(size, bounds=[0, 1])
        fits = ce.EventConstraint(weights.expr @ x <= self.capacities, weights, 0.9)
        return cp.Problem(cp.Minimize(-self.profits @ x), [fits])

    def theirs(self, limit):
        """Each M is a quantile of its row's maxima under each scenario's row (Song, Luedtke and
        Küçükyavuz 2014).
        """
        count, resources, size = self.weights.shape
        m = np.zeros((count, resources))
        for k, r in np.ndindex(m.shape):
            own, others = self.weights[k, r], np.maximum(self.weights[:, r], 1e-12)
            order = np.argsort(-own / others, axis=1)
            used = np.take_along_axis(others, order, axis=1)
            taken = np.clip(1 + (self.capacities[r] - used.cumsum(axis=1)) / used, 0, 1)
            m[k, r] = max(
                np.sort((taken * own[order]).sum(axis=1))[count // 10] - self.capacities[r], 0
            )
        releases = -m.reshape(-1, 1) * np.repeat(np.eye(count), resources, axis=0)
        rows = np.block(
            [[self.weights.reshape(-1, size), releases], [np.zeros(size), np.ones(count)]]
        )
        limits = np.append(np.tile(self.capacities, count), count // 10)
        cost, integer = np.pad(-self.profits, (0, count)), [self.is_binary] * size + [True] * count
        return by_highs(cost, rows, limits, (0, 1), integer, limit)


class BestSubset(Race):
    peer, imports = "a MIQP on SCIP", ("pyscipopt",)

    def __init__(self, seed, points=500, features=14, kept=5):
        rng = np.random.default_rng(seed)
        self.x = rng.normal(size=(points, features)) + 0.7 * rng.normal(size=(points, 1))
        self.y, self.kept = self.x @ rng.uniform(-1, 1, features) + rng.normal(size=points), kept

    def ours(self):
        w = cp.Variable(self.x.shape[1], bounds=[-2, 2])
        few = ce.EventConstraint(ce.at_least(w.size - self.kept, w == 0))
        return cp.Problem(cp.Minimize(cp.sum_squares(self.x @ w - self.y)), [few])

    def theirs(self, limit):
        """That of Bertsimas, King and Mazumder (2016), on the triangular factor of the data."""
        import pyscipopt

        *rows, last = np.linalg.qr(np.column_stack([self.x, self.y]), mode="r").tolist()
        model = pyscipopt.Model()
        model.hideOutput()
        model.setParams({"limits/time": limit, "limits/gap": GAP})
        w = [model.addVar(lb=-2, ub=2) for _ in rows]
        is_used = [model.addVar(vtype="B") for _ in rows]
        squares = [model.addVar() for _ in rows]
        for row, square, own, flag in zip(rows, squares, w, is_used, strict=True):
            miss = model.addVar(lb=None)
            model.addCons(miss == sum(a * v for a, v in zip(row, [*w, -1], strict=True)))
            model.addConss([miss**2 <= square, own <= 2 * flag, -own <= 2 * flag])
        model.addCons(sum(is_used) <= self.kept)
        model.setObjective(sum(squares) + last[-1] ** 2)
        model.optimize()
        return Found(model.getObjVal(), model.getStatus() != "timelimit", model.getDualbound())


class LeastMedian(Race):
    peer = "enumeration"

    def __init__(self, seed, points=251):
        rng = np.random.default_rng(seed)
        self.t, self.kept = rng.normal(size=points), points // 2 + 1
        self.y = np.where(rng.random(points) < 0.6, 1 + self.t / 2, -self.t) + rng.normal(
            0, 0.2, points
        )

    def ours(self):
        rows = ce.Samples(np.column_stack([self.t, self.y]))
        w = cp.Variable(2, bounds=[-5, 5])
        width = cp.Variable()
        near = cp.abs(w[0] + w[1] * rows.expr[:, 0] - rows.expr[:, 1]) <= width
        return cp.Problem(
            cp.Minimize(width), [ce.EventConstraint(near, rows, self.kept / rows.size)]
        )

    def theirs(self, limit):
        """The best line is parallel to one through two of the points (Steele and Steiger 1986)."""
        i, j = np.triu_indices(len(self.t), 1)
        heights = np.sort(
            self.y - np.outer((self.y[i] - self.y[j]) / (self.t[i] - self.t[j]), self.t), axis=1
        )
        width = (heights[:, self.kept - 1 :] - heights[:, : 1 - self.kept]).min() / 2
        return Found(width, True, width)


class FewestErrors(Race):
    peer = "big-M on HiGHS"

    def __init__(self, seed, points=400, features=3):
        rng = np.random.default_rng(seed)
        x = np.column_stack([np.ones(points), rng.normal(size=(points, features))])
        self.rows = (
            x
            * np.sign(x @ np.linspace(0.5, 1.5, features + 1) + rng.normal(0, 0.3, points))[:, None]
        )

    def ours(self):
        cases, w = ce.Samples(self.rows), cp.Variable(self.rows.shape[1], bounds=[-100, 100])
        errors = cp.Variable(integer=True, bounds=[0, cases.size - 1])
        return cp.Problem(
            cp.Minimize(errors),
            [ce.EventConstraint(cases.expr @ w >= 1, cases, 1 - errors / cases.size)],
        )

    def theirs(self, limit):
        points, width = self.rows.shape
        is_error = np.arange(width + points) >= width
        rows = -np.column_stack([self.rows, np.diag(1 + 100 * np.abs(self.rows).sum(axis=1))])
        bounds = np.where(is_error, 0, -100), np.where(is_error, 1, 100)
        return by_highs(1.0 * is_error, rows, -1, bounds, is_error, limit)


class Recall(Race):
    """The most positives that a linear score finds while it raises an alarm on at most a tenth of
    the negatives.
    """

    peer, proves = "sigmoids in SciPy", False

    def __init__(self, seed, points=2000, features=8):
        rng = np.random.default_rng(seed)
        self.positive = rng.gamma(2, 1, (points, features)) + rng.uniform(-0.5, 1, features) - 2
        self.negative = rng.normal(0, rng.uniform(0.5, 2, features), (points, features))

    def ours(self):
        positive, negative = ce.Samples(self.positive), ce.Samples(self.negative)
        w = cp.Variable(self.positive.shape[1], bounds=[-1e3, 1e3])
        offset = cp.Variable()
        found = cp.Variable()
        quiet = ce.EventConstraint(negative.expr @ w + offset <= 0, negative, 0.9)
        return cp.Problem(
            cp.Minimize(-found),
            [ce.EventConstraint(positive.expr @ w + offset >= 1, positive, found), quiet],
        )

    def theirs(self, limit):
        def rate(v, points, width):
            return special.expit((points @ v[1:] / np.linalg.norm(v[1:]) - v[0]) / width).mean()

        v, best = np.append(1.0, self.positive.mean(axis=0)), 0.0
        for width in np.geomspace(0.3, 0.01, 4):
            alarms = optimize.NonlinearConstraint(
                lambda v, width=width: rate(v, self.negative, width), 0, 0.1
            )
            v = optimize.minimize(
                lambda *at: -rate(*at), v, (self.positive, width), "SLSQP", constraints=alarms
            ).x
            threshold = np.quantile(self.negative @ v[1:], 0.9, method="inverted_cdf")
            best = max(best, np.mean(self.positive @ v[1:] > threshold))
        return Found(-best)
