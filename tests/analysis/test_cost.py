"""What a design costs on new samples, against closed forms and against the model written on those
samples.
"""

from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest

import cvxevent as ce


def draws(seed, *shape):
    return np.random.default_rng(seed).gamma(4, 10, shape)


def rush_orders(samples, stock, top=np.inf):
    rush = samples.variable(bounds=[0, top])
    return stock + 5 * samples.expect(rush), [
        ce.EventConstraint(stock + rush >= samples.expr[:, 0], samples, 0.9)
    ]


def limited_rush(samples, stock):
    return rush_orders(samples, stock, top=5)


def squares(samples, stock):
    rush = samples.variable(nonneg=True)
    served = ce.EventConstraint(stock + rush >= samples.expr[:, 0], samples, 0.8)
    return stock + cp.sum_squares(rush) / samples.size + samples.expect(samples.expr[:, 1]), [
        served
    ]


def two_ways(samples, stock):
    rush, hired = samples.variable(bounds=[0, 200]), samples.variable(boolean=True)
    served = ce.any_of(stock + rush >= samples.expr[:, 0], hired)
    return stock + samples.expect(3 * rush + cp.multiply(samples.expr[:, 1], hired)), [
        ce.EventConstraint(served, samples, 0.9)
    ]


def two_stores(samples, stock):
    ship, rush = samples.variable(2, nonneg=True), samples.variable(bounds=[0, 200])
    rules = [
        cp.sum(ship, axis=1) <= stock + rush,
        ce.EventConstraint(ship >= samples.expr, samples, [0.8, 0.9], each=True),
    ]
    return stock + 4 * cp.mean(rush), rules


def two_events(samples, stock):
    ship, rush = samples.variable(2, nonneg=True), samples.variable(bounds=[0, 200])
    events = [
        ce.EventConstraint(ship[:, j] >= samples.expr[:, j], samples, 0.8 + j / 10)
        for j in range(2)
    ]
    return stock + 4 * cp.mean(rush), [*events, cp.sum(ship, axis=1) <= stock + rush]


def on_some_days(samples, stock):
    rush = samples.variable(nonneg=True)
    served = ce.EventConstraint(
        stock + rush >= samples.expr[:, 0], samples, 0.8, given=samples.expr[:, 1] >= 30
    )
    return stock + 5 * samples.expect(rush), [served]


def priced_reliability(samples, stock):
    return stock - 300 * ce.probability(samples.expr[:, 0] <= stock, samples), []


def no_recourse(samples, stock):
    shortage = samples.expect(cp.pos(samples.expr[:, 0] - stock))
    return stock + 3 * shortage, [ce.EventConstraint(samples.expr[:, 1] <= stock, samples, 0.01)]


def at_a_design(build, data, sense=cp.Minimize):
    stock = cp.Variable(bounds=[0, 300], value=35.0)
    cost, rules = build(ce.Samples(data), stock)
    return cp.Problem(sense(cost if sense is cp.Minimize else -cost), rules), stock, rules


@pytest.mark.parametrize(
    "build",
    [
        rush_orders,
        squares,
        two_ways,
        two_stores,
        two_events,
        on_some_days,
        priced_reliability,
        no_recourse,
    ],
)
def test_the_cost_is_that_of_the_model_on_the_new_samples(build):
    new = draws(1, 30, 2)
    problem, _, rules = at_a_design(build, draws(0, 12, 2))
    again, stock, _ = at_a_design(build, new)
    right = ce.solve(cp.Problem(again.objective, [*again.constraints, stock == 35]), time_limit=60)
    check = ce.validate(problem, new, constraint=rules[0] if build is two_events else None)
    assert right.status == "optimal" and check.cost == pytest.approx(right.value, rel=3e-4)


def test_the_best_coverage_stands_in_for_a_level_out_of_reach():
    new = draws(1, 300, 2)
    short = np.maximum(new[:, 0] - 35, 0)
    with ThreadPoolExecutor(2) as pool:
        check = ce.validate(
            at_a_design(limited_rush, draws(0, 20, 2), cp.Maximize)[0], new, executor=pool
        )
    assert check.coverage == pytest.approx(np.mean(short <= 5)) and "cost" in str(check)
    assert check.cost == pytest.approx(-35 - 5 * np.mean(short * (short <= 5)))


