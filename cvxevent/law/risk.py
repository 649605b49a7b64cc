"""A chance's risk as a smooth function of the design, on directions that stay fixed while a solver
works.
"""

from dataclasses import replace
from itertools import islice

import numpy as np
from scipy.special import ndtr

from cvxevent.arrays import Array
from cvxevent.law.chance import Chance
from cvxevent.law.functions import Function
from cvxevent.normal.directions import Mixture
from cvxevent.normal.estimate import BOTH_WAYS
from cvxevent.normal.halfspaces import Halfspaces
from cvxevent.normal.radial import by_distances, by_normals, crossings, risk_of

# So much of the directions go to all rows alike, since the solver may bring any of them to its
# edge.
_SPREAD = 0.3


def density(distance: Array | float) -> Array:
    return np.exp(-np.square(distance) / 2) / np.sqrt(2 * np.pi)


class Risk:
    """`correction` multiplies the estimate, so that it agrees with that of the check.

    A row that no noise moves and that need not hold is a switch. `switches` is 1 for those that are
    made to hold, -1 for those that are counted as false, and 0 for all other rows.
    """

    def __init__(
        self, chance: Chance, means: Function, loadings: Function | None, level: Function | None
    ) -> None:
        self.chance = chance
        self.level = level
        self._means = means
        self._loadings = loadings
        self.logic = chance.requirement.circuit
        self.switches = np.zeros(self.logic.n_rows)
        self.correction = 1.0

    def _loadings_at(self, x: Array) -> Array:
        if self._loadings is None:
            assert self.chance.fixed_loadings is not None
            return self.chance.fixed_loadings
        return self._loadings(x).reshape(self.chance.loadings.shape, order="F")

    def event(self, x: Array) -> Halfspaces:
        """A row that no noise moves counts as true if it is mandatory, since it is then an ordinary
        constraint.
        """
        event = Halfspaces.of(self.logic, self._means(x), self._loadings_at(x))
        distances = np.where(
            self.logic.mandatory & (event.deviations == 0), np.inf, event.distances
        )
        return replace(
            event,
            distances=np.where(self.switches == 0, distances, np.copysign(np.inf, self.switches)),
        )

    def margins(self, x: Array, distances: Array) -> tuple[Array, Array]:
        """mean + distance · deviation for each row, which is at most 0 where it is that far off;
        and the Jacobian.
        """
        loadings = self._loadings_at(x)
        deviations = np.linalg.norm(loadings, axis=0)
        weights = loadings * distances / np.where(deviations > 0, deviations, 1.0)
        jacobian = self._means.jacobian(x).toarray()
        if self._loadings is not None:
            jacobian = jacobian + self._loadings.by_column(x, weights)
        return self._means(x) + distances * deviations, jacobian

    def aim(self, x: Array, n_batches: int, seed: int) -> None:
        """Draw directions that suit the designs near x."""
        event = self.event(x) if self._loadings is not None else self.event(x).in_own_span()
        self._normals = event.normals
        self.correction = 1.0
        if event.dimension == 1 or self.logic.n_rows == 1:
            self._directions, self._weights = BOTH_WAYS
        else:
            directions, weights = zip(
                *islice(Mixture.for_event(event, _SPREAD).batches(seed), n_batches), strict=True
            )
            self._directions = np.vstack(directions)
            self._weights = np.concatenate(weights) / n_batches
        self._slopes = self._directions @ self._normals if self._loadings is None else None

    def __call__(self, x: Array) -> tuple[float, Array]:
        """The risk, and its gradient."""
        event = self.event(x)
        if self.logic.n_rows == 1:
            distance = np.clip(event.distances, -40, 40)
            risk = float(ndtr(-distance[0]))
            by_distance = -density(distance)
            by_normal = -by_distance * distance * event.normals
        else:
            event = event if self._slopes is None else replace(event, normals=self._normals)
            slopes = self._directions @ event.normals if self._slopes is None else self._slopes
            found = crossings(event, slopes)
            risk = risk_of(found, self._weights, event.dimension)
            by_distance = by_distances(found, self._weights, slopes, event.dimension)
            if self._loadings is not None:
                by_normal = by_normals(found, self._weights, slopes, self._directions)
        deviations = np.where(event.deviations > 0, event.deviations, np.inf)
        gradient = (-by_distance / deviations) @ self._means.jacobian(x)
        if self._loadings is not None:
            gradient = gradient + (by_normal / deviations).ravel(
                order="F"
            ) @ self._loadings.jacobian(x)
        return self.correction * risk, self.correction * gradient
