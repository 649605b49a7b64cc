"""An event's size grows with its columns and windows in proportion, and what is past a limit is
refused.
"""

import itertools

import numpy as np
import pytest

import cvxevent as ce
from cvxevent.statement import requirement_of


def nested(x, time, lengths):
    event = x >= 0.5
    for length in lengths:
        event = ce.rolling(event, time, length, length - 1)
    return ce.EventConstraint(event, time, 0.5)


def test_nested_windows_add_their_rows():
    time = ce.Interval(0, 1, 40)
    assert (
        requirement_of(nested(time.variable(bounds=[0, 1]), time, [6, 6, 6])).circuit.n_rows
        <= 2 * 18
    )


def test_nested_windows_mean_one_window_after_another():
    time = ce.Interval(0, 1, 7)
    x = time.variable(bounds=[0, 1])
    both, inner, outer = nested(x, time, [3, 2]), nested(x, time, [3]), nested(x, time, [2])
    for pattern in itertools.product([0.0, 1.0], repeat=7):
        x.value = np.array(pattern)
        together = both.satisfied
        x.value = 1.0 * inner.satisfied
        assert together.tolist() == outer.satisfied.tolist()


def test_a_window_past_the_limit_is_refused():
    time = ce.Interval(0, 1, 20_000)
    with pytest.raises(ce.EventError, match="3,000,000"):
        ce.EventConstraint(
            ce.rolling(time.variable(bounds=[0, 1]) >= 0.5, time, 10_000, 5), time, 0.9
        )


def test_draws_past_the_limit_are_refused():
    with pytest.raises(ce.EventError, match="GB"):
        ce.Gaussian(np.zeros(1000), np.eye(1000), 5_000_000)
