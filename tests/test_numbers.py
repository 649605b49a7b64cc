"""Probabilities and indicators in objectives and constraints, and `given=`, against enumeration."""

import itertools
import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import cvxevent as ce

GRID = np.array(list(itertools.product(range(5), repeat=2)))


def least(cost, *rules, method=None):
    return ce.solve(cp.Problem(cp.Minimize(cost), list(rules)), method, time_limit=60)


def random_number(rng, x, samples, depth=1):
    """An expression, and its value at each design of the grid."""
    (a, b), data = rng.integers(-2, 3, (2, 2)) + np.eye(2, dtype=int) * 3, samples.points
    first, second = a @ x <= samples.expr[:, 0], b @ x >= samples.expr[:, 1]
    is_first, is_second = (GRID @ a)[:, None] <= data[:, 0], (GRID @ b)[:, None] >= data[:, 1]
    event, truth = [
        (first, is_first),
        (ce.all_of(first, second), is_first & is_second),
        (ce.xor(first, second), is_first ^ is_second),
        (ce.not_(first), ~is_first),
        (ce.implies(data[:, 0] > 5, second), (data[:, 0] <= 5) | is_second),
    ][rng.integers(5)]
    kind = rng.integers(4 + 2 * depth)
    if kind == 0:
        return ce.probability(event, samples), truth @ samples.weights
    if kind == 1:
        weights = samples.weights * (data[:, 1] >= np.median(data[:, 1]))
        given = samples.expr[:, 1] >= np.median(data[:, 1]) if rng.random() < 0.5 else weights > 0
        return ce.probability(event, samples, given), truth @ weights / weights.sum()
    if kind == 2:
        prices = rng.uniform(-1, 1, samples.size)
        return prices @ ce.indicator(event), truth @ prices
    if kind == 3:
        return cp.sum(ce.indicator(x == (target := rng.integers(5, size=2)))) / 2, (
            target == GRID
        ).mean(axis=1)
    inner, values = random_number(rng, x, samples, depth - 1)
    if kind == 4:
        return ce.indicator(inner >= 0.437), 1.0 * (values >= 0.437)
    return ce.probability(9 * inner <= samples.expr[:, 0] + 0.0713, samples), (
        9 * values[:, None] <= data[:, 0] + 0.0713
    ) @ samples.weights


