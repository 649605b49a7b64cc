"""Events as users write them. How many operands a constraint holds is settled later, by the domain."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxevent.arrays import clean_array, whole_number
from cvxevent.errors import BadType, BadValue
from cvxevent.expressions.trees import show, sides, variables_of

MAX_DEPTH = 10_000


class Event:
    """A logical combination of CVXPY constraints. Build one with `all_of`, `at_least` and the like.

    Events combine with `&`, `|`, `^` and `~`; a raw constraint may stand on either side.
    """

    __array_ufunc__ = None

    def __init__(self, kind: str, operands: tuple[Any, ...], k: int | None = None) -> None:
        self._kind, self._k = kind, k
        self._operands = [checked for operand in operands for checked in _flatten(operand)]
        if not self._operands:
            raise BadValue(f"{kind}() has no operands. Give it at least one constraint or event.")
        self._depth: int = 1 + max(getattr(operand, "_depth", 0) for operand in self._operands)
        if self._depth > MAX_DEPTH:
            raise BadValue(
                f"This event is nested more than {MAX_DEPTH:,} levels deep. "
                "Pass many operands at once, as in all_of(*operands), rather than chaining & or |."
            )

    def __and__(self, other: Any) -> "Event":
        return all_of(self, other)

    def __rand__(self, other: Any) -> "Event":
        return all_of(other, self)

    def __or__(self, other: Any) -> "Event":
        return any_of(self, _whole(other))

    def __ror__(self, other: Any) -> "Event":
        return any_of(_whole(other), self)

    def __xor__(self, other: Any) -> "Event":
        return xor(self, other)

    def __rxor__(self, other: Any) -> "Event":
        return xor(other, self)

    def __invert__(self) -> "Event":
        return not_(self)

    def __bool__(self) -> bool:
        raise BadType(
            "An event has no truth value, so Python's `and`, `or`, `not` and `if` cannot take it. "
            "Write a & b, a | b and ~a, or ce.all_of(a, b), ce.any_of(a, b) and ce.not_(a)."
        )

    def __repr__(self) -> str:
        return self._text(3)

    def _text(self, depth: int) -> str:
        parts = [] if self._k is None else [str(self._k)]
        shown = self._operands[:4] if depth else []
        parts += [op._text(depth - 1) if isinstance(op, Event) else show(op) for op in shown]
        return f"{self._kind}({', '.join(parts + ['...'] * (len(shown) < len(self._operands)))})"


def _flatten(operand: Any) -> list[Any]:
    if isinstance(operand, list | tuple) or hasattr(operand, "__next__"):
        return [checked for item in operand for checked in _flatten(item)]
    if not isinstance(operand, Event):
        _check_atom(operand)
    return [operand]


def _check_atom(operand: Any) -> None:
    if isinstance(operand, cp.Expression):
        raise BadType(f"`{show(operand)}` is an expression, not a constraint. Compare it: `... <= 0`.")
    if isinstance(operand, bool | np.bool_) or hasattr(operand, "__array__"):
        raise BadType(
            "An operand is a NumPy or Python comparison with no CVXPY variable in it, so it is already true "
            "or false. Compare with a variable, as in `samples.expr <= x`, not with its `.value`."
        )
    if not isinstance(operand, cp.Constraint):
        raise BadType(f"An operand must be a CVXPY constraint or an event, not {type(operand).__name__}.")
    if hasattr(type(operand), "coverage"):
        raise BadType("An EventConstraint cannot be an operand. Combine the events, then constrain the result.")
    if sides(operand) is None:
        raise BadType(
            f"A {type(operand).__name__} cone constraint cannot be an atom of an event. Write it with "
            "<=, >= or ==, as in `cp.norm(x, axis=1) <= t` or `cp.lambda_min(X) >= 0`."
        )
    if operand.size == 0:
        raise BadValue(f"`{show(operand)}` has no entries. Check its indices.")
    for constant in operand.constants():
        if isinstance(constant.value, np.ndarray) and np.isnan(constant.value).any():
            clean_array(constant.value, f"The data in `{show(operand)}`")  # Raises, with the row and column.
    if operand.is_complex() or any(variable.is_complex() for variable in variables_of(operand)):
        raise BadType(f"`{show(operand)}` is complex. Write it with real variables for the two parts.")


def _whole(operand: Any) -> Event:
    return operand if isinstance(operand, Event) else all_of(operand)


def all_of(*ops: Any) -> Event:
    """Every operand holds. A constraint of shape (N, k) is k operands, one per column."""
    return Event("all_of", ops)


def any_of(*ops: Any) -> Event:
    """At least one operand holds."""
    return Event("any_of", ops)


def at_least(k: int, *ops: Any) -> Event:
    """At least `k` of the operands hold."""
    return Event("at_least", ops, whole_number(k, "k, the first argument of at_least,", 0))


def at_most(k: int, *ops: Any) -> Event:
    """At most `k` of the operands hold."""
    return Event("at_most", ops, whole_number(k, "k, the first argument of at_most,", 0))


def exactly(k: int, *ops: Any) -> Event:
    """Exactly `k` of the operands hold."""
    return Event("exactly", ops, whole_number(k, "k, the first argument of exactly,", 0))


def not_(a: Any) -> Event:
    """`a` does not hold. A constraint with several columns is taken whole: at least one fails."""
    return Event("not_", (_whole(a),))


def xor(a: Any, b: Any) -> Event:
    """One of `a` and `b` holds, and the other does not."""
    return exactly(1, _whole(a), _whole(b))


def implies(a: Any, b: Any) -> Event:
    """Where `a` holds, so does `b`."""
    return any_of(not_(a), _whole(b))


def iff(a: Any, b: Any) -> Event:
    """`a` and `b` both hold, or neither does."""
    return not_(xor(a, b))
