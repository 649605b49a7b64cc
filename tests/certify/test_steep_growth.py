"""Values that are far larger than any of the model's data, against closed forms."""

import cvxpy as cp
import numpy as np
import pytest

import cvxevent as ce


@pytest.mark.parametrize("method", ["auto", "big_m"])
@pytest.mark.parametrize("quantile", [27, 28, 45])
def test_an_exponential_cost_may_be_huge(quantile, method):
    x, demand = cp.Variable(bounds=[0, 84]), ce.Samples([7, 14, 21, quantile, 60])
    served = ce.EventConstraint(demand.expr <= x, demand, 0.8)
    result = ce.solve(cp.Problem(cp.Minimize(cp.exp(x)), [served]), method, time_limit=30)
    assert (result.status, result.value) == ("optimal", pytest.approx(np.exp(quantile), rel=1e-4))


@pytest.mark.parametrize("limit", [1e14, 1e15])
def test_no_bound_cuts_off_an_exponential_under_a_huge_limit(limit):
    k, limits = cp.Variable(integer=True, bounds=[0, 64]), ce.Samples(limit * np.r_[0.5, 1:5])
    within = ce.EventConstraint(cp.exp(k) <= limits.expr, limits, 0.8)
    result = ce.solve(cp.Problem(cp.Maximize(k), [within]), time_limit=30)
    assert result.value <= np.floor(np.log(limit)) <= result.bound + 1e-6


def test_an_ordinary_exponential_row_under_a_huge_limit():
    k, fee = cp.Variable(integer=True, bounds=[0, 80]), cp.Variable(bounds=[0, 10])
    rules = [cp.exp(k) <= 2.4e17, ce.EventConstraint(ce.any_of(k <= 5, fee >= 1))]
    result = ce.solve(cp.Problem(cp.Maximize(k - fee), rules), time_limit=30)
    assert (result.status, result.value) == ("optimal", pytest.approx(40 - 1))


@pytest.mark.parametrize("method", ["search", "cvar"])
def test_an_integer_under_an_exponential_cost_gets_a_point(method):
    k, demand = cp.Variable(integer=True, bounds=[0, 100]), ce.Samples([5, 10, 15, 20, 25])
    served = ce.EventConstraint(demand.expr <= k, demand, 0.8)
    ce.solve(cp.Problem(cp.Minimize(cp.exp(k)), [served]), method, time_limit=30)
    assert k.value == (20 if method == "search" else 25)


def test_cvar_has_its_point_although_the_users_own_m_leaks():
    made, is_open = cp.Variable(2, nonneg=True), cp.Variable(2, boolean=True)
    demand = ce.Samples([0.01, 0.02, 0.03, 0.04, 0.05])
    rules = [made <= 1e6 * is_open, ce.EventConstraint(demand.expr <= cp.sum(made), demand, 0.8)]
    cost = np.array([5, 7]) @ is_open + cp.sum_squares(made)
    result = ce.solve(cp.Problem(cp.Minimize(cost), rules), "cvar", time_limit=30)
    assert result.value == pytest.approx(5 + 0.05**2)
