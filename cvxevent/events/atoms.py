"""Read a constraint against a domain: which axis is the points, and how many operands it holds."""

from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array
from cvxevent.errors import BadValue
from cvxevent.expressions.broadcasts import broadcast, mended
from cvxevent.expressions.leaves import axes_in
from cvxevent.expressions.trees import evaluate, nodes, reshaped, show, sides, variables_of


@dataclass(eq=False)
class Atom:
    """A user's constraint, as an N × width table of comparisons."""

    source: cp.Constraint
    size: int
    negated: bool = False

    def __post_init__(self) -> None:
        paired = mended(self.source, self.size)
        parts = sides(paired)
        assert parts is not None
        self.lhs, self.rhs, self.is_equality = parts
        self.shape: tuple[int, ...] = paired.shape
        self.per_point = self.shape[:1] == (self.size,)
        self.width = int(np.prod(self.shape[1:] if self.per_point else self.shape))

    @property
    def is_over_points(self) -> bool:
        """Whether the first axis is that of some domain whose points or variables the constraint holds."""
        return any(self.shape[:1] == (axis.size,) for axis in axes_in(self.source))

    def table(self, expr: cp.Expression) -> cp.Expression:
        """An expression that broadcasts to the constraint's shape, as N × width."""
        expr = broadcast(expr, self.shape)
        return broadcast(reshaped(expr, (self.size if self.per_point else 1, self.width)), (self.size, self.width))

    @cached_property
    def is_constant(self) -> bool:
        return self.lhs.is_constant() and self.rhs.is_constant()

    def as_table(self, values: Array) -> Array:
        """As `table`, for an array."""
        rows = np.broadcast_to(values, self.shape).reshape((-1, self.width), order="F")
        return np.broadcast_to(rows, (self.size, self.width))

    def scale(self, known: dict[int, Array]) -> Array:
        """The size of the two sides at the current values; N × width."""
        sizes = np.maximum(np.abs(evaluate(self.lhs, known)), np.abs(evaluate(self.rhs, known)))
        return self.as_table(np.where(np.isfinite(sizes), sizes, 0.0))

    def labels(self, columns: Array) -> list[str]:
        text = self.source.label or show(self.source)
        return [text if self.width == 1 else f"{text} [column {column}]" for column in columns]


def check_lengths(atoms: list[Atom]) -> None:
    """Refuse a constraint that has no domain axis but looks as if it were meant to have one."""
    any_per_point = any(atom.per_point for atom in atoms)
    for atom in atoms:
        if not atom.per_point and atom.size > 1 and atom.shape[:1] > (1,) and _mismatched(atom, any_per_point):
            fix = "Transpose it" if atom.shape[-1] == atom.size else "Give it one row per point"
            raise BadValue(
                f"`{show(atom.source)}` has shape {atom.shape}, but the domain has {atom.size} points and the "
                f"first axis must match. {fix}; on a Product, repeat it with domain.lift(e, axis)."
            )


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
