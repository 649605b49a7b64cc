"""A point: values for some variables, held apart from the variables themselves.

Solvers return points and the check takes them. A Variable's own `value` is read once, as the start,
and written once, with the answer.
"""

from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array
from cvxevent.expressions.leaves import declared_bounds
from cvxevent.expressions.trees import as_value, evaluate, no_value


class Point:
    """It never changes. `a | b` has the variables of both, with the values of `b` where both have
    one.
    """

    def __init__(self, pairs: Iterable[tuple[cp.Variable, Any]] = ()) -> None:
        """A variable whose value is None is left out."""
        # By id(), since variables overload ==.
        self._pairs = {
            id(variable): (variable, as_value(variable, value))
            for variable, value in pairs
            if value is not None
        }

    @staticmethod
    def held_by(variables: Iterable[cp.Variable]) -> "Point":
        """The values that the variables themselves have."""
        return Point((variable, variable.value) for variable in variables)

    def write(self) -> None:
        """Give the variables these values."""
        for variable, value in self.items():
            variable.save_value(value)

    def __contains__(self, variable: cp.Variable) -> bool:
        return id(variable) in self._pairs

    def __getitem__(self, variable: cp.Variable) -> Array:
        if variable not in self:
            raise no_value(variable)
        return self._pairs[id(variable)][1]

    def get(self, variable: cp.Variable) -> Array | None:
        return self._pairs.get(id(variable), (variable, None))[1]

    def __or__(self, other: "Point") -> "Point":
        both = Point()
        both._pairs = self._pairs | other._pairs
        return both

    def items(self) -> list[tuple[cp.Variable, Array]]:
        return list(self._pairs.values())

    def has_all(self, variables: Iterable[cp.Variable]) -> bool:
        return all(variable in self for variable in variables)

    def only(self, variables: Iterable[cp.Variable]) -> "Point":
        return Point((variable, self[variable]) for variable in variables if variable in self)

    def filled(self, variables: Iterable[cp.Variable]) -> "Point":
        """With each of these variables that it lacks as near to 0 as its bounds allow."""
        missing = [variable for variable in variables if variable not in self]
        if not missing:
            return self
        return self | Point((v, np.clip(0.0, *declared_bounds(v))) for v in missing)

    def moved(self, steps: "Point", times: float) -> "Point":
        return self | Point((v, self[v] + times * step) for v, step in steps.items())

    def known(self) -> dict[int, Array]:
        """A new table of its values by id(), for `evaluate` to read and to add to."""
        return {key: value for key, (_, value) in self._pairs.items()}

    def evaluate(self, expr: cp.Expression) -> Array:
        return evaluate(expr, self.known())
