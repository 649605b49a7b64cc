"""The solve under a pattern, and rows that are lowered only when violated, against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from effort import tune

import cvxevent as ce
from cvxevent.backends.base import Settings, Task
from cvxevent.backends.choice import open_program
from cvxevent.expressions.rows import Rows
from cvxevent.expressions.trees import evaluate

RNG = np.random.default_rng(0)
TABLE, CUBE = RNG.normal(size=(7, 3)), RNG.normal(size=(7, 2, 3))


@pytest.mark.parametrize(
    "write",
    [
        lambda x, y: TABLE @ x - 1,
        lambda x, y: TABLE - x[None],
        lambda x, y: cp.multiply(TABLE, x[None]) @ y.T / 2 + cp.sum(y),
        lambda x, y: (CUBE @ x[:, None])[:, :, 0] - y[None, :, 0],
        lambda x, y: ce.Samples(CUBE).expr @ x - y[None, :, 0],
        lambda x, y: cp.outer(TABLE[:, 0], x) @ TABLE.T,
        lambda x, y: cp.hstack([TABLE @ y.T, -TABLE @ cp.diag(x)]),
    ],
)
def test_weighted_sums_of_rows(write):
    x = cp.Variable(3, value=RNG.normal(size=3))
    y = cp.Variable((2, 3), value=RNG.normal(size=(2, 3)))
    expr = write(x, y)
    weights = sp.csr_array(RNG.normal(size=(4, expr.size)) * (RNG.random((4, expr.size)) < 0.3))
    rows = Rows(expr)
    form = rows.weighted(weights)
    found = form.offset + sum(
        part @ rows.terms[key].value.ravel(order="F") for key, part in form.parts.items()
    )
    assert found == pytest.approx(weights @ expr.value.ravel(order="F"))


@pytest.mark.parametrize("entries", [0, 10**9], ids=["a tree", "a matrix"])
@pytest.mark.parametrize("kind", ["LP", "SOCP", "MILP"])
def test_one_program_solves_pattern_after_pattern(kind, entries, monkeypatch):
    """One column has random coefficients, and two have only random constants, with many ties."""
    tune(monkeypatch, HUGE_ENTRIES=entries)
    random = np.random.default_rng(1)
    x = cp.Variable(4, integer=kind == "MILP")
    cost = cp.norm(x - 30) if kind == "SOCP" else -np.arange(1, 5) @ x
    varying = random.uniform(0, 1, (300, 4)) @ x - 40
    fixed = cp.vstack([x[0] + x[1], x[3]]).T - random.integers(15, 60, (300, 2))
    rows, floor = [varying[:, None], fixed], x >= -5
    program = open_program(Task(cost, [floor], rows), Settings(gap=0.0))
    for share in (1.0, 0.05, 0.5, 0.9):
        is_on = random.random(900) < share
        held = cp.vec(cp.hstack(rows), order="F")[is_on] <= 0
        expected = cp.Problem(cp.Minimize(cost), [floor, held]).solve()
        outcome = program.solve(np.where(is_on, 0.0, np.inf))
        assert outcome.point.evaluate(cost) == pytest.approx(expected, rel=1e-6)
        assert outcome.point.evaluate(held.expr).max() < 1e-6
        if kind == "LP":  # By duality, they price the rows' data at the whole cost.
            data = np.concatenate([evaluate(row, {id(x): np.zeros(4)}).ravel("F") for row in rows])
            priced = outcome.multipliers @ data - 5 * outcome.duals()[floor.id].sum()
            assert priced == pytest.approx(expected) and not outcome.multipliers[~is_on].any()


def test_a_mixed_integer_pattern_has_a_point_after_its_first_solve():
    weights = np.random.default_rng(0).uniform(1, 20, (400, 8))
    x, settings = cp.Variable(8, boolean=True), Settings()
    program = open_program(Task(-cp.sum(x), [], [(weights @ x - 60)[:, None]]), settings)
    with settings.ended_by_work(1):
        outcome = program.solve()
    assert outcome.has_point and 0 < (weights @ outcome.point[x]).max() <= 60


@pytest.mark.parametrize("cost", [lambda x: -cp.sum(x), lambda x: cp.sum_squares(x - 2)])
def test_the_search_holds_every_row_that_it_never_lowered(monkeypatch, cost):
    data, x = RNG.uniform(0, 1, (400, 2, 4)), cp.Variable(4)
    samples, floor = ce.Samples(data), x >= -1
    expected = cp.Problem(cp.Minimize(cost(x)), [floor, data.reshape(-1, 4) @ x <= 1]).solve(
        "CLARABEL"
    )
    duals = floor.dual_value
    tune(monkeypatch, HUGE_ENTRIES=0)
    problem = cp.Problem(
        cp.Minimize(cost(x)), [floor, ce.EventConstraint(samples.expr @ x <= 1, samples, 1)]
    )
    assert ce.solve(problem, "search").value == pytest.approx(expected, rel=1e-6)
    assert floor.dual_value == pytest.approx(duals, abs=1e-5)


def test_the_hard_form_lowers_only_what_binds_and_spares_points_without_weight(monkeypatch):
    tune(monkeypatch, HUGE_ENTRIES=0)
    data, x = RNG.uniform(0, 1, (400, 2)), cp.Variable(2)
    samples = ce.Samples(data, data.max(axis=1) < 0.9)
    result = ce.solve(
        cp.Problem(cp.Minimize(cp.sum(x)), [ce.EventConstraint(samples.expr <= x, samples, 1)])
    )
    assert (result.status, result.value) == (
        "optimal",
        pytest.approx(data[samples.weights > 0].max(axis=0).sum()),
    )
