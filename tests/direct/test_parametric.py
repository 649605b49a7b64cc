"""Solving again after Parameters have changed."""

import cvxpy as cp
import numpy as np
import pytest

import cvxevent as ce
from cvxevent.backends.convex import compile as compiling

DATA = np.random.default_rng(0).uniform(1, 2, (20, 2))


def model(data, price, alpha):
    samples, x = ce.Samples(data), cp.Variable(2, bounds=[0, 1e5])
    return cp.Problem(
        cp.Minimize(price @ x), [ce.EventConstraint(samples.expr <= x[None], samples, alpha)]
    )


@pytest.mark.parametrize(
    "method", ["cvar", "hard", "chebyshev", "bernstein", "bonferroni", "big_m", "auto", "search"]
)
def test_each_answer_is_that_of_a_new_model(method):
    parameters = cp.Parameter((20, 2)), cp.Parameter(2), cp.Parameter()
    problem = model(*parameters)
    for values in [
        (DATA, [1, 2], 0.9),
        (DATA**2, [3, 1], 0.7),
        (1e4 * DATA, [1, 1], 0.8),
        (DATA / 50, [1, 9], 1),
    ]:
        for parameter, value in zip(parameters, values, strict=True):
            parameter.value = np.array(value)
        expected = ce.solve(model(values[0], np.array(values[1]), values[2]), method)
        result = ce.solve(problem, method, warm_start=True)
        assert (result.status, result.value) == (
            expected.status,
            pytest.approx(expected.value, rel=1e-5),
        )


@pytest.mark.parametrize("method", ["cvar", "hard", "chebyshev", "bonferroni"])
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


def test_no_sizes_are_estimated_again(monkeypatch):
    data = cp.Parameter((20, 2), value=DATA)
    problem = model(data, np.ones(2), 0.8)
    first = ce.solve(problem, "cvar").value
    monkeypatch.setattr("cvxevent.bounds.sizes.estimated", lambda *_: pytest.fail("estimated"))
    data.value = 2 * DATA
    assert ce.solve(problem, "cvar").value == pytest.approx(2 * first, rel=1e-6)


def test_a_nonconvex_form_follows_its_samples():
    """The least x + y with x y >= d is 2 sqrt(d)."""
    data, x = cp.Parameter(20, value=DATA[:, 0]), cp.Variable(2, bounds=[0.1, 9], value=[5, 5])
    samples = ce.Samples(data)
    problem = cp.Problem(
        cp.Minimize(cp.sum(x)), [ce.EventConstraint(x[0] * x[1] >= samples.expr, samples, 0.8)]
    )
    assert ce.solve(problem, "cvar", time_limit=0).status == "no_solution"
    assert ce.solve(problem, "cvar").value == pytest.approx(
        2 * np.sort(data.value)[-4:].mean() ** 0.5
    )
    data.value = 3 * DATA[:, 1]
    assert ce.solve(problem, "cvar").value == pytest.approx(
        2 * np.sort(data.value)[-4:].mean() ** 0.5
    )


def ball(data):
    samples = ce.Samples(data)
    x = cp.Variable(2, bounds=[-9, 9])
    radius = cp.Variable(bounds=[0, 30])
    event = ce.EventConstraint(cp.norm(samples.expr - x[None], axis=1) <= radius, samples, 0.9)
    return cp.Problem(cp.Minimize(radius + 0.1 * cp.sum_squares(x) + 3), [event])


def logarithm(data):
    samples, x = ce.Samples(data), cp.Variable(2, bounds=[0.1, 90])
    rows = [
        cp.log(x[0]) + cp.sqrt(x[1]) >= 2 * samples.expr[:, 0],
        ce.not_(x[0] <= samples.expr[:, 1]),
    ]
    return cp.Problem(cp.Maximize(-cp.sum(x)), [ce.EventConstraint(ce.all_of(*rows), samples, 0.9)])


