"""The relaxation method, against a linear program for each system."""

import numpy as np
import power_grid
import pytest
from effort import tune
from scipy.optimize import linprog

import cvxevent as ce
from cvxevent.backends.convex.highs import Highs
from cvxevent.mip.projection import Projection


@pytest.mark.parametrize("equalities", [0, 2, 4])
def test_it_solves_most_systems_that_can_be_and_no_other(equalities):
    rng, equal = np.random.default_rng(equalities), np.arange(12) < equalities
    own, hi = rng.normal(size=(12, 7)), rng.normal(0.5, 1, (60, 12))
    if equalities == 4:  # One equality repeats another, and at some points contradicts it.
        own[3], hi[10:, 3] = own[2], hi[10:, 2]
    hi[::5, -1], y, lb, ub = (
        np.inf,
        np.zeros((60, 7)),
        np.full((60, 7), -1.5),
        np.tile([np.inf] + [1.5] * 6, (60, 1)),
    )
    holds = Projection(own, equal)(y, hi, lb, ub)

    def is_feasible(limits):
        rows = own[~equal], np.minimum(limits[~equal], 1e9), own[equal], limits[equal]
        return linprog(np.zeros(7), *rows, bounds=np.c_[lb[0], ub[0]]).status == 0

    feasible = np.array([is_feasible(limits) for limits in hi])
    assert not (holds & ~feasible).any() and 0.6 * feasible.sum() < holds.sum() < 60
    excess = (y @ own.T - hi)[holds]
    assert (
        excess.max() < 1e-9
        and (excess[:, equal] > -1e-9).all()
        and ((lb <= y) & (y <= ub))[holds].all()
    )


def test_it_spares_most_subproblems_and_keeps_the_optimum(monkeypatch):
    calls, limit_rows = [], Highs.limit_rows
    monkeypatch.setattr(Highs, "limit_rows", lambda *args: calls.append(1) or limit_rows(*args))
    value, count = ce.solve(power_grid.build(600, 0.9).problem).value, len(calls)
    tune(monkeypatch, DENSE_BLOCK=0)
    assert ce.solve(power_grid.build(600, 0.9).problem).value == pytest.approx(value, rel=2e-4)
    assert len(calls) - count > 2 * count
