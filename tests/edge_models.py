"""Random models at the edge of a function's domain, of a radius's budget and of floating point."""

import itertools
from math import inf
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
from scipy.optimize import linprog
from scipy.special import entr
from unit_models import EXACT, LARGEST_ALLOWANCE, LOGIC, optimum, tidy_model

import cvxevent as ce

# Each function in CVXPY and in NumPy, with 1 if it is convex, -1 if it is concave and 0 if neither.
FUNCTIONS = {
    "sqrt": (cp.sqrt, np.sqrt, -1),
    "log": (cp.log, lambda u: np.log(np.where(u > 0, u, np.nan)), -1),
    "log1p": (cp.log1p, lambda u: np.log1p(np.where(u > -1, u, np.nan)), -1),
    "entr": (cp.entr, lambda u: np.where(u >= 0, entr(u), np.nan), -1),
    "inv_pos": (cp.inv_pos, lambda u: 1 / np.where(u > 0, u, np.nan), 1),
    "power": (lambda u: cp.power(u, 1.5), lambda u: u**1.5, 1),
    "steep": (lambda u: cp.power(u, -2), lambda u: np.where(u > 0, u, np.nan) ** -2.0, 1),
    "quotient": (lambda u: 1 / u, lambda u: 1 / np.where(u != 0, u, np.nan), 0),
}
_GRID, _CLEAR = 161, 1e-3


def _term(rng, n, wanted):
    """sign * f(a @ x + b) + c @ x <= d at n points.

    It is convex if `wanted` is 1, and concave if -1.
    """
    names = [name for name, (_, _, curvature) in FUNCTIONS.items() if curvature or not wanted]
    name = rng.choice(names)
    sign = wanted * FUNCTIONS[name][2] or rng.choice([-1, 1])
    a = rng.permutation([rng.choice([-1.0, 1.0]), rng.choice([-1.0, 0.0, 0.0, 0.5])])
    b = rng.integers(-2, 4, n if rng.random() < 0.6 else 1) + rng.choice([0, 0, 0.37])
    c, d = rng.uniform(-0.5, 0.5, 2) * (rng.random(2) < 0.5), rng.uniform(-1, 2, n)
    return SimpleNamespace(name=name, sign=sign, a=a, b=b, c=c, d=d)


def _left_side(term, x, b):
    return term.sign * FUNCTIONS[term.name][0](term.a @ x + b) + term.c @ x


def _left_values(term, points, nudge=0.0):
    with np.errstate(all="ignore"):
        return (
            term.sign * FUNCTIONS[term.name][1]((points @ term.a)[:, None] + term.b + nudge)
            + (points @ term.c)[:, None]
        )


def _truth(term, points, is_lenient):
    """Where the atom is true, and where false: clearly so, or if `is_lenient` within a
    tolerance.
    """
    nudges = np.array([0.0, -1e-5, 1e-5, -1e-12, 1e-12]) if is_lenient else [0.0]
    h = np.array([_left_values(term, points, nudge) for nudge in nudges]) - term.d
    room = 1e-4 if is_lenient else -_CLEAR
    return (h <= room).any(axis=0), ((h >= -room) | np.isnan(h)).any(axis=0)


def domain_model(seed):
    """Functions whose domains end inside the box, in an event, an ordinary constraint and the
    objective.
    """
    rng, n = np.random.default_rng([seed, 2]), 4
    is_convex, logic = rng.random() < 0.5, rng.choice([name for name in LOGIC if name != "xor"])
    senses = [next((way[j] for way in LOGIC[logic][1] if way[j]), 1) for j in range(3)]
    terms = [_term(rng, n, sense * is_convex) for sense in senses]
    rule, priced = (_term(rng, 1, is_convex) if rng.random() < 0.3 else None for _ in range(2))
    is_whole, lb, ub = rng.random(2) < 0.35, rng.integers(-3, 1, 2), rng.integers(2, 6, 2)
    cost = rng.uniform(-1, 1, 2)
    bend = rng.uniform(-0.3, 0.3) * (not is_convex)
    alpha = rng.choice([0.5, 0.75, 1.0])

    parts = [cp.Variable(integer=bool(is_whole[j]), bounds=[lb[j], ub[j]]) for j in range(2)]
    x = cp.hstack(parts)
    samples = ce.Samples(np.column_stack([np.resize(v, n) for t in terms for v in (t.b, t.d)]))
    shifts = [samples.expr[:, 2 * j] if len(t.b) > 1 else t.b[0] for j, t in enumerate(terms)]
    atoms = [_left_side(t, x, shifts[j]) <= samples.expr[:, 2 * j + 1] for j, t in enumerate(terms)]
    constraints = [ce.EventConstraint(LOGIC[logic][0](*atoms), samples, alpha)]
    constraints += [_left_side(rule, x, rule.b[0]) <= rule.d[0] + 1] if rule else []
    goal = (
        cost @ x
        + (bend * parts[0] * parts[1] if bend else 0)
        + (_left_side(priced, x, priced.b[0]) if priced else 0)
    )

    def values(points, is_lenient):
        truths = [_truth(term, points, is_lenient) for term in terms]
        ways = [
            np.all([truths[j][s < 0] for j, s in enumerate(way) if s], axis=0)
            for way in LOGIC[logic][1]
        ]
        holds = np.any(ways, axis=0).mean(axis=1) >= alpha
        if rule:
            holds &= _truth(SimpleNamespace(**vars(rule) | {"d": rule.d + 1}), points, is_lenient)[
                0
            ][:, 0]
        found = points @ cost + bend * points.prod(axis=1)
        if priced:
            found = (
                found
                + np.fmin(
                    _left_values(priced, points), _left_values(priced, points, 1e-5 * is_lenient)
                )[:, 0]
            )
        return np.where(holds & ~np.isnan(found), found, inf)

    axes = [
        np.arange(lb[j], ub[j] + 1.0) if is_whole[j] else np.linspace(lb[j], ub[j], _GRID)
        for j in range(2)
    ]
    reached = values(np.array(list(itertools.product(*axes))), is_lenient=False).min()

    def verdict(result):
        """The grid gives a value that can be reached, and no more."""
        if (
            result.status in ("optimal", "feasible")
            and values(x.value[None], is_lenient=True)[0] == inf
        ):
            return "false"
        claims = [
            b for b in (result.bound, *(step.bound for step in result.history)) if b is not None
        ]
        claims += [result.value] * (result.status in ("optimal", "infeasible"))
        if (
            max(claims, default=-inf) > reached + 3e-4 * max(abs(reached), 1.0)
            or result.status == "unbounded"
        ):
            return "false"
        return "proved" if result.status in ("optimal", "infeasible") else "unproved"

    methods = [*EXACT, "search"] if is_convex else ["auto", "auto", "search", "big_m"]
    problem = cp.Problem(cp.Minimize(goal), constraints)
    return SimpleNamespace(
        problem=problem, sign=1, best=reached, verdict=verdict, methods=methods, is_convex=is_convex
    )


