"""Cuts, fixings and bounds never remove an optimum: each structure against enumeration or plain
big-M.
"""

import cvxpy as cp
import numpy as np
import pytest
from effort import tune
from models import convex_model, logic_model, two_stage_model
from unit_models import mixed_model, rescaled_model, verdict

import cvxevent as ce
from cvxevent.backends.convex import pattern
from cvxevent.backends.convex.highs import Highs
from cvxevent.errors import NotApplicable

AS_IF_HARD = {
    "WORK_PER_BINARY": 30_000,
    "FEW_BINARIES": 0,
    "MOST_GRANTED": 2e6,
    "NEIGHBOURS": 2,
    "PER_CHAIN": 0,
}
AS_IF_LARGE = {
    "FEW_ROWS": 0,
    "FEW_OPTIONAL_ROWS": 0,
    "FEW_SETS": 0,
    "FEW_STEPS": 0,
    "FIRST_STEPS": 1,
    "JOINING": 1,
    "COLUMNS_PER_ROUND": 1,
    "SUBPROBLEM_ROWS": 30,
    "TEST_BATCHES": (2, 4),
    "WORTH_A_THREAD": 2,
    "HUGE_ENTRIES": 2,
    "HUGE_ROWS_PER_VARIABLE": 2,
}


@pytest.fixture(params=["as it is", "as if hard", "as if large"])
def always(request, monkeypatch):
    """A small model earns its plugins no work, so they are given some.

    A large one also starts with few of its rows.
    """
    if request.param != "as it is":
        tune(monkeypatch, **AS_IF_HARD)
    if request.param == "as if large":
        tune(monkeypatch, **AS_IF_LARGE)
        monkeypatch.setattr(pattern, "LEAST_BATCH", 1)
        monkeypatch.setattr(pattern, "BATCHES", 2)


@pytest.mark.parametrize(("build", "count"), [(rescaled_model, 24), (mixed_model, 8)])
@pytest.mark.slow
def test_in_any_units(always, build, count):
    for seed in range(100, 100 + count):
        model = build(seed)
        assert verdict(model, result := ce.solve(model.problem, time_limit=60)) == "proved", (
            seed,
            result,
            model.best,
        )


def test_nested_logic_and_varying_coefficients(always):
    for seed in range(10):
        model = logic_model(seed)
        result = ce.solve(model.problem, time_limit=60)
        assert result.status == ("infeasible" if model.best is None else "optimal")
        assert model.best is None or result.value == pytest.approx(model.best, abs=1e-3)
    for seed in range(3):
        model = convex_model(seed)
        assert ce.solve(model.problem).value == pytest.approx(model.best(), rel=2e-4, abs=1e-6)


def priced(kind, seed, alpha, n=9):
    """A cost and its rules. The points' weights are uneven for odd seeds."""
    rng = np.random.default_rng(seed)
    data = ce.Samples(rng.uniform(1, 9, (n, 3)), rng.integers(1, 3, n) if seed % 2 else None)
    x = cp.Variable(3, integer=kind == "integers", bounds=[0, 10])
    moved = data.variable(3, bounds=[-1, 1])
    event, rules = data.expr <= x, [cp.sum(x) <= 21]
    if "recourse" in kind:
        event, rules = data.expr <= x + moved, [*rules, cp.sum(moved, axis=1) == 0]
    event = (
        ce.at_least(2, event)
        if "logic" in kind
        else data.expr @ x >= 50
        if kind == "varying"
        else event
    )
    cost = cp.sum_squares(x + 1) / 20 if kind == "squares" else rng.uniform(0.5, 1.5, 3) @ x
    return cost - rng.uniform(10, 30) * alpha, [*rules, ce.EventConstraint(event, data, alpha)]


