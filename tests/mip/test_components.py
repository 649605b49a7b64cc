"""Parts of a model that share no Variable are solved apart."""

import cvxpy as cp
import numpy as np
import pytest

import cvxevent as ce

APART = "independent parts"


def store(seed, most=99):
    """Its least stock for two goods, the event, and the optimum by enumeration."""
    data = np.random.default_rng(seed).uniform(1, 5, (12, 2))
    samples, stock = ce.Samples(data), cp.Variable(2, bounds=[0, most])
    best = min(a + b for a in data[:, 0] for b in data[:, 1] if (data <= [a, b]).all(axis=1).sum() >= 9)
    return stock, ce.EventConstraint(samples.expr <= stock, samples, 0.75), best


@pytest.mark.parametrize("method", ["auto", "decompose"])
@pytest.mark.parametrize("sign", [1, -1])
def test_values_and_bounds_add_up(method, sign):
    (x, first, a), (y, second, b), free = store(0), store(1), cp.Variable()
    cost, floor = cp.sum(cp.hstack([x, 2 * y])) + cp.square(free) - 30, free >= 3
    problem = cp.Problem(cp.Minimize(cost) if sign > 0 else cp.Maximize(-cost), [first, second, floor])
    result = ce.solve(problem, method)
    assert (result.status, result.value) == ("optimal", pytest.approx(sign * (a + 2 * b - 21), abs=1e-4))
    assert result.gap <= 1e-4 and first.value() and second.value()
    assert floor.dual_value == pytest.approx(6, rel=1e-3)
    assert method == "decompose" or f"3 {APART}" in result.message


def test_a_curved_cost_joins_its_variables():
    (x, first, _), (y, second, _) = store(0), store(1)
    problem = cp.Problem(cp.Minimize(cp.maximum(cp.sum(x), cp.sum(y)) + cp.abs(x[0] - y[0])), [first, second])
    expected, result = ce.solve(problem, "big_m"), ce.solve(problem)
    assert result.value == pytest.approx(expected.value, rel=2e-4) and APART not in result.message


@pytest.mark.parametrize(("most", "status"), [(99, "unbounded"), (2, "infeasible")])
def test_an_unbounded_part_counts_only_if_the_others_are_feasible(most, status):
    (x, first, _), (y, second, _) = store(0, None), store(1, most)
    assert ce.solve(cp.Problem(cp.Minimize(cp.sum(y) - cp.sum(x)), [first, second])).status == status
