"""Choose or check the solver of a task, and open a program for it."""

import cvxpy as cp

from cvxevent.backends.base import Program, Settings, Task, is_integer_problem
from cvxevent.backends.classes import problem_class
from cvxevent.backends.compilation import Compilation
from cvxevent.backends.convex.growing import GrowingForm
from cvxevent.backends.convex.pattern import PatternProgram
from cvxevent.backends.convex.program import ConvexProgram
from cvxevent.backends.convex.scip import has_scip
from cvxevent.errors import BadType, MissingExtra, NotApplicable, WrongSolver
from cvxevent.expressions.private import can_solve, installed_solvers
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


def open_program(task: Task, settings: Settings) -> Program:
    return program_of(Compilation(task), settings)


def program_of(compilation: Compilation, settings: Settings) -> Program:
    """A local solver takes the smooth form, and a convex solver the conic one.

    For repeated solves on Ipopt, or on Clarabel without cones, it first tries to eliminate the
    states from the smooth form.
    """
    task = compilation.task
    solver = _solver_of(compilation, settings)
    is_local = solver in LOCAL_SOLVERS
    is_smooth = solver == "IPOPT" and not is_integer_problem(compilation.problem)
    has_no_cones = (
        solver == "CLARABEL" and compilation.kind in ("LP", "QP") and not settings.options
    )
    shrinks = compilation.is_repeated and (is_smooth or (has_no_cones and not compilation.is_huge))
    if shrinks or is_local:
        program = _open_on_casadi(compilation, solver if is_local else None, settings, shrinks)
        if program is not None:
            return program
    source = compilation.conic
    if task.switched:
        form = GrowingForm(source.form, solver, settings, compilation.n_lowered)
        return PatternProgram(form, compilation.switched_rows, source)
    if not (settings.solver or settings.options or source.form.is_mixed_integer):
        solver = None  # The form's size and density decide.
    return ConvexProgram(source, solver, settings)


def _solver_of(compilation: Compilation, settings: Settings) -> str | None:
    """None if the integers are fixed, since the compiled form then tells which solver it needs."""
    task = compilation.task
    problem = compilation.problem
    if task.fixed:
        return None
    can_indicate = (
        not settings.solver and has_scip() and bool(task.indicators) and can_take("SCIP", problem)
    )
    indicators = can_indicate or (bool(task.indicators) and task.needs_indicators)
    keeps_to_highs = compilation.kind == "MICP" and settings.is_automatic and not indicators
    asked = settings.solver or ("HIGHS" if keeps_to_highs else None)
    return choose_solver(problem, asked, indicators, compilation.kind)


def _open_on_casadi(
    compilation: Compilation, local: str | None, settings: Settings, shrinks: bool
) -> Program | None:
    """Reduced, if it `shrinks` and that works; else on the `local` solver, if there is one."""
    # CasADi takes a while to import, and most models never need it.
    from cvxevent.backends.casadi.ipopt import CASADI
    from cvxevent.backends.casadi.program import NonlinearProgram
    from cvxevent.backends.reduced.program import reduce

    try:
        compiled = compilation.smooth
        with CASADI.lock:
            reduced = reduce(compiled, not local, settings) if shrinks else None
            if reduced or local is None:
                return reduced
            return NonlinearProgram(compiled, local, settings, compilation.is_repeated)
    except NotApplicable:
        if local is not None:
            raise
        return None  # The conic form takes what has no smooth one.
