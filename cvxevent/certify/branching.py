"""Branch and bound in which every node's bound is certified.

It is far slower than a solver's own. The judge uses a little of it to try to refute a solver, and
more where the solver's word cannot be taken.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from cvxevent.arrays import Array
from cvxevent.backends.base import Settings
from cvxevent.backends.convex.attempts import Attempt, attempt, retries
from cvxevent.backends.convex.form import StandardForm
from cvxevent.backends.convex.highs import Highs
from cvxevent.backends.convex.scaling import SIMPLEX, scale
from cvxevent.certify.certificates import certified_bound

_NEARLY_WHOLE = 1e-9
_FRACTIONAL = 1e-3


class CertifiedTree:
    """Depth first. `cutoff` gives the value from which a node is of no interest, and may fall as
    points are found.
    """

    def __init__(self, form: StandardForm, settings: Settings, cutoff: Callable[[], float]) -> None:
        self._form = form
        self._cutoff = cutoff
        self._settings = replace(settings.for_helper(), strict=True, limited=False)
        self._open = [(-math.inf, form.lb, form.ub)]
        self._closed = math.inf
        self._scaled = scaled = scale(form, SIMPLEX)
        self._highs = (
            Highs.of(scaled.form.relaxed(), self._settings, presolve="off")
            if form.is_linear
            else None
        )
        # An integer matters by its largest coefficient, which may be an M.
        self._leverage = np.ones(form.n)
        np.maximum.at(self._leverage, scaled.form.matrix.indices, np.abs(scaled.form.matrix.data))

    @property
    def bound(self) -> float:
        return min([self._closed, *(bound for bound, _, _ in self._open)])

    def points(self, nodes: float) -> Iterator[Array]:
        """Make up to so many solves, and yield each integer point that is under the cutoff."""
        while self._open and nodes > 0 and not self._settings.clock.expired:
            bound, lb, ub = self._open[-1]
            node = self._form.relaxed(lb, ub)
            column = None
            x = None
            attempts = self._attempts(node) if bound < self._cutoff() else ()
            for found in attempts:
                nodes -= 1
                bound = max(bound, certified_bound(found.form, found.answer))
                self._open[-1] = bound, lb, ub
                if bound < self._cutoff() and found.answer.has_point:
                    x = np.clip(found.x, node.lb, node.ub)
                    column = self._column(x, lb, ub, _NEARLY_WHOLE)
                    if column is None and node.value(x) < self._cutoff():
                        yield x
                        column = self._column(x, lb, ub, 0.0)
                if (
                    column is not None
                    or bound >= self._cutoff()
                    or found.answer.status == "unbounded"
                ):
                    break
            self._open.pop()
            free = np.flatnonzero(self._form.integer & (lb < ub) & np.isfinite(ub - lb))
            if x is None and free.size:
                # There is no point to go by. With fewer integers free, more rows bind and more
                # numbers fold away.
                column = int(free[0])
                x = ub
            if column is None or x is None or bound >= self._cutoff():
                self._closed = min(self._closed, bound)
            else:
                self._open += [(bound, *ends) for ends in _children(lb, ub, column, x[column])]

    def _attempts(self, node: StandardForm) -> Iterator[Attempt]:
        if self._highs is None:
            first = attempt(node, self._settings)
            return chain([first], retries(first, self._settings))
        scaled = self._scaled
        form = scaled.form.relaxed(node.lb / scaled.columns, node.ub / scaled.columns)
        self._highs.limit_columns(np.arange(form.n), form.lb, form.ub)
        first = Attempt(
            replace(scaled, original=node, form=form), self._highs.solve(confirm=False), "HIGHS"
        )
        return chain([first], retries(first, self._settings))

    def _column(self, x: Array, lb: Array, ub: Array, tolerance: float) -> int | None:
        """The integer to branch on: the one furthest from whole, or a binary whose indicator is
        broken.
        """
        binary, slack = self._form.indicators.T
        distance = np.where(self._form.integer, np.abs(x - x.round()), 0.0)
        score = distance if distance.max() > _FRACTIONAL else distance * self._leverage
        score[binary[(x[binary] > 0.5) & (x[slack] > 0)]] += 1.0
        score[lb == ub] = 0.0
        return int(score.argmax()) if score.max() > tolerance else None


def _children(lb: Array, ub: Array, column: int, value: float) -> list[tuple[Array, Array]]:
    """The two halves of a box; the one nearer to `value` comes last, and so is searched first."""
    below = ub.copy()
    above = lb.copy()
    below[column] = min(math.floor(value), ub[column] - 1)
    above[column] = below[column] + 1
    return [(lb, below), (above, ub)][:: 1 if value - below[column] > 0.5 else -1]
