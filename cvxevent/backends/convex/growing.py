"""A standard form that gains and loses rows between solves."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.backends.base import Settings
from cvxevent.backends.convex.attempts import Attempt, default_solver, rule_for, run_solver
from cvxevent.backends.convex.compile import Source
from cvxevent.backends.convex.form import Answer, StandardForm
from cvxevent.backends.convex.highs import Highs
from cvxevent.backends.convex.scaling import Scaled, scale


class GrowingForm:
    """The form is scaled once, unless it has exponentials. Its further rows are matrix @ x <= hi.
    If it `is_warm`, the simplex method keeps its basis from solve to solve.
    """

    def __init__(
        self, form: StandardForm, solver: str | None, settings: Settings, n_left_out: int = 0
    ) -> None:
        """The last `n_left_out` rows of the form only have a say in the scaling."""
        self._settings = settings
        self.solver = solver or ("HIGHS" if form.is_linear else default_solver(form))
        self._rule = rule_for(form, self.solver)
        whole = scale(form, self._rule)
        kept = slice(len(form.hi) - n_left_out)
        forms = whole.original.only_rows(kept), whole.form.only_rows(kept)
        self._base = base = Scaled(*forms, whole.columns, whole.rows[kept], whole.cone_maps)
        self.is_mixed_integer = form.is_mixed_integer
        self.is_warm = self.solver == "HIGHS" and base.form.is_linear and not form.is_mixed_integer
        self._highs = Highs.of(base.form, settings) if self.is_warm else None
        self._start: Array | None = None
        self._rescaled: Scaled | None = None  # For the last solve, if there are exponentials.
        self._first = len(base.rows)
        self.sizes = base.form.sizes * base.columns
        self.matrix, self._scaled = (sp.csr_array((0, base.form.n)) for _ in range(2))
        self.hi = np.zeros(0)
        self._factors = np.zeros(0)
        self._right_sides = np.zeros(0)  # Of the last solve.

    def value(self, x: Array) -> float:
        return self._base.original.value(x)

    def suggest(self, x: Array) -> None:
        """Start a mixed-integer solve from the integers nearest to these."""
        self._start = x.round()

    def add(self, matrix: sp.csr_array, hi: Array) -> None:
        scaled, factors = self._base.further_rows(matrix, self._rule)
        self.matrix = sp.vstack([self.matrix, matrix], format="csr")
        self._scaled = sp.vstack([self._scaled, scaled], format="csr")
        self.hi = np.append(self.hi, hi)
        self._factors = np.append(self._factors, factors)
        if self._highs is not None:
            self._highs.add_rows(scaled, hi * factors)

    def keep(self, kept: Array) -> None:
        if self._highs is not None:
            self._highs.delete_rows(self._first + np.flatnonzero(~kept))
        rows = np.flatnonzero(kept)
        self.matrix = self.matrix[rows]
        self._scaled = self._scaled[rows]
        self.hi = self.hi[rows]
        self._factors = self._factors[rows]

    def solve(self, shift: Array | float = 0.0) -> tuple[Answer, Array]:
        """With `shift` added to `hi`: the scaled answer, and its point in the
        original's terms.
        """
        # A row that is off may be one that could never hold, and inf - inf is NaN.
        self._right_sides = np.where(np.isposinf(shift), 0.0, self.hi) + shift
        original = self._base.original
        if original.cones is not None and original.cones.exponential:
            # A new row on x can change the size of exp(x) by orders of magnitude.
            self._rescaled = scale(original.with_rows(self.matrix, self._right_sides), self._rule)
        if self._highs is None:
            answer = run_solver(self._whole_form(), self.solver, self._settings, self._start)
            if answer.has_point:
                self.suggest(answer.x)
        else:
            rows = self._first + np.arange(len(self.hi))
            self._highs.limit_rows(rows, -np.inf, self._right_sides * self._factors)
            answer = self._highs.solve()
        columns = (self._rescaled or self._base).columns
        return answer, answer.x * columns if answer.has_point else answer.x

    def attempt(self, answer: Answer, source: Source | None = None) -> Attempt:
        """The last solve, as evidence. No row may have joined or left since."""
        base = self._base
        scaled = self._rescaled or replace(
            base,
            original=base.original.with_rows(self.matrix, self._right_sides),
            form=self._whole_form(),
            rows=np.append(base.rows, self._factors),
        )
        return Attempt(scaled, answer, self.solver, source)

    def _whole_form(self) -> StandardForm:
        """Scaled, with the further rows."""
        if self._rescaled is not None:
            return self._rescaled.form
        return self._base.form.with_rows(self._scaled, self._right_sides * self._factors)
