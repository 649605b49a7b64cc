import cvxpy as cp
import numpy as np
import pytest
import scipy.stats

import cvxevent as ce


def uneven(n):
    t = np.linspace(0, 1, n)
    return ce.Interval.from_points(t + 0.3 * t**2)


def test_weights_are_normalised_and_data_is_copied():
    data = np.array([1.0, 2, 4])
    samples = ce.Samples(data, weights=[1, 1, 2])
    data[0] = 99
    assert samples.weights.tolist() == [0.25, 0.25, 0.5]
    assert samples.expect(samples.expr).value == samples.integral(samples.points) == 2.75


def test_draws_are_seeded_and_follow_their_law():
    first, second = (ce.Samples.draw(scipy.stats.norm(3, 1), 5000, seed=1) for _ in range(2))
    assert np.array_equal(first.points, second.points)
    assert first.points.mean() == pytest.approx(3, abs=0.05)
    assert ce.Samples.draw(scipy.stats.multivariate_normal([0, 0]), 1).points.shape == (1, 2)
    cov = np.array([[2.0, 2], [2, 2]])
    assert np.cov(ce.Gaussian([1, 2], cov, n=20_000, seed=0).points.T) == pytest.approx(
        cov, rel=0.05
    )


def test_density_changes_the_mean_but_not_the_integral():
    time = ce.Interval(0, 200, 2001, density=lambda t: np.exp(-t / 50))
    assert time.expect(time.points) == pytest.approx(50 - 200 / np.expm1(4), rel=1e-5)
    assert time.integral(time.points) == pytest.approx(200**2 / 2)


def test_products_are_in_c_order():
    x, s = ce.Interval(0, 2, 3), ce.Samples([[10, 11], [20, 21]], weights=[1, 3])
    both = ce.Product(x, s)
    assert (both.shape, both.size) == ((3, 2), 6)
    assert both.points[:3].tolist() == [[0, 10, 11], [0, 20, 21], [1, 10, 11]]
    assert both.reshape(both.weights) == pytest.approx(np.outer([0.25, 0.5, 0.25], [0.25, 0.75]))
    assert np.array_equal(both.lift(x.expr, 0).value, both.points[:, 0])
    assert np.array_equal(both.lift(s.expr, 1).value, both.points[:, 1:])
    assert (both.boundary.tolist(), both.interior.tolist()) == ([0, 1, 4, 5], [2, 3])
    assert np.array_equal(
        ce.Product(both, x).lift(both.points, (0, 1)), ce.Product(both, x).points[:, :3]
    )


def test_variable_bounds_broadcast():
    samples = ce.Samples(np.arange(4))
    assert samples.variable().shape == (4,)
    for upper, total in ([1, 2], 12), ([1, 2, 3, 4], 20), (cp.Parameter(2, value=[1, 2]), 12):
        y = samples.variable(2, bounds=[0, upper])
        assert ce.solve(cp.Problem(cp.Maximize(cp.sum(y)))).value == pytest.approx(total)


@pytest.mark.parametrize(
    ("order", "exact"), [(1, np.cos), (2, lambda t: -np.sin(t)), (3, lambda t: -np.cos(t))]
)
def test_differences_are_of_second_order_ends_included(order, exact):
    errors = [
        np.abs(g.diff(np.sin(g.points), order) - exact(g.points)).max()
        for g in map(uneven, (41, 81))
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.2)


def test_laplacian_and_partial_derivatives_on_an_uneven_product():
    plane = ce.Product(uneven(7), ce.Interval(0, 2, 5))
    x, y = plane.points.T
    assert plane.laplacian(cp.Constant(x**2 * y + 3 * y**2)).value == pytest.approx(2 * y + 6)
    assert plane.diff(x**2 * y, axis=1) == pytest.approx(x**2)
    assert plane.diff(np.c_[x**2 * y, x], axis=0) == pytest.approx(np.c_[2 * x * y, np.ones(35)])


@pytest.mark.parametrize(
    ("scheme", "grid", "order"),
    [
        ("backward", lambda n: uneven(10 * n + 1), 1),
        ("forward", lambda n: uneven(10 * n + 1), 1),
        ("trapezoid", lambda n: uneven(10 * n + 1), 2),
        ("radau", lambda n: ce.Interval.radau(0, 1.3, 2 * n, degree=2), 3),
        ("radau", lambda n: ce.Interval.radau(0, 1.3, n, degree=3), 5),
    ],
)
def test_ode_schemes_show_their_order(scheme, grid, order):
    errors = []
    for time in (grid(4), grid(8)):
        x = time.variable()
        ce.solve(cp.Problem(cp.Minimize(0), [time.ode(x, -2 * x, scheme), x[0] == 1]))
        errors.append(abs(x.value[-1] - np.exp(-2.6)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)


def test_nonlinear_ode_along_the_second_factor():
    rates, time = ce.Samples([1.0, 2, 3]), ce.Interval.radau(0, 1, 20)
    both = ce.Product(rates, time)
    x, (rate, t) = both.variable(), both.points.T
    dynamics = both.ode(x, -cp.multiply(rate, cp.square(x)), "radau", axis=1)
    ce.solve(cp.Problem(cp.Minimize(0), [dynamics, x[t == 0] == 1]))
    assert x.value == pytest.approx(1 / (1 + rate * t), abs=1e-4)
    assert time.integral(time.points**4) == pytest.approx(0.2)


def test_a_derivative_can_stand_in_an_event():
    time = ce.Interval(0, 1, 11)
    speed = cp.Variable(bounds=[0, 100])
    slow = ce.EventConstraint(time.diff(speed * time.points**2) <= 1, time, 0.75)
    assert ce.solve(cp.Problem(cp.Maximize(speed), [slow])).value == pytest.approx(1 / 1.4)
