"""What is read from a table's rows without compiling them."""

import math

import cvxpy as cp
import numpy as np
import pytest

from cvxevent.expressions import reverse
from cvxevent.expressions.rows import Rows
from cvxevent.expressions.steps import whole_steps


@pytest.mark.parametrize("size", [2, 7, 20_000])
@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_one_coefficient_that_differs_is_seen(size, unit):
    rng, x = np.random.default_rng(size), cp.Variable(3)
    tables = np.tile(unit * rng.uniform(1, 2, (6, 1, 3)) * [1, 1e-6, 0], (1, size, 1))
    tables[1, 0, 0] *= 1 + 1e-8
    tables[2, -1, 1] *= 1 + 1e-8
    tables[3, size // 2, 2] = 1e-12 * unit
    tables[4, :2, 0] += [unit, -unit]
    table = cp.vstack([matrix @ x + rng.normal(size=size) for matrix in tables]).T
    assert Rows(table).fixed_columns().tolist() == [True, False, False, False, False, True]


@pytest.mark.parametrize("are_alike", [False, True])
def test_the_step_of_whole_terms_is_their_common_divisor(are_alike):
    rng, n, y = np.random.default_rng(0), cp.Variable(3, integer=True), cp.Variable()
    whole = rng.integers(1, 7, (1 if are_alike else 30, 3)) * rng.integers(
        1, 4, (1 if are_alike else 30, 1)
    )
    rows, constants = np.broadcast_to(whole, (30, 3)), rng.normal(size=(30, 4))
    columns = [rows @ n, 0.1 * rows @ n, rows @ n + y, (rows * [1, np.pi, 1]) @ n]
    step, offset = whole_steps(cp.vstack(columns).T + constants)
    divisors = np.array([math.gcd(*row) for row in whole])
    np.testing.assert_allclose(step, np.outer(divisors, [1, 0.1, np.nan, np.nan]))
    np.testing.assert_allclose(offset, constants)


def test_a_row_that_is_broadcast_is_not_lowered_at_every_point(monkeypatch):
    rng, x, passes = np.random.default_rng(0), cp.Variable(30), []
    shared, data = (rng.normal(size=(4, 30)) @ x)[None], rng.normal(size=(500, 4))
    through_product = reverse._through_product
    monkeypatch.setattr(
        reverse,
        "_through_product",
        lambda *args: passes.append(args[2].size) or through_product(*args),
    )
    assert Rows(data - 2 * shared).fixed_columns().all() and 4 * 30 not in passes
    data[:, 1] = 3.0
    assert Rows(cp.multiply(data, shared)).fixed_columns().tolist() == [False, True, False, False]
