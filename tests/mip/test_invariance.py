"""How a model is split up, and in what units, changes neither the answer nor what the engine is
given.
"""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from models import random_logic

import cvxevent as ce
from cvxevent.mip import loop


@pytest.fixture
def relaxations(monkeypatch):
    found, init = [], loop.Loop.__init__
    monkeypatch.setattr(
        loop.Loop,
        "__init__",
        lambda self, state: found.append(state.relaxation) or init(self, state),
    )
    return found


def one_machine(takes, weights, spelling="columns", horizon=None):
    """The problem, and its optimum by Smith's rule."""
    start = cp.Variable(len(takes), bounds=[0, horizon or takes.sum()])
    end, (i, j) = start + takes, np.triu_indices(len(takes), 1)
    pairs = [ce.any_of(end[a] <= start[b], end[b] <= start[a]) for a, b in zip(i, j, strict=True)]
    events = {
        "columns": [ce.any_of(end[i] <= start[j], end[j] <= start[i], each=True)],
        "operands": [ce.all_of(*pairs)],
        "constraints": pairs,
    }[spelling]
    order = np.argsort(takes / weights)
    best = weights[order] @ np.cumsum(takes[order])
    return cp.Problem(cp.Minimize(weights @ end), [*map(ce.EventConstraint, events)]), best


@pytest.mark.parametrize("spelling", ["columns", "operands", "constraints"])
def test_a_loop_over_disjunctions_is_one_event_with_one_batch_of_gates(spelling, relaxations):
    problem, best = one_machine(*np.random.default_rng(0).uniform(1, 9, (2, 5)), spelling)
    result = ce.solve(problem)
    assert (result.status, result.value) == ("optimal", pytest.approx(best, rel=2e-4))
    assert [len(gates) for event in relaxations[0].events for gates in event.circuit.gates] == [10]
    assert all(constraint.coverage == 1 for constraint in problem.constraints)


@pytest.mark.parametrize("options", [{"tol": 0.25}, {"margin": 0.5}])
def test_a_rule_with_its_own_tolerances_keeps_them(options):
    x = cp.Variable(bounds=[0, 10])
    event = ce.any_of(x >= 1, x <= -1) if "tol" in options else ce.not_(x <= 1)
    others = [ce.EventConstraint(ce.any_of(x <= k, x >= k + 1)) for k in (3, 5)]
    result = ce.solve(cp.Problem(cp.Minimize(x), [*others, ce.EventConstraint(event, **options)]))
    assert result.value == pytest.approx(0.75 if "tol" in options else 1.5, abs=1e-3)


@pytest.mark.filterwarnings("ignore::cvxevent.EventWarning")
@pytest.mark.parametrize("seed", range(20))
def test_random_rules_that_share_their_constraints(seed):
    """Every breakpoint is an integer, so the grid has a point in each piece, and near to each
    vertex.
    """
    rng = np.random.default_rng(seed)
    x = cp.Variable(2, bounds=[-3, 3], integer=bool(seed % 2))
    line = np.add.outer(np.arange(-3.0, 4), [0] if seed % 2 else [-1e-4, 0, 1e-4]).ravel()
    grid = np.array(list(itertools.product(line[np.abs(line) <= 3], repeat=2)))

    def atom(i, at, kind):
        sides = (x[i] - at, cp.abs), (grid[:, i] - at, abs)
        return [(h <= 0, h >= 0, h == 0, size(h) <= 1)[kind] for h, size in sides]

    atoms = [atom(rng.integers(2), rng.integers(-2, 3), rng.integers(4)) for _ in range(6)]
    events, truths = zip(
        *(random_logic(rng, lambda: atoms[rng.integers(6)], 2) for _ in range(3)), strict=True
    )
    cost, feasible = rng.uniform(-1, 1, 2), grid[np.all(truths, axis=0)]
    result = ce.solve(cp.Problem(cp.Minimize(cost @ x + 9), [*map(ce.EventConstraint, events)]))
    if len(feasible):
        assert (result.status, result.value) == (
            "optimal",
            pytest.approx((feasible @ cost).min() + 9, abs=2e-3),
        )
    else:
        assert result.status == "infeasible"


@pytest.mark.parametrize("unit", [1e-3, 1, 60, 400, 1e6])
def test_an_m_is_huge_only_beside_its_own_row(unit):
    # No cutoff bounds the last job.
    takes, weights = np.array([3.0, 7, 4, 6]), np.array([5, 2, 8, 0.01])
    problem, best = one_machine(unit * takes, weights, horizon=2000 * unit)
    result = ce.solve(problem)
    assert (result.status, result.value) == ("optimal", pytest.approx(best, rel=2e-4))
    assert result.message.startswith("Branch and cut")


def test_a_target_that_passes_near_zero_does_not_make_its_m_huge():
    target, x = np.array([0.9, 0.5, 1e-4, -0.4, -0.8, 0.7]), cp.Variable(6, bounds=[-10, 10])
    away = ce.EventConstraint(ce.any_of(x <= cp.Variable(bounds=[-9, -1]), x >= 0, each=True))
    result = ce.solve(cp.Problem(cp.Minimize(cp.norm1(x - target)), [away]))
    assert (result.status, result.value) == ("optimal", pytest.approx(0.6))
    assert result.message.startswith("Branch and cut")


@pytest.mark.parametrize("has_states", [False, True])
def test_the_solver_keeps_its_cuts_and_heuristics_for_states_over_time(has_states, relaxations):
    rng, day = np.random.default_rng(0), ce.Interval(0, 23, 24)
    heat, size = day.variable(bounds=[0, 3]), cp.Variable(2, bounds=[0, 9])
    level = (
        cp.cumsum(heat - rng.uniform(1, 3, 24))
        if has_states
        else rng.uniform(0, 1, (24, 2)) @ size - 1
    )
    cost = rng.uniform(1, 2, 24) @ heat if has_states else cp.sum(size)
    problem = cp.Problem(cp.Minimize(cost), [ce.EventConstraint(level >= 0, day, 0.8)])
    assert ce.solve(problem).value == pytest.approx(ce.solve(problem, "big_m").value, rel=2e-4)
    assert relaxations[0].suits_the_solver == has_states


@pytest.mark.parametrize("unit", [1, 1e-6])
def test_data_near_zero_do_not_give_a_few_entries_a_scale_of_their_own(unit, relaxations):
    wanted = unit * np.array([0.9, -1.3, 0.03, 0.7, -0.1, 1.6])
    x = cp.Variable(6, bounds=[-5 * unit, 5 * unit])
    opposed = ce.EventConstraint(ce.any_of(x[:3] <= x[3:], x[:3] <= -x[3:], each=True))
    result = ce.solve(cp.Problem(cp.Minimize(cp.norm1(x - wanted)), [opposed]))
    assert (result.status, result.value) == ("optimal", pytest.approx(0.2 * unit, rel=2e-4))
    compiled = relaxations[0].compiled
    if unit == 1:
        assert (
            compiled.form.sizes.min() < 0.1
            and (compiled.unscaled(np.ones(compiled.form.n)) == 1).all()
        )
    else:
        assert compiled.form.sizes.min() >= 0.25
