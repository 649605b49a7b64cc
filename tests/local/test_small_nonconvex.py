"""Small nonconvex designs: patterns with the default dependencies, and global bounds with SCIP."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from nonconvex_models import nonconvex_model, nonconvex_verdict

import cvxevent as ce
from cvxevent.backends.convex import scip


def plant(seed, spelling, unit=1.0):
    """Make 3 units with two of five reactors.

    Each has a fixed cost, and turns a feed f into c log(1 + f).
    """
    rng = np.random.default_rng(seed)
    fixed, c = rng.uniform(1, 4, 5), rng.uniform(0.6, 1.6, 5)
    feed, made = (cp.Variable(5, bounds=[0, most * unit]) for most in (4, 3))
    laws = [made[i] == unit * c[i] * cp.log(1 + feed[i] / unit) for i in range(5)]
    if spelling == "logic":
        paid = cp.Variable(5, bounds=[0, 4])
        idle = [ce.all_of(made[i] == 0, feed[i] == 0, paid[i] == 0) for i in range(5)]
        events = [ce.all_of(laws[i], paid[i] == fixed[i]) | idle[i] for i in range(5)] + [
            ce.at_least(3, *idle)
        ]
        rules = [ce.EventConstraint(event) for event in events]
    else:
        on = cp.Variable(5, boolean=True)
        paid, rules = cp.multiply(fixed, on), [cp.sum(on) <= 2, made <= 3 * unit * on]
        rules += [ce.EventConstraint(ce.implies(on[i] == 1, laws[i])) for i in range(5)]
    first, best = np.linspace(0, 3, 30_001), np.inf
    for i, j in itertools.combinations(range(5), 2):
        feeds = np.expm1([first / c[i], (3 - first) / c[j]])
        best = (
            feeds.sum(axis=0)[(feeds <= 4).all(axis=0)].min(initial=best - fixed[i] - fixed[j])
            + fixed[i]
            + fixed[j]
        )
    goal = cp.Minimize(cp.sum(paid) + cp.sum(feed) / unit)
    return cp.Problem(goal, [*rules, cp.sum(made) >= 3 * unit]), best


@pytest.mark.parametrize("spelling", ["logic", "booleans"])
@pytest.mark.parametrize("seed", range(2))
def test_without_scip_the_best_pattern_is_found(seed, spelling, monkeypatch):
    monkeypatch.setattr(scip, "has_scip", lambda: False)
    problem, best = plant(seed, spelling)
    result = ce.solve(problem, time_limit=60)
    assert (result.status, result.value) == ("feasible", pytest.approx(best, rel=1e-4))
    assert (
        "cvxevent[scip]" in result.message and result.history[0].label == "pattern from the master"
    )


@pytest.mark.parametrize(("spelling", "unit"), [("logic", 1e-4), ("booleans", 1e6)])
def test_with_scip_it_is_proved_in_odd_units(spelling, unit):
    problem, best = plant(2, spelling, unit)
    result = ce.solve(problem, time_limit=60)
    assert (result.status, result.value) == ("optimal", pytest.approx(best, rel=2e-4))


@pytest.mark.parametrize("seed", [0, 1, 3, 5, 8, 10, 11, 13, 26, 28])
@pytest.mark.slow
def test_random_models_against_a_dense_grid(seed):
    model = nonconvex_model(seed)
    assert nonconvex_verdict(model, ce.solve(model.problem, time_limit=60)) == "proved"


def test_an_odd_power_may_be_negative():
    x = cp.Variable(2, bounds=[-2, 1])
    result = ce.solve(cp.Problem(cp.Minimize(x[0] ** 3 - x[0] * x[1] + x[1])))
    assert (result.status, result.value) == ("optimal", pytest.approx(-14))


def test_a_row_that_need_not_hold_may_be_undefined_at_the_optimum():
    x = cp.Variable(bounds=[-1, 1], value=0.9)
    event = ce.EventConstraint(ce.any_of(cp.sqrt(x) == 0.9, x <= -0.5))
    result = ce.solve(cp.Problem(cp.Minimize(x), [event]))
    assert (result.status, result.value) == ("optimal", pytest.approx(-1))


def test_a_local_solvers_infeasible_does_not_end_the_search():
    x = cp.Variable(bounds=[-3, 3], value=-1.0)
    result = ce.solve(cp.Problem(cp.Minimize(x), [x * x * x - 3 * x >= 8.125]), "search")
    assert result.value == pytest.approx(2.5, abs=1e-5)
