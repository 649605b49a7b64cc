"""Events with a radius, against enumeration of the failing samples and the dual of the worst
law.
"""

import itertools
import pickle
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest

import cvxevent as ce

DUAL = {1: np.inf, 2: 2, np.inf: 1}


def worst_probability(distances, weights, radius):
    """By duality it is 1 - min over t of (radius + E(t - d)+) / t, which is least at one of the
    distances.
    """
    t = np.append(distances[distances > 0], 1e30)
    return max(1 - ((radius + np.maximum(t[:, None] - distances, 0) @ weights) / t).min(), 0.0)


def enumerated(cost, slacks, norm, weights, alpha, radius):
    """The least cost over every set of samples that may fail."""
    fails, t, best = cp.Parameter(len(weights)), cp.Variable(nonneg=True), np.inf
    near = cp.Variable(len(weights), nonneg=True)
    rows = [t - cp.multiply(1 - fails, slack) <= near for slack in slacks]
    problem = cp.Problem(
        cp.Minimize(cost), [*rows, radius * norm + weights @ near <= (1 - alpha) * t]
    )
    for marks in itertools.product([0.0, 1.0], repeat=len(weights)):
        if weights @ marks < 1 - alpha - 1e-9:
            fails.value = np.array(marks)
            best = min(best, problem.solve())
    return best


