"""Every method against enumeration, on random models."""

import numpy as np
import pytest
from hypothesis import given, settings
from models import (
    CONSERVATIVE_FORMS,
    EXACT_FORMS,
    convex_model,
    logic_model,
    recourse_logic_model,
    seeds,
    two_stage_model,
)

import cvxevent as ce


@given(seeds)
def test_satisfied_is_the_logic_evaluated_directly(seed):
    model = logic_model(seed, depth=3)
    for index in np.random.default_rng(seed).integers(len(model.grid), size=8):
        model.x.value = model.grid[index]
        assert np.array_equal(model.event.satisfied, model.truth[index])


@pytest.mark.parametrize("method", [*EXACT_FORMS, "decompose", "auto"])
@given(seeds)
def test_exact_methods_find_the_optimum_of_nested_logic(method, seed):
    model = logic_model(seed)
    result = ce.solve(model.problem, method, gap=1e-7, time_limit=60)
    if model.best is None:
        assert result.status == "infeasible"
    else:
        assert result.status == "optimal"
        # Each of the two variables stays clear of a negated atom by the check's own 3e-6 at most.
        assert -1e-7 <= model.sign * (result.value - model.edge) <= 7e-6
        assert model.event.coverage >= model.alpha - 1e-9


@given(seeds)
def test_the_form_that_cvxpy_sees_has_the_optimum_of_nested_logic(seed):
    model = logic_model(seed)
    assert model.problem.is_dcp()
    value = model.problem._solve(solver="HIGHS", mip_rel_gap=0)
    if model.best is None:
        assert model.problem.status == "infeasible"
    else:
        assert value == pytest.approx(model.best, abs=2e-5)
        assert model.event.value()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["hard", *CONSERVATIVE_FORMS, "search", "sigvar", "mpcc"])
@settings(max_examples=15)
@given(seeds)
def test_other_methods_claim_nothing_false(method, seed):
    model = logic_model(seed)
    result = ce.solve(model.problem, method, time_limit=2)
    if result.status in ("optimal", "feasible"):
        assert model.event.coverage >= model.alpha - 1e-9
        # Within the margin, an atom that no solver would call false still evaluates as false.
        assert model.sign * result.value >= model.sign * model.best - 3e-4
    if result.status == "optimal":
        assert result.value == pytest.approx(model.best, rel=2e-4)
    assert result.status != "unbounded"
    assert result.status != "infeasible" or model.best is None


@pytest.mark.slow
@pytest.mark.parametrize("method", ["decompose", "auto"])
@given(seeds)
def test_decomposition_agrees_with_plain_big_m(method, seed):
    model = two_stage_model(seed)
    expected = model.problem.solve(solver="HIGHS", mip_rel_gap=0)
    result = ce.solve(model.problem, method, gap=1e-7, time_limit=60)
    assert result.status == ("optimal" if np.isfinite(expected) else "infeasible")
    assert result.value == pytest.approx(expected, abs=2e-5)
    for bound in [step.bound for step in result.history if step.bound is not None]:
        assert model.sign * bound <= model.sign * expected + 2e-5


@settings(max_examples=25)
@given(seeds)
def test_decomposition_under_random_logic(seed):
    problem = recourse_logic_model(seed)
    expected = ce.solve(problem, "big_m", gap=1e-7, time_limit=60)
    result = ce.solve(problem, "decompose", gap=1e-7, time_limit=60)
    assert (result.status, result.value) == (
        expected.status,
        pytest.approx(expected.value, abs=1e-5),
    )


@pytest.mark.slow
@settings(max_examples=15)
@given(seeds)
def test_convex_models_order_the_methods(seed):
    model = convex_model(seed)
    best, values = model.best(), {}
    for method in ["hard", *CONSERVATIVE_FORMS, "search", "big_m", "auto"]:
        result = ce.solve(model.problem, method)
        assert result.status in ("optimal", "feasible")
        assert model.event.coverage >= model.alpha - 1e-9
        assert result.value >= best - 1e-5
        assert result.bound is None or result.bound <= best + 1e-5
        values[method] = result.value
    assert values["cvar"] <= min(values["bernstein"], values["chebyshev"]) + 1e-5
    assert values["search"] <= min(values["cvar"], values["hard"]) + 1e-6
    assert [values["big_m"], values["auto"]] == pytest.approx([best, best], rel=1e-4, abs=1e-6)


@pytest.mark.slow
@settings(max_examples=30)
@given(seeds)
def test_search_is_never_worse_than_cvar_or_hard(seed):
    model = two_stage_model(seed)
    found = ce.solve(model.problem, "search")
    for method in ("cvar", "hard"):
        other = ce.solve(model.problem, method)
        if other.status in ("optimal", "feasible"):
            assert model.sign * found.value <= model.sign * other.value + 1e-4 * abs(other.value)
    assert (found.status in ("optimal", "feasible")) == (
        ce.solve(model.problem).status == "optimal"
    )
