"""Where the domains of CVXPY's functions end, and their values there: NaN wherever they are
undefined.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import Any

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array, dense
from cvxevent.expressions.kinds import kind_of

# As in a comparison, an argument may miss a closed edge by this share of its terms.
_TOL = 1e-6
# One that is within this share of them from a pole is a solver's way to be on it.
_AT_POLE = 1e-9


class AtEdge(Enum):
    """What a function is on the edge itself."""

    FINITE = "as a root is"
    POLE = "as a logarithm is"
    MOSTLY_POLE = "finite only where another argument is 0, as x² / y is"
    POLYNOMIAL = "finite, and beyond it too: only a convex form keeps the edge of x³"


@dataclass(frozen=True)
class Edge:
    """Argument `position` must be above `at` if `side` is 1, below it if -1, and on either side if
    0.
    """

    kind: AtEdge
    position: int = 0
    at: float = 0.0
    side: int = 1

    @property
    def has_pole(self) -> bool:
        return self.kind in (AtEdge.POLE, AtEdge.MOSTLY_POLE)


_FINITE = Edge(AtEdge.FINITE)
_POLE = Edge(AtEdge.POLE)
_SECOND = Edge(AtEdge.MOSTLY_POLE, position=1)
_EDGES = {
    "log": [_POLE],
    "log1p": [Edge(AtEdge.POLE, at=-1.0)],
    "entr": [_FINITE],
    "xexp": [_FINITE],
    "GeoMean": [_FINITE],
    "rel_entr": [_FINITE, _SECOND],
    "kl_div": [_FINITE, _SECOND],
    "quad_over_lin": [_SECOND],
    "DivExpression": [Edge(AtEdge.POLE, position=1, side=0)],
    "atanh": [Edge(AtEdge.POLE, at=-1.0), Edge(AtEdge.POLE, at=1.0, side=-1)],
    "tan": [Edge(AtEdge.POLE, at=-math.pi / 2), Edge(AtEdge.POLE, at=math.pi / 2, side=-1)],
}
# The argument of each that must be positive semidefinite.
SEMIDEFINITE = {"log_det": 0, "tr_inv": 0, "von_neumann_entr": 0, "MatrixFrac": 1}
PARTIAL = {*_EDGES, *SEMIDEFINITE, "Power", "Pnorm"}


def edges_of(atom: cp.Expression) -> list[Edge]:
    """Those of its arguments that vary."""
    kind = kind_of(atom)
    edges = _of_power(atom, kind) if kind in ("Power", "Pnorm") else _EDGES.get(kind, [])
    return [edge for edge in edges if not atom.args[edge.position].is_constant()]


def _of_power(atom: cp.Expression, kind: str) -> list[Edge]:
    p = float(atom.p if kind == "Pnorm" else atom.p.value)
    if p < 0:
        return [_POLE]
    if kind == "Pnorm":
        return [_FINITE] if p < 1 else []
    if not p.is_integer():
        return [_FINITE]
    return [Edge(AtEdge.POLYNOMIAL)] if int(p).bit_count() > 1 else []


def value_where_defined(
    atom: cp.Expression, args: list[Any], value_of: Callable[[cp.Expression], Any]
) -> Any:
    """The value of an atom of a `PARTIAL` kind. `value_of` gives that of any node under it."""
    position = SEMIDEFINITE.get(kind_of(atom))
    if (
        position is not None
        and not atom.args[position].is_constant()
        and not _is_semidefinite(dense(args[position]))
    ):
        return np.full(atom.shape, np.nan)
    args = list(args)
    is_strained = np.zeros((), dtype=bool)
    for edge in edges_of(atom):
        arg = dense(args[edge.position])
        depth = edge.side * (arg - edge.at) if edge.side else np.abs(arg - edge.at)
        if edge.kind is AtEdge.POLYNOMIAL or (not edge.has_pole and (depth > 0).all()):
            continue
        terms = _largest_term(atom.args[edge.position], value_of)
        is_inside = depth > _AT_POLE * edge.has_pole * terms
        if not is_inside.all():
            is_near = depth >= -_TOL * terms
            args[edge.position] = np.where(is_inside, arg, np.where(is_near, edge.at, np.nan))
            is_strained = is_strained | (
                ~is_inside if arg.shape == atom.shape else ~is_inside.all()
            )
    value = atom.numeric(args)
    if not is_strained.any():
        return value
    if kind_of(atom) == "quad_over_lin" and args[1] == 0:
        value = np.where(atom.numeric([args[0], np.ones(())]) == 0, 0.0, value)
    return np.where(is_strained & ~np.isfinite(value), np.nan, value)


def _largest_term(arg: cp.Expression, value_of: Callable[[cp.Expression], Any]) -> Array:
    terms = arg.args if kind_of(arg) == "AddExpression" else [arg]
    sizes = np.max(np.broadcast_arrays(*(np.abs(dense(value_of(term))) for term in terms)), axis=0)
    return np.where(np.isfinite(sizes), sizes, 0.0)


def _is_semidefinite(matrix: Array) -> bool:
    if not np.isfinite(matrix).all():
        return False
    return bool(np.linalg.eigvalsh(matrix + matrix.conj().T)[0] >= -_TOL * np.abs(matrix).max())
