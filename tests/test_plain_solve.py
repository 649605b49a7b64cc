"""`problem.solve()` is `ce.solve`, with CVXPY's arguments and statuses."""

import pickle
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.error import DCPError, DPPError, ParameterError
from models import CONSERVATIVE_FORMS, quantile_model, stores
from scipy import stats

import cvxevent as ce

pytestmark = pytest.mark.filterwarnings("error::cvxevent.EventWarning")


def minimise(cost, *rules):
    return cp.Problem(cp.Minimize(cost), list(rules))


@pytest.mark.parametrize("unit", [1e-9, 1, 4e9])
def test_any_units(unit):
    samples, x = ce.Samples(unit * np.arange(1, 11)), cp.Variable(bounds=[0, 250 * unit])
    problem = minimise(120 / unit * x, ce.EventConstraint(samples.expr <= x, samples, 0.9))
    assert (problem.solve(), problem.status) == (pytest.approx(1080), cp.OPTIMAL)
    assert (
        problem.solver_stats.solver_name == "HIGHS"
        and problem.solver_stats.extra_stats.status == "optimal"
    )


def test_bounds_among_the_constraints_and_duals():
    x = cp.Variable()
    problem = minimise(
        -3 * x, x >= 0, cap := x <= 10, ce.EventConstraint(ce.any_of(x <= 2, x >= 7))
    )
    assert (problem.solve(), cap.dual_value) == pytest.approx((-30, 3))


def test_a_feasible_model_with_a_free_variable_under_abs():
    samples = ce.Samples([[1, 2], [3, 4], [5, 6], [7, 8]])
    x = cp.Variable(2)
    z = cp.Variable(bounds=[0, 100])
    cost = cp.sum(cp.abs(0.5 * (samples.expr @ x - 3))) + z
    problem = minimise(cost, x >= 5, ce.EventConstraint(samples.expr[:, 0] <= z, samples, 0.75))
    assert [problem.solve(), problem.solve(qcp=True, solver="HIGHS")] == pytest.approx([89, 89])


def test_infeasible_and_unbounded():
    model = quantile_model(bounds=(0, 10))
    assert (model.problem.solve(), model.problem.status, model.x.value) == (
        np.inf,
        cp.INFEASIBLE,
        None,
    )
    model = quantile_model(bounds=(0, None))
    problem = cp.Problem(cp.Maximize(model.x), [model.event])
    assert (problem.solve(), problem.status) == (np.inf, cp.UNBOUNDED)


@pytest.mark.parametrize("method", [*CONSERVATIVE_FORMS, "hard"])
@pytest.mark.parametrize("integer", [False, True])
def test_a_named_form_that_is_solved_is_optimal(method, integer):
    samples, x = ce.Samples(np.arange(1, 21)), cp.Variable(bounds=[0, 99], integer=integer)
    problem = minimise(x, ce.EventConstraint(samples.expr <= x, samples, 0.8, method))
    assert problem.solve() >= 18.5 - 1e-6 and problem.status == cp.OPTIMAL


def test_a_named_form_beside_an_event_with_none():
    samples, x = ce.Samples([[1, 4], [2, 3], [3, 2], [4, 1]]), cp.Variable(2, bounds=[0, 9])
    events = [
        ce.EventConstraint(samples.expr <= x, samples, 0.75),
        ce.EventConstraint(samples.expr[:, 0] <= x[0], samples, 0.5, "cvar"),
    ]
    problem = minimise(cp.sum(x), *events)
    assert (problem.solve(), problem.status) == (pytest.approx(7), cp.OPTIMAL)


@pytest.mark.parametrize("arguments", [{}, {"solver_path": ["HIGHS"]}])
def test_an_infeasible_form_is_not_an_infeasible_problem(arguments):
    model = quantile_model(method="cvar", bounds=(0, 17))
    with pytest.raises(cp.SolverError, match=r"proves nothing|All solvers failed"):
        model.problem.solve(**arguments)
    assert model.x.value is None


@pytest.mark.parametrize("method", [ce.BigM(M=1), "search"])
def test_a_point_without_a_proof_is_not_optimal(method):
    model = quantile_model(method=method)
    with pytest.warns(ce.EventWarning, match="not proved"):
        model.problem.solve()
    assert model.problem.status == cp.OPTIMAL_INACCURATE and model.event.value()


def test_limits():
    with pytest.raises(cp.SolverError, match="time limit"):
        stores().problem.solve(time_limit=0)
    rng = np.random.default_rng(0)
    days, w = ce.Samples(rng.normal(0.001, 0.01, (1000, 30))), cp.Variable(30, nonneg=True)
    level = cp.Variable()
    problem = minimise(
        level, cp.sum(w) == 1, ce.EventConstraint(-days.expr @ w <= level, days, 0.9)
    )
    assert np.isfinite(problem.solve(time_limit=2)) and problem.status == cp.USER_LIMIT


