"""CVaR by cuts and by a working set, against the form of Rockafellar and Uryasev written by
hand.
"""

import cvxpy as cp
import numpy as np
import pytest

import cvxevent as ce

WAYS = {
    "cuts": {"loop._ROUNDS": 1000, "cuts._LEAST_ROUNDS": 1000},
    "cuts and a band": {"cuts._LEAST_ROUNDS": 1, "loop._SETTLED": 100},
    "a band": {"loop._WIDE": 0, "loop._WIDE_ROUNDS": 1},
    "a sample and a band": {"loop._ROUNDS": 1, "loop._LARGEST_SAMPLE": 1, "loop._PER_SAMPLED": 0.1},
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("cost", ["linear", "square", "norm"])
@pytest.mark.parametrize(
    ("columns", "uneven", "unit"), [(1, False, 1), (2, True, 1), (2, False, 1e6)]
)
def test_the_value_is_the_plain_forms(monkeypatch, way, cost, columns, uneven, unit):
    for name, value in (
        WAYS[way] | {"loop._FEWEST_ROWS": 100, "loop._REACH": 1, "loop._LEAST_REACH": 6}
    ).items():
        monkeypatch.setattr(f"cvxevent.direct.cvar.{name}", value)
    rng = np.random.default_rng(columns)
    data = rng.uniform(0, 1, (301, columns, 5))
    samples = ce.Samples(unit * data, rng.uniform(0, 1, 301) if uneven else None)
    x = cp.Variable(5, nonneg=True)
    objective = cp.Minimize(
        {"linear": -cp.sum(x), "square": cp.sum_squares(x - 1), "norm": cp.norm(x - 1)}[cost]
    )
    level = cp.Variable()
    worst = cp.max(cp.vstack([data[:, column] @ x for column in range(columns)]), axis=0)
    expected = cp.Problem(
        objective, [level + samples.weights @ cp.pos(worst - level) / 0.1 <= 1]
    ).solve("CLARABEL")
    result = ce.solve(
        cp.Problem(objective, [ce.EventConstraint(samples.expr @ x <= unit, samples, 0.9)]), "cvar"
    )
    assert result.value == pytest.approx(expected, rel=1e-5)
    assert ("by cuts" if way == "cuts" else "rows") in result.history[-1].label


def test_an_infeasible_or_unbounded_form_is_not_misread():
    samples, x = ce.Samples(np.linspace(0, 1, 3000)), cp.Variable(bounds=[None, 0.92])
    event = ce.EventConstraint(samples.expr <= x, samples, 0.9)
    assert ce.solve(cp.Problem(cp.Minimize(x), [event]), "cvar").status == "no_solution"
    event = ce.EventConstraint(x <= samples.expr, samples, 0.9)
    assert ce.solve(cp.Problem(cp.Minimize(x), [event]), "cvar").status == "unbounded"


def test_rows_that_differ_only_in_their_data(monkeypatch):
    monkeypatch.setattr("cvxevent.direct.cvar.loop._WIDE", 0)
    need = ce.Samples(np.random.default_rng(0).gamma(4, 10, (900, 3)))
    sent = cp.Variable((2, 3), nonneg=True)
    cost = cp.sum(cp.multiply(np.array([[1, 3, 2], [2, 1, 2.5]]), sent))
    problem = cp.Problem(
        cp.Minimize(cost), [ce.EventConstraint(need.expr <= cp.sum(sent, axis=0), need, 0.9)]
    )
    assert ce.solve(problem, "cvar").value == pytest.approx(
        ce.reformulate(problem, "cvar").solve(), rel=1e-6
    )


@pytest.mark.parametrize(("features", "points"), [(5, 6000), (40, 3000)])
def test_a_quantile_regression_whose_cuts_are_unbounded(features, points):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(points, features))
    y = x @ rng.normal(size=features) + rng.standard_t(5, points)
    rows, w, shift = ce.Samples(np.column_stack([x, y])), cp.Variable(features), cp.Variable()
    below = ce.EventConstraint(rows.expr[:, -1] - rows.expr[:, :-1] @ w <= shift, rows, 0.9, "cvar")
    problem = cp.Problem(cp.Minimize(x.mean(axis=0) @ w + shift), [below])
    expected = ce.reformulate(problem).solve("CLARABEL")
    assert ce.solve(problem).value == pytest.approx(expected, rel=1e-6)
    assert np.sort(y - x @ w.value)[-points // 10 :].mean() <= shift.value + 1e-7
