"""From each start, follow the smoothed quantile through ever narrower bands, and make each stage's point exact."""

from collections.abc import Callable, Iterator

import numpy as np

from cvxevent import tuning
from cvxevent.arrays import Array, joined
from cvxevent.backends.base import Outcome
from cvxevent.certify.model import Model
from cvxevent.certify.points import restore
from cvxevent.certify.run import Run
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.leaves import is_structured
from cvxevent.expressions.trees import holds_complex, sides
from cvxevent.local.quantile.program import DenseProgram, EventRows, Solution

# Each stage's band spans this share of the tail's points on each side of the quantile.
_BANDS = (0.75, 1 / 3, 1 / 9, 1 / 27, 1 / 81)
# A smoothed solve's tolerance is this share of its band's width; from a start, the second.
_OF_WIDTH, _OF_FIRST = 1e-3, 3e-2
# It is repeated if a width has fallen by this factor.
_STALE = 3
# After a step that went wrong, the trust region shrinks by this factor, down to the second.
_ZOOM, _LEAST_ZOOM = 16, 1e-4
_ROUNDS, _ITERATIONS = 40, 100
# In scaled units: the tolerance of a smoothed solve and of an exact one; and how near two ends count as one.
_ROUGH, _EXACT, _SAME = 1e-6, 1e-9, 1e-2


def applies(run: Run, model: Model) -> bool:
    points = max((r.domain.size for r in model.requirements), default=0)
    return (
        points >= tuning.QUANTILE_POINTS[model.is_convex]
        and 0 < model.n_variables <= min(tuning.SLSQP_VARIABLES, points / 2)
        and run.settings.solver is None
        and not (run.settings.options or model.has_variable_level or model.has_integers)
        and sum(c.size for c in model.constraints) <= tuning.SLSQP_ROWS
        and all(sides(c) is not None for c in model.constraints)
        and not (model.is_convex and _has_short_linear_tails(model))
        and not any(map(is_structured, model.variables))
        and not any(holds_complex(e) for e in (model.objective, *model.rows, *(c.expr for c in model.constraints)))
    )


def is_enough(run: Run, model: Model) -> bool:
    """Whether it applies, and the points are so many that exchanging single ones gains nothing more."""
    return applies(run, model) and max(r.domain.size for r in model.requirements) >= tuning.QUANTILE_POINTS[True]


def has_long_tail(requirement: Requirement) -> bool:
    """Whether so many points may be given up that no exchange of a few gains much."""
    return requirement.budget * requirement.domain.size >= tuning.LONG_TAIL


def _has_short_linear_tails(model: Model) -> bool:
    """Then exchanges by the simplex method do better."""
    are_short = not any(map(has_long_tail, model.requirements))
    return are_short and all(row.is_affine() for row in model.rows)


def solve(run: Run, model: Model) -> float:
    """Returns the best value that it met."""
    search = _Search(run, model)
    with np.errstate(all="ignore"):
        stalls = 0
        for start in search.starts():
            before = search.value
            if (end := search.explore(start)) is not None and search.may_win(end):
                search.refine(end)
            has_stalled = np.inf > search.value >= before - _SAME / 10 * abs(search.value)
            stalls = stalls + 1 if has_stalled else 0
            if stalls == tuning.QUANTILE_PATIENCE:
                break
    return search.value


def finish(run: Run, model: Model) -> None:
    """Offer the best point with the pattern of the variables' present values."""
    with np.errstate(all="ignore"):
        _Search(run, model).finish(joined([variable.value for variable in model.variables]))