def robust_model(seed):
    """Joint rows with fixed loadings, or one row whose loadings are the design; in odd units, with
    odd weights.
    """
    rng = np.random.default_rng(seed)
    n, norm, unit = 7, [1, 2, np.inf][seed % 3], 10.0 ** rng.choice([0, 0, -4, 5])
    data = rng.gamma(2, 1, (n, 3))
    alpha = rng.choice([4 / 7, 0.6, 0.7])
    radius = rng.choice([0.003, 0.03, 0.3])
    xi = ce.Samples(
        data * unit, [None, rng.integers(1, 4, n), rng.uniform(0.3, 1, n)][seed // 3 % 3]
    )
    price, own = rng.uniform(1, 3, 3), cp.Variable(3, integer=seed % 4 == 0, bounds=[0, 40])
    if seed % 2:
        x = cp.Variable(3, bounds=[0, 40])
        event, goal = xi.expr @ x <= 30 * unit, -price @ x
        best = enumerated(
            -price @ own, [30 - data @ own], cp.norm(own, DUAL[norm]), xi.weights, alpha, radius
        )
    else:
        mix, x = rng.uniform(-0.3, 1, (3, 3)), cp.Variable(3, integer=seed % 4 == 0, nonneg=True)
        norms, step = np.linalg.norm(mix, DUAL[norm], axis=0), unit if seed % 4 == 0 else 1.0
        event, goal = xi.expr @ mix <= step * x, price @ x * step / unit
        slacks = [(own[j] - data @ mix[:, j]) / norms[j] for j in range(3)]
        best = enumerated(price @ own, slacks, 1, xi.weights, alpha, radius)
    robust = ce.EventConstraint(event, xi, alpha, radius=radius * unit, norm=norm)

    def worst():
        if seed % 2:
            slacks = (30 - data @ x.value) / np.linalg.norm(x.value, DUAL[norm])
        else:
            slacks = ((x.value * step / unit - data @ mix) / norms).min(axis=1)
        return worst_probability(np.maximum(slacks, 0), xi.weights, radius)

    problem = cp.Problem(cp.Minimize(goal), [robust])
    return SimpleNamespace(problem=problem, event=robust, best=best, worst=worst, alpha=alpha)


@pytest.mark.parametrize("seed", range(18))
def test_random_models_agree_with_enumeration(seed):
    model = robust_model(seed)
    result = ce.solve(model.problem, time_limit=60)
    assert (result.status, result.value) == ("optimal", pytest.approx(model.best, rel=2e-4))
    assert (
        model.event.worst_coverage == pytest.approx(model.worst(), abs=1e-9)
        and model.worst() > model.alpha - 1e-5
    )
    safe = ce.solve(model.problem, "cvar")
    assert (
        safe.status == "feasible"
        and safe.value >= result.bound - 1e-6
        and model.worst() > model.alpha - 1e-5
    )


DATA = np.random.default_rng(0).gamma(4, 10, (30, 3))


def stores(alpha=0.8, method=None, **options):
    demand, stock = ce.Samples(DATA), cp.Variable(3, bounds=[0, 500], name="stock")
    event = ce.EventConstraint(demand.expr <= stock, demand, alpha, method, **options)
    return cp.Problem(cp.Minimize(cp.sum(stock)), [event]), event, stock


def test_a_radius_of_0_is_the_plain_constraint():
    radius = cp.Parameter(nonneg=True, value=0.0)
    for method in ("auto", "hard", "cvar"):
        values = [ce.solve(stores(radius=r)[0], method).value for r in (None, 0, radius)]
        assert values == pytest.approx([values[0]] * 3)


def test_plain_solve_and_a_parameter():
    assert stores(radius=0.1)[0].solve() == pytest.approx(
        ce.solve(stores(radius=0.1)[0]).value, rel=2e-4
    )
    radius = cp.Parameter(nonneg=True)
    problem, event, _ = stores(method="cvar", radius=radius)
    assert problem.is_dpp()
    for radius.value in (0.05, 2.0):
        fresh = ce.solve(stores(radius=radius.value)[0], "cvar").value
        assert [problem.solve(), ce.solve(problem).value] == pytest.approx([fresh, fresh], rel=1e-6)
        assert (
            event.worst_coverage >= 0.8 - 1e-6 and ce.solve(problem, "auto").value <= fresh + 1e-6
        )
    with pytest.raises(ce.EventError, match="cannot follow Parameters"):
        stores(radius=radius)[0].get_problem_data("HIGHS")


@pytest.mark.parametrize("method", ["auto", "cvar"])
def test_each_column_has_its_own_worst_law(method):
    problem, event, stock = stores([0.7, 0.8, 0.9], radius=0.2, each=True)
    assert ce.solve(problem, method).status == ("optimal" if method == "auto" else "feasible")
    worst = [
        worst_probability(d, np.full(30, 1 / 30), 0.2) for d in np.maximum(stock.value - DATA, 0).T
    ]
    assert (
        event.worst_coverage == pytest.approx(worst)
        and (event.coverage > event.worst_coverage).all()
    )
    assert worst == pytest.approx([0.7, 0.8, 0.9]) or (
        method == "cvar" and (np.array(worst) >= [0.7, 0.8, 0.9]).all()
    )


def test_a_band_and_a_row_that_no_sample_moves():
    xi, centre, width = ce.Samples([0.0, 1, 2, 3]), cp.Variable(), cp.Variable()
    event = ce.EventConstraint(
        [cp.abs(xi.expr - centre) <= width, centre >= 1.5], xi, 0.75, radius=0.5
    )
    result = ce.solve(cp.Problem(cp.Minimize(width), [event]))
    assert (result.status, result.value) == ("optimal", pytest.approx(1.5 + 0.5 * 4, rel=1e-4))


def test_a_robust_value_at_risk_needs_no_bound_on_its_level():
    gains, w, level = ce.Samples(DATA[:8]), cp.Variable(3, nonneg=True), cp.Variable()
    event = ce.EventConstraint(gains.expr @ w >= level, gains, 0.7, radius=0.2)
    shares = cp.hstack([first := cp.Variable(2, bounds=[0, 1]), 1 - cp.sum(first)])
    best = enumerated(
        -level + 1e4 * cp.pos(-shares[2]),
        [DATA[:8] @ shares - level],
        cp.norm(shares),
        gains.weights,
        0.7,
        0.2,
    )
    result = ce.solve(cp.Problem(cp.Minimize(-level), [event, cp.sum(w) == 1]))
    assert (result.status, result.value) == ("optimal", pytest.approx(best, rel=2e-4))
    assert (
        "safe approximation"
        in ce.solve(cp.Problem(cp.Minimize(cp.sum(w)), [event, level >= 1])).message
    )


def test_the_default_route_has_a_point_before_it_branches():
    result = ce.solve(stores(radius=0.05)[0])
    assert (
        result.method == "big_m" and result.history[0].feasible and result.history[0].bound is None
    )


def test_beside_another_event():
    (first, robust, stock), other = stores(radius=0.1), cp.Variable(3, bounds=[0, 500])
    samples = ce.Samples(DATA[::-1] * 2)
    plain = ce.EventConstraint(ce.at_least(2, samples.expr <= other), samples, 0.9)
    apart = ce.solve(first).value + ce.solve(cp.Problem(cp.Minimize(cp.sum(other)), [plain])).value
    result = ce.solve(cp.Problem(cp.Minimize(cp.sum(stock + other)), [plain, robust]))
    assert (result.status, result.value) == ("optimal", pytest.approx(apart, rel=2e-4))


def test_joint_rows_with_random_coefficients_get_a_safe_form_that_says_so():
    xi, x = ce.Samples(DATA.reshape(15, 2, 3)), cp.Variable(3, bounds=[0, 9])
    event = ce.EventConstraint(xi.expr @ x <= 100, xi, 0.8, radius=0.5)
    result = ce.solve(problem := cp.Problem(cp.Maximize(cp.sum(x)), [event]))
    distances = np.maximum(100 - xi.points @ x.value, 0).min(axis=1) / np.linalg.norm(x.value)
    assert result.status == "feasible" and "safe approximation" in result.message
    assert event.worst_coverage == pytest.approx(worst_probability(distances, xi.weights, 0.5))
    assert (
        event.worst_coverage >= 0.8 - 1e-6
        and ce.explain(problem)["auto"].guarantee == "conservative"
    )
    with pytest.raises(ce.EventError, match="cvar"):
        ce.solve(problem, "big_m")


@pytest.mark.parametrize("method", list(ce.explain(stores()[0])))
def test_no_method_ignores_a_radius(method):
    problem, event, _ = stores(radius=0.5)
    if ce.explain(problem)[method].applicable:
        assert ce.solve(problem, method).value and event.worst_coverage >= 0.8 - 1e-6
    else:
        with pytest.raises(ce.EventError, match="radius"):
            ce.solve(problem, method)


def test_the_check_holds_the_worst_coverage_against_alpha():
    plain, (problem, event, stock) = stores(), stores(radius=0.5)
    ce.solve(plain[0])
    stock.value = plain[2].value
    assert event.coverage >= 0.8 and event.violation() == pytest.approx(
        0.8 - event.worst_coverage, abs=1e-5
    )
    assert not event.value() and ce.solve(problem, warm_start=True).value > plain[0].value + 10
    assert ce.solve(stores(1.0, radius=0.5)[0]).status == "infeasible"


@pytest.mark.slow
def test_the_analyses_keep_the_radius():
    problem, event, stock = stores(radius=0.5)
    values = [ce.solve(stores(alpha, radius=0.5)[0]).value for alpha in (0.7, 0.9)]
    assert ce.pareto(pickle.loads(pickle.dumps(problem)), [0.7, 0.9]).values == pytest.approx(
        values, rel=2e-4
    )
    found = ce.diagnose(cp.Problem(problem.objective, [event, cp.sum(stock) <= values[0]]))
    assert found.alphas[event] == pytest.approx(0.7, abs=1e-3)


XI, X = ce.Samples(DATA), cp.Variable(3)
TIME = ce.Interval(0, 1, 5)


@pytest.mark.parametrize(
    ("event", "domain", "options", "cause"),
    [
        (ce.any_of(XI.expr <= X), XI, {}, "other logic.*calibrate"),
        (XI.expr <= XI.variable(3, name="own"), XI, {}, "`own` is a per-point variable"),
        (cp.square(XI.expr) <= X, XI, {}, "not affine"),
        (DATA <= X, XI, {}, "domain.expr"),
        (XI.expr + DATA <= X, XI, {}, "domain.expr"),
        (TIME.expr <= X[0], TIME, {}, "ce.Samples"),
        (XI.expr <= X, XI, {"alpha": cp.Variable()}, "fixed alpha"),
        (XI.expr <= X, XI, {"radius": -1}, "radius"),
        (XI.expr <= X, XI, {"radius": cp.Variable()}, "radius must be"),
        (XI.expr <= X, XI, {"norm": 3}, "norm must be"),
    ],
)
def test_what_a_radius_cannot_take_is_refused(event, domain, options, cause):
    with pytest.raises(ce.EventError, match=cause):
        ce.EventConstraint(event, domain, **({"alpha": 0.9, "radius": 0.1} | options))
