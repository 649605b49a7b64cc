"""Inputs that a solver would crash on, misread, or answer in other units."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from models import stores

import cvxevent as ce


def test_more_equalities_than_variables():
    s = ce.Samples(np.random.default_rng(0).normal(1, 0.1, (3000, 10)))
    x = cp.Variable(10, bounds=[0, 5])
    rules = [x[:, None] == x[None, :], ce.EventConstraint(s.expr @ x >= 10, s, 0.9)]
    result = ce.solve(cp.Problem(cp.Minimize(cp.sum(x)), rules), "search", time_limit=20)
    assert result.value == pytest.approx(100 / np.sort(s.points.sum(axis=1))[300], rel=1e-4)


def test_a_concave_cost_that_is_infinitely_steep_at_the_start():
    x, s = cp.Variable(2, bounds=[0, 4]), ce.Samples(np.arange(1.0, 5))
    problem = cp.Problem(
        cp.Minimize(cp.sum(cp.sqrt(x)) + x[0]), [ce.EventConstraint(cp.sum(x) >= s.expr, s, 0.75)]
    )
    assert ce.solve(problem).value == pytest.approx(3**0.5, abs=1e-3)


@pytest.mark.parametrize("is_convex", [True, False])
def test_cvxpys_logic(is_convex):
    a, b, x = cp.Variable(boolean=True), cp.Variable(boolean=True), cp.Variable(2, bounds=[1, 2])
    cost = (x[0] if is_convex else x[0] * x[1]) - a - 2 * b
    rules = [ce.EventConstraint(ce.any_of(cp.logic.implies(a, ~b) == 1, x[0] >= 3))]
    assert ce.solve(cp.Problem(cp.Minimize(cost), rules)).value == pytest.approx(-1, abs=1e-5)


def test_threads_leave_the_warning_filters_alone():
    def solve(seed):
        s = ce.Samples(np.random.default_rng(seed).normal(1, 0.1, 300))
        x = cp.Variable(2, bounds=[0.1, 5])
        ce.solve(
            cp.Problem(
                cp.Minimize(cp.sum(x)), [ce.EventConstraint(s.expr * x[0] * x[1] >= 1, s, 0.9)]
            ),
            "search",
        )

    solve(0)
    before = list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(solve, range(6)))
    assert warnings.filters == before


@pytest.mark.parametrize("option", ["objective_bound", "mip_abs_gap"])
def test_an_option_in_the_objectives_units_is_refused(option):
    with pytest.raises(ce.EventError, match=option):
        ce.solve(stores().problem, "big_m", "HIGHS", **{option: 100.0})


@pytest.mark.parametrize("method", ["auto", "big_m", "cvar", "search"])
def test_duals_agree_with_finite_differences_for_fixed_variables_too(method):
    def solved(level, cap):
        s, x = ce.Samples(np.arange(1, 21)), cp.Variable(3, bounds=[0, 100])
        rules = [x[0] == level, x[1] <= cap]
        event = ce.EventConstraint(s.expr <= cp.sum(x), s, 0.8)
        return ce.solve(
            cp.Problem(cp.Minimize([1, 2, 3.5] @ x), [*rules, event]), method
        ).value, rules

    value, rules = solved(10, 2)
    slopes = [(value - solved(*moved)[0]) / 0.1 for moved in ((10.1, 2), (10, 2.1))]
    assert [float(rule.dual_value) for rule in rules] == pytest.approx(slopes, abs=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_branching_on_ipopt_against_enumeration(seed):
    rng = np.random.default_rng(seed)
    n = cp.Variable(3, integer=True, bounds=[0, 4])
    y = cp.Variable(bounds=[0, 9])
    target, weights = rng.uniform(0, 4, 3), rng.uniform(0.5, 2, 3)
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(n - target) + y), [cp.exp(weights @ n / 5) <= y + 2]
    )
    grid = np.array(list(np.ndindex(5, 5, 5)))
    best = (
        ((grid - target) ** 2).sum(axis=1) + np.maximum(np.exp(grid @ weights / 5) - 2, 0)
    ).min()
    assert ce.solve(problem, solver="IPOPT").value == pytest.approx(best, rel=2e-4)
