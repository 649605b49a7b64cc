"""The relaxation method (Agmon 1954; Motzkin and Schoenberg 1954), for many small systems with one
matrix.

It finds the variables of most points that have any, far sooner than a linear program for each does.
"""

import numpy as np

from cvxevent import tuning
from cvxevent.arrays import Array

# The most steps, and their length over the distance to a row.
_PROJECTIONS = 60
_OVERSHOOT = 1.8


class Projection:
    """For rows `own` @ y <= hi, of which some are `equal`, and bounds on y.

    Each step keeps the equalities.
    """

    def __init__(self, own: Array, equal: Array) -> None:
        identity = np.eye(own.shape[1])
        self._equal = equal
        self._equalities = own[equal]
        self._inverse = np.linalg.pinv(own[equal])
        self._rows = np.vstack([own[~equal], identity, -identity])
        along = self._rows @ (identity - self._inverse @ self._equalities)
        lengths = np.maximum(np.linalg.norm(along, axis=1), tuning.WHOLE)
        self._scales = 1 / lengths
        self._steps = _OVERSHOOT * along / lengths[:, None]

    def __call__(self, y: Array, hi: Array, lb: Array, ub: Array) -> Array:
        """Move each row of y, in place, past its most violated row again and again.

        Returns which then meet all.
        """
        y += (hi[:, self._equal] - y @ self._equalities.T) @ self._inverse.T
        limits = np.hstack([hi[:, ~self._equal], ub, -lb])
        left = np.arange(len(y))
        for _ in range(_PROJECTIONS):
            distances = (y[left] @ self._rows.T - limits[left]) * self._scales
            worst = distances.argmax(axis=1)
            distance = distances.max(axis=1)
            is_left = (distance > 0) & (distance < tuning.FAR)
            left = left[is_left]
            if not left.size:
                break
            y[left] -= distance[is_left, None] * self._steps[worst[is_left]]
        misses = np.hstack(
            [y @ self._rows.T - limits, np.abs(y @ self._equalities.T - hi[:, self._equal])]
        )
        return misses.max(axis=1) <= tuning.NOISE * np.abs(y).max(axis=1)
