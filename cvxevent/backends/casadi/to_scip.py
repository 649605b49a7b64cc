"""CasADi's expressions as SCIP's.

Each node is a number times an expression of size about 1, whatever the units.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import pyscipopt as scip

from cvxevent.arrays import Array
from cvxevent.backends.base import Clock
from cvxevent.backends.casadi.ipopt import CASADI
from cvxevent.backends.casadi.symbols import Symbols
from cvxevent.backends.compiled import Compiled
from cvxevent.errors import NotApplicable

# A factor and an expression. A constant has no expression.
Node = tuple[float, Any]

_LACKING = "the model has a function that SCIP lacks"
# CasADi's side keeps x log x, a norm and a root defined at 0 by a constant that is under this.
_AS_ZERO = 1e-50
# SCIP takes x log x for entropy, and aborts at 0. With this added to the argument, the value moves
# by no more.
_NUDGE = 1e-8
# PySCIPOpt multiplies products out and copies shared parts, so a larger expression gets a variable
# of its own.
_MOST_TERMS = 60


def _whole(node: Node) -> Any:
    return node[0] if node[1] is None else node[0] * node[1]


def _unit(node: Node) -> Node:
    """With a factor that is positive."""
    return (-node[0], -node[1]) if node[0] < 0 else node


def _sum(a: Node, b: Node) -> Node:
    size = max(abs(a[0]), abs(b[0]))
    if not size or (a[1] is None and b[1] is None):
        return a[0] + b[0], None
    parts = [
        _whole((factor / size, e))
        for factor, e in (a, b)
        if e is not None or abs(factor) > _AS_ZERO * size
    ]
    return size, sum(parts[1:], parts[0])


def _product(a: Node, b: Node) -> Node:
    (a_factor, a_expr), (b_factor, b_expr) = a, b
    if a_expr is None or b_expr is None:
        return a_factor * b_factor, b_expr if a_expr is None else a_expr
    return a_factor * b_factor, a_expr * b_expr


def _power(a: Node, p: Node) -> Node:
    if p[1] is not None:
        raise NotApplicable("an exponent is a variable")
    factor, base = a if p[0] == round(p[0]) or a[1] is None else _unit(a)
    return factor ** p[0], None if base is None else scip.scip.buildGenExprObj(base) ** p[0]


def _minus(a: Node) -> Node:
    return -a[0], a[1]


def _abs(a: Node) -> Node:
    return abs(a[0]), None if a[1] is None else abs(a[1])


def _largest(a: Node, b: Node) -> Node:
    return _product((0.5, None), _sum(_sum(a, b), _abs(_sum(a, _minus(b)))))


def _log(a: Node) -> Node:
    factor, argument = _unit(a)
    return 1.0, scip.log(argument) + math.log(factor)


_OPERATIONS: dict[int, Callable[..., Node]] = {
    ca.OP_ADD: _sum,
    ca.OP_SUB: lambda a, b: _sum(a, _minus(b)),
    ca.OP_MUL: _product,
    ca.OP_DIV: lambda a, b: _product(a, _power(b, (-1.0, None))),
    ca.OP_NEG: _minus,
    ca.OP_TWICE: lambda a: (2 * a[0], a[1]),
    ca.OP_POW: _power,
    ca.OP_CONSTPOW: _power,
    ca.OP_SQ: lambda a: _power(a, (2.0, None)),
    ca.OP_SQRT: lambda a: _power(a, (0.5, None)),
    ca.OP_INV: lambda a: _power(a, (-1.0, None)),
    ca.OP_FABS: _abs,
    ca.OP_FMAX: _largest,
    ca.OP_FMIN: lambda a, b: _minus(_largest(_minus(a), _minus(b))),
    ca.OP_LOG: _log,
    ca.OP_LOG1P: lambda a: _log(_sum(a, (1.0, None))),
    ca.OP_EXP: lambda a: (1.0, scip.exp(_whole(a))),
    ca.OP_SIN: lambda a: (1.0, scip.sin(_whole(a))),
    ca.OP_COS: lambda a: (1.0, scip.cos(_whole(a))),
}


def term_expressions(
    compiled: Compiled, columns: Array, solver: Any, x: list[Any], scales: Array, clock: Clock
) -> list[Any]:
    """The terms in these columns, each over its scale, where variable i is scales[i] * x[i] of
    `solver`.
    """
    with CASADI.lock:
        symbols = Symbols(compiled)
        try:
            function = ca.Function(
                "terms", [symbols.x], [ca.densify(symbols.terms(columns))]
            ).expand()
        except RuntimeError:
            raise NotApplicable(_LACKING) from None
        work = _Work(solver)
        terms = {}
        for k in range(function.n_instructions()):
            if clock.expired:
                raise NotApplicable("no time was left")
            kind = function.instruction_id(k)
            inputs = function.instruction_input(k)
            target = function.instruction_output(k)[-1]
            if kind == ca.OP_OUTPUT:
                terms[target] = _whole(
                    _product((1 / float(scales[columns[target]]), None), work[inputs[0]].node)
                )
            elif kind == ca.OP_INPUT:
                work[target] = _Slot((float(scales[inputs[1]]), x[inputs[1]]))
            elif kind == ca.OP_CONST:
                work[target] = _Slot((function.instruction_constant(k), None))
            elif kind in _OPERATIONS:
                work[target] = work.result(kind, inputs)
            else:
                raise NotApplicable(_LACKING)
    return [terms[i] for i in range(len(columns))]


@dataclass(frozen=True)
class _Slot:
    """A node, with about how many terms PySCIPOpt has for it.

    It `is_nudged` if a tiny constant was added last.
    """

    node: Node
    terms: int = 1
    is_nudged: bool = False


class _Work(dict[int, _Slot]):
    """CasADi's work vector."""

    def __init__(self, solver: Any) -> None:
        self._solver = solver

    def result(self, kind: int, inputs: list[int]) -> _Slot:
        while self._terms(kind, inputs) > _MOST_TERMS:
            self._name(max(inputs, key=lambda place: self[place].terms))
        nodes = [self[place].node for place in inputs]
        if kind == ca.OP_LOG and self[inputs[0]].is_nudged:
            nodes = [_sum(nodes[0], (_NUDGE * abs(nodes[0][0]), None))]
        is_nudged = kind == ca.OP_ADD and any(
            e is None and 0 < factor < _AS_ZERO for factor, e in nodes
        )
        return _Slot(_OPERATIONS[kind](*nodes), self._terms(kind, inputs), is_nudged)

    def _terms(self, kind: int, inputs: list[int]) -> int:
        counts = [self[place].terms for place in inputs]
        return (
            math.prod(counts)
            if kind == ca.OP_MUL
            else sum(counts) * (2 if kind in (ca.OP_FMAX, ca.OP_FMIN) else 1)
        )

    def _name(self, place: int) -> None:
        factor, expression = self[place].node
        if expression is not None:
            variable = self._solver.addVar(lb=None)
            self._solver.addCons(variable - expression == 0)
            expression = variable
        self[place] = replace(self[place], node=(factor, expression), terms=1)
