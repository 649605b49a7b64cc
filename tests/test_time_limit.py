"""A solve ends at its first look at the clock after the limit, and leaves nothing running."""

import os
import threading
import time

import cvxpy as cp
import numpy as np
import pytest

import cvxevent as ce
from benchmarks import models
from cvxevent.backends.casadi.ipopt import Ipopt
from cvxevent.backends.convex import clarabel, scip
from cvxevent.events.tolerances import ToleranceMode
from cvxevent.expressions import deadline
from cvxevent.expressions.private import ConicData, Interface
from cvxevent.routing import tolerance_modes


def model():
    x, samples = cp.Variable(bounds=[0, 30], value=25), ce.Samples(np.arange(1.0, 21))
    return cp.Problem(
        cp.Minimize(cp.square(2 * x) / 4), [ce.EventConstraint(samples.expr <= x, samples, 0.8)]
    ), x


@pytest.mark.parametrize(
    ("owner", "name", "solver"),
    [
        (ConicData, "refresh", None), (clarabel, "solve", None), (Ipopt, "_solver", "IPOPT"),
        (Interface, "solve", "SCS"), (Interface, "solve", "OSQP"), (scip, "_set_options", "SCIP"),
    ],
)  # fmt: skip
def test_a_step_that_cannot_be_interrupted_runs_to_its_end(monkeypatch, owner, name, solver):
    work = getattr(owner, name)
    clock = time.perf_counter
    skipped = []
    threads = set(threading.enumerate())

    def slow(*args, **kwargs):
        skipped.append(100.0)
        return work(*args, **kwargs)

    problem, x = model()
    with monkeypatch.context() as patch:
        patch.setattr(owner, name, slow)
        patch.setattr(time, "perf_counter", lambda: clock() + sum(skipped))
        patch.setattr(os, "fork", lambda: pytest.fail("forked"), raising=False)
        result = ce.solve(problem, "cvar", solver, time_limit=60)
    assert len(skipped) == 1 and "cannot be interrupted" in result.message
    assert set(threading.enumerate()) <= threads
    again = ce.solve(problem, "cvar", solver, time_limit=60)
    assert x.value == pytest.approx(18.5, rel=1e-4) and "cannot be interrupted" not in again.message


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "limit"), [(models.windy, 3), (models.drone, 0.3), (models.drone, 1)]
)
def test_bonmin_stops_in_its_heuristic_and_in_its_tree(build, limit):
    before = set(threading.enumerate())
    assert "time limit" in ce.solve(build(), "big_m", "BONMIN", time_limit=limit).message
    assert set(threading.enumerate()) <= before


def test_bonmins_own_count_of_the_time_ends_the_solve(monkeypatch):
    """It counts processor time, so it may stop while the library's clock has time left."""
    frozen = time.perf_counter()
    monkeypatch.setattr(time, "perf_counter", lambda: frozen)
    result = ce.solve(models.drone(), "big_m", "BONMIN", time_limit=0.3)
    assert "time limit of 0.3 s" in result.message


def out_of_time_after(monkeypatch, mode, problem):
    """The result if the time runs out just as the solve in that mode of the tolerances ends."""
    dispatch = tolerance_modes.dispatch

    def late(run, *args, **kwargs):
        dispatch(run, *args, **kwargs)
        if run.tolerance_mode is mode:
            raise deadline._OutOfTime

    monkeypatch.setattr(tolerance_modes, "dispatch", late)
    return ce.solve(problem, time_limit=60)


def test_a_bound_that_holds_only_at_the_margin_proves_nothing(monkeypatch):
    x, samples = cp.Variable(bounds=[0, 10]), ce.Samples(np.arange(5.0))
    event = ce.EventConstraint(ce.not_(x <= samples.expr), samples, 0.8, margin=1.0)
    problem = cp.Problem(cp.Minimize(x), [event])
    result = out_of_time_after(monkeypatch, ToleranceMode.AT_MARGIN, problem)
    assert result.status == "feasible" and result.value == pytest.approx(4)


def test_a_proof_of_infeasibility_outlasts_the_look_for_a_near_point(monkeypatch):
    x, samples = cp.Variable(bounds=[0, 1]), ce.Samples(np.arange(5.0))
    problem = cp.Problem(cp.Minimize(x), [ce.EventConstraint(samples.expr <= x, samples, 0.8)])
    assert out_of_time_after(monkeypatch, ToleranceMode.LENIENT, problem).status == "infeasible"
