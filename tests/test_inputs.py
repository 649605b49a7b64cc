"""Input as people bring it, and the mistakes that they make."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from models import quantile_model, stores

import cvxevent as ce

DATA = [3, 1, 4, 1, 5, 9, 2, 6, 5, 8]
METHODS = ["big_m", "search", "auto"]


@pytest.mark.parametrize(
    "data",
    [
        DATA,
        tuple(DATA),
        np.array(DATA),
        np.array(DATA, dtype=np.uint8),
        np.array(DATA)[:, None],
        np.matrix(DATA).T,
        pd.Series(DATA, index=range(20, 10, -1)),
        pd.Series(DATA, dtype="Int64"),
        pd.DataFrame({"a": DATA}, dtype="Float64"),
        sp.csr_array(np.array(DATA)[:, None]),
        DATA * 2,
    ],
)
def test_any_container(data):
    model = quantile_model(data)
    assert [model.problem.solve(), ce.solve(model.problem).value] == pytest.approx([6, 6])


@pytest.mark.parametrize(
    "method", [*METHODS, "hard", "cvar", "bernstein", "chebyshev", "sigvar", "mpcc", "hull"]
)
def test_zero_weights_and_a_single_sample(method):
    padded = quantile_model([*DATA, 5000], 1, weights=pd.Series([1] * 10 + [0]))
    assert ce.solve(padded.problem, method).value == pytest.approx(9, abs=1e-5)
    assert ce.solve(quantile_model([7]).problem, method).value == pytest.approx(7, abs=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_a_column_against_a_vector_is_point_by_point(method):
    samples, x = ce.Samples(np.array(DATA)[:, None]), cp.Variable(bounds=[0, 20])
    y = samples.variable(bounds=[0, 20])
    for event, rest in [
        (samples.expr <= y, y <= x),
        (2 * (samples.expr - y) + 1 <= 1, y <= x),
        (y <= x, samples.expr == y),
    ]:
        problem = cp.Problem(
            cp.Minimize(x + cp.sum(y) / 100), [ce.EventConstraint(event, samples, 0.8), rest]
        )
        ce.solve(problem, method)
        assert x.value == pytest.approx(6)
        assert y.value[:5] == pytest.approx(DATA[:5])


@pytest.mark.parametrize("method", [*METHODS, "hull", "indicator"])
@pytest.mark.parametrize(
    ("k", "n", "scale"),
    [(2, 3, 1), (3, 3, 1), (2, 12, 1e6), (3, 12, 1e6), (2, 12, 1e-4), (3, 12, 1e-4)],
)
def test_square_data_and_scaled_data(method, k, n, scale):
    model = stores(k, n, alpha=0.6, scale=scale)
    result = ce.solve(model.problem, method)
    assert result.value == pytest.approx(
        scale * ce.solve(stores(k, n, alpha=0.6).problem, method).value, rel=1e-6
    )
    assert method == "search" or (result.status, result.value) == (
        "optimal",
        pytest.approx(model.best, rel=1e-6),
    )
    assert model.problem.solve() == pytest.approx(model.best, rel=1e-3)


@pytest.mark.parametrize("method", ["hard", "cvar", "bernstein", "chebyshev", "sigvar", "mpcc"])
@pytest.mark.parametrize("scale", [1e6, 1e-4])
def test_approximations_on_scaled_data(method, scale):
    clean, scaled = (ce.solve(stores(3, scale=s).problem, method).value for s in (1, scale))
    assert scaled == pytest.approx(scale * clean, rel=0.1 if method in ("sigvar", "mpcc") else 1e-3)


@pytest.mark.parametrize("method", [*METHODS, "hull", "cvar"])
def test_sparse_coefficients(method):
    matrix, values = np.random.default_rng(0).integers(0, 3, (10, 3)), []
    for a in (matrix, sp.csr_array(matrix), sp.coo_matrix(matrix)):
        samples, x = ce.Samples(DATA), cp.Variable(3, bounds=[0, 9])
        event = ce.EventConstraint(a @ x <= samples.expr, samples, 0.7)
        values.append(ce.solve(cp.Problem(cp.Maximize(cp.sum(x)), [event]), method).value)
    assert values == pytest.approx([values[0]] * 3)


x, ten = cp.Variable(name="x", bounds=[0, 9]), ce.Samples(DATA)
event, grid = ce.all_of(ten.expr <= x), ce.Interval(0, 1, 4000)


def nested(depth):
    deep = event
    for _ in range(depth):
        deep = ~deep


def solve(**arguments):
    return ce.solve(quantile_model().problem, **arguments)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: ce.Samples([[1, 2], [3, np.nan]]), "NaN at row 1, column 1"),
        (lambda: ce.Samples([[1, "two"], [3, 4]]), "text 'two' at row 0, column 1"),
        (
            lambda: ce.Samples(pd.DataFrame({"a": [1, 2], "b": [3, None]}, dtype="Int64")),
            r"row 1, column 1 \('b'\)",
        ),
        (lambda: ce.Samples(np.ma.masked_equal([1, 2], 2)), "row 1"),
        (lambda: ce.Samples([[1, 2], [3]]), "differ in length"),
        (lambda: ce.all_of(np.array([1, np.nan]) <= x), "NaN at row 1"),
        (
            lambda: ce.solve(cp.Problem(cp.Minimize(cp.transforms.indicator([x >= 1])))),
            "in the problem itself",
        ),
        (lambda: ce.Samples([]), "no samples"),
        (lambda: ce.Samples([1, 2], [1, -1]), "negative at row 1"),
        (lambda: ce.Samples([1, 2], [0, 0]), "zero everywhere"),
        (lambda: ce.Samples([1, 2], [1]), "give 2 numbers"),
        (lambda: ce.Gaussian([0, 0], [[1, 2], [2, 1]]), "not positive semidefinite"),
        (lambda: ce.Interval.from_points([0, 2, 1]), "strictly increasing.*Sort"),
        (lambda: ce.Interval(1, 0, 5), "lo < hi"),
        (lambda: ce.Product(grid, grid), "16,000,000 points; the limit"),
        (lambda: ce.Interval(0, 1, 10**12), "the limit"),
        (lambda: nested(10_001), "10,000 levels"),
        (lambda: ten.diff(ten.expr), "Interval"),
        (lambda: grid.ode(grid.variable(), 1, "radau"), "Interval.radau"),
        (lambda: grid.expect(ten.expr), "length 4000"),
        (lambda: ce.EventConstraint(event, ten, 95), "write 0.95"),
        (lambda: ce.EventConstraint(event, ten, 0), r"\(0, 1\]"),
        (lambda: ce.EventConstraint(event, ten), "alpha is missing"),
        (lambda: ce.EventConstraint(event, 0.9, ten), "The order is"),
        (lambda: ce.EventConstraint(event, grid, 0.9), r"shape \(10,\), but the domain has 4000"),
        (lambda: ce.EventConstraint(event), "no domain"),
        (lambda: ce.EventConstraint(np.arange(9) <= x, ten, 0.9), "has 10 points"),
        (lambda: ce.EventConstraint(ten.variable()[1:] <= 1, ten, 0.9), "has 10 points"),
        (lambda: ce.EventConstraint(ten.variable(3).T <= 1, ten, 0.9), "Transpose"),
        (lambda: ce.EventConstraint(ten.points <= 3, ten, 0.9), "NumPy.*no CVXPY variable"),
        (lambda: ce.EventConstraint(ce.at_least(2, event), ten, 0.9), "has only 1"),
        (lambda: event and event, "a & b"),
        (lambda: not event, "~a"),
        (lambda: ce.all_of(cp.SOC(x, cp.Variable(2))), "SOC cone"),
        (lambda: ce.all_of(x), "not a constraint"),
        (lambda: ce.at_least(event, event), "whole number"),
        (lambda: quantile_model().event.coverage, "`x` has no value"),
        (lambda: quantile_model(alpha=cp.Parameter(name="a")).problem.solve(), "`a` has no value"),
        (lambda: ce.solve(quantile_model(alpha=cp.Parameter(value=95)).problem), "write 0.95"),
        (lambda: solve(method="bigm"), "Did you mean 'big_m'"),
        (lambda: solve(solver="higs"), "Did you mean 'HIGHS'"),
        (lambda: solve(time_limit=-1), "time_limit"),
        (lambda: solve(timelimit=1), "timelimit"),
        (lambda: solve(method="chebyshev", speed=1), "speed"),
        (lambda: solve(method="sigvar", speed=1), "speed"),
        (lambda: ce.solve(event), r"cp\.Problem"),
        (lambda: ce.BigM(M=-1), "M must be above 0"),
    ],
)
def test_mistakes_name_their_cause(mistake, message):
    with pytest.raises(ce.EventError, match=message) as caught:
        mistake()
    assert isinstance(caught.value, ValueError | TypeError)


def test_a_perspective_is_refused_with_a_way_out():
    x = cp.Variable(bounds=[0, 9])
    t = cp.Variable(nonneg=True)
    samples = ce.Samples(np.linspace(1, 2, 10))
    cost = cp.perspective(cp.square(x), t) + t
    with pytest.raises(ce.EventError, match="quad_over_lin"):
        ce.solve(
            cp.Problem(cp.Minimize(cost), [ce.EventConstraint(x >= samples.expr, samples, 0.8)])
        )


@pytest.mark.parametrize(
    ("cost", "least"), [(cp.sum_squares, 9), (cp.max, 3), (lambda x: cp.sum(cp.abs(x)), 3)]
)
def test_a_diagonal_variable_in_a_curved_atom(cost, least):
    samples, x = ce.Samples([1, 2, 3, 4.0]), cp.Variable((2, 2), diag=True)
    event = ce.EventConstraint(samples.expr <= x[0, 0], samples, 0.75)
    assert cp.Problem(cp.Minimize(cost(x)), [event]).solve() == pytest.approx(least, rel=1e-4)


def test_an_indicator_form_that_turns_infeasible_keeps_no_values():
    pytest.importorskip("pyscipopt")
    samples, x, cap = ce.Samples(DATA), cp.Variable(bounds=[0, 10]), cp.Parameter(value=9.0)
    event = ce.EventConstraint(samples.expr <= x, samples, 0.8)
    form = ce.reformulate(cp.Problem(cp.Minimize(x), [event, x <= cap]), "indicator")
    assert form.solve() == pytest.approx(6)
    cap.value = 1.0
    form.solve()
    assert form.status == "infeasible" and x.value is None
