"""ce.diagnose, against enumeration and SciPy's linprog."""

import itertools
import re
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog
from scipy.special import ndtr

import cvxevent as ce

GRID = np.array(list(itertools.product(range(6), repeat=3)))


def on_a_grid(seed):
    """Random constraints and events on whole numbers, each with the grid points at which it
    holds.
    """
    rng = np.random.default_rng(seed)
    x, allowed, truths = cp.Variable(3, integer=True, bounds=[0, 5], name="x"), {}, {}
    for _ in range(rng.integers(2, 7)):
        a = rng.integers(-1, 3, 3)
        b = int(a.sum() * 2 + rng.integers(0, 4))
        allowed[a @ x <= b] = GRID @ a <= b
    for _ in range(rng.integers(1, 3)):
        n, k = int(rng.integers(4, 12)), int(rng.integers(2, 4))
        data = rng.integers(0, 7, (n, 3))
        samples = ce.Samples(
            data, [None, rng.integers(1, 4, n), rng.uniform(0.2, 1, n)][rng.integers(3)]
        )
        event = ce.EventConstraint(
            ce.at_least(k, samples.expr <= x), samples, alpha := rng.choice([0.6, 0.8, 1])
        )
        truths[event] = (data <= GRID[:, None]).sum(axis=2) >= k, samples.weights
        allowed[event] = truths[event][0] @ samples.weights >= alpha - 1e-9

    def designs(constraints):
        return np.all([np.ones(len(GRID), dtype=bool), *(allowed[c] for c in constraints)], axis=0)

    rules = [list(allowed)[i] for i in rng.permutation(len(allowed))]
    return SimpleNamespace(
        problem=cp.Problem(cp.Minimize(cp.sum(x)), rules), designs=designs, truths=truths
    )


def without(constraints, member):
    return [c for c in constraints if c is not member]


@pytest.mark.parametrize("seed", range(24))
def test_conflicts_levels_and_points_agree_with_enumeration(seed):
    model = on_a_grid(seed)
    found, rules = ce.diagnose(model.problem), model.problem.constraints
    assert "Not established" not in str(found)
    assert (
        bool(found.conflict)
        == (not model.designs(rules).any())
        == (not model.designs(found.conflict).any())
    )
    assert all(model.designs(without(found.conflict, member)).any() for member in found.conflict)
    assert set(found.alphas) == set(found.points) == set(found.conflict) & set(model.truths)
    for event, alpha in found.alphas.items():
        (truth, weights), designs = model.truths[event], model.designs(without(rules, event))
        best = (truth[designs] @ weights).max(initial=0.0)
        assert alpha == (pytest.approx(best) if best else None)
        designs = designs if designs.any() else model.designs(without(found.conflict, event))
        assert found.points[event].tolist() == np.flatnonzero(~truth[designs].any(axis=0)).tolist()


@pytest.mark.parametrize("seed", range(6))
def test_a_linear_conflict_in_odd_units_is_irreducible(seed):
    rng = np.random.default_rng(seed)
    a, b, units = rng.normal(size=(40, 5)), rng.normal(size=40), 10.0 ** rng.integers(-4, 5, 5)
    x = cp.Variable(5)
    rules = [row / units @ x <= limit for row, limit in zip(a, b, strict=True)]
    rows = [rules.index(c) for c in ce.diagnose(cp.Problem(cp.Minimize(0), rules)).conflict]

    def is_feasible(rows):
        return linprog(np.zeros(5), a[rows], b[rows], bounds=(None, None)).success

    assert (
        rows
        and not is_feasible(rows)
        and all(is_feasible([r for r in rows if r != row]) for row in rows)
    )


def shops(method=None, alpha=0.9, most=100):
    table = pd.DataFrame(
        {"north": np.arange(10.0, 30), "south": 5.0}, pd.date_range("2025-03-01", periods=20)
    )
    demand, stock = ce.Samples(table), cp.Variable(2, bounds=[0, most], name="stock")
    return stock, ce.EventConstraint(demand.expr <= stock, demand, alpha, method, name="served")