def product(data):
    samples, x = ce.Samples(data), cp.Variable(2, bounds=[0.1, 9], value=[5, 5])
    rows = x[0] * x[1] + samples.expr[:, 1] * x[0] >= 3 * samples.expr[:, 0]
    return cp.Problem(cp.Minimize(cp.sum(x)), [ce.EventConstraint(rows, samples, 0.8)])


def heating(data):
    """The states can be eliminated, and one number stands inside a nonlinear term."""
    time, u = ce.Interval(0, 1, 300), cp.Variable(2, bounds=[0, 9], value=[1, 1])
    y = time.variable()
    heat = cp.exp(data[0, 0] * u[0] / 4) * np.sin(3 * time.points) + u[1] * u[0] * time.points
    cost = time.integral(cp.square(y - data[1, 1])) + 0.01 * cp.sum(u)
    rules = [time.ode(y, heat - y), y[0] == 0, ce.EventConstraint(y <= data[2, 0] / 2, time, 0.9)]
    return cp.Problem(cp.Minimize(cost), rules)


@pytest.mark.parametrize(
    ("build", "method"),
    [
        (ball, "auto"),
        (ball, "search"),
        (ball, "sigvar"),
        (logarithm, "big_m"),
        (logarithm, "cvar"),
        (product, "big_m"),
        (product, "mpcc"),
        (product, "sigvar"),
        (heating, "search"),
    ],
)
def test_a_second_solve_is_that_of_a_new_model(build, method):
    changed = DATA * np.random.default_rng(1).uniform(1.0, 1.3, DATA.shape)
    data = cp.Parameter(DATA.shape, value=DATA)
    problem, expected = build(data), ce.solve(build(changed), method)
    assert ce.solve(problem, method).value != pytest.approx(expected.value, rel=1e-3)
    data.value = changed
    result = ce.solve(problem, method)
    assert (result.status, result.value) == (
        expected.status,
        pytest.approx(expected.value, rel=2e-4),
    )


def negated(data):
    samples, x = ce.Samples(data), cp.Variable(2, bounds=[0, 9])
    return cp.Problem(
        cp.Minimize(x @ [2, 3]),
        [ce.EventConstraint(ce.not_(cp.sum(x) <= samples.expr[:, 0]), samples, 0.8)],
    )


def whole(data):
    samples = ce.Samples(data)
    x = cp.Variable(bounds=[0, 9])
    n = cp.Variable(integer=True, bounds=[0, 1])
    return cp.Problem(
        cp.Minimize(x + n / 2), [ce.EventConstraint(samples.expr[:, 0] <= x + n, samples, 0.8)]
    )


def normal(data):
    law, x = ce.Gaussian([1.0, 1.2], 0.01 * np.eye(2), 50, seed=0), cp.Variable(2, bounds=[0, 9])
    return cp.Problem(
        cp.Minimize(cp.sum(x)), [ce.EventConstraint(law.expr @ x >= data[0, 0], law, 0.9, tol=1e-4)]
    )


def ellipse(data):
    samples, shape = ce.Samples(data), cp.Variable((2, 2), PSD=True)
    event = ce.EventConstraint(cp.norm(samples.expr @ shape, axis=1) <= 1, samples, 0.9)
    return cp.Problem(cp.Minimize(cp.sum_squares(shape - np.eye(2))), [event, cp.trace(shape) <= 3])


def not_dpp(data):
    samples, x = ce.Samples(data), cp.Variable(2, bounds=[0, 9])
    cost = cp.square(data[0, 0]) * cp.sum_squares(x - data[1] / 2)
    return cp.Problem(
        cp.Minimize(cost), [ce.EventConstraint(samples.expr <= x[None], samples, 0.8)]
    )


