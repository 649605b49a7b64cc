"""Certified designs, on a law whose true probability is known in closed form."""

from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from models import quantile_model
from scipy import stats

import cvxevent as ce


def uniform(n, seed):
    return np.random.default_rng(seed).random(n)


@pytest.mark.slow
def test_false_certificates_are_as_rare_as_promised():
    """The true probability of the design x is x.

    `python -m benchmarks.calibration` is the long run.
    """
    designs = []
    for seed in range(60):
        model = quantile_model(uniform(40, seed), 0.8, bounds=(0, 1))
        if ce.calibrate(model.problem, uniform(150, 1000 + seed), confidence=0.8).certified:
            designs.append(model.x.value)
    assert len(designs) > 50 and np.median(designs) < 0.88
    assert (np.array(designs) < 0.8).sum() <= stats.binom.ppf(0.99, 60, 0.2)


@pytest.mark.parametrize("method", [None, "cvar"])
def test_the_design_is_the_last_before_the_first_failure(method):
    model, held_out = quantile_model(uniform(200, 0), 0.9), uniform(2000, 1)
    found = ce.calibrate(model.problem, held_out, method=method)
    assert found.coverage == pytest.approx((held_out <= model.x.value + 1e-6).mean())
    assert (
        stats.binomtest(round(2000 * found.coverage), 2000, 0.9, alternative="greater").pvalue
        <= 0.05
    )
    below = model.samples.points[model.samples.points < model.x.value - 1e-9].max()
    assert (
        method
        or stats.binomtest(int((held_out <= below).sum()), 2000, 0.9, alternative="greater").pvalue
        > 0.05
    )
    assert (
        0.9 < model.x.value < 0.93
        and model.problem.value == found.result.value
        and "certified" in str(found)
    )
    with ThreadPoolExecutor(2) as pool:
        assert (
            ce.calibrate(model.problem, held_out, method=method, executor=pool).level == found.level
        )
    assert ce.plot.calibration(found).get_ylabel() == "held-out coverage"
    plt.close("all")


def test_a_nonconvex_model():
    samples, x = ce.Samples(uniform(30, 0)), cp.Variable(2, bounds=[0.1, 2], value=[1, 1])
    problem = cp.Problem(
        cp.Minimize(cp.sum(x)), [ce.EventConstraint(x[0] * x[1] >= samples.expr, samples, 0.8)]
    )
    assert ce.calibrate(problem, uniform(1000, 1)).certified and 0.8 < x.value.prod() < 0.92


@pytest.mark.parametrize(
    ("data", "held_out", "top", "words"),
    [
        (uniform(50, 0), uniform(20, 1), 1, "at least 29"),
        (uniform(50, 0) / 2, uniform(500, 1), 1, "Solve on more samples"),
        (
            np.linspace(0, 0.91, 50),
            np.random.default_rng(0).permutation(np.arange(0.5, 100)) / 100,
            1,
            "held-out samples would",
        ),
        (uniform(50, 0), uniform(500, 1), 0.1, "no level gave a design"),
    ],
)
def test_a_refusal_says_what_is_lacking(data, held_out, top, words):
    model = quantile_model(data, 0.9, bounds=(0, top))
    model.x.value = 0.05
    found = ce.calibrate(model.problem, held_out)
    assert (
        not found.certified
        and words in str(found)
        and model.x.value is None
        and found.level is None
    )


def test_the_models_own_samples_are_refused():
    data = uniform(100, 0)
    model = quantile_model(data)
    for held_out in (model.samples, data[::-1], np.append(uniform(300, 1), data[:50])):
        with pytest.raises(ce.EventError, match="model's own"):
            ce.calibrate(model.problem, held_out)
    dice = np.random.default_rng(0).integers(1, 7, 600)
    assert ce.calibrate(quantile_model(dice[:100]).problem, dice[100:]).certified


def test_a_sampled_method_says_that_it_is_not_the_law():
    law, x = ce.Gaussian(0, 1, n=30, seed=0), cp.Variable(bounds=[-9, 9])
    problem = cp.Problem(cp.Minimize(x), [ce.EventConstraint(law.expr <= x, law, 0.9)])
    assert "not for the normal law" in ce.solve(problem, "big_m").message
    assert "not for the normal law" not in ce.solve(problem).message
