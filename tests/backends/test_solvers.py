"""The solvers are told the limits, and are reported truthfully."""

import cvxpy as cp
import pytest
from cvxpy.reductions.solvers.conic_solvers.scs_conif import SCS
from models import curve, hard_split, quantile_model, stores

import cvxevent as ce
from cvxevent.backends.convex import dialects, scip


@pytest.mark.parametrize("solver", ["HIGHS", "SCIP", "SCIPY"])
def test_the_limit_and_the_gap_arrive_and_the_bound_comes_back(solver, capfd):
    model = stores()
    result = ce.solve(model.problem, "big_m", solver)
    assert (result.status, result.value, result.solver) == (
        "optimal",
        pytest.approx(model.best, rel=1e-4),
        solver,
    )
    assert not any(step.label == "certified branching" for step in result.history)
    # Neither of these would ever end if its setting were lost.
    result = ce.solve(hard_split(), "big_m", solver, time_limit=1)
    assert (
        result.status == "feasible"
        and "limit of 1 s" in result.message
        and result.bound == pytest.approx(1007)
    )
    assert ce.solve(hard_split(), "big_m", solver, gap=0.5).status == "optimal"
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("solver", ["HIGHS", "SCIP"])
def test_the_bound_comes_back_at_the_limit_when_the_cost_is_a_free_variable(solver):
    split, top = hard_split(), cp.Variable()
    problem = cp.Problem(cp.Minimize(top), [*split.constraints, split.objective.expr <= top])
    assert ce.solve(problem, "big_m", solver, time_limit=1).bound == pytest.approx(1007)


def test_an_option_does_not_cost_the_proof():
    assert ce.solve(stores().problem, "big_m", "HIGHS", threads=1).status == "optimal"


def test_any_other_solver_gives_points_but_gets_no_limit_and_reports_no_bound(monkeypatch):
    monkeypatch.delitem(dialects.DIALECTS, "SCIPY")
    monkeypatch.setattr("cvxevent.certify.judge._branch", lambda *_: -float("inf"))
    model = stores()
    with pytest.warns(ce.EventWarning, match="time_limit cannot stop SCIPY"):
        result = ce.solve(model.problem, "big_m", "SCIPY", time_limit=60)
    assert (result.status, result.value) == ("feasible", pytest.approx(model.best, rel=1e-4))
    assert "SCIPY does not report one" in result.message


def test_a_point_at_which_ipopt_gave_up_is_no_local_solution():
    for method in ("cvar", "search"):
        message = ce.solve(curve(), method, max_iter=1).message
        assert "Maximum_Iterations_Exceeded" in message
        assert method == "search" or "local solution" not in message
    assert "local solution" in ce.solve(curve(), "search").message


def test_a_missing_linear_solver_is_named():
    result = ce.solve(curve(), "hard", linear_solver="ma97")
    assert result.status == "no_solution" and "ma97" in result.message


def test_a_point_from_another_solver_is_owned_up_to():
    result = ce.solve(quantile_model().problem, "cvar", "CLARABEL", max_iter=1)
    assert result.value == pytest.approx(18.5) and result.solver == "HIGHS"
    assert "MaxIterations" in result.message and "not CLARABEL" in result.message


def test_a_solvers_exception_is_an_event_error(monkeypatch):
    def fail(*_, **__):
        raise RuntimeError("no licence")

    monkeypatch.setattr(SCS, "solve_via_data", fail)
    with pytest.raises(ce.EventError, match=r"SCS.*no licence"):
        ce.solve(quantile_model().problem, "cvar", "SCS")


def test_the_limit_ends_the_building_of_scips_model(monkeypatch):
    clocks, rows, build, sums = [], [], scip._build, scip._sums

    def expiring(*arguments):
        for row in sums(*arguments):
            rows.append(row)
            clocks[-1].limit = 0.0
            yield row

    monkeypatch.setattr(
        scip, "_build", lambda model, form, clock: clocks.append(clock) or build(model, form, clock)
    )
    monkeypatch.setattr(scip, "_sums", expiring)
    assert ce.solve(stores().problem, "big_m", "SCIP", time_limit=60).status == "no_solution"
    assert len(rows) == 1
