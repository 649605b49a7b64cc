"""What each plugin achieves before any branching, against the same solve without it.

Less is better.
"""

from itertools import combinations, product
from pathlib import Path
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import power_grid
import pytest
from effort import tune
from scipy.linalg import block_diag
from scipy.optimize import linprog

import cvxevent as ce
from benchmarks import families
from cvxevent.mip import heuristics, loop, propagators, scheduler, separators
from cvxevent.mip.heuristics import neighbourhood, pump, tabu
from cvxevent.mip.propagators import coefficient_strengthening
from cvxevent.mip.state import State

PLUGINS = [
    plugin
    for kind in (separators, propagators, heuristics)
    for plugin in scheduler.plugins_in(kind)
]
OPTIONAL = {plugin.name for plugin in PLUGINS if not plugin.runs_always}
GENEROUS = {
    "WORK_PER_BINARY": 3e4,
    "MOST_GRANTED": 2e6,
    "NEIGHBOURS": 12,
    "PER_CHAIN": 0,
    "FEW_OPTIONAL_ROWS": 100,
}


def least(cost, *rules):
    return cp.Problem(cp.Minimize(cost), list(rules))


def stores(logic=ce.all_of, integer=False):
    rng = np.random.default_rng(1)
    need = ce.Samples(rng.gamma(4, 10, (60, 6)))
    stock = cp.Variable(6, integer=integer, bounds=[0, 200])
    return least(
        rng.uniform(1, 2, 6) @ stock, ce.EventConstraint(logic(need.expr <= stock), need, 0.8)
    )


def blend():
    content = ce.Samples(np.random.default_rng(0).uniform(0.2, 1, (50, 5)))
    mix = cp.Variable(5, bounds=[0, 3])
    return least(cp.sum(mix), ce.EventConstraint(content.expr @ mix >= 1, content, 0.85))


def swing():
    xi, most = ce.Samples(np.random.default_rng(0).normal(0, 1, 60)), np.array([2.0, 3, 4, 6])
    power, share = cp.Variable(4, bounds=[0, 6]), cp.Variable(4, bounds=[0, 1])
    output = power[None] + cp.outer(xi.expr, share)
    safe = ce.EventConstraint([output >= 0.5, output <= most[None]], xi, 0.9)
    return least(np.arange(1, 5) @ power + share[3], cp.sum(share) == 1, cp.sum(power) == 8, safe)


def sizes():
    size, price = cp.Variable(3, bounds=[0, 8]), cp.Variable(3, bounds=[0, 30])
    sides = (
        ce.all_of(size == s, price == np.array([3, 4, 5]) * s**0.5, each=True) for s in (0, 1, 4, 8)
    )
    return least(
        cp.sum(price), cp.sum(size) >= 10, ce.EventConstraint(ce.any_of(*sides, each=True))
    )


def storage():
    time = ce.Interval(0, 119, 120)
    size = cp.Variable(bounds=[0, 500])
    rate = cp.Variable(bounds=[0, 60])
    level, inflow = time.variable(nonneg=True), time.variable()
    load = 15 * np.sin(time.points / 3) + np.random.default_rng(4).normal(0, 6, 120)
    rules = [time.ode(level, inflow), level <= size, cp.abs(inflow) <= rate, level[0] == level[-1]]
    return least(size + 2 * rate, *rules, ce.EventConstraint(inflow + load <= 7, time, 0.9))


def all_but_one():
    return stores(lambda rows: ce.at_least(5, rows))


def curved():
    linear = stores()
    return least(cp.sum_squares(linear.objective.variables()[0]), *linear.constraints)


# The model, and what the plugin lowers.
GAINS = {
    "benders": (lambda: power_grid.build(20, 0.9).problem, "bound"),
    "hull": (sizes, "bound"),
    "big_m_rows": (blend, "bound"),
    "mixing": (stores, "bound"),
    "scenarios": (all_but_one, "bound"),
    "outer_approximation": (curved, "bound"),
    "activity": (stores, "bound"),
    "precedence": (swing, "m"),
    "reduced_costs": (stores, "m"),
    "pairwise": (blend, "m"),
    "obbt": (stores, "m"),
    "coefficient_strengthening": (blend, "m"),
    "rounding": (lambda: families.runway(planes=9), "value"),
    "reweighting": (storage, "value"),
    "local_search": (lambda: families.clusters(n=11), "value"),
    "pump": (lambda: families.crate(boxes=6, fill=0.75), "value"),
    "diving": (lambda: families.backup(n=30), "value"),
    "tabu": (lambda: families.agents(n=10, hours=12), "value"),
    "neighbourhood": (blend, "value"),
}


