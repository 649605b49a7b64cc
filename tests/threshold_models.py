"""Random models in which a tiny threshold stands for zero, and the same by hand with an exact
zero.
"""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np

import cvxevent as ce


def _goal(kind, w, rng):
    """A cost and constraints, each of which makes w large in another way."""
    d, target = rng.uniform(1, 3, w.size), rng.uniform(0.2, 1, w.size)
    return [
        (d @ cp.square(w), [cp.sum(w) == 1]),
        (cp.max(cp.multiply(d, w)), [cp.sum(w) == 1]),
        (cp.norm(cp.multiply(d, w)), [cp.sum(w) >= 1]),
        (-d @ w, [target @ w <= 1]),
        (-d @ w, []),
        (cp.sum_squares(w - target), []),
        (cp.norm1(w - target), []),
        (d @ w, []),
    ][kind]


def threshold_model(seed):
    rng, kind = np.random.default_rng(seed), seed % 8
    n, k, tiny = int(rng.choice([4, 6, 10])), int(rng.integers(2, 4)), 10.0 ** -rng.integers(6, 10)
    w, used = cp.Variable(n, bounds=[0, 1]), cp.Variable(n, boolean=True)
    cost, rules = _goal(kind, w, rng)
    by_hand, spelling = [w <= used], rng.integers(4)
    if spelling == 0:
        events = [ce.EventConstraint(ce.at_most(k, w >= tiny))]
    elif spelling == 1:
        events = [ce.EventConstraint(ce.at_least(n - k, w <= tiny))]
    elif spelling == 2:
        assets = ce.Samples(np.full(n, tiny))
        events = [ce.EventConstraint(w <= assets.expr, assets, (n - k) / n)]
    else:
        events = [ce.EventConstraint(ce.any_of(w <= tiny, w >= 0.45, each=True))]
    by_hand.append(w >= 0.45 * used if spelling == 3 else cp.sum(used) <= k)
    if kind == 7 or (kind > 3 and rng.random() < 0.3):
        count = int(rng.choice([5, 70]))
        yields = ce.Samples(rng.uniform(0.5, 1.5, (count, n)))
        off = cp.Variable(count, boolean=True)
        events.append(ce.EventConstraint(yields.expr @ w >= 0.8, yields, 1 - 2 / count))
        by_hand += [yields.points @ w >= 0.8 * (1 - off), cp.sum(off) <= 2]
    return SimpleNamespace(
        problem=cp.Problem(cp.Minimize(cost), rules + events),
        by_hand=cp.Problem(cp.Minimize(cost), rules + by_hand),
    )
