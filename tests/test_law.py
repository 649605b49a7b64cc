"""Events about a normal law, against closed forms, quadrature and plain Monte Carlo."""

import itertools
import pickle

import cvxpy as cp
import numpy as np
import pytest
from law_models import factor_model, risk_of
from scipy import optimize, stats

import cvxevent as ce


def solved(cost, *rules, **options):
    return ce.solve(cp.Problem(cp.Minimize(cost), list(rules)), time_limit=60, **options)


def one_factor(ties, mean=0.0):
    ties = np.asarray(ties, dtype=float)
    return ce.Gaussian(
        np.full(len(ties), mean), np.outer(ties, ties) + np.diag(1 - ties**2), seed=0
    ), ties


def cheapest(price, ties, spare, risk, starts, top=8):
    rule = {"type": "ineq", "fun": lambda x: np.log(risk / risk_of(x, ties, spare))}
    ends = [
        optimize.minimize(lambda x: price @ x, x0, bounds=[(0, top)] * len(price), constraints=rule)
        for x0 in starts
    ]
    return min(end.fun for end in ends if end.success)


@pytest.mark.parametrize(
    ("rows", "spare", "tie", "distance"),
    [
        (10, 0, 0.95, 1.7),
        (50, 0, 0.7, 5.3),
        (3, 1, 0, 3.2),
        (3, 2, 0.5, 2.8),
        (10, 0, 0, 0.2),
        (10, 5, 0, -0.5),
    ],
)
def test_coverage_is_the_laws_probability(rows, spare, tie, distance):
    (law, ties) = one_factor(np.full(rows, tie))
    x = cp.Variable(rows, value=np.full(rows, distance))
    event = ce.EventConstraint(ce.at_least(rows - spare, law.expr <= x), law, 0.5)
    risk = risk_of(x.value, ties, spare)
    assert 1 - event.coverage == pytest.approx(risk, rel=0.01)
    assert event.coverage == pickle.loads(pickle.dumps(event)).coverage


@pytest.mark.parametrize("seed", range(6))
def test_any_logic_on_a_singular_law_against_plain_draws(seed):
    rng = np.random.default_rng(seed)
    root, rows = rng.normal(size=(4, 2)), rng.normal(size=(4, 4))
    law = ce.Gaussian(rng.normal(size=4), root @ root.T, 200_000, seed)
    x = cp.Variable(4, value=rng.normal(size=4))
    a, b, c, d = (law.expr @ rows[j] <= x[j] for j in range(4))
    logic = [
        ce.xor(a, b) | ce.all_of(c, d),
        ce.exactly(2, a, b, c, d),
        ce.implies(a, cp.abs(law.expr[:, 0]) >= 1),
    ]
    event = ce.EventConstraint(logic[seed % 3], law, 0.5)
    assert event.coverage == pytest.approx(event.satisfied.mean(), abs=6e-3)


@pytest.mark.parametrize("seed", [0, 3, 4, 6, 8, 14, 15, 16, 23, 30])
def test_the_true_risk_is_the_one_asked_for(seed):
    model = factor_model(seed)
    result = ce.solve(model.problem, time_limit=60)
    assert model.true_risk() == pytest.approx(model.risk, rel=0.02) and model.event.value()
    assert result.status == "feasible" and ("standard error" in result.message)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(60, 100))
def test_more_true_risks(seed):
    model = factor_model(seed)
    ce.solve(model.problem, time_limit=60)
    assert model.true_risk() == pytest.approx(model.risk, rel=0.02)


@pytest.mark.parametrize(("spare", "risk"), [(0, 0.1), (0, 1e-6), (0, 0.7), (1, 0.05), (1, 1e-4)])
def test_the_design_is_the_cheapest(spare, risk):
    (law, ties) = one_factor([0.8, 0.5, -0.3, 0.9])
    price = np.array([1, 1.3, 2, 3])
    x = cp.Variable(4, bounds=[0, 8])
    best = cheapest(price, ties, spare, risk, 4 - 3.9 * np.eye(5, 4))
    event = ce.EventConstraint(ce.at_least(4 - spare, law.expr <= x), law, 1 - risk)
    assert solved(price @ x, event).value == pytest.approx(best, rel=5e-3)


