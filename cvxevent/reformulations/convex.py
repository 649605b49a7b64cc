"""What the convex approximations share: a convex upper bound on the violation of any logic."""

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array
from cvxevent.errors import NotApplicable
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.matrices import selection
from cvxevent.expressions.trees import columns, reshaped


def violation_below(requirement: Requirement, top: cp.Expression) -> list[cp.Constraint]:
    """Constraints under which `top`, one entry per point and root, is at least a multiple of the
    event's violation.

    A gate's violation is the k-th smallest of its m children's. The mean of the m - k + 1 largest
    is no less, and is convex: it is the least t + sum((child - t)+) / (m - k + 1). Weights count
    likewise.
    """
    circuit = requirement.circuit
    count = requirement.graph.open_count
    if count is not None:
        raise NotApplicable(
            f"The convex forms need a fixed k, the same at all points, and `{count!r}` in "
            f'{requirement.name} has none. Use method="auto" or "big_m"; for a k that is a '
            "Parameter, ce.solve(problem) takes any method."
        )
    levels = reshaped(top, (circuit.size, circuit.n_roots))
    constraints = []
    gates = circuit.gates
    if gates:
        levels = cp.hstack(
            [levels, cp.Variable((circuit.size, circuit.n_clauses - circuit.n_roots))]
        )
        children = np.concatenate([batch.children.ravel() for batch in gates])
        parent = np.repeat(
            np.arange(circuit.n_gates), circuit.per_gate(lambda rule: len(rule.weights))
        )
        shares = np.concatenate(
            [np.tile(b.threshold.weights / b.threshold.spare, len(b)) for b in gates]
        )
        t = cp.Variable((circuit.size, circuit.n_gates))
        above = cp.Variable((circuit.size, len(children)), nonneg=True)
        mean = t + above @ selection(parent, circuit.n_gates, shares)
        constraints += [
            columns(levels, children) - columns(t, parent) <= above,
            mean <= columns(levels, circuit.gate_owners),
        ]
    # One factor for all rows changes none of the forms, and keeps them clear of a solver's absolute
    # tolerance.
    divisors = [circuit.tolerances.divisor(block.piece) for block in circuit.blocks]
    least = min(d.min() for d in divisors)
    most = max(d.max() for d in divisors)
    factor = 1 / float(np.clip(1.0, least, most))
    rows = (block.expr if factor == 1 else factor * block.expr for block in circuit.blocks)
    pairs = zip(rows, circuit.blocks, strict=True)
    return [row <= columns(levels, circuit.owner[block.span]) for row, block in pairs] + constraints


def never_violated(requirement: Requirement) -> list[cp.Constraint]:
    """The bound is at most 0 at every point that has weight: each convex form at alpha = 1."""
    limit = np.repeat(
        np.where(requirement.weights > 0, 0.0, np.inf)[:, None], requirement.circuit.n_roots, axis=1
    )
    return violation_below(requirement, cp.Variable(limit.shape, bounds=[None, limit]))


def risks(requirement: Requirement) -> Array:
    """1 - alpha for each root.

    Every value below the least weight gives the same form, so it is kept clear of 0.
    """
    weights = requirement.weights
    return np.maximum(1 - requirement.levels, weights[weights > 0].min() / 2)


def risk(requirement: Requirement) -> float:
    return float(risks(requirement).item())
