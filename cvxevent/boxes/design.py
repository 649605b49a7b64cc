"""A model as formulas of its design: all that branching on boxes knows of it."""

import itertools
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array
from cvxevent.bounds.excursions import excursions
from cvxevent.bounds.intervals import Box, Range, times
from cvxevent.boxes.formulas import Affine, Formula, Ranges
from cvxevent.boxes.translation import Translation
from cvxevent.certify.model import Model
from cvxevent.errors import NotApplicable
from cvxevent.events.circuit import Circuit
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.trees import as_comparison, as_rows, show

# A row fails only if it is over 0 by this share of its unit, which covers the rounding of its data.
_FORGIVEN = 1e-10
# What a sum of weights, or of a linear row's terms, may be off by.
_SUMMING = 1e-12
# A linear constraint with up to so many rows shrinks boxes. A longer one only rules them out.
_SHRINKING_ROWS = 50
# The slopes of rows are measured at so many points, over this share of the box.
_PROBES = 64
_STEP = 1e-4
# A variable that hardly moves any row is still split, as if it had this share in one.
_LEAST_SHARE = 1e-3


@dataclass(frozen=True, eq=False)
class Test:
    """A logical combination of rows, which may fail on points that weigh up to `budget`.

    With no `circuit`, all rows must hold. With a `level`, the points that fail also weigh at most 1
    - level.
    """

    rows: list[Formula]
    weights: Array
    budget: float = 0.0
    circuit: Circuit | None = None
    forgiven: Array | float = 0.0
    level: Formula | None = None

    def violation(self, rows: list[Array]) -> Array:
        """It rises with each row, so it takes the ends of their ranges to the ends of its own."""
        table = np.array(rows) - np.reshape(self.forgiven, (-1, 1))
        return table.max(axis=0) if self.circuit is None else self.circuit.violation(table.T)


