"""Read a constraint against a domain: which axis is the points, and how many operands it holds."""

from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array
from cvxevent.errors import BadValue, warn
from cvxevent.events.views import View
from cvxevent.expressions.broadcasts import broadcast, mended
from cvxevent.expressions.leaves import axes_in, axis_of
from cvxevent.expressions.maps import kind_of
from cvxevent.expressions.terms import side_sizes
from cvxevent.expressions.trees import nodes, reshaped, selection, show, sides, variables_of


@dataclass(eq=False)
class Atom:
    """A user's constraint, as an N × width table of comparisons: each of its columns, for each copy in the view."""

    source: cp.Constraint
    view: View
    negated: bool = False

    def __post_init__(self) -> None:
        self.size = self.view.size
        paired = mended(self.source, self.size)
        parts = sides(paired)
        assert parts is not None
        self.lhs, self.rhs, self.is_equality = parts
        self.shape: tuple[int, ...] = paired.shape
        self.per_point = self.shape[:1] == (self.size,)
        self.columns = int(np.prod(self.shape[int(self.per_point) :]))
        self.width = self.columns * self.view.copies

    @property
    def is_over_points(self) -> bool:
        """Whether the first axis is that of some domain whose points or variables the constraint holds."""
        return any(self.shape[:1] == (axis.size,) for axis in axes_in(self.source))

    def table(self, expr: cp.Expression) -> cp.Expression:
        """An expression that broadcasts to the constraint's shape, as N × width."""
        expr = reshaped(broadcast(expr, self.shape), (self.size if self.per_point else 1, self.columns))
        if self.view.is_direct:
            return broadcast(expr, (self.size, self.columns))
        points = self.view.points * self.per_point
        return reshaped(selection(points.ravel(order="F"), expr.shape[0]) @ expr, (len(points), self.width))

    @cached_property
    def is_constant(self) -> bool:
        return self.lhs.is_constant() and self.rhs.is_constant()

    def as_table(self, values: Array) -> Array:
        """As `table`, for an array."""
        rows = np.broadcast_to(values, self.shape).reshape((-1, self.columns), order="F")
        rows = np.broadcast_to(rows, (self.size, self.columns))
        return rows if self.view.is_direct else rows[self.view.points].reshape(-1, self.width, order="F")

    def scale(self, known: dict[int, Array]) -> Array:
        """The size of the two sides at the current values; N × width."""
        return self.as_table(side_sizes((self.lhs, self.rhs), known))

    def labels(self, columns: Array) -> list[str]:
        text = self.source.label or show(self.source)
        return [text if self.columns == 1 else f"{text} [column {column}]" for column in columns // self.view.copies]


def check_lengths(atoms: list[Atom], is_first: bool) -> None:
    """Refuse a constraint that has no domain axis but looks as if it were meant to have one."""
    with_points = {atom.view for atom in atoms if atom.per_point}
    for atom in atoms:
        may_be_misread = not atom.per_point and atom.size > 1 and atom.shape[:1] > (1,)
        if not (may_be_misread and _mismatched(atom, atom.view in with_points)):
            continue
        if show(atom.source).startswith("ode("):
            raise BadValue(
                f"`{show(atom.source)}` has one row per step, not one per point, so it cannot be part of an event. "
                "List it among the problem's constraints. For a rate that only mostly holds, use domain.diff(x) == rhs."
            )
        fix = "Transpose it" if atom.shape[-1] == atom.size else "Give it one row per point"
        raise BadValue(
            f"`{show(atom.source)}` has shape {atom.shape}, but the domain has {atom.size} points and the first axis "
            f"must match. {fix}; on a Product, repeat it with domain.lift(e, axis), or reduce it with ce.throughout."
        )
    if is_first:
        _warn_of_chance_lengths(atoms)


def _mismatched(atom: Atom, any_per_point: bool) -> bool:
    length, sizes = atom.shape[0], {axis.size for axis in axes_in(atom.source)}
    variables = variables_of(atom.source)
    if atom.is_over_points or (sizes and atom.shape[1:] == (atom.size,)):
        return True
    if sizes:  # A mean over the points keeps a trailing axis; a slice of the points does not.
        return not any(length in node.shape[1:] for node in nodes(atom.lhs, atom.rhs) if not node.args)
    if any(variable.shape == atom.shape for variable in variables):
        return False
    return len(atom.shape) > 1 or not any_per_point or all(variable.size == 1 for variable in variables)


def _warn_of_chance_lengths(atoms: list[Atom]) -> None:
    """A vector that one atom sets against the columns of a table is hardly meant point by point in another."""
    doubtful = [a for a in atoms if a.shape == (a.size,) and a.size > 1 and not axes_in(a.source)]
    across = {
        id(node.args[-1])
        for atom in (atoms if doubtful else [])
        for node in nodes(mended(atom.source, atom.size, fast=False))
        if (kind_of(node) == "broadcast_to" and node.ndim == 2)
        or (kind_of(node) == "MulExpression" and axis_of(node.args[0]))
    }
    for atom in doubtful:
        if shared := [v for v in variables_of(atom.source) if v.shape == atom.shape and id(v) in across]:
            warn(
                f"`{show(atom.source)}` was read point by point, since `{shared[0].name()}` happens to have as many "
                f"entries as the domain has points. For one operand per entry, write {shared[0].name()}[None]."
            )
