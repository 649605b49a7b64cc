"""Tasks that need not be DCP, on Ipopt or Bonmin."""

from contextlib import suppress
from functools import partial

import casadi as ca
import numpy as np

from cvxevent.arrays import Array
from cvxevent.backends.base import Outcome, Settings, Status
from cvxevent.backends.casadi.ipopt import CASADI, Ipopt, Iterate
from cvxevent.backends.casadi.linear_steps import LinearSteps
from cvxevent.backends.casadi.symbols import Symbols
from cvxevent.backends.casadi.tree import LocalTree
from cvxevent.backends.compiled import Compiled
from cvxevent.errors import Undefined
from cvxevent.expressions.point import Point
from cvxevent.expressions.trees import show


def starting_vector(compiled: Compiled, point: Point) -> Array:
    """The point's values, or 0 where it has none, within the bounds."""
    return np.clip(np.nan_to_num(compiled.vector(point)), compiled.lb, compiled.ub)


class NonlinearProgram:
    resolves = 45
    is_reduced = False

    def __init__(
        self, compiled: Compiled, solver: str, settings: Settings, repeated: bool = False
    ) -> None:
        self._compiled = compiled
        self.solver = solver
        self._settings = settings
        self._branches = solver == "IPOPT" and bool(compiled.integer.any())
        # A function may be undefined at an integer that is tried, and then Bonmin kills the
        # process.
        self._symbols = symbols = Symbols(compiled, total=bool(compiled.integer.any()))
        rows, jacobian = symbols.rows()
        objective = symbols.objective()
        nlp = {"x": symbols.x, "p": symbols.p, "f": objective, "g": rows}
        integer = compiled.integer if solver == "BONMIN" else None
        self._ipopt = Ipopt(nlp, settings, jacobian, integer)
        outputs = [rows, jacobian, nlp["f"], ca.gradient(nlp["f"], symbols.x)]
        self._at = ca.Function("at", [symbols.x, nlp["p"]], outputs)
        self._steps: LinearSteps | None = None
        if (
            repeated
            and solver == "IPOPT"
            and not self._branches
            and compiled.n_switched > 0
            and not settings.options
        ):
            bounds = compiled.lb, compiled.ub
            self._steps = LinearSteps(
                self._at, symbols.parameter_values(), bounds, compiled.lo, settings
            )

    def roughly(self, upper: Array, start: Outcome, above: float) -> tuple[Outcome, float] | None:
        compiled = self._compiled
        if self._steps is None or start.warm is None:
            return None
        found = self._steps.roughly(start.warm.x, compiled.limits(upper), above)
        if not found:
            return None
        iterate, value = found
        assert iterate.of_rows is not None
        multipliers = iterate.of_rows[compiled.n_fixed :]
        point = compiled.point(iterate.x)
        return Outcome("stopped", multipliers=multipliers, warm=iterate, point=point), value

    def solve(self, upper: Array | None = None, start: Outcome | None = None) -> Outcome:
        compiled = self._compiled
        p = self._symbols.parameter_values()
        limits = compiled.limits(upper)
        run = partial(self._run, p=p, limits=(compiled.lo, limits))
        start = start or Outcome.at(Point())
        with CASADI.lock:
            old = start.warm or Iterate(self._defined_start(start.point, p))
        status: Status
        nearer, is_solution = (
            (None, False) if self._steps is None else self._steps.follow(old, limits)
        )
        old = nearer or old
        of_rows = None if old.of_rows is None else np.where(np.isfinite(limits), old.of_rows, 0.0)
        status, found, detail = (
            ("solved", old, "") if is_solution else run(Iterate(old.x, old.of_bounds, of_rows))
        )
        outcome = Outcome(status, warm=found, detail=detail)
        if outcome.has_point:
            outcome.point = compiled.point(found.x)
        if found.of_rows is not None and found.of_bounds is not None and status == "solved":
            outcome.multipliers = found.of_rows[compiled.n_fixed :]
            outcome.duals = partial(compiled.duals, found.of_rows, found.of_bounds)
        return outcome

    def _run(
        self, start: Iterate, p: Array, limits: tuple[Array, Array]
    ) -> tuple[Status, Iterate, str]:
        compiled = self._compiled
        if not self._branches:
            return self._ipopt.solve(start, p, (compiled.lb, compiled.ub), limits)

        def relax(parent: Iterate, bounds: tuple[Array, Array]) -> tuple[Status, Iterate, str]:
            warm = self._ipopt.solve(parent, p, bounds, limits)
            is_final = (
                parent.of_rows is None
                or warm[0] == "solved"
                or warm[2] == "Infeasible_Problem_Detected"
            )
            return warm if is_final else self._ipopt.solve(Iterate(parent.x), p, bounds, limits)

        status, found, detail = LocalTree(relax, compiled.integer, self._settings).solve(
            start, compiled.lb, compiled.ub
        )
        return status, Iterate(np.where(compiled.integer, found.x.round(), found.x)), detail

    def _defined_start(self, given: Point, p: Array) -> Array:
        """If the model has a kink or a pole at the start, the unset entries move off it; and
        failing that, all.
        """
        compiled = self._compiled
        x = starting_vector(compiled, given)
        is_unset = np.isnan(compiled.vector(given))
        steps = (
            np.random.default_rng(0).uniform(0.5, 1, len(x))
            * np.minimum(compiled.ub - compiled.lb, 1.0)
            / 2
        )
        moved = np.where(x + steps <= compiled.ub, x + steps, x - steps)
        for start in (x, np.where(is_unset, moved, x)):
            with suppress(Undefined):
                self._check_start(start, p)
                return start
        self._check_start(moved, p)
        return moved

    def _check_start(self, x: Array, p: Array) -> None:
        compiled = self._compiled
        # Ipopt first moves the start this far inside the bounds.
        push = 1e-2 * np.minimum(np.maximum(1, abs(x)), compiled.ub - compiled.lb)
        rows, jacobian, value, gradient = self._at(
            np.clip(x, compiled.lb + push, compiled.ub - push), p
        )
        free = compiled.lb < compiled.ub
        bad = ~np.isfinite(rows.full().ravel())
        if not jacobian.is_regular():
            slopes = jacobian.sparse().tocoo()
            bad[slopes.row[~np.isfinite(slopes.data) & free[slopes.col]]] = True
        if bad.any():
            where = compiled.describe_row(int(np.argmax(bad)))
        elif not np.isfinite(float(value)) or not np.isfinite(gradient.full().ravel()[free]).all():
            where = f"the objective `{show(compiled.task.objective)}`"
        else:
            # The start alone may be a flat spot.
            nearby = np.clip(
                x + np.where(x + 1 <= compiled.ub, 1, -1), compiled.lb + push, compiled.ub - push
            )
            self._ipopt.scale_objective(
                np.hstack([gradient.full(), self._at(nearby, p)[3].full()])[free]
            )
            return
        raise Undefined(
            f"At the starting point, {where} or its derivative is NaN or infinite. Set each "
            "variable's `.value` to a start inside the domain (unset ones start at 0), or give it "
            "bounds that keep it there."
        )