def radius_model(seed):
    """Stocks against rounded demands, under a radius, with at most two samples to spare."""
    rng = np.random.default_rng([seed, 3])
    n = int(rng.choice([5, 8, 10, 20]))
    k = int(rng.integers(1, 4))
    spare = rng.choice([0.5, 1, 1, 1, 1.5, 2, 2])
    data, price = rng.normal(1, 1, (n, k)).round(rng.integers(0, 3)), rng.uniform(1, 3, k).round(1)
    risk = spare / n
    radius = rng.choice([0.001, 0.01, 0.02, 0.1])
    top = rng.choice([4.0, 12.0, 1000.0])
    best = inf
    # With d the distance to failure, risk * t >= radius + E(t - d)+. The columns are x, t and each
    # (t - d)+.
    for failing in (
        set(c)
        for size in range(int(np.ceil(spare)))
        for c in itertools.combinations(range(n), size)
    ):
        rows = [np.r_[np.zeros(k), -risk, np.full(n, 1 / n)]]
        rows += [
            np.r_[-np.eye(k)[j] * (i not in failing), 1, -np.eye(n)[i]]
            for i in range(n)
            for j in range(k)
        ]
        limits = [-radius, *(-data[i, j] * (i not in failing) for i in range(n) for j in range(k))]
        found = linprog(
            np.r_[price, np.zeros(n + 1)],
            rows,
            limits,
            bounds=[(0, top)] * k + [(0, None)] * (n + 1),
        )
        best = min(best, found.fun if found.status == 0 else inf)
    demand, stock = ce.Samples(data), cp.Variable(k, bounds=[0, top])
    event = ce.EventConstraint(demand.expr <= stock, demand, 1 - risk, radius=radius)
    problem = cp.Problem(cp.Minimize(price @ stock), [event])
    return SimpleNamespace(
        problem=problem, sign=1, best=best, room=2e-4 * max(best, 0.01), methods=["auto", "big_m"]
    )


def shifted_model(seed):
    """A tidy model with up to 2e9 added to some variables, and to the data that they meet."""
    m, rng = tidy_model(seed), np.random.default_rng([seed, 4])
    far = np.round(
        rng.choice([1e6, 1e9, 1.7e9, -1e9])
        * np.append(rng.permutation([1, *rng.integers(2, size=2)]), 0)
    )
    # Without a bound, nothing says which of a row's variables the large number belongs to.
    m.lb[:3], m.ub[:3] = np.maximum(m.lb[:3], -50), np.minimum(m.ub[:3], 50)
    x = cp.hstack(
        [
            cp.Variable(integer=bool(m.integer[j]), bounds=[m.lb[j] + far[j], m.ub[j] + far[j]])
            for j in range(3)
        ]
    )
    y, far = cp.Variable(m.n, bounds=[0, 2]) if m.own else np.zeros(m.n), far[:3]
    events = []
    for e in m.events:
        samples = ce.Samples((e.b + e.a @ far).T, e.weights)
        atoms = [e.a[j] @ x + e.on_y[j] * y <= samples.expr[:, j] for j in range(3)]
        events.append(ce.EventConstraint(LOGIC[e.logic][0](*atoms), samples, e.alpha))
    rules = [m.row[0] @ x <= m.row[1] + m.row[0] @ far] if m.row else []
    rules += [cp.norm(x[:2] - (m.centre + far)[:2]) <= m.radius] if m.radius else []
    cost = m.cost[:3] @ (x - far) + (m.cost[3] * cp.sum(y) if m.own else 0)
    cost += sum(
        q * cp.square(x[j] - (m.centre[j] + far[j])) for j, q in enumerate(m.squares.tolist()) if q
    )
    best = optimum(m)
    return SimpleNamespace(
        problem=cp.Problem(cp.Minimize(cost), events + rules),
        sign=1,
        best=best,
        room=2e-4 * max(abs(best), 1.0),
        clear_of_edges=lambda: optimum(m, 10 * LARGEST_ALLOWANCE),
        methods=EXACT,
        is_feasible=lambda: all(event.value() for event in events),
    )