@pytest.mark.parametrize("seed", range(40))
def test_random_numbers_against_enumeration(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(2, integer=True, bounds=[0, 4])
    samples = ce.Samples(
        rng.integers(0, 12, (5, 2)) + 0.5, rng.integers(1, 4, 5) if seed % 3 else None
    )
    (p, p_values), (q, q_values), (r, r_values) = (random_number(rng, x, samples) for _ in range(3))
    price, weight, limit = rng.uniform(-1, 1, 2), rng.choice([-6, 6]), rng.uniform(0.1, 0.7)
    rule, is_met = [
        (q >= limit, q_values >= limit),
        (1 - q >= limit, 1 - q_values >= limit),
        (cp.abs(q - r) <= limit / 2, np.abs(q_values - r_values) <= limit / 2),
        (q + p <= limit + x[0] / 5, q_values + p_values <= limit + GRID[:, 0] / 5),
    ][seed % 4]
    costs = np.where(is_met, GRID @ price + weight * p_values, np.inf)
    result = least(price @ x + weight * p, rule, method=[None, None, "big_m"][seed % 3])
    assert result.value == pytest.approx(costs.min(), abs=1e-5) and result.status in (
        "optimal",
        "infeasible",
    )
    if result.status == "optimal":
        place = int(np.round(x.value) @ [5, 1])
        assert [p.value, q.value] == pytest.approx([p_values[place], q_values[place]])


@pytest.mark.parametrize("unit", [1e-3, 1, 1e5])
def test_no_point_counts_as_both_true_and_false(unit):
    scores = ce.Samples(unit * np.array([50.0, 60, 70, 80, 55, 65, 75, 85]))
    marks = cp.Variable(2, bounds=[0, 99 * unit])
    rates = [
        ce.probability(scores.expr >= marks[g], scores, given=np.arange(8) // 4 == g)
        for g in (0, 1)
    ]
    result = least(cp.sum(cp.abs(marks / unit - 62)), rates[0] == rates[1])
    assert rates[0].value == rates[1].value and result.value == pytest.approx(2, rel=1e-3)
    result = least(marks[0] / unit, rates[0] <= 0.5, rates[0] >= 0.25)
    assert rates[0].value == 0.5 and result.value == pytest.approx(60, rel=1e-3)


def stock_model():
    demand = ce.Samples(np.random.default_rng(0).gamma(4, 10, (40, 2)))
    return demand, cp.Variable(2, bounds=[0, 200])


def test_a_bound_on_a_probability_is_the_event_constraint():
    (demand, stock), level = stock_model(), cp.Parameter(value=0.9)
    plain = least(cp.sum(stock), ce.EventConstraint(demand.expr <= stock, demand, 0.9))
    served = ce.probability(demand.expr <= stock, demand)
    for rule in (served >= 0.9, 1 - served <= 0.1, served >= level):
        result = least(cp.sum(stock), rule)
        assert (result.value, len(result.history)) == (
            pytest.approx(plain.value),
            len(plain.history),
        )
    problem = cp.Problem(cp.Minimize(cp.sum(stock)), [(served >= 0.9).set_label("Served")])
    assert problem.solve() == pytest.approx(plain.value) and served.value == 0.9
    assert ce.pareto(problem, [0.9], constraint=" served").values == pytest.approx([plain.value])
    assert ce.reformulate(problem).solve("HIGHS") == pytest.approx(plain.value, rel=2e-4)
    assert ce.explain(problem)["auto"].applicable and "is feasible" in str(ce.diagnose(problem))


def test_each_column_has_a_probability():
    demand, stock = stock_model()
    served = ce.probability(demand.expr <= stock, demand, each=True)
    ordered = np.sort(demand.points, axis=0)
    assert least(cp.sum(stock), served >= [0.5, 0.9]).value == pytest.approx(
        ordered[19, 0] + ordered[35, 1]
    )
    best = (ordered - np.outer(np.arange(1, 41) / 40, [150, 400])).min(axis=0).sum()
    assert least(cp.sum(stock) - [150, 400] @ served).value == pytest.approx(best, rel=1e-4)


def test_plain_solve_pickling_and_values():
    trade = cp.Variable((2, 2), bounds=[-5, 5])
    idle, target = ce.indicator(trade == 0), np.array([[2, 0.1], [-0.2, -3]])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(trade - target) + cp.sum(1 - idle)))
    assert idle.value is None and idle.is_affine() and problem.is_dcp()
    assert problem.solve() == pytest.approx(2.05, rel=1e-4) == problem.objective.value
    assert idle.value.tolist() == [[0, 1], [1, 0]]
    assert pickle.loads(pickle.dumps(cp.Problem(problem.objective))).solve() == pytest.approx(
        2.05, rel=1e-4
    )
    with pytest.raises(ce.EventError, match=r"ce\.reformulate"):
        problem.get_problem_data("SCS")


def test_a_probability_under_a_law():
    law, stock = ce.Gaussian(40, 100, seed=0), cp.Variable(bounds=[30, 100])
    best = optimize.minimize_scalar(
        lambda s: s - 300 * stats.norm.cdf(s, 40, 10), bounds=(30, 100)
    ).fun
    assert least(stock - 300 * ce.probability(law.expr <= stock, law)).value == pytest.approx(
        best, rel=1e-4
    )


def test_an_indicator_of_a_rule_over_time():
    day = ce.Interval(0, 5, 6)
    on = day.variable(boolean=True)
    breaches = cp.sum(1 - ce.indicator(ce.rolling(on, day, 2)))
    assert least(cp.sum(on) + 0.4 * breaches).value == pytest.approx(2)
    assert least(cp.sum(on) + 0.9 * breaches).value == pytest.approx(2.9)


