"""Local search over where the event holds. Every step solves the user's own problem under one pattern."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxevent.algorithms.bookkeeping.model import Model
from cvxevent.algorithms.bookkeeping.run import Run, restore
from cvxevent.algorithms.fixed_pattern import solve_fixed_pattern
from cvxevent.algorithms.proof import judge
from cvxevent.algorithms.search import levels
from cvxevent.algorithms.search.baselines import baseline, cvar_is_beaten
from cvxevent.algorithms.search.moves import Moves
from cvxevent.algorithms.search.restriction import Point, Restriction, Tables
from cvxevent.backends.base import Settings

# The search ends after this many shakes in a row that find nothing better.
_MOST_STALLS = 12
# The solves that follow the starts, in a search that is one of many.
_BRIEF = 10
# A point that gives up between these multiples of the budget is brought back to it in several steps.
_OVERSPENT = 1.5, 1e4


def solve(run: Run, model: Model, settings: Settings) -> None:
    settings = replace(settings, verbose=False, limited=True)
    if model.has_variable_level:
        levels.solve(run, model, settings, lambda fixed, thorough: _Search(run, fixed, settings).solve(thorough))
    else:
        _Search(run, model, settings).solve()
    if run.best is not None and run.best.duals is None and model.constraints and math.isfinite(run.value):
        restore(run.best.values)
        solve_fixed_pattern(run, model, "best pattern, with the integers fixed", run.best.solver)


def improve(run: Run, model: Model, settings: Settings) -> None:
    """A short search from the run's best point."""
    _Search(run, model, replace(settings, verbose=False, limited=True)).improve_best()


