"""Search, SigVaR and MPCC on the cases that a simple version misses."""

import cvxpy as cp
import numpy as np
import portfolio
import pytest
from models import quantile_model, stores

import cvxevent as ce


@pytest.mark.parametrize("method", ["search", "sigvar", "mpcc"])
def test_hard_and_cvar_may_be_infeasible(method):
    model = quantile_model(np.append(np.arange(1.0, 19), [500, 900]), alpha=0.85, bounds=(0, 30))
    result = ce.solve(model.problem, method)
    assert result.status == "feasible" and 17 - 1e-6 <= result.value <= (
        17.001 if method != "sigvar" else 18.5
    )


def test_search_when_unbounded_without_the_event():
    assert ce.solve(quantile_model(bounds=None).problem, "search").value == pytest.approx(16)
    unbounded = cp.Problem(cp.Minimize(cp.Variable()), [quantile_model().event])
    assert ce.solve(unbounded, "search").status == "unbounded"


def test_search_when_every_start_is_infeasible():
    samples, x = ce.Samples([0.0, 0.5, 1, 10, 10.2, 10.4, 10.6, 30, 31, 32]), cp.Variable()
    event = ce.EventConstraint(cp.square(samples.expr - x) <= 1, samples, 0.4)
    assert ce.solve(
        cp.Problem(cp.Minimize(cp.square(x - 40)), [event]), "search"
    ).value == pytest.approx(29**2)


def test_search_with_idle_variables_in_a_nonconvex_model():
    rng = np.random.default_rng(0)
    samples = ce.Samples(rng.uniform(1, 9, 30), rng.uniform(0.5, 1, 30))
    size, used = cp.Variable(bounds=[0.5, 9]), samples.variable(bounds=[0, 9])
    event = ce.EventConstraint([used <= size, size * used >= samples.expr], samples, 0.8)
    order = np.argsort(samples.points)
    quantile = samples.points[order][np.searchsorted(np.cumsum(samples.weights[order]), 0.8)]
    result = ce.solve(cp.Problem(cp.Minimize(size), [event]))
    assert (result.method, result.value) == ("search", pytest.approx(np.sqrt(quantile)))


@pytest.mark.parametrize("method", ["search", "sigvar", "mpcc"])
def test_several_events_and_gates_on_a_nonconvex_model(method):
    a, b = ce.Samples(np.arange(1.0, 11)), ce.Samples(np.c_[np.arange(1.0, 6), np.arange(11.0, 16)])
    x = cp.Variable(2, bounds=[0.5, 9])
    events = [
        ce.EventConstraint(cp.square(x[0]) >= a.expr, a, 0.8),
        ce.EventConstraint(ce.any_of(cp.square(x[1]) >= b.expr), b, 0.8),
    ]
    result = ce.solve(cp.Problem(cp.Minimize(cp.sum(x)), events), method, time_limit=60)
    assert min(event.coverage for event in events) >= 0.8
    assert (
        result.value <= (np.sqrt(8) + 2 if method == "search" else np.sqrt(10) + np.sqrt(5)) + 1e-5
    )


def test_search_is_deterministic_bounded_and_verbose(capsys):
    first, second = (ce.solve(stores(n=30).problem, "search", verbose=True) for _ in range(2))
    assert [step.value for step in first.history] == [step.value for step in second.history]
    assert first.bound <= stores(n=30).best <= first.value + 1e-6 and first.gap is not None
    assert capsys.readouterr().out.count(" s  ") == 2 * len(first.history)


def test_search_beats_cvar_on_a_portfolio():
    problem = portfolio.build(1000, 20).problem
    assert ce.solve(problem, "search").value > 1.1 * ce.solve(problem, "cvar").value


def test_sequences_follow_their_options():
    labels = [
        step.label
        for step in ce.solve(
            quantile_model().problem, ce.SigVaR(2, 3, steepness=1, beta_max=18)
        ).history
    ]
    assert labels == [
        "cvar",
        "sigvar beta=2 gamma=1.5",
        "sigvar beta=6 gamma=3.5",
        "sigvar beta=18 gamma=9.5",
    ]
    assert len(ce.MPCC().epsilons) == 39
    assert [ce.MPCC().epsilons[i] for i in (0, 1, 20, 21, 38)] == pytest.approx(
        [1, 0.955, 0.1, 4.46e-2, 5.01e-8], rel=2e-3
    )
    history = ce.solve(quantile_model().problem, ce.MPCC([0.5, 0.01])).history
    assert [step.label for step in history if "epsilon" in step.label] == [
        "mpcc epsilon=0.5",
        "mpcc epsilon=0.01",
    ]


def test_one_control_for_uncertain_infection_rates():
    time, rates = ce.Interval(0, 120, 31), ce.Samples([0.65, 0.727, 0.8])
    both = ce.Product(time, rates)
    u = time.variable(bounds=[0, 0.8], value=np.full(31, 0.5))
    s, i = both.variable(bounds=[0, 1]), both.variable(bounds=[0, 1])
    new = cp.multiply(cp.multiply(both.lift(rates.expr, 1), 1 - both.lift(u, 0)), cp.multiply(s, i))
    start = both.points[:, 0] == 0
    dynamics = [
        both.ode(s, -new, "trapezoid"),
        both.ode(i, new - 0.303 * i, "trapezoid"),
        s[start] == 0.999,
        i[start] == 0.001,
    ]
    event = ce.EventConstraint(i <= 0.05, both, 0.9)
    problem = cp.Problem(cp.Minimize(time.integral(u)), [*dynamics, event])
    hard = ce.solve(problem, "hard").value
    assert ce.solve(problem, time_limit=60).value < 0.95 * hard
    assert 0.9 - 1e-9 <= both.weights[i.value <= 0.05 + 1e-6].sum() < 1
