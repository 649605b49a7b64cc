"""The judge. A bound, "infeasible" or "unbounded" reaches a run only from here, and only on
evidence.

- A continuous form's bound or infeasibility needs multipliers that `certified_bound` accepts.
- A mixed-integer form's needs the solver's own bound, no cause for `doubt`, no ray, and no
  refutation from a little certified branching. Failing that, it needs certified branching to the
  end.
- A nonconvex form's needs the solver's own bound, no cause for `doubt`, and no refutation from the
  local search.
- One from boxes of the design needs intervals that round outward, and no refutation from a checked
  point.
- One from CP-SAT needs the argument of `cpsat/grid.py`, and no refutation from a checked point.
- "Unbounded" needs a checked point, and a ray along which the user's own model is evaluated.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import chain

import numpy as np

from cvxevent.arrays import Array
from cvxevent.backends.base import Outcome, Settings
from cvxevent.backends.convex.attempts import Attempt, attempt, retries, sizes_at
from cvxevent.backends.convex.form import Answer
from cvxevent.backends.convex.resizing import at_wider_scale, outgrown
from cvxevent.backends.convex.scaling import Scaled
from cvxevent.certify.branching import CertifiedTree
from cvxevent.certify.certificates import certified_bound
from cvxevent.certify.doubts import doubt
from cvxevent.certify.rays import Ray, find_ray
from cvxevent.certify.run import Run
from cvxevent.expressions.point import Point

# Turns a solver's point into one of the model and offers it. Returns that, if it passed the check.
Take = Callable[[Attempt], Point | None]

# The steps along a ray at which the model is evaluated, in multiples of the variables' sizes.
_WALK = (1.0, 1e2, 1e4, 1e6)
# It tries to refute a solver by so many nodes; by more if they are linear, or under indicators.
_REFUTING_NODES = 12
_CHEAP_REFUTING_NODES = 40
# The most work for that, in nodes times entries.
_REFUTING_WORK = 10_000
# Its own branching to the end has so many seconds, or as long again as the run has taken.
_CERTIFYING_SECONDS = 10.0


def verify_bound(
    run: Run, found: Attempt, take: Take | None = None, ceiling: float = math.inf
) -> bool:
    """Admit what one solve of a relaxation of the model proves. Returns False if its claim was
    thrown out.

    The form may leave out points whose objective is above `ceiling`.
    """
    form = found.form
    answer = found.answer
    if not form.is_mixed_integer:
        bound = certified_bound(form, answer)
        return run.admit(min(bound, ceiling)) and (
            bound == math.inf or answer.status != "infeasible"
        )
    if answer.status in ("infeasible", "unbounded") and find_ray(
        found.scaled.original.relaxed(), run.settings
    ):
        # Solvers confuse the two where the objective can fall for ever. Without it they cannot.
        anywhere = _any_point(run, found)
        return anywhere.answer.status == "infeasible" and verify_bound(
            run, anywhere, ceiling=ceiling
        )
    if answer.status != "infeasible" and answer.bound is None:
        if answer.status == "solved":
            run.distrust(f"{found.solver} does not report one")
        return answer.status not in ("solved", "unbounded")
    claimed = _solvers_bound(run, found)
    if claimed is None:
        return False
    if outgrown(found) is not None:
        run.distrust("a variable is far larger than the scale at which it was solved")
        return False
    # A solver that stopped at the limit has left no time for this, and its bound is worth a moment
    # more.
    if claimed < math.inf and find_ray(
        found.scaled.original, replace(run.settings, clock=run.clock.with_grace())
    ):
        run.distrust("the problem may be unbounded")
        return False
    bound = min(claimed, ceiling)
    return not (bound >= run.cutoff and _is_refuted(run, found, bound, take)) and run.admit(bound)


def _solvers_bound(run: Run, found: Attempt) -> float | None:
    """None if the form is beyond what the solver's tolerances resolve."""
    form = found.form
    answer = found.answer
    reason = doubt(form, run.value, run.slack / 10)
    if reason:
        run.distrust(reason)
        return None
    return math.inf if answer.bound is None else form.unit * (answer.bound + form.constant)


