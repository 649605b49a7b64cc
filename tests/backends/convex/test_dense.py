"""The dense interior-point method and the compression of tall squares, against Clarabel and least
squares.
"""

import cvxpy as cp
import numpy as np
import pytest

import cvxevent as ce


def portfolio(assets, days, columns=1, limit=0.3, is_quadratic=True):
    rng = np.random.default_rng(assets)
    returns = ce.Samples(rng.normal(0.1, 1, (days, columns, assets)))
    x, mean = cp.Variable(assets, bounds=[0, 0.2]), returns.points.mean(axis=(0, 1))
    cost = -mean @ x + (cp.sum_squares(x) if is_quadratic else 0)
    rules = [cp.sum(x) == 1, ce.EventConstraint(-(returns.expr @ x) <= limit, returns, 0.9, "cvar")]
    return cp.Problem(cp.Minimize(cost), rules)


@pytest.mark.parametrize("is_quadratic", [False, True])
@pytest.mark.parametrize(
    ("assets", "days", "columns"), [(120, 500, 1), (100, 300, 3), (800, 150, 1)]
)
def test_a_dense_cvar_has_clarabels_value_and_price(
    monkeypatch, assets, days, columns, is_quadratic
):
    monkeypatch.setattr("cvxevent.backends.convex.clarabel.solve", None)
    problem = portfolio(assets, days, columns, 0.15, is_quadratic)
    expected, price = ce.reformulate(problem).solve("CLARABEL"), problem.constraints[0].dual_value
    result = ce.solve(problem)
    assert (result.solver, result.value) == ("DENSE", pytest.approx(expected, rel=1e-6))
    assert problem.constraints[0].dual_value == pytest.approx(price, rel=1e-3)


def test_an_infeasible_dense_form_is_left_to_clarabel():
    result = ce.solve(portfolio(120, 500, limit=-1))
    assert result.status == "no_solution" and "infeasible" in result.message


@pytest.mark.parametrize("spelling", ["sum_squares", "norm", "mean", "weighted", "constraint"])
def test_tall_squares_are_compressed_to_the_same_fit(monkeypatch, spelling):
    rng = np.random.default_rng(0)
    a = rng.normal(size=(500, 4))
    w = cp.Variable(4, bounds=[-5, 5])
    weights = rng.uniform(0, 1, 500)
    b = a @ [2, 0.1, -1, 0.2] + rng.normal(0, 0.1, 500)
    roots = np.sqrt(weights) if spelling == "weighted" else np.ones(500)
    best = np.linalg.lstsq(roots[:, None] * a[:, [0, 2]], roots * b)[1].item()
    top, miss = cp.Variable(), a @ w - b
    cost, rules, expected = {
        "sum_squares": (cp.sum_squares(miss), [], best),
        "norm": (cp.norm(miss), [], best**0.5),
        "mean": (cp.mean(cp.square(miss)), [], best / 500),
        "weighted": (weights @ cp.square(miss), [], best),
        "constraint": (top, [cp.sum_squares(miss) <= top], best),
    }[spelling]
    sizes = []

    def counting(problem, *args, **kwargs):
        found = compile_it(problem, *args, **kwargs)
        sizes.append(found[0]["A"].shape[0])
        return found

    problem = cp.Problem(cp.Minimize(cost), [*rules, ce.EventConstraint(ce.at_least(2, w == 0))])
    compile_it = cp.Problem.get_problem_data
    monkeypatch.setattr(cp.Problem, "get_problem_data", counting)
    result = ce.solve(problem)
    assert (result.status, result.value) == ("optimal", pytest.approx(expected, rel=1e-5))
    assert 0 < max(sizes) < 100