def test_the_text_has_the_users_names_dates_and_amounts():
    stock, served = shops()
    budget = (cp.sum(stock) <= 29.5).set_label("budget")
    text = str(ce.diagnose(cp.Problem(cp.Minimize(0), [stock[0] >= 1, budget, served])))
    assert '"budget": sum(stock) <= 29.5' in text and "stock[0]" not in text
    assert "5 of its 20 samples: 2025-03-16, 2025-03-17" in text
    assert 'set alpha of event "served" to 0.75' in text and 'relax "budget" by 2.5' in text


def test_the_text_names_the_bound_and_the_entries_that_take_part():
    text = str(ce.diagnose(cp.Problem(cp.Minimize(0), [shops(most=25)[1]])))
    assert (
        "with the bounds stock[0] <= 25\n" in text and "raise the upper bound of stock by 2" in text
    )
    level = cp.Variable(5000, nonneg=True, name="level")
    inflow = np.where(np.arange(4999) == 3000, -9, 1.0)
    text = str(ce.diagnose(cp.Problem(cp.Minimize(0), [cp.diff(level) <= inflow, level <= 5])))
    assert (
        re.findall(r"in entry \[(\d+)\]", text) == ["3000", "3000"] and "level[3001] >= 0\n" in text
    )


def test_a_long_conflict_has_a_short_text():
    x = cp.Variable(30)
    rules = [x[0] >= 1, *(x[i + 1] >= x[i] for i in range(29)), x[29] <= 0]
    found = ce.diagnose(cp.Problem(cp.Minimize(0), rules))
    assert found.conflict == rules and len(str(found).splitlines()) < 18


def test_a_column_is_named_and_all_columns_share_the_greatest_level():
    demand, stock = ce.Samples(np.arange(30).reshape(10, 3)), cp.Variable(3, name="stock")
    event = ce.EventConstraint(demand.expr <= stock, demand, [0.5, 0.9, 0.5], each=True)
    found = ce.diagnose(cp.Problem(cp.Minimize(0), [event, stock <= 20]))
    assert "in column [1]" in str(found)
    assert found.alphas[event] == pytest.approx(0.7) and found.points[event].tolist() == [7, 8, 9]


def test_points_of_a_product_and_of_dates_have_their_labels():
    time = ce.Interval.from_points(pd.date_range("2025-01-01 06:00", periods=3, freq="h"), unit="h")
    both = ce.Product(time, ce.Samples(pd.Series([0, 10], ["dry", "wet"])))
    x = cp.Variable(bounds=[0, 11])
    event = ce.EventConstraint(cp.sum(both.expr, axis=1) <= x, both, 1)
    assert "(2025-01-01 08:00, wet)." in str(ce.diagnose(cp.Problem(cp.Minimize(x), [event])))


def test_a_second_conflict_leaves_no_level():
    (_, first), (_, second) = shops(most=20), shops(most=20)
    found = ce.diagnose(cp.Problem(cp.Minimize(0), [first, second]))
    assert (
        found.alphas == {first: None}
        and "further conflict" in str(found)
        and "makes the problem" not in str(found)
    )


@pytest.mark.parametrize("method", ["cvar", "hard", "bonferroni"])
def test_only_the_conservative_method_is_infeasible(method):
    stock, served = shops(method, most=27.2)
    found = ce.diagnose(cp.Problem(cp.Minimize(cp.sum(stock)), [served]))
    assert (
        not found.conflict
        and f'Only the conservative method "{method}" of event "served"' in str(found)
    )