def test_an_integer_design_against_enumeration():
    (law, ties) = one_factor([0.8, 0.5, 0.2])
    price = np.array([1, 1.3, 2])
    n = cp.Variable(3, integer=True, bounds=[0, 9])
    designs = np.array(list(itertools.product(range(10), repeat=3)))
    for spare in (0, 1):
        best = min(
            price @ design for design in designs if risk_of(0.4 * design, ties, spare) <= 0.05
        )
        event = ce.EventConstraint(ce.at_least(3 - spare, law.expr <= 0.4 * n), law, 0.95)
        assert solved(price @ n, event).value == pytest.approx(best)


def test_a_row_without_noise_is_a_choice():
    law = ce.Gaussian([0, 0], np.eye(2), seed=0)
    x = cp.Variable(2, bounds=[0, 9])
    insured = cp.Variable(bounds=[0, 1])
    event = ce.EventConstraint(ce.all_of(law.expr <= x) | (insured >= 1), law, 0.9)
    alone = 2 * stats.norm.ppf(0.9**0.5)
    assert solved(cp.sum(x) + 2 * insured, event).value == pytest.approx(2, abs=1e-4)
    assert solved(cp.sum(x) + 5 * insured, event).value == pytest.approx(alone, rel=3e-3)


def test_columns_several_events_and_samples_beside_them():
    law, x = ce.Gaussian(np.zeros((4,)), np.eye(4), seed=0), cp.Variable(4, bounds=[-9, 9])
    pairs = ce.all_of(law.expr[:, :2] <= x[:2], law.expr[:, 2:] <= x[2:], each=True)
    levels, days, y = np.array([0.9, 0.3]), ce.Samples(np.arange(10.0)), cp.Variable(bounds=[0, 20])
    rules = [
        ce.EventConstraint(pairs, law, levels, each=True),
        ce.EventConstraint(days.expr <= y, days, 0.8),
    ]
    rules.append(ce.EventConstraint(law.expr[:, 0] <= y - 6, law, 0.9))
    right = 2 * stats.norm.ppf(levels**0.5).sum() + 6 + stats.norm.ppf(0.9)
    assert solved(cp.sum(x) + y, *rules).value == pytest.approx(right, rel=2e-3)
    assert rules[0].coverage == pytest.approx(levels, abs=3e-3)


def test_cones_that_only_cvxpy_takes():
    law, x = ce.Gaussian([0, 0], np.eye(2), seed=0), cp.Variable((2, 2), PSD=True)
    result = solved(cp.trace(x), ce.EventConstraint(law.expr <= cp.diag(x), law, 0.9), x[0, 1] == 1)
    assert result.value == pytest.approx(2 * stats.norm.ppf(0.9**0.5), rel=3e-3)


def test_coefficients_that_depend_on_the_design():
    law = ce.Gaussian([1, 1.2, 0, 0], np.diag([0.1, 0.3, 1, 1]) ** 2, seed=0)
    w = cp.Variable(2, bounds=[0.1, 9])
    event = ce.EventConstraint([law.expr[:, :2] @ w >= 2, law.expr[:, 2] / w[0] <= 1.5], law, 0.95)

    def room(v):
        gain = (v @ [1, 1.2] - 2) / np.linalg.norm(v * [0.1, 0.3])
        return stats.norm.logcdf(gain) + stats.norm.logcdf(1.5 * v[0]) - np.log(0.95)

    best = optimize.minimize(
        np.sum, [2, 1], bounds=[(0.1, 9)] * 2, constraints={"type": "ineq", "fun": room}
    ).fun
    assert solved(cp.sum(w), event).value == pytest.approx(best, rel=1e-3)


def test_a_variable_level():
    law, x, alpha = ce.Gaussian(np.zeros(3), np.eye(3), seed=0), cp.Variable(3), cp.Variable()
    event = ce.EventConstraint(law.expr <= x, law, alpha)
    assert -solved(-alpha, event, cp.sum(x) <= 4.5).value == pytest.approx(
        stats.norm.cdf(1.5) ** 3, abs=1e-3
    )
    best = optimize.minimize_scalar(
        lambda t: 3 * t - 40 * stats.norm.cdf(t) ** 3, bounds=(0, 5)
    ).fun
    assert solved(cp.sum(x) - 40 * alpha, event, x >= 0).value == pytest.approx(best, rel=1e-3)


