"""Each way in which a solver's word can be false, on a model with a known answer."""

import ast
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from models import EXACT_FORMS, quantile_model, stores
from threshold_models import threshold_model
from unit_models import mixed_model

import cvxevent as ce
from cvxevent.backends.convex import highs

FIVE = np.array([[1, 5], [4, 2], [6, 6], [2, 1], [3, 3.0]])
EXACT = ["auto", *EXACT_FORMS]


def least(cost, *rules, **args):
    return ce.solve(cp.Problem(cp.Minimize(cost), list(rules)), **{"time_limit": 60} | args)


def assert_proved(result, right):
    assert (result.status, result.value) == (
        "optimal",
        pytest.approx(right, rel=2e-4, abs=0 if right else 1e-6),
    )


@pytest.mark.parametrize("method", ["auto", "indicator", "search"])
@pytest.mark.parametrize("integer", [False, True])
def test_a_ray_behind_a_disjunction(method, integer):
    x = cp.Variable(integer=integer)
    assert (
        least(x, ce.EventConstraint(ce.any_of(x >= 5, x <= -1)), method=method).status
        == "unbounded"
    )


def test_a_ray_of_the_relaxation_alone_is_not_one():
    assert_proved(ce.solve(quantile_model(bounds=None).problem, "indicator"), 16)


def test_a_huge_bound_is_not_infinite():
    samples, x = ce.Samples([1, 2, 3]), cp.Variable(bounds=[0, 1e22])
    assert_proved(least(-x, ce.EventConstraint(samples.expr <= x, samples, 1)), -1e22)


@pytest.mark.parametrize("method", EXACT)
def test_costs_far_apart(method):
    samples = ce.Samples(1e7 * np.arange(1, 6))
    plants, buy = cp.Variable(integer=True, bounds=[0, 10]), cp.Variable(bounds=[0, 1e8])
    event = ce.EventConstraint(samples.expr <= 1.5e7 * plants + buy, samples, 0.8)
    front = ce.pareto(
        cp.Problem(cp.Minimize(1e6 * plants + 0.1 * buy), [event]), [0.6, 0.8, 1], method=method
    )
    for result, right in zip(front.results, [2e6, 3e6, 3.5e6], strict=True):
        assert_proved(result, right)
    samples = ce.Samples(FIVE)
    x = cp.Variable(2, bounds=[0, 10])
    short = cp.Variable(bounds=[0, 10])
    event = ce.EventConstraint(samples.expr <= x + short, samples, 0.6)
    assert_proved(least(x[0] + 2 * x[1] + 1e9 * short, event, method=method), 10)


@pytest.mark.parametrize("method", EXACT)
def test_coefficients_far_apart(method):
    samples = ce.Samples(1e9 * np.arange(1, 6))
    share = cp.Variable(bounds=[0, 1])
    cash = cp.Variable(bounds=[0, 1e10])
    assert_proved(
        least(
            cash,
            ce.EventConstraint(samples.expr <= 1e9 * share + cash, samples, 0.8),
            method=method,
        ),
        3e9,
    )
    samples = ce.Samples(np.arange(1, 11))
    large = cp.Variable(bounds=[0, 50])
    small = cp.Variable(bounds=[0, 5e12])
    event = ce.EventConstraint(samples.expr <= large + 1e-12 * small, samples, 0.9)
    assert_proved(least(large, event, method=method), 4)


@pytest.mark.parametrize("size", [1e-5, 1e4, 1e6])
@pytest.mark.parametrize("given_up", [0, 2])
def test_squares_of_any_size(size, given_up):
    data = size * np.random.default_rng(0).gamma(4, 10, size=(12, 3))
    right = min(
        (np.delete(data, gone, 0).max(0) ** 2).sum() for gone in combinations(range(12), given_up)
    )
    samples, x = ce.Samples(data), cp.Variable(3, bounds=[0, 200 * size])
    assert_proved(
        least(cp.sum_squares(x), ce.EventConstraint(samples.expr <= x, samples, 1 - given_up / 12)),
        right,
    )


@pytest.mark.parametrize("solver", [None, "SCS", "SCIP"])
def test_a_large_ball(solver):
    samples, z = ce.Samples(FIVE), cp.Variable(2, nonneg=True)
    event = ce.EventConstraint(samples.expr <= z, samples, 1)
    assert_proved(least(-1e5 * cp.sum(z), cp.norm(z) <= 1e6, event, solver=solver), -1e11 * 2**0.5)


@pytest.mark.parametrize("size", [1e-5, 1, 1e7])
def test_exponential_power_and_semidefinite_cones(size):
    samples, x, matrix = ce.Samples(size * FIVE), cp.Variable(2), cp.Variable((2, 2), PSD=True)
    event = ce.EventConstraint(samples.expr <= x, samples, 1)
    assert_proved(least(-cp.sum(cp.log(10 * size - x)), event), -2 * np.log(4 * size))
    assert_proved(least(cp.sum(cp.power(x, 1.5, approx=False)), event), 2 * (6 * size) ** 1.5)
    assert_proved(least(cp.trace(matrix), matrix[0, 1] >= x[0], event), 12 * size)


@pytest.mark.parametrize("solver", [None, "SCIPY", "SCIP"])
def test_a_constant_that_cancels_most_of_the_cost(solver):
    rng = np.random.default_rng(1)
    size = 1.0 * rng.integers(20000, 40000, 10)
    cost, need = size + rng.integers(0, 10, 10), np.array([0.3, 0.4, 0.5, 0.6, 0.45]) * size.sum()
    choices = np.indices([2] * 10).reshape(10, -1).T
    right = (choices @ cost)[choices @ size >= need[2]].min() - np.floor(need[2])
    samples, z = ce.Samples(need), cp.Variable(10, boolean=True)
    event = ce.EventConstraint(samples.expr <= size @ z, samples, 0.8)
    assert_proved(least(cost @ z - np.floor(need[2]), event, solver=solver), right)


