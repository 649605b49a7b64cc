"""Random models in odd units, with references that share no code with the library."""

import functools
import itertools
from fractions import Fraction
from math import inf, lcm
from types import SimpleNamespace

import clarabel
import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cvxevent as ce

EXACT = ["auto", "decompose", "big_m", "gdp_big_m", "hull", "indicator"]
# An atom is true up to 1e-6 of its size, which is at most 10 here. So a negated one is false only
# beyond that.
LARGEST_ALLOWANCE = 1e-5
# Each kind of logic on three atoms: how to write it, and the ways to make it true (1: true, -1:
# false).
LOGIC = {
    "one": (lambda a, b, c: a, [(1, 0, 0)]),
    "and": (lambda a, b, c: ce.all_of(a, b), [(1, 1, 0)]),
    "or": (lambda a, b, c: ce.any_of(a, b), [(1, 0, 0), (0, 1, 0)]),
    "two": (lambda a, b, c: ce.at_least(2, a, b, c), [(1, 1, 0), (1, 0, 1), (0, 1, 1)]),
    "implies": (lambda a, b, c: ce.implies(a, b), [(-1, 0, 0), (0, 1, 0)]),
    "not": (lambda a, b, c: ce.not_(a) & b, [(-1, 1, 0)]),
    "xor": (lambda a, b, c: ce.xor(a, b), [(1, -1, 0), (-1, 1, 0)]),
}


def tidy_model(seed, many=False):
    """The numbers of a model: three design variables x, then perhaps one variable y per point.

    With `many` points, enough for the search and the cuts to run, only a few may be given up.
    """
    rng = np.random.default_rng(seed)
    n, kind = int(rng.integers(4, 7)), rng.choice(["LP", "LP", "QP", "SOC"])
    n = 66 if many else n
    own = n * (rng.random() < 0.3)
    integer = np.append(rng.random(3) < 0.15, np.zeros(own, dtype=bool))
    lb = np.append(rng.choice([0.0, -4.0], 3), np.zeros(own))
    ub = np.append(np.full(3, 6.0), np.full(own, 2.0))
    if rng.random() < 0.3:
        lb[~integer & (rng.random(3 + own) < 0.5) & (np.arange(3 + own) < 3)] = -inf
        ub[~integer & (rng.random(3 + own) < 0.5) & (np.arange(3 + own) < 3)] = inf
    events = []
    for _ in range(1 + (rng.random() < 0.25)):
        a = rng.uniform(-1.5, 1, (3, 1, 3)) * rng.uniform(
            0.7, 1.3, (3, n if rng.random() < 0.3 else 1, 3)
        )
        a = np.broadcast_to(
            a * ((rng.random((3, 1, 3)) < 0.6) | np.eye(3, dtype=bool)[:, None]), (3, n, 3)
        )
        events.append(
            SimpleNamespace(
                a=a, on_y=rng.uniform(-1, 1, 3) * bool(own), b=rng.uniform(-4, 2, (3, n)),
                logic=rng.choice(list(LOGIC)), alpha=rng.choice([0.6, 0.75, 1.0]),
                weights=rng.uniform(0.5, 1, n) if rng.random() < 0.3 else np.ones(n),
            )
        )  # fmt: skip
    for e in events if many else ():
        e.logic, e.alpha, e.b = rng.choice(["one", "and"]), 1 - 2.5 / n, e.b / 2 + 1
    return SimpleNamespace(
        n=n,
        own=own,
        integer=integer,
        lb=lb,
        ub=ub,
        events=events,
        cost=np.append(
            rng.uniform(0.3, 2, 3) * rng.choice([1, 1, -1], 3),
            np.full(own, 0.2 * (rng.random() < 0.4)),
        ),
        squares=rng.uniform(0.2, 1, 3) * (rng.random(3) < 0.8) * (kind == "QP"),
        centre=rng.uniform(-2, 4, 3),
        radius=rng.uniform(2, 6) if kind == "SOC" else None,
        row=(rng.uniform(0.2, 1, 3), rng.uniform(1, 9)) if rng.random() < 0.5 else None,
    )