def before_branching(problem, monkeypatch, without):
    found = SimpleNamespace()

    def stop(self):
        run, r = self._state.run, self._state.relaxation
        found.value, found.bound, found.m = run.value, -run.bound, r.total_m()
        run.clock.interrupt()

    monkeypatch.setattr(scheduler, "switched_off", without)
    monkeypatch.setattr(loop.Loop, "_branch", stop)
    result = ce.solve(problem, time_limit=60)
    if result.status == "optimal" and not vars(found):
        found.value, found.bound, found.m = result.value, -result.bound, 0.0
    return found


CASES = [(plugin.name, *GAINS[plugin.name]) for plugin in PLUGINS]
CASES += [
    ("neighbourhood", lambda: stores(integer=True), "value"),
    ("hull", lambda: families.expansion(0, 20, 3, 4), "bound"),
    ("hull", lambda: families.technologies(sites=6, towns=3), "bound"),
]


@pytest.mark.parametrize(("name", "build", "measure"), CASES)
def test_it_gains_and_keeps_the_optimum(name, build, measure, monkeypatch):
    monkeypatch.setattr(scheduler, "switched_off", OPTIONAL)
    optimum = ce.solve(build(), time_limit=60).value
    tune(monkeypatch, **GENEROUS)
    # No search for a start.
    monkeypatch.setattr("cvxevent.routing.traits.has_heavy_master", lambda *_: False)
    on, off = (
        before_branching(build(), monkeypatch, others)
        for others in (OPTIONAL - {name}, OPTIONAL | {name})
    )
    assert getattr(on, measure) < getattr(off, measure) - 1e-4
    assert -on.bound <= optimum * (1 + 1e-6) and on.value >= optimum * (1 - 2e-4)


@pytest.mark.parametrize("seed", range(6))
def test_tabu_search_alone_finds_what_enumeration_does(seed, monkeypatch):
    """Under logic, uneven weights, an equality, and rows in far different units."""
    rng, x = np.random.default_rng(seed), cp.Variable(7, integer=True, bounds=[-1, 2])
    gains = rng.uniform(0, 1, (25, 3, 7))
    weights = rng.dirichlet(np.ones(25))
    cost = rng.uniform(1, 3, 7)
    points = ce.Samples(gains, weights=weights)
    rows = [unit * points.expr[:, j] @ x >= 3 * unit for j, unit in enumerate([1e-2, 1, 1e3])]
    problem = least(
        cost @ x, x[0] + x[1] == x[2], ce.EventConstraint(ce.at_least(2, *rows), points, 0.8)
    )
    designs = np.indices([4] * 7).reshape(7, -1) - 1
    is_feasible = (weights @ ((gains @ designs >= 3).sum(axis=1) >= 2) >= 0.8) & (
        designs[0] + designs[1] == designs[2]
    )
    tune(monkeypatch, WORK_PER_BINARY=3e4)
    found = before_branching(problem, monkeypatch, OPTIONAL - {"tabu"})
    assert found.value == pytest.approx((cost @ designs)[is_feasible].min())


