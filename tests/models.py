"""Small models with known answers, and random ones with a brute-force reference that shares no
library code.
"""

import itertools
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
from hypothesis import strategies as st

import cvxevent as ce

EXACT_FORMS = ["big_m", "gdp_big_m", "hull", "indicator"]
CONSERVATIVE_FORMS = ["cvar", "bernstein", "chebyshev", "bonferroni"]
MARGIN = 1e-4
seeds = st.integers(0, 2**32 - 1)


def quantile_model(data=None, alpha=0.8, method=None, bounds=(0, 1000), weights=None, **options):
    """The least x that covers a fraction alpha of the data; by default 1..20, so the answer is
    16.
    """
    samples = ce.Samples(np.arange(1.0, 21) if data is None else data, weights)
    x = cp.Variable(name="x", bounds=None if bounds is None else list(bounds))
    event = ce.EventConstraint(samples.expr <= x, samples, alpha, method, **options)
    return SimpleNamespace(
        problem=cp.Problem(cp.Minimize(x), [event]), x=x, event=event, samples=samples
    )


def stores(k=2, n=12, alpha=0.75, scale=1.0, bound=200.0, method=None):
    """Stock three stores so that k are served; `best` enumerates every candidate."""
    data = np.random.default_rng(0).gamma(4, 10, size=(n, 3))
    demand = ce.Samples(data * scale)
    stock = cp.Variable(3, name="stock", bounds=[0 if bound < 1e6 else -bound, bound * scale])
    event = ce.EventConstraint(ce.at_least(k, demand.expr <= stock), demand, alpha, method)
    grid = np.array(list(itertools.product(*np.vstack([data, np.zeros(3)]).T)))
    covered = ((data <= grid[:, None]).sum(axis=2) >= k).mean(axis=1) >= alpha - 1e-9
    problem = cp.Problem(cp.Minimize(cp.sum(stock) if bound < 1e6 else cp.norm1(stock)), [event])
    return SimpleNamespace(
        problem=problem, event=event, stock=stock, best=scale * grid[covered].sum(axis=1).min()
    )


def random_logic(rng, atom, depth):
    """(event, truth): random nested logic over atom() -> (constraint, truth), with shared
    subtrees.
    """
    made = []

    def node(depth):
        if made and rng.random() < 0.15:
            return made[rng.integers(len(made))]
        if depth == 0 or rng.random() < 0.2:
            made.append(atom())
            return made[-1]
        name = rng.choice(
            ["all_of", "any_of", "at_least", "at_most", "exactly", "not_", "xor", "implies", "iff"]
        )
        count = (
            1 if name == "not_" else 2 if name in ("xor", "implies", "iff") else rng.integers(2, 4)
        )
        events, truths = zip(*(node(depth - 1) for _ in range(count)), strict=True)
        total, k = sum(t.astype(int) for t in truths), int(rng.integers(0, count + 1))
        truth = {
            "all_of": total == count,
            "any_of": total > 0,
            "at_least": total >= k,
            "at_most": total <= k,
            "exactly": total == k,
            "not_": total == 0,
            "xor": total == 1,
            "iff": total != 1,
            "implies": ~truths[0] | truths[-1],
        }[name]
        made.append(
            (
                getattr(ce, name)(
                    *([k] if name in ("at_least", "at_most", "exactly") else []), *events
                ),
                truth,
            )
        )
        return made[-1]

    return node(depth)


