"""Run lengths with a history, round the clock and per column, against their definitions; and
periods.
"""

import itertools

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import cvxevent as ce

LENGTH = 6
PATTERNS = np.array(list(itertools.product([0, 1], repeat=LENGTH)))


def persisting(on, points, before, cyclic):
    """At each point, whether the run that starts there, or that is carried into the first, is long
    enough.
    """
    if cyclic:
        return [
            on[t - 1] or not on[t] or all(on[(t + k) % LENGTH] for k in range(points))
            for t in range(LENGTH)
        ]
    holds = [(t > 0 and on[t - 1]) or not on[t] or on[t : t + points].all() for t in range(LENGTH)]
    return [on[: max(points - before, 0)].all() if before else holds[0], *holds[1:]]


@pytest.mark.parametrize("seed", range(24))
def test_persists_against_its_definition(seed):
    rng = np.random.default_rng(seed)
    day = ce.Interval.from_periods(np.arange(LENGTH))
    cyclic = seed % 3 == 0
    points, before = rng.integers(1, LENGTH + 3, 2), rng.integers(0, 4, 2) * (not cyclic)
    on, cost = day.variable(2, boolean=True), rng.normal(size=(LENGTH, 2))
    rule = ce.persists(on, day, points, before=before, cyclic=cyclic)
    truth = np.array(
        [[persisting(p, points[j], before[j], cyclic) for p in PATTERNS] for j in range(2)],
        dtype=bool,
    )
    negated, alpha = seed % 4 == 1, [1, 5 / 6][seed % 2]
    event = ce.EventConstraint(
        ~rule if negated else rule, day, 1 / 6 if negated else alpha, each=True
    )
    for place in rng.integers(len(PATTERNS), size=8):
        on.value = np.column_stack([PATTERNS[place]] * 2)
        assert (event.satisfied != negated).tolist() == truth[:, place].T.tolist()
    allowed = ~truth.all(axis=2) if negated else truth.mean(axis=2) >= alpha - 1e-9
    best = np.where(allowed, (PATTERNS @ cost).T, np.inf).min(axis=1).sum()
    problem = cp.Problem(cp.Minimize(cp.sum(cp.multiply(cost, on))), [event])
    for method in ("auto", "gdp_big_m"):
        assert ce.solve(problem, method, time_limit=30).value == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize(("window", "at_least"), [(2, 1), (3, 2), (6, 2)])
def test_a_window_round_the_clock(window, at_least):
    day, cost = ce.Interval(0, 1, LENGTH), np.random.default_rng(window).uniform(1, 2, LENGTH)
    on = day.variable(boolean=True)
    allowed = (sum(np.roll(PATTERNS, lag, axis=1) for lag in range(window)) >= at_least).all(axis=1)
    rule = ce.EventConstraint(ce.rolling(on, day, window, at_least, cyclic=True), day, 1)
    assert cp.Problem(cp.Minimize(cost @ on), [rule]).solve() == pytest.approx(
        (PATTERNS @ cost)[allowed].min()
    )


def test_periods_last_until_the_next():
    months = ce.Interval.from_periods(pd.period_range("2023-01", periods=4, freq="M"), unit="d")
    assert (
        months.weights * 121 == pytest.approx([31, 28, 31, 31])
        and months.integral(np.ones(4)) == 121
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"points": [2, 3, 4]}, "one for each column"),
        ({"points": [2, 0]}, "Each entry of points"),
        ({"points": 2, "before": -1}, "before"),
        ({"points": 2, "before": 1, "cyclic": True}, "Leave one out"),
        ({"points": 2, "cyclic": "yes"}, "True or False"),
    ],
)
def test_bad_lengths_are_named(options, cause):
    day = ce.Interval(0, 1, LENGTH)
    with pytest.raises(ce.EventError, match=cause):
        ce.EventConstraint(ce.persists(day.variable(2, boolean=True), day, **options), day, 1)