def verify_global_bound(run: Run, found: Attempt) -> bool:
    """The same for spatial branching within a box.

    The solver was told of no point, so the best one can refute it.
    """
    if found.answer.status != "infeasible" and found.answer.bound is None:
        return True
    bound = _solvers_bound(run, found)
    return bound is not None and run.admit(bound)


def verify_box_bound(run: Run, bound: float) -> bool:
    """The least objective of the boxes that intervals have not ruled out.

    No solver has a part in it.
    """
    if run.admit(bound):
        return True
    run.journal.doubt = "The bound from intervals was not taken, since a checked point is under it."
    return False


def verify_grid_bound(run: Run, bound: float) -> bool:
    """CP-SAT's, in exact arithmetic, on a grid that loses no optimum. It was told of no cutoff."""
    if run.admit(bound):
        return True
    run.distrust("a checked point is under it")
    return False


def add_up_bounds(run: Run, parts: list[Run]) -> bool:
    """The bounds of all independent parts add up. One that is infeasible speaks for the whole."""
    return run.admit(sum(part.bound if run.exact else part.form_bound for part in parts))


def _any_point(run: Run, found: Attempt) -> Attempt:
    settings = replace(run.settings.for_helper(), strict=True)
    return attempt(found.scaled.original.without_objective(), settings, found.source)


