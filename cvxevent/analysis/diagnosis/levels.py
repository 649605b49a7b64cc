"""How much of its domain an event could hold on, and where it never can."""

from collections.abc import Callable
from functools import partial

import numpy as np

from cvxevent.analysis.diagnosis.oracle import Member, Oracle, Rule
from cvxevent.arrays import Array
from cvxevent.domains.weights import SLACK, lattice
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.leaves import fill_unset

# Levels this close are the same: under weights that are no multiples of one another, and under a law.
_FINE, _FINE_BY_LAW = 1e-7, 1e-5
# The first level to be tried gives up at least this share.
_FIRST_RISK = 1 / 32
# A normal law's form takes no lower level.
_LEAST_BY_LAW = 0.5
# To prove that none of more points than this can be served is slower than to take them apart.
_AT_ONCE = 6


class Reach:
    """Questions about one event beside the `others`. It begins at a design that meets those."""

    def __init__(self, oracle: Oracle, member: Member, others: list[Rule]) -> None:
        self._oracle, self._member, self._others = oracle, member, others
        self._event: Requirement = member.rule
        self._served = np.zeros(self._event.domain.size, dtype=bool)
        self._sweeps: dict[object, Callable[..., bool | None]] = {}
        self._first = 0.0 if member.is_for_law else self._look()

    def _sweep(self, event: Requirement) -> Callable[..., bool | None]:
        if event.circuit not in self._sweeps:
            self._sweeps[event.circuit] = self._oracle.sweep(self._others, event)
        return self._sweeps[event.circuit]

    def _look(self) -> float:
        """Remember the points that the present design serves. Returns its least coverage."""
        fill_unset(self._event.variables)
        holds = self._event.satisfied(strict=True)
        self._served |= holds.all(axis=1)
        return float(self._event.worst_coverages(strict=True).min())

    def greatest_level(self) -> tuple[float, bool]:
        """The highest level that was reached, or 0; and whether no higher one can be."""
        event, member = self._event, self._member
        is_one = not event.has_variable_level and np.ptp(event.levels) == 0
        if member.is_for_law:

            def by_law(level: float) -> float | bool | None:
                return self._oracle.is_feasible([*self._others, *member.form(event.at(level))]) and level

            least = by_law(_LEAST_BY_LAW)
            return self._bisect(by_law, least, event.levels.max(), _FINE_BY_LAW, True) if least else (0.0, False)

        is_feasible = self._sweep(event.at(1.0))

        def by_count(level: float) -> float | bool | None:
            return is_feasible(lambda r: r.at(level)) and self._look()

        scale = lattice(event.weights)
        step = _FINE_BY_LAW if event.ball else 1 / scale if scale else _FINE
        beyond = event.levels[0] if is_one else 1 + step
        return self._bisect(by_count, self._first, beyond, step, bool(scale or event.ball))

    def _bisect(
        self, reached_at: Callable[[float], float | bool | None], lo: float, hi: float, step: float, in_steps: bool
    ) -> tuple[float, bool]:
        """`lo` has been reached, and `hi` cannot be. Levels near 1 are the quicker to decide, so they come first."""
        is_proved, just_above = True, False
        while lo + step < hi - SLACK:
            if self._oracle.clock.expired:
                return lo, False
            level = max((lo + hi) / 2, 1 - max(2 * (1 - hi), _FIRST_RISK))
            level = level if level < hi else (lo + hi) / 2
            # Sums of uneven weights lie far apart beside the step, so the last one reached may well be the greatest.
            just_above = not (in_steps or just_above) and hi - lo < self._event.weights.max()
            level = min(lo + step * (1 if just_above else max((level - lo) // step, 1)), 1.0)
            if found := reached_at(level):
                lo = max(found, level if self._member.is_for_law else lo + step / 2)
            else:
                hi, is_proved = level, found is not None
        return lo, is_proved

    def unserved_points(self) -> Array | None:
        """The points at which no design makes the event true; None if that was not settled.

        Each solve asks for a design that serves one of a few points that none has yet.
        """
        if self._member.is_for_law:
            return np.zeros(0, dtype=int)
        is_feasible = self._sweep(self._event.joint().at(1.0))
        is_never = np.zeros(len(self._served), dtype=bool)
        while (some := np.flatnonzero(~self._served & ~is_never)[:_AT_ONCE]).size:
            if (verdict := is_feasible(partial(Requirement.at_one_of, points=some))) is None:
                return None
            if verdict:
                self._look()
            is_never[some] = not verdict
        return np.flatnonzero(is_never & ~self._served)
