"""A standard form on each installed solver, against CVXPY's own solve of the model and the
optimality conditions.
"""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest

import cvxevent as ce
from cvxevent.backends.base import Settings, Task
from cvxevent.backends.convex import through_cvxpy
from cvxevent.backends.convex.compile import ConicSource
from cvxevent.expressions.private import can_solve

SOLVERS = ["CLARABEL", "GLOP", "HIGHS", "OSQP", "SCIPY", "SCS"]
TARGET = np.array([3.0, 1.0, 2.0, 4.0])
COSTS = {
    "linear": lambda x: -TARGET @ x,
    "squares": lambda x: cp.quad_form(x - TARGET, np.eye(4) + 0.5),
    "one square": lambda x: cp.square(x[0] - 2 * x[1]) - TARGET @ x,
}
CONES = {
    "none": lambda x: [],
    "second-order": lambda x: [
        cp.norm(x) <= 3,
        cp.norm(x[:2] - 1) <= 1,
        cp.norm(x[2:]) <= x[0] + 1,
    ],
    "semidefinite": lambda x: [
        cp.bmat([[2, x[0], x[1]], [x[0], 3, -x[2]], [x[1], -x[2], 5 - x[3]]]) >> 0
    ],
    "exponential": lambda x: [cp.exp(x[:2]) <= 5 - x[2:]],
    "power": lambda x: [cp.PowCone3D(4 - x[:2], np.array([1, 2]), x[2:], [0.3, 0.6])],
    "all": lambda x: [c for kind, cones in CONES.items() if kind != "all" for c in cones(x)],
}


def model(cost, cones, **attributes):
    x = cp.Variable(4, bounds=[0, 3], **attributes)
    return Task(COSTS[cost](x), [x[0] + x[3] == 2 * x[1] + 1, cp.sum(x) <= 6.5, *CONES[cones](x)])


def check(solver, task):
    problem, form = task.as_problem(), ConicSource(task).form
    answer = through_cvxpy.solve(form, solver, Settings())
    assert answer.status == "solved"
    assert form.value(answer.x) == pytest.approx(problem.solve("CLARABEL"), abs=2e-3)
    inside = (answer.x > form.lb + 1e-2) & (answer.x < form.ub - 1e-2)
    assert inside.any() and np.abs(form.reduced_costs(answer)[inside]).max() < 1e-2


@pytest.mark.parametrize(
    ("solver", "cost", "cones"),
    [
        case
        for case in product(SOLVERS, COSTS, CONES)
        if can_solve(case[0], model(*case[1:]).as_problem())
    ],
)
def test_points_and_multipliers(solver, cost, cones):
    check(solver, model(cost, cones))


def test_integers():
    task = model("linear", "none", integer=True)
    form = ConicSource(task).form
    best = max(
        TARGET @ x for x in np.ndindex(4, 4, 4, 4) if x[0] + x[3] == 2 * x[1] + 1 and sum(x) <= 6.5
    )
    for solver in (solver for solver in SOLVERS if can_solve(solver, task.as_problem())):
        assert form.value(through_cvxpy.solve(form, solver, Settings()).x) == pytest.approx(
            -best, abs=1e-4
        )


@pytest.mark.parametrize("solver", ["OSQP", "SCIPY"])
def test_an_unfit_solver_fails(solver):
    answer = through_cvxpy.solve(
        ConicSource(model("linear", "second-order")).form, solver, Settings()
    )
    assert answer.status == "failed" and "cannot solve" in answer.detail


def test_a_form_without_rows():
    form = ConicSource(Task(cp.sum_squares(cp.Variable(4) - TARGET), [])).form
    bare = form.only_rows(slice(0))
    assert through_cvxpy.solve(bare, "SCS", Settings()).status == "solved"


@pytest.mark.parametrize(
    ("method", "solver", "level"),
    [("cvar", "SCS", 18.5), ("cvar", "OSQP", 18.5), ("big_m", "SCIPY", 16)],
)
def test_new_values_reach_the_solver(method, solver, level):
    data, x = cp.Parameter(20, value=np.arange(1.0, 21)), cp.Variable(bounds=[0, 99])
    samples = ce.Samples(data)
    problem = cp.Problem(cp.Minimize(x), [ce.EventConstraint(samples.expr <= x, samples, 0.8)])
    ce.solve(problem, method, solver)
    data.value = 2 * data.value + 1
    result = ce.solve(problem, method, solver)
    assert (result.solver, result.value) == (solver, pytest.approx(2 * level + 1, rel=1e-5))
