"""`each`, `axis`, counts that are not one number, and runs, against enumeration in NumPy."""

import itertools
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from models import seeds

import cvxevent as ce

COUNTS = {"at_least": np.greater_equal, "at_most": np.less_equal, "exactly": np.equal}


def runs_hold(truth, length):
    """Along axis 1, no run that is too short starts here."""
    ahead = np.stack([truth[:, t : t + length].all(axis=1) for t in range(truth.shape[1])], axis=1)
    before = np.concatenate([np.zeros_like(truth[:, :1]), truth[:, :-1]], axis=1)
    return ~truth | before | ahead


def shaped_model(seed):
    """Each part is (event, truth), and a truth has the axes designs, points, and the part's own."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(4, 6))
    data = rng.integers(0, 3, (n, 2, 3))
    domain = ce.Samples(data, rng.integers(1, 4, n) if rng.random() < 0.5 else None)
    x, u = cp.Variable(3, integer=True, bounds=[0, 2]), domain.variable(boolean=True)
    count = cp.Variable(integer=True, bounds=[0, 3])
    grid = np.array(list(itertools.product(*[range(3)] * 3, range(4), *[range(2)] * n)))
    xs, counts, us = grid[:, :3], grid[:, 3], grid[:, 4:]

    def atom(rank):
        i, j = rng.integers(2), rng.integers(3)
        if rank == 2:
            return domain.expr <= x, data <= xs[:, None, None]
        if rank == 1 and rng.random() < 0.5:
            return domain.expr[:, i] >= x, data[:, i] >= xs[:, None]
        if rank == 1:
            return domain.expr[:, i] + u[:, None] == x, data[:, i] + us[:, :, None] == xs[:, None]
        return (
            (u >= 1, us >= 1) if i else (domain.expr[:, 0, j] <= x[j], data[:, 0, j] <= xs[:, [j]])
        )

    def counted(operands, table, **options):
        """The last axis of `table` has what each result combines."""
        total, most, shape = table.sum(axis=-1), table.shape[-1], table.shape[2:-1]
        name, style = rng.choice(["all_of", "any_of", *COUNTS]), rng.integers(5)
        if name not in COUNTS:
            return getattr(ce, name)(*operands, **options), total >= (
                most if name == "all_of" else 1
            )
        k = value = rng.integers(0, most + 1, shape if style in (1, 2) else ())
        if style == 2:
            k = cp.Parameter(shape, value=value)
        if style == 3:
            k, value = count - 1, counts.reshape(-1, *[1] * (total.ndim - 1)) - 1
        return getattr(ce, name)(k, *operands, **options), COUNTS[name](total, value)

    def part(rank, depth):
        kind = rng.choice(["not", "each", "axis", "axis", "persists"]) if depth else "atom"
        if kind == "atom":
            return atom(rank)
        if kind == "axis" and rank < 2:
            event, truth = part(inner := int(rng.integers(rank + 1, 3)), depth - 1)
            axis = (1, 2) if inner - rank == 2 else int(rng.choice([1, -inner]))
            table = truth.reshape(*truth.shape[:2], -1) if rank == 0 else np.moveaxis(truth, 2, -1)
            return counted([event], table, axis=axis)
        event, truth = part(rank, depth - 1)
        if kind == "not":
            return ce.not_(event, each=True), ~truth
        if kind == "persists":
            return ce.persists(event, domain, length := int(rng.integers(1, 5))), runs_hold(
                truth, length
            )
        other, more = part(rng.choice([0, rank]), depth - 1)
        more = np.broadcast_to(
            more.reshape(more.shape + (1,) * (truth.ndim - more.ndim)), truth.shape
        )
        return counted([event, other], np.stack([truth, more], axis=-1), each=True)

    event, truth = part(int(rng.integers(3)), int(rng.integers(1, 4)))
    each = truth.ndim > 2 and rng.random() < 0.7
    truth = truth if each else truth.reshape(len(grid), n, -1).all(axis=2)
    alpha = rng.choice([0.25, 0.5, 0.75, 1], truth.shape[2:] if rng.random() < 0.6 else ())
    constraint = ce.EventConstraint(event, domain, alpha, each=each)
    cost = rng.uniform(-1, 1, 4 + n)
    coverage = np.moveaxis(truth, 1, -1) @ domain.weights
    values = (grid @ cost)[(coverage >= alpha - 1e-9).reshape(len(grid), -1).all(axis=1)]

    def put(row):
        x.value, count.value, u.value = xs[row], counts[row], us[row]

    problem = cp.Problem(cp.Minimize(cost @ cp.hstack([x, count, u])), [constraint])
    return SimpleNamespace(
        problem=problem,
        event=constraint,
        truth=truth,
        coverage=coverage,
        put=put,
        best=values.min(initial=np.inf),
    )


@settings(max_examples=150)
@given(seeds)
def test_truth_at_any_design(seed):
    model = shaped_model(seed)
    for row in np.random.default_rng(seed).integers(len(model.truth), size=5):
        model.put(row)
        assert np.array_equal(model.event.satisfied, model.truth[row])
        assert np.allclose(model.event.coverage, model.coverage[row])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "big_m", "gdp_big_m", "hull", "indicator", "decompose"])
@settings(max_examples=20)
@given(seeds)
def test_exact_methods(method, seed):
    model = shaped_model(seed)
    result = ce.solve(model.problem, method)
    assert result.status == ("optimal" if np.isfinite(model.best) else "infeasible")
    assert result.value == pytest.approx(model.best, abs=1e-3)


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=30)
@given(seeds)
def test_plain_solve(seed):
    model = shaped_model(seed)
    assert model.problem.solve(solver="HIGHS") == pytest.approx(model.best, abs=1e-3)


@pytest.mark.parametrize(("units", "length", "axis"), [(1, 3, 0), (2, 2, 0), (2, 3, 1), (1, 9, 1)])
def test_runs_need_no_branching(units, length, axis):
    rng = np.random.default_rng(length)
    factors = [ce.Interval(0, 7, 8), ce.Samples([0.0, 1.0])][:: -1 if axis else 1]
    both = ce.Product(*factors)
    on, price = both.variable(units, boolean=True), rng.normal(size=(both.size, units))
    rule = ce.EventConstraint(ce.persists(on, both, length, axis), both, 1)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.multiply(price, on))), [rule])
    plans = np.array(list(itertools.product([False, True], repeat=8)))
    lines = np.moveaxis(price.reshape(*both.shape, units), axis, 0).reshape(8, -1)
    best = (plans[runs_hold(plans, length).all(axis=1)] @ lines).min(axis=0).sum()
    assert ce.solve(problem).value == pytest.approx(best)
    relaxed = ce.reformulate(problem).solve(solver="HIGHS", solve_relaxation=True)
    assert relaxed == pytest.approx(best)


def test_a_count_follows_its_parameter():
    x, k = cp.Variable((2, 3), bounds=[0, 1]), cp.Parameter(2)
    problem = cp.Problem(
        cp.Maximize(cp.sum(x)), [ce.EventConstraint(ce.at_least(k, x == 0, axis=1))]
    )
    for k.value in ([1, 2], [3, 0], [0, 0]):
        assert ce.solve(problem).value == pytest.approx(6 - sum(k.value))
        assert problem.solve() == pytest.approx(6 - sum(k.value))


def test_a_count_with_a_price():
    target, w, zeros = np.arange(1.0, 41), cp.Variable(40, bounds=[0, 50]), cp.Variable()
    rule = ce.EventConstraint(ce.at_least(zeros, w == 0))
    result = ce.solve(cp.Problem(cp.Minimize(cp.norm1(w - target) - 12.5 * zeros), [rule]))
    assert (result.status, result.value) == (
        "optimal",
        pytest.approx(np.minimum(target - 12.5, 0).sum(), rel=1e-4),
    )


s, y, table = ce.Samples(np.arange(15.0).reshape(5, 3)), cp.Variable(3), cp.Variable((2, 4))
both = ce.Product(s, ce.Interval(0, 1, 2))


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (
            lambda: ce.EventConstraint(ce.any_of(both.variable() <= 1, axis=0), both, 1),
            "product.*throughout",
        ),
        (lambda: ce.EventConstraint(ce.any_of(table >= 0, axis=2)), r"\(2, 4\).*from 0 to 1"),
        (
            lambda: ce.EventConstraint(ce.at_least([1, 2, 3], table >= 0, axis=1)),
            r"\(3,\).*\(2,\).*one per result",
        ),
        (lambda: ce.EventConstraint(ce.at_least([1, 2], table >= 0)), "add axis=1"),
        (lambda: ce.EventConstraint(ce.at_least(5, table >= 0, axis=1)), "only 4"),
        (lambda: ce.EventConstraint(s.expr <= y, s, [0.8, 0.9, 0.9]), "3 levels.*each=True"),
        (lambda: ce.EventConstraint(s.expr <= y, s, [0.8, 0.9], each=True), r"\(2,\).*\(3,\)"),
        (lambda: ce.EventConstraint(s.expr <= y, s, [0.8, 0.9, 1.2], each=True), "1.2"),
        (lambda: ce.any_of(y >= 0, axis=1.5), "whole number"),
        (lambda: ce.any_of(y >= 0, y <= 1, axis=0, each=True), "both each=True and axis"),
        (lambda: ce.at_least(cp.square(y[0]), y >= 0), "affine"),
        (lambda: ce.at_least([1, -1], table >= 0, axis=1), "-1"),
        (lambda: ce.persists(y >= 0, s, 0), "points"),
        (lambda: ce.persists(y >= 0, 3, s), "must be a domain"),
    ],
)
def test_what_does_not_fit(build, words):
    with pytest.raises(ce.EventError, match=words):
        build()
