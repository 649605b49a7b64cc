"""The status and the message with which a run ends."""

import math

from cvxevent.certify.run import Run
from cvxevent.result import Result, Status


def result_of(run: Run) -> Result:
    sign = run.model.sign
    gap = run.gap
    notes = list(run.journal.notes)
    status = _status_of(run)
    notes += _about_solvers(run)
    if status == "no_solution":
        notes += _advice(run)
    if status in ("infeasible", "unbounded"):
        notes.append("print(ce.diagnose(problem)) says why.")
    if not run.is_proved:
        notes.append(run.journal.doubt)
    if run.clock.expired and not run.is_proved:
        ending = (
            "Interrupted."
            if run.clock.interrupted
            else f"Stopped at the time limit of {run.clock.limit:g} s."
        )
        notes.insert(0, ending)
    overrun = run.clock.overrun
    if overrun:
        notes.append(f"A step that cannot be interrupted ran {overrun:.1f} s past the time limit.")
    has_bound = gap is not None or (status == "no_solution" and math.isfinite(run.bound))
    value = None if status == "no_solution" else sign * run.value + 0.0
    bound = sign * min(run.bound, run.value) + 0.0 if has_bound else None
    solver = (run.best and run.best.solver) or run.solver
    message = " ".join(filter(None, notes))
    return Result(
        status,
        value,
        bound,
        gap,
        run.method,
        solver,
        run.clock.elapsed,
        tuple(run.journal.history),
        message,
    )


def _status_of(run: Run) -> Status:
    if run.best is None:
        return "infeasible" if run.is_settled else "no_solution"
    if run.value == -math.inf:
        return "unbounded"
    return "optimal" if run.is_proved else "feasible"


def _advice(run: Run) -> list[str]:
    """After no solution: what was reached, and what to try."""
    nearest = min(run.journal.shortfalls, default=None)
    ways = []
    if run.clock.expired and not run.clock.interrupted:
        ways.append("a longer time_limit")
    if not run.model.is_convex:
        ways.append("another starting point, set in Variable.value")
    notes = []
    if nearest is None or "coverage" not in run.journal.rejection:
        notes.append(run.journal.rejection)
    if nearest is not None:
        notes.append(nearest[1])
        ways.append("a lower alpha")
    if ways:
        notes.append(f"Try {', or '.join(ways)}.")
    return notes


def _about_solvers(run: Run) -> list[str]:
    best = run.best
    chosen = run.settings.solver
    if best is None:
        stops = {} if run.is_proved else run.journal.stops
        return [
            f"{solver} stopped with: {why}."
            for solver, why in stops.items()
            if why not in run.journal.rejection
        ]
    if chosen is not None and best.solver not in (None, chosen):
        why = (
            f"{chosen} stopped with: {run.journal.stops[chosen]}. "
            if chosen in run.journal.stops
            else ""
        )
        return [f"{why}The point is from {best.solver}, not {chosen}."]
    # With options of the user's own, even a solve that gave no point may have been the one they
    # meant.
    why = best.stopped or (
        run.journal.stops.get(best.solver or "", "") if run.settings.options else ""
    )
    return (
        [f"{best.solver} stopped with: {why}."]
        if why and not (run.is_proved or run.clock.expired)
        else []
    )