def test_the_separator_in_the_manual_needs_only_its_file(tmp_path, monkeypatch, capsys):
    manual = (Path(__file__).parents[2] / "docs/architecture.md").read_text(encoding="utf-8")
    (tmp_path / "cover.py").write_text(
        manual.split("### Adding a separator")[1].split("```python\n")[1].split("```")[0]
    )
    need = ce.Samples([[9, 1], [1, 8], [1, 1], [1, 1]], weights=[0.2, 0.2, 0.3, 0.3])
    stock = cp.Variable(2, bounds=[0, 10])
    problem = least(cp.sum(stock), ce.EventConstraint(need.expr <= stock, need, 0.7))

    def root_bound():
        result = ce.solve(problem, verbose=True)
        assert (result.status, result.value) == ("optimal", pytest.approx(9))
        return max(step.bound for step in result.history if step.label.startswith("relaxation"))

    assert root_bound() == pytest.approx(5.5) and "\ncover" not in capsys.readouterr().out
    monkeypatch.setattr(separators, "__path__", [*separators.__path__, str(tmp_path)])
    assert root_bound() == pytest.approx(9) and "\ncover" in capsys.readouterr().out


def test_tabu_search_keeps_its_weights_between_calls(monkeypatch):
    totals, steps = [], tabu._TabuSearch.steps
    monkeypatch.setattr(
        tabu._TabuSearch,
        "steps",
        lambda self, weights: totals.append(weights.mean()) or steps(self, weights),
    )
    ce.solve(families.theatres())
    assert totals[0] == 1 < totals[1]


@pytest.mark.parametrize("seed", range(12))
def test_the_hull_of_sides_without_bounds_keeps_the_best_of_their_linear_programs(seed):
    rng = np.random.default_rng(seed)
    lb, ub = np.tile([0, -4, 0], 3), rng.choice([8, 1e9, np.inf], 9)
    # By OR, side and row.
    rows, limits = rng.uniform(-2, 1, (3, 3, 2, 3)), rng.uniform(-6, 1, (3, 3, 2))
    x, cost = cp.Variable(9, bounds=[lb, ub]), rng.uniform(1, 3, 9)
    ors = [
        ce.any_of(*(ce.all_of(rows[i, j] @ x[3 * i : 3 * i + 3] <= limits[i, j]) for j in range(3)))
        for i in range(3)
    ]
    result = ce.solve(least(cost @ x, cp.sum(x) >= 4, *map(ce.EventConstraint, ors)), time_limit=60)
    values = []
    for sides in product(range(3), repeat=3):
        matrix = np.vstack([block_diag(*rows[range(3), sides]), -np.ones(9)])
        found = linprog(
            cost, matrix, np.append(limits[range(3), sides], -4), bounds=np.column_stack([lb, ub])
        )
        values.append(found.fun if found.success else np.inf)
    assert (result.status, result.value) == (
        "optimal",
        pytest.approx(min(values), rel=2e-4, abs=1e-6),
    )


def test_neighbourhoods_of_an_integer_design_end_at_a_point_that_meets_the_rows_left_out(
    monkeypatch,
):
    examine, search, kept = State.examine, neighbourhood.run, []

    def watched(state):
        with monkeypatch.context() as patch:
            patch.setattr(State, "examine", lambda *arguments: kept.append(not examine(*arguments)))
            search(state)

    monkeypatch.setattr(neighbourhood, "run", watched)
    tune(monkeypatch, **GENEROUS, FEW_ROWS=0)
    for seed in range(3):
        before_branching(
            families.catchments(seed, 40, 6, 8), monkeypatch, OPTIONAL - {"neighbourhood", "tabu"}
        )
    assert kept and all(kept)


def test_the_hull_of_a_square_that_can_be_off_is_nearly_its_perspective(monkeypatch):
    """Off, or 16 + x²: the convex envelope is 8x up to x = 4."""
    x, cost = cp.Variable(3, bounds=[0, 10]), cp.Variable(3, bounds=[0, 200])
    priced = ce.EventConstraint(ce.any_of(x <= 0, cost >= 16 + cp.square(x), each=True))
    problem = least(cp.sum(cost), cp.sum(x) >= 6, priced)
    result = ce.solve(problem)
    assert (result.status, result.value) == ("optimal", pytest.approx(50, rel=2e-4))
    assert 0.9 * 48 < -before_branching(problem, monkeypatch, OPTIONAL).bound <= 50


def test_scip_keeps_its_aggregation_cuts_under_cones():
    pytest.importorskip("pyscipopt")
    problem, root = families.thrusters(count=12, loads=5), {"limits/totalnodes": 1}
    kept, dropped = (
        ce.solve(problem, "big_m", solver="SCIP", **root, **options).bound
        for options in ({}, {"separating/aggregation/freq": -1})
    )
    assert kept > 1.2 * dropped