def _is_refuted(run: Run, found: Attempt, bound: float, take: Take | None) -> bool:
    """Whether another scale, or a few certified nodes, find a point of the form that is under the
    solver's bound.
    """
    form = found.scaled.original
    if take is not None:
        wide = at_wider_scale(found, replace(run.settings, limited=True))
        if wide and wide.answer.has_point:
            take(wide)
    are_cheap = form.is_linear or bool(len(form.indicators))
    most = _CHEAP_REFUTING_NODES if are_cheap else _REFUTING_NODES
    nodes = min(most, _REFUTING_WORK // (form.matrix.nnz + form.n))
    if nodes < 2 or run.refutes(bound):
        return run.refutes(bound)
    cutoff = min(bound, run.value) - run.slack / 2
    for x in CertifiedTree(form, run.settings, lambda: cutoff).points(nodes):
        if take is None:
            return True
        take(_point_of(found, x))
        if run.refutes(bound):
            return True
    return False


def verify_or_retry(
    run: Run,
    found: Attempt,
    settings: Settings,
    take: Take,
    *,
    is_relaxation: bool,
    is_loose: bool = False,
) -> float:
    """Take a solve's point and verify its claim; where either does not stand up, solve the form in
    other ways.

    A form that is no relaxation of the model can give points and rays, but no bound. Returns one on
    the form itself. One that `is_loose` asks less than the model on purpose, so branching does not
    mend a point that fails.
    """
    is_relaxation &= run.exact
    if not found.form.is_mixed_integer:
        return _verify_continuous(run, found, settings, take, is_relaxation)
    last = found
    for is_first in (True, False):
        feasible = last.answer.has_point and take(last) is not None
        stands = (
            verify_bound(run, last, take)
            if is_relaxation
            else feasible or last.answer.status == "infeasible"
        )
        if (
            is_first
            and (not stands or last.answer.status in ("unbounded", "failed"))
            and not run.is_over
        ):
            verify_ray(run, last, take)
        # A solver that stopped at a limit, or within a gap that its options set, has done as it was
        # asked. One that stopped at neither has stalled, and may do better at another scale.
        has_stalled = last.answer.status == "stopped"
        is_done = not (is_relaxation or has_stalled) or bool(settings.options and feasible)
        if run.is_over or settings.limited or last.answer.hit_limit or (stands and is_done):
            return _claimed(last)
        if is_first:
            last = _second_opinion(run, last, settings)
    if is_relaxation and not (is_loose and stands and not feasible):
        run.admit(_branch(run, last, take))
        run.log("certified branching")
    elif last.answer.has_point and run.best is None and not is_loose:
        _branch(run, last, take)  # The point may have failed by the leak of a user's own M.
    return -math.inf


def _claimed(found: Attempt) -> float:
    """The solver's own word on a bound, for an approximation, whose optimum is no claim about the
    model.
    """
    form = found.form
    answer = found.answer
    if answer.bound is not None:
        return form.unit * (answer.bound + form.constant)
    return form.value(answer.x) if answer.status == "solved" else -math.inf


def _verify_continuous(
    run: Run, found: Attempt, settings: Settings, take: Take, is_relaxation: bool
) -> float:
    looked_for_ray = False
    for last in chain([found], retries(found, settings)):
        answer = last.answer
        is_taken = answer.has_point and take(last) is not None
        if is_relaxation and not is_taken:
            verify_bound(run, last)
        if is_taken:
            enough = last.form.value(answer.x) - run.slack / 10
            reached = certified_bound(last.form, answer, trusting=not is_relaxation, enough=enough)
            if is_relaxation:
                run.admit(reached)
            if reached >= enough:
                return reached
            if answer.of_rows is None and not is_relaxation:
                return _claimed(last)
        elif answer.status == "infeasible" and certified_bound(last.form, answer) == math.inf:
            return math.inf
        if not (run.is_over or looked_for_ray or answer.status == "infeasible"):
            looked_for_ray = True
            verify_ray(run, last, take)
        if run.is_over or (settings.limited and last is not found):
            break
    return -math.inf


def _second_opinion(run: Run, found: Attempt, settings: Settings) -> Attempt:
    """A strict solve, within the bounds that the best value implies and scaled to the solver's
    point.
    """
    form = found.scaled.original
    if found.answer.has_point:
        larger = outgrown(found)
        form = replace(form, sizes=sizes_at(found) if larger is None else larger)
    gap = run.gap_without(found.form.unit * found.form.constant, run.value) / 2
    if run.best is not None:
        lb, ub = form.implied_bounds(run.value + 2 * run.slack)
        lb, ub = (np.where(form.integer, old, new) for old, new in ((form.lb, lb), (form.ub, ub)))
        form = replace(form, lb=lb, ub=ub, sizes=np.minimum(form.sizes, np.maximum(-lb, ub)))
    return attempt(form, replace(settings, strict=True, gap=gap), found.source, found.solver)


def _branch(run: Run, found: Attempt, take: Take) -> float:
    """Offer the points of certified branching. Returns its bound on the form."""
    form = found.scaled.original
    with run.clock.at_most(max(_CERTIFYING_SECONDS, run.clock.elapsed)):
        tree = CertifiedTree(form, run.settings, lambda: run.value - 0.9 * run.slack)
        for x in tree.points(math.inf):
            take(_point_of(found, x))
            if run.is_over:
                break
    return tree.bound


def _point_of(found: Attempt, x: Array) -> Attempt:
    return replace(
        found, scaled=Scaled.not_at_all(found.scaled.original), answer=Answer("stopped", "", x)
    )


def verify_ray(run: Run, found: Attempt, take: Take) -> None:
    """Look for a ray of the form and a point to start it from, and walk the model along it."""
    form = found.scaled.original
    ray = find_ray(form, run.settings)
    if ray is None or not ray.is_checked:
        return
    origin = ray.origin
    if origin is None:
        anywhere = _any_point(run, found)
        if not anywhere.answer.has_point:
            return
        origin = anywhere.x
    assert found.source is not None
    variables = run.model.variables
    start = found.source.point(origin).filled(variables)
    end = found.source.point(origin + ray.direction).filled(variables)
    steps = Point((variable, end[variable] - start[variable]) for variable in variables)
    fall = -form.unit * float(form.cost @ ray.direction)
    if _walks(run, start, steps, fall, found.solver):
        return
    # The point needs mending. Far along the ray, the rows that it meets are those that the ray
    # keeps.
    mended = take(_point_of(found, _far_along(origin, ray)))
    if mended is not None and run.value > -math.inf:
        _walks(run, mended, steps, fall, found.solver)


def _far_along(origin: Array, ray: Ray) -> Array:
    return origin if ray.origin is None else origin + _WALK[1] * ray.direction


def _walks(run: Run, start: Point, steps: Point, fall: float, solver: str) -> bool:
    """Whether the model is feasible all along the ray while its objective falls; if so, the run is
    unbounded.
    """
    if not run.offer("start of a ray", Outcome.at(start), solver):
        return False
    walk = [start.moved(steps, t) for t in _WALK]
    if not all(map(run.check.passes, walk)):
        return False
    if not run.check.objective_at(walk[-1]) <= run.check.objective_at(start) - _WALK[-1] * fall / 2:
        return False
    run.admit_ray(steps)
    return True
