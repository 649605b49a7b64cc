"""The lowered model: minimise objective(x) subject to the constraints and the events."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array, joined
from cvxevent.backends.base import Task
from cvxevent.backends.compilation import Compilation, Shifted
from cvxevent.bounds.intervals import Box
from cvxevent.bounds.propagation import implied_box
from cvxevent.bounds.sizes import Sizes
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.layout import Layout
from cvxevent.expressions.leaves import is_structured
from cvxevent.expressions.linear import Lowering
from cvxevent.expressions.point import Point
from cvxevent.expressions.system import Comparison, System, comparisons, system_of
from cvxevent.expressions.tables import is_huge, is_matrix
from cvxevent.expressions.trees import holds_complex, sides, variables_of
from cvxevent.lowered.conic import ConicModel
from cvxevent.lowered.event import LoweredEvent


@dataclass(frozen=True, eq=False)
class LoweredModel:
    """Each part is built when it is first read, at the Parameters' values then, and never changes.

    `_task` is the model without its events. If it was made by `under`, it has an `_original`.
    """

    _task: Task
    _requirements: Sequence[Requirement]
    _sizes: Sizes
    _original: "LoweredModel | None" = None

    def under(self, requirements: Sequence[Requirement]) -> "LoweredModel":
        """For the same requirements with other limits on their rows. Unless their data is clipped,
        it shares its conic form with this one.
        """
        return replace(self, _requirements=requirements, _original=self._original or self)

    @cached_property
    def layout(self) -> Layout:
        """x has the real variables. No event's rows hold a complex one."""
        of_events = (root for requirement in self._requirements for root in requirement.roots)
        variables = variables_of(self._task.objective, *self._task.constraints, *of_events)
        return Layout([variable for variable in variables if variable.is_real()])

    @cached_property
    def objective(self) -> System:
        return self._system([Comparison(self._task.objective)])

    @cached_property
    def constraints(self) -> System:
        return self._system(comparisons(self._task.constraints))

    @property
    def rows(self) -> list[cp.Expression]:
        """Every event's rows; flattened, they are its N × n_rows tables in column-major order."""
        return [expr for requirement in self._requirements for expr in requirement.circuit.exprs]

    def _system(self, rows: Sequence[Comparison]) -> System:
        return System(rows, Lowering(self._task.cache), self.layout.variables)

    @cached_property
    def events(self) -> list[LoweredEvent]:
        return [LoweredEvent(r, self.layout, self._task.cache) for r in self._requirements]

    @cached_property
    def compilation(self) -> Compilation:
        """The model as solvers take it, with a switch on each of the events' rows."""
        within = [
            b <= self._requirements[e].variable_capacity()
            for e, b in self._budget_variables.items()
        ]
        constraints = [*self._task.constraints, *within]
        sizes = self._sizes.by_id
        task = replace(self._task, constraints=constraints, switched=self.rows, sizes=sizes)
        original = self._original
        # Where huge data is clipped, more than the constants depends on the limits.
        if original is None or any(r.circuit.tolerances.clips for r in self._requirements):
            return Compilation(task, is_repeated=True)
        return Shifted(task, original.compilation, lambda: self._limits() - original._limits())

    @cached_property
    def _budget_variables(self) -> dict[int, cp.Variable]:
        """For each event whose alpha is a variable, by its number: the weight that it gives up."""
        if self._original is not None:
            return self._original._budget_variables
        numbers = (e for e, r in enumerate(self._requirements) if r.has_variable_level)
        return {event: cp.Variable(nonneg=True) for event in numbers}

    def _limits(self) -> Array:
        return joined(requirement.circuit.limits for requirement in self._requirements)

    @cached_property
    def conic(self) -> ConicModel:
        """Of a convex model."""
        return ConicModel(self.compilation, self._requirements, self._budget_variables)

    @cached_property
    def sizes(self) -> Array:
        """The typical magnitude of each entry of x."""
        return np.nan_to_num(self.layout.vector(self._sizes.by_id), nan=1.0)

    @cached_property
    def box(self) -> Box:
        """The bounds that the ordinary constraints imply."""
        known = self._sizes.propagated(self._task.constraints)
        return self.box_under() if known is None else known

    def box_under(self, *further: cp.Constraint) -> Box:
        # The system of a large model is not worth keeping for this alone.
        return implied_box(system_of([*self._task.constraints, *further], self._task.cache))

    def box_below(self, value: float) -> Box:
        """The same for the points whose objective is at most this."""
        return self.box if value == np.inf else self.box_under(self._task.objective <= value)

    @cached_property
    def implied_bounds(self) -> tuple[Array, Array]:
        """`box`, as bounds on x."""
        return self.layout.bounds(self.box)

    @property
    def height(self) -> int:
        """The number of the events' rows."""
        return sum(expr.size for expr in self.rows)

    @cached_property
    def is_in_events(self) -> Array:
        """Which entries of x belong to the variables in the events' rows."""
        return self.layout.marks(variables_of(*self.rows))

    @cached_property
    def has_affine_rows(self) -> bool:
        """Whether all the events' rows lower to a matrix."""
        return is_matrix(self.rows)

    @property
    def has_fixed_coefficients(self) -> bool:
        return all(event.has_fixed_coefficients for event in self.events)

    @cached_property
    def is_huge(self) -> bool:
        """Whether the events' rows are affine, and too many to hand to a solver."""
        return is_huge(self.rows)

    @cached_property
    def is_plain(self) -> bool:
        """Whether it has no cones, no complex numbers and no structured variables, so that its
        systems and tables say everything.
        """
        task = self._task
        return (
            all(sides(constraint) is not None for constraint in task.constraints)
            and not any(map(is_structured, self.layout.variables))
            and not any(map(holds_complex, [task.objective, *self.rows]))
            and not any(holds_complex(constraint.expr) for constraint in task.constraints)
        )

    def vector(self, point: Point) -> Array:
        """x, with the variables that the point lacks as near to 0 as their bounds allow."""
        return self.layout.vector(point.filled(self.layout.variables).known())

    def violations(self, point: Point) -> list[Array]:
        """Those of each event."""
        x = self.vector(point)
        memo = point.known()
        return [event.violations(x, memo) for event in self.events]

    def patterns(self, point: Point) -> list[Array]:
        """That of each event which is nearest to the point."""
        x = self.vector(point)
        memo = point.known()
        return [event.pattern(x, memo) for event in self.events]
