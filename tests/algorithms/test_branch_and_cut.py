"""Cuts, fixings and bounds never remove an optimum: each structure against enumeration or plain big-M."""

import cvxpy as cp
import numpy as np
import pytest
from models import convex_model, logic_model
from unit_models import mixed_model, rescaled_model, verdict

import cvxevent as ce
from cvxevent.algorithms.branch import ladder, loop, priced, tightening
from cvxevent.algorithms.routing import auto
from cvxevent.algorithms.search import loop as search
from cvxevent.backends.convex import lazy, squares


@pytest.fixture(params=["eager", "lazy", "ladder"])
def always(request, monkeypatch):
    """Small models take the route of large ones. Under "lazy" they also start with few rows and a poor point.
    Under "ladder" they are taken for hard ones, and also start with a poor point."""
    monkeypatch.setattr(auto, "_FEW_BINARIES", 0)
    monkeypatch.setattr(auto, "_decomposed", lambda *_: "not asked for")
    monkeypatch.setattr(tightening, "_FEW_BINARIES", 0)
    monkeypatch.setattr(loop, "_NEIGHBOURS", 2)
    monkeypatch.setattr(loop, "_LARGE_PROBLEM", 0)
    if request.param == "lazy":
        for module, name in [(lazy, "_MANY_ENTRIES"), (lazy, "_TIMES"), (search, "_BRIEF")]:
            monkeypatch.setattr(module, name, 0)
        for name in ("_FEW_ROWS", "_OWN_ROWS", "_FEW_STEPS"):
            monkeypatch.setattr(tightening, name, 0)
        monkeypatch.setattr(tightening, "_FIRST_STEPS", 1)
    if request.param == "ladder":
        in_earnest = loop._Loop._is_stuck
        monkeypatch.setattr(loop._Loop, "_is_stuck", lambda self, work, *_: work < np.inf or in_earnest(self, work))
        monkeypatch.setattr(loop._Loop, "_search_thoroughly", lambda _: None)
        for module, name in [
            (priced, "_MANY_SWITCHES"),
            (priced, "_SHARE"),
            (tightening, "_BUSY_ROWS"),
            (search, "_BRIEF"),
        ]:
            monkeypatch.setattr(module, name, 0)
        for name in ("_RESPONDS", "_STIRS"):
            monkeypatch.setattr(ladder, name, -np.inf)
        monkeypatch.setattr(squares, "_MANY_SQUARES", 2)


@pytest.mark.parametrize(("build", "count"), [(rescaled_model, 24), (mixed_model, 8)])
def test_in_any_units(always, build, count):
    for seed in range(100, 100 + count):
        model = build(seed)
        assert verdict(model, result := ce.solve(model.problem, time_limit=60)) == "proved", (seed, result, model.best)


def test_nested_logic_and_varying_coefficients(always):
    for seed in range(10):
        model = logic_model(seed)
        result = ce.solve(model.problem, time_limit=60)
        assert result.status == ("infeasible" if model.best is None else "optimal")
        assert model.best is None or result.value == pytest.approx(model.best, abs=1e-3)
    for seed in range(3):
        model = convex_model(seed)
        assert ce.solve(model.problem).value == pytest.approx(model.best(), rel=2e-4, abs=1e-6)


