"""One-sided big-M: a clause's binary, while 0, enforces its rows and gates."""

import cvxpy as cp
import numpy as np

from cvxevent.bounds.intervals import interval
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.trees import flat
from cvxevent.methods import BigM, Method
from cvxevent.reformulations.base import Context, Form, repeated, within_budget
from cvxevent.reformulations.m_values import Release, covers, no_m
from cvxevent.reformulations.quantiles import tightened


def logic(requirement: Requirement, context: Context, off: cp.Expression) -> list[cp.Constraint]:
    """The gates and the budget, for indicators (N × clauses) of the clauses that need not hold."""
    circuit = requirement.circuit
    if not circuit.gates:
        return [within_budget(requirement, context, flat(off))]
    gates = circuit.gate_matrix()
    return [off @ gates.T >= repeated(circuit.size, gates.sum(axis=1)), within_budget(requirement, context, off[:, 0])]


def everywhere(requirement: Requirement, context: Context) -> list[cp.Constraint]:
    """Every row at every point that has weight."""
    points = np.flatnonzero(requirement.weights)
    whole = len(points) == requirement.domain.size
    rows = (context.scaled(block, block.expr) for block in requirement.circuit.blocks)
    return [(expr if whole else expr[points]) <= 0 for expr in rows]


def unproved(given: float, requirement: Requirement) -> str:
    return f"M={given:g} for {requirement.name} is not provably large enough, so it may cut off better points."


def build(requirement: Requirement, method: Method, context: Context) -> Form:
    circuit = requirement.circuit
    if circuit.is_conjunction and isinstance(requirement.alpha, float) and requirement.level == 1:
        # The slack may cover some of many very light points. A proof has to weigh those, if there is an M.
        can_weigh = context.once and not requirement.is_hard
        if not (can_weigh and all(covers(np.finfo(float).max, expr, context) for expr in circuit.exprs)):
            return Form(everywhere(requirement, context), exact=requirement.is_hard)
    given = method.M if isinstance(method, BigM) else None
    off = cp.Variable((circuit.size, circuit.n_clauses), boolean=True)
    release = Release(off, requirement, context)
    for block in circuit.blocks:
        owners = circuit.owner[block.span]
        if given is not None or not context.once:
            release.add(block, block.expr, owners, given)
            continue
        loose = interval(block.expr, context.box())[1]
        m, needed = tightened(requirement, block, loose, context.box(), context.constraints)
        # Asked for by name, big-M needs bounded variables, as it does under plain solve().
        if np.isposinf(loose if isinstance(method, BigM) else m).any():
            raise no_m(requirement, block, block.expr, context)
        release.add_known(block, block.expr, owners, m, needed)
    constraints = release.constraints + logic(requirement, context, off)
    if given is None or all(covers(given, expr, context) for expr in circuit.exprs):
        return Form(constraints, exact=True, seeds=[(off, lambda: circuit.clause_values(circuit.excess()) > 0)])
    return Form(constraints, note=unproved(given, requirement))
