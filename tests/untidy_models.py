"""Random models with data as people write it: "no limit" as a huge number, loose boxes and columns
in any units.

Each is a tidy model in disguise, so its optimum comes from enumeration, and its points are counted
in tidy numbers.
"""

import copy
from math import inf
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
from threshold_models import threshold_model
from unit_models import EXACT, LARGEST_ALLOWANCE, LOGIC, optimum, tidy_model

import cvxevent as ce

TRAPS = ("outliers", "columns", "box", "again")


def _with_outliers(m, rng):
    """Some limits become infinite.

    Returns the finite numbers, or the infinities, that are written in their place.
    """
    written = []
    for e in m.events:
        is_out = rng.random(e.b.shape) < rng.choice([1.5 / m.n, 0.3, 0.7])
        signs = np.where(rng.random(e.b.shape) < 0.5 / m.n / max(is_out.mean(), 0.1), -1.0, 1.0)
        huge = (
            10 ** rng.uniform(9, 30, e.b.shape)
            if rng.random() < 0.3
            else rng.choice([1e9, 1e12, 1e15, 1e20, 1e30, inf])
        )
        e.b = np.where(is_out, signs * inf, e.b)
        written.append(signs * huge)
    return written


def _runs_past_its_outliers(m):
    if np.isfinite(m.ub - m.lb).all() or all(np.isfinite(e.b).all() for e in m.events):
        return False
    modest = copy.deepcopy(m)
    for e in modest.events:
        e.b = np.clip(e.b, -100, 100)
    return optimum(modest) == -np.inf


def untidy_model(seed, traps=None):
    rng = np.random.default_rng([seed, 2])
    m = tidy_model(seed, many=rng.random() < 0.25)
    traps = traps or rng.choice(TRAPS, rng.integers(1, 3), replace=False)
    huge = _with_outliers(m, rng) if "outliers" in traps else [0.0] * len(m.events)
    # Far enough out, a huge number is no longer the same as no limit.
    if not np.isfinite(best := optimum(m)) or _runs_past_its_outliers(m):
        m.lb, m.ub = np.maximum(m.lb, -9), np.minimum(m.ub, 9)
        best = optimum(m)
    units = (
        np.where(m.integer[:3], 1.0, 10 ** rng.uniform(-6, 9, 3))
        if "columns" in traps
        else np.ones(3)
    )
    # A huge number must stay huge beside the data of its row.
    rows = (
        10 ** rng.uniform(-6, 1 if "outliers" in traps else 9, 3)
        if "columns" in traps
        else np.ones(3)
    )
    lb, ub = m.lb[:3] * units, m.ub[:3] * units
    if "box" in traps:
        far = 10.0 ** rng.integers(6, 13) * units
        rules_on = [
            (j, end)
            for j in range(3)
            for end in (0, 1)
            if np.isfinite((lb, ub)[end][j]) and not m.integer[j]
        ]
        lb, ub = np.where(m.integer[:3], lb, -far), np.where(m.integer[:3], ub, far)
        if "outliers" in traps:
            huge = [h * 1e9 for h in huge]
    z = cp.Variable(3, bounds=[lb, ub], integer=np.nonzero(m.integer) if m.integer.any() else False)
    x, y = cp.multiply(1 / units, z), cp.Variable(m.n, bounds=[0, 2]) if m.own else np.zeros(m.n)
    rules = (
        [x[j] <= m.ub[j] if end else x[j] >= m.lb[j] for j, end in rules_on]
        if "box" in traps
        else []
    )
    rules += [m.row[0] @ x <= m.row[1]] if m.row else []
    rules += [cp.norm(x[:2] - m.centre[:2]) <= m.radius] if m.radius else []
    changes = []
    for e, written in zip(m.events, huge, strict=True):
        data = np.where(np.isfinite(e.b), e.b * rows[:, None], written).T
        if not np.isfinite(data).all():
            samples, limits = ce.Samples(np.arange(m.n), e.weights), data
        else:
            if "again" in traps:
                changes.append(
                    (cp.Parameter(data.shape, value=data[::-1] * 10 ** rng.uniform(-6, 9)), data)
                )
            samples = ce.Samples(changes[-1][0] if "again" in traps else data, e.weights)
            limits = samples.expr
        atoms = [
            u * e.a[j] @ x + u * e.on_y[j] * y <= limits[:, j] for j, u in enumerate(rows.tolist())
        ]
        rules.append(ce.EventConstraint(LOGIC[e.logic][0](*atoms), samples, e.alpha))
    cost = m.cost[:3] @ x + (m.cost[3] * cp.sum(y) if m.own else 0)
    cost += m.squares @ cp.square(x - m.centre) if m.squares.any() else 0
    problem = cp.Problem(cp.Minimize(cost), rules)

    def before(method):
        """Solve at other values of the Parameters first."""
        if changes:
            ce.solve(problem, method, time_limit=1)
        for parameter, value in changes:
            parameter.value = value

    def is_feasible():
        at, own = x.value, y.value if m.own else y
        for e in m.events:
            h = e.a @ at + e.on_y[:, None] * own - e.b
            ways = np.array(LOGIC[e.logic][1])[:, :, None]
            holds = ((ways == 0) | np.where(ways > 0, h <= 2e-5, h > 0)).all(axis=1).any(axis=0)
            if e.weights @ holds < (e.alpha - 1e-9) * e.weights.sum():
                return False
        inside = np.abs(np.clip(at, m.lb[:3], m.ub[:3]) - at).max() <= 2e-5
        return inside and (not m.row or m.row[0] @ at <= m.row[1] + 2e-5)

    has_box = np.isfinite(ub - lb).all() and all(np.isfinite(h).all() for h in huge)
    return SimpleNamespace(
        problem=problem,
        sign=1,
        best=best,
        room=2e-4 * max(abs(best), 0.01),
        before=before,
        is_feasible=is_feasible,
        clear_of_edges=lambda: optimum(m, LARGEST_ALLOWANCE),
        traps=traps,
        methods=EXACT if has_box else ["auto", "decompose", "indicator"],
    )


def tiny_threshold_model(seed):
    """The reference is the same model by hand, with an exact zero, under plain CVXPY."""
    model = threshold_model(seed)
    best = model.by_hand.solve(solver="HIGHS" if model.by_hand.is_lp() else "SCIP")
    return SimpleNamespace(
        problem=model.problem, sign=1, best=best, room=2e-4 * max(abs(best), 0.05), methods=EXACT
    )
