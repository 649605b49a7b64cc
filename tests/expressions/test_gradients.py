"""Gradients against differences of CVXPY's own values."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from cvxevent.expressions.gradients import Gradients
from cvxevent.expressions.layout import Layout
from cvxevent.expressions.trees import evaluate

RNG = np.random.default_rng(0)
X, Y, DATA = cp.Variable(3), cp.Variable((2, 3)), RNG.uniform(1, 2, (6, 3))
SHIFTED = DATA + X[None]


@pytest.mark.parametrize(
    "expr",
    [
        cp.multiply(SHIFTED[:, 0] ** 3, SHIFTED[:, 1]) / cp.sqrt(SHIFTED[:, 2]) - X[0] * X[1],
        cp.exp(DATA @ X) + cp.log(DATA @ cp.square(X)) + cp.entr(DATA[:, 0] * X[2]),
        cp.maximum(SHIFTED, 2.2) + cp.abs(SHIFTED - 2) + cp.nlp.sin(SHIFTED) + cp.huber(SHIFTED),
        cp.norm(SHIFTED, axis=1) + cp.log_sum_exp(SHIFTED, axis=1) + cp.sum(SHIFTED**2, axis=1),
        DATA @ Y.T + cp.quad_form(X, np.eye(3) + 1) + (Y @ X)[None],
        cp.vstack([SHIFTED[[4, 1]], Y, cp.cumsum(Y, axis=1)]).T,
        sp.csr_array(DATA) @ cp.inv_pos(X)
        + cp.sum(cp.multiply(SHIFTED, sp.csr_array(DATA)), axis=1),
        cp.multiply(DATA[:, None, :], Y[None]) ** 2,
    ],
)
def test_weighted_sums_of_entries(expr):
    rng, start = np.random.default_rng(1), np.random.default_rng(2).uniform(0.5, 1, 9)
    weights = rng.normal(size=(2, expr.size)) * (rng.random((2, expr.size)) < 0.5)

    def sums(point):
        X.value, Y.value = point[:3], point[3:].reshape(2, 3, order="F")
        return weights @ expr.value.ravel(order="F")

    expected = np.transpose(
        [(sums(start + step) - sums(start - step)) / 2e-6 for step in 1e-6 * np.eye(9)]
    )
    known = Layout([X, Y]).point(start).known()
    evaluate(expr, known)
    found = Gradients([expr], Layout([X, Y])).of_sums(sp.csr_array(weights), known)
    assert found == pytest.approx(expected, rel=1e-5, abs=1e-6)