def structured(kind, seed, n=14):
    rng = np.random.default_rng(seed)
    xi = ce.Samples(rng.uniform(0.5, 1.5, (n, 5)), rng.uniform(0.5, 1, n) if seed % 2 else None)
    x, y, rules = cp.Variable(3, bounds=[0, 6]), xi.variable(3, bounds=[0, 9]), []
    cost, event = rng.uniform(1, 2, 3) @ x, xi.expr[:, :3] <= x[None]
    if kind == "several events":
        rules = [ce.EventConstraint(2 * xi.expr[:, 3] <= x[0] + x[1] / 2, xi, 0.7)]
    elif kind == "a cost per point":
        rules, event = [y <= x[None]], y[:, :2] + y[:, 2:] >= 2 * xi.expr[:, :2]
        cost += xi.expect(cp.sum(y, axis=1))
    elif kind == "random yields":
        rules, event = [y <= cp.multiply(xi.expr[:, 2:], x[None])], y[:, :2] + y[:, 2:] / 2 >= xi.expr[:, :2]
    elif kind == "on a line":
        event = [x[0] + xi.expr[:, 0] * x[1] >= 2 * xi.expr[:, 1], x[2] - xi.expr[:, 0] * x[1] >= xi.expr[:, 2] - 2]
    elif kind == "one random factor":
        share, swing = cp.Variable(3, nonneg=True), 4 * xi.expr[:, :1] - 4
        output, rules = x[None] + swing @ share[None], [cp.sum(share) == 1, cp.sum(x) == 6]
        event = [output >= 0.5, output <= np.array([[2.5, 3, 4]])]
    elif kind == "a free level":
        level = cp.Variable()
        cost, rules, event = -level, [cp.sum(x) == 1], xi.expr[:, :3] @ x >= level
        return cp.Problem(cp.Minimize(cost), [*rules, ce.EventConstraint(event, xi, 0.75)]), [level <= 9]
    elif kind == "coupled in time":
        rules, event = (
            [y[:, 0] <= x[0], y[1:, 1] == y[:-1, 1] + 1 - y[1:, 0], y[:, 1] <= x[1]],
            y[:, 0] >= xi.expr[:, 0],
        )
    elif kind == "few live squares":
        x, mix = cp.Variable(8, bounds=[0, 6]), rng.normal(0, 0.3, (8, 8))
        cost = np.geomspace(1, 4, 8) @ x + cp.quad_form(x, mix @ mix.T)
        event = xi.expr @ rng.uniform(0, 1, (5, 8)) @ x >= 4
    elif kind == "a cone":
        cost, event = cp.norm(x - 0.5), cp.norm(xi.expr[:, :2] - x[None, :2], axis=1) <= x[2]
    return cp.Problem(cp.Minimize(cost), [*rules, ce.EventConstraint(event, xi, 0.75)]), []


@pytest.mark.parametrize(
    "kind",
    [
        "several events", "a cost per point", "random yields", "on a line", "a free level", "coupled in time",
        "few live squares", "a cone", "one random factor",
    ],
)  # fmt: skip
def test_each_structure(always, kind):
    for seed in range(3):
        problem, bounds = structured(kind, seed)
        expected = ce.solve(cp.Problem(problem.objective, problem.constraints + bounds), "big_m", gap=1e-6).value
        result = ce.solve(problem, time_limit=60)
        assert (result.status, result.value) == ("optimal", pytest.approx(expected, rel=2e-4)), seed
        assert all(step.bound is None or step.bound <= expected + 1e-5 for step in result.history)
        assert "branch and bound on" in result.history[-1].label or not any(s.label == "big_m" for s in result.history)


def test_slices_of_a_rating_are_ruled_out_and_the_optimum_stays(monkeypatch):
    monkeypatch.setattr(tightening, "_FEW_BINARIES", 0)
    monkeypatch.setattr(loop._Loop, "_reweight", lambda _: None)
    slices = 0
    for seed in range(5):
        rng, time = np.random.default_rng(seed), ce.Interval(0, 89, 90)
        size, rate = cp.Variable(bounds=[0, 500]), cp.Variable(integer=seed == 4, bounds=[0, 60])
        level, inflow = time.variable(nonneg=True), time.variable()
        rules = [time.ode(level, inflow), level <= size, cp.abs(inflow) <= rate, level[0] == level[-1]]
        event = ce.EventConstraint(inflow + 15 * np.sin(time.points / 3) + rng.normal(0, 6, 90) <= 7, time, 0.95)
        problem = cp.Problem(cp.Minimize(size + 2 * rate), [*rules, event])
        expected, result = ce.solve(problem, "big_m", gap=1e-6).value, ce.solve(problem, time_limit=60)
        assert (result.status, result.value) == ("optimal", pytest.approx(expected, rel=2e-4)), seed
        slices += sum("slice" in step.label for step in result.history)
    assert slices >= 5


