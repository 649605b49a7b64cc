"""The lowered model against CVXPY's own values of the trees that it came from."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from effort import tune

import cvxevent as ce
from cvxevent.certify.model import Model
from cvxevent.events.tolerances import ToleranceMode
from cvxevent.expressions.tables import MatrixTable, TreeTable

N = 30


def lowered_with(atoms, rules=lambda x, y: []):
    """With its variables, and the user's constraints."""
    data = ce.Samples(np.random.default_rng(0).uniform(1, 2, (N, 3)))
    x, y = cp.Variable(3, bounds=[0.5, 3]), cp.Variable((2, 2), nonneg=True)
    written, ordinary = atoms(data.expr, x, y), rules(x, y)
    event = ce.EventConstraint(ce.all_of(*written), data, 0.9)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.exp(x)) + cp.sum(y)), [*ordinary, event])
    return Model.of(problem).calibrated().lowered, problem, written, ordinary


def by_cvxpy(lowered, exprs, x):
    lowered.layout.point(x).write()
    return np.concatenate([np.ravel(expr.value, order="F") for expr in exprs])


def differences(lowered, exprs, x):
    steps = 1e-6 * np.eye(len(x))
    ahead, behind = ([by_cvxpy(lowered, exprs, x + s) for s in way] for way in (steps, -steps))
    return (np.array(ahead) - behind).T / 2e-6


def affine(data, x, y):
    return [data @ x <= y[0, 1] + 4, data[:, 0] <= x[1] - y[1, 0]]


def curved(data, x, y):
    shared = cp.exp(-(data @ x))
    return [shared <= y[0, 1], cp.multiply(shared, data[:, 1]) * x[2] <= cp.sqrt(y[1, 1])]


@pytest.mark.parametrize(
    ("atoms", "most_entries", "kind"),
    [(affine, 10**6, MatrixTable), (affine, 0, TreeTable), (curved, 10**6, TreeTable)],
)
def test_a_table_has_the_values_and_the_gradients_of_its_rows(
    atoms, most_entries, kind, monkeypatch
):
    tune(monkeypatch, HUGE_ENTRIES=most_entries)
    lowered, _, written, _ = lowered_with(atoms)
    table, exprs = lowered.events[0].table, [atom.expr for atom in written]
    random = np.random.default_rng(1)
    x = random.uniform(1, 2, lowered.layout.size)
    weights = sp.csr_array(random.normal(size=(4, 2 * N)) * (random.random((4, 2 * N)) < 0.2))
    assert isinstance(table, kind)
    assert table.values(x) == pytest.approx(by_cvxpy(lowered, exprs, x))
    expected = weights @ differences(lowered, exprs, x)
    assert table.gradient(x, weights) == pytest.approx(expected, abs=1e-6)
    if atoms is affine:
        index = np.array([N + 3, 0, 7])
        matrix, hi = table.rows(index)
        assert matrix @ x - hi == pytest.approx(by_cvxpy(lowered, exprs, x)[index])
        assert table.fixed_columns().tolist() == [False, True]


def test_the_objective_and_the_constraints_have_their_values_and_jacobians():
    def rules(x, y):
        inner = cp.square(x[:2] - 1)
        return [y <= 5, y @ inner == x[1:], cp.log(1 + cp.sum(inner)) + 2 * x[2] <= 7]

    lowered, problem, _, ordinary = lowered_with(affine, rules)
    x = np.random.default_rng(1).uniform(1, 2, lowered.layout.size)
    assert lowered.constraints.is_equality.tolist() == [False] * 4 + [True] * 2 + [False]
    for system, exprs in [
        (lowered.objective, [problem.objective.expr]),
        (lowered.constraints, [rule.expr for rule in ordinary]),
    ]:
        assert system.values(x) == pytest.approx(by_cvxpy(lowered, exprs, x))
        assert system.jacobian(x) == pytest.approx(differences(lowered, exprs, x), abs=1e-6)


def test_the_implied_bounds_narrow_the_declared_ones():
    lowered, *_ = lowered_with(affine, lambda x, y: [cp.sum(x) <= 3, y[:, 0] == 2 * x[0]])
    lo, hi = lowered.implied_bounds
    assert lo == pytest.approx([0.5, 0.5, 0.5, 1, 1, 0, 0])
    assert hi == pytest.approx([2, 2, 2, 4, 4, np.inf, np.inf])


@pytest.mark.parametrize("mode", ToleranceMode)
@pytest.mark.parametrize("cost", [cp.sum, cp.norm])
@pytest.mark.parametrize("wild", [1.0, 1e20])
def test_the_form_for_a_proof_is_the_one_that_compiling_it_anew_gives(mode, cost, wild):
    """With negated rows, rows of data alone, whole variables and a margin of the user's."""
    data = np.random.default_rng(0).uniform(1, 2, (N, 3))
    data[0, 0] *= wild
    samples = ce.Samples(data)
    d, x, k = samples.expr, cp.Variable(2, bounds=[0, 3]), cp.Variable(integer=True, bounds=[0, 3])
    ways = [ce.not_(d[:, 0] >= x[0]), d[:, 1] <= 1.5, ce.not_(d[:, 2] >= k), d[:, 2] <= x[1]]
    event = ce.EventConstraint(ce.at_least(2, *ways), samples, 0.9, margin=0.25)
    model = Model.of(cp.Problem(cp.Minimize(cost(x) + k), [event])).calibrated()
    model = replace(model, requirements=[r.clipped() for r in model.requirements])
    for_proof = model.for_bounds(mode)
    shared, anew = for_proof.lowered.conic.form, replace(for_proof).lowered.conic.form
    assert (shared.hi != model.lowered.conic.form.hi).any()
    assert shared.hi == pytest.approx(anew.hi, rel=1e-14, abs=1e-14)
    assert (shared.matrix != anew.matrix).nnz == 0


@pytest.mark.parametrize("method", ["search", "big_m"])
def test_a_level_may_be_part_of_a_complex_variable(method):
    """Each step of 0.1 in the level earns 1.5, and costs 1 up to the 6th demand and 2 after it."""
    demand = ce.Samples(np.array([1.0, 2, 3, 4, 5, 6, 8, 10, 12, 14]))
    x, z = cp.Variable(bounds=[0, 20]), cp.Variable(complex=True)
    rules = [cp.abs(z) <= 1, ce.EventConstraint(demand.expr <= x, demand, cp.real(z))]
    result = ce.solve(cp.Problem(cp.Minimize(x - 15 * cp.real(z)), rules), method)
    assert result.value == pytest.approx(6 - 9, rel=1e-4)


@pytest.mark.parametrize("attribute", ["complex", "symmetric", "diag", "hermitian"])
def test_the_search_takes_variables_that_are_not_plain_vectors(attribute):
    """The best corner of the matrix is the demands' quantile, and the rest is 0."""
    demand = ce.Samples(np.arange(1.0, 21))
    z = cp.Variable((2, 2), **{attribute: True})
    corner = cp.Variable() if z.is_complex() else z[0, 0]
    rules = [corner <= cp.real(z[0, 0])] if z.is_complex() else []
    event = ce.EventConstraint(demand.expr <= corner, demand, 0.8)
    result = ce.solve(cp.Problem(cp.Minimize(cp.sum(cp.abs(z))), [*rules, event]), "search")
    assert result.value == pytest.approx(16, rel=1e-5)
