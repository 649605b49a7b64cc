"""EventConstraint under plain CVXPY."""

import copy
import functools
import operator
import pickle

import cvxpy as cp
import numpy as np
import pytest
from models import CONSERVATIVE_FORMS, quantile_model, stores

import cvxevent as ce

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("method", [None, "hard", "gdp_big_m", "hull", *CONSERVATIVE_FORMS])
def test_plain_solve_agrees_with_ce_solve(method):
    model = stores(k=3, alpha=0.8, method=method)
    assert isinstance(model.event, cp.Constraint)
    assert model.problem.is_dcp() and model.problem.is_dpp()
    assert model.problem.is_mixed_integer() == (method in (None, "gdp_big_m", "hull"))
    assert model.problem.solve() == pytest.approx(ce.solve(model.problem).value, rel=1e-4)


def test_seven_percent_of_a_hundred_is_seven():
    model = quantile_model(np.arange(1.0, 101), alpha=0.07)
    assert model.problem.solve() == pytest.approx(7)
    for method in ("big_m", "search", "decompose"):
        assert ce.solve(model.problem, method).value == pytest.approx(7)


@pytest.mark.parametrize("k", [2, 3])
def test_bounds_of_a_billion_give_the_optimum(k):
    model = stores(k, bound=1e9)
    assert model.problem.solve() == pytest.approx(model.best, rel=1e-4)
    for method in ("big_m", "gdp_big_m", "hull", "auto"):
        result = ce.solve(model.problem, method, time_limit=60)
        assert (result.status, result.value) == ("optimal", pytest.approx(model.best, rel=1e-4)), (
            method
        )


@pytest.mark.parametrize("method", [None, "gdp_big_m", "hull"])
def test_m_follows_parameters(method):
    samples, shift, slope = ce.Samples(np.arange(1.0, 11)), cp.Parameter(), cp.Parameter()
    x = cp.Variable(bounds=[0, 2000])
    alpha = cp.Parameter()
    event = ce.EventConstraint(shift * samples.expr <= slope * x, samples, alpha, method)
    problem = cp.Problem(cp.Minimize(x), [event])
    assert problem.is_dpp()
    other = ce.reformulate(problem, method or "big_m")
    for shift.value, slope.value, alpha.value in [(1, 1, 0.8), (100, 2, 0.5), (3, 1, 1)]:
        expected = 10 * alpha.value * shift.value / slope.value
        assert [problem.solve(), other.solve(), ce.solve(problem).value] == pytest.approx(
            [expected] * 3, rel=1e-5
        )


def test_m_follows_parameters_in_bounds():
    samples, floor = ce.Samples(np.arange(1.0, 11)), cp.Parameter()
    x, free = cp.Variable(bounds=[floor, 20]), cp.Variable()
    declared = cp.Problem(cp.Minimize(x), [ce.EventConstraint(samples.expr <= x, samples, 0.5)])
    stated = cp.Problem(
        cp.Minimize(free), [free >= floor, ce.EventConstraint(samples.expr <= free, samples, 0.5)]
    )
    plain = ce.reformulate(stated, "big_m")
    for floor.value, expected in [(9, 9), (0, 5)]:
        assert [declared.solve(), plain.solve()] == pytest.approx([expected] * 2)


@pytest.mark.parametrize("method", CONSERVATIVE_FORMS)
def test_alpha_as_a_parameter_matches_the_number(method):
    alpha = cp.Parameter()
    model = quantile_model(alpha=alpha, method=method)
    assert model.problem.is_dpp()
    for alpha.value in (0.5, 0.8, 1.0):
        assert model.problem.solve() == pytest.approx(
            quantile_model(None, alpha.value, method).problem.solve(), abs=1e-4
        )


@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda problem: pickle.loads(pickle.dumps(problem))]
)
@pytest.mark.parametrize("method", [None, "hull"])
def test_copies_are_independent(clone, method):
    samples = ce.Samples(np.arange(1.0, 11))
    shift = cp.Parameter(value=0, name="shift")
    x = cp.Variable(bounds=[0, 500])
    problem = cp.Problem(
        cp.Minimize(x), [ce.EventConstraint(samples.expr + shift <= x, samples, 0.8, method)]
    )
    twin = clone(problem)
    twin.param_dict["shift"].value = 100
    assert [twin.solve(), ce.solve(twin).value, problem.solve()] == pytest.approx([108, 108, 8])
    assert ce.validate(twin, ce.Samples([1, 7, 9, 20])).coverage == 0.5


def test_coverage_and_violation_speak_of_the_event():
    model = quantile_model(np.array([1.0, 1e6, 3]), alpha=0.9, weights=[1, 2, 1])
    model.x.save_value(np.array(2.0))
    assert model.event.satisfied.tolist() == [True, False, False]
    assert (model.event.coverage, model.event.violation(), model.event.value()) == (
        0.25,
        pytest.approx(0.65),
        False,
    )
    model.x.save_value(np.array(1e6 - 0.5))  # The tolerance is relative.
    assert (model.event.coverage, model.event.violation(), model.event.value()) == (1, 0, True)


