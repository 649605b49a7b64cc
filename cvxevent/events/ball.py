"""The laws within a type-1 Wasserstein distance of the samples, and the least probability that they
give an event.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.sparse import issparse
from scipy.sparse.linalg import norm as sparse_norm

from cvxevent.arrays import Array, real_number
from cvxevent.domains import Domain, Samples
from cvxevent.errors import BadValue
from cvxevent.events.circuit import Circuit
from cvxevent.events.random_rows import is_random, rows_of_roots, unit_loadings, why_not_affine
from cvxevent.expressions.point import Point
from cvxevent.expressions.trees import evaluate, show

_DUALS = {1: np.inf, 2: 2, np.inf: 1}
# The check moves each row by this share of its tolerance.
_FORGIVEN = 0.1


@dataclass(frozen=True, eq=False)
class Ball:
    """`dual` is the norm in which a row's coefficients on the sample are measured."""

    radius: float | cp.Expression
    dual: float

    @staticmethod
    def of(radius: Any, norm: Any) -> "Ball | None":
        norm = np.inf if isinstance(norm, str) and norm == "inf" else norm
        is_number = np.isscalar(norm) and not isinstance(norm, bool)
        if not (is_number and norm in _DUALS):
            raise BadValue(f"norm must be 1, 2 or np.inf, not {norm!r}.")
        if not isinstance(radius, cp.Expression):
            radius = 0.0 if radius is None else real_number(radius, "radius", 0, or_equal=True)
            return Ball(radius, _DUALS[norm]) if radius else None
        if not radius.is_constant() or radius.size != 1:
            raise BadValue(
                f"radius must be a number or a scalar cp.Parameter, not `{show(radius)}`."
            )
        return Ball(cp.sum(radius) if radius.ndim else radius, _DUALS[norm])

    @property
    def value(self) -> float:
        radius = self.radius
        return (
            radius
            if isinstance(radius, float)
            else real_number(evaluate(radius).item(), "radius", 0, or_equal=True)
        )


def require_distances(circuit: Circuit, domain: Domain, name: str) -> None:
    """Refuse an event whose distance to failure has no closed form."""
    calibrate = "Leave radius out, and use ce.calibrate for a design that holds on new samples."
    if not isinstance(domain, Samples):
        raise BadValue(
            f"A radius is a distance between samples, and {name} is on {domain!r}. Use ce.Samples "
            "as the domain, with a column for each time or place; or leave radius out."
        )
    if not circuit.is_conjunction:
        raise BadValue(
            f"A radius takes one atom or an AND of atoms, but {name} has other logic. {calibrate}"
        )
    for block in circuit.blocks:
        reason = why_not_affine(block, domain)
        if reason:
            raise BadValue(
                f"A radius cannot take `{show(block.piece.atom.source)}` in {name}: {reason}. "
                f"{calibrate}"
            )
    if not any(is_random(block.h, domain) for block in circuit.blocks):
        raise BadValue(
            f"{name.capitalize()} has a radius, but no atom holds the samples. Write it with "
            "`domain.expr`."
        )


class Distances:
    """From each sample to where a root fails: the least slack of its rows, each over the dual norm
    of its loadings.
    """

    def __init__(self, circuit: Circuit, domain: Domain, dual: float) -> None:
        self._circuit = circuit
        self._domain = domain
        self._dual = dual
        self.roots, self.rows = rows_of_roots(circuit)

    @cached_property
    def loadings(self) -> list[cp.Expression]:
        """For each block, the sample's entries × its rows."""
        return [unit_loadings(block, self._domain) for block in self._circuit.blocks]

    def norm_of(self, table: cp.Expression, known: dict[int, Array] | None = None) -> Array:
        if type(table) is cp.Constant and issparse(table.value):
            return sparse_norm(table.value, self._dual, axis=0)
        return np.linalg.norm(evaluate(table, known), self._dual, axis=0)

    def at(self, point: Point, forgiving: bool) -> Array:
        """N × roots."""
        circuit = self._circuit
        known = point.known()
        rows = circuit.table(lambda block: evaluate(block.signed, known))
        excess = circuit.excess(known)
        norms = np.concatenate([self.norm_of(table, known) for table in self.loadings])
        # A row that no sample can move is true or false, as the check reads it.
        with np.errstate(all="ignore"):
            slacks = forgiving * _FORGIVEN * np.maximum(rows - excess, 0.0) - rows
            distances = np.where(
                norms > 0, np.fmax(slacks / norms, 0.0), np.where(excess <= 0, np.inf, 0.0)
            )
        return -circuit.by_root(-distances)


def least_probability(distances: Array, weights: Array, radius: float) -> float:
    """The worst law spends the radius on moving the nearest samples to failure, the last of them in
    part.
    """
    order = np.argsort(distances)
    order = order[(weights[order] > 0) & np.isfinite(distances[order])]
    distances = distances[order]
    weights = weights[order]
    costs = weights * distances
    left = radius - (np.cumsum(costs) - costs)
    moved = np.clip(np.divide(left, costs, out=np.ones(len(costs)), where=costs > 0), 0, 1)
    return max(1 - float(weights @ moved), 0.0)
