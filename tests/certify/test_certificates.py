"""Certificates are sound whatever the multipliers are."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

from cvxevent.backends.convex.form import Answer, StandardForm
from cvxevent.certify.certificates import certified_bound
from cvxevent.certify.doubts import doubt


def linear_form(cost, matrix, hi, lb, ub):
    n, rows = len(cost), (sp.csr_array(np.array(matrix)), np.full(len(hi), -np.inf), np.array(hi))
    return StandardForm(
        np.array(cost), 0.0, *rows, np.full(n, lb), np.full(n, ub), np.zeros(n, bool), np.ones(n)
    )


@pytest.mark.parametrize("ub", [5.0, np.inf])
def test_wrong_multipliers_give_a_weaker_bound_and_never_a_false_one(ub):
    rng = np.random.default_rng(0)
    for _ in range(50):
        cost = rng.uniform(0.1, 1, 4)
        matrix = rng.uniform(-1, 0.2, (6, 4))
        hi = rng.uniform(-1, 1, 6)
        right = linprog(cost, matrix, hi, bounds=(0, ub))
        form = linear_form(cost, matrix, hi, 0.0, ub)
        if right.success:
            y = -right.ineqlin.marginals
            assert certified_bound(form, Answer("solved", "", right.x, y)) == pytest.approx(
                right.fun
            )
            noisy = Answer("solved", "", right.x + rng.random(4), y + rng.normal(0, 0.1, 6))
            assert certified_bound(form, noisy) <= right.fun + 1e-12
            assert certified_bound(form, Answer("infeasible", "", of_rows=rng.random(6))) == -np.inf


def test_a_farkas_certificate():
    form = linear_form([0.0, 0.0], [[1.0, 1.0], [-1.0, -1.0]], [1.0, -2.0], -np.inf, np.inf)
    assert certified_bound(form, Answer("infeasible", "", of_rows=np.ones(2))) == np.inf
    assert certified_bound(form, Answer("infeasible", "", of_rows=np.array([1.0, 0.9]))) == -np.inf


def test_a_faint_number_casts_doubt_only_where_it_can_matter():
    assert not doubt(linear_form([1.0, 1.0], [[-1.0, -1e-10]], [-1.0], 0.0, 10.0), np.inf, 1e-6)
    assert "coefficient" in doubt(
        linear_form([1.0, 0.0], [[-1.0, -1e-10]], [-1.0], 0.0, 1e10), np.inf, 1e-6
    )
    assert "costs" in doubt(
        linear_form([1.0, 1e-9], [[-1.0, -1.0]], [-1.0], 0.0, 1e6), np.inf, 1e-6
    )
