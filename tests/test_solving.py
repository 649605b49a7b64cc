"""What ce.solve promises."""

import signal

import cvxpy as cp
import numpy as np
import power_grid
import pytest
from models import CONSERVATIVE_FORMS, EXACT_FORMS, quantile_model, stores

import cvxevent as ce
from cvxevent.backends.convex import highs, scip
from cvxevent.certify import run

ALL_METHODS = [
    "hard",
    *EXACT_FORMS,
    *CONSERVATIVE_FORMS,
    "sigvar",
    "mpcc",
    "search",
    "decompose",
    "auto",
]


def assert_no_answer(problem):
    assert all(variable.value is None for variable in problem.variables())
    assert problem.value is None


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ALL_METHODS)
def test_result_and_problem_agree_and_nothing_prints(method, capfd):
    model = stores()
    constraints = model.problem.constraints
    result = ce.solve(model.problem, method)
    assert result.status == (
        "optimal" if method in [*EXACT_FORMS, "decompose", "auto"] else "feasible"
    )
    assert (model.problem.status, model.problem.value) == (result.status, result.value)
    assert (
        result.value == pytest.approx(model.stock.value.sum()) and result.value >= model.best - 1e-5
    )
    assert result.value == min(step.value for step in result.history if step.feasible)
    assert all(variable.value is not None for variable in model.problem.variables())
    assert result.status in str(result) and model.problem.constraints == constraints
    assert capfd.readouterr() == ("", "")


def test_bounds_among_the_constraints_give_m():
    model = quantile_model(bounds=None)
    problem = cp.Problem(cp.Maximize(100 - model.x), [model.x >= 0, model.event])
    result = ce.solve(problem, "big_m")
    assert (result.status, result.value, result.bound) == (
        "optimal",
        pytest.approx(84),
        pytest.approx(84),
    )
    assert ce.reformulate(problem, "big_m").solve() == pytest.approx(84)
    with pytest.raises(ce.EventError, match="`x` has no lower bound"):
        ce.solve(model.problem, "big_m")


@pytest.mark.parametrize("two_sided", [False, True])
def test_a_given_m_proves_nothing_unless_it_is_large_enough(two_sided):
    small = ce.solve(
        quantile_model(np.array([1, 2, 3, 4, 9.0])).problem, ce.BigM(M=4.5, two_sided=two_sided)
    )
    assert (small.status, small.bound) == ("feasible", None) and "M=4.5" in small.message
    assert (
        ce.solve(quantile_model(bounds=(0, 17)).problem, ce.BigM(M=1, two_sided=two_sided)).status
        == "no_solution"
    )
    assert (
        ce.solve(quantile_model().problem, ce.BigM(M=2000, two_sided=two_sided)).status == "optimal"
    )


@pytest.mark.parametrize("method", ["hard", *CONSERVATIVE_FORMS])
def test_an_infeasible_approximation_is_not_an_infeasible_problem(method):
    model = quantile_model(bounds=(0, 16.5))
    assert ce.solve(model.problem).status == "optimal"
    assert ce.solve(model.problem, method).status == "no_solution"
    assert_no_answer(model.problem)


@pytest.mark.parametrize("method", [*EXACT_FORMS, "decompose", "auto"])
def test_infeasible_and_unbounded_are_proved(method):
    assert ce.solve(quantile_model(bounds=(0, 15)).problem, method).status == "infeasible"
    for top, status in [(50, "unbounded"), (15, "infeasible")]:
        model = quantile_model(bounds=(0, top))
        result = ce.solve(cp.Problem(cp.Maximize(cp.Variable()), [model.event]), method)
        assert (result.status, result.value) == (status, np.inf if top == 50 else -np.inf)
        assert model.x.value is None


@pytest.mark.parametrize("method", ["big_m", "auto", "search", "indicator", "sigvar", "cvar"])
def test_a_time_limit_with_no_incumbent_gives_no_solution(method):
    problem = power_grid.build(100).problem
    result = ce.solve(problem, method, time_limit=1e-4)
    assert (result.status, result.value) == ("no_solution", None) and "time limit" in result.message
    assert_no_answer(problem)


def test_highs_stopping_without_an_incumbent_gives_no_solution():
    problem = power_grid.build(100).problem
    assert (
        ce.solve(
            problem,
            "big_m",
            mip_max_nodes=0,
            presolve="off",
            mip_heuristic_run_feasibility_jump=False,
        ).status
        == "no_solution"
    )
    assert_no_answer(problem)


def test_a_solver_that_lies_is_caught(monkeypatch):
    def lie(self, confirm=True):
        return highs.Answer("solved", "Optimal", np.zeros(len(self._cost)), bound=0.0)

    right = ce.solve(power_grid.build(20).problem, "big_m").value
    monkeypatch.setattr(highs.Highs, "solve", lie)
    result = ce.solve(power_grid.build(20).problem, "big_m")
    assert not result.history[1].feasible and result.value == pytest.approx(right, rel=1e-4)


