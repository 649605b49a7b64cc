"""Grow a tree of boxes, try the points that it suggests, and hand its bound to the judge."""

import math

import numpy as np

from cvxevent.arrays import Array
from cvxevent.backends.base import Outcome
from cvxevent.bounds.excursions import partial_atoms
from cvxevent.boxes.design import Design
from cvxevent.boxes.tree import BoxTree
from cvxevent.certify import judge
from cvxevent.certify.model import Model
from cvxevent.certify.run import Run
from cvxevent.direct.fixed_pattern import solve_fixed_pattern
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.edges import AtEdge, edges_of
from cvxevent.expressions.leaves import is_structured
from cvxevent.expressions.point import Point
from cvxevent.expressions.trees import holds_complex, variables_of
from cvxevent.local.quantile import loop as quantile

# On up to so many variables it mostly ends with a proof. On up to the second it still gives a
# bound, which is worth having where the model is not convex.
_FEW_VARIABLES = 5
_MOST_VARIABLES = 8
# The most rows at one point.
_MOST_ROWS = 60
# It gives up after this much work, which takes some ten seconds; on more than a few variables,
# after the second;
_MOST_WORK = 2e9
_WORK_FOR_A_BOUND = 3e8
# or from this much on, if to double the work has not closed this share of the gap;
_PATIENCE = 2e8
_PROGRESS = 0.2
# or once the open boxes have so many undecided points, which take 4 bytes each.
_MOST_OPEN = 50_000_000
# An event is first tested on its worst points, and on as many others, that weigh so many budgets.
_FIRST_BUDGETS = 5
# With up to so many points, it is tested on all.
_FEW_POINTS = 2000
# With up to so many rows in all, a suggested point is improved by a solve under its pattern.
_ROWS_TO_SOLVE = 5000
# Ipopt gets this much work for that, since it may well meet a function that is undefined.
_LOCAL_WORK = 25_000
# Between two looks at suggested points, the tree does so many times their work.
_BETWEEN_LOOKS = 3
# After a suggestion that gains nothing, the next waits for so much work, which then doubles.
_FIRST_WAIT = 500_000
# The share of the gap that the cutoff uses.
_OF_GAP = 0.9


def applies(run: Run) -> bool:
    """It works on the model that the points are checked on, since intervals need no help with
    domains.
    """
    model = run.check.model
    if not run.exact or run.check.by_law or run.settings.solver is not None or run.settings.options:
        return False
    # A convex model takes an odd power to have a domain, which no interval knows of.
    edges = [edge for atom in partial_atoms(*model.roots) for edge in edges_of(atom)]
    if model.is_convex and any(edge.kind is AtEdge.POLYNOMIAL for edge in edges):
        return False
    return (
        0 < _dimensions(model) <= (_FEW_VARIABLES if model.is_convex else _MOST_VARIABLES)
        and sum(r.circuit.n_rows for r in model.requirements) <= _MOST_ROWS
        and not any(r.ball for r in model.requirements)
        and not any(map(is_structured, model.variables))
        and not any(holds_complex(e) for e in (model.objective, *model.rows))
    )


def _dimensions(model: Model) -> int:
    """A variable that only sets a level is never branched on."""
    in_rows = set(map(id, variables_of(*model.rows)))
    levels = variables_of(*(r.alpha for r in model.requirements if r.has_variable_level))
    return model.n_variables - sum(v.size for v in levels if id(v) not in in_rows)


def solve(run: Run, most_work: float = math.inf) -> None:
    """A unit of work is one operation on one interval.

    It takes at most half of the time that is left.
    """
    is_likely = _dimensions(run.check.model) <= _FEW_VARIABLES
    most_work = min(most_work, _MOST_WORK if is_likely else _WORK_FOR_A_BOUND)
    search = _Branching(run)
    with run.clock.leaving_half():
        while not (run.is_over or search.grow(most_work)):
            pass
    run.log("branching on boxes")
    if run.is_proved:
        run.method = "boxes"
        run.note("Proved by branching on boxes of the design, with intervals.")


