"""Where preparation does not pay, the solver gets a plain model early, and once; and no point is
lost.
"""

from itertools import combinations, count

import cvxpy as cp
import numpy as np
import pyscipopt
import pytest
from effort import tune

import cvxevent as ce
from benchmarks import families
from cvxevent.backends.base import Settings
from cvxevent.backends.convex import scip
from cvxevent.backends.convex.form import Watch
from cvxevent.backends.convex.highs import Highs
from cvxevent.mip import loop, scheduler
from cvxevent.mip.branching import Branching
from cvxevent.mip.heuristics import neighbourhood
from cvxevent.mip.master import Master
from cvxevent.mip.neighbourhoods import Neighbourhoods
from cvxevent.mip.relaxation import Relaxation
from cvxevent.mip.scheduler import Scheduler


def labels(result):
    return [step.label for step in result.history]


@pytest.mark.parametrize(
    ("build", "has_steps"),
    [
        (lambda: families.centres(n=12, count=2), False),
        (lambda: families.agents(n=6, hours=12), True),
    ],
)
def test_steps_under_logic_stay_only_where_they_raise_the_bound(build, has_steps, monkeypatch):
    masters, watch = [], Branching.__init__
    monkeypatch.setattr(
        Branching, "__init__", lambda self, *args: masters.append(args[1]) or watch(self, *args)
    )
    result = ce.solve(build(), time_limit=60)
    assert any(chain.mixing.release is not None for chain in masters[0].chains) == has_steps
    assert (result.status, result.value) == (
        "optimal",
        pytest.approx(ce.solve(build(), "big_m").value, rel=2e-4),
    )


def test_a_poor_first_point_costs_no_second_tree():
    rng, x = np.random.default_rng(0), cp.Variable(40, bounds=[-6, 6])
    signal = np.repeat(2 * rng.normal(size=5), 8) + 0.6 * rng.normal(size=40)
    problem = cp.Problem(
        cp.Minimize(cp.norm1(x - signal)), [ce.EventConstraint(ce.at_least(35, cp.diff(x) == 0))]
    )
    result = ce.solve(problem, time_limit=60)
    first = next(step.value for step in result.history if step.feasible)
    assert result.status == "optimal" and first > 1.3 * result.value
    assert sum(label.startswith("branch") for label in labels(result)) == 1


def test_scip_takes_squares_under_logic_and_its_point_at_the_limit_is_kept(monkeypatch):
    expected, solve = ce.solve(families.holdings(assets=25), "big_m").value, scip.solve

    def late(form, settings, *args, **options):
        answer = solve(form, settings, *args, **options)
        settings.clock.limit = settings.clock.elapsed - 1e-3
        return answer

    monkeypatch.setattr(scip, "solve", late)
    result = ce.solve(families.holdings(assets=25), time_limit=1000)
    assert result.value == pytest.approx(expected, rel=2e-4)
    assert ce.explain(families.holdings(assets=25))["auto"].solver == "SCIP"


def test_scip_takes_a_point_that_was_found_beside_it(monkeypatch):
    """It has no heuristics here, and stops after seven nodes."""
    forms, solve, set_options = [], scip.solve, scip._set_options
    monkeypatch.setattr(
        scip,
        "solve",
        lambda form, *args, **options: forms.append(form) or solve(form, *args, **options),
    )
    ce.solve(families.clusters(n=9))
    best = solve(form := forms[0], Settings(), None)

    def without_heuristics(model, *args):
        set_options(model, *args)
        model.setHeuristics(pyscipopt.SCIP_PARAMSETTING.OFF)

    def stopped(news):
        pauses = count()
        return solve(
            form,
            Settings(),
            None,
            watch=Watch(lambda _: False, lambda *_: next(pauses) == 2, lambda: news),
        )

    monkeypatch.setattr(scip, "_set_options", without_heuristics)
    alone, helped = stopped(None), stopped(best.x)
    assert (
        form.value(helped.x) == pytest.approx(form.value(best.x), rel=1e-5)
        and helped.bound < best.bound
    )
    assert not alone.has_point or form.value(alone.x) > 1.01 * form.value(best.x)


def test_plugins_go_on_beside_scip():
    """With so few binaries, they have no credit before it branches."""
    result = ce.solve(families.clusters(n=10))
    assert "local search" in labels(result) and result.status == "optimal"
    assert result.value == pytest.approx(ce.solve(families.clusters(n=10), "big_m").value, rel=2e-4)


@pytest.mark.parametrize(
    ("build", "is_searched"), [(families.siren, True), (families.trimmed_fit, False)]
)
def test_only_a_heavy_master_starts_from_a_search(build, is_searched, monkeypatch):
    monkeypatch.setattr(loop, "solve", lambda *_: None)
    assert (ce.solve(build()).status == "feasible") == is_searched


