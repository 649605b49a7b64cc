"""Each CVXPY private that cvxevent.expressions.private relies on."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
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
    data = private.ConicData(cp.Problem(cp.Minimize(x[0] + 3), [ball := cp.norm(x) <= z, x[1] == 0]))
    assert (data.constant, data.n_equalities, data.cones[0].tolist()) == (3, 1, [3])
    assert np.flatnonzero(data.binary).tolist() == [data.span(z).start]
    values, duals = data.invert(np.arange(len(data.c), dtype=float), np.ones(len(data.b)))
    assert values[x.id].tolist() == np.r_[data.span(x)].tolist() and duals[ball.id] == 1


def test_problem_unpack_hands_out_the_values():
    class Spy(cp.Variable):
        def save_value(self, *args):
            seen.append(private.problem_being_solved())
            super().save_value(*args)

    seen, x = [], Spy(nonneg=True)
    (problem := cp.Problem(cp.Minimize(x))).solve()
    assert problem in seen and private.problem_being_solved() is None


@pytest.mark.parametrize("solver", ["SCS", "OSQP"])
def test_param_cone_prog_and_the_interfaces_of_solvers(solver):
    interface, cones = private.Interface(solver, True, False), [cp.Zero(cp.Variable(1)), cp.NonNeg(cp.Variable(1))]
    eye = sp.eye_array(2, format="csr")
    data = interface.load(eye, np.zeros(2), eye, np.array([-1.0, -2.0]), cones, np.zeros(2, dtype=bool))
    status, x, duals = interface.invert(interface.solve(data, False, {}), {})
    assert status == "optimal" and [*x, *(duals[c.id] for c in cones)] == pytest.approx([1, 2, -1, 2], abs=1e-3)


def test_svec_psd_and_its_conventions():
    for solver, columns in (("SCS", [0, 1, 2, 1, 2, 2]), ("CLARABEL", [0, 0, 1, 0, 1, 2])):
        cone, entries, stretch, _ = private.Interface(solver, False, False).semidefinite(3)
        assert (cone.size, entries[1].tolist(), stretch) == (6, columns, 2**0.5)


def test_decomp_quad():
    p = np.array([[4.0, 2, 0], [2, 1, 0], [0, 0, 9]])
    scale, root = private.quadratic_root(sp.csr_array(p))
    assert scale * (root.T @ root).toarray() == pytest.approx(p)
