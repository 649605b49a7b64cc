"""What the convex approximations share: a convex upper bound on the violation of any logic."""

import cvxpy as cp
import numpy as np

from cvxevent.events.circuit import Circuit
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.trees import columns, selection
from cvxevent.reformulations.base import column


def violation_below(circuit: Circuit, top: cp.Expression) -> list[cp.Constraint]:
    """Constraints under which `top`, one entry per point, is at least a multiple of the event's violation.

    A gate's violation is the k-th smallest of its m children's. The mean of the m - k + 1 largest
    is no less, and is convex: it is the least t + sum((child - t)+) / (m - k + 1). Weights count likewise.
    """
    levels, constraints = column(top), []
    if gates := circuit.gates:
        levels = cp.hstack([levels, cp.Variable((circuit.size, circuit.n_clauses - 1))])
        children = np.concatenate([batch.children.ravel() for batch in gates])
        parent = np.repeat(np.arange(circuit.n_gates), circuit.per_gate(lambda rule: len(rule.weights)))
        shares = np.concatenate([np.tile(b.threshold.weights / b.threshold.spare, len(b)) for b in gates])
        t = cp.Variable((circuit.size, circuit.n_gates))
        above = cp.Variable((circuit.size, len(children)), nonneg=True)
        mean = t + above @ selection(parent, circuit.n_gates, shares)
        constraints += [
            columns(levels, children) - columns(t, parent) <= above,
            mean <= columns(levels, circuit.gate_owners),
        ]
    # One factor for all rows changes none of the forms, and keeps them clear of a solver's absolute tolerance.
    divisors = [circuit.tolerances.divisor(block.piece) for block in circuit.blocks]
    least, most = min(d.min() for d in divisors), max(d.max() for d in divisors)
    factor = 1 / float(np.clip(1.0, least, most))
    rows = (block.expr if factor == 1 else factor * block.expr for block in circuit.blocks)
    pairs = zip(rows, circuit.blocks, strict=True)
    return [row <= columns(levels, circuit.owner[block.span]) for row, block in pairs] + constraints


def never_violated(requirement: Requirement) -> list[cp.Constraint]:
    """The bound is at most 0 at every point that has weight: each convex form at alpha = 1."""
    limit = np.where(requirement.weights > 0, 0.0, np.inf)
    return violation_below(requirement.circuit, cp.Variable(len(limit), bounds=[None, limit]))


def risk(requirement: Requirement) -> float:
    """1 - alpha. Every value below the least weight gives the same form, so it is kept clear of 0."""
    weights = requirement.weights
    return max(1 - requirement.level, float(weights[weights > 0].min()) / 2)