def promotions(n, seed):
    rng = np.random.default_rng(seed)
    promotion = rng.random(n) < 0.3
    return pd.DataFrame({"demand": rng.gamma(4, 10, n) * (1 + promotion), "promotion": promotion})


@pytest.mark.parametrize("method", [None, "big_m", "search"])
def test_a_condition_is_the_same_as_its_rows_alone(method):
    table, stock = promotions(60, 0), cp.Variable(bounds=[0, 500])
    days = ce.Samples(table)
    right = np.quantile(table.demand[table.promotion], 0.8, method="inverted_cdf")
    for given in (
        days["promotion"] >= 1,
        table.promotion,
        table.promotion.to_numpy(),
        [days["promotion"] == 1],
    ):
        event = ce.EventConstraint(days["demand"] <= stock, days, 0.8, given=given)
        assert least(stock, event, method=method).value == pytest.approx(right)
        assert event.coverage == pytest.approx(np.mean(table.demand[table.promotion] <= right))


def test_a_condition_follows_onto_new_samples():
    days = ce.Samples(promotions(200, 0))
    new = promotions(3000, 1)
    stock = cp.Variable(bounds=[0, 500])
    event = ce.EventConstraint(
        days["demand"] <= stock, days, 0.8, given=days["promotion"] >= 1, name="promotions"
    )
    problem = cp.Problem(
        cp.Minimize(stock), [event, ce.EventConstraint(days["demand"] <= stock, days, 0.5)]
    )
    found = ce.calibrate(problem, new, constraint="Promotions")
    check = ce.validate(problem, new, constraint="promotions")
    assert (
        found.coverage
        == check.coverage
        == pytest.approx(np.mean(new.demand[new.promotion] <= stock.value))
    )
    assert check.n == new.promotion.sum() and check.interval[0] > 0.79


DAYS = ce.Samples(promotions(8, 0).set_index(pd.Index(list("abcdefgh"))))
STOCK = cp.Variable(name="stock", bounds=[0, 500], value=50)
SERVED = DAYS["demand"] <= STOCK
MASK = pd.Series([True] * 3 + [False] * 5, index=list("hgfedcba"))


def with_given(given):
    return cp.Problem(
        cp.Minimize(STOCK), [ce.EventConstraint(SERVED, DAYS, 0.9, given=given, name="served")]
    )


def test_a_labelled_condition_is_matched():
    assert ce.solve(with_given(MASK)).value == pytest.approx(DAYS.points[5:, 0].max())


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda: with_given(DAYS["promotion"] >= 2), "No point"),
        (lambda: with_given(SERVED), r"ce\.implies"),
        (lambda: with_given(DAYS["promotion"]), ">= 1"),
        (lambda: with_given(np.ones(8)), "boolean array"),
        (lambda: with_given(np.ones(7, dtype=bool)), "each of the 8"),
        (lambda: with_given(DAYS.expr >= 1), "several columns"),
        (lambda: with_given(pd.array([True] * 7 + [None], dtype="boolean")), "row 7"),
        (lambda: ce.validate(with_given(MASK), promotions(30, 1)), "says nothing of a new sample"),
        (
            lambda: ce.validate(with_given(MASK), promotions(30, 1), constraint="other"),
            "The names are",
        ),
        (lambda: ce.EventConstraint(ce.implies(MASK, SERVED), DAYS, 1), "another order"),
        (lambda: ce.EventConstraint(DAYS.points[:, 0] <= 50, DAYS, 0.9), "no CVXPY variable"),
        (lambda: 3 * ce.all_of(SERVED), r"ce\.probability"),
        (lambda: STOCK + ce.all_of(SERVED), r"ce\.indicator"),
        (lambda: ce.all_of(SERVED) >= 0.9, r"ce\.probability"),
        (lambda: DAYS.expect(SERVED), r"ce\.probability"),
        (lambda: ce.probability(SERVED, 0.9), "must be a domain"),
        (lambda: setattr(ce.indicator(SERVED), "value", np.ones(8)), "follows from its event"),
    ],
)
def test_bad_input_gets_a_spelling_that_works(call, advice):
    with pytest.raises(ce.EventError, match=advice):
        call()
