"""Directions that favour the ways in which an event fails, with weights that make up for that.

Even directions would rarely meet a risk of 1e-6. So most come from normal noise that is conditioned
on one of some halfspaces, which together cover the failures (Bjerager 1988; Owen, Maximov and
Chertkov 2019). Against an even direction, one that is conditioned on normal @ z > distance has the
density

    P(chi > distance / (normal @ v)) / Φ(-distance).

Under AND those halfspaces are the rows, and the relative error then stays bounded however small the
risk is.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.optimize import nnls
from scipy.special import chdtrc, chdtri, ndtr, ndtri
from scipy.stats import qmc

from cvxevent.arrays import Array
from cvxevent.normal.halfspaces import Halfspaces
from cvxevent.normal.radial import crossings

BATCH = 2048
# The least share of even directions. It rises with the risk, until at this risk all are even.
_EVEN_SHARE = 0.1
_COMMON_RISK = 0.6
# A halfspace nearer than the first is as good as none. One further than the second has no
# probability in a float.
_NEAREST = 0.1
_FURTHEST = 30.0
# Rounds of the search for the most probable failures; in each, the directions that are followed up.
_MODE_ROUNDS = 2
_MODES_PER_ROUND = 200
_TABLE_STEPS = 4096


@dataclass(frozen=True)
class Mixture:
    """Halfspaces, and the share of the directions that each gives. The rest are even."""

    normals: Array
    distances: Array
    shares: Array

    @staticmethod
    def for_event(event: Halfspaces, spread: float = 0.0) -> "Mixture":
        """`spread` of the shares go to all halfspaces alike, for an event that is going to move."""
        mixture = Mixture._over(event.normals, event.distances, spread)
        if event.logic.is_conjunction or event.violation(-event.distances[None])[0] > 0:
            return (
                mixture
                if event.logic.is_conjunction and event.distances.min() > 0
                else mixture._even()
            )
        modes: dict[bytes, Array] = {}
        for _ in range(_MODE_ROUNDS):
            modes |= _most_probable_failures(event, next(mixture.batches(seed=0))[0])
            points = [point for point in modes.values() if point.any()]
            if points:
                distances = np.linalg.norm(points, axis=1)
                mixture = Mixture._over(
                    np.transpose(points) / distances, distances, max(spread, 0.2)
                )
        return mixture

    @staticmethod
    def _over(normals: Array, distances: Array, spread: float) -> "Mixture":
        usable = np.isfinite(distances) & (distances > _NEAREST)
        if not usable.any():
            return Mixture(normals[:, usable], distances[usable], np.zeros(0))
        normals = normals[:, usable]
        distances = np.minimum(distances[usable], _FURTHEST)
        risks = ndtr(-distances)
        even_share = np.clip(risks.max() / _COMMON_RISK, _EVEN_SHARE, 1.0)
        return Mixture(
            normals,
            distances,
            (1 - even_share) * ((1 - spread) * risks / risks.sum() + spread / len(risks)),
        )

    def _even(self) -> "Mixture":
        return Mixture(self.normals[:, :0], self.distances[:0], self.shares[:0])

    def batches(self, seed: int) -> Iterator[tuple[Array, Array]]:
        """Directions and their weights, for ever.

        Each batch is a random shift of one set of Sobol points.
        """
        dimension = len(self.normals)
        random = np.random.default_rng(seed)
        while True:
            cube = (_sobol_points(dimension + 2) + random.random(dimension + 2)) % 1
            directions = self._directions(np.clip(cube, 1e-15, 1 - 1e-15))
            yield directions, 1 / (BATCH * self._densities(directions))

    def _directions(self, cube: Array) -> Array:
        """The first coordinate picks the halfspace, and the second the depth in it."""
        noise = ndtri(cube[:, 2:])
        chosen = np.searchsorted(np.cumsum(self.shares), cube[:, 0])
        is_conditioned = chosen < len(self.shares)
        chosen = chosen[is_conditioned]
        normals = self.normals.T[chosen]
        depths = -ndtri(cube[is_conditioned, 1] * ndtr(-self.distances[chosen]))
        noise[is_conditioned] += (depths - (noise[is_conditioned] * normals).sum(axis=1))[
            :, None
        ] * normals
        return noise / np.linalg.norm(noise, axis=1, keepdims=True)

    def _densities(self, directions: Array) -> Array:
        """Relative to even directions."""
        radii, log_tails = _chi_table(len(self.normals))
        slopes = directions @ self.normals
        rays, parts = np.nonzero(slopes * radii[-1] > self.distances)
        places = self.distances[parts] / slopes[rays, parts] / radii[1]
        below = np.minimum(places.astype(int), len(radii) - 2)
        tails = np.exp(
            log_tails[below] + (places - below) * (log_tails[below + 1] - log_tails[below])
        )
        factors = self.shares / ndtr(-self.distances)
        return 1 - self.shares.sum() + np.bincount(rays, factors[parts] * tails, len(directions))


@cache
def _sobol_points(dimension: int) -> Array:
    if dimension > qmc.Sobol.MAXDIM:
        return np.random.default_rng(0).random((BATCH, dimension))
    return qmc.Sobol(dimension, seed=0).random(BATCH)


@cache
def _chi_table(dimension: int) -> tuple[Array, Array]:
    """Even radii, and the logarithm of P(chi > radius) there.

    SciPy's function is too slow for each row of each ray.
    """
    radii = np.linspace(0, np.sqrt(chdtri(dimension, 1e-250)), _TABLE_STEPS)
    return radii, np.log(chdtrc(dimension, radii**2))


def _most_probable_failures(event: Halfspaces, directions: Array) -> dict[bytes, Array]:
    """For sets of rows that fail the event between them, the point nearest to the mean at which
    they all fail.
    """
    directions = np.vstack([directions, event.normals.T])
    slopes = directions @ event.normals
    found = crossings(event, slopes)
    starts = np.flatnonzero(found.jumps > 0)
    starts = starts[np.argsort(found.radii[starts])]
    rows = slopes[found.rays[starts]] * (1 + 1e-9) * found.radii[starts, None] - event.distances
    cuts = event.logic.refutation(rows) & np.isfinite(event.distances)
    distinct = list({cut.tobytes(): cut for cut in cuts}.items())[:_MODES_PER_ROUND]
    return {
        key: _nearest_point(event.normals[:, cut], event.distances[cut]) for key, cut in distinct
    }


def _nearest_point(normals: Array, distances: Array) -> Array:
    """The least z with z @ normals >= distances, by nonnegative least squares (Lawson and Hanson
    1974).
    """
    matrix = np.vstack([normals, distances])
    target = np.append(np.zeros(len(normals)), 1.0)
    residual = matrix @ nnls(matrix, target)[0] - target if len(distances) else -target
    return -residual[:-1] / residual[-1] if residual[-1] < -1e-9 else np.zeros(len(normals))
