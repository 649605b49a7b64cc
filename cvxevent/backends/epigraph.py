"""Replace nonsmooth atoms by new variables and smooth constraints, wherever their position allows
it.
"""

import cvxpy as cp
import numpy as np

from cvxevent.errors import NotApplicable
from cvxevent.expressions.deadline import check_time
from cvxevent.expressions.imaginary import real_form
from cvxevent.expressions.kinds import LOGIC, kind_of
from cvxevent.expressions.maps import is_linear
from cvxevent.expressions.point import Point
from cvxevent.expressions.private import linear_epigraph, linear_logic
from cvxevent.expressions.trees import monotonicity, reshaped, show, takes_complex, with_args

# Which way the problem pushes an expression. Replacing it by a bound on the other side loses
# nothing.
DOWN = 1
NEITHER = 0
UP = -1


class Epigraphs:
    """Rewrites expressions, and collects the constraints that define the new variables."""

    def __init__(self, keep_norms: bool, keep_sums: bool) -> None:
        # A 2-norm needs an epigraph only for a solver that takes its derivative.
        self._keeps_norms = keep_norms
        # If not, even a short running sum gets variables, and an equation for each step.
        self._keeps_sums = keep_sums
        self.constraints: list[cp.Constraint] = []
        self.start = Point()  # For the new variables that a local solver must not start at 0.
        self._done: dict[tuple[int, int], tuple[cp.Expression, cp.Expression]] = {}

    def smooth(self, expr: cp.Expression, push: int) -> cp.Expression:
        if (id(expr), push) not in self._done:
            check_time()
            self._done[id(expr), push] = expr, self._smooth(expr, push)
        return self._done[id(expr), push][1]

    def _smooth(self, expr: cp.Expression, push: int) -> cp.Expression:
        if not expr.args or expr.is_constant() or not hasattr(expr, "is_incr"):
            return expr
        if takes_complex(expr):
            real = real_form(expr)
            if real is None:
                raise NotApplicable(
                    f"`{show(expr)}` is on complex numbers, which only CVXPY's own solvers take. "
                    "Keep the model DCP, or write it with the real and imaginary parts."
                )
            return self.smooth(real, push)
        kind = kind_of(expr)
        if kind in LOGIC:
            value, rows = linear_logic(expr, [self.smooth(arg, NEITHER) for arg in expr.args])
            self.constraints += rows
            return value
        args = [self.smooth(arg, push * _slope(expr, i)) for i, arg in enumerate(expr.args)]
        allowed = expr.is_atom_convex() if push == DOWN else push == UP and expr.is_atom_concave()
        if kind == "cumsum":
            allowed = not (self._keeps_sums and is_linear(expr, [True]))
        if allowed and kind == "Pnorm" and expr.p == 2 and not self._keeps_norms:
            return self._norm(expr, args[0])
        found = linear_epigraph(expr, args) if allowed else None
        if found is not None:
            self.constraints += found[1]
            return reshaped(found[0], expr.shape)
        return with_args(expr, args)

    def _norm(self, norm: cp.Expression, x: cp.Expression) -> cp.Expression:
        # |x|² / t <= t is convex and smooth for t > 0, even where the norm has its kink at x = 0.
        t = cp.Variable(norm.shape, bounds=[1e-9, None])
        self.start |= Point([(t, np.ones(norm.shape))])
        self.constraints.append(
            cp.sum(cp.square(x), axis=norm.axis, keepdims=norm.keepdims) / t <= t
        )
        return t


def _slope(atom: cp.Expression, position: int) -> int:
    arg = atom.args[position]
    if arg.is_affine():
        return 0
    has_pole = (kind_of(atom) == "DivExpression" and position == 1) or (
        kind_of(atom) == "Power" and atom.p.value < 0
    )
    if has_pole and not arg.is_nonneg() and not atom.is_dcp():
        return 0
    return monotonicity(atom, position)
