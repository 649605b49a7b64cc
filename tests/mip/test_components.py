"""Parts of a model that share no Variable are solved apart."""

import cvxpy as cp
import numpy as np
import pytest

import cvxevent as ce
from cvxevent.mip import loop, scheduler

APART = "independent parts"


def needs(seed):
    return ce.Samples(np.random.default_rng(seed).gamma(4, 10, (60, 6)))


def store(seed, most=99):
    """Its least stock for two goods, the event, and the optimum by enumeration."""
    data = np.random.default_rng(seed).uniform(1, 5, (12, 2))
    samples, stock = ce.Samples(data), cp.Variable(2, bounds=[0, most])
    best = min(
        a + b for a in data[:, 0] for b in data[:, 1] if (data <= [a, b]).all(axis=1).sum() >= 9
    )
    return stock, ce.EventConstraint(samples.expr <= stock, samples, 0.75), best


@pytest.mark.parametrize("method", ["auto", "decompose"])
@pytest.mark.parametrize("sign", [1, -1])
def test_values_and_bounds_add_up(method, sign):
    (x, first, a), (y, second, b), free = store(0), store(1), cp.Variable()
    cost, floor = cp.sum(cp.hstack([x, 2 * y])) + cp.square(free) - 30, free >= 3
    problem = cp.Problem(
        cp.Minimize(cost) if sign > 0 else cp.Maximize(-cost), [first, second, floor]
    )
    result = ce.solve(problem, method)
    assert (result.status, result.value) == (
        "optimal",
        pytest.approx(sign * (a + 2 * b - 21), abs=1e-4),
    )
    assert result.gap <= 1e-4 and first.value() and second.value()
    assert floor.dual_value == pytest.approx(6, rel=1e-3)
    assert method == "decompose" or f"3 {APART}" in result.message


def test_a_curved_cost_joins_its_variables():
    (x, first, _), (y, second, _) = store(0), store(1)
    problem = cp.Problem(
        cp.Minimize(cp.maximum(cp.sum(x), cp.sum(y)) + cp.abs(x[0] - y[0])), [first, second]
    )
    expected, result = ce.solve(problem, "big_m"), ce.solve(problem)
    assert result.value == pytest.approx(expected.value, rel=2e-4) and APART not in result.message


@pytest.mark.parametrize(("most", "status"), [(99, "unbounded"), (2, "infeasible")])
def test_an_unbounded_part_counts_only_if_the_others_are_feasible(most, status):
    (x, first, _), (y, second, _) = store(0, None), store(1, most)
    assert (
        ce.solve(cp.Problem(cp.Minimize(cp.sum(y) - cp.sum(x)), [first, second])).status == status
    )


def test_a_part_that_takes_all_the_time_leaves_the_others_their_points(monkeypatch):
    branch, turns = loop.Loop._branch, []

    def never_proves(self):
        turns.append(self._state.settings.limited)
        if not turns[-1]:
            self._run.clock.interrupt()

    events = [
        ce.EventConstraint(s.expr <= cp.Variable((1, 6), bounds=[0, 200]), s, 0.8)
        for s in map(needs, (1, 2))
    ]
    stocks = [v for event in events for v in event.variables() if v.shape == (1, 6)]
    problem = cp.Problem(cp.Minimize(sum(map(cp.sum, stocks))), events)
    monkeypatch.setattr(scheduler, "switched_off", {"obbt", "reduced_costs"})
    monkeypatch.setattr(loop.Loop, "_branch", never_proves)
    cut_short = ce.solve(problem)
    assert (
        turns == [True, True, False]
        and cut_short.status == "feasible"
        and all(e.value() for e in events)
    )
    monkeypatch.setattr(loop.Loop, "_branch", branch)
    assert cut_short.bound < ce.solve(problem).value <= cut_short.value + 1e-6


def test_the_gap_is_that_of_the_sum_where_the_parts_cancel():
    (x, first, a), (y, second, b), sold = store(0), store(1), cp.Variable(bounds=[0, 16])
    problem = cp.Problem(cp.Minimize(cp.sum(x) + cp.sum(y) - sold), [first, second])
    result = ce.solve(problem, gap=0.2)
    assert result.status == "optimal" and result.gap <= 0.2 and result.bound <= a + b - 16 + 1e-6
    assert sum(step.label == "the components together" for step in result.history) == 2