def _convex_solve(m, rows, lb, ub, with_cost=True):
    """(value, point) under the rows (a, b); ±inf and None where there is no optimum."""
    size = len(m.cost)
    box = [
        (s * np.eye(size)[j], s * end[j])
        for s, end in ((1, ub), (-1, lb))
        for j in np.flatnonzero(abs(end) < inf)
    ]
    rows = [*rows, *box, (np.zeros(size), 1.0)] + (
        [(np.pad(m.row[0], (0, m.own)), m.row[1])] if m.row else []
    )
    cones = [clarabel.NonnegativeConeT(len(rows))]
    if m.radius:
        rows += [(np.zeros(size), m.radius), *zip(np.eye(size)[:2], m.centre, strict=False)]
        cones.append(clarabel.SecondOrderConeT(3))
    squares = np.pad(m.squares, (0, m.own)) * with_cost
    cost = m.cost * with_cost - 2 * squares * np.pad(m.centre, (0, m.own))
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    a, b = map(np.array, zip(*rows, strict=True))
    data = sp.csc_array(np.diag(2 * squares)), cost, sp.csc_array(a), b, cones
    for settings.max_step_fraction, settings.equilibrate_enable in (
        (0.99, True),
        (0.8, False),
        (0.5, True),
    ):
        found = clarabel.DefaultSolver(*data, settings).solve()
        if str(found.status) in ("Solved", "PrimalInfeasible", "DualInfeasible"):
            break
    if "Solved" in str(found.status):
        return found.obj_val + m.squares @ m.centre**2, np.array(found.x)
    assert "Infeasible" in str(found.status), str(found.status)
    is_feasible = (
        "Dual" in str(found.status)
        and _convex_solve(m, rows[: cones[0].dim], lb, ub, False)[0] < inf
    )
    return -inf if is_feasible else inf, None


MOST_VISITS = 20_000


def optimum(m, clearance=0.0):
    """By enumerating the integers and each point's ways to hold or be given up, skipping what
    cannot be best.

    A false atom must be past its edge by `clearance`.
    """
    points, visits = [(i, k) for i in range(len(m.events)) for k in range(m.n)], itertools.count()

    def way_rows(i, k, way):
        e = m.events[i]
        own = np.eye(m.n)[k][: m.own]
        ends = [(j, s, s * e.b[j, k] - clearance * (s < 0)) for j, s in enumerate(way) if s]
        return [(s * np.append(e.a[j, k], e.on_y[j] * own), end) for j, s, end in ends]

    @functools.cache
    def ways_at(i, k):
        """An infinite limit is simply met, or simply not."""
        ways = (way_rows(i, k, way) for way in LOGIC[m.events[i].logic][1])
        return [
            [(a, b) for a, b in way if b < inf] for way in ways if all(b > -inf for _, b in way)
        ]

    def miss(i, k, x):
        return min(
            (max((a @ x - b for a, b in way), default=-inf) for way in ways_at(i, k)), default=inf
        )

    def visit(rows, left, room, lb, ub, best):
        if next(visits) > MOST_VISITS:
            raise TimeoutError("The model is too large to enumerate.")
        value, x = _convex_solve(m, rows, lb, ub)
        if value >= best - 1e-9 or value == inf:
            return best
        far = (
            _convex_solve(m, rows, np.maximum(lb, -1e3), np.minimum(ub, 1e3))[1] if x is None else x
        )
        for i, k in left if far is None else sorted(left, key=lambda point: -miss(*point, far)):
            ways = ways_at(i, k)
            if x is None or not any(all(a @ x <= b for a, b in way) for way in ways):
                rest = [p for p in left if p != (i, k)]
                weight = m.events[i].weights[k] / m.events[i].weights.sum()
                if weight <= room[i] + 1e-9:
                    best = visit(rows, rest, room - weight * np.eye(len(room))[i], lb, ub, best)
                for way in ways:
                    best = visit(rows + way, rest, room, lb, ub, best)
                return best
        for j in np.flatnonzero(m.integer & (lb < ub)):
            for whole in np.arange(lb[j], ub[j] + 1):
                here = np.arange(len(lb)) == j
                best = visit(
                    rows, left, room, np.where(here, whole, lb), np.where(here, whole, ub), best
                )
            return best
        return value

    return visit([], points, np.array([1 - e.alpha for e in m.events]), m.lb, m.ub, inf)