class _Search:
    def __init__(self, run: Run, model: Model) -> None:
        self._run, self._model, self._program = run, model, DenseProgram(model, run.clock)
        self._ends: list[Solution] = []
        self._tails, self.value = self._program.tails, np.inf

    def starts(self) -> Iterator[Array]:
        """The user's values, the middle of the box, where limit states are seldom flat, and then random points."""
        program, model, random = self._program, self._model, np.random.default_rng(0)
        centre = np.clip(0.0, program.lo, program.hi)
        lo, hi = np.maximum(program.lo, centre - 2 * program.sizes), np.minimum(program.hi, centre + 2 * program.sizes)
        lo, hi = np.where(program.is_boxed, program.lo, lo), np.where(program.is_boxed, program.hi, hi)
        own = {id(v): value for v, value in self._run.start if value is not None}
        given = joined([own.get(id(v), np.full(v.shape, np.nan)) for v in model.variables])
        starts = [np.where(np.isnan(given), (lo + hi) / 2, given)] * bool(own) + [(lo + hi) / 2]
        if not (model.is_conjunction and model.is_convex):
            height = sum(row.size for row in model.rows)
            count = min(tuning.QUANTILE_STARTS[model.is_conjunction], tuning.QUANTILE_STARTS_ROWS // height)
            strata = random.permuted(np.tile(np.arange(count - 1), (len(lo), 1)), axis=1).T
            starts += list(lo + (hi - lo) * (strata + random.random(strata.shape)) / max(count - 1, 1))
        for start in starts:
            if not self._run.is_over:
                start = np.clip(start, program.lb, program.ub)
                program.reset()
                yield program.solve(start, None, _ROUGH, _ITERATIONS).x if model.constraints else start

    def explore(self, start: Array) -> Solution | None:
        """The first stage's end; None if it comes to where an earlier one ended."""
        if self._is_known((end := self.smooth(start, _BANDS[0], self._is_known)).x):
            return None
        self._ends.append(end)
        return end

    def _is_known(self, x: Array) -> bool:
        return any(np.abs((x - end.x) / self._program.units(x)).max() < _SAME for end in self._ends)

    def may_win(self, end: Solution) -> bool:
        """A wide band asks for too much, so an end that misses its rows a little may yet lead to a point."""
        best = min(self._ends, key=lambda end: (max(end.miss, _SAME / 10), end.value))
        return end.miss <= max(best.miss, _SAME) and end.value <= max(best.value, self.value) + _SAME * abs(best.value)

    def smooth(self, x: Array, band: float, is_known: Callable[[Array], bool] | None = None) -> Solution:
        program, tails = self._program, self._tails
        rows = EventRows(
            lambda: np.array([tail.smoothed() for tail in tails]),
            lambda: np.array([tail.smoothed_gradient() for tail in tails]),
        )
        widths = program.set_bands(x, band)
        for _ in range(_ROUNDS):
            allowed, units = max(2 * rows.values().max(), 0.0) + _STALE * widths.max(), program.units(x)
            found = program.solve(x, rows, (_OF_WIDTH if is_known is None else _OF_FIRST) * widths.min(), _ITERATIONS)
            if self._run.is_over or (is_known and is_known(found.x)):
                break
            before, widths = widths, program.set_bands(found.x, band)
            if found.miss > allowed and program.zoom > _LEAST_ZOOM:
                program.zoom /= _ZOOM  # The step left the region in which the slopes say anything.
            elif any(not tail.slopes.any() and tail.quantile() > 0 for tail in tails) and (x != found.x).any():
                x = found.x + (x - found.x) / _ZOOM  # No slope leads back from a flat spot, as at 0 in x y >= 1.
            elif found.is_held or (widths < before / _STALE).any() or (program.units(found.x) < units / _ZOOM).any():
                x, program.zoom = found.x, min(program.zoom * (2 if found.is_held else 1), 1.0)
                continue
            else:
                break
            widths = program.set_bands(x, band)
        self._run.log(f"smoothed quantile, band {band:.2g}", found.value if np.isfinite(found.value) else None)
        return found

    def refine(self, end: Solution) -> None:
        self._program.reset()
        self._program.zoom = end.zoom
        longest = max(tail.count for tail in self._tails)
        for band in [band for band in _BANDS[1:] if band * longest > 0.5] or _BANDS[:1]:
            if not self._run.is_over:
                self._make_exact((end := self.smooth(end.x, band)).x)

    def finish(self, x: Array) -> None:
        self._program.set_bands(x, _BANDS[-1])
        self._make_exact(x)

    def _make_exact(self, x: Array) -> None:
        """Give up the worst points, and solve on the highest rows of the others until a count finds no more failing."""
        program, tails, run = self._program, self._tails, self._run
        program.go_to(x)
        for tail in tails:
            tail.fix_pattern()
        carried = [np.zeros((2, 0), dtype=int) for _ in tails]
        rows = EventRows(
            lambda: np.concatenate([tail.values(*some) for tail, some in zip(tails, carried, strict=True)]),
            lambda: np.vstack([tail.gradients(*some) for tail, some in zip(tails, carried, strict=True)]),
        )
        for _ in range(_ROUNDS):
            for i, tail in enumerate(tails):
                new = tail.highest_kept_rows(len(x) + 5)
                carried[i] = np.unique(np.hstack([carried[i], new]), axis=1)
            x = (found := program.solve(x, rows, _EXACT, _ITERATIONS)).x
            if run.is_over or (found.miss > _ROUGH and not found.is_held):
                return
            if not found.is_held and max(tail.quantile() for tail in tails) <= found.miss + _EXACT:
                break
        if found.value < self.value and not found.is_held:  # If it is still held, it may be on a ray.
            restore(program.split(x))
            duals = None if found.duals is None else found.duals.copy
            if run.offer("exact count", Outcome("solved", duals=duals), "SLSQP"):
                self.value = found.value
