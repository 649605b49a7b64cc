"""Outlying samples, loose boxes and columns in units far apart, against enumeration and closed
forms.
"""

from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest
from unit_models import verdict
from untidy_models import TRAPS, untidy_model

import cvxevent as ce

NO_LIMITS = [1e9, 1e15, 1e30]


def least(cost, *rules, **args):
    return ce.solve(cp.Problem(cp.Minimize(cost), list(rules)), time_limit=60, **args)


@pytest.mark.slow
@pytest.mark.parametrize("trap", TRAPS)
def test_random_models(trap):
    for seed in range(10):
        model = untidy_model(seed, [trap])
        model.before(method := model.methods[seed % len(model.methods)])
        assert verdict(model, ce.solve(model.problem, method, time_limit=60)) == "proved", seed


@pytest.mark.parametrize("no_limit", NO_LIMITS)
@pytest.mark.parametrize("count", [1, 7])
def test_no_limit_in_few_samples_or_in_most(no_limit, count):
    limits = ce.Samples(count * [no_limit] + [0.6, 0.8, 0.9] + (7 - count) * [2])
    x = cp.Variable(nonneg=True)
    result = least(-x, event := ce.EventConstraint(x <= limits.expr, limits, 0.9))
    assert (result.status, result.value, event.coverage) == ("optimal", pytest.approx(-0.8), 0.9)


@pytest.mark.parametrize("method", ["auto", "big_m"])
def test_a_huge_demand_that_must_be_met_is_taken_literally(method):
    demand, x = ce.Samples([1, 2, 3, 2e9, 1e9]), cp.Variable(bounds=[0, 1e10])
    result = least(x, ce.EventConstraint(demand.expr <= x, demand, 0.8), method=method)
    assert (result.status, result.value) == ("optimal", pytest.approx(1e9))


@pytest.mark.parametrize("no_limit", [1e13, np.inf])
def test_cvar_on_many_points_ignores_no_limit(no_limit):
    rng = np.random.default_rng(1)
    a, b = rng.uniform(0.5, 1.5, (3000, 3)), np.append(no_limit, rng.uniform(8, 12, 2999))
    samples, x = ce.Samples(a), cp.Variable(3, bounds=[0, 20])
    least(-cp.sum(x), ce.EventConstraint(samples.expr @ x <= b, samples, 0.9), method="cvar")
    assert np.sort(a @ x.value - b)[-300:].mean() == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("method", ["auto", "search", "big_m"])
@pytest.mark.parametrize("far", [1e6, 1e9, 1e12])
def test_circles_in_a_loose_box(far, method):
    centres, x = np.array([[3.0, 9], [8, 2], [15, 15]]), cp.Variable(2, bounds=[-far, far])
    inside = ce.EventConstraint(ce.any_of(*[cp.sum_squares(x - centre) <= 1 for centre in centres]))
    result, right = least(cp.sum(x), inside, method=method), 10 - 2**0.5
    assert result.value == pytest.approx(right, abs=1e-3) and (result.bound or 0) <= right + 1e-4


def test_a_loose_box_needs_no_scip(monkeypatch):
    monkeypatch.setattr("cvxevent.backends.convex.scip.find_spec", lambda _: None)
    test_circles_in_a_loose_box(1e9, "auto")


def test_a_tiny_threshold_beside_millions():
    wish, x = 1e5 * np.array([3, 1, 2.5, 1.5]), cp.Variable(4, nonneg=True)
    result = least(cp.norm1(x - wish), ce.EventConstraint(ce.at_most(2, x >= 1e-7)))
    assert (result.status, result.value) == ("optimal", pytest.approx(2.5e5))


@pytest.mark.parametrize("unit", [1e-9, 1e-6, 1, 1e9])
@pytest.mark.parametrize("far", [10, 1e9])
def test_rows_without_data_in_any_unit(unit, far):
    x = cp.Variable(4, bounds=[-far * unit, far * unit])
    result = least(cp.norm1(x / unit - [1, 2, 3, 4]), ce.EventConstraint(ce.at_least(2, x == 0)))
    assert (result.status, result.value) == ("optimal", pytest.approx(3)) and not x.value[:2].any()


def test_no_limit_on_a_row_of_integers():
    n, limits = cp.Variable(integer=True), np.array([np.inf, np.inf, 2.5, 7.5])
    event = ce.EventConstraint(n <= limits, ce.Samples(np.arange(4)), 0.75)
    assert ce.solve(cp.Problem(cp.Maximize(n), [event, n <= 99, n >= 0]), "big_m").value == 7


def test_scips_dual_reductions_lose_no_optimum_under_indicators():
    model = untidy_model(5514)
    assert ce.solve(model.problem, "indicator", time_limit=60).value == pytest.approx(
        model.best, rel=2e-4
    )


@pytest.mark.parametrize("small", [0, 3])
def test_whole_numbers_that_must_meet_huge_data(small):
    data = 1e7 * np.array([[64, 27], [4, 2], [81, 91], [61, 73], [54, 94], [82, 0]])
    data[-1, -1] = small
    samples, x = ce.Samples(data), cp.Variable(2, bounds=[0, 2e9], integer=True)
    result = least(cp.sum(x), ce.EventConstraint(samples.expr <= x, samples, 4 / 6))
    best = min(data[list(kept)].max(axis=0).sum() for kept in combinations(range(6), 4))
    assert result.status == "optimal" and result.value == pytest.approx(best, rel=1e-4)