def test_a_gaussian_event_has_the_level_of_its_law():
    xi, x = ce.Gaussian(0, 1, n=50, seed=0), cp.Variable(bounds=[0, 1])
    event = ce.EventConstraint(xi.expr <= x, xi, 0.95, "gaussian")
    assert ce.diagnose(cp.Problem(cp.Minimize(x), [event])).alphas[event] == pytest.approx(
        ndtr(1), abs=2e-5
    )


def test_an_unbounded_problem_names_what_runs_away():
    (stock, served), sold, idle = shops(), cp.Variable(3, name="sold"), cp.Variable(name="idle")
    bought = cp.Variable(name="bought")
    rules = [served, sold[:2] <= stock, sold[2] + bought <= 0, idle >= 1]
    problem = cp.Problem(cp.Maximize(cp.sum(sold)), rules)
    assert "ce.diagnose" in ce.solve(problem).message
    assert str(ce.diagnose(problem)).splitlines()[1:-1] == [
        "  sold[2] can rise without limit",
        "  bought can fall without limit",
    ]


def test_a_nonconvex_model_gets_a_convex_conflict_or_no_claim():
    x, y = cp.Variable(), cp.Variable()
    rules = [x * y == 1, x >= 2, x + y <= 1, y >= 0]
    assert ce.diagnose(cp.Problem(cp.Minimize(x), rules)).conflict == rules[1:]
    found = ce.diagnose(
        cp.Problem(cp.Minimize(x), [cp.nlp.sin(x) + cp.nlp.sin(y) >= 2.5]), time_limit=10
    )
    assert not found.conflict and "not convex" in str(found) and "Not established" in str(found)


def test_with_no_time_nothing_is_claimed():
    found = ce.diagnose(cp.Problem(cp.Minimize(0), [shops(most=20)[1]]), time_limit=0)
    assert (
        not found.conflict
        and "whether the problem is feasible" in str(found)
        and "time_limit" in str(found)
    )


def test_the_problem_is_left_as_it_was():
    alpha = cp.Parameter(value=0.5)
    stock, served = shops(alpha=alpha)
    problem = cp.Problem(cp.Minimize(cp.sum(stock)), [cap := stock <= 22, served])
    value, design, dual = ce.solve(problem).value, stock.value, cap.dual_value
    assert str(ce.diagnose(problem)) == "The problem is feasible."
    alpha.value = 0.9
    assert ce.diagnose(problem).alphas[served] == pytest.approx(0.65)
    assert (problem.status, problem.value, alpha.value) == ("optimal", value, 0.9)
    assert np.array_equal(stock.value, design) and np.array_equal(cap.dual_value, dual)
    assert "ce.diagnose" in ce.solve(problem).message


def test_a_store_that_cannot_fill_in_time_names_the_hours():
    day = ce.Interval(0, 23, 24)
    energy = day.variable(bounds=[0, 10], name="energy")
    power = day.variable(bounds=[-1, 1], name="power")
    reserve = ce.EventConstraint(energy >= 5, day, 0.9)
    found = ce.diagnose(
        cp.Problem(cp.Minimize(0), [day.ode(energy, power), energy[0] == 0, reserve])
    )
    assert found.points[reserve].tolist() == [0, 1, 2, 3, 4] and "power <= 1" in str(found)
    assert found.alphas[reserve] == pytest.approx(18.5 / 23)


def test_a_bound_on_a_probability_is_mended_in_its_own_terms():
    samples, x = ce.Samples([1, 2, 3, 4.0]), cp.Variable(bounds=[0, 9], name="x")
    share = ce.probability(samples.expr <= x, samples)
    cap = cp.max(x * np.ones(2)) <= 2.5
    too_high = str(ce.diagnose(cp.Problem(cp.Minimize(x), [share >= 0.75, cap])))
    assert "constraints[0] be as low as 0.5" in too_high and "None" not in too_high
    too_low = str(ce.diagnose(cp.Problem(cp.Minimize(x), [share <= 0.5, x >= 3.5])))
    assert "constraints[0] be as high as 0.75" in too_low