def test_one_row_is_exact_at_a_low_level_too():
    law, x = ce.Gaussian(10, 4), cp.Variable()
    result = solved(x, ce.EventConstraint(law.expr <= x, law, 0.2))
    assert (result.status, result.value) == (
        "optimal",
        pytest.approx(stats.norm.ppf(0.2, 10, 2), rel=1e-5),
    )


def test_duals_agree_with_finite_differences():
    def at(cap):
        law, x = ce.Gaussian([0, 0], np.eye(2), seed=0), cp.Variable(2)
        return solved(
            x[0] + 2 * x[1],
            rule := x[0] + 0.1 * x[1] <= cap,
            ce.EventConstraint(law.expr <= x, law, 0.9),
        ), rule

    slope = (at(1.58)[0].value - at(1.62)[0].value) / 0.04
    assert at(1.6)[1].dual_value == pytest.approx(slope, rel=0.1)


def test_no_design_is_claimed_or_denied_without_cause():
    law, x = ce.Gaussian(np.zeros(3), np.eye(3), seed=0), cp.Variable(3, bounds=[0, 1.5])
    assert solved(cp.sum(x), ce.EventConstraint(law.expr <= x, law, 0.95)).status == "infeasible"
    problem = cp.Problem(
        cp.Minimize(cp.sum(x)), [ce.EventConstraint(law.expr <= x, law, 0.9, name="served")]
    )
    result = ce.solve(problem)
    assert result.status == "no_solution" and "coverage of 0.81" in result.message
    assert "0.81" in str(ce.diagnose(problem))
    assert "0.81" in str(
        ce.diagnose(cp.Problem(problem.objective, [ce.EventConstraint(law.expr <= x, law, 0.95)]))
    )


def test_explain_and_pareto_know_the_route():
    law, x = ce.Gaussian(np.zeros(2), np.eye(2), seed=0), cp.Variable(2, bounds=[0, 9])
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [ce.EventConstraint(law.expr <= x, law, 0.9)])
    report, levels = ce.explain(problem), np.array([0.8, 0.9, 0.99])
    assert report["auto"].solver == report["gaussian"].solver == ce.solve(problem).solver == "SLSQP"
    assert ce.pareto(problem, levels).values == pytest.approx(
        2 * stats.norm.ppf(levels**0.5), rel=3e-3
    )
    assert problem.is_dcp() and problem.solve() == pytest.approx(
        2 * stats.norm.ppf(0.9**0.5), rel=3e-3
    )


def test_a_method_for_samples_keeps_to_the_draws():
    law, x = ce.Gaussian(np.zeros(2), np.eye(2), 40, seed=0), cp.Variable(2, bounds=[0, 9])
    event = ce.EventConstraint(law.expr <= x, law, 0.9)
    assert solved(cp.sum(x), event, method="big_m").status == "optimal" and event.coverage == 0.9


@pytest.mark.parametrize("is_joint", [False, True])
def test_a_mean_that_is_a_parameter(is_joint):
    mean, x = cp.Parameter(2), cp.Variable(2)
    law = ce.Gaussian(mean, [1, 4], seed=0)
    problem = cp.Problem(
        cp.Minimize(x[0] + x[1] / 2),
        [ce.EventConstraint(law.expr <= x, law, 0.9, each=not is_joint)],
    )
    assert problem.is_dpp()
    for mean.value in ([0, 0], [30, -8]):
        right = mean.value @ [1, 0.5] + 2 * stats.norm.ppf(0.9 ** (0.5 if is_joint else 1))
        assert problem.solve() == pytest.approx(right, abs=5e-3 if is_joint else 1e-5)
        assert law.expect(law.expr).value == pytest.approx(mean.value)


def test_expectations_up_to_the_second_degree_are_the_laws():
    cov, x = np.array([[2, 1], [1, 3.0]]), cp.Variable(2, value=[1.0, -2])
    law = ce.Gaussian([5, 7], cov, n=20, seed=0)
    squares = law.expect(cp.square(law.expr @ x - 3))
    assert squares.is_convex() and squares.value == pytest.approx(x.value @ cov @ x.value + 144)
    assert law.expect(cp.multiply(law.expr[:, 0], law.expr[:, 1])).value == pytest.approx(36)
    assert law.expect(cp.abs(law.expr)).value == pytest.approx(np.abs(law.points).mean(axis=0))


