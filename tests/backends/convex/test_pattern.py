"""Rows that are lowered only when violated, against CVXPY's own evaluation and the compiled
program.
"""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from effort import tune

import cvxevent as ce
from cvxevent.expressions.rows import Rows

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