def test_a_plugin_that_has_gained_waits_for_the_turns_of_the_others(monkeypatch):
    tune(monkeypatch, **GENEROUS)
    turns, call = [], scheduler.Scheduler._try
    monkeypatch.setattr(
        scheduler.Scheduler,
        "_try",
        lambda s, plugin, cut: turns.append(plugin) or call(s, plugin, cut),
    )
    before_branching(blend(), monkeypatch, OPTIONAL - {"pairwise", "neighbourhood", "obbt"})
    assert [plugin.name for plugin in turns[:3]] == ["pairwise", "neighbourhood", "obbt"] and turns[
        0
    ].gain > 0.1


def test_the_pump_stops_when_its_budget_is_spent(monkeypatch):
    tune(monkeypatch, WORK_PER_BINARY=3e3)
    left, cheapest = [], pump._cheapest
    monkeypatch.setattr(
        pump, "_cheapest", lambda s, at: left.append(s.settings.meter.remaining) or cheapest(s, at)
    )
    # They cannot fit.
    found = before_branching(families.crate(boxes=12, fill=1.2), monkeypatch, OPTIONAL - {"pump"})
    assert found.value == np.inf and len(left) > 3 and min(left) > 0


@pytest.mark.parametrize("seed", range(4))
def test_a_strengthened_m_covers_the_worst_miss_of_every_pattern(seed, monkeypatch):
    content = ce.Samples(np.random.default_rng(seed).uniform(0.1, 1, (10, 4)))
    mix = cp.Variable(4, bounds=[0, 3])
    calls, strengthen = [], coefficient_strengthening.run

    def watched(state):
        r = state.relaxation
        before = r.total_m()
        strengthen(state)
        calls.append(
            (
                state.run.value,
                np.maximum(r.rows.m, 0) / r.events[0].factors[:, 0],
                r.total_m() / before,
            )
        )

    monkeypatch.setattr(coefficient_strengthening, "run", watched)
    tune(monkeypatch, **GENEROUS, FEW_BINARIES=0)
    problem = least(cp.sum(mix), ce.EventConstraint(content.expr @ mix >= 1, content, 0.8))
    before_branching(problem, monkeypatch, OPTIONAL - {"coefficient_strengthening"})
    (cutoff, m, _), worst = calls[-1], np.zeros(10)
    for given_up in combinations(range(10), 2):
        matrix = np.vstack([-np.delete(content.points, given_up, axis=0), np.ones(4)])
        for point in given_up:
            lowest = linprog(
                content.points[point], matrix, np.append(-np.ones(8), cutoff), bounds=(0, 3)
            )
            worst[point] = max(worst[point], 1 - lowest.fun if lowest.success else 0)
    assert (m >= worst - 1e-7).all() and worst.max() > 0 and calls[0][2] < 0.8


def strengthened_rows(problem, monkeypatch):
    """How many rows each call is given, and how many it solves."""
    counts, largest = [], coefficient_strengthening.largest

    def counted(*arguments):
        most, is_done = largest(*arguments)
        counts.append((len(most), is_done.sum()))
        return most, is_done

    monkeypatch.setattr(coefficient_strengthening, "largest", counted)
    before_branching(problem, monkeypatch, OPTIONAL - {"coefficient_strengthening", "reweighting"})
    return counts


def test_strengthening_goes_on_where_its_budget_ended(monkeypatch):
    tune(monkeypatch, PASS_WORK=2000)
    (rows, done), (rest, _), *_ = strengthened_rows(families.trimmed_fit(), monkeypatch)
    assert 0 < done < rows and rest <= rows - done


def test_a_propagator_is_called_again_while_it_removes_a_good_share_of_all_m(monkeypatch):
    calls = len(strengthened_rows(families.trimmed_fit(1, 100, 4), monkeypatch))
    tune(monkeypatch, GOOD_GAIN=np.inf)
    assert calls >= len(strengthened_rows(families.trimmed_fit(1, 100, 4), monkeypatch)) + 3