@pytest.mark.parametrize("is_joint", [False, True])
def test_states_that_linear_equations_determine(is_joint):
    noise = ce.Gaussian(np.zeros(3), 0.04 * np.eye(3), n=50, seed=0)
    u = cp.Variable(3, bounds=[-2, 2])
    x = noise.variable(4)
    dynamics = [x[:, 0] == 0, x[:, 1:] == 0.5 * x[:, :-1] + u[None] + noise.expr]
    event = ce.EventConstraint(x[:, 1:] <= 1, noise, 0.95, each=not is_joint)
    result = solved(noise.expect(cp.sum(cp.square(x - 2), axis=1)), *dynamics, event)

    response = np.tril(0.5 ** np.subtract.outer(np.arange(3), np.arange(3)))
    mean, cov = response @ u.value, 0.04 * response @ response.T
    true = (
        stats.multivariate_normal(mean, cov).cdf(np.ones(3))
        if is_joint
        else stats.norm.cdf(1, mean, cov.diagonal() ** 0.5)
    )
    assert true == pytest.approx(0.95, abs=5e-4) and event.coverage == pytest.approx(true, abs=5e-4)
    assert result.value == pytest.approx(4 + np.sum((mean - 2) ** 2) + cov.trace(), rel=1e-6)
    assert all(np.max(rule.violation()) < 1e-9 for rule in dynamics)


def test_a_shift_changes_nothing():
    law, x = ce.Gaussian(np.full(2, 1.7e9), np.eye(2), seed=0), cp.Variable(2)
    event = ce.EventConstraint(law.expr <= x, law, 0.9)
    solved(cp.sum(x), event)
    assert x.value - 1.7e9 == pytest.approx(stats.norm.ppf(0.9**0.5), abs=0.03) and event.value()


def test_what_the_law_cannot_take_is_refused_with_the_way_out():
    law, x = ce.Gaussian(0, 1, n=20, seed=0), cp.Variable(bounds=[0, 9])
    y = law.variable(name="y")
    for event, rules, alpha, reason in [
        (cp.square(law.expr) <= x, [], 0.9, "not affine in the random vector"),
        (law.expr <= x + y, [], 0.9, "`y` is a per-point variable"),
        (y <= x, [y >= law.expr], 0.9, "neither an equation"),
        (y <= x, [x * y == law.expr], 0.9, "constant coefficients"),
        (law.expr + law.points <= x, [], 0.9, "NumPy data"),
        (law.expr <= x, [], 1.0, "no largest value"),
    ]:
        with pytest.raises(ce.EventError, match=f"{reason}.*ce.calibrate"):
            solved(x, ce.EventConstraint(event, law, alpha), *rules)


@pytest.mark.parametrize("lowest", [0.1, -5.0])
def test_an_event_that_is_undefined_in_part_of_the_box_is_checked_by_its_law(lowest):
    law = ce.Gaussian([1.0, 1.0], 0.04 * np.eye(2))
    x = cp.Variable(2, bounds=[lowest, 20], value=[6.0, 6.0])
    event = ce.EventConstraint(law.expr <= cp.log(x + x[::-1]), law, 0.9, "gaussian", each=True)
    result = solved(cp.sum(x) + 0.01 * x[0] * x[1], event, cp.sum(x) >= 1)
    assert result.status == "feasible"
    assert x.value.sum() == pytest.approx(np.exp(1 + 0.2 * stats.norm.ppf(0.9)), rel=1e-4)


def test_an_event_with_a_radius_keeps_its_own_form_beside_a_joint_one():
    law, x = ce.Gaussian([1.0, 1.0], 0.04 * np.eye(2)), cp.Variable(2, bounds=[0, 20])
    yields = ce.Samples(np.random.default_rng(0).uniform(0.5, 1, (10, 2)))
    robust = ce.EventConstraint(cp.multiply(yields.expr, x[None]) >= 1, yields, 0.8, radius=0.01)
    alone = solved(cp.sum(x), robust).value
    slack = ce.EventConstraint(law.expr <= x, law, 0.9, "gaussian")
    assert solved(cp.sum(x), robust, slack).value == pytest.approx(alone, rel=1e-4)
