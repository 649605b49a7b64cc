"""An event whose rows are affine in standard normal noise z: row j holds where normals[:, j] @ z <=
distances[j].
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvxevent.arrays import Array
from cvxevent.events.circuit import Circuit

# A direction in which the normals reach less than this is none of theirs.
_FLAT = 1e-7


@dataclass(frozen=True, eq=False)
class Halfspaces:
    """`normals` have length 1. A row that no noise moves has the normal 0, and an infinite
    distance.

    `deviations` are the rows' standard deviations in their own units.
    """

    logic: Circuit
    normals: Array
    distances: Array
    deviations: Array

    @staticmethod
    def of(logic: Circuit, means: Array, loadings: Array) -> "Halfspaces":
        """For the rows means + z @ loadings <= 0. One that is undefined fails."""
        deviations = np.nan_to_num(np.linalg.norm(loadings, axis=0), posinf=0.0)
        is_random = deviations > 0
        divisors = np.where(is_random, deviations, 1.0)
        is_defined = np.isfinite(loadings).all(axis=0) & ~np.isnan(means)
        distances = np.where(is_random, -means / divisors, np.where(means <= 0, np.inf, -np.inf))
        normals = np.where(is_random, loadings, 0.0) / divisors
        return Halfspaces(logic, normals, np.where(is_defined, distances, -np.inf), deviations)

    @cached_property
    def _content(self) -> tuple[object, ...]:
        gates = (
            (g.owners.tobytes(), g.children.tobytes(), g.threshold.k, g.threshold.weights.tobytes())
            for g in self.logic.gates
        )
        return self.normals.tobytes(), self.distances.tobytes(), self.logic.owner.tobytes(), *gates

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Halfspaces) and self._content == other._content

    def __hash__(self) -> int:
        return hash(self._content)

    @property
    def dimension(self) -> int:
        return len(self.normals)

    def in_own_span(self) -> "Halfspaces":
        """The same event in as few dimensions as its normals have, the most important first."""
        _, lengths, coordinates = np.linalg.svd(self.normals, full_matrices=False)
        rank = max(np.count_nonzero(lengths > _FLAT), 1)
        return replace(self, normals=lengths[:rank, None] * coordinates[:rank])

    def violation(self, rows: Array) -> Array:
        """For each line of a table of the rows' values, one that is positive where the event
        fails.
        """
        return rows.max(axis=1) if self.logic.is_conjunction else self.logic.violation(rows)