def logic_model(seed, depth=2):
    """Random logic on two variables.

    Every breakpoint is an integer, so a finite grid holds the optimum.
    """
    rng = np.random.default_rng(seed)
    n, integer = int(rng.integers(1, 7)), rng.random() < 0.3
    weights = (
        rng.integers(0, 5, n) + (np.arange(n) == 0)
        if rng.random() < 0.5
        else rng.uniform(0.1, 1, n)
    )
    data = rng.integers(-2, 3, (n, 4))
    samples = ce.Samples(data, weights)
    x = cp.Variable(2, bounds=[-3, 3], integer=bool(integer), name="x")
    line = (
        np.arange(-3.0, 4)
        if integer
        else np.add.outer(np.arange(-3.0, 4), [-MARGIN, 0, MARGIN]).ravel()[1:-1]
    )
    grid = np.array(list(itertools.product(line, line)))

    def atom():
        i, j, kind = rng.integers(2), rng.integers(4), rng.integers(6)
        h, gap = x[i] - samples.expr[:, j], grid[:, [i]] - data[:, j]
        return [
            lambda: (x[i] <= samples.expr[:, j], gap <= 0),
            lambda: (x[i] >= samples.expr[:, j], gap >= 0),
            lambda: (h == 0, gap == 0),
            lambda: (cp.abs(h) <= 1, abs(gap) <= 1),
            lambda: (cp.maximum(h, -h - 1) >= 1, np.maximum(gap, -gap - 1) >= 1),
            lambda: (x[i] <= 0, np.repeat(grid[:, [i]] <= 0, n, axis=1)),
        ][kind]()

    event, truth = random_logic(rng, atom, depth)
    alpha = rng.choice([0.3, 0.5, 0.75, 0.9, 1.0])
    cost = rng.uniform(-1, 1, 2)
    sign = rng.choice([-1, 1])
    feasible = truth @ samples.weights >= alpha - 1e-9
    best = sign * (sign * (grid @ cost + 5))[feasible].min() if feasible.any() else None
    # With no margin, the best value that the accepted points come near to.
    edge = sign * (sign * (grid.round() @ cost + 5))[feasible].min() if feasible.any() else None
    constraint = ce.EventConstraint(event, samples, alpha, margin=MARGIN)
    problem = cp.Problem((cp.Minimize if sign > 0 else cp.Maximize)(cost @ x + 5), [constraint])
    return SimpleNamespace(
        problem=problem,
        event=constraint,
        x=x,
        grid=grid,
        truth=truth,
        best=best,
        edge=edge,
        sign=sign,
        alpha=alpha,
    )


def two_stage_model(seed, n=None):
    """Random capacities and flows, with and without per-point costs, integers, varying coefficients
    and logic.
    """
    rng = np.random.default_rng(seed)
    n = n or int(rng.integers(3, 12))
    # Some points cannot be served.
    data = rng.uniform(0, 8, (n, 3)) * np.where(rng.random((n, 1)) < 0.1, 10, 1)
    samples = ce.Samples(data, rng.uniform(0.2, 1, n) if rng.random() < 0.5 else None)
    z = cp.Variable(3, bounds=[0, 12], integer=bool(rng.random() < 0.3), name="z")
    y = (
        samples.variable(3, bounds=[0, 10], name="y")
        if rng.random() < 0.5
        else cp.Variable((n, 3), bounds=[0, 10])
    )
    mixing = np.eye(3) + rng.uniform(0, 0.6, (3, 3)) * (rng.random((3, 3)) < 0.5)
    supplied = cp.multiply(rng.uniform(0.7, 1.3, (n, 3)), y) if rng.random() < 0.15 else y @ mixing
    within, served = y <= cp.reshape(z, (1, 3), order="F"), supplied >= samples.expr
    style = rng.integers(6)
    event, constraints = [
        lambda: (ce.all_of(within, served), []),
        lambda: (ce.all_of(served), [within]),
        lambda: (ce.at_least(2, served), [within, y[:, 0] + y[:, 1] >= samples.expr[:, 0] / 8]),
        lambda: (
            ce.at_least(2, within) & served,
            [y[:, 0] - y[:, 1] == (samples.expr[:, 0] - samples.expr[:, 1]) / 20],
        ),
        lambda: (ce.xor(y[:, 0] >= 3, y[:, 1] >= 3) & ce.at_least(5, within, served), []),
        lambda: (ce.at_least(int(rng.integers(1, 4)), samples.expr <= z), [cp.sum(z) <= 20]),
    ][style]()
    cost = rng.uniform(0.5, 2, 3) @ z + (cp.sum(samples.expect(y)) if rng.random() < 0.2 else 0)
    sign = rng.choice([-1, 1])
    constraint = ce.EventConstraint(event, samples, rng.choice([0.5, 0.7, 0.85, 1.0]))
    problem = cp.Problem(
        cp.Minimize(cost + 3) if sign > 0 else cp.Maximize(50 - cost), [*constraints, constraint]
    )
    return SimpleNamespace(problem=problem, event=constraint, sign=sign)


