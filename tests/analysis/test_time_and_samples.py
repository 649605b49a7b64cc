"""Dynamics under uncertainty, against a simulation in NumPy."""

import itertools
from types import SimpleNamespace

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import cvxevent as ce

STEPS = 6


def draw(n, seed):
    return np.random.default_rng(seed).normal(1, 0.4, (n, STEPS))


def tank(write, n=8, curved=False, day=None):
    day, draws = day or ce.Interval(0, STEPS - 1, STEPS), ce.Samples(draw(n, 0))
    both, pump = ce.Product(day, draws), day.variable(bounds=[0, 3])
    level = both.variable(name="level")
    leak = cp.multiply(level, level) if curved else level
    slope = both.lift(pump, 0) - both.lift(draws.expr, (1, 0)) - 0.1 * leak
    rules = [both.ode(level, slope, "forward"), level[both.points[:, 0] == 0] == 1]
    event = write(level >= 0.5, both, draws)
    problem = cp.Problem(cp.Minimize(day.integral(pump**2 if curved else pump)), [*rules, event])
    return SimpleNamespace(problem=problem, event=event, pump=pump, level=level, day=day)


def full_enough(model, draws, curved):
    levels = [np.ones(len(draws))]
    for t in range(STEPS - 1):
        levels.append(
            levels[-1] + model.pump.value[t] - draws[:, t] - 0.1 * levels[-1] ** (1 + curved)
        )
    return model.day.weights @ (np.array(levels) >= 0.5 - 1e-6)


@pytest.mark.parametrize("n", [STEPS, 8])
@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("share", [0.8, 1, None])
def test_validation_solves_the_dynamics_again(n, curved, share):
    def write(ok, both, draws):
        if share is None:
            return ce.EventConstraint(ok, both, 0.9)
        return ce.EventConstraint(ce.throughout(ok, both, alpha=share), draws, 0.75)

    model, fresh = tank(write, n, curved), draw(45, 1)
    result = ce.solve(model.problem, "hard" if curved and share != 0.8 else None)
    assert curved or (result.status, result.method == "decompose") == ("optimal", share is not None)
    time = full_enough(model, fresh, curved)
    expected = time.mean() if share is None else (time >= share - 1e-9).mean()
    assert 0 < expected < 1 and ce.validate(model.problem, fresh).coverage == pytest.approx(
        expected
    )


def test_free_per_sample_variables_serve_as_many_points_as_they_can():
    day, loads = ce.Interval(0, 3, 4), ce.Samples(draw(3, 0)[:, :4])
    both, stock = ce.Product(day, loads), cp.Variable(bounds=[0, 10])
    served = both.variable(bounds=[0, 10])
    event = ce.EventConstraint(served >= both.lift(loads.expr, (1, 0)), both, 0.7)
    problem = cp.Problem(
        cp.Minimize(stock), [cp.sum(cp.reshape(served, (4, 3), order="C"), axis=0) <= stock, event]
    )
    ce.solve(problem)
    fresh, choices = draw(5, 1)[:, :4], np.array(list(itertools.product([0, 1], repeat=4)))
    best = np.where(fresh @ choices.T <= stock.value, choices @ day.weights, 0).max(axis=1)
    assert ce.validate(problem, fresh).coverage == pytest.approx(best.mean())


def test_the_picture_has_a_line_per_sample_and_dates():
    day = ce.Interval.from_points(pd.date_range("2030", periods=STEPS, freq="h"), unit="h")
    model = tank(
        lambda ok, both, draws: ce.EventConstraint(ce.throughout(ok, both), draws, 0.75), day=day
    )
    ce.solve(model.problem)
    ax = ce.plot.trajectory(model.event, model.level)
    assert [line.get_color() == "tab:red" for line in ax.lines] == (~model.event.satisfied).tolist()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("date", "level") and ax.patches
    plt.close("all")
