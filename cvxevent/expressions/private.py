"""Every use of a CVXPY private. tests/expressions/test_private.py names each, so that an upgrade
fails there first.
"""

import inspect
from collections.abc import Iterable
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.lin_ops import lin_utils
from cvxpy.problems.problem import SolverStats
from cvxpy.problems.problem_form import ProblemForm
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS as CONE_METHODS
from cvxpy.reductions.eliminate_pwl.canonicalizers import CANON_METHODS
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers import defines
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL

from cvxevent.arrays import Array
from cvxevent.errors import NotApplicable
from cvxevent.expressions.imaginary import without_complex_divisors
from cvxevent.expressions.kinds import kind_of
from cvxevent.expressions.trees import holds_complex, nodes, rewrite

# From here on, the compiler of CVXPY 1.10 is avoided: its time and memory can grow with the square
# of the number of variables.
_MANY_VARIABLES = 5000


def set_outcome(problem: cp.Problem, status: str | None, value: float | None) -> None:
    """Set `problem.status` and `problem.value`, which are read-only."""
    problem._status = status
    problem._value = value
    values = {variable.id: variable.value for variable in problem.variables()}
    problem._solution = None if status is None else Solution(status, value, values, {}, {})


def set_solver_stats(problem: cp.Problem, solver: str | None, seconds: float, extra: Any) -> None:
    problem._solver_stats = SolverStats(solver, solve_time=seconds, extra_stats=extra)