class _Search:
    def __init__(self, run: Run, model: Model, settings: Settings) -> None:
        self._run, self._model, self._settings = run, model, settings
        self._restriction, self._moves = Restriction(run, model, settings), Moves(model.requirements)
        self._seen: set[bytes] = set()
        self._random = np.random.default_rng(0)
        self._has_gates = not all(r.circuit.is_conjunction for r in model.requirements)
        self._limit = math.inf

    @property
    def _spent(self) -> bool:
        return self._run.is_over or self._restriction.solves >= self._limit

    def solve(self, thorough: bool = True) -> float:
        """Returns the best value that it met."""
        effort = self._restriction.program.resolves if thorough else _BRIEF
        found = sorted(self._starts(), key=lambda point: point.value)
        self._limit = self._restriction.solves + effort
        if not found and not self._run.is_over:
            found = self._restarts()
        best = None
        for point in found:
            point = self._improve(point)
            best = point if best is None or point.value < best.value else best
        stalls = 0
        while best is not None and not self._spent and stalls < _MOST_STALLS:
            shaken = self._shake(best)
            stalls += 1
            if shaken is not None and self._restriction.is_better(point := self._improve(shaken), best):
                best, stalls = point, 0
        return math.inf if best is None else best.value

    def improve_best(self) -> None:
        assert self._run.best is not None
        restore(self._run.best.values)
        self._limit = _BRIEF
        for point in self._from_here("from the best point"):
            self._improve(point)

    def _try(self, label: str, enforced: Tables, start: Point | None) -> Point | None:
        """Solve a pattern, unless it has been solved before."""
        key = _key(enforced)
        if key in self._seen or self._run.is_over:
            return None
        self._seen.add(key)
        found = self._restriction.solve(label, enforced, start)
        return found if isinstance(found, Point) else None

    def _starts(self) -> Iterator[Point]:
        run, restriction = self._run, self._restriction
        patient = replace(self._settings, limited=self._model.has_integers)
        restore(run.start)
        free = restriction.solve("without the events", restriction.uniform(False))
        outcome = free.outcome if isinstance(free, Point) else free
        if outcome.evidence is not None and not judge.hear(run, outcome.evidence) and outcome.status == "infeasible":
            judge.pursue(run, outcome.evidence, patient, lambda _: True, is_relaxation=True)
        if isinstance(free, Point) and (point := self._tighten(restriction.settle(free))):
            yield self._descend(point)
        if self._has_gates:
            if baseline(run, self._model, "hard", self._settings):
                yield from self._from_here("from hard")
        else:
            restore(run.start)
            if hard := self._try("hard", restriction.uniform(True), None):
                yield self._loosen(hard)
            elif not self._model.is_convex and baseline(run, self._model, "hard", patient):
                yield from self._from_here("from hard")
        if isinstance(free, Point) and cvar_is_beaten(restriction, free):
            return
        if baseline(run, self._model, "cvar", patient):
            yield from self._from_here("from cvar")

    def _from_here(self, label: str) -> Iterator[Point]:
        """Descend from the pattern that is closest to the variables' present values."""
        if point := self._try(label, self._restriction.patterns(self._restriction.rows()), None):
            yield self._descend(point)

    def _tighten(self, point: Point) -> Point | None:
        """From a point that gives up too much, win back the least violated points in a few steps."""
        requirements, moves = self._model.requirements, self._moves
        over = max(
            r.weights[r.circuit.violation(t) > 0].sum() / r.budget
            for r, t in zip(requirements, point.rows, strict=True)
        )
        for share in np.geomspace(over, 1, 4)[1:-1] if _OVERSPENT[0] < over < _OVERSPENT[1] else ():
            point = self._try("tighten", moves.rerank(point, share=share), point) or point
        enforced = moves.rerank(point)
        if (found := self._try("tighten", enforced, point)) or point.outcome.warm is None or self._run.is_over:
            return found
        restore(point.values)  # A local solver may do better from the point alone, without its multipliers.
        again = self._restriction.solve("tighten", enforced)
        return again if isinstance(again, Point) else None

    def _loosen(self, point: Point) -> Point:
        """From the hard solution, spend the budget in a few steps on the dearest points."""
        for share in (0.25, 0.5, 0.75):
            point = self._try("loosen", self._moves.rerank(point, share=share), point) or point
        return self._descend(point)

    def _descend(self, point: Point) -> Point:
        """Spend the budget afresh on what binds now, for as long as that helps."""
        while not self._spent:
            point = self._restriction.settle(point)
            new = self._try("rerank", self._moves.rerank(point), point)
            if new is None or not self._restriction.is_better(new, point):
                break
            point = new
        return point

    def _improve(self, point: Point) -> Point:
        """Exchange binding points for given-up ones: in batches first, then singly."""
        moves = self._moves
        batch = max(1, min(len(moves.binding(point)), len(moves.given_up(point)) // 2))
        while not self._spent:
            new = next((new for new in self._neighbours(point, batch) if self._restriction.is_better(new, point)), None)
            if new is not None:
                point = self._descend(new)
            elif batch > 1:
                batch //= 2
            else:
                break
        return point

    def _neighbours(self, point: Point, batch: int) -> Iterator[Point]:
        moves = self._moves
        binding = moves.binding(point)
        for first in range(0, min(len(binding), 3 if batch == 1 else 1)):
            chosen = binding[first : first + batch]
            if self._spent:
                return
            if new := self._try(f"swap {len(chosen)}", moves.rerank(point, release=chosen), point):
                yield new
            if self._has_gates and (new := self._try(f"reroute {len(chosen)}", moves.reroute(point, chosen), point)):
                yield new

    def _shake(self, point: Point) -> Point | None:
        """Overspend the budget on some binding points, or win back some given-up ones, and return to it."""
        moves, random = self._moves, self._random
        binding, given_up = moves.binding(point), moves.given_up(point)
        if not len(binding):
            return None
        centre = random.choice(binding, random.integers(1, max(1, len(binding) // 2) + 1), replace=False)
        if self._has_gates and random.random() < 0.5:
            enforced = moves.reroute(point, centre)
        elif len(given_up) and random.random() < 0.5:
            keep = random.choice(given_up, random.integers(1, max(1, len(given_up) // 8) + 1), replace=False)
            enforced = moves.rerank(point, keep=keep)
        else:
            enforced = moves.without(point.enforced, centre)
        new = self._try("shake", enforced, point)
        if new is not None and not self._restriction.meets_requirements(new.enforced):
            new = self._try("tighten", moves.rerank(new), new)
        return None if new is None else self._descend(new)

    def _restarts(self) -> list[Point]:
        """No start was feasible: drive down the violation of the nearest pattern, and jolt it when that stalls."""
        restriction = self._restriction
        restore(self._run.start)
        rows = restriction.least_violation(restriction.uniform(True))
        while rows is not None and not self._spent:
            enforced = restriction.patterns(rows)
            if _key(enforced) in self._seen:
                enforced = restriction.patterns([self._jolt(table) for table in rows])
            if point := self._try("from least violation", enforced, None):
                return [self._descend(point)]
            rows = restriction.least_violation(enforced)
        return []

    def _jolt(self, rows: np.ndarray) -> np.ndarray:
        size = np.abs(rows[np.isfinite(rows)]).mean() * self._random.uniform(0, 3)
        shape = rows.shape if self._random.random() < 0.5 else (1, rows.shape[1])
        return rows + size * self._random.standard_normal(shape)


def _key(enforced: Tables) -> bytes:
    return b"".join(np.packbits(mask).tobytes() for mask in enforced)
