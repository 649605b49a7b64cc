"""Linear steps reach the solution that a closed form has, at a vertex or not, and never hand out a
rough point.
"""

import cvxpy as cp
import numpy as np
import pytest

import cvxevent as ce
from cvxevent.backends.base import Outcome, Settings, Task
from cvxevent.backends.casadi.ipopt import Ipopt
from cvxevent.backends.casadi.program import NonlinearProgram
from cvxevent.backends.compiled import Compiled
from cvxevent.expressions.point import Point


def program_for(cost):
    x = cp.Variable(2, bounds=[0.1, 9])
    task = Task(cost(x), [cp.multiply(x[0], x[1]) == 4], [x[0] - 1])
    program = NonlinearProgram(Compiled(task), "IPOPT", Settings(), repeated=True)
    return x, program, program.solve(np.zeros(1), Outcome.at(Point([(x, [2.0, 2.0])])))


def test_a_vertex_is_reached_without_ipopt(monkeypatch):
    x, program, first = program_for(lambda x: x[1])
    monkeypatch.setattr(Ipopt, "solve", lambda *_, **__: pytest.fail("Ipopt was called"))
    outcome = program.solve(np.full(1, 0.25), first)
    assert outcome.status == "solved" and outcome.point[x] == pytest.approx([1.25, 3.2])
    assert outcome.multipliers == pytest.approx([4 / 1.25**2])


def test_a_solution_inside_the_limits_is_left_to_ipopt():
    x, program, first = program_for(cp.sum)
    outcome = program.solve(np.full(1, 5.0), first)
    assert outcome.status == "solved" and outcome.point[x] == pytest.approx([2, 2], rel=1e-5)


def test_a_forecast_is_given_only_if_it_is_clearly_above():
    _, program, first = program_for(lambda x: x[1])
    tighter = np.full(1, -0.05)
    assert program.roughly(tighter, first, 4.1)[1] == pytest.approx(4 / 0.95, rel=1e-3)
    assert program.roughly(tighter, first, 4.205) is None


def test_the_search_ends_at_a_checked_point_after_rough_steps():
    time = ce.Interval(0, 10, 120)
    level, dose = time.variable(bounds=[0, 3]), time.variable(bounds=[0, 4], value=np.ones(120))
    growth = 1 + np.sin(time.points) ** 2
    rules = [time.ode(level, cp.multiply(growth - dose, level)), level[0] == 0.5]
    event = ce.EventConstraint(level <= 1, time, 0.9)
    problem = cp.Problem(cp.Minimize(time.integral(dose)), [*rules, event])
    hard, result = ce.solve(problem, "hard").value, ce.solve(problem, "search")
    rough = [step for step in result.history if step.label.endswith("roughly")]
    assert rough and not any(step.feasible for step in rough)
    assert (
        result.value < 0.95 * hard and event.coverage >= 0.9 and np.max(rules[0].violation()) < 1e-6
    )


def test_a_flat_start_is_not_taken_for_a_solution():
    x = cp.Variable(bounds=[-1, 2])
    program = NonlinearProgram(
        Compiled(Task(-cp.square(x), [], [x - 3])), "IPOPT", Settings(), repeated=True
    )
    outcome = program.solve(np.zeros(1))
    assert outcome.status == "solved" and outcome.point[x] == pytest.approx(2)
