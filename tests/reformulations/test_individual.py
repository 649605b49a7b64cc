"""One requirement per column: against sorting, against a loop of single events, and against the
normal law.
"""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import cvxevent as ce

LEVELS = np.array([0.7, 0.8, 0.9])
METHODS = [
    "auto", "decompose", "search", "big_m", "gdp_big_m", "hull", "indicator", "hard", "cvar",
    "bernstein", "chebyshev", "bonferroni", "gaussian", "sigvar", "mpcc",
]  # fmt: skip


def shops(n=20, levels=LEVELS):
    demand = ce.Samples(np.random.default_rng(0).gamma(4, 10, (n, 3)))
    stock = cp.Variable(3, bounds=[0, 300])
    event = ce.EventConstraint(demand.expr <= stock, demand, levels, each=True)
    return cp.Problem(cp.Minimize(cp.sum(stock)), [event]), event, stock, demand


def quantiles(data, levels):
    return np.sort(data, axis=0)[
        np.ceil(np.multiply(levels, len(data)) - 1e-9).astype(int) - 1, range(data.shape[1])
    ]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("varying", [False, True], ids=["constants", "coefficients"])
def test_each_is_a_loop_of_events(method, varying):
    xi, x = ce.Gaussian([4, 5, 6], np.eye(3) / 2, n=10, seed=1), cp.Variable(3, bounds=[0, 30])
    mixed = x @ (np.eye(3) + 0.2)
    rows = 20 - cp.multiply(xi.expr, mixed) if varying else xi.expr - mixed
    together = [ce.EventConstraint(rows <= 0, xi, LEVELS, each=True)]
    apart = [ce.EventConstraint(rows[:, j] <= 0, xi, LEVELS[j]) for j in range(3)]
    expected, found = (
        ce.solve(cp.Problem(cp.Minimize(cp.sum(x)), events), method) for events in (apart, together)
    )
    assert (found.status, found.value) == (expected.status, pytest.approx(expected.value, rel=1e-3))
    assert np.array_equal(
        together[0].satisfied, np.column_stack([event.satisfied for event in apart])
    )


def test_levels_as_parameters_and_as_variables():
    problem, event, stock, demand = shops(levels=(levels := cp.Parameter(3)))
    for levels.value in (LEVELS, LEVELS[::-1]):
        assert ce.solve(problem).status == "optimal" and np.allclose(
            stock.value, quantiles(demand.points, levels.value)
        )
        assert problem.solve() == pytest.approx(
            quantiles(demand.points, levels.value).sum(), rel=1e-4
        )
    stock.value = quantiles(demand.points, [0.5, 0.8, 1])
    assert np.allclose(event.violation(), [0.4, 0, 0]) and not event.value()
    problem, event, stock, demand = shops(levels=(levels := cp.Variable(3, nonneg=True)))
    costs = (
        np.vstack([np.zeros(3), np.sort(demand.points, axis=0)])
        - 100 * np.linspace(0, 1, 21)[:, None]
    )
    result = ce.solve(cp.Problem(cp.Minimize(cp.sum(stock) - 100 * cp.sum(levels)), [event]))
    assert (result.status, result.value) == (
        "optimal",
        pytest.approx(costs.min(axis=0).sum(), rel=1e-4),
    )


def test_labelled_levels_are_matched():
    frame = pd.DataFrame(np.random.default_rng(0).gamma(4, 10, (20, 3)), columns=list("abc"))
    demand, stock = ce.Samples(frame), cp.Variable(3)
    event = ce.EventConstraint(
        demand.expr <= stock, demand, pd.Series({"c": 0.9, "a": 0.7, "b": 0.8}), each=True
    )
    ce.solve(cp.Problem(cp.Minimize(cp.sum(stock)), [event]))
    assert np.allclose(event.coverage, LEVELS)


def test_analysis_goes_by_column():
    problem, event, stock, demand = shops(200)
    fresh = np.random.default_rng(1).gamma(4, 10, (4000, 3))
    assert (
        "sorting" in ce.explain(problem)["auto"].reason
        and ce.explain(problem)["big_m"].n_integers == 600
    )
    assert np.allclose(
        ce.pareto(problem, [0.5, 0.9]).values,
        [quantiles(demand.points, [a] * 3).sum() for a in (0.5, 0.9)],
    )
    ce.solve(problem)
    check = ce.validate(problem, ce.Samples(fresh))
    assert np.allclose(check.coverage, (fresh <= stock.value).mean(axis=0)) and "column 2" in str(
        check
    )
    found = ce.calibrate(problem, ce.Samples(fresh))
    assert found.certified and found.coverage.shape == (3,)
    assert (stats.gamma(4, scale=10).cdf(stock.value) >= LEVELS).all() and (
        event.coverage < 1
    ).all()


@pytest.mark.parametrize("alpha", [0.6, 0.9, 0.999])
@pytest.mark.parametrize("centre", [0, 0.3, -1, 8])
def test_a_gaussian_band_shares_its_risk_exactly(alpha, centre):
    xi, width = ce.Gaussian([centre, 1], [[3, 0.5], [0.5, 1]], seed=0), cp.Variable()
    law = stats.norm(centre - 1, np.sqrt(3))
    exact = optimize.brentq(lambda w: law.cdf(w) - law.cdf(-w) - alpha, 0, 50)
    flow = xi.expr @ [1, -1]
    for event in (cp.abs(flow) <= width, [2 * flow <= 2 * width, -width <= flow]):
        problem = cp.Problem(cp.Minimize(width), [ce.EventConstraint(event, xi, alpha, "gaussian")])
        for value in (ce.solve(problem).value, problem.solve()):
            assert -1e-6 <= value - exact <= 1e-3


def test_gaussian_rows_do_not_depend_on_the_draws():
    rng, values = np.random.default_rng(0), []
    shift, x = rng.normal(size=(4, 6)), cp.Variable(4, bounds=[0, 9])
    for n in (1, 3, 500_000):
        xi = ce.Gaussian(np.ones(4), np.eye(4) / 9, n=n, seed=0)
        event = ce.EventConstraint(
            cp.multiply(xi.expr, x) @ shift <= 2, xi, 0.95, "gaussian", each=True
        )
        values.append(ce.solve(cp.Problem(cp.Maximize(cp.sum(x)), [event])).value)
    spread = cp.norm(cp.diag(x) @ shift, axis=0) / 3
    by_hand = cp.Problem(
        cp.Maximize(cp.sum(x)), [x @ shift + stats.norm.ppf(0.95) * spread <= 2]
    ).solve()
    assert np.allclose(values, by_hand, rtol=1e-5)


@pytest.mark.skipif(not hasattr(stats, "Mixture"), reason="needs SciPy 1.15")
def test_draws_from_marginals_and_newer_distributions():
    mixture = stats.Mixture(
        [stats.Normal(mu=-3, sigma=1), stats.Normal(mu=5, sigma=1)], weights=[0.25, 0.75]
    )
    points = ce.Samples.draw([mixture, stats.gamma(2), stats.gamma(2)], 20_000, seed=0).points
    assert (
        np.allclose(points.mean(axis=0), [3, 2, 2], atol=0.1)
        and abs(np.corrcoef(points.T)[1, 2]) < 0.03
    )
    assert np.array_equal(*(ce.Samples.draw(mixture, 5, seed=1).points for _ in range(2)))
    with pytest.raises(ce.EventError, match="distribution"):
        ce.Samples.draw([stats.norm(), 3], 5)
