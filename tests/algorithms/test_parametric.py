"""Solving again after Parameters have changed."""

import cvxpy as cp
import numpy as np
import pytest

import cvxevent as ce
from cvxevent.backends.convex import compile as compiling

DATA = np.random.default_rng(0).uniform(1, 2, (20, 2))


def model(data, price, alpha):
    samples, x = ce.Samples(data), cp.Variable(2, bounds=[0, 1e5])
    return cp.Problem(cp.Minimize(price @ x), [ce.EventConstraint(samples.expr <= x[None], samples, alpha)])


@pytest.mark.parametrize("method", ["cvar", "hard", "chebyshev", "bernstein", "big_m", "auto", "search"])
def test_each_answer_is_that_of_a_new_model(method):
    parameters = cp.Parameter((20, 2)), cp.Parameter(2), cp.Parameter()
    problem = model(*parameters)
    for values in [(DATA, [1, 2], 0.9), (DATA**2, [3, 1], 0.7), (1e4 * DATA, [1, 1], 0.8), (DATA / 50, [1, 9], 1)]:
        for parameter, value in zip(parameters, values, strict=True):
            parameter.value = np.array(value)
        expected = ce.solve(model(values[0], np.array(values[1]), values[2]), method)
        result = ce.solve(problem, method, warm_start=True)
        assert (result.status, result.value) == (expected.status, pytest.approx(expected.value, rel=1e-5))


@pytest.mark.parametrize("method", ["cvar", "hard", "chebyshev"])
def test_nothing_is_compiled_again(monkeypatch, method):
    data = cp.Parameter((20, 2), value=DATA)
    problem = model(data, np.ones(2), 0.8)
    first = ce.solve(problem, method).value
    for source in (compiling.ConicSource, compiling.MatrixSource):
        monkeypatch.setattr(source, "__init__", lambda *_, **__: pytest.fail("compiled again"))
    data.value = 2 * DATA
    assert ce.solve(problem, method).value == pytest.approx(2 * first, rel=1e-6)
    with pytest.raises(pytest.fail.Exception):
        ce.solve(model(DATA, np.ones(2), 0.8), method)


def test_a_nonconvex_form_is_built_once(monkeypatch):
    """The least x + y with x y >= d is 2 sqrt(d)."""
    data, x = cp.Parameter(20, value=DATA[:, 0]), cp.Variable(2, bounds=[0.1, 9], value=[5, 5])
    samples = ce.Samples(data)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [ce.EventConstraint(x[0] * x[1] >= samples.expr, samples, 0.8)])
    assert ce.solve(problem, "cvar", time_limit=0).status == "no_solution"
    assert ce.solve(problem, "cvar").value == pytest.approx(2 * np.sort(data.value)[-4:].mean() ** 0.5)
    monkeypatch.setattr("casadi.nlpsol", lambda *_: pytest.fail("built again"))
    data.value = 3 * DATA[:, 1]
    assert ce.solve(problem, "cvar").value == pytest.approx(2 * np.sort(data.value)[-4:].mean() ** 0.5)


def test_a_warm_start_counts_only_if_it_is_still_feasible():
    data = cp.Parameter((20, 2), value=DATA)
    problem = model(data, np.ones(2), 0.8)
    first = ce.solve(problem).value
    assert ce.solve(problem, warm_start=True).history[0].value == pytest.approx(first)
    data.value = DATA + 1
    assert ce.solve(problem, warm_start=True).value == pytest.approx(first + 2)
