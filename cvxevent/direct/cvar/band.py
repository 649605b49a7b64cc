"""The form of Rockafellar and Uryasev on a working set, which is a relaxation of the whole.

The points near the edge of the tail have rows of their own, those deep inside it share one, and the
rest have none (after Portnoy and Koenker 1997).
"""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.direct.cvar.tails import ACCURACY, WIDER, tail_of
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.linear import Linear
from cvxevent.expressions.matrices import selection
from cvxevent.expressions.rows import Rows
from cvxevent.expressions.trees import flat
from cvxevent.reformulations.convex import risk


class TailBand:
    """`active` marks the rows that it has. It gains up to `reach` misplaced points at a time."""

    def __init__(self, requirement: Requirement, reach: int) -> None:
        self._requirement = requirement
        self._reach = reach
        self._blocks = [Rows(expr) for expr in requirement.circuit.exprs]
        self.active = np.zeros((requirement.domain.size, requirement.circuit.n_rows), dtype=bool)
        # The row that stands for each deep point.
        self._deep = np.full(requirement.domain.size, -1)

    @staticmethod
    def around_edge(requirement: Requirement, reach: int, table: Array) -> "TailBand":
        """With the `reach` points that are nearest to the edge of the tail of these rows."""
        band = TailBand(requirement, reach)
        inside = tail_of(requirement, table.max(axis=1), risk(requirement))[0][:-1]
        band._deep[inside] = table[inside].argmax(axis=1)
        band.grow(table, reach)
        return band

    @staticmethod
    def of_sample(requirement: Requirement, size: int) -> "TailBand":
        """Not a relaxation, but the whole form on so many points, drawn at random."""
        weighty = np.flatnonzero(requirement.weights)
        points = np.random.default_rng(0).permutation(weighty)[:size]
        weights = np.bincount(points, requirement.weights[points], requirement.domain.size)
        band = TailBand(replace(requirement, own_weights=weights / weights.sum()), size)
        band.active[points] = True
        return band

    def grow(self, table: Array, nearest: int) -> bool:
        """Activate the worst misplaced points and so many near the edge.

        Returns False if none was misplaced.
        """
        requirement = self._requirement
        worst = table.max(axis=1)
        deep = np.flatnonzero(self._deep >= 0)
        tail, wide = (
            tail_of(requirement, worst, min(times * risk(requirement), 1.0))[0]
            for times in (1.0, WIDER)
        )
        edge = worst[tail[-1]]
        noise = ACCURACY * np.abs(worst[tail]).mean()
        held = np.where(self.active[tail], table[tail], -np.inf).max(axis=1)
        misplaced = np.full(len(worst), -np.inf)
        misplaced[tail] = np.where(
            worst[tail] > held + noise, worst[tail] - np.maximum(held, edge), -np.inf
        )
        lost = np.maximum(worst[deep], edge) - table[deep, self._deep[deep]]
        misplaced[deep] = np.where(lost > noise, lost, -np.inf)
        wrong = np.flatnonzero(misplaced > -np.inf)
        near = wide[np.argsort(np.abs(worst[wide] - edge), kind="stable")[:nearest]]
        points = np.append(near, wrong[np.argsort(-misplaced[wrong], kind="stable")[: self._reach]])
        self.active[points] |= table[points] >= np.minimum(worst[points], worst[wide[-1]])[:, None]
        points = points[self._deep[points] >= 0]
        self.active[points, self._deep[points]] = True
        self._deep[points] = -1
        return bool(wrong.size)

    def form(self) -> list[cp.Constraint]:
        requirement = self._requirement
        size = len(self._deep)
        points = np.flatnonzero(self.active.any(axis=1))
        deep = np.flatnonzero(self._deep >= 0)
        mass = requirement.weights[deep].sum()
        mean = cp.Constant(0.0)
        threshold = cp.Variable()
        excess = cp.Variable(len(points), nonneg=True)
        common = cp.Variable(nonneg=True)
        total = size * requirement.weights[points] @ excess + size * mass * common
        constraints = [total + size * risk(requirement) * threshold <= 0]
        for block, rows in zip(requirement.circuit.blocks, self._blocks, strict=True):
            index = np.flatnonzero(self.active[:, block.span].ravel(order="F"))
            if index.size:
                h = _expression(rows, rows.picked(index), constraints)
                own = selection(np.searchsorted(points, index % size), len(points)) @ excess
                constraints.append(h <= threshold + own)
            mine = deep[
                (self._deep[deep] >= block.span.start) & (self._deep[deep] < block.span.stop)
            ]
            if mine.size and mass > 0:
                index = mine + size * (self._deep[mine] - block.span.start)
                weights = sp.csr_array(
                    (requirement.weights[mine] / mass, index, [0, len(mine)]), (1, rows.expr.size)
                )
                mean = mean + _expression(rows, rows.weighted(weights), constraints)
        return [*constraints, mean <= threshold + common] if mass > 0 else constraints


def _expression(rows: Rows, form: Linear, constraints: list[cp.Constraint]) -> cp.Expression:
    terms = (_product(part, flat(rows.terms[key]), constraints) for key, part in form.parts.items())
    return sum(terms, cp.Constant(form.offset))


def _product(
    matrix: sp.csr_array, x: cp.Expression, constraints: list[cp.Constraint]
) -> cp.Expression:
    """matrix @ x. Where most rows are repeats, each distinct one gets a variable, and a constraint
    that defines it.
    """
    marks = matrix @ np.random.default_rng(0).uniform(1, 2, matrix.shape[1])
    _, first, which = np.unique(marks, return_index=True, return_inverse=True)
    if 2 * len(first) > len(which) or (matrix != matrix[first[which]]).nnz:
        return matrix @ x
    shared = cp.Variable(len(first))
    constraints.append(shared == matrix[first] @ x)
    return selection(which, len(first)) @ shared
