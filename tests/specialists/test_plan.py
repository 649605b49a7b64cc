"""The steps around branch and cut: early points, presolve, and that `explain` gives the steps that
are taken.
"""

import cvxpy as cp
import numpy as np
import pytest
import reliability
from models import stores

import cvxevent as ce


def site(hours, alpha, longest=2):
    """A store that serves nearly every hour, and leaves no long outage."""
    rng = np.random.default_rng(0)
    load = ce.Samples(rng.gamma(4, 1, hours) * (1 + 3 * (np.arange(hours) % 50 < 5)))
    supply, size = cp.Variable(bounds=[0, 200]), cp.Variable(bounds=[0, 500])
    level, shed = load.variable(nonneg=True), load.variable(bounds=[0, load.points])
    rules = [
        level - cp.hstack([level[-1:], level[:-1]]) <= supply + shed - load.expr,
        level <= size,
    ]
    events = [
        ce.EventConstraint(shed <= 0, load, alpha),
        ce.EventConstraint(ce.rolling(shed <= 0, load, longest + 1), load, 1),
    ]
    return cp.Problem(cp.Minimize(5 * supply + size), rules + events), shed


def test_giving_up_points_by_price_keeps_the_logic_and_comes_near_the_optimum(monkeypatch):
    problem, shed = site(150, 0.92)
    best = ce.solve(problem, "big_m").value
    monkeypatch.setattr("cvxevent.local.prices.FEWEST_VARIABLES", 0)
    monkeypatch.setattr("cvxevent.mip.loop.solve", lambda *_: None)
    monkeypatch.setattr("cvxevent.cpsat.loop.has_cpsat", lambda: False)
    result = ce.solve(problem)
    is_out = shed.value > 1e-6
    assert is_out.sum() <= 12 and np.convolve(is_out, np.ones(3)).max() <= 2
    assert all(step.feasible for step in result.history)
    assert result.value - best < 0.2 * (result.history[0].value - best)


def test_an_event_that_gives_up_nothing_settles_the_logic_that_it_implies():
    problem, shed = site(150, 1)
    result = ce.solve(problem)
    plain = cp.Problem(problem.objective, [*problem.constraints[:2], shed <= 0]).solve("HIGHS")
    assert (result.status, result.value) == ("optimal", pytest.approx(plain))
    assert len(result.history) == 1


def test_a_variable_level_on_thousands_of_points_nears_the_best_threshold():
    rng = np.random.default_rng(0)
    direction = np.array([1.0, -1, 0.5, 0, 0, 2]) / 2.5
    positive, negative = (
        ce.Samples(rng.normal(size=(2000, 6)) + shift * direction) for shift in (1.5, 0)
    )
    w, offset = cp.Variable(6, bounds=[-1000, 1000]), cp.Variable(bounds=[-5000, 5000])
    found, spared = cp.Variable(), cp.Variable()
    rules = [
        ce.EventConstraint(positive.expr @ w + offset >= 1, positive, found),
        ce.EventConstraint(negative.expr @ w + offset <= 0, negative, spared),
        spared >= 0.9,
    ]
    along_the_truth = np.mean(
        positive.points @ direction > np.sort(negative.points @ direction)[1799]
    )
    assert ce.solve(cp.Problem(cp.Maximize(found), rules), "search").value >= along_the_truth


def test_scip_gets_a_model_on_which_the_search_finds_nothing(monkeypatch):
    pytest.importorskip("pyscipopt")
    monkeypatch.setattr("cvxevent.routing.searching.solve", lambda *_: None)
    area, x = ce.Samples(np.linspace(1, 2, 10)), cp.Variable(50, bounds=[1, 3])
    big = ce.EventConstraint(cp.multiply(x[:25], x[25:])[None] >= area.expr[:, None], area, 0.9)
    result = ce.solve(cp.Problem(cp.Minimize(cp.sum(x[:25])), [big]), time_limit=60)
    assert (result.status, result.value) == ("optimal", pytest.approx(25))


def fit():
    rows, w = ce.Samples(np.random.default_rng(0).normal(size=(60, 2))), cp.Variable(bounds=[-3, 3])
    width = cp.Variable(bounds=[0, 9])
    near = ce.EventConstraint(cp.abs(w * rows.expr[:, 0] - rows.expr[:, 1]) <= width, rows, 0.7)
    return cp.Problem(cp.Minimize(width), [near])


def apart():
    x, (i, j) = cp.Variable(7, bounds=[0, 30]), np.triu_indices(7, 1)
    in_turn = ce.EventConstraint(ce.any_of(x[i] + 1 <= x[j], x[j] + 2 <= x[i], each=True))
    return cp.Problem(cp.Minimize(cp.max(x)), [in_turn])


def area():
    x = cp.Variable(2, bounds=[0, 9])
    return cp.Problem(
        cp.Minimize(cp.sum(x)), [ce.EventConstraint(ce.any_of(x[0] * x[1] >= 4, x[0] >= 8))]
    )


def within_radius():
    need, x = ce.Samples(np.arange(1.0, 21)), cp.Variable(bounds=[0, 99])
    return cp.Problem(cp.Minimize(x), [ce.EventConstraint(need.expr <= x, need, 0.8, radius=0.1)])


def priced_count():
    need, x = ce.Samples(np.arange(1.0, 21)), cp.Variable(3, bounds=[0, 99])
    count = cp.Variable(bounds=[0, 3])
    events = [
        ce.EventConstraint(ce.at_least(count, x >= 5)),
        ce.EventConstraint([need.expr <= x[0], need.expr <= x[1] + x[2]], need, 0.9),
    ]
    return cp.Problem(cp.Minimize(cp.sum(x) - 6 * count), events)


def two_shops():
    need, x = ce.Samples(np.arange(1.0, 21)), cp.Variable(2, bounds=[0, 99])
    y = cp.Variable(2, bounds=[0, 99])
    either = [ce.any_of(need.expr <= z[0], need.expr <= 2 * z[1]) for z in (x, y)]
    events = [ce.EventConstraint(event, need, 0.8) for event in either]
    return cp.Problem(cp.Minimize(cp.sum(x) + cp.sum(y)), events)


def normal_limit():
    need, x = ce.Gaussian(5.0, 1.0, 10, seed=0), cp.Variable()
    return cp.Problem(cp.Minimize(x), [ce.EventConstraint(need.expr <= x, need, 0.9)])


@pytest.mark.parametrize(
    ("build", "first"),
    [
        (lambda: stores().problem, ""),
        (fit, "branch on boxes"),
        (apart, ""),
        (area, "search briefly"),
        (lambda: reliability.build().problem, "search briefly"),
        (within_radius, "write events with a radius"),
        (priced_count, "write variable counts"),
        (normal_limit, 'write events in the "gaussian" form'),
    ],
)
def test_explain_gives_the_steps_that_are_then_taken(capsys, build, first):
    problem = build()
    planned = ce.explain(problem).plan
    assert ce.solve(problem, verbose=True).status == "optimal"
    taken = [
        line.removeprefix("Step: ")
        for line in capsys.readouterr().out.splitlines()
        if line.startswith("Step: ")
    ]
    certain = [step for step in planned if not step.startswith("if ")]
    assert taken and taken == certain[: len(taken)] and taken[0].startswith(first)


def test_independent_parts_are_a_step_of_the_plan():
    assert "2 independent parts" in ce.explain(two_shops()).plan[0]
    assert ce.solve(two_shops()).value == pytest.approx(16)