def rescaled_model(seed):
    """A tidy model with each variable, each row and the objective in a unit from 1e-6 to 1e9, and a
    constant.
    """
    m, rng = tidy_model(seed), np.random.default_rng([seed, 1])

    def unit():
        return 10 ** rng.uniform(-6, 9)

    def variable(j, shape=()):
        size = 1.0 if m.integer[j] else unit()
        ends = [None if abs(end) == inf else end * size for end in (m.lb[j], m.ub[j])]
        return cp.Variable(shape, integer=bool(m.integer[j]), bounds=ends) / size

    x, y = [variable(j) for j in range(3)], variable(3, (m.n,)) if m.own else np.zeros(m.n)
    constraints = []
    for e in m.events:
        units = np.array([unit() for _ in range(3)])
        samples = ce.Samples(e.b.T * units, e.weights)
        sides = [
            sum(u * e.a[j, :, i] * x[i] for i in range(3)) + u * e.on_y[j] * y
            for j, u in enumerate(units.tolist())
        ]
        atoms = [side <= samples.expr[:, j] for j, side in enumerate(sides)]
        constraints.append(ce.EventConstraint(LOGIC[e.logic][0](*atoms), samples, e.alpha))
    if m.row:
        constraints.append(((u := unit()) * m.row[0]) @ cp.hstack(x) <= u * m.row[1])
    if m.radius:
        constraints.append(
            cp.norm((u := unit()) * (cp.hstack(x[:2]) - m.centre[:2])) <= u * m.radius
        )
    cost = m.cost[:3] @ cp.hstack(x) + (m.cost[3] * cp.sum(y) if m.own else 0)
    cost += sum(q * cp.square(x[j] - m.centre[j]) for j, q in enumerate(m.squares.tolist()) if q)
    size, sign = unit(), int(rng.choice([-1, 1]))
    constant = rng.choice([-1, 1]) * 10 ** rng.uniform(-1, 5)
    goal = (cp.Minimize if sign > 0 else cp.Maximize)(sign * size * cost + sign * size * constant)
    best, is_bounded = optimum(m), np.isfinite(m.ub - m.lb).all()
    return SimpleNamespace(
        problem=cp.Problem(goal, constraints), sign=sign, best=size * (best + constant),
        room=2e-4 * size * max(min(abs(best), abs(best + constant)), 0.01),
        clear_of_edges=lambda: size * (optimum(m, LARGEST_ALLOWANCE) + constant),
        methods=EXACT if is_bounded else ["auto", "decompose", "indicator"],
    )  # fmt: skip


def _vertices(planes):
    """Where each three of the planes (a0, a1, a2, b) meet: whole numerators and a positive
    denominator.
    """
    whole = [[int(v * lcm(*(u.denominator for u in plane))) for v in plane] for plane in planes]
    t = np.array(whole, dtype=object)[list(itertools.combinations(range(len(planes)), 3))]

    def det(i, j, k):
        return sum(
            t[:, r, i]
            * (
                t[:, (r + 1) % 3, j] * t[:, (r + 2) % 3, k]
                - t[:, (r + 2) % 3, j] * t[:, (r + 1) % 3, k]
            )
            for r in range(3)
        )

    under, over = det(0, 1, 2), np.column_stack([det(3, 1, 2), det(0, 3, 2), det(0, 1, 3)])
    sign = np.where(under > 0, 1, -1).astype(object)
    return (
        (over * sign[:, None])[under != 0],
        (under * sign)[under != 0],
        np.array(whole, dtype=object),
    )