@pytest.mark.parametrize("method", EXACT)
def test_the_margin_cuts_off_nothing(method):
    w = cp.Variable(4, bounds=[0, 1])
    assert_proved(
        least(
            cp.max(w), cp.sum(w) == 1, ce.EventConstraint(ce.at_most(2, w >= 1e-5)), method=method
        ),
        0.5,
    )
    samples, x = ce.Samples([[4.99995, 9], [6, 2], [1, 8], [7, 3]]), cp.Variable(bounds=[0, 10])
    event = ce.EventConstraint(
        ce.implies(samples.expr[:, 0] >= 5, samples.expr[:, 1] <= x), samples, 1
    )
    assert_proved(least(x, event, method=method), 3)
    assert_proved(least(x, x <= 1.00005, ce.EventConstraint(ce.not_(x <= 1)), method=method), 1)


def test_a_given_margin_is_kept_and_the_bound_is_for_every_accepted_point():
    x = cp.Variable(bounds=[0, 10])
    result = least(x, ce.EventConstraint(ce.not_(x <= 1), margin=0.5))
    assert (result.status, result.value, result.bound) == (
        "feasible",
        1.5,
        pytest.approx(1, abs=1e-5),
    )
    assert "margin" in result.message


def test_a_given_tol_is_part_of_the_proof():
    model = quantile_model(tol=0.01)
    result = ce.solve(model.problem)
    model.x.value = 15.841
    assert model.event.value() and result.bound <= 15.841


def test_a_point_that_only_the_tolerance_accepts_is_not_called_infeasible():
    model = quantile_model(bounds=(0, 16 - 1e-5))
    assert_proved(ce.solve(model.problem), 16)
    assert model.event.value()


@pytest.mark.parametrize("method", [*EXACT, "hard", "cvar", "search"])
def test_every_method_gives_up_a_weight_within_the_slack(method):
    model = quantile_model([1, 2, 50], 1.0, bounds=(0, 10), weights=[1, 1, 1e-17])
    assert ce.solve(model.problem, method).value == pytest.approx(2)


@pytest.mark.parametrize("method", [*EXACT, "hard", "search"])
@pytest.mark.parametrize("weight", [1e-8, 1e-10, 3e-12])
def test_a_tiny_risk_is_kept(method, weight):
    weights = [0.5, 0.5 - weight, weight]
    model = quantile_model([1, 2, 50], 1 - weight / 3, bounds=(0, 99), weights=weights)
    assert ce.solve(model.problem, method).value == pytest.approx(50)


@pytest.mark.parametrize("method", ["big_m", "auto"])
@pytest.mark.parametrize("lie", ["infeasible", "unbounded", "bound"])
def test_a_false_claim_is_void_and_the_solve_goes_on(monkeypatch, lie, method):
    honest = highs.Highs.solve

    def solve(self, confirm=True):
        answer = honest(self, confirm)
        if answer.bound is None:
            return answer
        return replace(answer, bound=2 * answer.bound) if lie == "bound" else highs.Answer(lie, lie)

    monkeypatch.setattr(highs.Highs, "solve", solve)
    model = stores(n=5, alpha=0.6)
    assert_proved(ce.solve(model.problem, method), model.best)


def test_only_the_judge_admits_a_claim():
    callers = {
        path.name
        for path in Path(ce.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Attribute) and node.attr in ("admit", "admit_ray")
    }
    assert callers == {"judge.py"}


def test_plain_solve_is_scaled():
    for scale in (1e-3, 1e8):
        model = stores(scale=scale)
        assert model.problem.solve() == pytest.approx(model.best, rel=1e-4)


@pytest.mark.parametrize("seed", range(16))
@pytest.mark.slow
def test_a_tiny_threshold_does_not_set_the_scale(seed):
    model = threshold_model(seed)
    assert_proved(ce.solve(model.problem, time_limit=60), model.by_hand.solve("SCIP"))


def test_no_bound_is_taken_from_entries_fourteen_orders_apart():
    model = mixed_model(3581)
    result = ce.solve(model.problem, "hull", time_limit=60)
    assert result.value is not None and (
        result.bound is None or result.bound <= model.best * (1 + 2e-4)
    )


def test_infeasible_at_a_thresholds_scale_is_tried_at_a_wider_one():
    model = threshold_model(599)
    assert_proved(ce.solve(model.problem, "indicator", time_limit=60), model.by_hand.solve("HIGHS"))


@pytest.mark.parametrize(
    ("n", "k", "tiny"), [(4, 2, 1e-5), (25, 3, 1e-6), (5, 2, 1e-7), (8, 3, 1e-9)]
)
def test_a_few_shares_above_a_tiny_threshold(n, k, tiny):
    w, cost = cp.Variable(n, bounds=[0, 1]), np.linspace(1, 3, n)
    result = least(
        cost @ cp.square(w), cp.sum(w) == 1, ce.EventConstraint(ce.at_most(k, w >= tiny))
    )
    assert_proved(result, 1 / (1 / cost[:k]).sum())


@pytest.mark.parametrize("method", ["auto", "big_m", "gdp_big_m"])
def test_a_shortage_that_is_tiny_in_most_samples(method):
    demand, stock = ce.Samples(FIVE), cp.Variable(2, bounds=[0, 10])
    short = demand.variable(2, bounds=[0, 10])
    rules = short + stock[None] >= demand.expr, ce.EventConstraint(short <= 1e-9, demand, 0.6)
    assert_proved(least(cp.sum(stock), *rules, method=method), 7)
