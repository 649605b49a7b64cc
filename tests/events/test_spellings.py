"""Natural spellings mean what they say."""

import pickle

import cvxpy as cp
import numpy as np
import pytest

import cvxevent as ce

pytestmark = pytest.mark.filterwarnings("error::cvxevent.EventWarning")
FIVE = np.array([[1, 5], [4, 2], [6, 6], [2, 1], [3, 3.0]])


def optimum(cost, *rules, **args):
    result = ce.solve(cp.Problem(cp.Minimize(cost), list(rules)), **args)
    assert result.status == "optimal"
    return pytest.approx(result.value, abs=1e-4)


def test_one_column_per_point_is_no_cause_for_doubt():
    samples = ce.Samples([1, 2, 3])
    y = samples.variable()
    ce.EventConstraint(ce.any_of(y <= 0, y >= samples.expr), samples, 1)


def test_an_either_or_per_entry_has_one_binary():
    w, target = cp.Variable(6, bounds=[0, 1]), np.array([0.5, 0.3, 0.13, 0.04, 0.02, 0.01])
    rule = ce.EventConstraint(ce.any_of(w == 0, w >= 0.05, each=True))
    problem = cp.Problem(cp.Minimize(cp.norm1(w - target)), [cp.sum(w) == 1, rule])
    assert ce.explain(problem)["big_m"].n_integers == 6
    assert problem.solve() == optimum(
        problem.objective.expr, *problem.constraints
    ) and problem.value == pytest.approx(0.06)


def test_operators_go_column_by_column_beside_an_entrywise_event():
    x = cp.Variable(3, value=[0, 2, 5])
    low = ce.all_of(x <= 1, each=True)
    for event, count in [(low | (x >= 4), 2), (~low, 2), ((x >= -1) & low, 1), (low ^ (x <= 3), 1)]:
        assert ce.EventConstraint(ce.exactly(count, event)).value()
    with pytest.raises(ce.EventError, match=r"\(2,\) and \(3,\)"):
        ce.EventConstraint(low | (x[:2] >= 4))


def test_boolean_variables_are_operands():
    on, x = cp.Variable(3, boolean=True), cp.Variable(3, bounds=[0, 10])
    needs = ce.EventConstraint(ce.implies(on, x >= [1, 2, 5], each=True))
    assert optimum(cp.sum(x - 3 * on), needs) == -3
    assert optimum(cp.sum(x - 3 * on), needs, ce.EventConstraint(ce.implies(on[0], on[2]))) == -1
    assert optimum(cp.sum(x - 3 * on), needs, ce.EventConstraint(ce.at_least(2, ~on))) == -2
    with pytest.raises(TypeError, match="boolean"):
        ce.any_of(x)


def test_a_table_that_happens_to_be_square_stays_a_table():
    samples = ce.Samples([[1, 2, 3, 0], [1, 2, 3, 10], [1, 2, 3, 0]])
    x = cp.Variable(3, bounds=[0, 50])
    assert (
        optimum(
            cp.sum(x),
            ce.EventConstraint(samples.expr[:, :3] <= x - samples.expr[:, 3:], samples, 1),
        )
        == 36
    )


def test_an_expression_against_its_own_transpose_is_a_table():
    samples = ce.Samples([1, 5, 9])
    y = samples.variable(bounds=[0, 20])
    event = ce.EventConstraint(samples.expr <= y, samples, 1)
    assert optimum(cp.sum(y) + cp.sum(cp.abs(y[:, None] - y)), event) == 27
    assert optimum(cp.sum(y), y[:, None] <= y + 2, event) == 23
    assert (
        optimum(cp.sum(y), ce.EventConstraint([samples.expr <= y, y[:, None] - y <= 2], samples, 1))
        == 23
    )


def test_a_new_axis_prints_and_validates():
    samples, x = ce.Samples(FIVE), cp.Variable(2, bounds=[0, 10], name="x")
    problem = cp.Problem(
        cp.Minimize(cp.sum(x)), [ce.EventConstraint(samples.expr <= x[None], samples, 0.6)]
    )
    ce.solve(problem)
    assert ce.validate(problem, FIVE).coverage == pytest.approx(0.6)
    assert "x[None]" in str(problem) and "x[None]" in str(ce.explain(problem))


def test_printing_says_how_an_event_is_read():
    w, day = cp.Variable((5, 3), name="w"), ce.Interval(0, 4, 5)
    assert (
        str(ce.any_of(w <= 0, w >= 1, each=True))
        == "column by column, at least one of [`w <= 0.0`; `1.0 <= w`]"
    )
    assert str(ce.at_least(2, w <= 0)) == "at least 2 of [each column of `w <= 0.0` as an operand]"
    assert str(ce.implies(w <= 0, w[0, 0] >= 1)).startswith("if all columns of `w <= 0.0` then")
    assert "the last 3 points" in str(ce.rolling(w <= 0, day, 3)) and "90%" in str(
        ce.throughout(w <= 0, day, alpha=0.9)
    )


def test_messages_lead_to_the_fix():
    day, weather = ce.Interval(0, 2, 3), ce.Samples([1, 2, 3])
    both, x = ce.Product(day, weather), day.variable(bounds=[0, 1], name="x")
    with pytest.raises(ValueError, match=r"ce\.EventConstraint\(event"):
        cp.Problem(cp.Minimize(0), [ce.all_of(x <= 1)])
    with pytest.raises(ce.EventError, match=r"ode\(x, -x\).*among the problem's constraints"):
        ce.EventConstraint(day.ode(x, -x), day, 0.9)
    with pytest.raises(ce.EventError, match="not a list"):
        day.ode([x, x], [x, x])
    with pytest.raises(ce.EventError, match="curved") as caught:
        ce.solve(cp.Problem(cp.Minimize(0), [ce.EventConstraint(cp.exp(x) <= 2, day, 0.5)]), "hull")
    assert "negation" not in str(caught.value)
    with pytest.raises(ce.EventError, match="gives an event over Samples"):
        ce.EventConstraint(ce.throughout(both.variable() <= 1, both), day, 0.9)
    with pytest.raises(ce.EventError, match="never full"):
        ce.rolling(x <= 1, day, 4)


def test_hours_in_a_row_share_their_binaries():
    day = ce.Interval(0, 11, 12)
    on = day.variable(bounds=[0, 1])
    rule = ce.EventConstraint(ce.rolling(on >= 1, day, 4), day, 1)
    problem = cp.Problem(cp.Minimize(cp.sum(on)), [rule])
    problem = pickle.loads(pickle.dumps(problem))
    assert optimum(problem.objective.expr, *problem.constraints) == 3
    # One stands for all the unfilled windows.
    assert ce.explain(problem)["big_m"].n_integers == 12 + 1
