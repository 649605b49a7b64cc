"""From some entries of a CVXPY expression, one for each point, to one formula."""

from collections.abc import Callable
from functools import reduce

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.bounds.intervals import Range, nonlinear_range, reciprocal, times
from cvxevent.boxes.formulas import Affine, Formula, Operation
from cvxevent.errors import NotApplicable
from cvxevent.expressions.edges import AtEdge, edges_of
from cvxevent.expressions.kinds import kind_of
from cvxevent.expressions.layout import Layout
from cvxevent.expressions.linear import Linear
from cvxevent.expressions.maps import reduction_members, spread
from cvxevent.expressions.matrices import entry_rows
from cvxevent.expressions.rows import Rows
from cvxevent.expressions.trees import flat, reshaped, show, takes_complex

# The most nonlinear terms and rows in one model. Each costs a few passes over all the pairs.
_MOST_FORMULAS = 1000
# The atoms that `nonlinear_range` takes entry by entry.
_ENTRYWISE = {
    "Power", "abs", "huber", "exp", "log", "log1p", "logistic", "entr", "xexp", "maximum",
    "minimum", "sin", "cos", "tanh", "sinh", "asinh", "atan", "atanh", "normcdf",
}  # fmt: skip


class Translation:
    """`layout` has the design's columns. Expressions that share a term share its formula."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._rows: dict[int, Rows] = {}
        self._formulas: dict[tuple[int, bytes], Formula] = {}

    def formula(self, expr: cp.Expression, index: Array) -> Formula:
        """At point k, it is entry index[k] of `expr`, counted in column-major order."""
        index = index[:1] if (index == index[0]).all() else index
        key = id(expr), index.astype(int).tobytes()
        if key not in self._formulas:
            if len(self._formulas) > _MOST_FORMULAS:
                raise NotApplicable("it has too many terms")
            if id(expr) not in self._rows:
                self._rows[id(expr)] = Rows(expr)
            rows = self._rows[id(expr)]
            is_term = id(expr) in rows.terms and not isinstance(expr, cp.Variable)
            self._formulas[key] = (
                self._term(expr, index) if is_term else self._combination(rows, rows.picked(index))
            )
        return self._formulas[key]

    def _combination(self, rows: Rows, form: Linear) -> Formula:
        coefficients: dict[int, Array] = {}
        addends: list[Formula] = []
        for key, matrix in form.parts.items():
            term = rows.terms[key]
            if isinstance(term, cp.Variable):
                columns = enumerate(matrix.T.toarray(), self._layout.starts[key])
                coefficients |= {
                    column: _numbers(values) for column, values in columns if values.any()
                }
            else:
                addends += [
                    _scaled(self.formula(term, index), factors) for index, factors in _slots(matrix)
                ]
        if not all(np.isfinite(numbers).all() for numbers in (form.offset, *coefficients.values())):
            raise NotApplicable("its data is not finite")
        if coefficients or form.offset.any() or not addends:
            addends.append(Affine(_numbers(form.offset), coefficients))
        return _folded(_plus, addends)

    def _term(self, atom: cp.Expression, index: Array) -> Formula:
        kind = "complex" if takes_complex(atom) else kind_of(atom)
        if kind in ("max", "min"):
            members = [
                self.formula(atom.args[0], entries[index]) for entries in reduction_members(atom)
            ]
            return _folded(_larger if kind == "max" else _smaller, members)
        if kind not in (*_ENTRYWISE, "multiply", "DivExpression"):
            return self.formula(_spelled_out(atom, kind), index)
        args = [
            self.formula(arg, spread(arg.shape, atom.shape).indices[index]) for arg in atom.args
        ]
        if kind == "multiply":
            return Operation(times, args)
        if kind == "DivExpression":
            return Operation(times, [args[0], Operation(reciprocal, args[1:])])
        edges = [edge for edge in edges_of(atom) if edge.kind is not AtEdge.POLYNOMIAL]
        return Operation(lambda *ranges: nonlinear_range(atom, list(ranges)), args, edges)


def _spelled_out(atom: cp.Expression, kind: str) -> cp.Expression:
    """The same function, from sums and entrywise atoms."""
    x = atom.args[0]
    axis = getattr(atom, "axis", None)

    def total(entries: cp.Expression) -> cp.Expression:
        return reshaped(cp.sum(entries, axis=axis), atom.shape)

    if kind == "norm1":
        return total(cp.abs(x))
    if kind == "norm_inf":
        return reshaped(cp.max(cp.abs(x), axis=axis), atom.shape)
    if kind == "Pnorm" and atom.p == 2:
        return cp.sqrt(total(cp.square(x)))
    if kind == "quad_over_lin":
        return total(cp.square(x)) / atom.args[1]
    if kind == "log_sum_exp":
        return cp.log(total(cp.exp(x)))
    if kind == "QuadForm":
        return total(cp.multiply(flat(x), atom.args[1] @ flat(x)))
    if kind == "MulExpression" and x.ndim <= 2 and atom.args[1].ndim == 1:
        return sum(x[..., k] * factor for k, factor in enumerate(atom.args[1]))
    raise NotApplicable(f"there are no intervals for `{show(atom)}`")


def _slots(matrix: sp.csr_array) -> list[tuple[Array, Array]]:
    """The columns and the values of each row's first entry, of its second, and so on; padded with
    zeros.
    """
    matrix.sum_duplicates()
    rows = entry_rows(matrix)
    places = np.arange(matrix.nnz) - matrix.indptr[rows]
    shape = places.max(initial=-1) + 1, matrix.shape[0]
    if shape[0] > _MOST_FORMULAS:
        raise NotApplicable("it has too many terms")
    columns = np.full(shape, matrix.indices.max(initial=0))
    values = np.zeros(shape)
    columns[places, rows] = matrix.indices
    values[places, rows] = matrix.data
    return list(zip(columns, values, strict=True))


def _numbers(values: Array) -> Array:
    """One number, if they are all the same."""
    return np.asarray(values[0]) if (values == values[0]).all() else values


def _scaled(formula: Formula, factors: Array) -> Formula:
    factor = _numbers(factors)
    if factor.ndim or not factor:
        return Operation(times, [Affine(factor), formula], needs_args=bool(factor.all()))
    low, high = (0, 1) if factor > 0 else (1, 0)
    return (
        formula
        if factor == 1
        else Operation(lambda a: (factor * a[low], factor * a[high]), [formula])
    )


def _folded(rule: Callable[[Range, Range], Range], formulas: list[Formula]) -> Formula:
    """Two at a time, so that each rounding is relative to its own result; and as a balanced
    tree.
    """
    while len(formulas) > 1:
        pairs = [formulas[i : i + 2] for i in range(0, len(formulas), 2)]
        formulas = [reduce(lambda a, b: Operation(rule, [a, b]), pair) for pair in pairs]
    return formulas[0]


def _plus(a: Range, b: Range) -> Range:
    return a[0] + b[0], a[1] + b[1]


def _larger(a: Range, b: Range) -> Range:
    return np.maximum(a[0], b[0]), np.maximum(a[1], b[1])


def _smaller(a: Range, b: Range) -> Range:
    return np.minimum(a[0], b[0]), np.minimum(a[1], b[1])
