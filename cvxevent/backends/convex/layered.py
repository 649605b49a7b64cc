"""Keep the curved part of a convex model compiled from one solve to the next."""

from collections.abc import Iterator
from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.backends.base import MOST_PARAMETERS, Shelf, Task
from cvxevent.backends.compiled import Compiled
from cvxevent.backends.convex.compile import ConicSource, compile_linear, finished
from cvxevent.backends.convex.form import Answer, StandardForm
from cvxevent.expressions.leaves import STRUCTURED
from cvxevent.expressions.maps import is_linear, kind_of
from cvxevent.expressions.trees import parameters_of, rewrite, selection, sides

_KINKS = ("maximum", "minimum", "max", "min")


def _summands(expr: cp.Expression) -> Iterator[cp.Expression]:
    if kind_of(expr) == "AddExpression":
        yield from (term for arg in expr.args for term in _summands(arg))
    else:
        yield expr


def _is_flat(constraint: cp.Constraint) -> bool:
    return sides(constraint) is not None and all(arg.is_affine() for arg in constraint.args)


def _curved_atoms(roots: list[cp.Expression]) -> list[cp.Expression]:
    """The topmost atoms that are not piecewise linear."""
    found: dict[int, cp.Expression] = {}

    def note(node: cp.Expression) -> cp.Expression | None:
        if node.is_pwl():
            return node
        if kind_of(node) in _KINKS or is_linear(node, [not arg.is_constant() for arg in node.args]):
            return None
        return found.setdefault(id(node), node)

    for root in roots:
        rewrite(root, note)
    return list(found.values())


class _Core:
    """Some costs and constraints, and a variable on the far side of each atom. No `source` unless they are DPP."""

    def __init__(self, costs: list[cp.Expression], constraints: list[cp.Constraint], atoms: list[cp.Expression]):
        self.stand_ins = {id(atom): cp.Variable(atom.shape) for atom in atoms}
        links = [a <= t if a.is_convex() else t <= a for a, t in zip(atoms, self.stand_ins.values(), strict=True)]
        task = Task(sum(costs, cp.Constant(0.0)), constraints + links)
        entries = sum(parameter.size for parameter in parameters_of(task.objective, *task.constraints))
        pays = entries <= MOST_PARAMETERS and task.as_problem().is_dpp()
        self._source, self._is_new = ConicSource(task, is_parametric=True) if pays else None, True

    def source(self) -> ConicSource | None:
        """At the present values of the Parameters."""
        if self._source is not None and not self._is_new:
            self._source.refresh()
        self._is_new = False
        return self._source


class LayeredSource:
    """A task's curved part, which CVXPY compiles once for all values of the Parameters, under its linear rows.

    Those differ from one solve to the next, as each M and each pattern does, and need no compiler.
    """

    def __init__(self, task: Task, core: ConicSource, rows: Compiled) -> None:
        self._core, self._rows, self._inner = core, rows, (inner := core.form)
        self.variables, self.spans, n = task.variables, dict(core.spans), inner.n
        for variable in rows.variables:
            if id(variable) not in self.spans:
                self.spans[id(variable)], n = slice(n, n + variable.size), n + variable.size
        self._columns = columns = np.concatenate([np.r_[self.spans[id(v)]] for v in rows.variables])
        form = inner.widened(n)
        form.lb[columns], form.ub[columns] = (
            np.maximum(form.lb[columns], rows.lb),
            np.minimum(form.ub[columns], rows.ub),
        )
        form.integer[columns] |= rows.integer
        matrix = sp.vstack([form.matrix, rows.matrix @ selection(columns, n)], format="csr")
        form.cost[columns] += rows.cost
        lo, hi = np.append(form.lo, rows.lo), np.append(form.hi, rows.hi)
        form = replace(form, constant=form.constant + rows.constant, matrix=matrix, lo=lo, hi=hi)
        self.form = finished(form, task, self.spans)

    @staticmethod
    def of(task: Task, shelf: Shelf) -> "LayeredSource | None":
        """None unless all that is curved in the task is the user's own, and DPP."""
        costs = [term for term in _summands(task.objective) if not term.is_affine()]
        own = [c for c in task.constraints if not _is_flat(c) and (shelf.lasts(c) or sides(c) is None)]
        owned = set(map(id, own))
        others = [c for c in task.constraints if id(c) not in owned]
        atoms = _curved_atoms([*(arg for c in others for arg in c.args), *task.switched])
        if not shelf.lasts(*costs, *own, *atoms) or any(v.attributes[k] for v in task.variables for k in STRUCTURED):
            return None
        key = tuple(tuple(map(id, items)) for items in (costs, own, atoms))
        core = shelf.get(key, lambda: _Core(costs, own, atoms))
        if (source := core.source()) is None or not 0 < len(source.spans) == len(source.variables):
            return None
        constraints, switched = (
            [rewrite(item, lambda node: core.stand_ins.get(id(node))) for item in items]
            for items in (others, task.switched)
        )
        # The rows need a variable, even if there are none.
        cost = sum((term for term in _summands(task.objective) if term.is_affine()), 0 * cp.sum(source.variables[0]))
        rows = compile_linear(Task(cost, constraints, switched))
        return None if rows is None else LayeredSource(task, source, rows)

    def load(self, x: Array) -> None:
        x = np.clip(x, self.form.lb, self.form.ub)
        self._core.load(x[: self._inner.n])
        self._rows.load(x[self._columns])

    def duals(self, answer: Answer, form: StandardForm) -> dict[int, Array]:
        assert answer.of_rows is not None
        rows, columns, (height, n) = self._rows, self._columns, self._inner.matrix.shape
        of_bounds = -form.reduced_costs(answer)
        # A bound's multiplier goes to the layer that set it.
        is_theirs = np.where(of_bounds[columns] > 0, rows.ub <= form.ub[columns], rows.lb >= form.lb[columns])
        theirs = np.where(is_theirs, of_bounds[columns], 0.0)
        of_bounds[columns] -= theirs
        own = self._core.duals_from(replace(answer, x=answer.x[:n]), of_bounds[:n])
        return own | rows.duals(np.pad(answer.of_rows[height : height + rows.n_fixed], (0, rows.n_switched)), theirs)
