"""`calibrate` certifies only what its test covers."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import signal

import cvxevent as ce
from cvxevent.analysis.unseen.holdout import doubt_of_draws, doubt_of_failures, doubt_of_novelty

pytestmark = pytest.mark.filterwarnings("error::cvxevent.EventWarning")
OWN = np.random.default_rng(0).normal(size=100)


def least_stock(own=OWN):
    samples, x = ce.Samples(own), cp.Variable(bounds=[-10, 10])
    return cp.Problem(cp.Minimize(x), [ce.EventConstraint(samples.expr <= x, samples, 0.9)])


def calibrated(holdout):
    return ce.calibrate(least_stock(), holdout)


def with_a_second_event(alpha):
    rng = np.random.default_rng(0)
    samples, own = ce.Samples(rng.uniform(0, 10, 40)), cp.Variable(bounds=[0, 20])
    bought = samples.variable(bounds=[0, 20])
    events = [
        ce.EventConstraint(samples.expr <= own + bought, samples, 0.9),
        ce.EventConstraint(bought <= 2, samples, alpha, name="cap"),
    ]
    return cp.Problem(cp.Minimize(own), events), events[0], own, ce.Samples(rng.uniform(0, 10, 400))


def test_a_second_event_that_always_holds_is_imposed():
    problem, served, own, holdout = with_a_second_event(1)
    found = ce.calibrate(problem, holdout, constraint=served)
    assert found.certified and found.coverage == pytest.approx(
        np.mean(holdout.points <= own.value + 2)
    )


def test_a_second_event_gets_its_share_of_the_samples():
    problem, served, own, holdout = with_a_second_event(0.95)
    ce.solve(problem)
    both = np.mean(holdout.points <= own.value + 2)
    coverages = [
        ce.validate(problem, holdout, constraint=event).coverage for event in (served, "cap")
    ]
    # Where both cannot hold, one does; and their margins over alpha are then level.
    assert sum(coverages) == pytest.approx(1 + both) and coverages[1] - coverages[
        0
    ] == pytest.approx(0.05, abs=3e-3)


@pytest.mark.parametrize("share", [1, 0.3])
@pytest.mark.parametrize("kind", [float, np.float32])
def test_draws_from_the_models_own_samples_are_refused(share, kind):
    rng = np.random.default_rng(1)
    with pytest.raises(ce.EventError, match="model's own"):
        calibrated(
            np.where(rng.random(2000) < share, rng.choice(OWN, 2000), rng.normal(size=2000)).astype(
                kind
            )
        )


DOUBTFUL = {
    "uneven weights": lambda z: ce.Samples(z, np.exp(z)),
    "repeat each other": lambda z: np.random.default_rng(0).choice(z[:200], 2000),
    "at lag 1": lambda z: signal.lfilter([0.6], [1, -0.8], z),
    "at lag 24": lambda z: signal.lfilter([0.6], [1, *[0] * 23, -0.8], z),
    "fail in runs": lambda z: z * np.repeat([0.2, 0.2, 0.2, 1.6], 500),
}


@pytest.mark.parametrize("sign", DOUBTFUL)
def test_draws_that_are_not_independent_or_even_get_no_certificate_and_no_interval(sign):
    holdout, problem = DOUBTFUL[sign](np.random.default_rng(2).normal(size=2000)), least_stock()
    found = ce.calibrate(problem, holdout)
    assert not found.certified and sign in str(found) and problem.variables()[0].value is None
    ce.solve(problem)
    check = ce.validate(problem, holdout)
    assert check.interval is None and sign in str(check) and 0.4 < check.coverage < 1


def test_the_models_own_samples_get_a_coverage_and_no_interval():
    ce.solve(problem := least_stock())
    check = ce.validate(problem, OWN)
    assert (check.coverage, check.interval) == (pytest.approx(0.9), None)


@pytest.mark.parametrize(
    "repeat", [lambda z: np.tile(z, 2), lambda z: np.tile(z[:10], 99), lambda z: np.r_[z, z[:300]]]
)
@pytest.mark.parametrize("floor", [-np.inf, 0], ids=["continuous", "with an atom"])
def test_repeats_are_seen_in_any_order(repeat, floor):
    rng = np.random.default_rng(4)
    holdout = rng.permutation(repeat(np.maximum(rng.normal(size=1000), floor)))
    assert "repeat each other" in str(ce.calibrate(least_stock(np.maximum(OWN, floor)), holdout))


@pytest.mark.parametrize("law", ["normal", "coin", "poisson", "rounded", "rare"])
def test_independent_draws_raise_no_doubt(law):
    rng = np.random.default_rng(3)
    draw = {
        "normal": lambda n: rng.normal(size=(n, 3)),
        "coin": lambda n: rng.integers(2, size=(n, 2)),
        "poisson": lambda n: rng.poisson(30, (n, 2)),
        "rounded": lambda n: rng.normal(size=n).round(2),
        "rare": lambda n: rng.exponential(size=n) * (rng.random(n) < 0.05),
    }[law]
    for _ in range(40):
        own, new = 1.0 * draw(100), 1.0 * draw(1000)
        assert not doubt_of_novelty(own, new)
        assert not doubt_of_draws(own, new, np.ones(1000)) and not doubt_of_failures(
            rng.random(1000) < 0.03
        )


@pytest.mark.parametrize(
    ("rule", "limit"),
    [
        (lambda x, ratio, load: x * cp.exp(ratio) == load, 0.0),
        (lambda x, ratio, load: x * cp.exp(ratio) >= load, 0.0),
        (lambda x, ratio, load: load / ratio == x, 1.0),
        (lambda x, ratio, load: x * cp.sqrt(ratio) == load, 1.0),
    ],
)
def test_states_of_nonlinear_equations_are_found_without_bounds(rule, limit):
    """Each event holds just where the load is at most x."""
    rng = np.random.default_rng(0)
    samples, x = ce.Samples(rng.uniform(1, 10, 20)), cp.Variable(bounds=[0.5, 30])
    ratio = samples.variable(value=np.ones(20))
    event = ce.EventConstraint(ratio <= limit, samples, 0.8)
    problem = cp.Problem(cp.Minimize(x), [rule(x, ratio, samples.expr), event])
    ce.solve(problem, "search", time_limit=60)
    fresh = rng.uniform(1, 10, 100)
    assert ce.validate(problem, fresh).coverage == pytest.approx((fresh <= x.value).mean())