@pytest.mark.parametrize(
    "kind", ["sorted", "varying", "logic", "recourse", "recourse, logic", "integers", "squares"]
)
@pytest.mark.slow
def test_a_variable_alpha_keeps_the_optimum_of_big_m(always, kind):
    for seed in range(3):
        cost, rules = priced(kind, seed, cp.Variable(bounds=[0.3 * (seed == 2), 1]))
        result, plain = (
            ce.solve(cp.Problem(cp.Minimize(cost), rules), method) for method in ("auto", "big_m")
        )
        assert (result.status, result.value) == (
            plain.status,
            pytest.approx(plain.value, rel=2e-4, abs=1e-6),
        )
        assert result.message.startswith("Branch and cut")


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
        rules = [y <= cp.multiply(xi.expr[:, 2:], x[None])]
        event = y[:, :2] + y[:, 2:] / 2 >= xi.expr[:, :2]
    elif kind == "on a line":
        event = [
            x[0] + xi.expr[:, 0] * x[1] >= 2 * xi.expr[:, 1],
            x[2] - xi.expr[:, 0] * x[1] >= xi.expr[:, 2] - 2,
        ]
    elif kind == "one random factor":
        share, swing = cp.Variable(3, nonneg=True), 4 * xi.expr[:, :1] - 4
        output, rules = x[None] + swing @ share[None], [cp.sum(share) == 1, cp.sum(x) == 6]
        event = [output >= 0.5, output <= np.array([[2.5, 3, 4]])]
    elif kind == "a free level":
        level = cp.Variable()
        cost, rules, event = -level, [cp.sum(x) == 1], xi.expr[:, :3] @ x >= level
        return cp.Problem(cp.Minimize(cost), [*rules, ce.EventConstraint(event, xi, 0.75)]), [
            level <= 9
        ]
    elif kind == "coupled in time":
        rules = [y[:, 0] <= x[0], y[1:, 1] == y[:-1, 1] + 1 - y[1:, 0], y[:, 1] <= x[1]]
        event = y[:, 0] >= xi.expr[:, 0]
    elif kind == "dense squares":
        x, mix = cp.Variable(8, bounds=[0, 6]), rng.normal(0, 0.3, (8, 8))
        cost = np.geomspace(1, 4, 8) @ x + cp.quad_form(x, mix @ mix.T)
        event = xi.expr @ rng.uniform(0, 1, (5, 8)) @ x >= 4
    elif kind == "a cone":
        cost, event = cp.norm(x - 0.5), cp.norm(xi.expr[:, :2] - x[None, :2], axis=1) <= x[2]
    return cp.Problem(cp.Minimize(cost), [*rules, ce.EventConstraint(event, xi, 0.75)]), []


@pytest.mark.parametrize(
    "kind",
    [
        "several events",
        "a cost per point",
        "random yields",
        "on a line",
        "a free level",
        "coupled in time",
        "dense squares",
        "a cone",
        "one random factor",
    ],
)
def test_each_structure(always, kind):
    for seed in range(3):
        problem, bounds = structured(kind, seed)
        expected = ce.solve(
            cp.Problem(problem.objective, problem.constraints + bounds), "big_m", gap=1e-6
        ).value
        result = ce.solve(problem, time_limit=60)
        assert (result.status, result.value) == ("optimal", pytest.approx(expected, rel=2e-4)), seed
        assert all(step.bound is None or step.bound <= expected + 1e-5 for step in result.history)
        assert "Branch and cut" in result.message


def covering(seed, n=50):
    rng = np.random.default_rng(seed)
    demand = ce.Samples(
        np.round(rng.gamma(4, size=(n, 5)), 1 + seed % 3),
        rng.uniform(1, 3, n) if seed % 2 else None,
    )
    z, served = cp.Variable(4, nonneg=True), demand.variable(5, nonneg=True)
    reach = (
        rng.uniform(0.2, 1, (4, 5)) * (rng.random((4, 5)) < 0.4) + np.eye(4, 5) + np.eye(4, 5, 4)
    )
    rules = [served <= (z @ reach)[None], ce.EventConstraint(served >= demand.expr, demand, 0.7)]
    return cp.Problem(cp.Minimize(rng.uniform(1, 2, 4) @ z + 7), [*rules, z <= 99])


@pytest.mark.parametrize(
    "build", [covering, lambda seed: two_stage_model(seed, 16).problem], ids=["covering", "any"]
)
@pytest.mark.slow
def test_projection_keeps_the_optimum_of_big_m(always, build):
    for seed in range(6):
        expected, result = (
            ce.solve(build(seed), method, gap=1e-6, time_limit=60)
            for method in ("big_m", "decompose")
        )
        assert (result.status, result.value) == (
            expected.status,
            pytest.approx(expected.value, rel=1e-5),
        ), seed


def test_one_event_is_projected_beside_another_that_cannot_be():
    projected, other = covering(0, 20), structured("on a line", 0)[0]
    z, x = projected.objective.variables()[0], other.objective.variables()[0]
    rules = [*projected.constraints, *other.constraints, z[0] + x[0] >= 4]
    problem = cp.Problem(cp.Minimize(projected.objective.expr + other.objective.expr), rules)
    expected, result = ce.solve(problem, "big_m", gap=1e-6), ce.solve(problem)
    assert (result.status, result.value) == ("optimal", pytest.approx(expected.value, rel=2e-4))
    assert "projected out" in result.message and "coefficients vary" in result.message


def test_an_integer_design_under_projection():
    demand = ce.Samples(np.outer(np.linspace(1, 9.5, 10), [1, 1.3]))
    z, served = cp.Variable(2, integer=True, bounds=[0, 30]), demand.variable(2, nonneg=True)
    rules = [served <= z[None], ce.EventConstraint(served >= demand.expr, demand, 1.0)]
    result = ce.solve(cp.Problem(cp.Minimize(cp.sum(z)), rules), "decompose")
    assert (result.status, result.value, result.method) == (
        "optimal",
        pytest.approx(10 + 13),
        "decompose",
    )


def test_a_solve_that_finishes_takes_the_same_steps_under_any_limit():
    results = (
        ce.solve(structured("random yields", 0, 200)[0], time_limit=limit) for limit in (40, 4000)
    )
    first, second = (
        [(step.label, step.value, step.bound) for step in result.history] for result in results
    )
    assert first == second and len(first) > 10