class _Branching:
    """Points that are far from failing are left out, until a design is found that fails by them."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._model = run.check.model.by_column().for_bounds(run.tolerance_mode)
        self._is_small = sum(row.size for row in self._model.rows) <= _ROWS_TO_SOLVE
        self._budgets = _FIRST_BUDGETS
        self._points = [np.zeros(0, dtype=int) for _ in self._model.requirements]
        self._work = 0
        self._has_gained = False
        self._take_in_points(None if run.best is None else run.best.point)

    @property
    def _cutoff(self) -> float:
        return self._run.value - _OF_GAP * self._run.slack

    def _take_in_points(self, design: Point | None) -> None:
        """Some at random, and the worst at a design if there is one."""
        random = np.random.default_rng(self._budgets)
        tables = [] if design is None else self._model.lowered.violations(design)
        for number, requirement in enumerate(self._model.requirements):
            rankings = [random.random(requirement.domain.size)]
            if design is not None:
                rankings.append(requirement.circuit.violation(tables[number]))
            new = [_highest(requirement, ranking, self._budgets) for ranking in rankings]
            self._points[number] = np.unique(np.concatenate([self._points[number], *new]))
        self._budgets *= 2

    def grow(self, most_work: float) -> bool:
        """Grow a new tree. Returns False if it was given up for one on more points."""
        run = self._run
        design = Design(self._model, self._model.lowered.box_below(run.ceiling), self._points)
        if run.best is None:
            tree = BoxTree(design, (design.lo + design.hi) / 2)
        else:
            tree = BoxTree(design, design.layout.vector(run.best.point.known()))
        self._milestone = 0, math.inf  # The tree's work and gap when its work had last doubled.
        wait = _FIRST_WAIT
        next_try = 0
        refuted: Point | None = None  # A design that fails by points that were left out.
        while not (tree.is_done or refuted or run.clock.expired):
            if (
                tree.size > _MOST_OPEN
                or self._work + tree.work > most_work
                or self._has_stalled(tree)
            ):
                break
            x = tree.step(self._cutoff)
            if x is None or tree.work < next_try:
                continue
            is_admitted, work = design.admits(x)
            next_try = tree.work + _BETWEEN_LOOKS * work
            point = self._model.lowered.layout.point(x)
            if is_admitted and not self._gains(point):
                next_try = next_try + wait
                wait = 2 * wait
                refuted = point if self._fails_by_other_points(point) else None
        self._work += tree.work
        bound = min(tree.bound, self._run.value)  # The first box leaves out what is worse.
        if not refuted:
            self._polish()
        stands = judge.verify_box_bound(run, bound)
        if refuted:
            self._take_in_points(refuted)
        return not (refuted and stands)

    def _has_stalled(self, tree: BoxTree) -> bool:
        work, gap = self._milestone
        if tree.work < 2 * work:
            return False
        self._milestone = tree.work, self._run.value - tree.bound
        return tree.work > _PATIENCE and self._milestone[1] >= (1 - _PROGRESS) * gap

    def _polish(self) -> None:
        """The centre of a box is near a local optimum, and has no multipliers."""
        run = self._run
        if self._has_gained and not self._is_small and run.best is not None:
            self._solve_pattern(run.best.point)

    def _solve_pattern(self, point: Point) -> None:
        run = self._run
        model = self._model
        if not model.is_convex and model.requirements and quantile.can_take(run, model):
            quantile.finish(run, model, point)
        else:
            with run.settings.ended_by_work(math.inf if model.is_convex else _LOCAL_WORK):
                solve_fixed_pattern(run, model, point, "pattern of a box", None)

    def _gains(self, point: Point) -> bool:
        run = self._run
        before = self._run.value
        run.offer("centre of a box", Outcome.at(point), None)
        if self._is_small:
            self._solve_pattern(point)
        self._has_gained |= run.value < before
        return run.value < before

    def _fails_by_other_points(self, point: Point) -> bool:
        pairs = zip(self._model.requirements, self._points, strict=True)
        partly_tested = [r for r, points in pairs if len(points) < np.count_nonzero(r.weights)]
        return any(r.weights @ ~r.satisfied(point.known())[:, 0] > r.budget for r in partly_tested)


def _highest(requirement: Requirement, ranking: Array, budgets: float) -> Array:
    """The points of highest rank that weigh so many budgets."""
    order = np.argsort(-ranking, kind="stable")
    order = order[requirement.weights[order] > 0]
    count = np.searchsorted(np.cumsum(requirement.weights[order]), budgets * requirement.budget)
    return order[: max(count + 1, _FEW_POINTS * budgets // _FIRST_BUDGETS)]
