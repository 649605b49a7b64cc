"""One row of a model as a function of the design and of a point, and its range over many boxes at
once.

Ranges are found by interval arithmetic (Moore 1966). Every step rounds outward, so a range holds
every value that the row takes on its box.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cvxevent.arrays import Array
from cvxevent.bounds.intervals import Range
from cvxevent.expressions.edges import Edge

# What one operation may be off by, relative to its result. That is some 20 units in the last place.
_ROUNDING = 4e-15
# A step on arrays costs as much as so many entries, however short they are.
_PER_CALL = 2000


@dataclass(frozen=True, eq=False)
class Affine:
    """offset + sum(coefficient * x[column]).

    Each of those is one number, or has one for each point.
    """

    offset: Array
    coefficients: dict[int, Array] = field(default_factory=dict)

    @cached_property
    def varies(self) -> bool:
        """Whether it differs from one point to the next."""
        return any(number.ndim for number in (self.offset, *self.coefficients.values()))


@dataclass(frozen=True, eq=False)
class Operation:
    """`rule` gives its range from those of its arguments. The `edges` are those of its domain.

    Unless it `needs_args`, it may be defined at points where an argument is not.
    """

    rule: Callable[..., Range]
    args: Sequence["Formula"]
    edges: Sequence[Edge] = ()
    needs_args: bool = True

    @cached_property
    def varies(self) -> bool:
        return any(arg.varies for arg in self.args)

    @cached_property
    def domain(self) -> set[tuple["Formula", Edge]]:
        """Each argument, here or further down, that must keep to one side of an edge."""
        own = {(self.args[edge.position], edge) for edge in self.edges}
        inner = [arg.domain for arg in self.args if isinstance(arg, Operation) and self.needs_args]
        return own.union(*inner)


Formula = Affine | Operation


class Ranges:
    """The ranges of formulas on pairs of a box and a point.

    The columns of `lo` and `hi` are the boxes. `points` lists those of the first box, then those of
    the second, and so on, and `counts` says how many each box has.
    """

    def __init__(self, lo: Array, hi: Array, counts: Array, points: Array) -> None:
        self._counts = counts
        self._points = points
        self._centres = (lo + hi) / 2
        # The addition covers the rounding in any affine function of the centres.
        self._radii = (hi - lo) / 2 + _ROUNDING * np.maximum(-lo, hi)
        self._known: dict[Formula, Range] = {}

    @property
    def work(self) -> int:
        """About how many operations on intervals it has made."""
        steps = [1 + len(f.coefficients) // 2 if isinstance(f, Affine) else 2 for f in self._known]
        return sum(
            count * (len(lo) + _PER_CALL)
            for count, (lo, _) in zip(steps, self._known.values(), strict=True)
        )

    @staticmethod
    def of_boxes(lo: Array, hi: Array) -> "Ranges":
        """For formulas that are about no point."""
        count = lo.shape[1]
        return Ranges(lo, hi, np.ones(count, dtype=int), np.zeros(count, dtype=int))

    def of_row(self, row: Formula) -> Range:
        """For each pair. Outside its domain a row counts as +inf, since it is false there."""
        with np.errstate(all="ignore"):
            lo, hi = self._for_each_pair(row)
            domain = row.domain if isinstance(row, Operation) else ()
            for arg, edge in domain:
                depths = [edge.side * (end - edge.at) for end in self._for_each_pair(arg)]
                lo = np.where(np.maximum(*depths) < 0, np.inf, lo)
                hi = np.where(np.minimum(*depths) < 0, np.inf, hi)
        return lo, hi

    def _for_each_pair(self, formula: Formula) -> Range:
        lo, hi = self._range(formula)
        return (lo, hi) if formula.varies else (self._spread(lo), self._spread(hi))

    def _spread(self, of_boxes: Array) -> Array:
        return np.repeat(of_boxes, self._counts)

    def _range(self, formula: Formula) -> Range:
        """For each pair if the formula varies, and otherwise for each box."""
        if formula not in self._known:
            if isinstance(formula, Affine):
                self._known[formula] = self._affine(formula)
            else:
                args = map(self._for_each_pair if formula.varies else self._range, formula.args)
                self._known[formula] = _outward(*formula.rule(*args))
        return self._known[formula]

    def _affine(self, formula: Affine) -> Range:
        centre = np.zeros(len(self._counts))
        radius = np.zeros(len(self._counts))
        for column, coefficient in formula.coefficients.items():
            if not coefficient.ndim:
                centre += coefficient * self._centres[column]
                radius += abs(coefficient) * self._radii[column]
        if formula.varies:
            centre = self._spread(centre)
            radius = self._spread(radius)
        for column, coefficient in formula.coefficients.items():
            if coefficient.ndim:
                own = coefficient[self._points]
                centre += own * self._spread(self._centres[column])
                radius += np.abs(own) * self._spread(self._radii[column])
        offset = formula.offset[self._points] if formula.offset.ndim else formula.offset
        centre += offset
        radius += _ROUNDING * np.abs(offset)
        return centre - radius, centre + radius


def _outward(lo: Array, hi: Array) -> Range:
    """NaN, as from inf - inf, becomes no bound."""
    return np.fmax(lo - _ROUNDING * np.abs(lo), -np.inf), np.fmin(
        hi + _ROUNDING * np.abs(hi), np.inf
    )
