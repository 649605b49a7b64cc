"""Frontiers, validation, sample sizes, and their executors."""

import itertools
import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from models import quantile_model, stores
from scipy import stats

import cvxevent as ce
from cvxevent.routing import dispatch

FRESH = np.random.default_rng(5).uniform(0, 8, (333, 2))


def test_frontier_keeps_the_order_and_spares_the_problem():
    model = quantile_model(bounds=(0, 19))
    ce.solve(model.problem)
    frontier = ce.pareto(model.problem, [0.9, 0.5, 1.0, 0.7])
    assert frontier.values == pytest.approx([18, 10, np.inf, 14])
    assert [s and s[model.x] for s in frontier.solutions] == pytest.approx([18, 10, None, 14])
    assert frontier.to_dataframe().status.tolist() == [
        "optimal",
        "optimal",
        "infeasible",
        "optimal",
    ]
    assert (model.x.value, model.problem.value, model.problem.solve()) == pytest.approx(
        (16, 16, 16)
    )


@pytest.mark.parametrize("method", ["auto", "big_m", "search", "cvar"])
def test_frontier_matches_separate_solves(method):
    alphas = [0.5, 0.7, 0.9, 1]
    values = ce.pareto(stores().problem, alphas, method=method).values
    assert (np.diff(values) >= 0).all()
    assert values == pytest.approx(
        [ce.solve(stores(alpha=a).problem, method).value for a in alphas], rel=1e-4
    )


def test_a_failed_point_does_not_lose_the_others(monkeypatch, capsys):
    original = dispatch.ALGORITHMS["auto"]

    def flaky(run, model, methods):
        return original(run, model, methods) if model.requirements[0].level != 0.7 else 1 / 0

    monkeypatch.setitem(dispatch.ALGORITHMS, "auto", flaky)
    frontier = ce.pareto(quantile_model().problem, [0.5, 0.7, 0.9], verbose=True)
    assert frontier.values == pytest.approx([10, np.nan, 18], nan_ok=True)
    assert "division by zero" in frontier.results[1].message and "3/3" in capsys.readouterr().err


def sharing(n=20, k=2, curve=lambda y: y, make=None, **attributes):
    """One capacity z serves two demands; k of them must be met."""
    samples = ce.Samples(np.random.default_rng(0).uniform(0, 8, (n, 2)))
    z = cp.Variable(bounds=[0, 200])
    y = (make or samples.variable)((n, 2) if make else 2, bounds=[0, 70], **attributes)
    event = ce.EventConstraint(ce.at_least(k, curve(y) >= samples.expr), samples, 0.8)
    problem = cp.Problem(cp.Minimize(z), [cp.sum(y, axis=1) <= z, event])
    assert ce.solve(problem).status in ("optimal", "feasible")
    return problem, z, y


@pytest.mark.parametrize("k", [1, 2])
@pytest.mark.parametrize(
    ("options", "need"),
    [
        ({}, FRESH),
        ({"n": 2}, FRESH),
        ({"make": cp.Variable}, FRESH),
        ({"curve": cp.sqrt}, FRESH**2),
        ({"integer": True}, np.ceil(FRESH)),
    ],
)
def test_validation_chooses_per_point_variables_anew(k, options, need):
    problem, z, y = sharing(k=k, **options)
    before = y.value.copy()
    expected = (np.sort(need, axis=1)[:, :k].sum(axis=1) <= z.value + 1e-7).mean()
    assert ce.validate(problem, ce.Samples(FRESH)).coverage == pytest.approx(expected)
    assert np.array_equal(y.value, before)


@pytest.mark.parametrize("n", [3, 12])
def test_validation_counts_samples_and_blames_atoms(n):
    model = stores(k=3, n=n)
    ce.solve(model.problem)
    fresh = np.random.default_rng(1).gamma(4, 10, (1001, 3))
    found = ce.validate(model.problem, ce.Samples(fresh), confidence=0.9)
    short = fresh > model.stock.value
    exact = stats.binomtest(int((~short.any(axis=1)).sum()), 1001)
    assert (found.coverage, *found.interval) == pytest.approx(
        (exact.statistic, *exact.proportion_ci(0.9))
    )
    assert found.failures == pytest.approx(
        {f"samples <= stock [column {j}]": short[:, j].mean() for j in range(3)}
    )
    assert list(found.failures.values()) == sorted(found.failures.values(), reverse=True)


