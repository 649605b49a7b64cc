"""The decomposition, with what it does among very many points forced on small models."""

import cvxpy as cp
import numpy as np
import pytest
from models import two_stage_model
from scipy.optimize import LinearConstraint, milp

import cvxevent as ce
from cvxevent.algorithms.decompose import loop, master, narrowing, recourse, windows


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    for module, name in [(master, "_FEW_STEPS"), (windows, "_NODES")]:
        monkeypatch.setattr(module, name, 1)
    for module, name in [(windows, "_WINDOW"), (recourse, "_WORTH_A_THREAD"), (recourse, "_FIRST_TESTED")]:
        monkeypatch.setattr(module, name, 2)
    monkeypatch.setattr(recourse, "_BATCH_ROWS", 30)
    monkeypatch.setattr(narrowing, "_WORTH_A_THREAD", 50)
    monkeypatch.setattr(master, "_LONG_CHAINS", {False: 1, True: 1})


def covering(seed, n=50):
    rng = np.random.default_rng(seed)
    demand = ce.Samples(np.round(rng.gamma(4, size=(n, 5)), 1 + seed % 3), rng.uniform(1, 3, n) if seed % 2 else None)
    z, served = cp.Variable(4, nonneg=True), demand.variable(5, nonneg=True)
    reach = rng.uniform(0.2, 1, (4, 5)) * (rng.random((4, 5)) < 0.4) + np.eye(4, 5) + np.eye(4, 5, 4)
    rules = [served <= (z @ reach)[None], ce.EventConstraint(served >= demand.expr, demand, 0.7)]
    return cp.Problem(cp.Minimize(rng.uniform(1, 2, 4) @ z + 7), [*rules, z <= 99])


@pytest.mark.parametrize("build", [covering, lambda seed: two_stage_model(seed, 16).problem], ids=["covering", "any"])
def test_the_optimum_is_that_of_big_m(build):
    for seed in range(10):
        expected, result = (ce.solve(build(seed), method, gap=1e-6, time_limit=60) for method in ("big_m", "decompose"))
        assert (result.status, result.value) == (expected.status, pytest.approx(expected.value, rel=1e-5)), seed


def test_reduced_costs_rule_out_no_design_under_the_cutoff(monkeypatch):
    ranges, narrowed = narrowing.ranges, []

    def checked(form, answer, chains, cutoff):
        rows = [LinearConstraint(form.matrix, form.lo, form.hi), LinearConstraint(form.cost, -np.inf, cutoff)]
        by_cut, whole = {chain.cut: chain for chain in chains}, (form.lb >= 0) & (form.ub <= 1)
        for cut, floor, ceiling in ranges(form, answer, chains, cutoff):
            left = form.matrix[[by_cut[cut].row]].toarray()[0] * ~whole
            least, most = (
                sign * milp(sign * left, constraints=rows, integrality=whole, bounds=(form.lb, form.ub)).fun
                for sign in (1, -1)
            )
            assert floor - 1e-6 <= least <= most <= ceiling + 1e-6
            narrowed.append((floor > by_cut[cut].heights[-1], ceiling < np.inf))
            yield cut, floor, ceiling

    monkeypatch.setattr(narrowing, "ranges", checked)
    for seed in range(4):
        assert ce.solve(covering(seed), "decompose").status == "optimal"
    assert np.sum(narrowed, axis=0).min() >= 3


def test_a_pattern_is_tried_again_with_a_better_integer_design(monkeypatch):
    """Only one pattern is worth having, and the first repair of it ends far too high."""
    demand = ce.Samples(np.outer(np.linspace(1, 9.5, 10), [1, 1.3]))
    z, served = cp.Variable(2, integer=True, bounds=[0, 30]), demand.variable(2, nonneg=True)
    rules = [served <= z[None], ce.EventConstraint(served >= demand.expr, demand, 1.0)]
    repair, designs = loop.repair, []

    def poor_at_first(*arguments):
        design, binding = repair(*arguments)
        designs.append(design)
        return (design + 5 if len(designs) == 1 else design), binding

    monkeypatch.setattr(loop, "repair", poor_at_first)
    result = ce.solve(cp.Problem(cp.Minimize(cp.sum(z)), rules), "decompose")
    assert (result.status, result.value, result.method) == ("optimal", pytest.approx(10 + 13), "decompose")
