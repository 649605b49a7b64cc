"""One-sided big-M: a clause's binary, while 0, enforces its rows and gates."""

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array
from cvxevent.bounds.intervals import interval
from cvxevent.events.circuit import Block
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.rows import Rows
from cvxevent.methods import BigM, Method
from cvxevent.reformulations.base import Context, Form
from cvxevent.reformulations.counts import count_rows
from cvxevent.reformulations.m_values import Release, covers, no_m
from cvxevent.reformulations.quantiles import quantiles_of
from cvxevent.reformulations.runs import run_rows
from cvxevent.reformulations.switches import Switches


def everywhere(requirement: Requirement, context: Context) -> list[cp.Constraint]:
    """Every row at every point that has weight."""
    return [
        _at_every_point(requirement, context.scaled(block, block.expr))
        for block in requirement.circuit.blocks
    ]


def _at_every_point(requirement: Requirement, rows: cp.Expression) -> cp.Constraint:
    points = np.flatnonzero(requirement.weights)
    return (rows if len(points) == requirement.domain.size else rows[points]) <= 0


def unproved(given: float, requirement: Requirement) -> str:
    return (
        f"M={given:g} for {requirement.name} is not provably large enough, so it may cut off "
        "better points."
    )


def _by_quantiles(requirement: Requirement, block: Block, m: Array) -> tuple[Array, Array]:
    """Smaller M, and which rows are still needed."""
    circuit = requirement.circuit
    needed = m > 0
    m = m.copy()
    roots = circuit.owner[block.span] * (circuit.n_roots > 1)
    is_mandatory = circuit.mandatory[block.span] & (roots < circuit.n_roots)
    rows = Rows(block.expr)
    if is_mandatory.any() and not block.expr.is_constant() and rows.is_linear:
        columns = np.flatnonzero(is_mandatory & rows.fixed_columns())
        constants = rows.constants()[:, columns]
        excess = constants - quantiles_of(requirement, constants.T, roots[columns])
        m[:, columns] = np.minimum(m[:, columns], excess)
        needed[:, columns] &= ~(excess < 0)
    return m, needed


def build(requirement: Requirement, method: Method, context: Context) -> Form:
    circuit = requirement.circuit
    if (
        circuit.is_conjunction
        and not isinstance(requirement.alpha, cp.Expression)
        and (requirement.levels == 1).all()
    ):
        # The slack may cover some of many very light points. A proof has to weigh those, if there
        # is an M.
        can_weigh = context.once and not requirement.is_hard
        if not (
            can_weigh and all(covers(np.finfo(float).max, expr, context) for expr in circuit.exprs)
        ):
            return Form(everywhere(requirement, context), exact=requirement.is_hard)
    given = method.M if isinstance(method, BigM) else None
    switches = Switches(requirement, context)
    release = Release(switches.off, requirement, context, switches.times)
    constraints = switches.constraints()
    constraints += run_rows(requirement, switches.off)
    counted = count_rows(requirement, switches.off)
    for block in circuit.blocks:
        owners = circuit.owner[block.span]
        rows = counted.get(block, block.expr)
        if rows is None:
            continue
        if switches.is_hard and circuit.mandatory[block.span].all():
            constraints.append(_at_every_point(requirement, context.scaled(block, rows)))
            continue
        if given is not None or not context.once or block in counted:
            release.add(block, rows, owners, given)
            continue
        loose = interval(block.expr, context.box())[1]
        m, needed = _by_quantiles(requirement, block, loose)
        # Asked for by name, big-M needs bounded variables.
        if np.isposinf(loose if isinstance(method, BigM) else m).any():
            raise no_m(requirement, block, block.expr, context)
        release.add_known(block, block.expr, owners, m, needed)
    constraints = release.constraints + constraints
    if given is None or all(covers(given, expr, context) for expr in circuit.exprs):
        return Form(constraints, exact=True, seeds=switches.seeds)
    return Form(constraints, note=unproved(given, requirement))
