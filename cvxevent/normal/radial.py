"""The risk along rays from the mean, and its gradient (Deák 1980; van Ackooij and Henrion 2014).

Write the noise as z = r v, with v on the unit sphere and r chi-distributed. Along a direction v,
row j changes its truth at the one radius r = distance / (normal @ v). So the risk along v is

    [the event fails at the mean] + the sum of jump * P(chi > r) over the radii r at which the event
    changes,

where the jump is 1 if it starts to fail there and -1 if it stops.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.special import chdtrc, chdtri, gammaln

from cvxevent.arrays import Array
from cvxevent.normal.halfspaces import Halfspaces

# Beyond the radius that the noise passes with this probability, nothing is looked at.
_NEGLIGIBLE = 1e-13
# A radius this much larger is past a crossing.
_JUST_PAST = 1 + 1e-10
# The entries of a table of rows at crossings.
_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class Crossings:
    """Where an event changes along some directions: entry i is on direction `rays[i]`, through row
    `rows[i]`.
    """

    fails_at_mean: bool
    rays: Array
    rows: Array
    radii: Array
    jumps: Array


def crossings(event: Halfspaces, slopes: Array) -> Crossings:
    """`slopes` is directions @ normals."""
    if (event.distances > 0).all():
        return _first_failures(event, slopes)
    distances = np.where(event.distances == 0, -np.finfo(float).eps, event.distances)
    if event.logic.is_conjunction:
        return _through_polyhedron(distances, slopes)
    reach = np.sqrt(chdtri(event.dimension, _NEGLIGIBLE))
    rays, rows = np.nonzero(slopes / distances > 1 / reach)
    radii = distances[rows] / slopes[rays, rows]
    order = np.lexsort((radii, rays))
    rays = rays[order]
    rows = rows[order]
    radii = radii[order]

    fails_at_mean = bool(event.violation(-distances[None])[0] > 0)
    parts = np.array_split(np.arange(len(rays)), 1 + len(rays) * len(distances) // _AT_ONCE)
    tables = (slopes[rays[part]] * (_JUST_PAST * radii[part, None]) - distances for part in parts)
    fails_after = np.concatenate([event.violation(table) > 0 for table in tables])
    is_first = np.diff(rays, prepend=-1) != 0
    jumps = 1.0 * fails_after - np.where(is_first, fails_at_mean, np.roll(fails_after, 1))
    changes = jumps != 0
    return Crossings(fails_at_mean, rays[changes], rows[changes], radii[changes], jumps[changes])


def _first_failures(event: Halfspaces, slopes: Array) -> Crossings:
    """If all rows hold at the mean, each fails for good at its radius.

    The logic then picks one of those radii.
    """
    nearness = slopes / event.distances
    if event.logic.is_conjunction:
        rows = nearness.argmax(axis=1)
    else:
        rows = (nearness == event.violation(nearness)[:, None]).argmax(axis=1)
    picked = nearness[np.arange(len(slopes)), rows]
    rays = np.flatnonzero(picked > 0)
    return Crossings(False, rays, rows[rays], 1 / picked[rays], np.ones(len(rays)))


def _through_polyhedron(distances: Array, slopes: Array) -> Crossings:
    """An AND that fails at the mean holds from where its last false row turns true to where the
    first other fails.
    """
    nearness = slopes / distances
    every = np.arange(len(slopes))
    last_in = np.where(distances < 0, nearness, np.inf).argmin(axis=1)
    first_out = np.where(distances > 0, nearness, -np.inf).argmax(axis=1)
    entering = nearness[every, last_in]
    leaving = np.maximum(nearness[every, first_out], 0.0) * (distances[first_out] > 0)
    enters = np.flatnonzero(entering > leaving)
    leaves = enters[leaving[enters] > 0]
    rows = np.concatenate([last_in[enters], first_out[leaves]])
    radii = 1 / np.concatenate([entering[enters], leaving[leaves]])
    return Crossings(
        True,
        np.concatenate([enters, leaves]),
        rows,
        radii,
        np.repeat([-1.0, 1.0], [len(enters), len(leaves)]),
    )


def risk_of(found: Crossings, weights: Array, dimension: int) -> float:
    """The directions' `weights` sum to about 1."""
    return found.fails_at_mean + float(
        (weights[found.rays] * found.jumps) @ chdtrc(dimension, found.radii**2)
    )


def by_distances(found: Crossings, weights: Array, slopes: Array, dimension: int) -> Array:
    """The risk's derivatives by the rows' distances."""
    return -np.bincount(found.rows, _pulls(found, weights, slopes, dimension), slopes.shape[1])


def by_normals(found: Crossings, weights: Array, slopes: Array, directions: Array) -> Array:
    """The risk's derivatives by the rows' normals, in their shape."""
    pulls = _pulls(found, weights, slopes, directions.shape[1]) * found.radii
    return (
        sp.csr_array((pulls, (found.rows, found.rays)), shape=slopes.shape[::-1]) @ directions
    ).T


def _pulls(found: Crossings, weights: Array, slopes: Array, dimension: int) -> Array:
    """By how much the risk falls at each crossing as its row's distance grows: the chi density over
    the slope.
    """
    log_constant = (dimension / 2 - 1) * np.log(2) + gammaln(dimension / 2)
    density = np.exp((dimension - 1) * np.log(found.radii) - found.radii**2 / 2 - log_constant)
    return weights[found.rays] * found.jumps * density / slopes[found.rays, found.rows]