@pytest.mark.parametrize(
    ("build", "method"),
    [
        (negated, "bernstein"),
        (negated, "chebyshev"),
        (whole, "bernstein"),
        (whole, "chebyshev"),
        (normal, "gaussian"),
        (ellipse, "search"),
        (ellipse, "cvar"),
        (not_dpp, "cvar"),
        (not_dpp, "auto"),
    ],
)
def test_forms_that_are_not_dpp_are_built_afresh(build, method):
    test_a_second_solve_is_that_of_a_new_model(build, method)


@pytest.mark.parametrize("method", ["auto", "cvar", "big_m"])
@pytest.mark.parametrize("before", [[5, 12, 30], [1, 2, 3]])
def test_a_finite_set_follows_its_parameter(before, method):
    samples = ce.Samples(np.arange(1.0, 11))
    x = cp.Variable(bounds=[0, 50])
    menu = cp.Parameter(3, value=before)
    problem = cp.Problem(
        cp.Minimize(x), [cp.FiniteSet(x, menu), ce.EventConstraint(samples.expr <= x, samples, 0.8)]
    )
    ce.solve(problem, method)
    menu.value = [7, 10, 30]
    assert ce.solve(problem, method).value == pytest.approx(10)


@pytest.mark.parametrize("method", ["auto", "cvar"])
def test_coverage_and_the_next_solve_keep_nothing_of_the_last(method):
    samples = ce.Samples(np.arange(1.0, 11))
    x = cp.Variable(nonneg=True)
    base = cp.Parameter(value=1e9)
    problem = cp.Problem(
        cp.Minimize(x), [event := ce.EventConstraint(samples.expr + base <= x, samples, 0.7)]
    )
    ce.solve(problem, method)
    base.value, x.value = 0, 6
    assert (event.coverage, event.violation()) == pytest.approx((0.6, 0.1))
    assert ce.solve(problem, method).value == pytest.approx(7 if method == "auto" else 9)


@pytest.mark.parametrize("method", ["cvar", "search"])
def test_a_nonconvex_model_follows_a_parameter_inside_an_atom(method):
    """The slope of huber is 2 min(x, m), so with m < 1 the cost falls all the way to x = 5."""
    m = cp.Parameter(nonneg=True, value=3.0)
    least = cp.Parameter(value=0.1)
    x = cp.Variable(bounds=[0, 5], value=1)
    samples = ce.Samples(DATA[:, 0])
    event = ce.EventConstraint(x * x >= least * samples.expr, samples, 0.8)
    problem = cp.Problem(cp.Minimize(cp.huber(x, m) - 2 * x), [event])
    assert ce.solve(problem, method).value == pytest.approx(-1, rel=1e-5)
    m.value = 0.5
    assert ce.solve(problem, method).value == pytest.approx(5 - 0.25 - 10, rel=1e-5)


def test_a_warm_start_counts_only_if_it_is_still_feasible():
    data = cp.Parameter((20, 2), value=DATA)
    problem = model(data, np.ones(2), 0.8)
    first = ce.solve(problem).value
    assert ce.solve(problem, warm_start=True).history[0].value == pytest.approx(first)
    data.value = DATA + 1
    assert ce.solve(problem, warm_start=True).value == pytest.approx(first + 2)


@pytest.mark.parametrize("method", ["cvar", "auto"])
def test_a_complex_callback_keeps_its_imaginary_part(method):
    shift, z, x = cp.Parameter(), cp.Variable(complex=True), cp.Variable(bounds=[0, 30])
    aim = cp.CallbackParam(lambda: np.array(3 + 1j * shift.value), complex=True)
    samples = ce.Samples(np.arange(1.0, 21))
    rules = [ce.EventConstraint(samples.expr <= x, samples, 0.8), cp.abs(z) <= 1]
    problem = cp.Problem(cp.Minimize(x + cp.abs(z - aim)), rules)
    for shift.value in (4, 8):
        level = 18.5 if method == "cvar" else 16
        assert ce.solve(problem, method).value == pytest.approx(
            level + np.hypot(3, shift.value) - 1, rel=1e-5
        )
