"""What every one-shot form is given, and what it returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array
from cvxevent.bounds.intervals import Box
from cvxevent.bounds.propagation import implied_box
from cvxevent.errors import EventError, MissingValue
from cvxevent.events.circuit import Block
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.linear import Cache
from cvxevent.expressions.point import Point
from cvxevent.expressions.system import system_of
from cvxevent.expressions.tracked import Tracked
from cvxevent.expressions.trees import columns, parameters_of, reshaped

Seed = tuple[cp.Variable, Callable[[Point], Array]]


@dataclass
class Form:
    """CVXPY constraints that stand for a requirement.

    `exact` says that they allow every point that the requirement does. Each pair (y, s) in
    `indicators` adds "s <= 0 where y is 1", which CVXPY cannot write. Each of `seeds` gives the
    value of a binary that matches a point of the user's variables.
    """

    constraints: list[cp.Constraint]
    exact: bool = False
    indicators: list[tuple[cp.Variable, cp.Variable]] = field(default_factory=list)
    note: str = ""
    seeds: list[Seed] = field(default_factory=list)


def merge(forms: list[Form], exact: bool = True) -> Form:
    return Form(
        [constraint for form in forms for constraint in form.constraints],
        exact and all(form.exact for form in forms),
        [pair for form in forms for pair in form.indicators],
        " ".join(dict.fromkeys(form.note for form in forms if form.note)),
        [seed for form in forms for seed in form.seeds],
    )


class Context:
    """The surroundings in which a form is built.

    Parameters
    ----------
    constraints : the problem's other constraints, which may bound the variables.
    once : the form is solved at once and dropped, so it may depend on the Parameters' present
        values, and is worth tightening.
    plain : the form stands in the user's own problem. An error in a derived number waits until
        CVXPY compiles it.
    indicators : where the form's M would be beyond any solver, it may add to this list of indicator
        constraints.
    larger : the flat sizes, by id(), of the variables that are far larger than their rows' data.
    lowered : that of the model, if the form is solved `once`.
    """

    def __init__(
        self,
        constraints: Sequence[cp.Constraint] = (),
        *,
        once: bool = False,
        plain: bool = False,
        larger: Mapping[int, Array] | None = None,
        indicators: list[tuple[cp.Variable, cp.Variable]] | None = None,
        cache: Cache | None = None,
    ):
        self.larger = larger or {}
        self.indicators = indicators
        self.constraints = list(constraints)
        self.once = once
        self.plain = plain
        self._parameters = parameters_of(*constraints)
        self.box: Callable[[], Box] = (
            Tracked(partial(_box_of, self.constraints, cache), self._parameters)
            if constraints
            else dict
        )

    def parameters(self, *roots: Any) -> list[cp.Parameter]:
        """The Parameters that may yet change a number derived from `roots`."""
        return [] if self.once else parameters_of(*roots, *self._parameters)

    def derived(
        self, function: Callable[[], Any], shape: tuple[int, ...], *roots: Any, nonneg: bool = False
    ) -> cp.Expression:
        """The value of a picklable `function` of `roots`: a constant, or a Parameter that never
        goes stale.
        """
        parameters = self.parameters(*roots)
        tracked = Tracked(function, parameters)
        try:
            value = tracked()
            if not parameters:
                return cp.Constant(value)
        except EventError as error:
            if not (self.plain or (isinstance(error, MissingValue) and parameters)):
                raise
        return cp.CallbackParam(tracked, shape, nonneg=nonneg)

    def scaled(self, block: Block, rows: cp.Expression) -> cp.Expression:
        """Rows of a block in their own unit, unless the library's back end is going to scale
        them.
        """
        divisor = (
            np.ones((1, 1)) if self.once else block.pick(block.tolerances.divisor(block.piece))
        )
        return (
            rows
            if (divisor == 1).all()
            else cp.multiply(np.broadcast_to(1 / divisor, rows.shape), rows)
        )

    def from_level(
        self,
        function: Callable[[Requirement], Array],
        requirement: Requirement,
        shape: tuple[int, ...] | None = None,
    ) -> cp.Expression:
        """Nonnegative numbers, by default one per root, that depend on alpha and on no other
        Parameter.
        """
        if self.once or not isinstance(requirement.alpha, cp.Expression):
            return cp.Constant(function(requirement))
        return cp.CallbackParam(
            partial(function, requirement), shape or requirement.circuit.n_roots, nonneg=True
        )


def _box_of(constraints: Sequence[cp.Constraint], cache: Cache | None) -> Box:
    return implied_box(system_of(constraints, cache))


def within_budget(requirement: Requirement, context: Context, off: cp.Expression) -> cp.Constraint:
    """In the binaries `off`, N × clauses, the points marked for each root weigh at most 1 -
    alpha.
    """
    given_up = requirement.sizes @ columns(off, np.arange(requirement.circuit.n_roots))
    if requirement.has_variable_level:
        return given_up <= requirement.variable_capacity()
    return given_up <= context.from_level(Requirement.capacity, requirement)


def column(vector: cp.Expression) -> cp.Expression:
    return reshaped(vector, (vector.size, 1))


def repeated(size: int, row: Any) -> Any:
    """A row of constants, repeated for each point."""
    return np.broadcast_to(np.asarray(row, dtype=float), (size, len(row)))
