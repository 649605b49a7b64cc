"""Scenarios: given, drawn from a distribution, or drawn from a remembered normal law."""

from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array, clean_array, normalised_weights, whole_number
from cvxevent.domains.base import Domain, check_size
from cvxevent.errors import BadName, BadType, BadValue
from cvxevent.expressions.broadcasts import broadcast
from cvxevent.expressions.kinds import MOVERS, PRODUCTS, SUMS, kind_of
from cvxevent.expressions.leaves import axis_of
from cvxevent.expressions.resize import on_points
from cvxevent.expressions.trees import evaluate, reshaped, show, spelled
from cvxevent.labels import Labels, column_names, is_unlabelled, label_text, matched, places


class Samples(Domain):
    """Scenarios, one per row of `data`.

    Parameters
    ----------
    data : an array-like whose first axis counts the samples, such as (N,), (N, d) or (N, m, n); it
        is copied. A DataFrame's columns are then `samples["name"]`. With a cp.Parameter the samples
        may change between solves.
    weights : N nonnegative numbers, which are normalised; equal by default. With labels, they are
        matched by those.
    """

    _label = "samples"
    __iter__ = None  # Indexing is by name, so Python must not iterate by number.

    def __init__(self, data: Any, weights: Any = None) -> None:
        self._is_parametric = isinstance(data, cp.Parameter)
        points = (
            np.broadcast_to(np.nan, data.shape)
            if self._is_parametric
            else clean_array(data, "The sample data")
        )
        if points.size == 0:
            raise BadValue(
                f"There are no samples: the data is empty, of shape {points.shape}. Give at least "
                "one row."
            )
        if points.ndim == 0:
            raise BadValue(
                "Samples must have shape (N,), (N, d) or (N, m, n), not (). Give one row per "
                "sample."
            )
        size = check_size(len(points))
        self._points = points
        self._labels = Labels.of(data)
        self._names = column_names(data)
        shares = np.full(size, 1 / size) if weights is None else normalised_weights(weights, size)
        shares = self._in_point_order(shares, Labels.of(weights)[0], "weights")
        super().__init__(points, shares, shares)
        if self._is_parametric:
            self._axis = data.cvxevent_axis = axis_of(data) or self._axis
            self.expr = data

    def __getitem__(self, names: Any) -> cp.Expression:
        """A DataFrame's column of shape (N,), or for a list of names its columns, as an
        expression.
        """
        names = list(names) if len(getattr(names, "shape", ())) == 1 else names
        index = self._positions(names if isinstance(names, list) else [names])
        table = reshaped(self.expr, (self.size, self.expr.size // self.size))
        picked = table[:, index] if isinstance(names, list) else table[:, index[0]]
        picked.cvxevent_columns = tuple(self._names[i] for i in index)  # type: ignore[index]
        return spelled(picked, f"samples[{names!r}]")

    def _label_of(self, point: int) -> str:
        return label_text(point if self._labels[0] is None else self._labels[0][point])

    def _coordinates(self) -> Any:
        return (
            self._points.ravel()
            if self._points.size == len(self._points)
            else np.arange(len(self._points))
        )

    def _positions(self, names: list[Any]) -> list[int]:
        if self._names is None:
            raise BadName(
                "These samples have no column names. Make them from a DataFrame, or index "
                "`samples.expr`."
            )
        found = places(names, self._names).tolist()
        if -1 in found:
            raise BadName(
                f"There is no column named {names[found.index(-1)]!r} in the samples, or more "
                f"than one. The columns are {self._names}."
            )
        return found

    @staticmethod
    def draw(distribution: Any, n: int, seed: Any = None) -> "Samples":
        """`n` samples from a scipy.stats distribution, or from a list of independent ones, a column
        for each.
        """
        n = check_size(whole_number(n, "n", 1))
        random = np.random.default_rng(seed)
        laws = (
            distribution
            if isinstance(distribution, list | tuple) and distribution
            else [distribution]
        )
        check_size(n, sum(_drawn(law, 1, np.random.default_rng(0)).size for law in laws))
        if laws is distribution:
            return Samples(
                np.hstack([_drawn(marginal, n, random).reshape(n, -1) for marginal in distribution])
            )
        return Samples(_drawn(distribution, n, random))


def _drawn(distribution: Any, n: int, random: np.random.Generator) -> Array:
    if (
        hasattr(distribution, "sample")
        and hasattr(distribution, "icdf")
        and not isinstance(distribution, type)
    ):
        return np.asarray(distribution.sample(n, rng=random))
    if not hasattr(distribution, "rvs"):
        raise BadType(
            f"Cannot draw from a {type(distribution).__name__}. Pass a frozen scipy.stats "
            "distribution, such as scipy.stats.norm(0, 1) or scipy.stats.Normal(mu=0, sigma=1), "
            "or a list of them."
        )
    # A law with arrays for parameters is one law per column. Given n alone, SciPy would draw one
    # value from each.
    columns = np.shape(distribution.support()[0]) if hasattr(distribution, "support") else ()
    data = np.asarray(distribution.rvs(size=(n, *columns) if columns else n, random_state=random))
    # SciPy squeezes out the sample axis of a single draw.
    return data.reshape(1, -1) if n == 1 and data.size > 1 and not columns else np.atleast_1d(data)


def like(model: Samples, fresh: Any) -> Samples:
    """New samples with the columns of the model's: matched by name where both have names, else by
    position.
    """
    if isinstance(fresh, Domain) and not isinstance(fresh, Samples):
        raise BadType(f"The new samples must be ce.Samples(...), not {fresh!r}.")
    fresh = _with_axes_of(model._labels, fresh)
    order = _columns_wanted(
        model._names, fresh._names if isinstance(fresh, Samples) else column_names(fresh)
    )
    if order is not None and hasattr(fresh, "columns"):  # The other columns need not be numbers.
        fresh = fresh[[fresh.columns[i] for i in order]]
        order = None
    fresh = fresh if isinstance(fresh, Samples) else Samples(fresh)
    points = fresh.points if order is None else fresh.points.reshape(fresh.size, -1)[:, order]
    shape = model._points.shape[1:]
    if points[0].size != np.prod(shape) or (
        points.ndim > 2 and len(shape) > 1 and points.shape[1:] != shape
    ):
        raise BadValue(
            f"The new samples have {points[0].size} columns, in the shape {points.shape[1:]}, and "
            f"the model's {int(np.prod(shape))}, in the shape {shape}. Give the same columns."
        )
    return Samples(points.reshape(fresh.size, *shape), fresh.weights)


def _columns_wanted(wanted: list[Any] | None, given: list[Any] | None) -> list[int] | None:
    """Where the model's columns stand among those of new samples; None to take all as they come."""
    if wanted is None or given is None or wanted == given:
        return None
    order = places(wanted, given)
    if order.min() >= 0 and len(set(order)) == len(order):
        return order.tolist()
    if is_unlabelled(wanted) or is_unlabelled(given):
        return None
    missing = [name for name, place in zip(wanted, order, strict=True) if place < 0] or wanted
    raise BadName(
        f"The new samples lack the columns {missing}, and have {given}. Rename or add them; or to "
        "go by position, pass them with .to_numpy()."
    )


def _with_axes_of(labels: Labels, fresh: Any) -> Any:
    """New samples from xarray, with their axes in the model's order; and past two axes, the labels
    along each too.
    """
    given = fresh._labels if isinstance(fresh, Samples) else Labels.of(fresh)
    if labels.dims is None or given.dims is None or len(labels.dims) != len(given.dims):
        return fresh
    if not isinstance(fresh, Samples):
        fresh = Samples(
            fresh.transpose(..., *labels.dims[1:])
            if set(labels.dims[1:]) < set(given.dims)
            else fresh
        )
        given = fresh._labels
    assert given.dims is not None
    if given.dims[0] in labels.dims[1:]:
        raise BadName(
            f"The new samples have the axes {given.dims}, and the model's {labels.dims}. "
            "Transpose them."
        )
    if len(labels.dims) <= 2:
        return fresh
    is_named = set(labels.dims[1:]) == set(given.dims[1:])
    order = (
        [0, *map(given.dims.index, labels.dims[1:])] if is_named else list(range(len(given.dims)))
    )
    points = fresh.points.transpose(order)
    for axis, source in enumerate(order[1:], 1):
        points = matched(
            points, given[source], labels[axis], f"axis {given.dims[source]!r}", "the model's", axis
        )
    return Samples(points, fresh.weights)


class Gaussian(Samples):
    """A normal law, with `n` draws for the methods that work on samples.

    `mean` is a number, a vector or a cp.Parameter; `cov` is a variance, a vector of variances, or a
    positive semidefinite matrix, which may be singular. Where both have labels, they are matched by
    those.
    """

    def __init__(self, mean: Any, cov: Any, n: int = 1000, seed: Any = None) -> None:
        if isinstance(mean, cp.Expression) and not mean.is_constant():
            raise BadType(
                f"mean must not hold a variable. Add `{show(mean)}` to the `expr` of a law with "
                "mean 0."
            )
        self.mean = mean if isinstance(mean, cp.Expression) else clean_array(mean, "mean")
        if self.mean.ndim > 1 or self.mean.size == 0:
            raise BadValue(
                f"mean must be a number or a vector, not an array of shape {self.mean.shape}."
            )
        d = self.mean.size
        n = check_size(whole_number(n, "n", 1), d)
        check_size(d, d)
        given = clean_array(cov, "cov")
        if given.shape not in ((), (d,), (d, d)):
            raise BadValue(f"cov has shape {given.shape}; for this mean it must be {d} × {d}.")
        labels = Labels.of(cov)
        candidates = [
            found for found in (Labels.of(mean)[0], labels[1], labels[0]) if found is not None
        ]
        names = min(candidates, key=is_unlabelled, default=None)
        for axis in range(given.ndim):
            # Where a table names only its columns, its rows are in their order.
            own = (
                labels[1 - axis]
                if given.ndim == 2 and is_unlabelled(labels[axis])
                else labels[axis]
            )
            given = matched(given, own, names, "cov", "the mean", axis)
        self.cov = given if given.ndim == 2 else np.eye(d) * given
        self._root = root = covariance_root(self.cov)
        self._stand_ins: dict[int, Gaussian] = {}
        self._stands_for = self
        noise = np.random.default_rng(seed).standard_normal((n, root.shape[1])) @ root.T
        noise = noise.reshape((n, *self.mean.shape))
        if isinstance(self.mean, cp.Expression):
            super().__init__(
                cp.CallbackParam(partial(_draws, self.mean, noise), noise.shape, name=self._label)
            )
        else:
            super().__init__(self.mean + noise)
        self._names = None if names is None or is_unlabelled(names) else list(names)

    def expect(self, e: Any, axis: int | None = None) -> Any:
        """The law's mean of `e` if that is affine or quadratic in `expr`; otherwise the mean over
        the draws.
        """
        on_draws = super().expect(e, axis)
        if not isinstance(e, cp.Expression) or e.ndim == 0:
            return on_draws
        points = self._sigma_points()
        table = on_points(e, self.expr, points) if _is_quadratic_in(e, self.expr) else None
        if table is not None:
            return cp.sum(table, axis=0) / points.shape[0]
        on_draws.cvxevent_expects = self, e  # It may become quadratic once states are eliminated.
        return on_draws

    def _sigma_points(self) -> cp.Expression:
        """Points of equal weight that have the law's moments up to the third (Stroud 1971)."""
        rank = self._root.shape[1]
        steps = (
            np.sqrt(rank) * np.vstack([self._root.T, -self._root.T])
            if rank
            else np.zeros((2, self.mean.size))
        )
        steps = steps.reshape(-1, *self.mean.shape)
        if isinstance(self.mean, cp.Expression):
            return broadcast(reshaped(self.mean, (1, *self.mean.shape)), steps.shape) + steps
        return cp.Constant(self.mean + steps)


def _draws(mean: cp.Expression, noise: Array) -> Array | None:
    return None if mean.value is None else mean.value + noise


def _is_quadratic_in(expr: cp.Expression, samples: cp.Expression) -> bool:
    """Whether it is a polynomial of at most the second degree in the samples, whatever else it
    holds.
    """

    def degree(node: cp.Expression) -> float:
        if id(node) not in degrees:
            inner = [degree(arg) for arg in node.args]
            kind = kind_of(node)
            if not any(inner):
                degrees[id(node)] = float(node is samples)
            elif kind in PRODUCTS:
                degrees[id(node)] = sum(inner)
            elif kind == "Power":
                degrees[id(node)] = inner[0] * node.p.value if node.p.value in (1, 2) else np.inf
            elif kind in ("quad_over_lin", "QuadForm", "DivExpression") and not inner[1]:
                degrees[id(node)] = inner[0] * (1 if kind == "DivExpression" else 2)
            else:
                degrees[id(node)] = (
                    max(inner) if kind in MOVERS | SUMS | {"NegExpression"} else np.inf
                )
        return degrees[id(node)]

    degrees: dict[int, float] = {}
    return 0 < degree(expr) <= 2


def mean_of(law: Gaussian) -> Array:
    """At the Parameters' present values."""
    return evaluate(law.mean) if isinstance(law.mean, cp.Expression) else law.mean


def root_of(law: Gaussian) -> Array:
    return law._root


def with_few_draws(law: Gaussian, n: int) -> Gaussian:
    if n not in law._stand_ins:
        law._stand_ins[n] = Gaussian(law.mean, law.cov, n, seed=0)
        law._stand_ins[n]._stands_for = law._stands_for
    return law._stand_ins[n]


def own_law(law: Gaussian) -> Gaussian:
    """The user's, if this one has few draws in its place."""
    return law._stands_for


def covariance_root(cov: Array) -> Array:
    """A d × rank matrix L with L @ L.T == cov."""
    # Working on the correlations keeps a small variance from being lost beside a large one.
    scale = np.sqrt(np.abs(np.diag(cov)))
    scale[scale == 0] = 1.0
    correlation = cov / np.outer(scale, scale)
    if not np.allclose(correlation, correlation.T, atol=1e-9):
        raise BadValue("cov is not symmetric. Pass a covariance matrix, not its Cholesky factor.")
    is_diagonal = np.count_nonzero(cov) == np.count_nonzero(np.diag(cov))
    values, vectors = (
        (np.diag(correlation), np.eye(len(cov))) if is_diagonal else np.linalg.eigh(correlation)
    )
    if values.min() < -1e-8:
        raise BadValue(
            "cov is not positive semidefinite. Check its entries, or clip its negative eigenvalues."
        )
    kept = values > 1e-13
    return scale[:, None] * vectors[:, kept] * np.sqrt(values[kept])