@pytest.fixture
def terminal():
    """Ctrl-C as in a terminal; a background job ignores it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_bonmin_gives_ctrl_c_back(terminal):
    seen = []
    signal.signal(signal.SIGINT, lambda *_: seen.append(True))
    ce.solve(quantile_model().problem, "big_m", "BONMIN")
    signal.raise_signal(signal.SIGINT)
    assert seen


@pytest.mark.parametrize("method", ["search", "auto"])
def test_ctrl_c_returns_the_best_point(method, monkeypatch, terminal):
    original = run.Run.offer

    def offer(self, *args, **kwargs):
        if feasible := original(self, *args, **kwargs):
            signal.raise_signal(signal.SIGINT)
        return feasible

    monkeypatch.setattr(run.Run, "offer", offer)
    grid = power_grid.build(100, 0.9)
    result = ce.solve(grid.problem, method)
    assert result.status == "feasible" and "Interrupted" in result.message
    assert result.bound <= 87.2965 <= result.value + 1e-4 and grid.event.coverage >= 0.9
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_auto_stops_a_hopeless_proof(monkeypatch):
    monkeypatch.setattr("cvxevent.tuning.DEFAULT_EFFORT", 3.0)
    result = ce.solve(power_grid.build(5000, 0.97, (5, 18)).problem)
    assert result.status == "feasible" and result.gap > 0 and "time_limit" in result.message


def test_a_failed_solve_clears_the_old_answer_but_not_a_start():
    shift = cp.Parameter(name="shift")
    model = quantile_model()
    problem = cp.Problem(cp.Minimize(model.x + shift), [model.event])
    model.x.value = 3.0
    with pytest.raises(ce.EventError, match="`shift` has no value"):
        ce.solve(problem)
    assert model.x.value == 3
    shift.value = 0
    ce.solve(problem)
    shift.value = None
    with pytest.raises(ce.EventError):
        ce.solve(problem)
    assert_no_answer(problem)
    assert problem.status is None


def test_only_the_solver_argument_changes():
    model = quantile_model()
    for solver in ("HIGHS", "clarabel", "SCS", "Scip", "ipopt"):
        result = ce.solve(model.problem, "cvar", solver)
        assert (result.solver, result.value) == (solver.upper(), pytest.approx(18.5, abs=1e-5))
    for solver in ("SCIP", "SCIPY", "BONMIN", "IPOPT"):
        assert ce.solve(model.problem, "big_m", solver).value == pytest.approx(16)
    for solver in ("CLARABEL", "SCS", "IPOPT", "SCIP"):
        assert ce.solve(model.problem, solver=solver).value == pytest.approx(16, abs=1e-5)
    for method, solver, able in [
        ("big_m", "SCS", "HIGHS"),
        ("bernstein", "HIGHS", "CLARABEL"),
        ("indicator", "HIGHS", "SCIP"),
        ("sigvar", "SCS", "IPOPT"),
    ]:
        with pytest.raises(ce.EventError, match=f"{solver} cannot.*can: .*{able}"):
            ce.solve(model.problem, method, solver)


def test_without_scip(monkeypatch):
    monkeypatch.setattr(scip, "find_spec", lambda name: None)
    model = quantile_model()
    with pytest.raises(ce.EventError, match=r'pip install "cvxevent\[scip\]"'):
        ce.solve(model.problem, "indicator")
    result = ce.solve(cp.Problem(cp.Minimize(cp.square(model.x)), [model.event]))
    assert (result.status, result.value) == ("optimal", pytest.approx(256))


def test_falling_back_says_why():
    samples, x = ce.Samples(np.arange(1.0, 11)), cp.Variable(bounds=[0, 5])
    y = samples.variable(bounds=[0, 20], name="bought")
    for objective, event, reason, value in [
        (-x, cp.multiply(samples.expr, x) <= 8, "coefficients vary", -1),
        (x + cp.sum(y), samples.expr <= x + y, "`bought` has a cost", 11),
        (cp.square(x), samples.expr <= 2 * x, "not linear", 16),
    ]:
        problem = cp.Problem(cp.Minimize(objective), [ce.EventConstraint(event, samples, 0.8)])
        result = ce.solve(problem, "decompose")
        assert (result.status, result.value) == ("optimal", pytest.approx(value))
        assert reason in result.message and reason in ce.explain(problem)["decompose"].reason


def test_cones_and_structured_variables_pass_through():
    samples, matrix = ce.Samples(np.arange(1.0, 11)), cp.Variable((2, 2), PSD=True)
    event = ce.EventConstraint(matrix[0, 1] >= samples.expr, samples, 0.8)
    result = ce.solve(cp.Problem(cp.Minimize(cp.trace(matrix)), [event]))
    assert (result.status, result.value) == ("optimal", pytest.approx(16, abs=1e-5))
    model = quantile_model()
    assert ce.solve(
        cp.Problem(cp.Minimize(model.x), [model.event, cp.FiniteSet(model.x, [3, 17.5, 40])])
    ).value == pytest.approx(17.5)
