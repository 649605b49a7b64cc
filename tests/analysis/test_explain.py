import cvxpy as cp
import epidemic
import numpy as np
import pytest
from models import CONSERVATIVE_FORMS, EXACT_FORMS, quantile_model, stores

import cvxevent as ce

ONE_SHOT = ["hard", *EXACT_FORMS, *CONSERVATIVE_FORMS, "gaussian"]


def compiled_class(problem):
    """The class, from the data that CVXPY would hand to a solver."""
    integer = problem.is_mixed_integer()
    if not problem.is_dcp():
        return "MINLP" if integer else "NLP"
    relaxed = {id(v): cp.Variable(v.shape) for v in problem.variables()}
    relaxed |= {id(p): cp.Constant(0.0) for p in problem.parameters()}
    copy = cp.Problem(
        problem.objective.tree_copy(relaxed), [c.tree_copy(relaxed) for c in problem.constraints]
    )
    data = copy.get_problem_data("CLARABEL")[0]
    kind = (
        "EXP"
        if data["dims"].exp
        else "SOCP"
        if data["dims"].soc
        else "QP"
        if "P" in data and data["P"].nnz
        else "LP"
    )
    return kind if not integer else "MILP" if kind == "LP" else "MICP"


def gaussian(objective, curve=lambda x: 0):
    xi, x = ce.Gaussian([1, 2], np.eye(2), n=10, seed=0), cp.Variable(2, bounds=[0, 5])
    return cp.Problem(
        cp.Minimize(objective(x)), [ce.EventConstraint(xi.expr @ x + curve(x) <= 3, xi, 0.8)]
    )


@pytest.mark.parametrize(
    "problem",
    [
        stores().problem,
        gaussian(cp.sum),
        gaussian(cp.sum_squares),
        gaussian(cp.sum, cp.norm),
        epidemic.build(points=5).problem,
    ],
)
def test_report_matches_the_real_reformulation(problem):
    report = ce.explain(problem)
    for name in ONE_SHOT:
        if report[name].problem_class is None:
            with pytest.raises(ce.EventError):
                ce.reformulate(problem, name)
            continue
        plain = ce.reformulate(problem, name)
        assert (report[name].is_dcp, report[name].problem_class) == (
            plain.is_dcp(),
            compiled_class(plain),
        )
        assert report[name].n_variables == plain.size_metrics.num_scalar_variables
    assert all(name in str(report) and name in report._repr_html_() for name in report)
    assert len(report) == 15 and problem.status is None


@pytest.mark.parametrize("method", ["sigvar", "search", "decompose", "auto"])
def test_report_names_the_solver_that_runs(method):
    problem = stores().problem
    assert ce.explain(problem)[method].solver == ce.solve(problem, method).solver


def test_reasons_name_the_users_expression():
    report = ce.explain(epidemic.build().problem)
    assert all("`s * i`" in report[name].reason for name in report if name != "gaussian")
    samples, x = ce.Samples([1.0, 2]), cp.Variable(name="x", bounds=[0, 3])
    report = ce.explain(
        cp.Problem(cp.Minimize(x), [ce.EventConstraint(cp.exp(x) <= samples.expr, samples, 0.5)])
    )
    assert (
        report["big_m"].is_dcp and not report["gdp_big_m"].is_dcp and not report["hull"].applicable
    )
    assert "negation" in report["gdp_big_m"].reason and "`exp(x)`" in report["gdp_big_m"].reason


def test_largest_m_and_its_cause():
    report = ce.explain(quantile_model(bounds=(-500, 1000)).problem)
    assert report.largest_m == 520 and "variable `x` has lower bound -500" in str(report)
    report = ce.explain(quantile_model(bounds=None).problem)
    assert (
        not report["big_m"].applicable
        and "no lower bound" in report["big_m"].reason
        and report["indicator"].applicable
    )
