"""Default tolerances follow the data's scale, and given ones keep their meaning."""

import pytest
from models import quantile_model

import cvxevent as ce


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_coverage_is_the_same_in_any_unit(unit):
    model = quantile_model([unit * k for k in range(1, 21)], bounds=(0, 1000 * unit))
    for share, coverage in [(1 - 1e-7, 0.8), (1 - 1e-4, 0.75)]:
        model.x.value = 16 * unit * share
        assert model.event.coverage == coverage
    assert ce.solve(model.problem).value == pytest.approx(16 * unit)


def test_a_given_tol_has_a_floor_of_one():
    model = quantile_model([1e-8, 2e-8], tol=1e-6)
    model.x.value = 0.0
    assert model.event.coverage == 1