def solve_arguments(args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
    """Those of a call of `Problem.solve`, all by name."""
    names = list(inspect.signature(cp.Problem._solve).parameters)[1:] if args else []
    return dict(**dict(zip(names, args, strict=False)), **kwargs)


def reserve_ids(roots: Iterable[Any]) -> None:
    """Keep new CVXPY objects from taking the ids of unpickled ones; a fresh process counts from
    1.
    """
    used = max((getattr(node, "id", 0) for node in nodes(*roots)), default=0)
    # Writing it in any case could undo another thread's step.
    if lin_utils.ID_COUNTER.count <= used:
        lin_utils.ID_COUNTER.count = used + 2


def linear_epigraph(
    atom: cp.Expression, args: list[cp.Expression]
) -> tuple[cp.Expression, list[Any]] | None:
    """CVXPY's epigraph (or hypograph) of a piecewise-linear atom; None for other atoms."""
    method = CANON_METHODS.get(type(atom))
    if method is None:
        return None
    blanks = [arg if arg.is_constant() else _blank_like(arg) for arg in args]
    value, rows = method(atom.copy(blanks), blanks)
    arg_of = {id(blank): arg for blank, arg in zip(blanks, args, strict=True)}
    value, *rows = (rewrite(item, lambda node: arg_of.get(id(node))) for item in (value, *rows))
    return value, rows


def _blank_like(expr: cp.Expression) -> cp.Variable:
    """CVXPY seeds its new variables from the values of the old, and raises on some shapes and on
    NaN. So it is only shown variables that have none.
    """
    if expr.is_nonneg():
        return cp.Variable(expr.shape, nonneg=True)
    return cp.Variable(expr.shape, nonpos=expr.is_nonpos())


def _without_values(problem: cp.Problem) -> cp.Problem:
    """The same to CVXPY, which goes by its own ids; see `_blank_like`."""
    twins = {
        id(v): cp.Variable(v.shape, v.name(), var_id=v.id, **v.attributes)
        for v in problem.variables()
        if v.value is not None
    }
    if not twins:
        return problem
    parts = (problem.objective, *problem.constraints)
    goal, *rules = (rewrite(part, lambda node: twins.get(id(node))) for part in parts)
    return cp.Problem(goal, rules)


def linear_logic(atom: cp.Expression, args: list[cp.Expression]) -> tuple[cp.Expression, list[Any]]:
    """CVXPY's linear rows for an atom of `cp.logic`."""
    return CONE_METHODS[type(atom)](atom, args)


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


class _AnyCone(CLARABEL):
    """Takes every cone and integers, in Clarabel's conventions, and solves nothing."""

    MIP_CAPABLE = True
    SUPPORTED_CONSTRAINTS = MI_SUPPORTED_CONSTRAINTS = tuple(
        cone for cone in CLARABEL.SUPPORTED_CONSTRAINTS if cone is not cp.PowConeND
    )

    def name(self) -> str:
        return "STANDARD_FORM"


class ConicData:
    """CVXPY's compilation of a DCP problem: minimise x'px / 2 + c @ x + constant, with b - a @ x in
    the cones.

    The equalities come first and then the inequalities; `cones` has the arguments of `Cones` for
    the rest.
    """

    def __init__(self, problem: cp.Problem, is_parametric: bool = False) -> None:
        if any(
            kind_of(node) == "perspective"
            for node in nodes(problem.objective, *problem.constraints)
        ):
            # CVXPY compiles it only for a solver that it knows by name.
            raise NotApplicable(
                "ce.solve cannot take cp.perspective. Write it with cp.quad_over_lin or "
                "cp.rel_entr."
            )
        if any(
            holds_complex(arg)
            for part in (problem.objective, *problem.constraints)
            for arg in part.args
        ):
            goal, *rules = map(without_complex_divisors, (problem.objective, *problem.constraints))
            problem = cp.Problem(goal, rules)
        # Compiling for all values, CVXPY would drop the imaginary part of such a Parameter.
        is_misread = any(
            isinstance(p, cp.CallbackParam) and p.is_complex() for p in problem.parameters()
        )
        self._problem = problem = _without_values(problem)
        self._solver = _AnyCone()
        self._is_parametric = is_parametric and not is_misread
        self._backend = _backend(problem)
        self.refresh()

    def refresh(self) -> None:
        """Take the Parameters' present values.

        If `is_parametric`, CVXPY only applies the maps that it has kept.
        """
        data, self._chain, self._inverse = self._problem.get_problem_data(
            self._solver,
            ignore_dpp=not self._is_parametric,
            canon_backend=self._backend,
            solver_opts={},
        )
        self._program = data[cp.settings.PARAM_PROB]
        dims = data["dims"]
        self._new_ids = self._chain.compose_var_id_map()
        self.a = sp.csr_array(data["A"])
        self.b = np.atleast_1d(data["b"])
        self.c = data["c"]
        self.p = sp.csr_array(data["P"]) if "P" in data else None
        self.constant = float(self._inverse[-1][cp.settings.OFFSET])
        self.n_equalities = dims.zero
        self.n_inequalities = dims.nonneg
        self.cones = (
            np.array(dims.soc, int),
            np.array(dims.psd, int),
            dims.exp,
            np.array(dims.p3d, float),
        )
        self.binary, self.integer = np.zeros((2, len(self.c)), dtype=bool)
        self.binary[[int(i[0]) for i in self._program.x.boolean_idx]] = True
        self.integer[[int(i[0]) for i in self._program.x.integer_idx]] = True

    def span(self, variable: cp.Variable) -> slice | None:
        """The columns of a variable, unless its structure made CVXPY replace it."""
        final, *others = self._new_ids.get(variable.id, [variable.id])
        first = self._program.var_id_to_col.get(final)
        is_whole = (
            first is not None
            and not others
            and self._program.id_to_var[final].size == variable.size
        )
        return slice(first, first + variable.size) if is_whole else None

    def invert(self, x: Array, z: Array | None) -> tuple[dict[int, Any], dict[int, Any]]:
        """The values of the problem's variables and the multipliers of its constraints, by their
        ids.
        """
        found = SimpleNamespace(
            status="Solved",
            x=x,
            z=np.zeros(len(self.b)) if z is None else z,
            obj_val=0.0,
            solve_time=0.0,
            iterations=0,
        )
        solution = self._chain.invert(found, self._inverse)
        return solution.primal_vars, solution.dual_vars


class Interface:
    """CVXPY's interface to a solver, for one solve whose raw answer is wanted."""

    def __init__(self, problem: cp.Problem, solver: str, options: dict[str, Any]) -> None:
        self._data, self._chain, self._inverse = problem.get_problem_data(
            solver, canon_backend=_backend(problem), solver_opts=options
        )
        self._options = options

    def solve(self, verbose: bool) -> Any:
        return self._chain.solver.solve_via_data(self._data, False, verbose, self._options, {})

    def invert(self, raw: Any) -> tuple[str, dict[int, Any], dict[int, Any]]:
        """CVXPY's status, and by their ids the values and the multipliers."""
        solution = self._chain.invert(raw, self._inverse)
        return solution.status, solution.primal_vars, solution.dual_vars or {}


def _backend(problem: cp.Problem) -> str | None:
    """Which of CVXPY's compilers to use; None leaves that to CVXPY."""
    if not problem._supports_cpp() or problem._max_ndim() > 2:
        return cp.SCIPY_CANON_BACKEND  # CVXPY warns before it falls back to this one.
    is_large = sum(variable.size for variable in problem.variables()) >= _MANY_VARIABLES
    return cp.COO_CANON_BACKEND if is_large else None
