"""Inside someone else's process: threads, workers, Ctrl-C and the streams."""

import os
import signal
import subprocess
import sys
import textwrap
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from models import curve, quantile_model, stores
from threadpoolctl import threadpool_info

import cvxevent as ce

ROOT = Path(__file__).parents[3]
posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")


def script(code):
    command = [
        sys.executable,
        "-c",
        "import cvxevent as ce\nfrom models import *\n" + textwrap.dedent(code),
    ]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT / "tests"), str(ROOT)])}
    return subprocess.Popen(
        command,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=(lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
        if os.name == "posix"
        else None,
    )


def finish(process, limit=120):
    try:
        out, errors = process.communicate(timeout=limit)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return out, errors


def test_threads_get_their_own_answers_and_leave_nothing_changed(capfd):
    def state():
        blas = {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()}
        return sys.stdout, sys.stderr, list(warnings.filters), os.fstat(1).st_ino, blas

    def work(job):
        size, (method, solver) = job
        if solver == "IPOPT":
            return ce.solve(curve(size), method, solver).value, 2 * (
                size * np.linspace(1, 2, 10)[-2]
            ) ** 0.5
        problem = quantile_model(size * np.arange(1.0, 21)).problem
        return ce.solve(problem, method, solver).value, size * (18.5 if method == "cvar" else 16)

    routes = [("search", "IPOPT"), ("cvar", "SCS"), ("auto", None), ("big_m", "SCIP")]
    work((1, routes[0]))
    before, done, lines = state(), threading.Event(), []

    def chatter():
        while not done.wait(0.005):
            print(lines.append(None) or "said")

    with ThreadPoolExecutor(4) as pool:
        pool.submit(chatter)
        try:
            results = list(
                pool.map(work, [(size, route) for size in (1, 2, 3) for route in routes])
            )
        finally:
            done.set()
    after = state()
    assert after[:4] == before[:4] and before[4].items() <= after[4].items()
    assert all(value == pytest.approx(right, rel=1e-4) for value, right in results)
    assert capfd.readouterr() == ("said\n" * len(lines), "")


def test_there_may_be_no_stdout(monkeypatch):
    monkeypatch.setattr(sys, "stdout", None)
    assert ce.solve(curve(), "big_m", verbose=True).status == "feasible" and sys.stdout is None


@pytest.mark.slow
@posix
@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_workers_finish_after_a_solve_with_threads(start):
    process = script(f"""
        from concurrent.futures import ProcessPoolExecutor
        from multiprocessing import get_context
        model = stores(n=30)
        assert ce.solve(model.problem).status == "optimal"
        assert ce.solve(model.problem, "big_m", threads=4).status == "optimal"
        with ProcessPoolExecutor(2, get_context({start!r})) as pool:
            frontier = ce.pareto(model.problem, [0.8, 0.9], executor=pool, method="big_m")
            print(frontier.results[0].status)
            print(ce.validate(model.problem, np.ones((9, 3)), executor=pool).coverage)
    """)
    assert finish(process)[0].split() == ["optimal", "1.0"]


@pytest.mark.slow
@posix
@pytest.mark.parametrize("solver", ["HIGHS", "SCIP"])
def test_ctrl_c_returns_the_solvers_point(solver):
    process = script(f"""
        problem = hard_split()
        ce.solve(quantile_model().problem, "big_m", {solver!r})
        print("ready", flush=True)
        result = ce.solve(problem, "big_m", {solver!r}, time_limit=600)
        print(result.status, result.message)
    """)
    assert "ready\n" in process.stdout
    threading.Event().wait(1.5)
    process.send_signal(signal.SIGINT)
    assert "feasible Interrupted" in finish(process, 60)[0]


def test_bonmin_prints_nothing(capfd):
    assert ce.solve(curve(), "big_m", "BONMIN").status == "feasible"
    assert capfd.readouterr() == ("", "")


@pytest.mark.slow
def test_scip_survives_the_model_on_which_its_nlp_heuristics_abort():
    process = script("""
        from benchmarks.models import windy
        print(ce.solve(windy(), "big_m", "SCIP", time_limit=60).status)
    """)
    assert finish(process, 200)[0].strip() in ("feasible", "optimal", "no_solution")


@pytest.mark.slow
def test_scip_may_report_an_error_after_cvxpy_has_used_it():
    """On this model, one of SCIP's heuristics reports numerical trouble."""
    process = script("""
        import cvxpy as cp
        from threshold_models import threshold_model
        cp.Problem(cp.Minimize(cp.Variable(boolean=True))).solve("SCIP")
        print(ce.solve(threshold_model(599).problem, "indicator", time_limit=60).status)
    """)
    assert finish(process)[0].strip() == "optimal"


def test_an_unknown_tuning_option_is_no_error(monkeypatch):
    monkeypatch.setitem(ce.tuning.LEAN, "mip_of_the_future", True)
    assert ce.solve(stores().problem).status == "optimal"
    with pytest.raises(ce.EventError, match="mip_of_the_future"):
        ce.solve(stores().problem, mip_of_the_future=True)