def test_several_events_with_their_own_methods():
    a, b = ce.Samples(np.arange(1.0, 11)), ce.Interval(0, 1, 11)
    x = cp.Variable(2, bounds=[0, 50])
    for first, second, expected, status in [
        (None, None, 8.7, "optimal"),
        ("big_m", "hull", 8.7, "optimal"),
        ("cvar", None, 10.2, "feasible"),
        ("cvar", "big_m", 10.2, "feasible"),
        ("hard", "search", 10.7, "feasible"),
        ("big_m", "search", 8.7, "feasible"),
    ]:
        events = [
            ce.EventConstraint(a.expr <= x[0], a, 0.8, first),
            ce.EventConstraint(b.expr <= x[1], b, 0.75, second),
        ]
        problem = cp.Problem(cp.Minimize(cp.sum(x)), events)
        result = ce.solve(problem)
        assert (result.status, result.value) == (status, pytest.approx(expected))
        assert second == "search" or problem.solve() == pytest.approx(expected)


def test_logic_needs_no_domain():
    x = cp.Variable(3, bounds=[0, 10])
    either = ce.EventConstraint(ce.any_of(x[0] <= 2, x[0] >= 7))
    assert cp.Problem(cp.Minimize(cp.abs(x[0] - 5)), [either]).solve() == pytest.approx(2)
    one = ce.EventConstraint(ce.exactly(1, x >= 4))
    assert ce.solve(cp.Problem(cp.Maximize(cp.sum(x)), [one])).value == pytest.approx(18 - 2e-4)


def test_operators_take_a_matrix_constraint_whole():
    samples, x = ce.Samples([[0, 0], [0, 2], [2, 2]]), cp.Variable(value=1.0)
    both, never = samples.expr <= x, ce.all_of(x >= 5)

    def holds(event):
        return ce.EventConstraint(event, samples, 0.5).satisfied.tolist()

    assert holds(both | never) == holds(never | both) == holds(both & ~never) == [1, 0, 0]
    assert holds(ce.any_of(both)) == [1, 1, 0]
    assert holds(~ce.all_of(both)) == holds(ce.implies(both, never, each=False)) == [0, 1, 1]


def test_negated_norms_become_linear_disjunctions():
    x = cp.Variable(2, bounds=[-5, 5])
    for norm, distance in [(cp.norm1, 1.4), (cp.norm_inf, 1.5)]:
        outside = ce.EventConstraint(ce.not_(norm(x) <= 2))
        problem = cp.Problem(cp.Minimize(cp.norm1(x - np.array([0.5, 0.1]))), [outside])
        assert ce.reformulate(problem).solve() == pytest.approx(distance + 1e-4, abs=1e-6)
        assert distance < problem.solve() <= distance + 1.01e-4


def test_size_is_linear_in_nested_xor():
    samples, x = ce.Samples(np.arange(3)), cp.Variable(bounds=[0, 1])
    sizes = [
        ce.EventConstraint(
            functools.reduce(ce.xor, [x <= samples.expr + i for i in range(n)]), samples, 0.5
        ).size
        for n in (10, 20, 40)
    ]
    assert sizes[2] - sizes[1] == 2 * (sizes[1] - sizes[0])


def test_deep_events_need_no_recursion():
    x = cp.Variable(bounds=[0, 5])
    low = x >= 1
    event = functools.reduce(operator.and_, [low] * 3000, ce.any_of(x >= 2, x >= 3))
    problem = pickle.loads(pickle.dumps(cp.Problem(cp.Minimize(x), [ce.EventConstraint(event)])))
    assert problem.solve() == pytest.approx(2)


def test_forms_that_do_not_apply_fail_when_cvxpy_compiles_them_not_before():
    model = quantile_model(bounds=None, name="reliable")
    assert model.problem.is_dcp() and model.problem.is_mixed_integer()
    with pytest.raises(
        ce.EventError, match=r'`samples <= x` in event "reliable".*`x` has no lower bound.*BigM'
    ):
        model.problem.get_problem_data("HIGHS")
    assert model.problem.solve() == pytest.approx(16)
    y = cp.Variable(name="y", bounds=[1, 9])
    curved = cp.Problem(
        cp.Minimize(y), [ce.EventConstraint(y * y >= model.samples.expr, model.samples, 0.8)]
    )
    assert not curved.is_dcp()
    for method in ("search", "indicator"):
        with pytest.raises(ce.EventError, match=r"problem\.solve"):
            quantile_model(method=method).problem.get_problem_data("HIGHS")