def test_derived_bounds_do_not_keep_presolve_from_the_costs_that_the_event_settles(monkeypatch):
    """At most points the stock cannot run out, so the cost of holding it needs no row and no
    column.
    """
    rng = np.random.default_rng(0)
    made = cp.Variable(14, nonneg=True)
    is_open = cp.Variable(14, boolean=True)
    sold = ce.Samples(np.cumsum(rng.uniform(40, 160, (60, 14)), axis=1))
    stock = cp.cumsum(made)[None] - sold.expr
    cost = rng.uniform(400, 800, 14) @ is_open + sold.expect(cp.sum(cp.pos(stock), axis=1))
    problem = cp.Problem(
        cp.Minimize(cost), [made <= 450 * is_open, ce.EventConstraint(stock >= 0, sold, 0.9)]
    )
    shares, watch = [], Branching.__init__

    def measured(self, state, master, *rest):
        form = master.form
        copy = Highs.of(form, Settings())._highs
        copy.presolve()
        shares.append(copy.getPresolvedLp().num_row_ / len(form.hi))
        return watch(self, state, master, *rest)

    monkeypatch.setattr(Branching, "__init__", measured)
    lean = ce.solve(problem)
    monkeypatch.setattr(Relaxation, "bounds_for_solver", lambda r: (r.lb, r.ub))
    assert ce.solve(problem).value == pytest.approx(lean.value, rel=2e-4)
    assert lean.status == "optimal" and shares[0] < shares[-1] / 2


def test_a_variable_level_gets_a_point_before_any_level_that_cannot_be_reached():
    data = ce.Samples(np.arange(80.0))
    x = cp.Variable(bounds=[0, 80])
    share = cp.Variable(bounds=[0, 1])
    result = ce.solve(
        cp.Problem(
            cp.Maximize(share), [ce.EventConstraint(cp.abs(data.expr - x) <= 4.6, data, share)]
        )
    )
    assert any(step.feasible for step in result.history[:4])
    assert (result.status, result.value) == ("optimal", pytest.approx(10 / 80))


def test_under_much_logic_the_start_is_as_good_as_the_search(monkeypatch):
    monkeypatch.setattr(loop, "solve", lambda *_: None)
    start, searched = (
        ce.solve(families.centres(n=300, count=4), method).value for method in ("auto", "search")
    )
    assert start == pytest.approx(searched, rel=0.05)


def test_scip_stopping_just_short_of_the_limit_ends_the_solve(monkeypatch):
    set_options = scip._set_options
    monkeypatch.setattr(scip, "_set_options", lambda *args: set_options(*args[:-1], 1e-3))
    result = ce.solve(families.holdings(), time_limit=1000)
    assert (
        result.message.startswith("Stopped at the time limit")
        and "could not close" not in result.message
    )


def strip(seed, count):
    width, height = np.random.default_rng(seed).integers(2, 8, (2, count))
    x = cp.Variable(count, bounds=[0, width.sum() - width])
    y = cp.Variable(count, bounds=[0, 10 - height])
    x.value, y.value = np.cumsum(width) - width, np.zeros(count)  # All in one row.
    (i, j), right, top = np.triu_indices(count, 1), x + width, y + height
    apart = ce.any_of(right[i] <= x[j], right[j] <= x[i], top[i] <= y[j], top[j] <= y[i], each=True)
    return cp.Problem(cp.Minimize(cp.max(right)), [ce.EventConstraint(apart)])


@pytest.mark.parametrize(
    ("kind", "build"),
    [
        *((kind, lambda: strip(0, 16)) for kind in ("nearest", "by_variable", "by_region")),
        ("by_row", lambda: families.theatres(n=20, cases=30, rooms=6)),
    ],
)
@pytest.mark.slow
def test_a_random_neighbourhood_leaves_the_plateau_on_which_the_nearest_clauses_stay(
    kind, build, monkeypatch
):
    def before_branching(fixed):
        monkeypatch.setattr(
            neighbourhood._NeighbourhoodSearch,
            "new_arms",
            lambda _: [neighbourhood._Arm(fixed, 40)] * 2,
        )
        return ce.solve(build(), warm_start=True).value

    def exactly_nearest(around, values, count):
        return around.all_but_nearest(values, count, around.distances(values))

    monkeypatch.setattr(scheduler, "switched_off", {"tabu"})  # It would leave the plateau for them.
    tune(monkeypatch, WORK_PER_BINARY=1e3)
    tune(monkeypatch, SHARE=0.1)
    tune(monkeypatch, GROWTH_AFTER_GAIN=1.0, GROWTH=1.02)
    monkeypatch.setattr(loop.Loop, "_branch", lambda self: self._run.clock.interrupt())
    assert before_branching(getattr(Neighbourhoods, kind)) < before_branching(exactly_nearest)


def test_a_neighbourhood_of_the_users_integers_leaves_few_of_many_clauses_free(monkeypatch):
    counts, program = [], neighbourhood._NeighbourhoodSearch._program

    def measured(self, fixed, *args):
        counts.append((len(self.master.free_integers) - len(fixed), len(self.master.free_integers)))
        self._state.run.clock.interrupt()
        return program(self, fixed, *args)

    monkeypatch.setattr(neighbourhood._NeighbourhoodSearch, "rins", lambda _: None)
    monkeypatch.setattr(
        neighbourhood._NeighbourhoodSearch,
        "new_arms",
        lambda _: [neighbourhood._Arm(Neighbourhoods.by_row, 40)],
    )
    monkeypatch.setattr(neighbourhood._NeighbourhoodSearch, "_program", measured)
    ce.solve(families.agents(n=30))
    assert counts[0][0] <= 2 * 40 < counts[0][1] / 4


