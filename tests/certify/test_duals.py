"""Ordinary constraints get the multipliers of the problem with the final pattern fixed."""

import cvxpy as cp
import heated_plate
import numpy as np
import pytest
from models import EXACT_FORMS

import cvxevent as ce

METHODS = ["auto", "decompose", "search", "hard", "cvar", *EXACT_FORMS]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("unit", [1, 1e7])
@pytest.mark.parametrize("with_integer", [False, True])
def test_the_shadow_price_of_a_cap(method, unit, with_integer):
    load, g = ce.Samples(unit * np.linspace(5, 10, 10)), cp.Variable(2, bounds=[0, 20 * unit])
    extra = cp.Variable(boolean=True) if with_integer else 0
    rules = [
        cap := g[0] <= 4 * unit,
        ce.EventConstraint(cp.sum(g) + unit * extra >= load.expr, load, 0.9),
    ]
    ce.solve(cp.Problem(cp.Minimize(g[0] + 3 * g[1] + unit * extra), rules), method)
    assert cap.dual_value == pytest.approx(2)


@pytest.mark.parametrize("method", ["auto", "search", "big_m"])
def test_rows_of_one_point_under_decomposition(method):
    load, capacity = ce.Samples([3.0, 9, 5, 7]), cp.Variable(bounds=[0, 20])
    made = load.variable(bounds=[0, 20])
    rules = [within := made <= capacity, ce.EventConstraint(made / 2 >= load.expr, load, 0.75)]
    ce.solve(cp.Problem(cp.Minimize(5 * capacity), rules), method)
    assert within.dual_value == pytest.approx([0, 0, 0, 5])


@pytest.mark.parametrize("method", ["auto", "search", "big_m"])
def test_equalities_and_cones_agree_with_cvxpy(method):
    data, x = ce.Samples([1.0, 2, 9]), cp.Variable(3, bounds=[-20, 20])
    rules = [cp.sum(x) == 1, cp.SOC(cp.Constant(2.2), x[:2])]
    goal = cp.Minimize(cp.sum_squares(x - [0, 5, 1]))
    cp.Problem(goal, [*rules, x[0] >= 2]).solve(solver="CLARABEL")
    right = [np.hstack([np.ravel(v.value) for v in rule.dual_variables]) for rule in rules]
    ce.solve(cp.Problem(goal, [*rules, ce.EventConstraint(data.expr <= x[0], data, 0.6)]), method)
    for rule, expected in zip(rules, right, strict=True):
        assert np.hstack([np.ravel(v.value) for v in rule.dual_variables]) == pytest.approx(
            expected, rel=1e-3
        )


@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.slow
def test_eliminated_equalities_get_theirs_back(linear):
    problem = heated_plate.build(1.0, linear=linear, n=20).problem
    ce.solve(problem, "hard")
    right = problem.constraints[0].dual_value
    ce.solve(problem, "search")
    assert problem.constraints[0].dual_value == pytest.approx(right, abs=0.02 * np.abs(right).max())


@pytest.mark.parametrize("solver", [None, "SCIP", "SCS", "HIGHS"])
def test_a_multiplier_is_never_stale(solver):
    data, x, floor = ce.Samples([1, 2, 3]), cp.Variable(), cp.Parameter(value=5.0)
    rules = [above := x >= floor, x <= 60, ce.EventConstraint(data.expr <= x, data, 1)]
    problem = cp.Problem(cp.Minimize(x**2), rules)
    ce.solve(problem)
    floor.value = 50.0
    ce.solve(problem, solver=solver)
    assert above.dual_value == pytest.approx(100, rel=1e-4)
    floor.value = 70.0
    assert ce.solve(problem, solver=solver).status == "infeasible" and above.dual_value is None


def test_a_point_that_is_carried_over_from_other_origins_gets_its_prices():
    unit = 1e6
    x, radius = cp.Variable(3, bounds=[0, 30 * unit]), cp.Parameter(value=4.5 * unit)
    demand = ce.Samples(np.random.default_rng(0).uniform(0, 5, (5, 2)) * unit)
    near = cp.norm(x[1:] - 7 * unit) <= radius
    served = ce.EventConstraint(demand.expr <= x[:2], demand, 0.8)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [near, served])
    value, price = ce.solve(problem).value, near.dual_value
    radius.value += 0.01 * unit
    assert price == pytest.approx((value - ce.solve(problem).value) / (0.01 * unit), rel=1e-3)
