"""Threshold gates: the children that hold weigh at least so much."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.domains.weights import SLACK, STRETCH, lattice, slack

# What a long sum of weights may be off by.
_SUMMING = 1e-13


@dataclass(frozen=True, eq=False)
class Threshold:
    """The `weights` of the true children sum to at least `k`.

    A sum that fails is short by at least `step`.
    """

    k: float
    weights: Array
    step: float = 1.0

    @staticmethod
    def count(k: int, children: int) -> "Threshold":
        return Threshold(k, np.ones(children))

    @staticmethod
    def share(alpha: float, weights: Array) -> "Threshold":
        """For weights that sum to 1, in whole numbers where possible."""
        scale = lattice(weights)
        if scale:
            return Threshold(float(np.ceil((alpha - SLACK) * scale)), np.round(weights * scale))
        return Threshold(
            (alpha - max(float(slack(alpha)), _SUMMING)) * STRETCH, weights * STRETCH, 0.0
        )

    @cached_property
    def total(self) -> float:
        return float(self.weights.sum())

    @property
    def spare(self) -> float:
        """The weight of the false children stays under this."""
        return self.total - self.k + self.step

    @cached_property
    def fewest(self) -> int:
        """The least number of children that can make it true."""
        if self.is_count:
            return int(self.k)
        return int(np.searchsorted(np.cumsum(np.sort(self.weights)[::-1]), self.k)) + 1

    @cached_property
    def is_count(self) -> bool:
        return bool((self.weights == 1).all())

    @cached_property
    def is_conjunction(self) -> bool:
        return bool(self.total - self.weights.min() < self.k)

    def simplified(self) -> "Threshold":
        """A plain count, where that says the same."""
        size = len(self.weights)
        if self.is_conjunction or self.weights.min() >= self.k:
            return Threshold.count(size if self.is_conjunction else 1, size)
        return self

    def negated(self) -> "Threshold":
        """The threshold on the negated children that holds exactly where this one fails."""
        return Threshold(self.spare, self.weights, self.step)

    def violation(self, values: Array) -> Array:
        """Along the last axis, the least value up to which the children weigh enough."""
        if self.is_count:
            k = int(self.k)
            return (
                values.min(axis=-1) if k == 1 else np.partition(values, k - 1, axis=-1)[..., k - 1]
            )
        return np.where(self.implicant(values), values, -np.inf).max(axis=-1)

    def implicant(self, values: Array) -> Array:
        """Along the last axis, the least violated children that together weigh enough."""
        order = np.argsort(values, axis=-1, kind="stable")
        weights = self.weights[order]
        chosen = np.empty(values.shape, dtype=bool)
        np.put_along_axis(chosen, order, np.cumsum(weights, axis=-1) - weights < self.k, axis=-1)
        return chosen


@dataclass(frozen=True, eq=False)
class Gates:
    """Gates with one threshold: clause owners[i] needs enough of the clauses children[i]."""

    owners: Array
    children: Array
    threshold: Threshold

    def __len__(self) -> int:
        return len(self.owners)

    def counts(self, n_clauses: int) -> sp.csr_array:
        """One row per gate, with its children's weights."""
        rows = np.repeat(np.arange(len(self)), self.children.shape[1])
        data = np.tile(self.threshold.weights, len(self))
        return sp.csr_array((data, (rows, self.children.ravel())), shape=(len(self), n_clauses))


def batched(gates: list[Gates], n_clauses: int) -> list[Gates]:
    """Those of one depth and one threshold together, however they were spelled.

    Parents come first in both lists.
    """
    depths = np.zeros(n_clauses, dtype=int)
    alike = dict[tuple[int, float, float, bytes], list[Gates]]()
    for some in gates:
        depth = int(depths[some.owners].max())
        rule = some.threshold
        depths[some.children] = np.maximum(depths[some.children], depth + 1)
        alike.setdefault((depth, rule.k, rule.step, rule.weights.tobytes()), []).append(some)
    return [
        Gates(
            np.concatenate([g.owners for g in same]),
            np.vstack([g.children for g in same]),
            same[0].threshold,
        )
        for _, same in sorted(alike.items(), key=lambda item: item[0][0])
    ]
