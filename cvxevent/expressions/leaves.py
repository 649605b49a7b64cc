"""What the library records on, and reads from, CVXPY's leaves."""

from dataclasses import dataclass, field
from math import prod
from typing import Any

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array, dense
from cvxevent.expressions.trees import evaluate, nodes

STRUCTURED = ("symmetric", "diag", "PSD", "NSD", "hermitian", "sparsity", "complex", "imag")


@dataclass(frozen=True, eq=False)
class Axis:
    """The identity of a domain's axis of points. Leaves carry it through copying and pickling."""

    size: int
    # Of a product: each one's axis, and its number of coordinates.
    factors: tuple[tuple["Axis", int], ...] = ()
    domain: Any = field(default=None, repr=False)

    def stride(self, factor: "Axis") -> int:
        """Point i here is at point i // stride % factor.size of the factor; 0 if it is none of
        these.
        """
        axes = [axis for axis, _ in self.factors] or [self]
        return prod(axis.size for axis in axes[axes.index(factor) + 1 :]) if factor in axes else 0

    def columns(self, factor: "Axis") -> slice:
        """Where a factor's coordinates stand among a product's."""
        axes, widths = zip(*self.factors, strict=True)
        return slice(sum(widths[: axes.index(factor)]), sum(widths[: axes.index(factor) + 1]))


class Points(cp.Constant):
    """A domain's points: a constant that can be found again in a tree."""

    def __init__(self, value: Array, axis: Axis, name: str) -> None:
        super().__init__(value, name=name)
        self.cvxevent_axis = axis

    def __matmul__(self, other: Any) -> Any:
        # One flat product is quicker than a stack of small ones, which the oldest CVXPY cannot take
        # with a vector.
        if self.ndim > 2 and getattr(other, "shape", None) == self.shape[-1:]:
            flat = cp.reshape(self, (self.size // self.shape[-1], self.shape[-1]), order="C")
            return cp.reshape(flat @ other, self.shape[:-1], order="C")
        return super().__matmul__(other)

    def is_zero(self) -> bool:
        # CVXPY drops a zero constant from a sum, and new samples could not take its place.
        return False


def point_variable(axis: Axis, shape: tuple[int, ...], **attributes: Any) -> cp.Variable:
    variable = cp.Variable((axis.size, *shape), **attributes)
    variable.cvxevent_axis = axis
    return variable


def axis_of(leaf: Any) -> Axis | None:
    return getattr(leaf, "cvxevent_axis", None)


def operator(matrix: Any, name: str | None) -> cp.Constant:
    """A matrix by which a domain sums, differences or repeats values over its points."""
    constant = cp.Constant(matrix, name=name)
    constant.cvxevent_is_operator = True
    return constant


def is_operator(leaf: Any) -> bool:
    return hasattr(leaf, "cvxevent_is_operator")


def axes_in(expr: Any) -> set[Axis]:
    return {axis for node in nodes(expr) if (axis := axis_of(node))}


def _marked(variable: cp.Variable, attribute: str) -> Array:
    where = variable.attributes[attribute]
    mask = np.full(variable.shape or (1,), where is True)
    if not isinstance(where, bool):
        mask[getattr(variable, f"{attribute}_idx")] = True
    return mask.reshape(variable.shape)


def integer_mask(term: cp.Expression) -> Array:
    """Which entries are whole. Those of anything but a variable count as not."""
    if not isinstance(term, cp.Variable):
        return np.zeros(term.shape, dtype=bool)
    return _marked(term, "boolean") | _marked(term, "integer")


def is_integer(variable: cp.Variable) -> bool:
    return bool(variable.attributes["boolean"] or variable.attributes["integer"])


def is_structured(variable: cp.Variable) -> bool:
    return any(variable.attributes[name] for name in STRUCTURED)


def declared_bounds(variable: cp.Variable) -> tuple[Array, Array]:
    """The bounds that a variable's attributes give, with Parameters at their current values."""
    attributes = variable.attributes
    lo = np.full(variable.shape, -np.inf)
    hi = np.full(variable.shape, np.inf)
    if attributes["bounds"] is not None:
        lo[...], hi[...] = (
            evaluate(bound) if isinstance(bound, cp.Expression) else dense(bound)
            for bound in variable.bounds
        )
    if variable.is_nonneg():
        np.maximum(lo, 0.0, out=lo)
    if variable.is_nonpos():
        np.minimum(hi, 0.0, out=hi)
    if attributes["boolean"]:
        binary = _marked(variable, "boolean")
        np.maximum(lo, 0.0, out=lo, where=binary)
        np.minimum(hi, 1.0, out=hi, where=binary)
    return lo, hi
