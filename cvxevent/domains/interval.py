"""A grid on a line: time, or one direction of space."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cvxevent.arrays import Array, clean_array, normalised_weights, real_number, whole_number
from cvxevent.domains.base import Domain, check_size
from cvxevent.domains.stencils import radau_rule
from cvxevent.domains.times import Times
from cvxevent.errors import BadType, BadValue
from cvxevent.labels import Labels, is_unlabelled, label_text, matched

Density = Callable[[Array], Any] | None


class Interval(Domain):
    """`n` evenly spaced points on [lo, hi], with trapezoid weights.

    `density(points)` reweights `weights`, and so `expect` and events, but not `integral`. It need
    not be normalised: `lambda t: np.exp(-t / nu)` gives the truncated exponential.
    """

    _is_grid = True
    _times: Times | None = None

    def __init__(self, lo: float, hi: float, n: int, density: Density = None) -> None:
        self._set_grid(_even(lo, hi, whole_number(n, "n", 2)), None, density)

    def _label_of(self, point: int) -> str:
        return (
            f"{self._points[point]:g}"
            if self._times is None
            else label_text(self._times.index[point])
        )

    def _require_unit(self) -> None:
        if self._times is not None and self._times.unit is None:
            raise BadValue(
                "The grid has dates or durations and no unit, so its points, slopes and integrals "
                "have no scale. Say what one unit of time is, as in Interval.from_points(times, "
                'unit="h") or unit="d".'
            )

    def _coordinates(self) -> Any:
        return self._points if self._times is None else self._times.index

    def _in_point_order(self, values: Array, given: Any, what: str, axis: int = 0) -> Array:
        """A grid of times has those as its labels, unless it came as a column, whose index may
        serve too.
        """
        is_time = getattr(given, "inferred_type", "").startswith(("date", "period", "timedelta"))
        if self._times is not None and (
            is_time or (self._labels[0] is None and not is_unlabelled(given))
        ):
            return matched(values, given, self._times.index, what, "the grid's times", axis)
        return super()._in_point_order(values, given, what, axis)

    @classmethod
    def from_points(
        cls, points: Any, density: Density = None, *, unit: str | None = None
    ) -> "Interval":
        """Any strictly increasing grid. For datetimes or timedeltas, `points` counts `unit`s of
        elapsed time.

        Events and `expect` need no `unit`. `points`, `density`, `integral` and the derivatives do.
        """
        self, grid = cls._on_grid(points, unit)
        self._set_grid(grid, None, density)
        return self

    @classmethod
    def from_periods(cls, starts: Any, unit: str | None = None) -> "Interval":
        """Each point stands for the time until the next, and the last for as long as the one before
        it.

        So 8,760 hourly rows weigh the same, and last 8,760 hours. `unit` is as in `from_points`.
        """
        self, grid = cls._on_grid(starts, unit)
        lengths = np.diff(grid)
        self._set_grid(grid, np.append(lengths, lengths[-1]), None)
        return self

    @classmethod
    def _on_grid(cls, points: Any, unit: str | None) -> tuple["Interval", Array]:
        """An interval that has its labels and no weights yet, and its points as numbers."""
        times = Times.of(points, unit)
        grid = clean_array(points, "The grid") if times is None else times.elapsed()
        grid = grid.ravel() if grid.shape[1:] == (1,) else grid
        if grid.ndim != 1 or len(grid) < 2:
            raise BadValue(
                f"A grid is a flat array of at least 2 points; this has shape {grid.shape}."
            )
        stalls = np.flatnonzero(np.diff(grid) <= 0)
        if stalls.size:
            i = stalls[0]
            first, second = (
                f"{grid[j]:g}" if times is None else label_text(times.index[j]) for j in (i, i + 1)
            )
            raise BadValue(
                f"The grid must be strictly increasing, but point {i + 1} ({second}) follows "
                f"{first}. Sort it and drop duplicates with np.unique(points)."
            )
        self = cls.__new__(cls)
        self._times = times
        self._labels = Labels.of(points)
        return self, grid

    @classmethod
    def radau(
        cls, lo: float, hi: float, elements: int, degree: int = 3, density: Density = None
    ) -> "Interval":
        """A grid for `ode(..., scheme="radau")`: `lo`, then `degree` collocation points per
        element.

        The weights are Radau's, so `lo` has weight zero.
        """
        elements = whole_number(elements, "elements", 1)
        degree = whole_number(degree, "degree", 1)
        if degree > 9:
            raise BadValue(f"degree must be at most 9, not {degree}. Use more elements instead.")
        check_size(elements * degree + 1)
        edges = _even(lo, hi, elements + 1)
        nodes, weights = radau_rule(degree)
        widths = np.diff(edges)[:, None]
        self = cls.__new__(cls)
        self._radau_degree = degree
        self._set_grid(
            np.append(lo, edges[:-1, None] + widths * nodes),
            np.append(0, widths * weights),
            density,
        )
        return self

    def _set_grid(self, points: Array, quadrature: Array | None, density: Density) -> None:
        size = check_size(len(points))
        if quadrature is None:
            quadrature = np.convolve(np.diff(points), [0.5, 0.5])
        weights = quadrature
        if density is not None:
            if not callable(density):
                raise BadType(
                    "density must be a function of the points, such as lambda t: np.exp(-t / 50)."
                )
            self._require_unit()
            values = density(points.copy())
            values = np.full(size, values) if np.ndim(values) == 0 else values
            weights = quadrature * normalised_weights(values, size, "density(points)")
        super().__init__(points, normalised_weights(weights, size), quadrature)


def ticks(grid: Interval) -> tuple[Array, str]:
    """What to draw a grid's points at, and the label of that axis."""
    if grid._times is None:
        return grid.points, "time"
    if grid._times.are_dates:
        return np.asarray(grid._times.index), "date"
    return grid._points, f"time ({grid._times.unit or 'h'})"


def _even(lo: float, hi: float, n: int) -> Array:
    lo = real_number(lo, "lo")
    hi = real_number(hi, "hi")
    if lo >= hi:
        raise BadValue(f"An Interval needs lo < hi, not lo={lo:g} and hi={hi:g}.")
    return np.linspace(lo, hi, check_size(n))
