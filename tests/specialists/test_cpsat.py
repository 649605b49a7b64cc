"""CP-SAT on a grid, against enumeration, published optima and branch and cut."""

import cvxpy as cp
import numpy as np
import pytest
from specialist_models import grid_model

import cvxevent as ce

pytest.importorskip("ortools")


@pytest.fixture(autouse=True)
def however_small(monkeypatch):
    monkeypatch.setattr("cvxevent.cpsat.loop.FEWEST_CLAUSES", 0)


@pytest.mark.parametrize("seed", range(20))
def test_random_differences_against_enumeration(seed):
    model = grid_model(seed)
    assert model.verdict(ce.solve(model.problem, time_limit=60)) == "proved"


def shop(unit=1.0):
    """Fisher and Thompson's 6 by 6, whose least makespan is 55."""
    route = np.array(
        [
            [int(k) for k in job]
            for job in ["201354", "124503", "235014", "102345", "214503", "135042"]
        ]
    )
    digits = ["136736", "85aaa4", "548917", "555389", "935431", "339a41"]
    takes = np.array([[int(k, 16) for k in job] for job in digits])
    takes = unit * np.take_along_axis(takes, route.argsort(axis=1), axis=1)
    start = cp.Variable((6, 6), nonneg=True)
    job = np.arange(6)[:, None]
    (i, j) = np.triu_indices(6, 1)
    end = start + takes
    in_turn = ce.EventConstraint(ce.any_of(end[i] <= start[j], end[j] <= start[i], each=True))
    return cp.Problem(
        cp.Minimize(cp.max(end)), [end[job, route[:, :-1]] <= start[job, route[:, 1:]], in_turn]
    )


@pytest.mark.parametrize("unit", [1, 1 / 60, np.pi, 1e-5])
def test_a_job_shop_in_any_unit(unit):
    result = ce.solve(shop(unit), time_limit=60)
    assert (result.status, result.method) == ("optimal", "cpsat")
    assert result.value == pytest.approx(55 * unit, rel=1e-6)


def test_without_the_extra_branch_and_cut_proves_it(monkeypatch):
    monkeypatch.setattr("cvxevent.cpsat.loop.has_cpsat", lambda: False)
    problem = shop()
    problem = cp.Problem(problem.objective, [*problem.constraints, problem.objective.expr <= 70])
    result = ce.solve(problem, time_limit=60)
    assert (result.status, result.solver, result.value) == ("optimal", "HIGHS", pytest.approx(55))


def test_an_odd_cycle_of_sums_has_its_optimum_at_halves():
    x = cp.Variable(3, bounds=[0, 5])
    pairs = [ce.any_of(x[i] + x[i - 1] <= 1, x[i] + x[i - 1] >= 11) for i in range(3)]
    result = ce.solve(cp.Problem(cp.Maximize(cp.sum(x)), [ce.EventConstraint(pairs)]))
    assert (result.status, result.method, result.value) == ("optimal", "cpsat", pytest.approx(1.5))


def test_rows_with_no_argument_for_a_grid_stay_with_branch_and_cut():
    x = cp.Variable(2, bounds=[0, 5])
    either = ce.EventConstraint(ce.any_of(3 * x[0] + x[1] <= 1, x[0] >= 6) & (x[0] + 5 * x[1] <= 1))
    result = ce.solve(cp.Problem(cp.Maximize(cp.sum(x)), [either]))
    assert (result.status, result.solver, result.value) == (
        "optimal",
        "HIGHS",
        pytest.approx(3 / 7),
    )


@pytest.mark.parametrize("is_weighted", [False, True])
def test_a_binary_knapsack_against_enumeration(is_weighted):
    rng = np.random.default_rng(0)
    sizes = ce.Samples(
        rng.uniform(1, 9, (30, 10)), rng.uniform(0.1, 1, 30) if is_weighted else None
    )
    x, profit = cp.Variable(10, boolean=True), rng.uniform(1, 9, 10)
    picks = np.arange(1024)[:, None] >> np.arange(10) & 1
    best = (picks @ profit)[(picks @ sizes.points.T <= 25) @ sizes.weights >= 0.8 - 1e-9].max()
    result = ce.solve(
        cp.Problem(cp.Maximize(profit @ x), [ce.EventConstraint(sizes.expr @ x <= 25, sizes, 0.8)])
    )
    assert (result.status, result.method, result.value) == ("optimal", "cpsat", pytest.approx(best))


def test_branch_and_cut_beside_it_may_prove_first(monkeypatch):
    monkeypatch.setattr("cvxevent.cpsat.loop._HEAD_START", 0.0)
    rng = np.random.default_rng(0)
    x, cost = cp.Variable((40, 40), boolean=True), rng.uniform(1, 9, (40, 40))
    rules = [
        cp.sum(x, axis=0) == 1,
        cp.sum(x, axis=1) == 1,
        ce.EventConstraint(ce.any_of(x[0, 0] >= 1, x[1, 1] >= 1)),
    ]
    problem = cp.Problem(cp.Minimize(cp.sum(cp.multiply(cost, x))), rules)
    result = ce.solve(problem, time_limit=60)
    assert (result.status, result.value) == (
        "optimal",
        pytest.approx(ce.solve(problem, "big_m").value, rel=1e-4),
    )