class Design:
    """The variables are the columns of `layout`, and lie between `lo` and `hi`.

    Each requirement is tested on the given `points` alone, which is a relaxation. Its test comes
    first in `tests`, and those of the ordinary constraints follow. The short linear constraints are
    not tests but `rows`, each of which is at most 0.
    """

    def __init__(self, model: Model, box: Box, points: list[Array]) -> None:
        self.layout = model.lowered.layout
        self.lo, self.hi = self.layout.bounds(box)
        self.integer = self.layout.integer()
        self.lo = np.where(self.integer, np.ceil(self.lo - _FORGIVEN), self.lo)
        self.hi = np.where(self.integer, np.floor(self.hi + _FORGIVEN), self.hi)
        self._translation = Translation(self.layout)
        self.objective = self._scalar(model.objective)
        self.tests = [
            self._of_event(r, own, box) for r, own in zip(model.requirements, points, strict=True)
        ]
        self._n_events = len(self.tests)
        self.rows: list[Affine] = []
        for constraint in model.constraints:
            self._add(constraint)
        for requirement, test in zip(model.requirements, self.tests, strict=False):
            if test.weights.sum() > test.budget:
                for row in itertools.compress(test.rows, requirement.circuit.mandatory):
                    self._bound_by(row)
        for variable in model.variables:
            if not np.isfinite((self.hi - self.lo)[self.layout.span(variable)]).all():
                raise NotApplicable(f"`{variable.name()}` has no bounds")

    def _bound_by(self, row: Formula) -> None:
        """A row that holds at some point may supply a missing bound, as that of the level in a
        value at risk.
        """
        if not isinstance(row, Affine):
            return
        for j, a in row.coefficients.items():
            ends, side = (self.hi, 1) if (a > 0).all() else (self.lo, -1)
            if np.isinf(ends[j]) and (side * a > 0).all():
                with np.errstate(invalid="ignore"):
                    others = [
                        times((b, b), (self.lo[i], self.hi[i]))[0]
                        for i, b in row.coefficients.items()
                        if i != j
                    ]
                terms = np.array(np.broadcast_arrays(row.offset, *others))
                room = _SUMMING * np.abs(terms).sum(axis=0) - terms.sum(axis=0)
                ends[j] = side * np.max(room / np.abs(a))

    def _scalar(self, expr: cp.Expression) -> Formula:
        return self._translation.formula(expr, np.zeros(1, dtype=int))

    def _of_event(self, requirement: Requirement, points: Array, box: Box) -> Test:
        circuit = requirement.circuit
        rows = []
        for block in circuit.blocks:
            atom = block.piece.atom
            if (block.negated or block.piece.forced is not None) and excursions(
                [atom.lhs, atom.rhs], box, False
            ):
                raise NotApplicable(
                    f"`{show(atom.source)}` may count as true where it is undefined"
                )
            columns = range(block.expr.shape[1])
            rows += [
                self._translation.formula(block.expr, points + circuit.size * column)
                for column in columns
            ]
        return Test(
            rows=rows,
            weights=requirement.weights[points],
            budget=requirement.budget * (1 + _SUMMING),
            circuit=None if circuit.is_conjunction else circuit,
            forgiven=_FORGIVEN * circuit.table(lambda block: block.unit).min(axis=0),
            level=self._scalar(requirement.alpha) if requirement.has_variable_level else None,
        )

    def _add(self, constraint: cp.Constraint) -> None:
        sides = as_rows(as_comparison(constraint))
        if not sides:
            raise NotApplicable(f"there are no intervals for `{show(constraint)}`")
        entries = np.arange(sides[0].size)
        rows = [self._translation.formula(side, entries) for side in sides]
        for row in rows:
            if isinstance(row, Affine) and len(entries) <= _SHRINKING_ROWS:
                self.rows += [_at_point(row, entry) for entry in entries]
            else:
                self.tests.append(Test([row], np.ones(len(entries))))

    def admits(self, x: Array) -> tuple[bool, int]:
        """Whether x keeps to the events' budgets on their points; and the work that it took to
        see.
        """
        work = 0
        for test in self.tests[: self._n_events]:
            count = len(test.weights)
            ranges = Ranges(x[:, None], x[:, None], np.array([count]), np.arange(count))
            fails = test.violation([ranges.of_row(row)[0] for row in test.rows]) > 0
            work += ranges.work
            if test.weights @ fails > test.budget:
                return False, work
        return True, work

    def shrink(
        self, lo: Array, hi: Array, failing: Array, cutoff: float, with_rows: bool = True
    ) -> None:
        """Cut from each box, in place, what its linear rows rule out. An empty box ends with some
        lo > hi.

        `failing` has the weight that is known to fail, for each test and box.
        """
        limits: list[tuple[Formula | None, Array | float]] = [
            (row, 0.0) for row in self.rows if with_rows
        ]
        limits += [
            (test.level, 1 - weight + _SUMMING)
            for test, weight in zip(self.tests, failing, strict=True)
        ]
        limits += [(self.objective, cutoff)]
        for row, limit in limits * (1 + bool(self.rows)):
            if isinstance(row, Affine) and np.isfinite(limit).all():
                self._shrink_to(row, limit, lo, hi)

    def _shrink_to(self, row: Affine, limit: Array | float, lo: Array, hi: Array) -> None:
        least = {j: a * (lo[j] if a > 0 else hi[j]) for j, a in row.coefficients.items()}
        terms = np.abs(limit) + abs(row.offset) + sum(map(np.abs, least.values()))
        room = limit - row.offset - sum(least.values()) + _SUMMING * terms
        for j, a in row.coefficients.items():
            reach = np.floor(room / abs(a)) if self.integer[j] else room / abs(a)
            if a > 0:
                hi[j] = np.minimum(hi[j], lo[j] + reach)
            else:
                lo[j] = np.maximum(lo[j], hi[j] - reach)
        if not row.coefficients:
            hi[0] = np.where(room < 0, -np.inf, hi[0])

    def slopes(self, x: Array) -> Array:
        """How much a unit step of each variable matters near x: its largest share in the range of
        any row.

        Linear constraints and objectives have no say, since `shrink` takes care of them.
        """
        widths = np.where(self.hi > self.lo, self.hi - self.lo, np.inf)
        steps = np.diag(np.where(self.hi > self.lo, _STEP * widths, 0.0))
        lo = x[:, None] - steps
        hi = x[:, None] + steps
        shares = np.full(len(x), _LEAST_SHARE)
        for test in self.tests:
            if isinstance(test.level, Affine):
                shares[list(test.level.coefficients)] = 0.0
        curved = [
            f
            for f in (self.objective, *(t.level for t in self.tests))
            if f and not isinstance(f, Affine)
        ]
        for formula in curved:
            shares = np.maximum(shares, _shares(Ranges.of_boxes(lo, hi).of_row(formula), len(x)))
        for test in self.tests:
            probes = np.unique(np.linspace(0, len(test.weights) - 1, _PROBES).astype(int))
            ranges = Ranges(lo, hi, np.full(len(x), len(probes)), np.tile(probes, len(x)))
            for row in test.rows:
                shares = np.maximum(shares, _shares(ranges.of_row(row), len(x)))
        return shares / widths


def _at_point(row: Affine, point: int) -> Affine:
    def at(numbers: Array) -> Array:
        return numbers[point] if numbers.ndim else numbers

    return Affine(at(row.offset), {j: at(a) for j, a in row.coefficients.items() if at(a)})


def _shares(found: Range, n: int) -> Array:
    """From a row's ranges at some points when each variable moves in turn, each one's mean
    share.
    """
    with np.errstate(all="ignore"):
        widths = (found[1] - found[0]).reshape(n, -1)
        return np.nan_to_num(widths / widths.sum(axis=0), nan=1 / n).mean(axis=1)
