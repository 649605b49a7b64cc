"""Claims on random models in odd units, against enumeration.

`python -m benchmarks.claims` is the long run.
"""

import pytest
from unit_models import mixed_model, rescaled_model, verdict

import cvxevent as ce


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "seeds"), [(rescaled_model, range(48)), (mixed_model, range(24))]
)
def test_status_and_value_do_not_depend_on_units(build, seeds):
    statuses = set()
    for seed in seeds:
        model = build(seed)
        # Each model gets "auto" or "decompose", and one of the forms.
        for method in (
            model.methods[seed % 2],
            model.methods[2:][seed // 2 % len(model.methods[2:])],
        ):
            result = ce.solve(model.problem, method, time_limit=60)
            assert verdict(model, result) == "proved", (seed, method, result, model.best)
            statuses.add(result.status)
    assert statuses == {"optimal", "infeasible", *["unbounded"] * (build is rescaled_model)}


@pytest.mark.parametrize(("seed", "method"), [(792, "auto"), (7560, "auto"), (4870, "indicator")])
def test_models_on_which_a_solver_reports_a_false_bound(seed, method):
    model = rescaled_model(seed)
    assert verdict(model, ce.solve(model.problem, method)) == "proved"


def test_a_model_whose_second_opinion_would_crash_highs():
    model = mixed_model(20529)
    result = ce.solve(model.problem, model.methods[20529 // 2 % len(model.methods)], time_limit=60)
    assert verdict(model, result) == "proved"
