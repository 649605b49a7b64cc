"""Each CVXPY private that cvxevent.expressions.private relies on."""

import cvxpy as cp
import numpy as np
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


def test_conic_data_and_its_inverse():
    x, z = cp.Variable(2), cp.Variable(boolean=True)
    data = private.ConicData(
        cp.Problem(cp.Minimize(x[0] + 3), [ball := cp.norm(x) <= z, x[1] == 0])
    )
    assert (data.constant, data.n_equalities, data.cones[0].tolist()) == (3, 1, [3])
    assert np.flatnonzero(data.binary).tolist() == [data.span(z).start]
    values, duals = data.invert(np.arange(len(data.c), dtype=float), np.ones(len(data.b)))
    assert values[x.id].tolist() == np.r_[data.span(x)].tolist() and duals[ball.id] == 1


def test_the_arguments_and_statistics_of_solve():
    assert private.solve_arguments(("SCS", False), {"eps": 1}) == {
        "solver": "SCS",
        "warm_start": False,
        "eps": 1,
    }
    private.set_solver_stats(problem := cp.Problem(cp.Minimize(0)), "HIGHS", 2.0, "more")
    assert (problem.solver_stats.solver_name, problem.solver_stats.solve_time) == ("HIGHS", 2)


@pytest.mark.parametrize("solver", ["SCS", "OSQP"])
def test_the_interfaces_of_solvers(solver):
    x = cp.Variable()
    interface = private.Interface(cp.Problem(cp.Minimize(x**2), [floor := x >= 2]), solver, {})
    status, values, duals = interface.invert(interface.solve(False))
    assert (status, values[x.id], duals[floor.id]) == (
        "optimal",
        pytest.approx(2, 1e-3),
        pytest.approx(4, 1e-3),
    )
