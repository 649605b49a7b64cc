"""Scenarios: given, drawn from a distribution, or drawn from a remembered normal law."""

from typing import Any

import numpy as np

from cvxevent.arrays import Array, clean_array, normalised_weights, whole_number
from cvxevent.domains.base import Domain, check_size
from cvxevent.errors import BadType, BadValue


class Samples(Domain):
    """Scenarios, one per row of `data`.

    Parameters
    ----------
    data : (N,) or (N, d) array-like; a Series or DataFrame will do. It is copied.
    weights : N nonnegative numbers, which are normalised; equal by default.
    """

    _label = "samples"

    def __init__(self, data: Any, weights: Any = None) -> None:
        points = clean_array(data, "The sample data")
        if points.size == 0:
            raise BadValue(f"There are no samples: the data is empty, of shape {points.shape}. Give at least one row.")
        if points.ndim not in (1, 2):
            raise BadValue(f"Samples must have shape (N,) or (N, d), not {points.shape}. Give one row per sample.")
        size = check_size(len(points))
        shares = np.full(size, 1 / size) if weights is None else normalised_weights(weights, size)
        super().__init__(points, shares, shares)

    @staticmethod
    def draw(distribution: Any, n: int, seed: Any = None) -> "Samples":
        """`n` samples from a frozen scipy.stats distribution."""
        if not hasattr(distribution, "rvs"):
            raise BadType(
                f"Cannot draw from a {type(distribution).__name__}. "
                "Pass a frozen scipy.stats distribution, such as scipy.stats.norm(0, 1)."
            )
        n = check_size(whole_number(n, "n", 1))
        data = np.asarray(distribution.rvs(size=n, random_state=np.random.default_rng(seed)))
        # SciPy squeezes out the sample axis of a single draw.
        return Samples(data.reshape(1, -1) if n == 1 and data.size > 1 else np.atleast_1d(data))


class Gaussian(Samples):
    """`n` samples of a normal law, which `method="gaussian"` uses in place of the samples.

    `mean` is a number or a vector; `cov` is a variance, a vector of variances, or a positive
    semidefinite matrix, which may be singular.
    """

    def __init__(self, mean: Any, cov: Any, n: int = 1000, seed: Any = None) -> None:
        self.mean = clean_array(mean, "mean")
        if self.mean.ndim > 1 or self.mean.size == 0:
            raise BadValue(f"mean must be a number or a vector, not an array of shape {self.mean.shape}.")
        d = self.mean.size
        given = clean_array(cov, "cov")
        if given.shape not in ((), (d,), (d, d)):
            raise BadValue(f"cov has shape {given.shape}; for this mean it must be {d} × {d}.")
        self.cov = given if given.ndim == 2 else np.eye(d) * given
        root = covariance_root(self.cov)
        n = check_size(whole_number(n, "n", 1))
        noise = np.random.default_rng(seed).standard_normal((n, root.shape[1])) @ root.T
        super().__init__(self.mean + noise.reshape((n, *self.mean.shape)))


def covariance_root(cov: Array) -> Array:
    """A d × rank matrix L with L @ L.T == cov."""
    # Working on the correlations keeps a small variance from being lost beside a large one.
    scale = np.sqrt(np.abs(np.diag(cov)))
    scale[scale == 0] = 1.0
    correlation = cov / np.outer(scale, scale)
    if not np.allclose(correlation, correlation.T, atol=1e-9):
        raise BadValue("cov is not symmetric. Pass a covariance matrix, not its Cholesky factor.")
    values, vectors = np.linalg.eigh(correlation)
    if values[0] < -1e-8:
        raise BadValue("cov is not positive semidefinite. Check its entries, or clip its negative eigenvalues.")
    kept = values > 1e-13
    return scale[:, None] * vectors[:, kept] * np.sqrt(values[kept])
