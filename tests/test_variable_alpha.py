"""Alpha as a variable, against enumeration of the points that hold."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from models import EXACT_FORMS

import cvxevent as ce


def stock_model(seed, priced, n=7):
    rng = np.random.default_rng(seed)
    data = rng.uniform(1, 9, (n, 2))
    samples = ce.Samples(data, rng.uniform(0.2, 1, n) if seed % 3 else None)
    x, alpha, worth = cp.Variable(2, bounds=[0, 10]), cp.Variable(), rng.uniform(10, 25)
    rules = [ce.EventConstraint(samples.expr <= x, samples, alpha), cp.sum(x) <= 13]
    kept = np.array(list(itertools.product([0, 1], repeat=n)))
    costs = (kept[:, :, None] * data).max(axis=1).sum(axis=1)
    values = worth * kept @ samples.weights - costs if priced else kept @ samples.weights
    return cp.Problem(cp.Maximize(worth * alpha - cp.sum(x) if priced else alpha), rules), values[
        costs <= 13
    ].max()


@pytest.mark.parametrize("method", [*EXACT_FORMS, "auto", "decompose", None])
@pytest.mark.parametrize("priced", [False, True])
def test_exact_methods(method, priced):
    for seed in range(5):
        problem, best = stock_model(seed, priced)
        if method is None:
            problem.solve()
        else:
            ce.solve(problem, method)
        assert (problem.status, problem.value) == (
            "optimal",
            pytest.approx(best, rel=1e-4, abs=1e-6),
        )


@pytest.mark.parametrize("priced", [False, True])
def test_search(priced):
    pairs = [
        (ce.solve(problem, "search").value, best)
        for problem, best in (stock_model(s, priced) for s in range(4))
    ]
    assert all(value <= best + 1e-6 for value, best in pairs)
    assert sum(value == pytest.approx(best, abs=1e-5) for value, best in pairs) >= 3


def test_a_nonconvex_model():
    samples, x = ce.Samples(np.arange(1.0, 11)), cp.Variable(2, bounds=[0.1, 9], value=[1, 1])
    alpha = cp.Variable(bounds=[0, 1])
    rules = [cp.sum(x) <= 5, ce.EventConstraint(x[0] * x[1] >= samples.expr, samples, alpha)]
    assert ce.solve(cp.Problem(cp.Maximize(alpha), rules)).value == pytest.approx(0.6)


@pytest.mark.parametrize(
    "method", ["cvar", "bernstein", "chebyshev", "bonferroni", "sigvar", "mpcc"]
)
def test_a_method_that_cannot_take_it_says_so(method):
    problem, _ = stock_model(0, False)
    with pytest.raises(ce.EventError, match="needs a fixed alpha"):
        ce.solve(problem, method)
    assert not ce.explain(problem)[method].applicable
