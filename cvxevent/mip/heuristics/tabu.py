"""Tabu search on an all-integer design (Glover 1989), with weights that rise on what stays violated
(Morris 1993).

A move changes one variable by 1, or shifts 1 between two in an equality. No binary of an event
takes part: its violation is summed over the points that the budget cannot give up. The objective is
one more row, which asks for a better value than the best so far.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from cvxevent import tuning
from cvxevent.arrays import Array
from cvxevent.mip.compiled import CompiledModel
from cvxevent.mip.event import RelaxedEvent
from cvxevent.mip.relaxation import Relaxation
from cvxevent.mip.state import State

PRIORITY = 105

# It applies if a step compares no more values of rows, or pairs of variables, than this.
_TABU_ENTRIES = 1e6
# A step counts as so much work for each table, and as one more for so many entries.
_WORK_PER_TABLE = 4
_ENTRIES_PER_WORK = 1000
# It ends after so many steps without a better point: for each variable, and at most.
_STALLS_PER_VARIABLE = 30
_MOST_STALLS = 1200
# A variable rests for up to this many steps, for each that could move the other way.
_TENURE = 0.2


def applies(state: State) -> bool:
    r = state.relaxation
    is_plain = bool(r.base.integer.all()) and not (r.projected or r.outer.width)
    return state.lp is not None and is_plain and max(_entries(r), r.base.n**2) <= _TABU_ENTRIES


def run(state: State) -> None:
    r = state.relaxation
    meter = state.settings.meter
    search = _TabuSearch(
        r, state.relaxed if state.incumbent is None else state.incumbent, meter.work
    )
    work = _WORK_PER_TABLE * (1 + len(r.events)) + _entries(r) / _ENTRIES_PER_WORK
    # They take long to learn.
    weights = state.notes.setdefault(__name__, np.ones(len(r.base.hi) + 1 + len(r.events)))
    best = None
    stalls = 0
    for found in search.steps(weights):
        meter.add(work)
        best, stalls = (best, stalls + 1) if found is None else (found, 0)
        if state.run.is_over or stalls > min(_STALLS_PER_VARIABLE * r.base.n, _MOST_STALLS):
            break
    if best is not None:
        state.offer(r.filled(best))


def _entries(r: Relaxation) -> int:
    """How many values of rows a step compares."""
    return r.base.n * (
        len(r.base.hi) + sum(event.circuit.size * event.circuit.n_rows for event in r.events)
    )


def _penalty(excess: Array) -> Array:
    """For a row in units of its largest coefficient.

    One that barely fails still counts as a whole move.
    """
    return np.where(excess > tuning.VIOLATED, excess + 1, 0.0)


class _Table:
    """An event's rows at all its points, as an affine function of the design."""

    def __init__(self, event: RelaxedEvent, compiled: CompiledModel) -> None:
        assert event.compiled.table is not None
        self._event = event
        self._constants = event.values(compiled.unscaled(np.zeros(compiled.form.n)))
        matrix, factors = compiled.scaled_rows(
            event.compiled.table.rows(np.arange(self._constants.size))[0]
        )
        slopes = (matrix.T.toarray() / factors).reshape(compiled.form.n, -1, event.circuit.size)
        self._slopes = (slopes.transpose(0, 2, 1) * event.factors).reshape(compiled.form.n, -1)
        self._unit = np.abs(self._slopes).max() or 1.0

    def penalties(self, x: Array, moves: sp.csr_array) -> Array:
        """After each of these changes to x; 0 if the event then holds on enough points."""
        circuit = self._event.circuit
        requirement = self._event.requirement
        rows = (self._constants.ravel() + x @ self._slopes + moves @ self._slopes).reshape(
            -1, circuit.n_rows
        )
        by_point = _penalty(circuit.violation(rows) / self._unit).reshape(-1, circuit.size)
        most = requirement.quantile(by_point).clip(min=0.0)
        return circuit.size * (
            np.minimum(by_point, most[:, None]) @ requirement.weights - requirement.budget * most
        )


class _TabuSearch:
    def __init__(self, relaxation: Relaxation, start: Array, seed: int) -> None:
        form = relaxation.base
        self._random = np.random.default_rng(seed)
        self._tables = [_Table(event, relaxation.compiled) for event in relaxation.events]
        rows = np.vstack([form.matrix.toarray(), form.cost])
        units = np.abs(rows).max(axis=1).clip(min=tuning.VIOLATED)
        self._rows = rows / units[:, None]
        self._lo = np.append(form.lo, -np.inf) / units
        self._hi = np.append(form.hi, np.inf) / units
        self._lb = np.ceil(relaxation.lb[: form.n] - tuning.WHOLE)
        self._ub = np.floor(relaxation.ub[: form.n] + tuning.WHOLE)
        in_equalities = abs(form.matrix[form.lo == form.hi])
        self._pairs = np.array(sp.csr_array(in_equalities.T @ in_equalities).nonzero())
        self._x = np.clip(start[: form.n].round(), self._lb, self._ub)

    def steps(self, weights: Array) -> Iterator[Array | None]:
        """Yields the design whenever it is feasible and better than before, and None after any
        other step.

        It raises the `weights` in place, which are those of the columns of `_penalties`.
        """
        x = self._x
        tabu = np.zeros(len(x), dtype=int)  # For how many steps each variable must stay as it is.
        while True:
            moves = self._moves((x < self._ub) & (tabu <= 0), (x > self._lb) & (tabu <= 0))
            tabu = tabu - 1
            penalties = self._penalties(moves)
            if not penalties[0].any():
                self._hi[-1] = self._rows[-1] @ x - 2 * tuning.VIOLATED
                yield x.copy()
                continue
            if len(penalties) > 1:
                scores = penalties @ weights + tuning.VIOLATED * self._random.random(len(penalties))
                best = 1 + scores[1:].argmin()
                weights += (penalties[0] > 0) * (scores[best] >= scores[0])
                span = slice(*moves.indptr[best : best + 2])
                for column, change in zip(moves.indices[span], moves.data[span], strict=True):
                    x[column] += change
                    ways_back = np.sum(x < self._ub if change < 0 else x > self._lb)
                    tabu[column] = 1 + self._random.integers(2 + int(_TENURE * ways_back))
            yield None

    def _moves(self, may_rise: Array, may_fall: Array) -> sp.csr_array:
        """A change to x in each row.

        The first is none, and there are at most as many shifts as variables.
        """
        rising, falling = self._pairs
        shifts = self._pairs.T[may_rise[rising] & may_fall[falling] & (rising != falling)]
        shifts = self._random.permutation(shifts)[: len(self._x)]
        up = np.flatnonzero(may_rise)
        down = np.flatnonzero(may_fall)
        changes = np.concatenate(
            [np.ones(len(up)), -np.ones(len(down)), np.tile([1, -1], len(shifts))]
        )
        starts = np.repeat([0, 1, 2], [2, len(up) + len(down), len(shifts)]).cumsum()
        columns = np.concatenate([up, down, shifts.ravel()])
        return sp.csr_array((changes, columns, starts), shape=(len(starts) - 1, len(self._x)))

    def _penalties(self, moves: sp.csr_array) -> Array:
        """A row for each move, and a column for each ordinary row, the objective and each event."""
        levels = self._rows @ self._x + moves @ self._rows.T
        of_events = (table.penalties(self._x, moves) for table in self._tables)
        return np.column_stack(
            [_penalty(np.maximum(levels - self._hi, self._lo - levels)), *of_events]
        )
