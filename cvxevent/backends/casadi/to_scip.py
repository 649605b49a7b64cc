"""CasADi's expressions as SCIP's. Each node is a number times an expression of size about 1, whatever the units."""

import math
from collections.abc import Callable
from typing import Any

import casadi as ca
import pyscipopt as scip

from cvxevent.arrays import Array
from cvxevent.backends.casadi.ipopt import CASADI
from cvxevent.backends.casadi.symbols import Symbols
from cvxevent.backends.compiled import Compiled
from cvxevent.errors import NotApplicable

# A factor and an expression. A constant has no expression.
Node = tuple[float, Any]

_LACKING = "the model has a function that SCIP lacks"


def _whole(node: Node) -> Any:
    return node[0] if node[1] is None else node[0] * node[1]


def _unit(node: Node) -> Node:
    """With a factor that is positive."""
    return (-node[0], -node[1]) if node[0] < 0 else node


def _sum(a: Node, b: Node) -> Node:
    size = max(abs(a[0]), abs(b[0]))
    # CasADi's side keeps a logarithm or a norm defined at 0 by a tiny constant.
    parts = [_whole((factor / size, e)) for factor, e in (a, b) if e is not None or abs(factor) > 1e-50 * size]
    return size, sum(parts[1:], parts[0])


def _product(a: Node, b: Node) -> Node:
    return a[0] * b[0], b[1] if a[1] is None else a[1] if b[1] is None else a[1] * b[1]


def _power(a: Node, p: Node) -> Node:
    if p[1] is not None:
        raise NotApplicable("an exponent is a variable")
    factor, base = a if p[0] == round(p[0]) or a[1] is None else _unit(a)
    return factor ** p[0], None if base is None else scip.scip.buildGenExprObj(base) ** p[0]


def _minus(a: Node) -> Node:
    return -a[0], a[1]


def _abs(a: Node) -> Node:
    return abs(a[0]), abs(a[1])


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


def term_expressions(compiled: Compiled, columns: Array, x: list[Any], scales: Array) -> list[Any]:
    """The terms in these columns, each over its scale, where variable i is scales[i] * x[i]."""
    with CASADI.lock:
        symbols = Symbols(compiled)
        try:
            function = ca.Function("terms", [symbols.x], [ca.densify(symbols.terms(columns))]).expand()
        except RuntimeError:
            raise NotApplicable(_LACKING) from None
        work: dict[int, Node] = {}
        terms = {}
        for k in range(function.n_instructions()):
            kind, inputs = function.instruction_id(k), function.instruction_input(k)
            target = function.instruction_output(k)[-1]
            if kind == ca.OP_OUTPUT:
                terms[target] = _whole(_product((1 / float(scales[columns[target]]), None), work[inputs[0]]))
            elif kind == ca.OP_INPUT:
                work[target] = float(scales[inputs[1]]), x[inputs[1]]
            elif kind == ca.OP_CONST:
                work[target] = function.instruction_constant(k), None
            elif kind in _OPERATIONS:
                work[target] = _OPERATIONS[kind](*(work[i] for i in inputs))
            else:
                raise NotApplicable(_LACKING)
    return [terms[i] for i in range(len(columns))]
