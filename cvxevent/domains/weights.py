"""Weights as a solver should see them."""

import numpy as np

from cvxevent.arrays import Array

# A weight may fall short of alpha by so much, and by no more than this share of the risk. So 0.07
# of 100 samples means 7, and a risk of 1e-12 is kept.
SLACK = 1e-9
_OF_RISK = 1e-6
# What rounding alone does to a number near 1.
_ROUNDING = 1e-15
# Other weights are multiplied by at least this, so that a solver's absolute tolerance cannot buy an
# extra point.
STRETCH = 1e4
_MOST_DISTINCT = 1000
_LIGHTEST = 1e-7
_MOST_STEPS = 100


def slack(level: Array | float) -> Array:
    """How far a coverage may fall short of this level."""
    return np.clip(_OF_RISK * (1 - np.asarray(level)), _ROUNDING, SLACK)


def spendable_slack(level: Array | float) -> Array:
    """The part of that which a method may use. The rest is for the rounding in a sum of weights."""
    return slack(level) - np.maximum(1e-5 * slack(level), _ROUNDING / 2)


def lattice(weights: Array) -> float | None:
    """A scale that makes every weight a whole number, if there is a modest one."""
    distinct = np.unique(weights[weights > 0])
    if len(distinct) <= _MOST_DISTINCT and distinct[0] > _LIGHTEST:
        multiples = np.outer(np.arange(1, _MOST_STEPS + 1), distinct / distinct[0])
        whole = np.abs(multiples - multiples.round()).max(axis=1) < 1e-10 * multiples[:, 0]
        if whole.any():
            return float((np.argmax(whole) + 1) / distinct[0])
    return None
