"""`each`, `throughout`, `rolling` and 3-D samples, against a plain NumPy reading of the same
logic.
"""

import itertools
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from models import EXACT_FORMS, seeds

import cvxevent as ce

GRID = np.array(list(itertools.product(range(-2, 3), repeat=2)), dtype=float)


def combine(rng, operands, each):
    """A random function of (event, truth) pairs. The last axis of a truth is its columns."""
    name = rng.choice(
        ["all_of", "any_of", "at_least", "at_most", "exactly", "not_", "xor", "implies", "iff"]
    )
    operands = operands[: {"not_": 1, "xor": 2, "implies": 2, "iff": 2}.get(name, 3)]
    events, truths = zip(*operands, strict=True)
    if each:
        table = np.stack(np.broadcast_arrays(*truths), axis=-1)
    elif name in ("not_", "xor", "implies", "iff"):
        table = np.stack([truth.all(axis=-1, keepdims=True) for truth in truths], axis=-1)
    else:
        table = np.concatenate(truths, axis=-1)[..., None, :]
    total, count = table.sum(axis=-1), table.shape[-1]
    k = int(rng.integers(0, count + 1))
    truth = {
        "all_of": total == count,
        "any_of": total > 0,
        "at_least": total >= k,
        "at_most": total <= k,
        "exactly": total == k,
        "not_": total == 0,
        "xor": total == 1,
        "iff": total != 1,
        "implies": ~table[..., 0] | table[..., -1],
    }[name]
    return getattr(ce, name)(
        *[k] * (name in ("at_least", "at_most", "exactly")), *events, each=each
    ), truth


def nested_model(seed):
    """Two whole variables. Truths are grid × time × samples × columns, and then lose the time."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 4))
    steps, width = (n if rng.random() < 0.5 else int(rng.integers(2, 5)) for _ in range(2))
    times = np.cumsum(
        rng.integers(1, 3, steps) if rng.random() < 0.5 else rng.uniform(0.5, 2, steps)
    )
    time, data = ce.Interval.from_points(times), rng.integers(-1, 3, (n, width, 2))
    samples = ce.Samples(data, rng.uniform(0.5, 1, n))
    axis = int(rng.integers(2))
    both = ce.Product(*[time, samples][:: 1 - 2 * axis])
    x = cp.Variable(2, integer=True, bounds=[-2, 2])
    products = np.einsum("nwi,gi->gnw", data, GRID)

    def atom():
        levels = rng.integers(-2, 3, (n, steps)) + 0.5
        lifted = both.lift(levels, (1 - axis, axis))
        if rng.random() < 0.3:
            truth = GRID[:, 0, None, None, None] >= levels.T[..., None]
            return x[0] >= lifted, truth
        return both.lift(samples.expr @ x, 1 - axis) <= lifted[:, None], products[
            :, None
        ] <= levels.T[..., None]

    def over_both(depth):
        if depth == 0:
            return atom()
        if rng.random() < 0.6:
            return combine(
                rng,
                [over_both(int(rng.integers(depth))) for _ in range(2)],
                bool(rng.random() < 0.7),
            )
        (event, truth), window = over_both(depth - 1), int(rng.integers(1, steps + 1))
        k, each = int(rng.integers(1, window + 1)), bool(rng.random() < 0.5)
        truth = truth if each else truth.all(axis=-1, keepdims=True)
        rolled = np.ones(truth.shape, dtype=bool)
        for t in range(window - 1, steps):
            rolled[:, t] = truth[:, t + 1 - window : t + 1].sum(axis=1) >= k
        return ce.rolling(event, both, window, k, axis, each=each), rolled

    def over_samples():
        (event, truth), share = over_both(2), rng.choice([0.3, 0.5, 0.8, 1])
        weight = np.einsum("gtn,t->gn", truth.all(axis=-1), time.weights)
        return ce.throughout(event, both, axis, share), (weight >= share - 1e-9)[..., None]

    if rng.random() < 0.3:
        (event, truth), domain = over_both(2), both
        truth = truth.all(axis=-1).swapaxes(1, 1 + axis).reshape(len(GRID), -1)
    else:
        (event, truth), domain = over_samples(), samples
        if rng.random() < 0.5:
            event, truth = combine(
                rng, [(event, truth), (samples.expr @ x <= 0.5, products <= 0.5)], False
            )
        truth = truth.all(axis=-1)
    alpha, cost = rng.choice([0.3, 0.6, 1.0]), rng.uniform(-1, 1, 2)
    constraint = ce.EventConstraint(event, domain, alpha)
    best = np.min((GRID @ cost)[truth @ domain.weights >= alpha - 1e-9], initial=np.inf)
    return SimpleNamespace(
        problem=cp.Problem(cp.Minimize(cost @ x), [constraint]),
        event=constraint,
        x=x,
        truth=truth,
        best=best,
    )


@settings(max_examples=100)
@given(seeds)
def test_satisfied(seed):
    model = nested_model(seed)
    for index in np.random.default_rng(seed).integers(len(GRID), size=5):
        model.x.value = GRID[index]
        assert np.array_equal(model.event.satisfied, model.truth[index])


@pytest.mark.slow
@pytest.mark.parametrize("method", [*EXACT_FORMS, "auto", None])
@settings(max_examples=25)
@given(seeds)
@pytest.mark.filterwarnings("ignore:.*backend")
def test_exact_methods(method, seed):
    model = nested_model(seed)
    if method is None:
        assert model.problem.solve(solver="HIGHS") == pytest.approx(model.best, abs=1e-4)
    else:
        result = ce.solve(model.problem, method, time_limit=60)
        assert result.status in ("optimal", "infeasible") and result.value == pytest.approx(
            model.best, abs=1e-6
        )


@pytest.mark.parametrize("method", ["hard", "cvar", "bonferroni", "search"])
@settings(max_examples=12)
@given(seeds)
@pytest.mark.slow
def test_other_methods_claim_nothing_false(method, seed):
    model = nested_model(seed)
    result = ce.solve(model.problem, method, time_limit=2)
    if result.status != "no_solution":
        assert result.value >= model.best - 1e-6
        assert result.status == "feasible" or result.value == pytest.approx(model.best, abs=1e-6)
