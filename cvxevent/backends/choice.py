"""Classify a task, choose or check its solver, and open a program for it."""

from contextlib import suppress

import cvxpy as cp

from cvxevent.backends.base import Program, Settings, Task, is_integer_problem
from cvxevent.backends.compiled import Compiled
from cvxevent.backends.convex.compile import compile_convex
from cvxevent.backends.convex.lazy import LazyProgram, without_switched
from cvxevent.backends.convex.program import ConvexProgram
from cvxevent.backends.convex.scip import has_scip
from cvxevent.errors import BadType, MissingExtra, NotApplicable, WrongSolver
from cvxevent.expressions.private import can_solve, cones_of, installed_solvers
from cvxevent.expressions.tables import is_huge
from cvxevent.expressions.trees import holds_complex, nodes, takes_complex
from cvxevent.methods import nearest

LOCAL_SOLVERS = ("IPOPT", "BONMIN")
_DEFAULTS = {"LP": "HIGHS", "MILP": "HIGHS", "MICP": "HIGHS", "NLP": "IPOPT", "MINLP": "IPOPT"}


def known_solver(solver: object) -> str | None:
    """The solver's name in capitals, once it is known to be installed."""
    if solver is None:
        return None
    if not isinstance(solver, str):
        raise BadType(f"solver must be a name, such as 'HIGHS', not {type(solver).__name__}.")
    name = solver.upper()
    known = list(dict.fromkeys([*installed_solvers(), *LOCAL_SOLVERS]))
    if name == "SCIP" and not has_scip():
        raise MissingExtra.of("solver='SCIP'", "scip", "pyscipopt")
    if name not in known:
        raise WrongSolver(
            f"Solver {solver!r} is not installed.{nearest(name, known)} Installed: "
            f"{', '.join(known)}."
        )
    return name


def problem_class(problem: cp.Problem) -> str:
    integer = is_integer_problem(problem)
    if not problem.is_dcp():
        return "MINLP" if integer else "NLP"
    cones, quadratic = cones_of(problem)
    cones -= {"Zero", "NonNeg", "NonPos"}
    if any(variable.is_complex() for variable in problem.variables()) or _has_modulus(problem):
        cones.add("SOC")  # CVXPY counts a modulus as piecewise linear.
    if integer:
        return "MICP" if cones or quadratic else "MILP"
    if not cones:
        return "QP" if quadratic else "LP"
    if "PSD" in cones:
        return "SDP"
    return "SOCP" if cones == {"SOC"} else "EXP"


def _has_modulus(problem: cp.Problem) -> bool:
    roots = [
        arg
        for part in (problem.objective, *problem.constraints)
        for arg in part.args
        if holds_complex(arg)
    ]
    return any(
        takes_complex(node) and not node.is_atom_affine() and not node.is_constant()
        for node in nodes(*roots)
    )


def can_take(solver: str, problem: cp.Problem, with_integers: bool = False) -> bool:
    """Whether the solver takes the problem; `with_integers`, once a binary is added to it."""
    if with_integers:
        problem = cp.Problem(
            problem.objective, [*problem.constraints, cp.Variable(boolean=True) <= 1]
        )
    if solver in LOCAL_SOLVERS:
        return True
    # HiGHS takes any curvature beside integers, by outer approximation.
    return problem.is_dcp() and (
        (solver == "HIGHS" and is_integer_problem(problem)) or can_solve(solver, problem)
    )


def choose_solver(
    problem: cp.Problem, asked: str | None, indicators: bool = False, kind: str | None = None
) -> str:
    kind = kind or problem_class(problem)
    if indicators and not has_scip():
        raise MissingExtra.of('Method "indicator"', "scip", "pyscipopt")
    # On a form as it stands, SCIP's own branching is quicker than outer approximation.
    prefers_scip = indicators or (
        kind == "MICP" and not asked and has_scip() and can_take("SCIP", problem)
    )
    solver = asked or ("SCIP" if prefers_scip else _DEFAULTS.get(kind, "CLARABEL"))
    candidates = (
        ["SCIP"] if indicators else list(dict.fromkeys([*installed_solvers(), *LOCAL_SOLVERS]))
    )
    if solver in candidates and can_take(solver, problem):
        return solver
    able = [name for name in candidates if can_take(name, problem)]
    form = f"{kind}{' with indicator constraints' if indicators else ''}"
    if not able:
        raise NotApplicable(
            f'No installed solver can take this form ({form}). Use method="big_m" or "search".'
        )
    raise WrongSolver(
        f"{solver} cannot take this form ({form}). Solvers that can: {', '.join(able)}."
    )


def open_program(task: Task, settings: Settings, *, repeated: bool = False) -> Program:
    """The program for a task.

    For `repeated` solves with switched rows, it is worth reducing first.
    """
    problem = task.as_problem()
    kind = problem_class(problem)
    # Once the integers are fixed, the compiled form tells which solver it needs.
    can_indicate = (
        not settings.solver and has_scip() and bool(task.indicators) and can_take("SCIP", problem)
    )
    indicators = can_indicate or (bool(task.indicators) and task.needs_indicators)
    asked = settings.solver or (
        "HIGHS" if kind == "MICP" and settings.is_automatic and not indicators else None
    )
    solver = None if task.fixed else choose_solver(problem, asked, indicators, kind)
    local = solver in LOCAL_SOLVERS
    if not local and is_huge(task.switched) and (task.fixed or not is_integer_problem(problem)):
        source = compile_convex(without_switched(task), kind)
        return LazyProgram(source, task.switched, solver, settings, compiled=False)
    is_quadratic = solver == "CLARABEL" and kind in ("LP", "QP") and not settings.options
    shrinks = repeated and ((solver == "IPOPT" and not is_integer_problem(problem)) or is_quadratic)
    if shrinks or local:
        program = _open_on_casadi(task, solver if local else None, settings, repeated, shrinks)
        if program is not None:
            return program
    source = compile_convex(task, kind)
    if not (settings.solver or settings.options or source.form.is_mixed_integer or task.switched):
        solver = None  # The form's size and density decide.
    if (
        task.switched
        and solver in (None, "HIGHS")
        and source.form.is_linear
        and not source.form.is_mixed_integer
    ):
        return LazyProgram(source, task.switched, solver, settings, compiled=True)
    return ConvexProgram(source, sum(expr.size for expr in task.switched), solver, settings)


def _open_on_casadi(
    task: Task, local: str | None, settings: Settings, repeated: bool, shrinks: bool
) -> Program | None:
    """Reduced, if it `shrinks` and that works; else on the `local` solver, if there is one."""
    # CasADi takes a while to import, and most models never need it.
    from cvxevent.backends.casadi.ipopt import CASADI
    from cvxevent.backends.casadi.program import NonlinearProgram
    from cvxevent.backends.reduced.program import reduce

    with suppress(*[] if local else [NotApplicable]):
        compiled = Compiled(task, keep_parameters=not repeated)
        with CASADI.lock:
            reduced = reduce(compiled, not local, settings) if shrinks else None
            if reduced:
                return reduced
            if local is not None:
                return NonlinearProgram(compiled, local, settings, repeated)
    return None
