"""A step that never looks at the clock must not hold up the solve, nor touch its answer afterwards."""

import os
import sys
import threading

import cvxpy as cp
import numpy as np
import pytest

import cvxevent as ce
from benchmarks import models
from cvxevent.algorithms.bookkeeping.model import Model
from cvxevent.backends.casadi.ipopt import Ipopt
from cvxevent.backends.convex import clarabel, scip, through_cvxpy
from cvxevent.backends.convex.highs import Highs
from cvxevent.expressions.private import ConicData, Interface

DATA = np.arange(1.0, 21)


def model(cost=lambda x: x):
    x, samples = cp.Variable(bounds=[0, 30], value=25), ce.Samples(DATA)
    return cp.Problem(cp.Minimize(cost(x)), [ce.EventConstraint(samples.expr <= x, samples, 0.8)]), x


@pytest.fixture
def stuck(monkeypatch):
    """`stuck(owner, name)` holds one call back after its work. It returns a function that frees that call."""
    go, threads = threading.Event(), []

    def free():
        assert threads and all(thread.is_alive() for thread in threads)
        go.set()
        for thread in threads:
            thread.join()

    def hold(owner, name, when=lambda *_: True):
        work = getattr(owner, name)

        def held(*args, **kwargs):
            result = work(*args, **kwargs)
            if not threads and when(*args):
                threads.append(threading.current_thread())
                go.wait(30)
            return result

        monkeypatch.setattr(owner, name, held)
        return free

    yield hold
    go.set()


@pytest.mark.parametrize(
    ("owner", "name", "solver"),
    [
        (Model, "calibrated", None), (ConicData, "refresh", None), (clarabel, "solve", None),
        (Ipopt, "_solver", "IPOPT"), (Interface, "solve", "SCS"),
    ],
)  # fmt: skip
def test_the_solve_ends_without_a_step_that_is_stuck(stuck, owner, name, solver):
    ce.solve(model(cp.square)[0], "cvar", solver)  # This loads the solver.
    (problem, x), free = model(lambda x: cp.exp(x / 10)), stuck(owner, name)
    result = ce.solve(problem, "cvar", solver, time_limit=1.5)
    free()
    assert (result.status, result.method, x.value) == ("no_solution", "cvar", None) and "time limit" in result.message
    assert ce.solve(problem, "cvar", solver, time_limit=60).status == "feasible"
    assert x.value == pytest.approx(18.5, rel=1e-4)


@pytest.mark.parametrize(("owner", "name", "solver"), [(Highs, "solve", "HIGHS"), (scip, "_solve", "SCIP")])
def test_a_solver_that_is_stuck_leaves_its_best_point(stuck, owner, name, solver):
    problem, x = model()
    free = stuck(owner, name, lambda first, *_: solver == "SCIP" or first.form().is_mixed_integer)
    result = ce.solve(problem, "gdp_big_m", solver, time_limit=1.5)
    free()
    assert (result.status, result.value, x.value) == ("feasible", pytest.approx(16), pytest.approx(16))


@pytest.fixture
def forking(monkeypatch):
    if sys.platform != "linux":
        pytest.skip("only Linux forks")
    monkeypatch.setattr(through_cvxpy, "_DENSE_PACE", 1.0)


def test_a_solver_that_holds_pythons_lock_is_killed(forking, monkeypatch, tmp_path):
    def hold(*_):
        (tmp_path / str(os.getpid())).touch()
        sum(range(10**10))  # One step of the interpreter, and minutes long.

    problem, x = model(cp.square)
    assert ce.solve(problem, "cvar", "OSQP", time_limit=60).solver == "OSQP" and x.value == pytest.approx(18.5)
    monkeypatch.setattr(Interface, "solve", lambda *_: 1 / 0)
    with pytest.raises(ce.EventError, match="OSQP raised ZeroDivisionError"):
        ce.solve(problem, "cvar", "OSQP", time_limit=60)
    monkeypatch.setattr(Interface, "solve", hold)
    result = ce.solve(problem, "cvar", "OSQP", time_limit=1.5)
    assert result.status == "no_solution" and "time limit" in result.message
    (child,) = tmp_path.iterdir()
    with pytest.raises(ProcessLookupError):
        os.kill(int(child.name), 0)


def test_a_solver_whose_process_dies_is_replaced(forking, monkeypatch):
    parent = os.getpid()
    monkeypatch.setattr(Interface, "solve", lambda *_: os.getpid() == parent or os._exit(1))
    result = ce.solve(model(cp.square)[0], "cvar", "OSQP", time_limit=60)
    assert (result.value, result.solver) == (pytest.approx(18.5**2), "CLARABEL") and "process died" in result.message


def test_a_sweep_goes_on_after_a_point_that_was_stuck(stuck):
    (problem, _), clocks = model(cp.square), []
    free = stuck(clarabel, "solve", lambda _, settings: clocks.append(settings.clock) is None)
    front = ce.pareto(problem, [0.8, 0.9], method="cvar", time_limit=1.5)
    assert clocks[0].expired
    free()
    assert np.isnan(front.values).sum() == 1 and np.nansum(front.values) == pytest.approx(18.5**2, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("build", "limit"), [(models.windy, 3), (models.drone, 0.3), (models.drone, 1)])
def test_bonmin_stops_in_its_heuristic_and_in_its_tree(build, limit):
    before = set(threading.enumerate())
    assert "time limit" in ce.solve(build(), "big_m", "BONMIN", time_limit=limit).message
    for thread in set(threading.enumerate()) - before:
        thread.join(30)
        assert not thread.is_alive()
