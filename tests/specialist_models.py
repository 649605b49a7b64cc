"""Random models for branching on boxes and for CP-SAT, each with a reference that shares nothing
with the library.
"""

from itertools import product
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
from scipy.optimize import linprog

import cvxevent as ce

# Under these settings the specialists take models however small, and SCIP leaves the nonconvex ones
# to boxes.
EAGER = {
    "cvxevent.routing.convex.BOXES_FROM_POINTS": 0,
    "cvxevent.cpsat.loop.FEWEST_CLAUSES": 0,
    "cvxevent.local.prices.FEWEST_VARIABLES": 0,
    "cvxevent.direct.spatial._SMALL": (0, 0),
    "cvxevent.direct.spatial._MEDIUM": (0, 0),
}


# Functions of a scattered design (a, b), for m = cp or np. Some are undefined on part of the box,
# or have a pole in it.
_SHAPES = [
    lambda m, a, b: a + 2 * b,
    lambda m, a, b: m.multiply(a, b),
    lambda m, a, b: m.square(a - 1) + m.square(b),
    lambda m, a, b: m.exp(a / 2) - b,
    lambda m, a, b: m.multiply(m.square(a), b) / 4,
    lambda m, a, b: 3 / (a + b + 0.5),
    lambda m, a, b: m.sqrt(a + 1) + b,
    lambda m, a, b: m.log(b + 1.5) - a,
    lambda m, a, b: m.abs(a - b) + m.maximum(a, 0.5),
]


def box_model(seed):
    """Two variables under random logic on 20 to 300 points, against a grid."""
    rng = np.random.default_rng(seed)
    n, unit = int(rng.choice([20, 60, 300])), float(rng.choice([1, 1, 1e-3, 1e4]))
    noise = ce.Samples(
        rng.normal(0, 0.3, (n, 2)), rng.uniform(0.2, 1, n) if rng.random() < 0.3 else None
    )
    is_whole = unit == 1 and rng.random() < 0.2
    x = cp.Variable(2, bounds=[-3 * unit, 3 * unit], integer=is_whole)
    atoms = [
        (_SHAPES[k], rng.choice([-1, 1]), rng.uniform(-1, 3))
        for k in rng.integers(len(_SHAPES), size=3)
    ]
    k, alpha = int(rng.integers(1, 4)), float(rng.choice([0.5, 0.8, 0.95]))
    target, slope = rng.uniform(-3, 3, 2), rng.normal(size=2)
    is_curved, price = rng.random() < 0.5, 5.0 * (rng.random() < 0.25)

    def truth(points, room=0.0):
        a, b = (points[:, [i]] + noise.points[:, i] for i in (0, 1))
        with np.errstate(all="ignore"):
            # With some room, a root may be taken of a number a little under 0.
            sides = [
                np.where(np.isnan(f(np, a, b)), f(np, a + room / 100, b), f(np, a, b))
                for f, _, _ in atoms
            ]
            holding = sum(
                sign * (v - limit) <= room for v, (_, sign, limit) in zip(sides, atoms, strict=True)
            )
        return (holding >= k) @ noise.weights

    def values(points, room=0.0):
        cost = ((points - target) ** 2).sum(axis=1) if is_curved else points @ slope
        coverage = truth(points, room)
        return (
            cost - price * coverage if price else np.where(coverage >= alpha - 1e-9, cost, np.inf)
        )

    a, b = (x[i] / unit + noise.expr[:, i] for i in (0, 1))
    rows = [
        shape(cp, a, b) <= limit if sign > 0 else shape(cp, a, b) >= limit
        for shape, sign, limit in atoms
    ]
    level = cp.Variable(bounds=[0, 1]) if price else alpha
    cost = (cp.sum_squares(x / unit - target) if is_curved else slope @ x / unit) - price * level
    problem = cp.Problem(
        cp.Minimize(cost), [ce.EventConstraint(ce.at_least(k, *rows), noise, level)]
    )
    best = values(
        np.array(list(product(np.linspace(-3, 3, 7 if is_whole else 61), repeat=2)))
    ).min()

    def verdict(result):
        if (
            result.status in ("optimal", "feasible")
            and values(x.value[None] / unit, 1e-4)[0] > result.value + 1e-4
        ):
            return "false"
        bound = (
            np.inf
            if result.status == "infeasible"
            else -np.inf
            if result.bound is None
            else result.bound
        )
        if bound > best + 1e-6:
            return "false"
        return "proved" if result.status in ("optimal", "infeasible") else "unproved"

    return SimpleNamespace(
        problem=problem, methods=["auto"], is_convex=False, sign=1, best=best, verdict=verdict
    )


def grid_model(seed):
    """Differences or sums under ORs, in whole, decimal or arbitrary numbers, against a linear
    program per pattern.
    """
    rng = np.random.default_rng(seed)
    n, step = 4, rng.choice([1, 1, 0.25, 0.01, 1 / 3, 0, 1e-6, 3600])

    def number(lo, hi):
        return step * rng.integers(lo, hi + 1) if step else rng.uniform(lo, hi)

    def row():
        """On the continuous columns and then a boolean."""
        coefficients = np.zeros(n + 1)
        coefficients[rng.choice(n, 2, replace=False)] = 1, 1 if rng.random() < 0.2 else -1
        coefficients[n] = number(-3, 3) * (rng.random() < 0.3)
        return rng.choice([-1, 1, 2.5]) * np.append(coefficients, number(-6, 4))

    ordinary, choices = [row() for _ in range(rng.integers(3))], [[row(), row()] for _ in range(5)]
    needed = int(rng.integers(3, 6))
    top = None if rng.random() < 0.3 else number(8, 14)
    cost = np.append(rng.uniform(-1, 2, n) if top else rng.integers(0, 4, n), number(-2, 2))

    x, on = cp.Variable(n, bounds=[0, top]), cp.Variable(boolean=True)

    def written(r):
        return r[:n] @ x + r[n] * on <= r[-1]

    event = ce.at_least(
        needed, *(ce.any_of(*map(written, pair), each=False) for pair in choices), each=False
    )
    rules = [*map(written, ordinary), ce.EventConstraint(event)]
    problem = cp.Problem(cp.Minimize(cost[:n] @ x + cost[n] * on), rules)
    best, scale = np.inf, step or 1.0
    for picks, z in product(product([0, 1, None], repeat=len(choices)), (0, 1)):
        if len(picks) - picks.count(None) == needed:
            rows = np.array(
                ordinary
                + [pair[i] for pair, i in zip(choices, picks, strict=True) if i is not None]
            )
            limits = (rows[:, -1] - z * rows[:, n]) / scale
            found = linprog(cost[:n], rows[:, :n], limits, bounds=(0, top and top / scale))
            best = min(best, scale * found.fun + cost[n] * z) if found.status == 0 else best

    def verdict(result):
        if result.status == "infeasible":
            return "proved" if best == np.inf else "false"
        room = 1e-5 * (scale + abs(best))
        if result.value is not None and (
            result.value < best - room or (result.bound or -np.inf) > best + room
        ):
            return "false"
        return "proved" if result.status == "optimal" else "unproved"

    return SimpleNamespace(problem=problem, methods=["auto"], sign=1, best=best, verdict=verdict)