def mixed_model(seed):
    """Costs, or the coefficients of one row, up to 1e9 apart.

    The optimum is a vertex, found in exact arithmetic.
    """
    rng = np.random.default_rng(seed)
    n, is_integer, far = 5, rng.random() < 0.3, 10.0 ** rng.choice([5, 7, 9])
    a, cost = rng.uniform(0.5, 2, (2, 3)) * (rng.random((2, 3)) < 0.8), rng.uniform(0.5, 2, 3)
    a[:, 2] = rng.uniform(0.5, 2, 2)
    b = rng.uniform(1, 8, (2, n))
    ub = np.array([3.0, *rng.uniform(1, 6, 2)])
    style = rng.integers(6)
    if style == 0:  # A penalty.
        cost[2] *= far
    elif style == 1:  # A cost that is nearly nothing.
        cost[2] /= far
    elif style == 2:  # A faint variable that can make up for it.
        a[:, 2], ub[2], cost[2] = a[:, 2] / far, ub[2] * far, cost[2] * rng.choice([0, 1 / far, 1])
    elif style == 3:  # A variable that is faint in one row alone.
        a[0, 2], ub[2], cost[2] = (
            a[0, 2] / far,
            ub[2] * rng.choice([1, far]),
            cost[2] * rng.choice([1 / far, 1]),
        )
    elif style == 4:  # Large data, and one variable in the same large unit.
        a[:, 0], b, ub[1:], cost[0] = (
            a[:, 0] * far,
            b * far,
            ub[1:] * far,
            cost[0] * rng.choice([0, 1, far]),
        )
    else:  # Any of these, anywhere.
        a, cost = a * far ** rng.choice([0, 0, -1], (2, 3)), cost * far ** rng.choice([0, 0, 1], 3)
        ub[1:] *= far ** rng.choice([0, 1], 2)
    k, kept = int(rng.integers(1, 3)), int(rng.integers(3, 6))
    planes = [[*map(Fraction, a[j]), Fraction(b[j, i])] for j in range(2) for i in range(n)]
    levels = [(j, end) for j in range(3) for end in (0.0, ub[j])] + [
        (0, 1.0),
        (0, 2.0),
    ] * is_integer
    over, under, whole = _vertices(
        planes + [[*map(Fraction, np.eye(3)[j]), Fraction(end)] for j, end in levels]
    )
    excess = over @ whole[:, :3].T - under[:, None] * whole[:, 3]
    met = (excess[:, : 2 * n] >= 0).reshape(-1, 2, n).sum(axis=1) >= k
    inside = (excess[:, 2 * n : 2 * n + 6 : 2] >= 0) & (excess[:, 2 * n + 1 : 2 * n + 6 : 2] <= 0)
    good = (
        (met.sum(axis=1) >= kept)
        & inside.all(axis=1)
        & ((over[:, 0] % under == 0) | (not is_integer))
    )
    values = over[good] @ np.array(list(map(Fraction, cost))) / under[good]
    best = float(min(values, default=inf))
    x = cp.hstack(
        [cp.Variable(bounds=[0, ub[j]], integer=bool(is_integer and j == 0)) for j in range(3)]
    )
    samples = ce.Samples(b.T)
    event = ce.EventConstraint(
        ce.at_least(k, *(a[j] @ x >= samples.expr[:, j] for j in range(2))), samples, kept / n
    )
    return SimpleNamespace(
        problem=cp.Problem(cp.Minimize(cost @ x), [event]),
        sign=1,
        best=best,
        room=2e-4 * (best or 0.01),
        methods=EXACT,
    )


def verdict(model, result):
    """ "false", "proved" or "unproved"."""
    best, value = model.best, None if result.value is None else model.sign * result.value
    if (
        result.status in ("optimal", "feasible")
        and hasattr(model, "is_feasible")
        and not model.is_feasible()
    ):
        return "false"
    room = model.room if np.isfinite(best) else 0.0
    bounds = [
        model.sign * b
        for b in (result.bound, *(step.bound for step in result.history))
        if b is not None
    ]
    top = best
    claims = [*bounds, value if result.status in ("optimal", "infeasible") else -inf]
    if hasattr(model, "clear_of_edges") and max(claims) > best + room > -inf:
        top = top if (clear := model.clear_of_edges()) == inf else clear
    if any(bound > top + room for bound in bounds) or (value is not None and value < best - room):
        return "false"
    if result.status in ("feasible", "no_solution"):
        return "unproved"
    return "proved" if value == best or value <= top + room else "false"
