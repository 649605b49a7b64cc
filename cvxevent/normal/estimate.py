"""The risk of an event, with as many directions as its error asks for."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import islice

import numpy as np

from cvxevent.arrays import Array
from cvxevent.expressions.deadline import check_time
from cvxevent.normal.directions import BATCH, Mixture
from cvxevent.normal.halfspaces import Halfspaces
from cvxevent.normal.radial import by_distances, crossings, risk_of

# The standard error that an answer is checked to, as a share of the risk.
PRECISION = 2.5e-3
# The first so many batches tell the error.
_FIRST_BATCHES = 8
# In entries of tables over the directions. Past the first, twice the error will do; at the second,
# any.
_EASY_WORK = 20_000_000
_MOST_WORK = 200_000_000
# Under this, a risk is as good as none, and its relative error does not matter.
_TINY_RISK = 1e-9


@dataclass(frozen=True)
class Estimate:
    """`error` is the standard error, and `slopes` has the risk's derivatives by the rows'
    distances.
    """

    risk: float
    error: float
    n_directions: int
    slopes: Array


@lru_cache(maxsize=8)
def checked(event: Halfspaces) -> Estimate:
    """The estimate that counts. A solver, the check and `coverage` ask for it in turn."""
    return estimate(event)


def estimate(event: Halfspaces, precision: float = PRECISION, seed: int = 0) -> Estimate:
    """With one dimension it is exact."""
    event = event.in_own_span()
    if event.dimension == 1:
        risk, slopes = _on_batch(event, *BOTH_WAYS)
        return Estimate(risk, 0.0, 2, slopes)
    mixture = Mixture.for_event(event)
    batches = mixture.batches(seed)
    work = BATCH * (len(event.distances) + len(mixture.distances) + 2 * event.dimension)
    easy, most = (max(limit // work, _FIRST_BATCHES) for limit in (_EASY_WORK, _MOST_WORK))
    found: list[tuple[float, Array]] = []
    wanted = _FIRST_BATCHES
    while True:
        found += [_on_batch(event, *batch) for batch in islice(batches, wanted - len(found))]
        risks = np.array([risk for risk, _ in found])
        risk = float(np.clip(risks.mean(), 0, 1))
        error = float(risks.std(ddof=1) / np.sqrt(len(risks)))
        allowed = (
            precision
            * max(min(risk, 10 * (1 - risk)), _TINY_RISK)
            * (1 if len(found) < easy else 2)
        )
        if error <= allowed or len(found) == most:
            return Estimate(
                risk, error, BATCH * len(found), np.mean([slopes for _, slopes in found], axis=0)
            )
        wanted = min(
            int(1.1 * len(found) * (error / allowed) ** 2) + 1,
            4 * len(found),
            easy if len(found) < easy else most,
        )


BOTH_WAYS = np.array([[1.0], [-1.0]]), np.array([0.5, 0.5])


def _on_batch(event: Halfspaces, directions: Array, weights: Array) -> tuple[float, Array]:
    check_time()
    slopes = directions @ event.normals
    found = crossings(event, slopes)
    return risk_of(found, weights, event.dimension), by_distances(
        found, weights, slopes, event.dimension
    )