def recourse_logic_model(seed):
    """Random nested logic on atoms that hold both design and per-point variables."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(4, 10))
    samples = ce.Samples(rng.uniform(0, 6, (n, 3)).round(1), rng.uniform(0.2, 1, n))
    z, y = cp.Variable(2, bounds=[0, 8]), samples.variable(2, bounds=[0, 6])

    def atom():
        h = (
            y @ rng.integers(-1, 3, 2)
            + z @ rng.integers(0, 2, 2)
            - samples.expr[:, rng.integers(3)]
        )
        return [h >= 0, h <= 1, cp.abs(h) <= 1][rng.integers(3)], np.zeros(1, dtype=bool)

    event = ce.EventConstraint(random_logic(rng, atom, 2)[0], samples, rng.choice([0.6, 0.8, 1]))
    shared = cp.sum(y, axis=1) <= z[0] + samples.expr[:, 0] / 4
    return cp.Problem(cp.Minimize(rng.uniform(-0.3, 1, 2) @ z), [event, shared])


def convex_model(seed, n=8):
    """Random rows whose coefficients vary by point; `best` enumerates the points to give up."""
    rng = np.random.default_rng(seed)
    a = rng.uniform(-0.3, 2, (2, n, 3))
    samples = ce.Samples(np.hstack(a), rng.uniform(0.5, 1, n))
    x, target, alpha = cp.Variable(3, bounds=[0, 4]), rng.uniform(1, 3, 3), rng.choice([0.7, 0.8])
    cost = cp.sum_squares(x - target) if rng.random() < 0.4 else -target @ x
    budget = [cp.sum(x) <= 3] if rng.random() < 0.5 else []
    event = ce.EventConstraint(
        [samples.expr[:, :3] @ x <= 2, samples.expr[:, 3:] @ x <= 3], samples, alpha
    )

    def best():
        masks = [np.array(m) for m in itertools.product([False, True], repeat=n)]
        spare = [(m, samples.weights[m].sum() - alpha) for m in masks]
        minimal = [m for m, extra in spare if m.any() and -1e-9 <= extra < samples.weights[m].min()]
        rows = ([a[0][m] @ x <= 2, a[1][m] @ x <= 3, *budget] for m in minimal)
        return min(cp.Problem(cp.Minimize(cost), r).solve(solver="CLARABEL") for r in rows)

    return SimpleNamespace(
        problem=cp.Problem(cp.Minimize(cost), [*budget, event]), event=event, best=best, alpha=alpha
    )


def curve(size=1):
    """The least x + y with x y above nine of ten samples: not convex."""
    samples = ce.Samples(size * np.linspace(1, 2, 10))
    x = cp.Variable(2, bounds=[0.1, 9], value=np.full(2, 5.0))
    return cp.Problem(
        cp.Minimize(cp.sum(x)), [ce.EventConstraint(x[0] * x[1] >= samples.expr, samples, 0.9)]
    )


def hard_split():
    """Any point is quickly found, and no solver gets the bound above 1007 in hours (Cornuéjols and
    Dawande).
    """
    a = np.random.default_rng(1).integers(0, 100, (6, 50))
    z = cp.Variable(50, boolean=True)
    miss = cp.Variable(6, bounds=[0, 5000])
    y = cp.Variable(bounds=[0, 2000])
    samples, off = ce.Samples(1000 + np.arange(10)), a @ z - a.sum(axis=1) // 2
    rules = [off <= miss, -off <= miss, ce.EventConstraint(samples.expr <= y, samples, 0.8)]
    return cp.Problem(cp.Minimize(y + cp.sum(miss)), rules)
