"""A requirement that is one row a @ x + b <= 0, with the same a at every point, is that row at the
quantile of b.
"""

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array
from cvxevent.events.circuit import Block
from cvxevent.events.requirement import Requirement
from cvxevent.events.tolerances import ToleranceMode
from cvxevent.expressions.rows import Rows
from cvxevent.expressions.trees import flat, holds_complex
from cvxevent.reformulations.quantiles import quantiles_of


def by_sorting(
    requirement: Requirement, mode: ToleranceMode | None
) -> tuple[list[cp.Constraint], list[Requirement]]:
    """Constraints that say exactly what some roots do, and a requirement for each of the others."""
    circuit = requirement.circuit
    if requirement.has_variable_level or circuit.tolerances.tol is not None or circuit.size == 1:
        return [], requirement.columns()
    members = np.bincount(
        np.append(circuit.owner, circuit.gate_owners), minlength=circuit.n_clauses
    )
    is_alone = (circuit.owner < circuit.n_roots) & (members[circuit.owner] == 1)
    if mode is ToleranceMode.LENIENT:
        circuit = circuit.under(circuit.tolerances.for_bounds(mode))
    constraints: list[cp.Constraint] = []
    is_left = np.ones(circuit.n_roots, dtype=bool)
    for block in circuit.blocks:
        # A negated row is asked for its margin by a point, and for less by a bound.
        if is_alone[block.span].any() and not (
            block.negated or block.h.is_constant() or holds_complex(block.h)
        ):
            roots, rows = _sorted(requirement, block, np.flatnonzero(is_alone[block.span]))
            is_left[roots] = False
            constraints += rows
    return constraints, [requirement.column(root) for root in np.flatnonzero(is_left).tolist()]


def _sorted(
    requirement: Requirement, block: Block, columns: Array
) -> tuple[Array, list[cp.Constraint]]:
    rows = Rows(block.expr)
    size = requirement.circuit.size
    columns = columns[rows.fixed_columns()[columns]]
    roots = requirement.circuit.owner[block.span][columns]
    constants = rows.constants().T[columns]
    is_quantile = constants == quantiles_of(requirement, constants, roots)[:, None]
    index = (size * columns + is_quantile.argmax(axis=1))[is_quantile.any(axis=1)]
    if not index.size:
        return roots, []
    if not rows.is_linear:  # A curved row is known to be convex only as it was written.
        return roots, [flat(block.expr)[index] <= 0]
    form = rows.picked(index)
    return roots, [
        sum(part @ flat(rows.terms[key]) for key, part in form.parts.items()) <= -form.offset
    ]
