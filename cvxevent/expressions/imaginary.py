"""Where complex numbers enter an expression, and how to say it without them."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxevent.expressions.kinds import MOVERS, PRODUCTS, SUMS, kind_of
from cvxevent.expressions.trees import flat, holds_complex, reshaped, rewrite, takes_complex

_Parts = tuple[cp.Expression, cp.Expression]


class _HasNoParts(Exception):
    """It holds a complex variable, or a curved atom on complex numbers."""


def real_form(atom: cp.Expression) -> cp.Expression | None:
    """A real atom on complex arguments, with those in real parts.

    None unless they are affine in real variables.
    """
    try:
        return None if atom.is_complex() else _parts(atom)[0]
    except _HasNoParts:
        return None


def _parts(node: cp.Expression) -> _Parts:
    zero = cp.Constant(np.zeros(node.shape))
    if not (takes_complex(node) or node.is_complex()):
        return node, zero
    if node.is_constant():
        return cp.real(node), cp.imag(node)
    kind = kind_of(node)
    if kind == "DivExpression" and node.args[1].is_complex():
        return _parts(_as_product(node))
    args = [_parts(arg) for arg in node.args]
    if kind == "DivExpression":
        return args[0][0] / args[1][0], args[0][1] / args[1][0]
    if kind in ("real", "imag"):
        return args[0][kind == "imag"], zero
    if kind == "conj":
        return args[0][0], -args[0][1]
    if kind == "abs":
        return reshaped(
            cp.norm(cp.vstack([flat(part) for part in args[0]]), axis=0), node.shape
        ), zero
    if kind in PRODUCTS:
        (a, b), (c, d) = args
        return node.copy([a, c]) - node.copy([b, d]), node.copy([a, d]) + node.copy([b, c])
    if kind in MOVERS or kind in SUMS or kind == "NegExpression":
        return node.copy([real for real, _ in args]), node.copy(
            [imaginary for _, imaginary in args]
        )
    raise _HasNoParts


def _as_product(quotient: cp.Expression) -> cp.Expression:
    divisor = quotient.args[1]
    return cp.multiply(quotient.args[0], cp.conj(divisor)) / cp.square(cp.abs(divisor))


def without_complex_divisors(root: Any) -> Any:
    """CVXPY 1.9.0 divides by a complex number as if by each of its parts."""

    def respell(node: Any) -> cp.Expression | None:
        if not isinstance(node, cp.Expression):
            return None
        if not holds_complex(node):
            return node
        is_quotient = kind_of(node) == "DivExpression" and node.args[1].is_complex()
        return rewrite(_as_product(node), respell) if is_quotient else None

    return rewrite(root, respell)
