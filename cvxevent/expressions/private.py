"""Every use of a CVXPY private. tests/test_private.py names each, so that an upgrade fails there first."""

from collections.abc import Callable, Iterable
from typing import Any

import cvxpy as cp
from cvxpy.lin_ops import lin_utils
from cvxpy.problems.problem_form import ProblemForm
from cvxpy.reductions.eliminate_pwl.canonicalizers import CANON_METHODS
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers import defines
from cvxpy.reductions.solvers.conic_solvers.scip_conif import SCIP

from cvxevent.expressions.trees import nodes


def set_outcome(problem: cp.Problem, status: str | None, value: float | None) -> None:
    """Set `problem.status` and `problem.value`, which are read-only."""
    problem._status, problem._value = status, value
    values = {variable.id: variable.value for variable in problem.variables()}
    problem._solution = None if status is None else Solution(status, value, values, {}, {})


def reserve_ids(roots: Iterable[Any]) -> None:
    """Keep new CVXPY objects from taking the ids of unpickled ones; a fresh process counts from 1."""
    used = max((getattr(node, "id", 0) for node in nodes(*roots)), default=0)
    lin_utils.ID_COUNTER.count = max(lin_utils.ID_COUNTER.count, used + 2)


def linear_epigraph(atom: cp.Expression, args: list[cp.Expression]) -> tuple[cp.Expression, list[Any]] | None:
    """CVXPY's epigraph (or hypograph) of a piecewise-linear atom; None for other atoms."""
    method = CANON_METHODS.get(type(atom))
    return None if method is None else method(atom, args)


def cones_of(problem: cp.Problem) -> tuple[set[str], bool]:
    """The names of the cones that a DCP problem needs, and whether its objective is quadratic."""
    form = ProblemForm(problem, eval_params=True)
    return {cone.__name__ for cone in form.cones(quad_obj=True)}, form.has_quadratic_objective()


def installed_solvers() -> list[str]:
    """As cp.installed_solvers(), without trying every import again."""
    return list(defines.INSTALLED_SOLVERS)


def can_solve(solver: str, problem: cp.Problem) -> bool:
    form = ProblemForm(problem, eval_params=True)
    interfaces = (defines.SOLVER_MAP_CONIC.get(solver), defines.SOLVER_MAP_QP.get(solver))
    return any(interface is not None and interface.can_solve(form) for interface in interfaces)


def extended_scip(extend: Callable[[Any, Callable[[cp.Variable], list[Any]]], None]) -> Any:
    """CVXPY's SCIP interface, calling `extend(model, columns_of)` once the model is built."""

    class ExtendedScip(SCIP):
        def name(self) -> str:
            return "SCIP_EXTENDED"

        def add_model_soc_constr(self, model: Any, variables: Any, rows: range, A: Any, b: Any) -> Any:
            # CVXPY scans the whole matrix once per cone; hand it only the cone's rows.
            if not hasattr(self, "by_row"):
                self.by_row = A.tocsr()
            part = self.by_row[rows.start : rows.stop].tocoo()
            entries = {(rows.start + i, j): v for i, j, v in zip(part.row, part.col, part.data, strict=True)}
            return super().add_model_soc_constr(model, variables, rows, entries, b)

        def _solve(self, model: Any, variables: list[Any], constraints: Any, data: Any, dims: Any) -> Any:
            first = data[cp.settings.PARAM_PROB].var_id_to_col
            extend(model, lambda variable: variables[first[variable.id] : first[variable.id] + variable.size])
            return super()._solve(model, variables, constraints, data, dims)

    return ExtendedScip()