def test_a_faint_entry_in_the_root_of_a_quadratic_costs_no_proof():
    content = ce.Samples(np.random.default_rng(0).uniform(0.2, 1, (12, 3)))
    x = cp.Variable(3, bounds=[0, 500])
    cost = cp.Minimize(cp.quad_form(x, np.array([[1, 0.5, 1e-7], [0.5, 1, 0], [1e-7, 0, 1]])))
    best = min(
        cp.Problem(cost, [content.points[list(kept)] @ x >= 10]).solve()
        for kept in combinations(range(12), 10)
    )
    result = ce.solve(
        cp.Problem(cost, [ce.EventConstraint(content.expr @ x >= 10, content, 10 / 12)])
    )
    assert (result.status, result.value) == ("optimal", pytest.approx(best, rel=2e-4))
    assert result.message.startswith("Branch and cut")


def test_a_constant_that_the_solver_does_not_see_costs_no_second_tree():
    problem = families.setups(1, 10, 14)
    result = ce.solve(
        cp.Problem(cp.Minimize(problem.objective.expr - 25_000), problem.constraints), time_limit=60
    )
    assert (
        result.status == "optimal"
        and sum(label.startswith("branch") for label in labels(result)) == 1
    )


@pytest.mark.parametrize(
    "build", [lambda: families.setups(2, 12, 16), lambda: families.plants(2, units=12, hours=24)]
)
@pytest.mark.slow
def test_heuristics_leave_to_the_solver_a_gap_that_its_root_closes(build, monkeypatch):
    works, table = [], Scheduler.table
    # Its point would set the others off before the root.
    monkeypatch.setattr(scheduler, "switched_off", {"pump"})
    monkeypatch.setattr(
        Scheduler, "table", lambda s: works.append(sum(p.work for p in s.heuristics)) or table(s)
    )
    patient = ce.solve(build(), time_limit=60)
    monkeypatch.setattr(Branching, "_may_root_succeed", lambda *_: False)
    assert ce.solve(build(), time_limit=60).value == pytest.approx(patient.value, rel=2e-4)
    assert patient.status == "optimal" and works[0] < works[1] / 2


@pytest.mark.parametrize("is_in_event", [False, True])
def test_a_running_sum_reaches_the_solver_as_balance_equations(is_in_event, monkeypatch):
    """A store that starts empty.

    The bounds on its flow, from which each M follows, are ordinary constraints.
    """
    prices, flow = np.random.default_rng(0).normal(size=10), cp.Variable(10)
    level = cp.cumsum(flow)
    either = level if is_in_event else flow
    rules = [flow >= -2, flow <= 2, level >= -5, level <= 5]
    event = ce.EventConstraint(ce.any_of(either <= -0.5, either >= 2, each=True))
    masters, watch = [], Branching.__init__
    monkeypatch.setattr(
        Branching, "__init__", lambda self, *args: masters.append(args[1]) or watch(self, *args)
    )
    result = ce.solve(cp.Problem(cp.Minimize(prices @ flow + cp.norm1(level)), [*rules, event]))

    best = {0.0: 0.0}  # Every vertex is on a grid of halves, so dynamic programming is exact.
    for price in prices:
        moves = [
            (at + step, cost, step) for at, cost in best.items() for step in np.arange(-2, 2.5, 0.5)
        ]
        best = {}
        for at, cost, step in moves:
            if abs(at) <= 5 and not -0.5 < (at if is_in_event else step) < 2:
                best[at] = min(best.get(at, np.inf), cost + price * step + abs(at))
    assert (result.status, result.value) == ("optimal", pytest.approx(min(best.values()), rel=2e-4))
    assert "no M" not in result.message and np.diff(masters[0].form.matrix.indptr).max() <= 3


def test_points_of_equal_level_share_a_step(monkeypatch):
    rng, stock = np.random.default_rng(3), cp.Variable(3, bounds=[0, 30])
    counts, prices = rng.poisson(6, (200, 3)), rng.uniform(1, 2, 3)
    need, chains, init = ce.Samples(counts), [], Master.__init__
    monkeypatch.setattr(
        Master, "__init__", lambda self, *args: init(self, *args) or chains.extend(self.chains)
    )
    result = ce.solve(
        cp.Problem(cp.Minimize(prices @ stock), [ce.EventConstraint(need.expr <= stock, need, 0.7)])
    )
    designs = np.indices([counts.max() + 1] * 3).reshape(3, -1).T
    best = (designs @ prices)[(counts[:, None] <= designs).all(axis=2).sum(axis=0) >= 140].min()
    assert (result.status, result.value) == ("optimal", pytest.approx(best, rel=2e-4))
    assert (
        max(len(chain.steps) for chain in chains)
        < 10
        < 30
        < max(len(chain.points) for chain in chains)
    )