def test_arguments(capsys):
    model = quantile_model()
    assert (
        model.problem.solve("SCIP", False) == pytest.approx(16)
        and model.problem.solver_stats.solver_name == "SCIP"
    )
    assert model.problem.solve(
        solver=cp.HIGHS, mip_rel_gap=0, ignore_dpp=True, canon_backend="SCIPY"
    ) == pytest.approx(16)
    assert (
        model.problem.solve(method="cvar") == pytest.approx(18.5)
        and model.problem.status == cp.OPTIMAL
    )
    assert not capsys.readouterr().out
    model.problem.solve(verbose=True)
    assert capsys.readouterr().out
    with pytest.raises(cp.SolverError, match="not installed"):
        model.problem.solve(solver="NONE")
    price = cp.Parameter()
    problem = minimise(price * price * model.x, model.event)
    with pytest.raises(ParameterError):
        problem.solve()
    price.value = 2
    with pytest.raises(DPPError):
        problem.solve(enforce_dpp=True)


def test_a_model_that_is_not_dcp_needs_nlp():
    samples, x = ce.Samples([1, 4, 9, 16]), cp.Variable(2, bounds=[0.1, 9], name="x")
    problem = minimise(cp.sum(x), ce.EventConstraint(x[0] * x[1] >= samples.expr, samples, 0.75))
    with pytest.raises(DCPError, match=r"x\[0\].*nlp=True"):
        problem.solve()
    assert problem.solve(nlp=True) == pytest.approx(6)


def test_what_only_cvxpy_can_do_gets_the_form_and_the_check():
    samples = ce.Samples(np.arange(1, 21))
    x = cp.Variable(bounds=[0, 30])
    y = cp.Variable(bounds=[1, 2], pos=True)
    event = ce.EventConstraint(samples.expr <= x, samples, 0.8, "cvar")
    assert minimise(x / y, event).solve(qcp=True, solver="HIGHS") == pytest.approx(9.25, rel=1e-4)
    problem = minimise(x, event)
    assert problem.solve(solver_path=["CLARABEL"]) == pytest.approx(18.5)
    with pytest.raises(cp.SolverError, match="rejected"):
        problem.solve(solver_path=[("SCS", {"eps_abs": 1e3, "eps_rel": 1e3})])
    assert x.value is None


def test_the_problem_is_still_its_one_shot_form():
    exact, convex = quantile_model().problem, quantile_model(method="cvar").problem
    assert (
        exact.is_mixed_integer() and len(exact.get_problem_data("HIGHS")[0]["bool_vars_idx"]) == 20
    )
    assert convex.is_dcp() and convex.is_dpp() and not convex.is_mixed_integer()
    cp.Problem.register_solve("as it stands", lambda problem: problem._solve("HIGHS"))
    assert (
        exact.solve(method="as it stands") == pytest.approx(16)
        and exact.solver_stats.extra_stats.mip_gap == 0
    )


def test_cvxpy_is_untouched_until_an_event_exists(tmp_path):
    (tmp_path / "problem").write_bytes(pickle.dumps(quantile_model(bounds=None).problem))
    script = (
        "import pickle, cvxpy as cp; before = cp.Problem.solve; import cvxevent; assert "
        "cp.Problem.solve is before; print(round(pickle.load(open('problem', 'rb')).solve(), 4))"
    )
    assert (
        subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True).strip()
        == "16.0"
    )


def test_an_event_on_a_gaussian_is_about_its_law():
    law, x = ce.Gaussian(100, 100, seed=0), cp.Variable(bounds=[0, 1000])
    problem = minimise(x, ce.EventConstraint(law.expr <= x, law, 0.99999))
    right = pytest.approx(stats.norm.ppf(0.99999, 100, 10))
    assert (problem.solve(), problem.status) == (
        right,
        cp.OPTIMAL,
    ) and not problem.is_mixed_integer()
    assert ce.solve(problem, "auto").value == right and ce.reformulate(problem).solve() == right
    assert ce.explain(problem)["auto"].guarantee == "for the law"
    assert ce.solve(problem, "decompose").value == pytest.approx(law.points.max())


def test_a_gaussian_among_factors_does_not_fall_back_on_its_draws():
    both = ce.Product(ce.Interval(0, 1, 3), ce.Gaussian(0, 1, n=10))
    x = cp.Variable(bounds=[0, 9])
    with pytest.raises(ce.EventError, match="on the draws"):
        minimise(x, ce.EventConstraint(cp.sum(both.expr, axis=1) <= x, both, 0.9)).solve()
