"""How the points of a constraint's domain reach a part of its event that is over another domain, or
over a window.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np

from cvxevent.arrays import Array
from cvxevent.domains.base import Domain, factors_of, raw_points
from cvxevent.errors import BadValue

# The most entries that windows, `throughout` and counts along the points may spread a constraint
# over.
MAX_ENTRIES = 3_000_000

Factors = tuple[Domain, ...]


@dataclass(frozen=True, eq=False)
class Window:
    """`length` points along `axis`, for each copy of `base`.

    It is forced to `unfilled` before point `first_full`.
    """

    base: "View"
    axis: int
    length: int
    first_full: int
    unfilled: int


@dataclass(frozen=True, eq=False)
class View:
    """At point n of the constraint's domain, copy c of the part is read at point points[n, c] of
    `factors`.

    `forced` is 1 or -1 where a copy simply counts as true or as false, and 0 elsewhere.
    """

    factors: Factors
    points: Array
    forced: Array | None = None
    is_direct: bool = False
    window: "Window | None" = None  # If its copies are the last so many points.

    @staticmethod
    def of(domain: Domain) -> "View":
        return View.over(factors_of(domain))

    @staticmethod
    def over(factors: Factors) -> "View":
        return View(
            factors, np.arange(prod(factor.size for factor in factors))[:, None], is_direct=True
        )

    @cached_property
    def size(self) -> int:
        return int(np.prod([factor.size for factor in self.factors]))

    @property
    def copies(self) -> int:
        return self.points.shape[1]

    @property
    def repeats(self) -> bool:
        """Whether some point is read more than once."""
        return self.points.size > self.size

    def throughout(self, product: Domain, axis: int) -> "View":
        """One more copy for each point of a factor."""
        # Otherwise each point is read once, or as often as the windows above say.
        if len(product.shape) == 1:
            require_entries(self.points.size * product.size * (len(self.points) > 1))
        require_entries(self.points.size * product.shape[axis] * self.repeats)
        rest = factors_of(product)[:axis] + factors_of(product)[axis + 1 :]
        table = np.moveaxis(np.arange(product.size).reshape(product.shape), axis, -1).reshape(
            -1, product.shape[axis]
        )
        if rest:
            self._require(rest, f"throughout(..., axis={axis}) over {product!r}")
        return self._then(
            product, table if rest else np.broadcast_to(table, (self.size, product.size)), None
        )

    def across(self) -> "View":
        """One more copy for each point of the one factor."""
        return self.throughout(self.factors[0], 0)

    def rolling(self, domain: Domain, axis: int, length: int, unfilled: int) -> "View":
        """One more copy for each point of the window. Where that is not full, all are forced to
        `unfilled`.

        Windows within a window overlap, so together they only make it longer. The caller must then
        say by itself where they are not full.
        """
        self._require(factors_of(domain), "rolling(...)")
        window = Window(self, axis, length, length - 1, unfilled)
        if self.is_window_along(axis):
            assert self.window is not None
            window = replace(self.window, length=self.window.length + length - 1)
        require_entries(window.base.points.size * window.length)
        points = np.arange(domain.size)[:, None]
        stride = int(np.prod(domain.shape[axis + 1 :]))
        places = points // stride % domain.shape[axis]
        is_full = places >= window.first_full
        table = points - stride * np.minimum(np.arange(window.length), places) * is_full
        forced = np.broadcast_to(np.where(is_full, 0, window.unfilled), table.shape)
        return replace(window.base._then(domain, table, forced), window=window)

    def around(self, domain: Domain, axis: int, steps: Array, caller: str) -> "View":
        """One more copy for each step along a factor whose first point follows its last."""
        self._require(factors_of(domain), f"{caller}(...)")
        require_entries(self.points.size * len(steps))
        points = np.arange(domain.size)[:, None]
        stride = int(np.prod(domain.shape[axis + 1 :]))
        places = points // stride % domain.shape[axis]
        return self._then(
            domain, points + stride * ((places + steps) % domain.shape[axis] - places), None
        )

    def is_window_along(self, axis: int) -> bool:
        return self.window is not None and self.window.axis == axis

    def ahead(self, domain: Domain, axis: int, length: int, true: int) -> "View":
        """Copies for the point before, forced to `-true` at the start, and for `length` points,
        `true` past the end.
        """
        self._require(factors_of(domain), "persists(...)")
        require_entries(self.points.size * (length + 1))
        points = np.arange(domain.size)[:, None]
        stride = int(np.prod(domain.shape[axis + 1 :]))
        steps = np.arange(-1, length)
        places = points // stride % domain.shape[axis] + steps
        forced = np.where(places < 0, -true, np.where(places >= domain.shape[axis], true, 0))
        return self._then(domain, points + stride * steps * (forced == 0), forced)

    def _then(self, domain: Domain, table: Array, forced: Array | None) -> "View":
        def composed(values: Array) -> Array:
            return values[self.points].reshape(len(self.points), -1, order="F")

        forced = None if forced is None else composed(forced)
        if self.forced is not None:
            outer = np.tile(self.forced, table.shape[1])
            forced = outer if forced is None else np.where(outer != 0, outer, forced)
        return View(factors_of(domain), composed(table), forced)

    def _require(self, factors: Factors, what: str) -> None:
        def is_same(a: Domain, b: Domain) -> bool:
            return a is b or (a.size == b.size and np.array_equal(raw_points(a), raw_points(b)))

        if len(factors) != len(self.factors) or not all(map(is_same, factors, self.factors)):
            right, used = (" × ".join(map(repr, parts)) for parts in (factors, self.factors))
            raise BadValue(
                f"{what} gives an event over {right}, but it is used over {used}, which is "
                "another domain. Pass the first as the domain of the EventConstraint, or change "
                "`axis`."
            )


def require_entries(count: int) -> None:
    if count > MAX_ENTRIES:
        raise BadValue(
            f"This event would repeat a constraint over {count:,} entries: its points, times its "
            f"windows and columns. The limit is {MAX_ENTRIES:,}. Use a shorter window or a "
            "coarser grid; give a count along the points an EventConstraint of its own; or on "
            "boolean variables, write a long window as a difference of cp.cumsum."
        )
