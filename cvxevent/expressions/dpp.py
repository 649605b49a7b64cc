"""Respell an expression so that CVXPY can compile it for all values of its Parameters."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array
from cvxevent.errors import BadValue
from cvxevent.expressions.maps import kind_of
from cvxevent.expressions.trees import evaluate, rewrite, show, with_args


def as_dpp(root: Any) -> tuple[Any, list[cp.Constraint]]:
    """A DCP expression or constraint, and constraints on the new variables in it.

    Each function of Parameters becomes one Parameter, and what it multiplies becomes a variable if that holds others.
    """
    links: list[cp.Constraint] = []

    def respell(node: Any) -> cp.Expression | None:
        if not isinstance(node, cp.Expression) or not node.args:
            return None
        if not node.parameters():
            return node
        if node.is_constant():
            if node.is_complex():  # CVXPY cannot keep a complex CallbackParam.
                return _following(cp.real(node)) + 1j * _following(cp.imag(node))
            return _following(node)
        if kind_of(node) == "DivExpression" and node.args[1].parameters():
            return rewrite(cp.multiply(node.args[0], cp.Constant(1.0) / node.args[1]), respell)
        if kind_of(node) not in ("multiply", "MulExpression") or not all(arg.parameters() for arg in node.args):
            return None
        args = [rewrite(arg, respell) for arg in node.args]
        return with_args(node, [arg if arg.is_constant() else linked(arg) for arg in args])

    def linked(expr: cp.Expression) -> cp.Variable:
        t = cp.Variable(expr.shape, **_attributes(expr))
        links.append(expr == t if expr.is_affine() else expr <= t if expr.is_convex() else t <= expr)
        return t

    return rewrite(root, respell), links


def _following(expr: cp.Expression) -> cp.Expression:
    def present() -> Array:
        if np.isnan(value := evaluate(expr)).any():
            raise BadValue(f"The value of `{show(expr)}` holds NaN. Check its Parameters.")
        return value

    return cp.CallbackParam(present, expr.shape, **_attributes(expr))


def _attributes(expr: cp.Expression) -> dict[str, bool]:
    if expr.is_complex():
        return {"complex": True}
    return {"nonneg": True} if expr.is_nonneg() else {"nonpos": True} if expr.is_nonpos() else {}
