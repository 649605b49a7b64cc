"""A task as sparse matrices over its variables and its nonlinear terms."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.backends.base import Task
from cvxevent.backends.epigraph import DOWN, NEITHER, Epigraphs
from cvxevent.bounds.bound_rows import BoundRows
from cvxevent.errors import NotApplicable, Undefined
from cvxevent.expressions.kinds import kind_of
from cvxevent.expressions.layout import Layout
from cvxevent.expressions.leaves import STRUCTURED
from cvxevent.expressions.linear import Linear, Lowering
from cvxevent.expressions.maps import reduction_index
from cvxevent.expressions.point import Point
from cvxevent.expressions.system import Comparison, System, by_constraint, comparisons
from cvxevent.expressions.trees import evaluate, show


class Compiled:
    """Minimise cost @ t + constant subject to lo <= matrix @ t <= hi and lb <= x <= ub.

    The vector t is the n variables x followed by the nonlinear terms. The switched rows come last,
    with limits for `upper` = 0. A row on one variable alone has become a bound, unless `keep_rows`.
    Without `keep_sums`, running sums become balance equations, from which a solver derives far
    stronger cuts. `outputs` are further expressions to lower on the same terms.
    """

    def __init__(
        self,
        task: Task,
        *,
        keep_parameters: bool = False,
        keep_rows: bool = False,
        keep_norms: bool = False,
        keep_sums: bool = True,
        outputs: Sequence[cp.Expression] = (),
    ) -> None:
        self.task = task
        self.lowering = Lowering(task.cache, keep_parameters)
        epigraphs = Epigraphs(keep_norms, keep_sums)
        rows, objective, switched = self._smoothed(task, epigraphs)
        self._own_start = epigraphs.start
        self.ordinary = rows
        every_row = [*rows, *map(Comparison, switched)]
        system = System(every_row, self.lowering, task.variables, [objective, *outputs])
        goal, *self.outputs = system.others
        self.variables = system.variables
        self.nonlinear = system.nonlinear
        self.layout = system.layout
        self.n = system.n
        self.columns = columns = Layout(self.variables)
        self.lb, self.ub = columns.bounds()
        self.integer = columns.integer()
        cost, constant = self.layout.stack([goal])
        self.cost = cost.toarray()[0]
        self.constant = float(constant[0])
        self.n_switched = sum(expr.size for expr in switched)
        self._check_numbers(system.matrix, system.offset)

        hi = -system.offset
        lo = np.where(system.is_equality, hi, -np.inf)
        count = 0 if keep_rows else len(hi) - self.n_switched
        self._bound_rows = BoundRows(system.matrix, (lo, hi), count, self.lb, self.ub, self.integer)
        self._kept = self._bound_rows.kept
        self.matrix = system.matrix[self._kept]
        self.lo = lo[self._kept]
        self.hi = hi[self._kept]
        self.n_fixed = len(self._kept) - self.n_switched

    @staticmethod
    def _smoothed(
        task: Task, epigraphs: Epigraphs
    ) -> tuple[list[Comparison], cp.Expression, list[cp.Expression]]:
        """The ordinary rows, the objective and the switched rows, with epigraphs for their
        kinks.
        """
        rows = []
        constraints = list(task.constraints)
        for variable in task.variables:
            special = [
                name for name in STRUCTURED if variable.attributes[name] and name != "symmetric"
            ]
            if special:
                raise NotApplicable(
                    f"Variable `{variable.name()}` is {special[0]}, which only CVXPY's own "
                    "solvers take. Keep the model DCP, or write the structure with ordinary "
                    "variables."
                )
            if variable.attributes["symmetric"]:
                constraints.append(cp.upper_tri(variable - variable.T) == 0)
        switched = [epigraphs.smooth(expr, DOWN) for expr in task.switched]
        objective = epigraphs.smooth(task.objective, DOWN)
        for constraint in constraints:
            compared = comparisons([constraint])
            if not compared:
                raise NotApplicable(
                    f"Cannot translate the {type(constraint).__name__} constraint "
                    f"`{show(constraint)}` for a nonlinear solver. Write it with <=, >= or "
                    "==, or keep the model DCP."
                )
            (row,) = compared
            rows.append(
                row._replace(h=epigraphs.smooth(row.h, NEITHER if row.is_equality else DOWN))
            )
        for constraint in epigraphs.constraints:
            is_equality = isinstance(constraint, cp.constraints.Equality)
            rows.append(Comparison(constraint.expr, is_equality, constraint))
        return rows, objective, switched

    def _check_numbers(self, matrix: sp.csr_array, offset: Array) -> None:
        bad = np.isnan(offset) | ~np.isfinite(abs(matrix) @ np.ones(matrix.shape[1]))
        if bad.any() or not np.isfinite(self.cost).all():
            where = self._describe(int(np.argmax(bad))) if bad.any() else "the objective"
            raise Undefined(
                f"The data of {where} holds NaN or inf. Check its constants and Parameters."
            )

    def _describe(self, row: int) -> str:
        switched = self.task.switched
        ends = np.cumsum([h.size for h, _, _ in self.ordinary] + [e.size for e in switched])
        place = int(np.searchsorted(ends, row, side="right"))
        if place < len(self.ordinary):
            return f"constraint `{show(self.ordinary[place].source)}`"
        return f"constraint `{show(switched[place - len(self.ordinary)])} <= 0`"

    def describe_row(self, row: int) -> str:
        return self._describe(int(self._kept[row]))

    def limits(self, upper: Array | None) -> Array:
        """`hi`, with the switched rows at `upper`."""
        return (
            self.hi if upper is None else self.hi + np.concatenate([np.zeros(self.n_fixed), upper])
        )

    def vector(self, point: Point) -> Array:
        """The point as x, with NaN where it has no value."""
        return self.columns.vector((self._own_start | point).known())

    def point(self, x: Array) -> Point:
        """x as a point, rounded and clipped to the bounds."""
        x = np.clip(np.where(self.integer, np.round(x), x), self.lb, self.ub) + 0.0
        return self.columns.point(x)

    def duals(self, of_rows: Array, of_bounds: Array) -> dict[int, Array]:
        """Each constraint's multipliers, from those of the rows and bounds (positive at an upper
        limit).
        """
        return by_constraint(self.ordinary, self._bound_rows.multipliers(of_rows, of_bounds))

    def quadratic_split(self) -> tuple[sp.csr_array, Array, float]:
        """(P, q, r) with objective x'Px / 2 + q @ t + r, having moved squares of affine expressions
        into P.
        """
        hessian = sp.csr_array((self.n, self.n))
        q = self.cost.copy()
        r = self.constant
        for term in self.nonlinear:
            span = self.layout.span(term)
            if not (q[span].any() and is_square(term)):
                continue
            weights = _square_weights(term, q[span])
            inner: Linear = self.lowering.lower(term.args[0])
            a, b = self.layout.stack([inner])
            if a[:, self.n :].nnz == 0:
                a = a[:, : self.n]
                hessian = hessian + 2 * (a.T @ weights @ a)
                q[span] = 0.0
                q[: self.n] += 2 * (a.T @ (weights @ b))
                r += float(b @ (weights @ b))
        return sp.csr_array(hessian), q, r


def is_square(term: cp.Expression) -> bool:
    """Whether each of its entries is a quadratic form in its first argument."""
    kind = kind_of(term)
    if kind == "Power":
        return bool(term.p.value == 2)
    return kind in ("quad_over_lin", "QuadForm") and term.args[1].is_constant()


def _square_weights(term: cp.Expression, cost: Array) -> sp.csr_array:
    """W such that cost @ term == y'Wy for a square's first argument y."""
    kind = kind_of(term)
    if kind == "Power":
        return sp.diags_array(cost, format="csr")
    if kind == "quad_over_lin":
        return sp.diags_array(
            cost[reduction_index(term)] / evaluate(term.args[1]).item(), format="csr"
        )
    form = sp.csr_array(term.args[1].value)
    return cost[0] * (form + form.T) / 2
