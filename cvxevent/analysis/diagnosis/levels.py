"""How much of its domain an event could hold on, and where it never can."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from cvxevent.analysis.diagnosis.oracle import Member, Oracle, Rule
from cvxevent.arrays import Array
from cvxevent.domains.weights import SLACK, lattice
from cvxevent.events.requirement import Requirement
from cvxevent.reformulations.normal_rows import on_few_draws

# Levels this close are the same: under weights that are no multiples of one another, and under a
# law.
_FINE = 1e-7
_FINE_BY_LAW = 1e-5
# A normal law's form takes no lower level.
_LEAST_BY_LAW = 0.5
# To prove that none of more points than this can be served is slower than to take them apart.
_AT_ONCE = 6


class Reach:
    """Questions about one event beside the `others`. It begins at a design that meets those."""

    def __init__(self, oracle: Oracle, member: Member, others: list[Rule]) -> None:
        self._oracle = oracle
        self._member = member
        self._others = others
        self._event: Requirement = member.rule
        self._served = np.zeros(self._event.domain.size, dtype=bool)
        self._first = 0.0 if member.is_for_law else self._look()

    def _look(self) -> float:
        """Remember the points that the last design serves. Returns its least coverage."""
        design = self._oracle.design.filled(self._event.variables)
        holds = self._event.satisfied(design.known(), strict=True)
        self._served |= holds.all(axis=1)
        return float(self._event.worst_coverages(design, strict=True).min())

    def greatest_level(self) -> tuple[float, bool]:
        """The highest level that was reached, or 0; and whether no higher one can be."""
        event = self._event
        member = self._member
        oracle = self._oracle
        if event.ball is None and not member.is_for_law:
            scale = lattice(event.weights)
            level = cp.Variable(bounds=[0, 1])
            step = 1 / scale if scale else _FINE
            run = oracle.solve([*self._others, event.at(level)], -level, gap=step / 2)
            reached = self._first if run.best is None else max(self._first, self._look())
            return reached, run.is_proved or -run.bound < reached + step - SLACK

        # Its probability is an estimate, so nothing is proved.
        if member.is_for_law and not member.has_form:
            level = cp.Variable(bounds=[0, 1])
            run = oracle.solve(
                [*self._others, on_few_draws(event).at(level)], -level, gap=_FINE_BY_LAW
            )
            return 0.0 if run.best is None else -run.value, False

        # Neither a radius nor a law's form takes a variable alpha.
        if not member.is_for_law:
            return self._bisect(
                self._first, lambda level: self._is_feasible([event.at(level)]) and self._look()
            )

        def by_law(level: float) -> float | None:
            return self._is_feasible(member.form(event.at(level))) and level

        return self._bisect(_LEAST_BY_LAW, by_law) if by_law(_LEAST_BY_LAW) else (0.0, False)

    def _is_feasible(self, rules: list[Rule]) -> bool | None:
        return self._oracle.is_feasible([*self._others, *rules])

    def _bisect(self, lo: float, reached_at: Callable[[float], float | None]) -> tuple[float, bool]:
        """`reached_at` gives the level of a design that meets the one asked, 0 if none does, and
        None if unknown.
        """
        clock = self._oracle.clock
        hi = float(self._event.levels.max())
        is_proved = True
        while lo + _FINE_BY_LAW < hi - SLACK and not clock.expired:
            middle = (lo + hi) / 2
            found = reached_at(middle)
            if found:
                lo = max(found, middle)
            else:
                hi = middle
                is_proved = found is not None
        return lo, is_proved and not clock.expired

    def unserved_points(self) -> Array | None:
        """The points at which no design makes the event true; None if that was not settled.

        Each solve asks for a design that serves one of a few points that none has yet.
        """
        if self._member.is_for_law:
            return np.zeros(0, dtype=int)
        is_feasible = self._oracle.at_one_of(self._others, self._event.joint().at(1.0))
        is_never = np.zeros(len(self._served), dtype=bool)
        while (some := np.flatnonzero(~self._served & ~is_never)[:_AT_ONCE]).size:
            verdict = is_feasible(some)
            if verdict is None:
                return None
            if verdict:
                self._look()
            is_never[some] = not verdict
        return np.flatnonzero(is_never & ~self._served)
