"""A good point of a large model in a few solves: hold every row, and give up rows by their
multipliers.

Each solve is the model with some rows as ordinary constraints, so it gets the solver that suits
its size. The budgets are spent in stages, since the multipliers move as rows go. Rows that are the
same in several events, or in several windows of one, are one row here.
"""

import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array, joined
from cvxevent.backends.choice import open_program
from cvxevent.bounds.intervals import linear_range
from cvxevent.certify.model import Model
from cvxevent.certify.run import Run
from cvxevent.expressions.point import Point

# With fewer variables, the simplex method solves a relaxation soon enough, and that rounds better.
FEWEST_VARIABLES = 10_000
# The share of each budget that has been spent after each stage.
_STAGES = np.linspace(0, 1, 7)[1:]
# A multiplier under this share of the largest is an interior-point method's noise.
_NOISE = 1e-7
# A row that was given up is needed no more unless it is violated by this share of its unit.
_VIOLATED = 1e-6


def applies(model: Model) -> bool:
    is_plain = model.is_convex and not (
        model.has_integers or model.has_variable_level or model.has_own_rows
    )
    is_large = model.n_variables >= FEWEST_VARIABLES and bool(model.requirements)
    return is_large and is_plain and model.lowered.has_affine_rows and not model.lowered.is_huge


def solve(run: Run, model: Model) -> None:
    rows = _DistinctRows(model)
    is_held = np.ones(rows.count, dtype=bool)
    found = rows.solve(run, is_held, "every row held")
    for share in (*_STAGES, 1.0):
        if found is None or run.is_over:
            return
        before = is_held
        is_held = rows.choose(*found, is_held, share)
        if (before != is_held).any():
            label = f"{np.count_nonzero(~is_held):,} rows given up by price"
            found = rows.solve(run, is_held, label)


class _DistinctRows:
    """The distinct rows. Each requirement has a table, N × n_rows, of their numbers."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._lowered = lowered = model.lowered
        every = [e.table.rows(np.arange(e.circuit.size * e.circuit.n_rows)) for e in lowered.events]
        matrix = sp.vstack([rows for rows, _ in every], format="csr")
        hi = joined(limits for _, limits in every)
        marks = matrix @ np.random.default_rng(0).uniform(1, 2, matrix.shape[1]) + 1j * hi
        first, numbers = np.unique(marks, return_index=True, return_inverse=True)[1:]
        self.count = len(first)
        self._matrix = matrix[first]
        self._hi = hi[first]

        ends = np.cumsum([r.circuit.size * r.circuit.n_rows for r in model.requirements])
        parts = zip(np.split(numbers, ends[:-1]), model.requirements, strict=True)
        self._tables = [part.reshape(-1, r.circuit.size).T for part, r in parts]
        self._readers = [_points_of_rows(table, self.count) for table in self._tables]
        self._units = joined(event.units for event in lowered.events)[first]
        # What a row could give is its multiplier times how far it can go, where all rows have such
        # a limit.
        reach = linear_range(self._matrix, *lowered.implied_bounds)[1] - self._hi
        self._reach = np.maximum(reach, 0.0) if np.isfinite(reach).all() else self._units

    def solve(self, run: Run, is_held: Array, label: str) -> tuple[Point, Array] | None:
        """The solution, and what each held row costs; None if there is none."""
        held = self._lowered.layout.as_expression(self._matrix[is_held]) <= self._hi[is_held]
        program = open_program(self._model.task([held]), run.settings.for_helper())
        outcome = program.solve()
        run.offer(label, outcome, program.solver)
        if outcome.status != "solved" or outcome.duals is None:
            return None
        prices = np.zeros(self.count)
        prices[is_held] = outcome.duals()[held.id] * self._reach[is_held]
        return outcome.point, np.where(prices > _NOISE * prices.max(), prices, 0.0)

    def choose(self, point: Point, prices: Array, was_held: Array, share: float) -> Array:
        """The rows to hold.

        Those that the point violates go first, and then the costliest, while the logic allows it.
        """
        requirements = self._model.requirements
        excess = self._matrix @ self._lowered.vector(point) - self._hi
        is_violated = ~was_held & (excess > _VIOLATED * self._units)
        is_held = np.ones(self.count, dtype=bool)
        fails = [np.zeros(r.circuit.size, dtype=bool) for r in requirements]
        room = [share * r.budget for r in requirements]
        for rows, owner, weight in self._candidates(
            np.where(is_violated, prices.sum() + 1, prices)
        ):
            if owner is not None and weight > room[owner]:
                continue
            rows = rows[is_held[rows]]
            is_held[rows] = False
            lost = [
                self._newly_failing(k, rows, is_held, fails[k]) for k in range(len(requirements))
            ]
            costs = [r.weights[points].sum() for r, points in zip(requirements, lost, strict=True)]
            if any(cost > left for cost, left in zip(costs, room, strict=True)):
                is_held[rows] = True
                continue
            for k, points in enumerate(lost):
                fails[k][points] = True
                room[k] -= costs[k]
        return is_held

    def _candidates(self, prices: Array) -> list[tuple[Array, int | None, float]]:
        """Rows that go together, by falling price for their weight: a point's, or one that every
        event can do without.

        A point's come with the number of its requirement, and its weight.
        """
        found: list[tuple[float, Array, int | None, float]] = []
        is_optional = np.ones(self.count, dtype=bool)
        for k, (requirement, table) in enumerate(
            zip(self._model.requirements, self._tables, strict=True)
        ):
            is_optional[table[:, requirement.circuit.mandatory]] = False
            totals = prices[table].sum(axis=1)
            for point in np.flatnonzero((totals > 0) & (requirement.weights <= requirement.budget)):
                weight = requirement.weights[point]
                found.append(
                    (totals[point] / max(weight * len(table), 1e-9), table[point], k, weight)
                )
        found += [
            (np.inf, np.array([row]), None, 0.0) for row in _by_falling_price(prices * is_optional)
        ]
        return [candidate[1:] for candidate in sorted(found, key=lambda candidate: -candidate[0])]

    def _newly_failing(self, k: int, rows: Array, is_held: Array, fails: Array) -> Array:
        readers = self._readers[k]
        points = [readers.indices[readers.indptr[row] : readers.indptr[row + 1]] for row in rows]
        touched = np.unique(np.concatenate([np.zeros(0, dtype=int), *points]))
        touched = touched[~fails[touched]]
        return touched[
            ~self._model.requirements[k].circuit.allows(is_held[self._tables[k][touched]])
        ]


def _points_of_rows(table: Array, count: int) -> sp.csr_array:
    points = np.broadcast_to(np.arange(len(table))[:, None], table.shape)
    return sp.csr_array((np.ones(table.size), (table.ravel(), points.ravel())), (count, len(table)))


def _by_falling_price(prices: Array) -> Array:
    return np.argsort(-prices, kind="stable")[: np.count_nonzero(prices)]
