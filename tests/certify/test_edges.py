"""An atom is false outside its domain, a shift changes no verdict, and neither makes a solver
crash.
"""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from edge_models import domain_model, radius_model, shifted_model
from unit_models import EXACT, verdict

import cvxevent as ce

FOUR = np.arange(1.0, 5)


def least(cost, *rules, method=None, **options):
    return ce.solve(cp.Problem(cp.Minimize(cost), list(rules)), method, time_limit=30, **options)


def assert_proved(result, value):
    assert (result.status, result.value) == ("optimal", pytest.approx(value, rel=2e-4, abs=1e-5))


def queue(method=None):
    load, rate = ce.Samples([1, 2, 3, 50.0]), cp.Variable(bounds=[0, 100])
    event = ce.EventConstraint(cp.inv_pos(rate - load.expr) <= 1, load, 0.75, method)
    return cp.Problem(cp.Minimize(rate), [event]), event, rate


@pytest.mark.parametrize("method", [*EXACT, "search"])
def test_a_domain_does_not_bind_at_a_point_that_is_given_up(method):
    problem, event, _ = queue()
    assert ce.solve(problem, method).value == pytest.approx(4, abs=1e-4)
    assert event.satisfied.tolist() == [True, True, True, False]


def test_the_form_for_cvxpy_says_the_same():
    problem, _, _ = queue("big_m")
    assert problem.is_dcp() and ce.reformulate(problem).solve("SCIP") == pytest.approx(4, abs=1e-3)


def test_a_form_that_follows_a_parameter_refuses_once_the_domain_could_bind():
    load, rate, floor = ce.Samples(FOUR), cp.Variable(bounds=[0, 100]), cp.Parameter(value=4.0)
    event = ce.EventConstraint(cp.sqrt(rate - load.expr) >= 2, load, 0.75)
    plain = ce.reformulate(problem := cp.Problem(cp.Minimize(rate), [event, rate >= floor]))
    assert plain.solve("SCIP") == pytest.approx(7, abs=1e-3)
    floor.value = 0.0
    with pytest.raises(ce.EventError, match="may be undefined"):
        plain.solve("SCIP")
    assert problem.solve() == pytest.approx(7, abs=1e-3)


def test_the_analyses_say_the_same():
    problem, _, rate = queue()
    assert ce.pareto(problem, [0.5, 0.75, 1.0]).values == pytest.approx([3, 4, 51], abs=1e-2)
    rate.value = 4.0
    assert ce.validate(problem, ce.Samples([0.0, 2.5, 3.5, 4.0, 9.0])).coverage == pytest.approx(
        0.4
    )


@pytest.mark.parametrize("method", EXACT)
def test_a_domain_does_not_bind_in_a_branch_that_is_not_taken(method):
    x, p = cp.Variable(bounds=[0, 10]), cp.Variable(bounds=[0, 10])
    rule = ce.EventConstraint(ce.all_of(x >= 2, p <= cp.sqrt(x - 2)) | ce.all_of(x <= 2, p == 0))
    assert_proved(least(x - p, rule, method=method), 0)


@pytest.mark.parametrize(
    ("function", "true"),
    [
        (cp.inv_pos, [0, 0, 1]),
        (lambda x: -cp.inv_pos(x), [0, 0, 1]),
        (cp.log, [0, 0, 1]),
        (cp.sqrt, [0, 1, 1]),
        (cp.entr, [0, 1, 1]),
        (lambda x: -1 / x, [1, 0, 1]),
        (lambda x: x**3, [1, 1, 1]),
        (lambda x: cp.minimum(cp.sqrt(x), x), [0, 1, 1]),
    ],
)
def test_an_undefined_atom_is_false_and_its_negation_true(function, true):
    data, x = ce.Samples([-1.0, 0, 1]), cp.Variable(bounds=[-5, 5], value=0.0)
    atom = function(x + data.expr) <= 3
    assert ce.EventConstraint(atom, data, 0.5).satisfied.tolist() == list(map(bool, true))
    assert (~ce.EventConstraint(ce.not_(atom), data, 0.5).satisfied).tolist() == list(
        map(bool, true)
    )


def test_a_negated_atom_may_hold_by_being_undefined():
    x = cp.Variable(bounds=[-3, 9])
    assert_proved(least(x, ce.EventConstraint(ce.not_(cp.sqrt(x) <= 2))), -3)


def test_each_point_reads_only_its_own_entries():
    loads, rates = ce.Samples([[1, 1], [2, 1], [1, 30], [1, 2.0]]), cp.Variable(2, bounds=[0, 50])
    delay = cp.sum(cp.inv_pos(rates[None] - loads.expr), axis=1)
    kept = [cp.sum(cp.inv_pos(rates - loads.points[i])) <= 1 for i in (0, 1, 3)]
    best = cp.Problem(cp.Minimize(cp.sum(rates)), kept).solve()
    assert_proved(least(cp.sum(rates), ce.EventConstraint(delay <= 1, loads, 0.75)), best)


def test_a_semidefinite_domain_that_could_switch_off_gives_no_proof():
    x, y = cp.Variable(bounds=[-2, 2]), cp.Variable(bounds=[0, 9])
    rule = ce.EventConstraint(ce.any_of(cp.tr_inv(cp.diag(cp.hstack([x, 1]))) <= 2, y >= 1))
    result = least(x + y, rule)
    assert result.status != "optimal" or result.value == pytest.approx(-1)


def test_ordinary_constraints_keep_their_domains_on_the_nonconvex_route():
    x, y, s = cp.Variable(bounds=[-2, 2]), cp.Variable(bounds=[0, 4]), ce.Samples(FOUR)
    assert_proved(least(x * y, cp.inv_pos(x) <= 2, ce.EventConstraint(s.expr <= y, s, 0.75)), 1.5)


