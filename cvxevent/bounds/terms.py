"""What bounds and sizes need to know of a nonlinear term, by its kind."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.bounds.intervals import NORMS, Box, Range, interval, magnitude
from cvxevent.expressions.broadcasts import broadcast
from cvxevent.expressions.kinds import kind_of
from cvxevent.expressions.linear import Linear
from cvxevent.expressions.maps import reduction_index
from cvxevent.expressions.system import System
from cvxevent.expressions.trees import evaluate, takes_complex

_DEGREE_ONE = NORMS | {"max", "min", "maximum", "minimum", "cumsum", "cummax", "sum_largest"}
_QUADRATIC = ("quad_over_lin", "QuadForm")


@dataclass(frozen=True)
class Growth:
    """Entry i of the `argument` goes into the column `columns[i]`, whose size is
    that of the entry to the power `degree`.
    """

    argument: Linear
    columns: Array
    degree: float


class NonlinearTerm:
    """A nonlinear atom of a system, which has the columns `span`."""

    def __init__(self, atom: cp.Expression, system: System) -> None:
        self._atom = atom
        self._system = system
        self._is_opaque = not atom.args or takes_complex(atom)
        self.span = system.layout.span(atom)

    def range(self, box: Box) -> Range:
        lo, hi = interval(self._atom, box)
        return lo.ravel(order="F"), hi.ravel(order="F")

    def implied_rows(self, own: Range, box: Box) -> Iterator[tuple[sp.csr_array, Array]]:
        """Rows matrix @ t <= limit on its arguments, which hold while it is in its `own` range."""
        if self._is_opaque:
            return
        matrix, offset = self._argument
        floor, ceiling = _argument_range(self._atom, *own)
        yield matrix, ceiling - offset
        yield -matrix, offset - floor
        if kind_of(self._atom) == "DivExpression":
            matrix, offset = self._divisor
            yield -matrix, offset - _least_divisor(self._atom, *own, box)

    def growth(self) -> Growth | None:
        """None unless its size is a power of its argument's."""
        atom = self._atom
        degree = 0.0 if self._is_opaque else _degree(atom)
        if not degree:
            return None
        argument = next(arg for arg in atom.args if not arg.is_constant())
        if argument.size == atom.size:
            entries = np.arange(atom.size)
        elif len(atom.args) == 1 or kind_of(atom) in _QUADRATIC:
            entries = reduction_index(atom)
        else:
            return None
        return Growth(self._system.lower(argument), self.span.start + entries, degree)

    @cached_property
    def _argument(self) -> tuple[sp.csr_array, Array]:
        return self._rows_of(self._atom.args[0])

    @cached_property
    def _divisor(self) -> tuple[sp.csr_array, Array]:
        return self._rows_of(broadcast(self._atom.args[1], self._atom.shape))

    def _rows_of(self, expr: cp.Expression) -> tuple[sp.csr_array, Array]:
        return self._system.layout.stack([self._system.lower(expr)])


def _degree(atom: cp.Expression) -> float:
    kind = kind_of(atom)
    if kind == "Power":
        return float(atom.p.value)
    is_square = kind in _QUADRATIC and atom.args[1].is_constant()
    return 2.0 if is_square else float(kind in _DEGREE_ONE)


def _least_divisor(atom: cp.Expression, lo: Array, hi: Array, box: Box) -> Array:
    """How far from 0 a divisor that is not negative must be, for the quotient to lie in [lo,
    hi].
    """
    dividend = magnitude(interval(atom.args[0], box))[0]
    divisor = interval(atom.args[1], box)[0]
    dividend, divisor = (
        np.broadcast_to(end, atom.shape).ravel(order="F") for end in (dividend, divisor)
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(divisor >= 0, dividend / magnitude((lo, hi))[1], -np.inf)


def _argument_range(atom: cp.Expression, lo: Array, hi: Array) -> tuple[Array, Array]:
    """Bounds on the first argument of an atom whose value lies in [lo, hi]."""
    kind = kind_of(atom)
    arg = atom.args[0]
    free = np.full(arg.size, np.inf)
    if kind in ("max", "min"):
        index = reduction_index(atom)
        return (-free, hi[index]) if kind == "max" else (lo[index], free)
    if kind in ("maximum", "minimum") and arg.shape == atom.shape:
        return (-free, hi) if kind == "maximum" else (lo, free)
    if kind in ("log", "log1p"):
        with np.errstate(over="ignore"):
            return (np.exp(lo), np.exp(hi)) if kind == "log" else (np.expm1(lo), np.expm1(hi))
    if kind == "Power" and atom.p.value < 0:
        with np.errstate(divide="ignore", over="ignore"):
            return np.maximum(hi, 0.0) ** (1 / float(atom.p.value)), free
    reach = free
    size = np.maximum(hi, 0.0)
    if kind in NORMS and getattr(atom, "p", 1) >= 1:
        reach = size if kind == "abs" else size[reduction_index(atom)]
    elif kind == "Power" and atom.p.value > 0 and atom.p.value % 2 == 0:
        reach = size ** (1 / float(atom.p.value))
    elif kind == "quad_over_lin" and atom.args[1].is_constant():
        reach = np.sqrt(size * evaluate(atom.args[1]).item())[reduction_index(atom)]
    return -reach, reach
