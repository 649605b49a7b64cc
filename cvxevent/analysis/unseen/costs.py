"""The objective as a mean over the samples, so that it can be taken over any others."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cvxevent.analysis.unseen.resample import Resampling
from cvxevent.arrays import Array
from cvxevent.expressions.kinds import kind_of
from cvxevent.expressions.linear import Lowering
from cvxevent.expressions.probes import by_point, stride_of
from cvxevent.expressions.trees import evaluate, nodes, rewrite, substitute


@dataclass(frozen=True)
class _Term:
    """Each sample pays `prices` for its own entries of `table`."""

    table: cp.Expression
    stride: int
    prices: Array


@dataclass(frozen=True)
class MeanCost:
    """The objective at the design: `fixed`, and the weighted mean of what each of `size`
    samples pays.
    """

    fixed: float
    terms: list[_Term]
    size: int

    @staticmethod
    def of(objective: cp.Expression, part: Resampling) -> "MeanCost | None":
        """None if it is no such mean, as a maximum over the samples is not."""
        objective = substitute(objective, part.fixed.known())
        leaves = {id(leaf) for leaf, _ in part.leaves}
        size = part.samples.size
        tables: list[tuple[cp.Expression, int, cp.Variable]] = []

        def stand_in(node: cp.Expression) -> cp.Expression | None:
            if leaves.isdisjoint(map(id, nodes(node))):
                return node
            stride = stride_of(node, part.leaves, size) if node.size % size == 0 else None
            if isinstance(stride, int):
                variable = cp.Variable(node.shape)
                tables.append((node, stride, variable))
                return variable
            total = _as_sum(node)
            return None if total is None else rewrite(total, stand_in)

        form = Lowering().lower(rewrite(objective, stand_in))
        if not set(form.parts) <= {id(variable) for _, _, variable in tables}:
            return None
        terms = []
        for table, stride, variable in (entry for entry in tables if id(entry[2]) in form.parts):
            paid = by_point(
                form.parts[id(variable)].toarray().reshape(table.shape, order="F"), size, stride
            )
            prices = paid.sum(axis=0)
            if not any(
                np.allclose(paid, np.outer(w, prices), 1e-9, 0)
                for w in (part.samples.weights, [1 / size] * size)
            ):
                return None
            terms.append(_Term(table, stride, prices))
        return MeanCost(float(form.offset[0]), terms, size)

    @property
    def has_choices(self) -> bool:
        return any(not term.table.is_constant() for term in self.terms)

    def by_sample(self, known: dict[int, Array]) -> Array:
        """`known` has the new samples, and the values of their own variables."""
        known = dict(known)
        paid = (
            by_point(evaluate(term.table, known), self.size, term.stride) @ term.prices
            for term in self.terms
        )
        return sum(paid, np.zeros(self.size))

    def total(self, known: dict[int, Array]) -> cp.Expression:
        """What all the samples pay together, for a solver."""
        total = cp.Constant(0.0)
        for term in self.terms:
            prices = np.repeat(term.prices.reshape(-1, 1, term.stride), self.size, axis=1).reshape(
                term.table.shape
            )
            total = total + cp.sum(cp.multiply(prices, substitute(term.table, known)))
        return total


def _as_sum(atom: cp.Expression) -> cp.Expression | None:
    """The same, with the sum that the atom hides written out."""
    if getattr(atom, "axis", None) is not None:
        return None
    if kind_of(atom) == "quad_over_lin" and atom.args[1].is_constant():
        return cp.sum(cp.square(atom.args[0])) / atom.args[1]
    return cp.sum(cp.abs(atom.args[0])) if kind_of(atom) == "norm1" else None