def test_an_integer_is_kept_from_a_pole():
    n, y = cp.Variable(integer=True, bounds=[1, 30]), cp.Variable(bounds=[1, 30])
    assert_proved(least(y - n, y / (30 - n) >= 12), -17)
    n, s = cp.Variable(integer=True, bounds=[0, 10]), ce.Samples(FOUR)
    for solver in (None, "BONMIN"):
        rules = ce.EventConstraint(s.expr * y / n <= 6, s, 0.75), y <= 10
        assert least(n - y, *rules, solver=solver).value == pytest.approx(-5, abs=1e-4)


def test_the_best_value_shrinks_the_box_away_from_a_pole():
    x, y = cp.Variable(bounds=[0, 10]), cp.Variable(bounds=[1, 2])
    assert_proved(least(x * y + 4 / x), 4)


def test_no_bound_is_claimed_where_the_cost_falls_into_a_pole():
    x = cp.Variable(bounds=[0, 1])
    assert least(cp.log(x)).bound is None


def test_a_global_bound_covers_the_edge():
    x = cp.Variable(3, bounds=[0, 9], integer=True)
    assert_proved(least(cp.geo_mean(x) + cp.sum_squares(x - 3) / 9, cp.sum(x) >= 4), 1)
    assert_proved(least(cp.sum(cp.entr(x)), cp.sum(x) == 4), -4 * np.log(4))


def test_a_long_product_is_not_multiplied_out():
    p = cp.Variable(24, bounds=[0.001, 0.2])
    result = ce.solve(
        cp.Problem(cp.Minimize(cp.sum(cp.inv_pos(p))), [cp.prod(1 - p) >= 0.8]), time_limit=2
    )
    assert result.value == pytest.approx(24 / (1 - 0.8 ** (1 / 24)), rel=1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_random_domains_against_a_grid(seed):
    model = domain_model(seed)
    found = model.verdict(ce.solve(model.problem, time_limit=3))
    assert found == "proved" if model.is_convex else found != "false"


@pytest.mark.parametrize("build", [radius_model, shifted_model])
@pytest.mark.parametrize("seed", range(12))
def test_random_radii_and_shifts_against_enumeration(build, seed):
    model = build(seed)
    assert verdict(model, ce.solve(model.problem, time_limit=30)) == "proved"


def waiting(start, alpha, latest=100):
    arrivals = ce.Samples(start + np.array([0, 60, 600, 1200, 1500]))
    leave = cp.Variable(bounds=[start, start + latest])
    event = ce.EventConstraint(arrivals.expr <= leave, arrivals, alpha)
    return cp.Problem(cp.Minimize(leave), [event]), event, leave


@pytest.mark.parametrize("start", [0, 1.7e9, -1e9, 1.7e12])
def test_a_shift_changes_no_verdict(start):
    assert ce.solve(waiting(start, 0.6)[0]).status == "infeasible"
    problem, event, leave = waiting(start, 0.4)
    leave.value = start + 59.5
    assert event.coverage == pytest.approx(0.2)
    assert ce.solve(problem).status == "optimal" and leave.value - start == pytest.approx(
        60, abs=0.01
    )
    assert event.coverage == pickle.loads(pickle.dumps(event)).coverage == pytest.approx(0.4)
    assert ce.validate(
        problem, ce.Samples(start + np.array([10, 59, 61, 70]))
    ).coverage == pytest.approx(0.5)
    assert ce.pareto(waiting(start, 0.4, 2000)[0], [0.4, 0.8]).values - start == pytest.approx(
        [60, 1200], abs=0.2
    )


@pytest.mark.parametrize("start", [0, 1.7e9])
def test_a_schedule_in_unix_times(start):
    lengths, begin = np.array([30.0, 20, 10]), cp.Variable(3)
    ends = begin + lengths
    apart = [
        ce.EventConstraint(ce.not_((ends[i] >= begin[j]) & ce.all_of(ends[j] >= begin[i])))
        for i, j in [(0, 1), (0, 2), (1, 2)]
    ]
    result = least(cp.max(ends), *apart, begin >= start, ends <= start + 500)
    assert result.status == "optimal" and result.value - start == pytest.approx(60, abs=0.01)
    assert all(rule.value() for rule in apart)


@pytest.mark.parametrize("start", [0, 1.7e9])
def test_per_point_variables_are_chosen_anew_near_their_origin(start):
    ready, promise = ce.Samples(start + np.array([0, 40, 80, 500.0])), cp.Variable()
    done = ready.variable()
    event = ce.EventConstraint(done <= promise, ready, 0.75)
    problem = cp.Problem(cp.Minimize(promise), [event, done >= ready.expr + 15])
    assert ce.solve(problem).value - start == pytest.approx(95, abs=0.02)
    assert ce.validate(
        problem, ce.Samples(start + np.array([5, 79, 81, 90]))
    ).coverage == pytest.approx(0.5)


def test_a_square_about_a_far_centre_is_solved_to_its_own_scale():
    x, y, s = cp.Variable(), cp.Variable(bounds=[0, 9]), ce.Samples(FOUR)
    assert_proved(least(cp.square(x - 1.7e9) + y, ce.EventConstraint(s.expr <= y, s, 0.75)), 3)


def test_an_origin_that_the_answer_is_far_from_is_dropped():
    x, s = cp.Variable(bounds=[0, 2e9]), ce.Samples(1.7e9 + FOUR)
    assert_proved(
        least(x, ce.EventConstraint(ce.any_of(s.expr <= x, x <= 0.7), s, 0.75), x >= 0.5), 0.5
    )
