"""Weights as a solver should see them."""

import numpy as np

from cvxevent.arrays import Array

# A weight may fall short of alpha by this much, so that 0.07 of 100 samples means 7.
SLACK = 1e-9
# Other weights are multiplied by at least this, so that a solver's absolute tolerance cannot buy an extra point.
STRETCH = 1e4
_MOST_DISTINCT, _LIGHTEST, _MOST_STEPS = 1000, 1e-7, 100


def lattice(weights: Array) -> float | None:
    """A scale that makes every weight a whole number, if there is a modest one."""
    distinct = np.unique(weights[weights > 0])
    if len(distinct) <= _MOST_DISTINCT and distinct[0] > _LIGHTEST:
        multiples = np.outer(np.arange(1, _MOST_STEPS + 1), distinct / distinct[0])
        whole = np.abs(multiples - multiples.round()).max(axis=1) < 1e-10 * multiples[:, 0]
        if whole.any():
            return float((np.argmax(whole) + 1) / distinct[0])
    return None
