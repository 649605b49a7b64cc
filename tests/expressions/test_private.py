"""Each CVXPY private that cvxevent.expressions.private relies on."""

import cvxpy as cp
import pytest
from cvxpy.lin_ops import lin_utils

from cvxevent.expressions import private


def test_problem_status_value_and_solution():
    problem = cp.Problem(cp.Minimize(0))
    private.set_outcome(problem, "feasible", 3.0)
    assert (problem.status, problem.value, problem.solution.opt_val) == ("feasible", 3, 3)


def test_lin_utils_id_counter(monkeypatch):
    old = cp.Variable()
    monkeypatch.setattr(lin_utils.ID_COUNTER, "count", 1)
    private.reserve_ids([old])
    assert cp.Variable().id > old.id


def test_eliminate_pwl_canon_methods():
    x = cp.Variable()
    t, constraints = private.linear_epigraph(cp.abs(x), [x])
    assert cp.Problem(cp.Minimize(t), [*constraints, x == -2]).solve() == pytest.approx(2)
    assert private.linear_epigraph(cp.exp(x), [x]) is None


def test_problem_form_and_solver_maps():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.square(x)), [cp.exp(x) <= 2])
    assert private.cones_of(problem) == ({"NonNeg", "ExpCone"}, True)
    assert private.can_solve("CLARABEL", problem) and not private.can_solve("HIGHS", problem)
    assert private.installed_solvers() == cp.installed_solvers()


def test_scip_interface_hooks_and_var_id_to_col():
    x, y = cp.Variable(2), cp.Variable(2, bounds=[0, 9])
    solver = private.extended_scip(lambda model, columns_of: model.addCons(columns_of(y)[1] <= 4))
    problem = cp.Problem(cp.Maximize(x[0] + cp.sum(y)), [cp.norm(x) <= 1])
    assert problem.solve(solver=solver) == pytest.approx(14, abs=1e-5)
