"""The class of a problem, such as LP or MICP, by which its solver is chosen."""

import cvxpy as cp

from cvxevent.backends.base import is_integer_problem
from cvxevent.expressions.private import cones_of
from cvxevent.expressions.trees import holds_complex, nodes, takes_complex


def problem_class(problem: cp.Problem) -> str:
    integer = is_integer_problem(problem)
    if not problem.is_dcp():
        return "MINLP" if integer else "NLP"
    cones, quadratic = cones_of(problem)
    cones -= {"Zero", "NonNeg", "NonPos"}
    if any(variable.is_complex() for variable in problem.variables()) or _has_modulus(problem):
        cones.add("SOC")  # CVXPY counts a modulus as piecewise linear.
    if integer:
        return "MICP" if cones or quadratic else "MILP"
    if not cones:
        return "QP" if quadratic else "LP"
    if "PSD" in cones:
        return "SDP"
    return "SOCP" if cones == {"SOC"} else "EXP"


def _has_modulus(problem: cp.Problem) -> bool:
    roots = [
        arg
        for part in (problem.objective, *problem.constraints)
        for arg in part.args
        if holds_complex(arg)
    ]
    return any(
        takes_complex(node) and not node.is_atom_affine() and not node.is_constant()
        for node in nodes(*roots)
    )
