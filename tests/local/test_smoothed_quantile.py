"""The search on the smoothed quantile, against closed forms, grids and published values."""

import cvxpy as cp
import numpy as np
import pytest
import reliability

import cvxevent as ce


def solved(goal, *rules, method="search"):
    result = ce.solve(cp.Problem(goal, list(rules)), method, time_limit=60)
    assert (result.status, result.solver) == ("feasible", "SLSQP")
    return result


def test_youn_and_choi():
    model = reliability.build()
    assert solved(model.problem.objective, model.safe).value == pytest.approx(6.700868, rel=1e-5)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("bounds", [[0, 50], [0, 1e7], [0, np.inf]])
def test_the_least_perimeter_for_a_random_area(unit, weighted, bounds):
    rng = np.random.default_rng(0)
    area = ce.Samples(rng.gamma(9, unit**2, 3000), rng.random(3000) if weighted else None)
    x = cp.Variable(2, bounds=[bounds[0], bounds[1] * unit])
    needed = np.quantile(area.points, 0.95, weights=area.weights, method="inverted_cdf")
    result = solved(
        cp.Minimize(cp.sum(x)), ce.EventConstraint(x[0] * x[1] >= area.expr, area, 0.95)
    )
    assert result.value == pytest.approx(2 * needed**0.5, rel=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_any_logic_is_no_worse_than_a_grid(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(2, bounds=[0, 10])
    xi = ce.Samples(rng.normal(0, 0.2, (2000, 2)))
    centres = rng.uniform(1, 9, (4, 2))
    target = rng.uniform(0, 10, 2)
    inside = [cp.sum(cp.square(xi.expr + x[None] - centre), axis=1) <= 3 for centre in centres]
    event = ce.EventConstraint(ce.any_of(*inside[:3]) & ce.not_(inside[3]), xi, 0.9)
    grid = np.stack(np.meshgrid(*[np.linspace(0, 10, 41)] * 2), axis=-1).reshape(-1, 1, 2)
    holds = [((xi.points + grid - centre) ** 2).sum(axis=2) <= 3 for centre in centres]
    best = (
        ((grid[:, 0] - target) ** 2)
        .sum(axis=1)[(np.any(holds[:3], axis=0) & ~holds[3]).mean(axis=1) >= 0.9]
        .min()
    )
    assert solved(cp.Minimize(cp.sum_squares(x - target)), event).value <= best + 1e-6


def test_variables_in_units_and_boxes_far_apart():
    area = ce.Samples(np.linspace(1, 10, 2001))
    a = cp.Variable(bounds=[0, 1e12])
    b = cp.Variable(bounds=[0, 0.01])
    result = solved(
        cp.Minimize(a / 1e6 + 1e3 * b), ce.EventConstraint(a * b / 1e3 >= area.expr, area, 0.8)
    )
    assert result.value == pytest.approx(2 * 8.2**0.5, rel=1e-4)


def test_a_long_tail_that_no_design_meets_everywhere():
    load, x = ce.Samples(np.random.default_rng(0).pareto(1, 5000)), cp.Variable(2, bounds=[0, 4])
    result = solved(cp.Minimize(cp.sum(x)), ce.EventConstraint(x[0] * x[1] >= load.expr, load, 0.9))
    assert result.value == pytest.approx(2 * np.sort(load.points)[4499] ** 0.5, rel=1e-5)


def test_the_users_start_leads_to_a_well_that_no_other_finds():
    xi = ce.Samples(np.random.default_rng(0).uniform(-1, 1, 2000))
    x = cp.Variable(bounds=[0, 1000], value=777.5)
    result = solved(
        cp.Minimize(x), ce.EventConstraint(cp.exp(-((x + xi.expr / 10 - 777) ** 2)) >= 0.5, xi, 0.9)
    )
    assert result.value == pytest.approx(777 - np.log(2) ** 0.5 + 0.08, abs=0.01)


def test_an_ordinary_constraint_gets_its_price():
    area, x = ce.Samples(np.linspace(1, 10, 2000)), cp.Variable(2, bounds=[0, 10])
    solved(
        cp.Minimize(cp.sum(x)),
        ce.EventConstraint(x[0] * x[1] >= area.expr, area, 1),
        narrow := x[0] <= 2,
    )
    assert narrow.dual_value == pytest.approx(10 / 2**2 - 1, rel=1e-4)


def test_with_no_proof_in_reach_the_default_route_returns_and_beats_cvar():
    days = ce.Samples(np.random.default_rng(0).normal(1, 0.2, (5000, 12)))
    w = cp.Variable(12)
    level = cp.Variable()
    rules = w >= 0, cp.sum(w) == 1, ce.EventConstraint(days.expr @ w >= level, days, 0.95)
    result = solved(cp.Maximize(level), *rules, method=None)
    assert "No proof was tried" in result.message and "time limit" not in result.message
    assert result.value > ce.solve(cp.Problem(cp.Maximize(level), list(rules)), "cvar").value + 0.02


def test_an_unbounded_model_is_still_found_out():
    xi = ce.Samples(np.random.default_rng(0).normal(1, 0.1, (2000, 10)))
    x = cp.Variable(10, nonneg=True)
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [ce.EventConstraint(xi.expr @ x >= 1, xi, 0.8)])
    assert ce.solve(problem, time_limit=60).status == "unbounded"
