"""The search on models that have several basins or no usable start, against scans and closed
forms.
"""

import cvxpy as cp
import numpy as np
import pytest

import cvxevent as ce
from cvxevent.backends.base import Outcome, Settings
from cvxevent.certify.model import Model
from cvxevent.certify.run import Run


@pytest.mark.parametrize("method", ["auto", "search"])
@pytest.mark.parametrize("distance", [cp.norm, lambda x: cp.sqrt(cp.sum_squares(x))])
def test_a_start_with_no_gradient(method, distance):
    radii, x = ce.Samples(np.arange(1, 11) / 5), cp.Variable(2, bounds=[-3, 3])
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(x)), [ce.EventConstraint(distance(x) >= radii.expr, radii, 0.8)]
    )
    assert ce.solve(problem, method).value == pytest.approx(1.6**2, rel=1e-4)


@pytest.mark.parametrize("concave", [cp.sqrt, lambda x: x - cp.square(x) / 50])
def test_a_concave_cost(concave):
    """One supplier takes all, and the first is the cheaper."""
    need, x = ce.Samples(np.arange(1, 21)), cp.Variable(2, bounds=[0, 20])
    cost = np.array([1, 1.5]) @ concave(x)
    result = ce.solve(
        cp.Problem(cp.Minimize(cost), [ce.EventConstraint(need.expr <= cp.sum(x), need, 0.8)]),
        "search",
    )
    assert (
        result.value == pytest.approx(concave(cp.Constant(16.0)).value, rel=1e-4)
        and result.status == "feasible"
    )


@pytest.mark.parametrize("side", [1, -1])
def test_the_deeper_of_two_valleys(side):
    data = np.random.default_rng(0).normal(0, [0.3, 1], (100, 2))
    x = cp.Variable(value=-side)
    top = cp.Variable()
    xi = ce.Samples(data)

    def height(x, table):
        return x**4 / 4 - side * x**3 / 3 - x**2 + table[:, 0] * x + table[:, 1]

    scan = min(np.sort(height(place, data))[89] for place in np.linspace(-3, 3, 3001))
    result = ce.solve(
        cp.Problem(cp.Minimize(top), [ce.EventConstraint(height(x, xi.expr) <= top, xi, 0.9)])
    )
    assert result.value == pytest.approx(scan, rel=1e-2) and side * x.value > 0


@pytest.mark.parametrize(("below", "above"), [(-1, 1.5), (-1.5, 1)])
def test_the_shorter_way_round(below, above):
    y = cp.Variable(21, bounds=[-5, 5])
    clear = ce.EventConstraint(ce.any_of(y[8:13] <= below, y[8:13] >= above, each=True))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(cp.diff(y))), [y[0] == 0, y[-1] == 0, clear])
    assert ce.solve(problem, "search").value == pytest.approx(2 / 8, rel=1e-4)


def test_a_whole_peak_is_given_up():
    load = np.zeros(120)
    load[10:14], load[50:54], load[90:94] = 3, [5, 1, 1, 1], 2.5
    hours, size = ce.Interval(0, 119, 120), cp.Variable(bounds=[0, 50])
    level, inflow = hours.variable(nonneg=True), hours.variable(bounds=[-9, 9])
    rules = [
        hours.ode(level, inflow),
        level <= size,
        ce.EventConstraint(load + inflow <= 0.5, hours, 1 - 4 / 119),
    ]
    problem = cp.Problem(cp.Minimize(size), rules)
    assert ce.solve(problem, "search").value == pytest.approx(
        ce.solve(problem, "big_m").value, rel=1e-4
    )


def test_an_empty_hand_says_what_to_try():
    radii, x = ce.Samples(np.arange(5, 15)), cp.Variable(2, bounds=[-3, 3])
    result = ce.solve(
        cp.Problem(cp.Minimize(x[0]), [ce.EventConstraint(x[0] * x[1] >= radii.expr, radii, 0.9)]),
        "search",
    )
    assert (
        result.status == "no_solution"
        and "coverage of 0.5" in result.message
        and "start" in result.message
    )


def test_a_budget_of_work_ends_a_step_only_once_there_is_a_point():
    x = cp.Variable(value=1.0)
    run = Run(Model.of(cp.Problem(cp.Minimize(x), [x >= 0])).calibrated(), Settings())
    with run.settings.meter.at_most(20):
        run.settings.meter.add(21)
        assert not run.is_over and run.offer("late", Outcome("solved"), None)
        assert run.is_over
    assert not run.is_over
