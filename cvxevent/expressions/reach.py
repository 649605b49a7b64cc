"""Which entries of an expression read which entries of a node inside it, as a NaN there would
spread.
"""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.axis_atom import AxisAtom
from cvxpy.atoms.elementwise.elementwise import Elementwise

from cvxevent.expressions.kinds import MOVERS, kind_of
from cvxevent.expressions.maps import is_linear, jacobians, reduction_index, spread
from cvxevent.expressions.matrices import selection

_ENTRYWISE = {"AddExpression", "NegExpression", "multiply", "DivExpression"}


def reach(expr: cp.Expression, node: cp.Expression, position: int) -> sp.csr_array:
    """A matrix of zeros and ones, with a row per entry of `expr` and a column per entry of an
    argument of `node`.
    """
    done: dict[int, sp.csr_array | None] = {id(node): _reads(node, position)}

    def visit(part: cp.Expression) -> sp.csr_array | None:
        if id(part) not in done:
            paths = [
                _reads(part, i) @ inner
                for i, arg in enumerate(part.args)
                if (inner := visit(arg)) is not None
            ]
            done[id(part)] = sum(paths[1:], paths[0]).sign() if paths else None
        return done[id(part)]

    found = visit(expr)
    return sp.csr_array((expr.size, node.args[position].size)) if found is None else found


def _reads(atom: cp.Expression, position: int) -> sp.csr_array:
    kind = kind_of(atom)
    arg = atom.args[position]
    if kind in _ENTRYWISE or isinstance(atom, Elementwise):
        return spread(arg.shape, atom.shape)
    varying = [i == position for i in range(len(atom.args))]
    if kind == "MulExpression":
        atom = atom.copy(
            [
                part if is_own else _pattern(part)
                for part, is_own in zip(atom.args, varying, strict=True)
            ]
        )
    if kind in MOVERS or (
        kind in ("MulExpression", "cumsum", "Trace") and is_linear(atom, varying)
    ):
        matrix = jacobians(atom, varying)[position]
        return matrix if sp.issparse(matrix) else sp.eye_array(arg.size, format="csr")
    if isinstance(atom, AxisAtom) and position == 0 and atom.size < arg.size:
        return selection(reduction_index(atom), atom.size).T.tocsr()
    return sp.csr_array(np.ones((atom.size, arg.size)))


def _pattern(factor: cp.Expression) -> cp.Constant:
    """A sparse factor reads the entries that it stores, and a dense one reads all."""
    is_sparse = factor.is_constant() and sp.issparse(factor.value)
    return cp.Constant(1.0 * (factor.value != 0) if is_sparse else np.ones(factor.shape))
