"""The way that data takes through a solve: in once, and out once."""

import ast
from collections import Counter
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import cvxevent as ce
from cvxevent.backends import compilation
from cvxevent.backends.base import Settings
from cvxevent.backends.casadi import symbols
from cvxevent.certify.model import Model
from cvxevent.certify.run import Run
from cvxevent.expressions import linear
from cvxevent.expressions.trees import nodes
from cvxevent.local.search.restriction import Restriction
from cvxevent.mip import loop as mip


def linear_model(random):
    demand = ce.Samples(random.gamma(4, 10, size=(40, 3)))
    stock = cp.Variable(3, bounds=[0, 200])
    served = demand.expr <= np.array([[1, 0.2, 0], [0, 1, 0.3], [0.1, 0, 1]]) @ stock
    cost = cp.sum(stock) + cp.norm1(stock - 50)
    return cost, [2 * stock[0] <= stock[1] + 80], [served], ce.EventConstraint(served, demand, 0.9)


def logical_model(random):
    load = ce.Samples(random.uniform(1, 5, size=(12, 2)))
    x = cp.Variable(2, bounds=[0, 10])
    ways = [load.expr[:, 0] <= x[0] + 0.1 * x[1], load.expr[:, 1] <= x[1]]
    cost = x[0] + 2 * x[1]
    return cost, [x[0] <= 2 + x[1]], ways, ce.EventConstraint(ce.any_of(*ways), load, 0.8)


def nonconvex_model(random):
    """A stock that grows logistically."""
    time = ce.Interval(0, 10, 40)
    stock = time.variable(bounds=[0, 1], value=np.full(40, 0.5))
    catch = time.variable(bounds=[0, 0.4])
    rules = [time.ode(stock, cp.multiply(stock, 1 - stock) - catch), stock[0] == 0.8]
    safe = stock >= 0.6
    return -time.integral(catch), rules, [safe], ce.EventConstraint(safe, time, 0.8)


def reliability_model(random):
    noise = ce.Samples(random.normal(0, 0.3, size=(3000, 2)))
    x = cp.Variable(2, bounds=[1, 10])
    holds = cp.multiply(cp.square(x[0] + noise.expr[:, 0]), x[1] + noise.expr[:, 1]) >= 20
    return cp.sum(x), [], [holds], ce.EventConstraint(holds, noise, 0.99)


MODELS = [linear_model, logical_model, nonconvex_model, reliability_model]


def built(model):
    """The problem, and the ids of the nodes that its user wrote."""
    cost, rules, atoms, event = model(np.random.default_rng(0))
    problem = cp.Problem(cp.Minimize(cost), [*rules, event])
    return problem, set(map(id, nodes(cost, *rules, *atoms)))


def counting(monkeypatch, owner, name, position):
    """How often the function is called on each node."""
    calls = Counter()
    alive = []
    function = getattr(owner, name)

    def counted(*args):
        alive.append(args[position])
        calls[id(args[position])] += 1
        return function(*args)

    monkeypatch.setattr(owner, name, counted)
    return calls


@pytest.mark.parametrize("model", MODELS)
def test_the_users_trees_are_lowered_and_translated_once(model, monkeypatch):
    problem, written = built(model)
    lowered = counting(monkeypatch, linear.Lowering, "_lower", 1)
    translated = counting(monkeypatch, symbols, "translate", 0)
    assert ce.solve(problem).status in ("optimal", "feasible")
    assert {lowered[node] for node in written} - {0} == {1}
    assert max(translated[node] for node in written) == (model is nonconvex_model)


@pytest.mark.parametrize("model", [linear_model, logical_model])
def test_the_search_and_the_engine_share_one_standard_form(model, monkeypatch):
    problem, _ = built(model)
    run = Run(Model.of(problem).calibrated(), Settings())
    compiled = counting(monkeypatch, compilation, "compile_convex", 0)
    restriction = Restriction(run, run.model, run.settings)
    assert restriction.solve("every row", restriction.uniform(True), run.start).value < np.inf
    assert mip.solve(run, run.model, run.settings) is None and run.is_proved
    assert compiled.total() == 1


@pytest.mark.parametrize("model", MODELS)
def test_each_variable_is_written_once_with_the_answer(model, monkeypatch):
    problem, _ = built(model)
    for _ in range(2):  # The second time, they hold the first answer.
        with monkeypatch.context() as patch:
            writes = counting(patch, cp.Variable, "save_value", 0)
            result = ce.solve(problem)
        assert {writes[id(variable)] for variable in problem.variables()} == {1}
        assert problem.objective.value == pytest.approx(result.value)


READERS = ["mip", "local/search", "local/quantile", "bounds/propagation.py", "bounds/estimate.py"]
OF_TREES = ["trees", "rows", "gradients", "reverse", "leaves", "maps", "kinds", "private"]


@pytest.mark.parametrize("reader", READERS)
def test_the_algorithms_on_the_lowered_model_import_nothing_that_works_on_trees(reader):
    place = Path(ce.__file__).parent / reader
    imported = set()
    for path in [place] if place.is_file() else place.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported |= {node.module, node.module.split(".")[0]}
                imported |= {alias.name for alias in node.names}
    assert "numpy" in imported
    barred = {"cvxpy", "interval", "Lowering", *(f"cvxevent.expressions.{m}" for m in OF_TREES)}
    assert not imported & barred


def test_the_analyses_write_no_variable(monkeypatch, tmp_path):
    problem, _ = built(linear_model)
    ce.solve(problem)
    writes = counting(monkeypatch, cp.Variable, "save_value", 0)
    ce.explain(problem)
    ce.diagnose(problem)
    ce.pareto(problem, [0.8, 0.9])
    ce.validate(problem, ce.Samples(np.random.default_rng(1).gamma(4, 10, size=(100, 3))))
    ce.write(problem, tmp_path / "model.lp")
    assert not any(writes[id(variable)] for variable in problem.variables())
