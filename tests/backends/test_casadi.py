"""The CasADi back end against CVXPY's own values and solvers."""

import casadi as ca
import cvxpy as cp
import numpy as np
import pytest
from atom_cases import CASES, randomise

import cvxevent as ce
from cvxevent.backends.base import Outcome, Settings, Task
from cvxevent.backends.casadi.symbols import Symbols
from cvxevent.backends.choice import open_program
from cvxevent.backends.compiled import Compiled
from cvxevent.expressions.point import Point


@pytest.mark.parametrize("index", range(len(CASES)))
def test_atom_has_cvxpys_value(index):
    expr = CASES[index]
    randomise(index)
    expected = expr.value
    expected = expected.toarray() if hasattr(expected, "toarray") else expected
    # In an equality no atom is replaced by its epigraph; the new variables keep rows from becoming
    # bounds.
    other = sum(cp.Variable(expr.shape, value=np.zeros(expr.shape)) for _ in range(2))
    compiled = Compiled(Task(cp.Constant(0.0), [expr + other == 0]), keep_parameters=True)
    symbols = Symbols(compiled)
    rows = ca.Function("rows", [symbols.x, symbols.p], [symbols.rows()[0]])
    x = compiled.vector(Point.held_by(compiled.variables))
    found = rows(x, symbols.parameter_values()).full().ravel() - compiled.hi
    assert found == pytest.approx(np.ravel(expected, order="F"), rel=1e-10, abs=1e-12)


@pytest.mark.parametrize(
    "penalty",
    [
        cp.norm1,
        cp.norm_inf,
        cp.max,
        lambda e: cp.norm(e, "fro"),
        lambda e: cp.sum(cp.norm(e, 2, axis=1)),
        lambda e: cp.sum(cp.pos(e)),
        lambda e: cp.sum_largest(e, 2),
        lambda e: -cp.sum(cp.min(e, axis=0)),
        lambda e: cp.sum(cp.huber(e, 0.1)),
        lambda e: cp.sum(cp.square(cp.abs(e))),
    ],
)
def test_nonsmooth_atoms_reach_the_convex_optimum(penalty):
    rng = np.random.default_rng(0)
    x = cp.Variable((2, 3), value=np.ones((2, 3)))
    problem = cp.Problem(
        cp.Minimize(3 * penalty(x - rng.normal(size=(2, 3))) + cp.sum_squares(x) / 2)
    )
    found = ce.solve(problem, solver="ipopt")
    assert (found.status, found.solver) == ("feasible", "IPOPT")
    assert found.value == pytest.approx(ce.solve(problem, solver="clarabel").value, abs=1e-5)


@pytest.mark.parametrize("solver", ["IPOPT", "HIGHS"])
@pytest.mark.parametrize("sense", [cp.Minimize, cp.Maximize])
def test_multipliers_are_cvxpys(solver, sense):
    rng = np.random.default_rng(1)
    x = cp.Variable((2, 3))
    constraints = [
        2 * x >= -1,
        x <= rng.uniform(1, 2, (2, 3)),
        cp.sum(x, axis=1) == 1,
        x[0] + x[1] <= 1.2,
        x[0, 0] == 0.3,
    ]
    problem = cp.Problem(sense(cp.sum(cp.multiply(rng.normal(size=(2, 3)), x))), constraints)
    problem.solve(solver="CLARABEL")
    expected = [c.dual_value for c in constraints]
    ce.solve(problem, solver=solver)
    for constraint, value in zip(constraints, expected, strict=True):
        assert constraint.dual_value == pytest.approx(value, abs=1e-5)


def test_parameters_and_starting_points_are_read_at_each_solve():
    x, p = cp.Variable(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(0), [cp.square(x) == p])
    for p.value, x.value, root in [(4, 1, 2), (9, -2, -3)]:
        ce.solve(problem)
        assert x.value == pytest.approx(root)


def test_long_cumulative_sums_and_cone_constraints():
    x = cp.Variable(600, bounds=[0, 1])
    assert ce.solve(cp.Problem(cp.Maximize(cp.sum(x)), [cp.cumsum(x) <= 7])).value == pytest.approx(
        7
    )
    y = cp.Variable(2)
    problem = cp.Problem(cp.Maximize(y[0] * y[1] + y[0] + y[1]), [cp.SOC(cp.Constant(2**0.5), y)])
    assert ce.solve(problem).value == pytest.approx(3, abs=1e-6)


def test_an_untranslatable_atom_is_named():
    x = cp.Variable((2, 2))
    with pytest.raises(ce.EventError, match="sigma_max"):
        ce.solve(cp.Problem(cp.Maximize(cp.sigma_max(x)), [x <= 1]))


def test_a_start_outside_a_domain_is_moved_inside():
    x, y = cp.Variable(name="depth"), cp.Variable(name="y")
    problem = cp.Problem(cp.Minimize(x - y), [y + x >= -9, cp.sqrt(x - 5) == y])
    assert ce.solve(problem).value == pytest.approx(4.75)


def test_nan_at_the_start_names_its_constraint():
    x, y = cp.Variable(name="depth", value=5e3), cp.Variable(name="y")
    problem = cp.Problem(cp.Minimize(y), [y + x >= -9, cp.exp(x - 5) == y])
    with pytest.raises(ce.EventError, match=r"starting point.*depth - 5"):
        ce.solve(problem)


@pytest.mark.parametrize("method", ["big_m", "search", "sigvar", "mpcc", "cvar", "auto"])
def test_nonconvex_models_are_feasible_and_silent(method, capfd):
    samples = ce.Samples(np.arange(1.0, 9))
    x = cp.Variable(2, bounds=[0.5, 9], value=np.array([2.0, 3]))
    event = ce.EventConstraint(x[0] * x[1] >= samples.expr, samples, 0.75)
    result = ce.solve(cp.Problem(cp.Minimize(cp.sum(x)), [event]), method, time_limit=30)
    assert (result.status, result.bound is None) == (
        ("optimal", False) if method == "auto" else ("feasible", True)
    )
    assert result.solver == "IPOPT"
    expected = 2 * np.sqrt(7.5 if method == "cvar" else 6)
    assert (
        expected - 1e-6
        <= result.value
        <= (2 * np.sqrt(8) if method in ("sigvar", "mpcc") else expected) + 1e-6
    )
    assert capfd.readouterr() == ("", "")


def test_ipopt_stops_once_it_has_done_the_work_that_it_was_given():
    """Rosenbrock's valley takes it some twenty iterations."""
    x = cp.Variable(2)
    task = Task(cp.square(1 - x[0]) + 100 * cp.square(x[1] - cp.square(x[0])), [x <= 5])
    start = Outcome.at(Point([(x, np.array([-1.2, 1.0]))]))
    whole, brief = Settings(), Settings()
    assert open_program(task, whole).solve(start=start).point[x] == pytest.approx([1, 1], abs=1e-6)
    with brief.ended_by_work(whole.meter.work / 4):
        assert open_program(task, brief).solve(start=start).status == "stopped"
    assert brief.meter.work < whole.meter.work / 2 and not brief.clock.expired
