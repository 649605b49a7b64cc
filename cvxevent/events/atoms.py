"""Read a constraint against a domain: which axis is the points, and how many operands it holds."""

from copy import copy
from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array
from cvxevent.bounds.excursions import partial_atoms
from cvxevent.events.views import View, require_entries
from cvxevent.expressions.broadcasts import broadcast, mended
from cvxevent.expressions.leaves import axes_in
from cvxevent.expressions.matrices import selection
from cvxevent.expressions.terms import side_sizes
from cvxevent.expressions.trees import evaluate, reshaped, show, sides


@dataclass(eq=False)
class Atom:
    """A user's constraint, as an N × width table of comparisons: each of its columns, for each copy
    in the view.
    """

    source: cp.Constraint
    view: View
    negated: bool = False

    def __post_init__(self) -> None:
        self.size = self.view.size
        paired = mended(self.source, self.size if self.size > 1 else None)
        parts = sides(paired)
        assert parts is not None
        self.lhs, self.rhs, self.is_equality = parts
        self.shape: tuple[int, ...] = paired.shape
        self.per_point = self.shape[:1] == (self.size,)
        self.columns = int(np.prod(self.shape[int(self.per_point) :]))
        self.width = self.columns * self.view.copies

    def through(self, view: View, negated: bool) -> "Atom":
        """The same reading, through another view of the same points."""
        require_entries(view.points.size * self.columns * view.repeats)
        other = copy(self)
        other.view = view
        other.negated = negated
        other.width = self.columns * view.copies
        return other

    @property
    def is_over_points(self) -> bool:
        """Whether the first axis is that of some domain whose points or variables the constraint
        holds.
        """
        return any(self.shape[:1] == (axis.size,) for axis in axes_in(self.source))

    def table(self, expr: cp.Expression) -> cp.Expression:
        """An expression that broadcasts to the constraint's shape, as N × width."""
        expr = reshaped(
            broadcast(expr, self.shape), (self.size if self.per_point else 1, self.columns)
        )
        if self.view.is_direct:
            return broadcast(expr, (self.size, self.columns))
        points = self.view.points * self.per_point
        return reshaped(
            selection(points.ravel(order="F"), expr.shape[0]) @ expr, (len(points), self.width)
        )

    @cached_property
    def is_constant(self) -> bool:
        return self.lhs.is_constant() and self.rhs.is_constant()

    @cached_property
    def is_partial(self) -> bool:
        """Whether it holds a function that has a domain."""
        return bool(partial_atoms(self.lhs, self.rhs))

    def is_undefined(self, known: dict[int, Array]) -> Array:
        """N × width."""
        return self.as_table(
            np.isnan(evaluate(self.lhs, known)) | np.isnan(evaluate(self.rhs, known))
        )

    def as_table(self, values: Array) -> Array:
        """As `table`, for an array."""
        rows = np.broadcast_to(values, self.shape).reshape((-1, self.columns), order="F")
        rows = np.broadcast_to(rows, (self.size, self.columns))
        return (
            rows
            if self.view.is_direct
            else rows[self.view.points].reshape(-1, self.width, order="F")
        )

    def scale(self, known: dict[int, Array]) -> Array:
        """The size of the two sides; N × width."""
        return self.as_table(side_sizes((self.lhs, self.rhs), known))

    def labels(self, columns: Array) -> list[str]:
        text = self.source.label or show(self.source)
        return [
            text if self.columns == 1 else f"{text} [column {column}]"
            for column in columns // self.view.copies
        ]
