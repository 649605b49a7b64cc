"""Run CP-SAT beside branch and cut.

Either may be far the quicker, and the first proof ends both.
"""

from collections.abc import Callable
from importlib.util import find_spec
from threading import Thread

from cvxevent.backends.base import GAP_SHARE, Outcome
from cvxevent.backends.convex.compile import MatrixSource, compile_directly
from cvxevent.backends.host.shared import started
from cvxevent.certify import judge
from cvxevent.certify.model import Model
from cvxevent.certify.run import Run
from cvxevent.cpsat.grid import Grid
from cvxevent.direct.fixed_pattern import solve_fixed_pattern
from cvxevent.expressions.leaves import integer_mask
from cvxevent.expressions.point import Point

NAME = "CPSAT"
# With fewer clauses, branch and cut ends before OR-Tools is loaded. With more rows, it takes too
# long to load them.
FEWEST_CLAUSES = 40
_MOST_ROWS = 20_000
# The seconds for which it has both cores.
_HEAD_START = 2.0
# The seconds between looks at the clock.
_GLANCE = 0.02
# Plain clause learning suits a makespan, and search by cores a sum of penalties. Linear programs
# are left to HiGHS.
_SUBSOLVERS = ["no_lp", "core"]


def has_cpsat() -> bool:
    return find_spec("ortools") is not None


def suits(run: Run, model: Model) -> bool:
    """Whether the model has logic, or is all-integer with coefficients that vary.

    Its grid is yet to be seen.
    """
    settings = run.settings
    if (
        settings.solver
        or settings.options
        or settings.limited
        or model.has_variable_level
        or not model.is_convex
    ):
        return False
    clauses = sum(r.circuit.size * r.circuit.n_clauses for r in model.requirements)
    if (
        clauses < FEWEST_CLAUSES
        or sum(item.size for item in (*model.rows, *model.constraints)) > _MOST_ROWS
    ):
        return False
    if model.lowered.compilation.kind not in ("LP", "MILP"):
        return False
    is_whole = all(integer_mask(variable).all() for variable in model.variables)
    return not model.is_conjunction or (is_whole and not model.lowered.has_fixed_coefficients)


def grid_of(run: Run, model: Model) -> tuple[MatrixSource, Grid] | None:
    model = model.consolidated.for_bounds(run.tolerance_mode)
    compilation = model.lowered.compilation
    source = compile_directly(compilation.task) if compilation.is_huge else compilation.conic
    if not isinstance(source, MatrixSource):
        return None
    ordinary = source.form.only_rows(slice(source.compiled.n_fixed))
    grid = Grid.of(source.form, ordinary.implied_bounds())
    return None if grid is None else (source, grid)


def solve(
    run: Run, model: Model, source: MatrixSource, grid: Grid, beside: Callable[[], object]
) -> None:
    """`beside` runs in this thread, from the end of the head start until CP-SAT is done."""
    from cvxevent.cpsat.program import SatProgram  # OR-Tools is an extra.

    program = SatProgram(grid, model.consolidated.requirements)
    if run.best is not None:
        program.suggest(source.layout.vector(run.best.point.known()) / grid.steps)
    # It measures its gap without the objective's constant.
    solver = program.solver(
        _SUBSOLVERS, 0.0 if source.form.constant else GAP_SHARE * run.settings.gap
    )
    notes = list(run.journal.notes)
    thread, job = started(lambda: solver.solve(program.model))
    try:
        with run.clock.at_most(_HEAD_START):
            _wait(run, thread)
        if not (job.done() or run.is_over):
            with run.clock.ended_by(job.done):
                beside()
        _wait(run, thread)
    finally:
        while thread.is_alive():  # A stop that comes before the start is lost.
            solver.stop_search()
            thread.join(_GLANCE)
    if run.is_settled:
        return
    y, bound = program.answer(solver, job.result())
    if y is not None and source.form.value(grid.steps * y) < run.value:
        _take(run, model, source.point(grid.steps * y))
    judge.verify_grid_bound(run, grid.unit * bound + grid.constant)
    run.log("clause learning")
    if run.is_proved:
        run.method = "cpsat"
        run.journal.notes = notes
        run.note("Proved by clause learning, on a grid that loses no optimum.")


def _wait(run: Run, thread: Thread) -> None:
    while thread.is_alive() and not run.is_over:
        thread.join(_GLANCE)


def _take(run: Run, model: Model, point: Point) -> None:
    run.offer("CP-SAT's point", Outcome.at(point), NAME)
    # Its rows may have been relaxed, and it has no multipliers.
    solve_fixed_pattern(run, model, point, "CP-SAT's pattern", NAME)
