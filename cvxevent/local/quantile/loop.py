"""From each start, follow the smoothed quantile through ever narrower bands, and make each stage's
point exact.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from cvxevent.arrays import Array
from cvxevent.backends.base import Outcome
from cvxevent.certify.model import Model
from cvxevent.certify.run import Run
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.point import Point
from cvxevent.local.quantile.exact import EXACT, ExactPattern
from cvxevent.local.quantile.program import DenseProgram, DenseSolution, EventRows

# Each stage's band spans this share of the tail's points on each side of the quantile.
_BANDS = (0.75, 1 / 3, 1 / 9, 1 / 27, 1 / 81)
# A smoothed solve's tolerance is this share of its band's width; from a start, the second.
_OF_WIDTH = 1e-3
_OF_FIRST = 3e-2
# It is repeated if a width has fallen by this factor.
_STALE = 3
# After a step that went wrong, the trust region shrinks by this factor, down to the second.
_ZOOM = 16
_LEAST_ZOOM = 1e-4
# Under a variable level, the points that are held back in turn until a count bears the level out.
_CAUTIONS = (0.5, 1, 2, 4, 8)
# A count has many local optima close together. So its best point is shaken so many times, by this
# share of the units.
_SHAKES = 8
_SHAKE = 0.15
# A design is stretched by up to so many doublings, and to half of its bounds.
_DOUBLINGS = 10
_ROUNDS = 40
_ITERATIONS = 100
# In scaled units: the tolerance of a start, and how near two ends count as one.
_ROUGH = 1e-6
_SAME = 1e-2
# It applies from so many points. With fewer, exchanges of single points do as well.
_FEWEST_POINTS = 200
# From so many, those exchanges gain nothing more. A convex model with a fixed level needs as many.
_MANY_POINTS = 2000
# If so many points may be given up, no exchange of a few gains much, and branching may not end.
_LONG_TAIL = 200
# SLSQP is dense, so it takes no more variables and ordinary rows.
_SLSQP_VARIABLES = 500
_SLSQP_ROWS = 1000
# The starts under AND, and under other logic; and the most rows of all starts together.
_STARTS = 3
_STARTS_UNDER_LOGIC = 24
_QUANTILE_STARTS_ROWS = 2_000_000
# It ends after so many starts in a row that gain nothing.
_QUANTILE_PATIENCE = 10


def applies(run: Run, model: Model) -> bool:
    points = _points(model)
    has_other_ways = model.is_convex and not model.has_variable_level
    return (
        points >= (_MANY_POINTS if has_other_ways else _FEWEST_POINTS)
        and model.n_variables <= points / 2
        and can_take(run, model)
        and not (model.is_convex and _has_short_linear_tails(model))
    )


def can_take(run: Run, model: Model) -> bool:
    return (
        0 < model.n_variables <= _SLSQP_VARIABLES
        and run.settings.solver is None
        and not (run.settings.options or model.has_integers)
        and sum(c.size for c in model.constraints) <= _SLSQP_ROWS
        and model.lowered.is_plain
    )


def _points(model: Model) -> int:
    return max((r.domain.size for r in model.requirements), default=0)


def is_enough(run: Run, model: Model) -> bool:
    """Whether it applies, and the points are so many that exchanging single ones gains nothing
    more.
    """
    return applies(run, model) and _points(model) >= _MANY_POINTS


def has_long_tail(requirement: Requirement) -> bool:
    """Whether so many points may be given up that no exchange of a few gains much."""
    return requirement.budget * requirement.domain.size >= _LONG_TAIL


def _has_short_linear_tails(model: Model) -> bool:
    """Then exchanges by the simplex method do better."""
    are_short = not any(map(has_long_tail, model.requirements))
    return are_short and model.lowered.has_affine_rows


def solve(run: Run, model: Model) -> float:
    """Returns the best value that it met."""
    search = _Continuation(run, model)
    with np.errstate(all="ignore"):
        stalls = 0
        for start in search.starts():
            before = search.value
            end = search.explore(start)
            if end is not None and search.may_win(end):
                search.refine(end)
            has_stalled = np.inf > search.value >= before - _SAME / 10 * abs(search.value)
            stalls = stalls + 1 if has_stalled else 0
            if stalls == _QUANTILE_PATIENCE:
                break
        if model.has_variable_level:
            search.shake()
    return search.value


def finish(run: Run, model: Model, point: Point) -> None:
    """Offer the best point with the pattern of this one."""
    with np.errstate(all="ignore"):
        _Continuation(run, model).finish(model.lowered.layout.vector(point.known()))


class _Continuation:
    def __init__(self, run: Run, model: Model) -> None:
        caps = [r.alpha <= 1 for r in model.requirements if r.has_variable_level]
        model = replace(model, constraints=model.constraints + caps) if caps else model
        self._run = run
        self._model = model
        self._program = DenseProgram(model.lowered, run.clock)
        self._ends: list[DenseSolution] = []
        self._best: Array | None = None
        self._tails = self._program.tails
        self.value = np.inf

    def starts(self) -> Iterator[Array]:
        """The user's values, the middle of the box, where limit states are seldom flat, and then
        random points.
        """
        program = self._program
        model = self._model
        random = np.random.default_rng(0)
        centre = np.clip(0.0, program.lo, program.hi)
        lo = np.maximum(program.lo, centre - 2 * program.sizes)
        hi = np.minimum(program.hi, centre + 2 * program.sizes)
        lo = np.where(program.is_boxed, program.lo, lo)
        hi = np.where(program.is_boxed, program.hi, hi)
        given = model.lowered.layout.vector(self._run.start.known())
        starts = [(lo + hi) / 2]
        if not np.isnan(given).all():
            starts.insert(0, np.where(np.isnan(given), (lo + hi) / 2, given))
        if model.has_variable_level or not (model.is_conjunction and model.is_convex):
            height = model.lowered.height
            count = min(
                _STARTS if model.is_conjunction else _STARTS_UNDER_LOGIC,
                _QUANTILE_STARTS_ROWS // height,
            )
            strata = random.permuted(np.tile(np.arange(count - 1), (len(lo), 1)), axis=1).T
            starts += list(
                lo + (hi - lo) * (strata + random.random(strata.shape)) / max(count - 1, 1)
            )
        for start in starts:
            if not self._run.is_over:
                start = np.clip(start, program.lb, program.ub)
                program.reset()
                yield (
                    program.nearest_feasible(start, _ROUGH, _ITERATIONS)
                    if model.constraints
                    else start
                )

    def explore(self, start: Array) -> DenseSolution | None:
        """The first stage's end; None if it comes to where an earlier one ended."""
        end = self.smooth(start, _BANDS[0], self._is_known)
        if self._is_known(end.x):
            return None
        self._ends.append(end)
        return end

    def _is_known(self, x: Array) -> bool:
        return any(np.abs((x - end.x) / self._program.units(x)).max() < _SAME for end in self._ends)

    def may_win(self, end: DenseSolution) -> bool:
        """A wide band asks for too much, so an end that misses its rows a little may yet lead to a
        point.
        """
        best = min(self._ends, key=lambda end: (max(end.miss, _SAME / 10), end.value))
        return end.miss <= max(best.miss, _SAME) and end.value <= max(
            best.value, self.value
        ) + _SAME * abs(best.value)

    def smooth(
        self, x: Array, band: float, is_known: Callable[[Array], bool] | None = None
    ) -> DenseSolution:
        program = self._program
        tails = self._tails
        rows = EventRows(
            lambda: np.array([tail.smoothed() for tail in tails]),
            lambda: np.array([tail.smoothed_gradient() for tail in tails]),
        )
        widths = program.set_bands(x, band)
        for _ in range(_ROUNDS):
            allowed = max(2 * rows.values().max(), 0.0) + _STALE * widths.max()
            units = program.units(x)
            tolerance = (_OF_WIDTH if is_known is None else _OF_FIRST) * widths.min()
            found = program.solve(x, rows, max(tolerance, EXACT), _ITERATIONS)
            if self._run.is_over or (is_known and is_known(found.x)):
                break
            before = widths
            widths = program.set_bands(found.x, band)
            if found.miss > allowed and program.zoom > _LEAST_ZOOM:
                program.zoom /= _ZOOM  # The step left the region in which the slopes say anything.
            elif (
                any(not tail.slopes.any() and tail.quantile() > 0 for tail in tails)
                and (x != found.x).any()
            ):
                # No slope leads back from a flat spot, as at 0 in x y >= 1.
                x = found.x + (x - found.x) / _ZOOM
            elif (
                found.is_held
                or (widths < before / _STALE).any()
                or (program.units(found.x) < units / _ZOOM).any()
            ):
                x = found.x
                program.zoom = min(program.zoom * (2 if found.is_held else 1), 1.0)
                continue
            else:
                break
            widths = program.set_bands(x, band)
        self._run.log(
            f"smoothed quantile, band {band:.2g}", found.value if np.isfinite(found.value) else None
        )
        return found

    def refine(self, end: DenseSolution) -> None:
        self._program.reset()
        self._program.zoom = end.zoom
        x = self._stretched(end.x) if self._model.has_variable_level else end.x
        longest = max(tail.count for tail in self._tails)
        for band in [band for band in _BANDS[1:] if band * longest > 0.5] or _BANDS[:1]:
            if not self._run.is_over:
                x = self._finish_stage(x, band)

    def shake(self) -> None:
        program = self._program
        random = np.random.default_rng(0)
        for _ in range(_SHAKES):
            if self._best is None or self._run.is_over:
                return
            program.reset()
            x = self._best + _SHAKE * program.is_in_rows * program.units(
                self._best
            ) * random.normal(size=len(self._best))
            x = np.clip(x, program.lb, program.ub)
            for band in _BANDS[2:-1]:
                x = self.smooth(x, band).x
            self._finish_stage(x, _BANDS[-1])

    def _stretched(self, x: Array) -> Array:
        """Scaled up for as long as that only wins points, as it does against a classifier's margin.

        The slope along that ray is far too gentle for SLSQP to follow.
        """
        program = self._program
        before = program.standing(x)
        for _ in range(_DOUBLINGS):
            longer = np.where(program.is_in_rows, 2 * x, x)
            if (program.is_in_rows & ((2 * longer < program.lo) | (2 * longer > program.hi))).any():
                break
            after = program.standing(longer)
            if (after < before).any():
                break
            x = longer
            before = after
        return x

    def _finish_stage(self, start: Array, band: float) -> Array:
        """A count may fall a little short of a variable level that the smoothed one reaches.

        Then it asks for more.
        """
        end = again = self.smooth(start, band)
        cautions = _CAUTIONS if self._model.has_variable_level else ()
        for caution in cautions:
            if self._make_exact(again.x) or self._run.is_over:
                break
            self._program.hold_back(caution)
            again = self.smooth(again.x, band)
            self._program.hold_back(0)
        else:
            self._make_exact(again.x)
        return end.x

    def finish(self, x: Array) -> None:
        """In ever smaller trust regions, until one gives a point."""
        while self._best is None and self._program.zoom > _LEAST_ZOOM and not self._run.is_over:
            self._program.set_bands(x, _BANDS[-1])
            self._make_exact(x)
            self._program.zoom /= _ZOOM

    def _make_exact(self, x: Array) -> bool:
        """Offer the best point with the pattern of x. Returns False if there is none."""
        exact = ExactPattern(self._run, self._program, x)
        if exact.generate(_ROUNDS) == "failed":
            return False
        found = exact.found
        # If it is still held, it may be on a ray.
        if found.value < self.value and not found.is_held:
            duals = None if found.duals is None else found.duals.copy
            point = self._model.lowered.layout.point(found.x)
            if self._run.offer("exact count", Outcome.at(point, duals), "SLSQP"):
                self.value = found.value
                self._best = found.x
        return True
