"""Branching on boxes, against grids, enumeration and exact arithmetic."""

from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
import reliability
from specialist_models import EAGER, box_model

import cvxevent as ce
from cvxevent.boxes.formulas import Ranges
from cvxevent.boxes.translation import Translation
from cvxevent.expressions.layout import Layout


@pytest.mark.parametrize("seed", range(16))
@pytest.mark.slow
def test_random_logic_against_a_grid(monkeypatch, seed):
    for setting, value in EAGER.items():
        monkeypatch.setattr(setting, value)
    model = box_model(seed)
    assert model.verdict(ce.solve(model.problem, time_limit=60)) == "proved"


def test_a_reliability_design_is_proved_with_no_extra(monkeypatch):
    monkeypatch.setattr("cvxevent.backends.convex.scip.has_scip", lambda: False)
    result = ce.solve(reliability.build().problem, time_limit=60)
    assert (result.status, result.method) == ("optimal", "boxes")
    assert result.value == pytest.approx(6.700868, rel=1e-5)


def test_it_finds_the_well_that_the_search_misses_on_points_that_it_first_left_out():
    xi = ce.Samples(np.random.default_rng(0).uniform(-1, 1, 20_000))
    x = cp.Variable(bounds=[0, 1000])
    wells = sum(cp.exp(-((x + xi.expr / 10 - centre) ** 2)) for centre in (177, 500))
    problem = cp.Problem(cp.Minimize(x), [ce.EventConstraint(wells >= 0.5, xi, 0.99)])
    assert ce.solve(problem, "search").value > 400
    result = ce.solve(problem)
    expected = 177 - np.log(2) ** 0.5 - np.sort(xi.points)[200] / 10
    assert (result.status, result.value) == ("optimal", pytest.approx(expected, rel=1e-7))


def test_the_least_median_line_is_that_of_some_pair_of_points():
    rng = np.random.default_rng(0)
    t = rng.normal(size=61)
    y = np.where(rng.random(61) < 0.6, 1 + t / 2, -t) + rng.normal(0, 0.1, 61)
    i, j = np.triu_indices(61, 1)
    residuals = np.sort(y - np.outer((y[i] - y[j]) / (t[i] - t[j]), t), axis=1)
    rows = ce.Samples(np.column_stack([t, y]))
    w = cp.Variable(2, bounds=[-5, 5])
    width = cp.Variable()
    near = ce.EventConstraint(
        cp.abs(w[0] + w[1] * rows.expr[:, 0] - rows.expr[:, 1]) <= width, rows, 31 / 61
    )
    result = ce.solve(cp.Problem(cp.Minimize(width), [near]))
    assert (result.status, result.method) == ("optimal", "boxes")
    assert result.value == pytest.approx(
        (residuals[:, 30:] - residuals[:, :31]).min() / 2, rel=1e-4
    )


def test_the_fewest_errors_are_those_of_branch_and_cut():
    rng = np.random.default_rng(1)
    features = np.column_stack([np.ones(60), rng.normal(size=(60, 2))])
    labels = np.sign(features @ [0.2, 1, -1] + rng.normal(0, 0.5, 60))
    cases, w = ce.Samples(labels[:, None] * features), cp.Variable(3, bounds=[-50, 50])
    errors = cp.Variable(integer=True, bounds=[0, 59])
    problem = cp.Problem(
        cp.Minimize(errors), [ce.EventConstraint(cases.expr @ w >= 1, cases, 1 - errors / 60)]
    )
    result = ce.solve(problem)
    assert (result.status, result.method) == ("optimal", "boxes")
    assert result.value == ce.solve(problem, "big_m").value


def test_a_nonconvex_model_with_no_point_is_proved_infeasible():
    area, x = ce.Samples(np.linspace(1, 10, 3000)), cp.Variable(2, bounds=[0, 10])
    rules = [cp.sum(x) <= 6, ce.EventConstraint(x[0] * x[1] >= area.expr, area, 0.95)]
    assert ce.solve(cp.Problem(cp.Minimize(x[0]), rules)).status == "infeasible"


ROWS = [
    lambda x, d: cp.multiply(d[:, 0] + x[0], d[:, 1] - x[1]) / (3 + cp.square(x[0] - d[:, 1])),
    lambda x, d: (
        cp.norm(d + x[None], axis=1)
        - cp.norm1(d - x[None], axis=1)
        + cp.norm_inf(d + x[None], axis=1)
    ),
    lambda x, d: cp.log_sum_exp(cp.multiply(d, x[None]), axis=1) + cp.min(d + x[None], axis=1),
    lambda x, d: (
        d @ cp.square(x) - cp.quad_form(x, np.array([[2.0, 1], [1, 3]])) + cp.sum_squares(x) + x @ x
    ),
    lambda x, d: (
        cp.nlp.sin(d @ x) + cp.nlp.cos(5 * x[0] + d[:, 0]) + cp.nlp.tanh(d @ x) + (d @ x) ** 3
    ),
    lambda x, d: (
        cp.hstack([cp.exp(d[:10, 0] * x[0]), d[10:, 0] + x[1]])
        + cp.huber(d @ x)
        + cp.logistic(d @ x)
    ),
]


@pytest.mark.parametrize("row", ROWS)
def test_a_range_holds_every_value_and_shrinks_to_it(row):
    rng, x = np.random.default_rng(0), cp.Variable(2)
    expr = row(x, cp.Constant(rng.normal(size=(20, 2))))
    formula = Translation(Layout([x])).formula(expr, np.arange(20))
    for radius in (2.0, 0.1, 1e-9):
        centre = rng.normal(size=(2, 1))
        lo, hi = Ranges(centre - radius, centre + radius, np.array([20]), np.arange(20)).of_row(
            formula
        )
        for _ in range(30):
            x.value = centre[:, 0] + radius * rng.uniform(-1, 1, 2)
            assert (lo <= expr.value).all() and (expr.value <= hi).all()
    assert (hi - lo).max() < 1e-6


def test_ranges_round_outward():
    x, data = cp.Variable(2), np.random.default_rng(0).normal(size=(200, 2)) * [1e8, 0.1]
    formula = Translation(Layout([x])).formula(
        cp.multiply(data @ x + 0.1, data[:, 1] + x[0]), np.arange(200)
    )
    at = np.array([[0.3], [-7.1]])
    lo, hi = Ranges(at, at, np.array([200]), np.arange(200)).of_row(formula)
    for k, (a, b) in enumerate(data):
        a, b, u, v = map(Fraction, (a, b, 0.3, -7.1))
        assert Fraction(lo[k]) < (a * u + b * v + Fraction(0.1)) * (b + u) < Fraction(hi[k])
