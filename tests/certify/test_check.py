"""What the check allows a row follows from that row's own terms."""

import gc
import weakref

import cvxpy as cp
import numpy as np
import pytest

import cvxevent as ce
from cvxevent.certify import check
from cvxevent.expressions.point import Point
from cvxevent.expressions.terms import gross


def misses(rule):
    return check.misses(rule, Point.held_by(rule.variables()).known())


UNITS = np.array([1e9, 1e-6])
# Each is tight at x = UNITS, in both entries, and violated below.
TIGHT = {
    "row": lambda x: x >= UNITS,
    "difference": lambda x: UNITS - x <= 0,
    "equality": lambda x: x == UNITS,
    "kink": lambda x: cp.pos(UNITS - x) <= 0,
    "logarithm": lambda x: cp.log(cp.multiply(1 / UNITS, x)) >= 0,
    "complex": lambda x: x[0] + 1j * x[1] == UNITS[0] + 1j * UNITS[1],
    "cone": lambda x: cp.SOC(x, cp.Constant(np.outer([0.6, 0.8], UNITS)), axis=0),
    "exponential cone": lambda x: cp.ExpCone(0 * UNITS, UNITS, x),
    "power cone": lambda x: cp.PowCone3D(x, UNITS, UNITS, 0.5),
    "finite set": lambda x: cp.FiniteSet(x, UNITS),
}


@pytest.mark.parametrize("name", TIGHT)
@pytest.mark.parametrize("entry", [0, 1])
def test_a_neighbour_in_another_unit_hides_nothing(name, entry):
    rule = TIGHT[name](x := cp.Variable(2))
    for share, is_missed in [(1e-9, False), (1e-3, True)]:
        x.value = UNITS * (1 - share * (np.arange(2) == entry))
        assert misses(rule).any() == is_missed


def test_terms_that_cancel_at_a_loose_bound_do_not_hide_the_data():
    x = cp.Variable(2, bounds=[-1e9, 1e9], value=[1e9, 1e9 - 0.5])
    assert misses(x[0] >= x[1] + 1).any() and ce.EventConstraint(x[0] >= x[1] + 1).coverage == 0
    assert not misses(x[0] >= x[1] + 0.5).any()


def test_another_samples_data_says_nothing():
    samples = ce.Samples([1e20] * 7 + [1e-7, 2e-7, 3e-7])
    x = cp.Variable(bounds=[0, 1e12], value=2.1e-7)
    assert ce.EventConstraint(x <= samples.expr, samples, 0.5).coverage == 0.8


def test_noise_around_zero_is_forgiven_by_coverage_and_cleaned_by_a_solve():
    x = cp.Variable(2, value=[1e-9, 1e-7])
    assert [ce.EventConstraint(x[i] <= 0).coverage for i in (0, 1)] == [1, 0] and misses(x[0] <= 0)
    problem = cp.Problem(cp.Minimize(cp.norm(x - [1, 2])), [x[0] == 0 * x[1], cp.abs(x[0]) <= 0])
    assert ce.solve(problem).status == "optimal" and x.value[0] == 0


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("cost", [cp.sum_squares, cp.norm, cp.norm1])
def test_an_optimum_of_zero_is_proved(unit, cost):
    samples, x = ce.Samples(unit * np.arange(1.0, 11)), cp.Variable(2, bounds=[0, 50 * unit])
    event = ce.EventConstraint(samples.expr <= x[0], samples, 0.8)
    result = ce.solve(cp.Problem(cp.Minimize(cost(x / unit - [9, 3])), [event]))
    assert (result.status, result.value) == ("optimal", pytest.approx(0, abs=1e-6))


def test_measuring_terms_leaves_no_array_to_the_garbage_collector():
    x = cp.Variable(5, value=np.arange(5.0))
    gc.disable()
    try:
        data = np.ones(5)
        left = weakref.ref(data)
        assert gross(2 * x - 1, {id(x): data}).tolist() == [3] * 5
        del data
        assert left() is None
    finally:
        gc.enable()