def test_points_in_one_order_are_given_up_from_the_ends():
    """Units share a random swing, so only the least and the greatest swing that are kept matter."""
    swing, limits = np.sort(np.random.default_rng(0).normal(0, 1, 300)), np.array([2.0, 3, 4, 6])
    power, share = cp.Variable(4, bounds=[0, 6]), cp.Variable(4, nonneg=True)
    cost = cp.Minimize(np.array([1, 2, 3, 5]) @ power + 3 * cp.sum_squares(share))
    rules, samples = [cp.sum(share) == 1, cp.sum(power) == 8], ce.Samples(swing)
    ends = [[power + swing[k] * share >= 0.5, power + swing[k - 31] * share <= limits] for k in range(31)]
    expected = min(cp.Problem(cost, rules + pair).solve() for pair in ends)
    output = power[None] + cp.outer(samples.expr, share)
    event = ce.EventConstraint([output >= 0.5, output <= limits[None]], samples, 0.9)
    result = ce.solve(cp.Problem(cost, [*rules, event]), time_limit=60)
    assert (result.status, result.value) == ("optimal", pytest.approx(expected, rel=2e-4))


@pytest.mark.parametrize("cone", ["square", "norm", "exp", "power", "psd"])
@pytest.mark.parametrize("n", [8, 80])
def test_curved_models_need_no_extra(monkeypatch, cone, n):
    """The optimum gives up the highest few of one column and the rest of the other."""
    monkeypatch.setattr("cvxevent.backends.convex.scip.find_spec", lambda _: None)
    data, x = np.random.default_rng(0).uniform(1, 3, (n, 2)), cp.Variable(2, bounds=[0, 5])
    cost = {
        "square": cp.sum_squares(x), "norm": cp.norm(x - 0.5), "exp": cp.log_sum_exp(x),
        "power": cp.sum(cp.power(x, 1.5, approx=False)), "psd": cp.lambda_max(cp.bmat([[x[0], 1], [1, x[1]]])),
    }[cone]  # fmt: skip
    values = []
    for first in range(n // 8 + 1):
        kept = data[np.argsort(data[:, 0])][: n - first]
        x.value = [kept[-1, 0], np.sort(kept[:, 1])[n - n // 8 - 1]]
        values.append(cost.value)
    samples = ce.Samples(data)
    result = ce.solve(cp.Problem(cp.Minimize(cost), [ce.EventConstraint(samples.expr <= x, samples, 7 / 8)]))
    assert (result.status, result.value) == ("optimal", pytest.approx(min(values), rel=2e-4))
    assert not result.message.startswith("Not")


def returns_problem(n=150):
    days = ce.Samples(np.random.default_rng(1).normal(np.linspace(0, 0.01, 6), np.linspace(0.005, 0.04, 6), (n, 6)))
    w = cp.Variable(6, nonneg=True)
    limit = ce.EventConstraint(days.expr @ w >= -0.01, days, 0.92)
    return cp.Problem(cp.Minimize(-days.points.mean(axis=0) @ w), [cp.sum(w) == 1, limit])


@pytest.mark.parametrize("always", ["ladder"], indirect=True)
def test_the_ladder_raises_the_bound_by_rungs_that_are_all_true(always, monkeypatch):
    expected, reached = ce.solve(returns_problem(), "big_m", gap=1e-7).value, []
    climb = ladder.climb

    def watched(run, top):
        reached.append(run.bound)
        climb(run, top)
        reached.extend([run.bound, run.value])

    monkeypatch.setattr(ladder, "climb", watched)
    result = ce.solve(returns_problem())
    before, after, value = reached
    assert (before + 3 * value) / 4 < after <= expected + 1e-9
    assert (result.status, result.value) == ("optimal", pytest.approx(expected, rel=2e-4))


@pytest.mark.parametrize("always", ["ladder"], indirect=True)
def test_the_priced_dual_gives_the_extremes_of_the_primal_or_a_little_more(always, monkeypatch):
    from cvxevent.algorithms.branch import extremes, maxima

    excesses = []

    def both_ways(master, directions, known, enough, settings):
        anything = np.full(len(known), np.inf)
        if priced.Dual.of(master.under_cutoff, master.budgets) is not None and not excesses and len(known) > 16:
            by_dual = maxima.largest(master, directions, anything, anything, settings)
            with monkeypatch.context() as patch:
                patch.setattr(priced, "_MANY_SWITCHES", np.inf)
                exact = maxima.largest(master, directions, anything, anything, settings)
            excesses.extend((by_dual - exact) / np.abs(exact).mean())
        return maxima.largest(master, directions, known, enough, settings)

    monkeypatch.setattr(extremes, "largest", both_ways)
    ce.solve(returns_problem())
    assert min(excesses) > -1e-6 and np.median(excesses) < 0.02
