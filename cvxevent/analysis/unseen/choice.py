"""Pick one option for each sample.

Samples with the same options form a group, so the program is small.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp

from cvxevent.analysis.unseen.options import Options
from cvxevent.arrays import Array

# With more variables than this the program is an LP, which splits no more samples than there are
# roots.
_MOST_WHOLE = 3000
_SECONDS = 10.0
# In samples.
_ROUNDING = 1e-6


class Choice:
    """Its variables are how many samples of each group take each option, and then a margin."""

    def __init__(self, options: Options, weights: Array, levels: Array) -> None:
        self._levels = levels
        self._size = len(weights)
        # A sample that cannot meet its constraints fails everything.
        is_possible = options.is_open.any(axis=1, keepdims=True)
        holds = options.holds * options.is_open[..., None]
        is_open = options.is_open | ~is_possible
        least = np.where(options.is_open, options.costs, np.inf).min(axis=1, keepdims=True)
        self._base = float(weights @ np.where(weights > 0, least[:, 0], 0.0))
        extra = np.where(options.is_open, options.costs - np.where(is_possible, least, 0.0), 0.0)

        keys = np.column_stack([holds.reshape(self._size, -1), is_open, extra, weights])
        _, first, self._groups, self._sizes = np.unique(keys, True, True, True, axis=0)
        self._shape = len(first), holds.shape[1]
        self._extra = (weights[:, None] * extra)[first].ravel()
        self._tops = (is_open[first] * self._sizes[:, None]).ravel()
        # Each root's coverage, times the number of samples so that the solver's tolerances are
        # small beside one.
        scales = self._size / np.maximum(weights @ options.counts, np.finfo(float).tiny)
        self._coverage = (
            ((weights[:, None, None] * holds)[first] * scales).reshape(-1, len(levels)).T
        )
        self._is_counted = weights @ options.counts > 0
        self._is_whole = self._tops.size <= _MOST_WHOLE

    def best_coverage(self) -> Array:
        """The counts with the greatest least margin over the levels; among those, with the most
        coverage in all.
        """
        needed = np.full(len(self._levels), -np.inf)
        none = np.zeros(self._tops.size)
        # A level of 1 caps the margin at 0, so the other roots then get a turn of their own.
        for roots in (self._is_counted, self._is_counted & (self._levels < 1)):
            if roots.any():
                margin = self._solve(np.append(none, -1.0), needed, roots)[-1]
                needed = np.where(roots, self._size * self._levels + margin - _ROUNDING, needed)
        return self._solve(np.append(-self._coverage.sum(axis=0), 0.0), needed)[:-1].reshape(
            self._shape
        )

    def least_cost(self) -> float:
        """At each root's level, or at its coverage under `best_coverage` if that is lower."""
        if not (np.isfinite(self._base) and self._extra.any()):
            return self._base
        is_one = len(self._levels) == 1
        reached = (
            self._coverage @ self.best_coverage().ravel() if not is_one else self._most_of_one()
        )
        needed = np.minimum(self._size * self._levels, reached) - _ROUNDING
        steps = np.array([row[row > 0].min(initial=np.inf) for row in self._coverage])
        are_even = np.array(
            [
                np.allclose(row[row > 0], step)
                for row, step in zip(self._coverage, steps, strict=True)
            ]
        )
        needed = np.where(
            are_even & np.isfinite(steps),
            np.ceil(needed / steps) * np.nan_to_num(steps) - _ROUNDING,
            needed,
        )
        unit = np.abs(self._extra).max()
        return self._base + float(
            self._extra @ self._solve(np.append(self._extra / unit, 0.0), needed)[:-1]
        )

    def _most_of_one(self) -> Array:
        gains = (self._coverage[0] * (self._tops > 0)).reshape(self._shape)
        return np.array([gains.max(axis=1) @ self._sizes])

    def _solve(self, cost: Array, needed: Array, with_margin: Array | None = None) -> Array:
        n_groups, n_options = self._shape
        one_each = sp.kron(sp.eye_array(n_groups), np.ones((1, n_options)))
        rows = [
            LinearConstraint(
                sp.hstack([one_each, sp.csr_array((n_groups, 1))]), self._sizes, self._sizes
            ),
            LinearConstraint(np.pad(self._coverage, ((0, 0), (0, 1))), needed, np.inf),
        ]
        if with_margin is not None:
            margins = np.pad(self._coverage, ((0, 0), (0, 1)), constant_values=-1.0)[with_margin]
            rows.append(LinearConstraint(margins, self._size * self._levels[with_margin], np.inf))
        bounds = Bounds(
            np.append(np.zeros(self._tops.size), -self._size), np.append(self._tops, self._size)
        )
        integrality = np.append(np.full(self._tops.size, self._is_whole), False)
        options = {"time_limit": _SECONDS, "mip_rel_gap": 1e-6} if self._is_whole else {}
        found = milp(
            cost, constraints=rows, bounds=bounds, integrality=integrality, options=options
        )
        return (milp(cost, constraints=rows, bounds=bounds) if found.x is None else found).x

    def picks(self, counts: Array) -> Array:
        """Each sample's option. Within a group they are dealt out at random."""
        order = np.lexsort((np.random.default_rng(0).random(self._size), self._groups))
        ranks = np.empty(self._size)
        ranks[order] = np.arange(self._size) - np.repeat(
            np.cumsum(self._sizes) - self._sizes, self._sizes
        )
        return (np.cumsum(counts, axis=1)[self._groups] <= ranks[:, None] + 0.5).sum(axis=1)


def fitted_rule(options: Options, levels: Array) -> Callable[[Options], Array]:
    """A rule that picks for each new sample by itself, as the best choice did for these samples
    with its options.
    """
    size = len(options.is_open)
    choice = Choice(options, np.full(size, 1 / size), levels)
    seen: dict[bytes, list[int]] = {}
    for sample, pick in enumerate(choice.picks(choice.best_coverage()).tolist()):
        seen.setdefault(_kind(options, sample), []).append(pick)

    def rule(new: Options) -> Array:
        random = np.random.default_rng(0)
        most = np.where(new.is_open, new.holds.sum(axis=2), -1).argmax(axis=1)
        known = [seen.get(_kind(new, sample), [pick]) for sample, pick in enumerate(most.tolist())]
        return np.array(
            [
                picks[int(draw * len(picks))]
                for picks, draw in zip(known, random.random(len(known)), strict=True)
            ]
        )

    return rule


def _kind(options: Options, sample: int) -> bytes:
    return options.is_open[sample].tobytes() + options.holds[sample].tobytes()
