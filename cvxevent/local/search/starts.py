"""Where the search begins: first any feasible point, and then one in each basin that can be told
apart.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from cvxevent.arrays import Array
from cvxevent.backends.base import Settings
from cvxevent.certify import judge
from cvxevent.events.circuit import Circuit
from cvxevent.expressions.point import Point
from cvxevent.local.search.baselines import baseline, cvar_is_beaten
from cvxevent.local.search.descent import Descent, key_of
from cvxevent.local.search.restriction import Candidate

# A point that gives up between these multiples of the budget is brought back to it in several
# steps.
_OVERSPENT = 1.5, 1e4
# Random starts move the variables by these multiples of their sizes, in turn.
_SPREADS = (1.0, 0.1, 3.0)
_NEAR = (0.3, 0.03, 0.1, 0.01)
# The starts under OR logic, and the random ones.
_WAYS_ROUND = 14
_RANDOM_STARTS = 8
# Random starts pay up to so many variables and, in a convex model, up to so many points.
_RANDOM_VARIABLES = 50
_RANDOM_POINTS = 600


class Starts:
    def __init__(self, descent: Descent, settings: Settings, thorough: bool) -> None:
        self._descent = descent
        self._settings = settings
        self._thorough = thorough
        self._restriction = restriction = descent.restriction
        self._run = restriction.run
        self._model = restriction.model
        self._random = descent.random
        self._patient = replace(settings, limited=self._model.has_integers)

    def points(self) -> Iterator[Candidate]:
        run = self._run
        model = self._model
        descent = self._descent
        restriction = self._restriction
        hard = None if descent.has_gates else self._hard()
        # Warm solves gain at once, where a cold one may take long.
        if hard is not None and not model.is_convex:
            yield self._loosen(hard)
        free = restriction.solve("without the events", restriction.uniform(False), run.start)
        outcome = free.outcome if isinstance(free, Candidate) else free
        stands = outcome.evidence is None or judge.verify_bound(run, outcome.evidence)
        if outcome.status == "infeasible" and not stands:
            judge.verify_or_retry(
                run,
                outcome.evidence,
                self._patient,
                lambda found: found.outcome().point,
                is_relaxation=True,
            )
        candidate = self._tighten(free) if isinstance(free, Candidate) else None
        if candidate:
            yield descent.descend(candidate)
        if hard is not None and model.is_convex:
            yield self._loosen(hard)
        if descent.has_gates:
            yield from self._ways_round(free) if isinstance(free, Candidate) else ()
            if self._thorough:
                yield from descent.from_point(
                    "from hard", baseline(run, model, "hard", self._settings)
                )
        if not model.is_convex and self.has_few_variables:
            yield from self._at_random()
        if not self._thorough and run.best is not None and model.lowered.is_huge:
            return
        is_beaten = isinstance(free, Candidate) and cvar_is_beaten(restriction, free)
        if not is_beaten:
            yield from descent.from_point("from cvar", baseline(run, model, "cvar", self._patient))

    @cached_property
    def has_few_variables(self) -> bool:
        """Whether random starts are worth their cost.

        Many points smooth a convex model's ridges away.
        """
        model = self._model
        is_smooth = (
            model.is_convex and sum(r.domain.size for r in model.requirements) > _RANDOM_POINTS
        )
        return not is_smooth and model.n_variables <= _RANDOM_VARIABLES

    def near(self, candidate: Candidate, turn: int) -> Candidate | None:
        """Rank the points at a random place near this one, which crosses ridges that no exchange
        does.
        """
        nearby = self._scattered(candidate.point, _NEAR[turn % len(_NEAR)])
        return next(self._descent.from_point("from nearby", nearby), None)

    def _hard(self) -> Candidate | None:
        run = self._run
        descent = self._descent
        restriction = self._restriction
        if self._model.is_convex or restriction.program.is_reduced:
            found = descent.attempt("hard", restriction.uniform(True), run.start)
            if found or self._model.is_convex:
                return found
        # A local solver does best on the form itself, in which the event's rows may be mere bounds.
        hard = baseline(run, self._model, "hard", self._patient)
        if hard and run.best:
            return descent.attempt("from hard", restriction.uniform(True), hard)
        return None

    def _tighten(self, candidate: Candidate) -> Candidate | None:
        """From a point that gives up too much, win back the least violated points in a few
        steps.
        """
        descent = self._descent
        moves = self._descent.moves
        pairs = zip(self._model.requirements, candidate.rows, strict=True)
        over = max(
            (r.weights[r.circuit.violation(rows) > 0].sum() / r.budget for r, rows in pairs),
            default=0.0,
        )
        is_far = _OVERSPENT[0] < over < _OVERSPENT[1]
        shares = np.geomspace(over, 1, 4)[1:-1] if is_far else ()
        for share in shares:
            candidate = (
                descent.attempt("tighten", moves.rerank(candidate, share=share), candidate)
                or candidate
            )
        enforced = moves.rerank(candidate)
        found = descent.attempt("tighten", enforced, candidate)
        if found or candidate.outcome.warm is None or self._run.is_over:
            return found
        # A local solver may do better from the point alone, without its multipliers.
        again = self._restriction.solve("tighten", enforced, candidate.point)
        return again if isinstance(again, Candidate) else None

    def _loosen(self, candidate: Candidate) -> Candidate:
        """From the hard solution, spend the budget in a few steps on the costliest points."""
        descent = self._descent
        for share in (0.25, 0.5, 0.75):
            candidate = (
                descent.attempt("loosen", descent.moves.rerank(candidate, share=share), candidate)
                or candidate
            )
        return descent.descend(candidate)

    def _ways_round(self, free: Candidate) -> Iterator[Candidate]:
        """Each gate's least violated child may differ from one point to the next, as in the middle
        of an obstacle. Barring the same children everywhere sends all points the same way."""
        requirements = self._model.requirements
        places = [_places(requirement.circuit) for requirement in requirements]
        width = max(int(place.max()) for place, _ in places) + 1
        masks = self._random.permutation(np.arange(1, 2 ** min(width, 8) - 1))[:_WAYS_ROUND]
        for mask in masks:
            enforced = []
            for requirement, rows, (place, is_optional) in zip(
                requirements, free.rows, places, strict=True
            ):
                barred = is_optional & (mask >> place % 8 & 1 > 0) & (rows > 0)
                beyond = np.abs(rows[np.isfinite(rows)]).max(initial=0.0) + 1
                implicant = requirement.circuit.implicant(rows + barred * beyond)
                enforced.append(implicant & requirement.pattern(rows).any(axis=1, keepdims=True))
            candidate = self._descent.attempt("another way round", enforced, free)
            if candidate:
                yield self._descent.descend(candidate)

    def _at_random(self) -> Iterator[Candidate]:
        for turn in range(_RANDOM_STARTS):
            if not self._run.is_over:
                start = self._scattered(self._run.start, _SPREADS[turn % len(_SPREADS)])
                yield from self._descent.from_point("from a random start", start)

    def _scattered(self, origin: Point, spread: float) -> Point:
        """A point moved by about so many times each variable's size, within its bounds."""
        lowered = self._model.lowered
        centre = lowered.vector(origin)
        lo, hi = lowered.layout.bounds()
        size = np.minimum(lowered.sizes, hi - lo)
        step = spread * size * self._random.standard_normal(len(size))
        is_outside = (centre + step < lo) | (centre + step > hi)
        moved = np.clip(centre + np.where(is_outside, -step, step), lo, hi)
        return origin | lowered.layout.point(moved)

    def last_resorts(self) -> list[Candidate]:
        """No start was feasible: drive down the violation of the nearest pattern, and jolt it when
        that stalls.
        """
        descent = self._descent
        restriction = self._restriction
        start = self._run.start
        nearest = restriction.least_violation(restriction.uniform(True), start)
        while not descent.is_spent:
            if nearest is None and self._model.is_convex:
                break
            start = nearest or start
            rows = restriction.rows(start)
            enforced = restriction.patterns(rows)
            if nearest is None or key_of(enforced) in descent.seen:
                enforced = restriction.patterns([self._jolt(table) for table in rows])
                if not self._model.is_convex:
                    start = self._scattered(self._run.start, self._random.choice(_SPREADS))
            candidate = descent.attempt("from least violation", enforced, start)
            if candidate:
                return [descent.descend(candidate)]
            nearest = restriction.least_violation(enforced, start)
        return []

    def _jolt(self, rows: Array) -> Array:
        size = np.abs(np.append(rows[np.isfinite(rows)], 0.0)).mean() * self._random.uniform(0, 3)
        shape = rows.shape if self._random.random() < 0.5 else (1, rows.shape[1])
        return rows + size * self._random.standard_normal(shape)


def _places(circuit: Circuit) -> tuple[Array, Array]:
    """For each row, the place of its clause among its gate's children, and whether the logic can do
    without it.
    """
    places = np.zeros(circuit.n_clauses, dtype=int)
    for gates in circuit.gates:
        places[gates.children] = np.arange(gates.children.shape[1])
    return places[circuit.owner], ~circuit.mandatory
