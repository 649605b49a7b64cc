"""An AND that may give up no point is ordinary constraints, and those may settle other events."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from cvxevent.backends.convex.lazy import should_be_lazy
from cvxevent.bounds.intervals import Box, interval
from cvxevent.events.requirement import Requirement
from cvxevent.events.tolerances import Reading


def is_ordinary(requirement: Requirement) -> bool:
    """A negated row, or one with a tolerance of its own, is asked one thing by a point and another
    by a bound.
    """
    circuit = requirement.circuit
    if not (requirement.is_hard and circuit.is_conjunction) or requirement.has_own_rows:
        return False
    are_plain = not any(block.negated or block.piece.atom.is_constant for block in circuit.blocks)
    return are_plain and circuit.tolerances.are_default and not should_be_lazy(circuit.exprs)


def as_constraints(requirement: Requirement, reading: Reading | None) -> Sequence[cp.Constraint]:
    circuit = requirement.circuit
    if reading is not None:
        circuit = circuit.under(circuit.tolerances.for_bounds(reading))
    points = np.flatnonzero(requirement.weights)
    return [(expr if len(points) == circuit.size else expr[points]) <= 0 for expr in circuit.exprs]


def is_implied(requirement: Requirement, box: Box) -> bool:
    """Whether the rows that hold throughout the box are enough for it."""
    circuit = requirement.circuit
    if requirement.has_variable_level or any(
        block.piece.atom.is_partial for block in circuit.blocks
    ):
        return False
    holds = circuit.allows(circuit.table(lambda block: interval(block.expr, box)[1]) <= 0)
    return bool(requirement.weights[~holds].sum() <= requirement.budget)