def test_a_cost_that_is_no_mean_or_cannot_be_paid():
    samples, stock = ce.Samples(draws(0, 10)), cp.Variable(value=35.0)
    rush = samples.variable(bounds=[0, 40])
    served = ce.EventConstraint(stock + rush >= samples.expr, samples, 0.9)
    assert (
        ce.validate(cp.Problem(cp.Minimize(stock + cp.max(rush)), [served]), draws(1, 50)).cost
        is None
    )
    rules = [served, rush >= samples.expr - 45]
    assert (
        ce.validate(cp.Problem(cp.Minimize(stock + cp.mean(rush)), rules), [10.0, 20, 500]).cost
        == np.inf
    )


@pytest.mark.parametrize("stores", [3, 6])
def test_roots_that_share_variables_get_one_choice(stores):
    samples = ce.Samples(draws(0, 20, stores))
    stock = cp.Variable(value=38.0 * stores)
    new = draws(1, 100, stores)
    ship = samples.variable(stores, nonneg=True)
    rules = [
        cp.sum(ship, axis=1) <= stock,
        ce.EventConstraint(ship >= samples.expr, samples, 0.9, each=True),
    ]
    coverage = ce.validate(cp.Problem(cp.Minimize(stock), rules), new).coverage
    most = np.mean(np.cumsum(np.sort(new), axis=1) <= stock.value)
    assert coverage.mean() == pytest.approx(most) and coverage.min() >= most - (
        0.01 if stores == 3 else 0.03
    )


def storage(data, size):
    hours = ce.Samples(data)
    level, bought, shed = (hours.variable(nonneg=True) for _ in range(3))
    rules = [
        level <= cp.hstack([0, level[:-1]]) + hours.expr[:, 0] - hours.expr[:, 1] + bought + shed
    ]
    rules += [level <= size, bought <= 10, shed <= 200, ce.EventConstraint(shed <= 0, hours, 0.8)]
    return cp.Problem(cp.Minimize(size + 2 * cp.sum(bought)), rules)


def test_a_series_gets_a_coverage_and_a_cost_and_no_interval():
    size, new = cp.Variable(value=30.0), draws(1, 24, 2)
    problem = storage(draws(0, 24, 2), size)
    check = ce.validate(problem, new)
    again = storage(new, cp.Constant(30.0))
    assert check.cost == pytest.approx(ce.solve(again).value, rel=2e-4)
    levels = np.arange(1, 25) / 24
    assert check.coverage == pytest.approx(
        levels[np.isfinite(ce.pareto(again, levels).values)].max()
    )
    assert check.interval is None and "series" in str(check)
    assert not ce.calibrate(problem, new).certified
    with pytest.raises(ce.EventError, match="same length, 24"):
        ce.validate(problem, draws(1, 25, 2))


@pytest.mark.slow
def test_calibration_takes_the_certified_design_that_is_cheapest_on_the_held_out_samples():
    (problem, stock, _), new = at_a_design(rush_orders, draws(0, 40, 2)), draws(1, 200, 2)

    def cost(stock):
        return stock + 5 * np.sort(np.maximum(new[:, 0] - stock, 0))[:180].sum() / 200

    found = ce.calibrate(problem, new)
    assert found.certified and found.cost == pytest.approx(cost(stock.value))
    designs = ce.pareto(problem, np.arange(30, 41) / 40).solutions
    assert found.cost <= min(cost(design[stock]) for design in designs) + 1e-6


def test_a_rule_for_shared_variables_is_certified_on_other_samples_than_it_was_fitted_on():
    samples, stock = ce.Samples(draws(0, 20, 2)), cp.Variable(bounds=[0, 500])
    ship = samples.variable(2, nonneg=True)
    rules = [
        cp.sum(ship, axis=1) <= stock,
        ce.EventConstraint(ship >= samples.expr, samples, 0.7, each=True),
    ]
    found = ce.calibrate(cp.Problem(cp.Minimize(stock), rules), draws(1, 200, 2))
    assert found.certified and "on 160 held out" in str(found)
    assert np.mean(np.cumsum(np.sort(draws(2, 100_000, 2)), axis=1) <= stock.value) >= 0.7