def test_a_new_sample_with_no_recourse_at_all_fails():
    samples, z = ce.Samples([1.0, 2, 3, 4]), cp.Variable(bounds=[0, 9])
    y = samples.variable(bounds=[0, 5])
    problem = cp.Problem(
        cp.Minimize(z), [y == samples.expr, ce.EventConstraint(y <= z, samples, 0.75)]
    )
    ce.solve(problem)
    assert ce.validate(problem, [-1, 2, 2.5, 4, 7]).coverage == pytest.approx(0.4)


def test_interval_holds_the_true_probability_at_its_rate():
    xi, x = ce.Gaussian(0, 1, n=200, seed=0), cp.Variable(bounds=[0, 9])
    problem = cp.Problem(cp.Minimize(x), [ce.EventConstraint(xi.expr <= x, xi, 0.8)])
    ce.solve(problem)
    intervals = [
        ce.validate(problem, ce.Gaussian(0, 1, 200, seed), confidence=0.9).interval
        for seed in range(1, 401)
    ]
    assert 0.88 <= np.mean([lo <= stats.norm.cdf(x.value) <= hi for lo, hi in intervals]) <= 0.97


def test_samples_baked_in_through_numpy_are_refused():
    samples, x = ce.Samples(FRESH[:10]), cp.Variable(2, bounds=[0, 99], value=np.zeros(2))
    data, xi, y = samples.points, samples.expr, samples.variable(2, bounds=[0, 99])
    for event, others in [
        (data <= x, []),
        ([xi[:, 0] <= x[0], data[:, 1] <= x[1]], []),
        (xi[:, 0] + data @ x <= 5, []),
        (cp.maximum(xi + 100, data) <= x, []),
        (y <= x, [y >= data]),
        (y <= x, [y[:, 0] >= xi[:, 0], y[:, 1] >= data[:, 1]]),
        (xi + samples.variable(2, bounds=[data, 99]) <= x, []),
        (xi + cp.Parameter(data.shape, value=data) <= x, []),
        (xi - samples.expect(xi) <= x, []),
        (xi <= x + y, [samples.expect(y) <= 1]),
    ]:
        problem = cp.Problem(cp.Minimize(0), [ce.EventConstraint(event, samples, 0.8), *others])
        with pytest.raises(
            ce.EventError, match=r"Write the model with `samples.expr`|they are a series"
        ):
            ce.validate(problem, ce.Samples(FRESH))


@pytest.mark.parametrize(
    ("alpha", "d", "confidence", "k"),
    list(itertools.product([0.9, 0.99], [1, 25], [0.9, 0.999999], [0, 20])),
)
def test_sample_size_is_the_least_that_the_formula_allows(alpha, d, confidence, k):
    n = ce.sample_size(alpha, d, confidence, discard=k)
    at_n, before = (
        math.comb(k + d - 1, k) * stats.binom.cdf(k + d - 1, m, 1 - alpha) for m in (n, n - 1)
    )
    assert at_n <= 1 - confidence < before


@pytest.fixture(params=["threads", "processes", "dask"])
def executor(request):
    if request.param == "dask":
        from distributed import Client, LocalCluster

        options = {
            "n_workers": 2,
            "threads_per_worker": 1,
            "host": "127.0.0.1",
            "dashboard_address": "127.0.0.1:0",
        }
        with LocalCluster(**options) as cluster, Client(cluster) as client:
            yield client.get_executor()
    else:
        # Spawned workers count CVXPY's ids from 1 again.
        fresh = multiprocessing.get_context("spawn")
        with (
            ThreadPoolExecutor(2)
            if request.param == "threads"
            else ProcessPoolExecutor(2, fresh) as pool
        ):
            yield pool


@pytest.mark.slow
def test_executors_give_the_serial_results(executor):
    problem, z, _ = sharing(n=50)
    problem.solve()
    for method in ("auto", "cvar"):
        serial, spread = (
            ce.pareto(problem, [0.6, 0.8, 0.9], method=method, executor=e) for e in (None, executor)
        )
        assert spread.values == pytest.approx(serial.values, rel=1e-9)
        assert [solution[z] for solution in spread.solutions] == pytest.approx(serial.values)
    fresh = ce.Samples(np.random.default_rng(2).uniform(0, 8, (4500, 2)))
    assert ce.validate(problem, fresh, executor=executor) == ce.validate(problem, fresh)
