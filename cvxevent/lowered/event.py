"""An event as its logic and a table of rows."""

from functools import cached_property

from cvxevent.arrays import Array
from cvxevent.bounds.intervals import Box, interval
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.layout import Layout
from cvxevent.expressions.linear import Cache
from cvxevent.expressions.tables import Memo, Table, TreeTable, table_of


class LoweredEvent:
    """`requirement` has its weights and budget, and `circuit` its logic."""

    def __init__(self, requirement: Requirement, layout: Layout, cache: Cache | None) -> None:
        self.requirement = requirement
        self.circuit = requirement.circuit
        self._layout = layout
        self._cache = cache

    @cached_property
    def table(self) -> Table:
        return table_of(self.circuit.exprs, self._layout, self._cache)

    @cached_property
    def alpha(self) -> TreeTable:
        """The entries of an alpha that is a variable."""
        return TreeTable([self.requirement.alpha], self._layout)

    @cached_property
    def units(self) -> Array:
        return self.circuit.units

    @cached_property
    def has_fixed_coefficients(self) -> bool:
        """Whether its rows differ from point to point only in their constants."""
        return bool(self.table.fixed_columns().all())

    def values(self, x: Array, memo: Memo | None = None) -> Array:
        """N × n_rows, with NaN where a row is undefined."""
        return self.table.values(x, memo).reshape(-1, self.circuit.size).T

    def violations(self, x: Array, memo: Memo | None = None) -> Array:
        """`values`, each in its own unit and with no NaN, so that rows can be ranked."""
        return self.circuit.defined(self.values(x, memo)) / self.units

    def pattern(self, x: Array, memo: Memo | None = None) -> Array:
        """The rows to enforce, N × n_rows, that meet its level and are nearest to holding at x."""
        rows = self.violations(x, memo)
        if not self.requirement.has_variable_level:
            return self.requirement.pattern(rows)
        return self.requirement.pattern_at_levels(rows, self.alpha.values(x, memo))

    def largest(self, box: Box) -> Array:
        """An M for each row: the most that it can be in a box, by intervals on its tree."""
        return self.circuit.table(lambda block: interval(block.expr, box)[1])
