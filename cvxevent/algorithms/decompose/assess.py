"""Decide at which points a design lets the event hold."""

from dataclasses import dataclass

import numpy as np

from cvxevent.algorithms.decompose.recourse import TOLERANCE, Recourse
from cvxevent.arrays import Array
from cvxevent.events.patterns import Conflict, clause_set, find_patterns


@dataclass
class Assessment:
    """Where the event can hold and by which rows; elsewhere, the cuts that rule it out and by how much."""

    holds: Array
    enforced: Array
    proofs: dict[int, list[int]]
    shortfall: Array
    decided: bool = True


def assess(recourse: Recourse, z: Array, wanted: Array, trust_pool: bool = False) -> Assessment:
    """Assess the points marked in `wanted`; the others count as holding only if that is known for free.

    With `trust_pool`, a point that violates no known cut counts as holding, untested.
    """
    circuit, pool = recourse.stage.circuit, recourse.pool
    ordinary, rows = recourse.excess(z, recourse.y)
    holds = ordinary & (circuit.violation(rows) <= TOLERANCE)
    found = Assessment(holds, circuit.implicant(rows), {}, np.zeros(circuit.size))
    clause_sets: list[int] = []

    def conflicts(shortfalls: Array) -> list[Conflict]:
        clause_sets.extend(clause_set(circuit, support) for support in pool.supports[len(clause_sets) :])
        violated = np.flatnonzero(shortfalls > TOLERANCE / 2)
        return [(clause_sets[cut], cut) for cut in violated[np.argsort(-shortfalls[violated], kind="stable")].tolist()]

    def test(points: Array, enforced: Array) -> list[list[Conflict] | None]:
        failed = recourse.test(z, points, enforced)[0] >= 0
        shortfalls = iter(pool.shortfalls(z, points[failed]).T)
        return [conflicts(next(shortfalls)) if bad else None for bad in failed]

    points = np.flatnonzero(wanted & ~holds)
    shortfalls = pool.shortfalls(z, points)
    # A violated cut on mandatory rows alone settles a point with no search.
    decisive = np.where((pool.supports <= circuit.mandatory).all(axis=1, keepdims=True), shortfalls, -np.inf)
    settled = decisive.max(axis=0, initial=0.0) > TOLERANCE
    for i in np.flatnonzero(settled):
        found.proofs[int(points[i])] = [int(decisive[:, i].argmax())]
    known = {int(points[i]): conflicts(shortfalls[:, i]) for i in np.flatnonzero(~settled & (not trust_pool))}
    found.holds[points[~settled]] = trust_pool
    for point, verdict in find_patterns(circuit, known, test).items():
        found.decided &= verdict.decided
        if verdict.enforced is None:
            found.proofs[point] = sorted(verdict.proof)
    reached = pool.slopes @ z
    for point, cuts in found.proofs.items():
        found.shortfall[point] = np.min(pool.levels[cuts, point] - reached[cuts], initial=np.inf)
    solved = np.array([point for point in known if point not in found.proofs], dtype=int)
    found.holds[solved] = True
    found.enforced[solved] = circuit.implicant(recourse.excess(z, recourse.y[solved], solved)[1])
    return found
