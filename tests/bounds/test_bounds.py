"""Every M rests on these bounds."""

import cvxpy as cp
import numpy as np
import pytest
from atom_cases import CASES, VARIABLES, randomise
from hypothesis import given
from models import seeds

import cvxevent as ce
from cvxevent.bounds.intervals import interval
from cvxevent.bounds.propagation import implied_box
from cvxevent.expressions.point import Point
from cvxevent.expressions.system import system_of


@pytest.mark.parametrize("index", range(len(CASES)))
def test_interval_holds_every_value(index):
    expr = CASES[index]
    for lo, hi in [(0.1, 0.9), (-0.9, 0.9), (0.0, 0.5), (-0.9, 0.0)]:
        least, most = interval(
            expr, {id(v): (np.full(v.shape, lo), np.full(v.shape, hi)) for v in VARIABLES}
        )
        assert not np.isnan(least).any() and not np.isnan(most).any()
        for seed in range(10):
            randomise(seed, lo, hi)
            if lo < 0 and not all(c.value() for c in expr.domain if c.args[0].ndim < 3):
                continue
            value = Point.held_by(expr.variables()).evaluate(expr)
            assert not (value < least - 1e-9).any() and not (value > most + 1e-9).any()


def test_half_bounded_variables_give_the_one_side_that_exists():
    x = cp.Variable(3, nonneg=True)
    lo, hi = interval(cp.cumsum(np.array([[1.0, 0, 2], [0, 0, 0], [0, -1, 0]]) @ x) + 1, {})
    assert (lo.tolist(), hi.tolist()) == ([1, 1, -np.inf], [np.inf] * 3)


@given(seeds)
def test_implied_box_holds_the_feasible_set(seed):
    rng = np.random.default_rng(seed)
    x = cp.Variable(3)
    a = rng.normal(size=(3, 3)) * (rng.random((3, 3)) < 0.6)
    ball = [cp.norm(x, 2) <= 5, cp.abs(x - 1) <= 4, cp.sum_squares(2 * x) <= 50, cp.square(x) <= 9][
        rng.integers(4)
    ]
    constraints = [a @ x <= 1, ball, cp.max(x) <= 2]
    lo, hi = implied_box(system_of(constraints))[id(x)]
    assert np.isfinite([lo, hi]).all()
    i = rng.integers(3)
    assert cp.Problem(cp.Minimize(x[i]), constraints).solve() >= lo[i] - 1e-6
    assert cp.Problem(cp.Maximize(x[i]), constraints).solve() <= hi[i] + 1e-6


def test_bounds_pass_along_a_time_grid():
    time = ce.Interval(0, 1, 101)
    x, u = time.variable(), time.variable(bounds=[0, 2])
    assert implied_box(system_of([time.ode(x, u), x[0] == 0]))[id(x)][1] == pytest.approx(
        2 * time.points
    )


@given(seeds)
def test_tightened_m_loses_no_optimum(seed):
    rng = np.random.default_rng(seed)
    returns = ce.Samples(rng.normal(0.02, 0.05, (20, 3)), rng.uniform(0.2, 1, 20))
    x = cp.Variable(3, bounds=[-0.5, 1.5])
    event = ce.EventConstraint(returns.expr @ x >= -0.04, returns, 0.8)
    problem = cp.Problem(cp.Maximize(rng.uniform(0, 1, 3) @ x), [cp.sum(x) == 1, event])
    expected = problem.solve(solver="HIGHS", mip_rel_gap=0)
    assert ce.solve(problem, "big_m", gap=0).value == pytest.approx(expected, abs=1e-5)
