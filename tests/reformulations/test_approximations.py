"""The conservative and Gaussian forms against closed forms."""

import cvxpy as cp
import numpy as np
import pytest
from models import quantile_model
from scipy.optimize import brentq, minimize_scalar
from scipy.special import logsumexp
from scipy.stats import norm

import cvxevent as ce

DATA = np.random.default_rng(0).normal(10, 2, 60)
WEIGHTS = np.random.default_rng(1).dirichlet(np.full(60, 9))


def least(function):
    return minimize_scalar(
        function, bounds=(1e-3, 30), method="bounded", options={"xatol": 1e-10}
    ).fun


def chebyshev(t):
    return brentq(lambda x: WEIGHTS @ np.maximum(DATA - x + t, 0) ** 2 - 0.2 * t**2, 0, 100)


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("cvar", min(t + WEIGHTS @ np.maximum(DATA - t, 0) / 0.2 for t in DATA)),
        ("bernstein", least(lambda t: t * (logsumexp(DATA / t, b=WEIGHTS) - np.log(0.2)))),
        ("chebyshev", least(chebyshev)),
    ],
)
def test_value_is_the_risk_measure(method, expected):
    assert ce.solve(quantile_model(DATA, weights=WEIGHTS).problem, method).value == pytest.approx(
        expected, rel=1e-6
    )
    assert ce.solve(quantile_model(DATA, 1).problem, method).value == pytest.approx(
        DATA.max(), rel=1e-6
    )


def test_bonferroni_shares_the_budget():
    samples = ce.Samples(np.c_[np.arange(1.0, 21), np.arange(20.0, 0, -1)])
    x = cp.Variable(2, bounds=[0, 30])
    for inner, shares, expected in [
        ("big_m", None, [18, 18]),
        ("big_m", [3, 1], [17, 19]),
        ("search", [1, 0], [16, 20]),
        ("cvar", None, [19.5, 19.5]),
    ]:
        event = ce.EventConstraint(samples.expr <= x, samples, 0.8, ce.Bonferroni(inner, shares))
        assert ce.solve(cp.Problem(cp.Minimize(cp.sum(x)), [event])).status == "feasible"
        assert x.value == pytest.approx(expected)


@pytest.mark.parametrize("n", [1, 2, 3, 50])
@pytest.mark.parametrize("rank", [1, 3])
def test_gaussian_form_meets_its_quantile(n, rank):
    root, mean = np.random.default_rng(0).normal(size=(3, rank)), np.array([1.0, 2, 3])
    xi = ce.Gaussian(mean, root @ root.T, n=n, seed=0)
    x = cp.Variable(3, nonneg=True)
    alpha = cp.Parameter()
    event = ce.EventConstraint(
        xi.expr @ x + cp.sum_squares(x) <= 10 + xi.expr[:, 0], xi, alpha, "gaussian"
    )
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [event])
    for alpha.value in (0.6, 0.95):
        result = ce.solve(problem)
        slope = x.value - [1, 0, 0]
        reached = norm.cdf((10 - x.value @ x.value - mean @ slope) / np.linalg.norm(root.T @ slope))
        assert (result.status, reached) == ("optimal", pytest.approx(alpha.value, abs=1e-6))
        assert problem.solve() == pytest.approx(result.value, abs=1e-6)


def test_bonferroni_on_a_law():
    xi, x = ce.Gaussian([0, 5], [1, 4], seed=0), cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [ce.EventConstraint(xi.expr <= x, xi, 0.9)])
    for shares, levels in [(None, [0.95, 0.95]), ([1, 4], [0.98, 0.92])]:
        assert ce.solve(problem, ce.Bonferroni("gaussian", shares)).solver == "HIGHS"
        assert x.value == pytest.approx(norm.ppf(levels, [0, 5], [1, 2]))
    assert ce.reformulate(problem).solve() == pytest.approx(norm.ppf(0.95, [0, 5], [1, 2]).sum())


def test_the_gaussian_form_needs_a_law():
    xi, x = ce.Gaussian(0, 1, n=20, seed=0), cp.Variable(bounds=[0, 9])
    with pytest.raises(ce.EventError, match=r"domain\.expr"):
        ce.solve(cp.Problem(cp.Minimize(x), [ce.EventConstraint(xi.points <= x, xi, 0.9)]))
    with pytest.raises(ce.EventError, match=r"ce\.Gaussian"):
        ce.solve(quantile_model().problem, "gaussian")


def test_hull_refuses_curved_atoms_and_indicator_needs_no_bounds():
    samples, x = ce.Samples(np.arange(1.0, 6)), cp.Variable(name="x", bounds=[0, 9])
    with pytest.raises(ce.EventError, match=r"hull.*exp\(x\)"):
        ce.solve(
            cp.Problem(
                cp.Maximize(x), [ce.EventConstraint(cp.exp(x) <= samples.expr, samples, 0.8)]
            ),
            "hull",
        )
    free = quantile_model(bounds=None).problem
    plain = ce.reformulate(free, "indicator")
    assert [ce.solve(free, "indicator").value, plain.solve()] == pytest.approx([16, 16])
    with pytest.raises(ce.EventError, match="indicator"):
        cp.Problem(plain.objective, plain.constraints).solve()


def test_two_sided_binaries_equal_the_truth():
    samples, flow = ce.Samples([-3.0, 0, 3]), cp.Variable(bounds=[0, 0])
    event = ce.EventConstraint(cp.abs(flow + samples.expr) <= 1, samples, 0.3)
    for method in ("gdp_big_m", "hull"):
        plain = ce.reformulate(cp.Problem(cp.Minimize(0), [event]), method)
        count = sum(cp.sum(v) for v in plain.variables() if v.attributes["boolean"])
        # Each point is under the upper limit, over the lower one, or both; and then the event
        # holds.
        assert [
            cp.Problem(sense(count), plain.constraints).solve()
            for sense in (cp.Minimize, cp.Maximize)
        ] == [5, 5]


def test_a_large_form_is_not_left_to_the_compiler_that_grows_with_the_square(monkeypatch):
    samples, x = ce.Samples(np.linspace(0, 1, 3000)), cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [ce.EventConstraint(samples.expr <= x, samples, 0.8)])
    compile_it, backends = cp.Problem.get_problem_data, []

    def noting(*args, **kwargs):
        backends.append(kwargs.get("canon_backend"))
        return compile_it(*args, **kwargs)

    monkeypatch.setattr(cp.Problem, "get_problem_data", noting)
    assert ce.solve(problem, "bernstein", time_limit=60).status == "feasible"
    assert backends and None not in backends