def test_verbose_ends_with_a_table_of_the_plugins(capsys):
    ce.solve(covering(0), verbose=True)
    header, *rows = (
        line.split() for line in capsys.readouterr().out.rpartition("plugin ")[2].splitlines()
    )
    assert header == ["calls", "work", "seconds", "gain"]
    assert {name: int(calls) for name, calls, *_ in rows}["benders"] > 0


def test_points_in_one_order_are_given_up_from_the_ends():
    """Units share a random swing, so only the least and the greatest swing that are kept matter."""
    swing, limits = np.sort(np.random.default_rng(0).normal(0, 1, 300)), np.array([2.0, 3, 4, 6])
    power, share = cp.Variable(4, bounds=[0, 6]), cp.Variable(4, nonneg=True)
    cost = cp.Minimize(np.array([1, 2, 3, 5]) @ power + 3 * cp.sum_squares(share))
    rules, samples = [cp.sum(share) == 1, cp.sum(power) == 8], ce.Samples(swing)
    ends = [
        [power + swing[k] * share >= 0.5, power + swing[k - 31] * share <= limits]
        for k in range(31)
    ]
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
        "square": cp.sum_squares(x),
        "norm": cp.norm(x - 0.5),
        "exp": cp.log_sum_exp(x),
        "power": cp.sum(cp.power(x, 1.5, approx=False)),
        "psd": cp.lambda_max(cp.bmat([[x[0], 1], [1, x[1]]])),
    }[cone]
    values = []
    for first in range(n // 8 + 1):
        kept = data[np.argsort(data[:, 0])][: n - first]
        x.value = [kept[-1, 0], np.sort(kept[:, 1])[n - n // 8 - 1]]
        values.append(cost.value)
    samples = ce.Samples(data)
    result = ce.solve(
        cp.Problem(cp.Minimize(cost), [ce.EventConstraint(samples.expr <= x, samples, 7 / 8)])
    )
    assert (result.status, result.value) == ("optimal", pytest.approx(min(values), rel=2e-4))
    assert not result.message.startswith("Not")


def test_the_search_after_the_engine_gives_up_is_on_the_whole_model(monkeypatch):
    def no_m(*_):
        raise NotApplicable("There is no M.")

    need = ce.Samples(np.arange(1.0, 101))
    x = cp.Variable(3, bounds=[0, 200])
    count = cp.Variable(bounds=[2, 3])
    events = [
        ce.EventConstraint(need.expr <= x[0], need, 0.9),
        ce.EventConstraint(ce.at_least(count, x >= 5)),
    ]
    monkeypatch.setattr("cvxevent.mip.loop.solve", lambda *_: "it is told to")
    monkeypatch.setattr("cvxevent.routing.traits.has_heavy_master", lambda *_: True)
    monkeypatch.setattr("cvxevent.routing.convex._as_one_form", no_m)
    monkeypatch.setattr(
        "cvxevent.routing.presolve.by_sorting", lambda requirement, _: ([], [requirement])
    )
    assert ce.solve(cp.Problem(cp.Minimize(cp.sum(x)), events)).value == pytest.approx(95)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("room", [-0.01, 0.01])
def test_a_curved_master_with_nothing_to_branch_on(seed, room):
    """A third of the samples are the largest, so the event is just x >= that one."""
    random = np.random.default_rng(seed)
    demands = random.gamma(4, 1, size=(12, 12))
    demands[:4] = demands.max(axis=0)
    samples, x = ce.Samples(demands), cp.Variable(12, bounds=[-50, 50])
    wear = cp.log_sum_exp(random.normal(size=(48, 12)) / 3 @ (x - 12))
    least = cp.Problem(cp.Minimize(wear), [x >= demands[0]]).solve()
    rules = [ce.EventConstraint(samples.expr <= x, samples, 0.8), wear <= least + room]
    result = ce.solve(cp.Problem(cp.Minimize(0), rules), time_limit=30)
    assert result.status == ("optimal" if room > 0 else "infeasible")


def test_a_limit_of_the_users_ends_the_outer_approximation(monkeypatch):
    random = np.random.default_rng(0)
    x = cp.Variable(14, integer=True, bounds=[-5, 5])
    misfit = cp.sum_squares(random.normal(size=(14, 14)) @ x - 5 * random.normal(size=14))
    samples = ce.Samples(random.uniform(0, 1, size=(10, 14)))
    problem = cp.Problem(
        cp.Minimize(misfit), [ce.EventConstraint(samples.expr @ x >= 3, samples, 1)]
    )
    masters, watch = [], Highs.watch
    monkeypatch.setattr(Highs, "watch", lambda *args: masters.append(args) or watch(*args))
    result = ce.solve(problem, "big_m", "HIGHS", mip_max_nodes=1, time_limit=60)
    assert result.status == "feasible" and len(masters) == 1
