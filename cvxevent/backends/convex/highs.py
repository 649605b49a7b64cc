"""HiGHS, driven directly: models grow and change in place, and re-solves start from the last basis."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.backends.base import Settings, Status
from cvxevent.errors import BadValue

FEW_NODES = 200
_MODEL = highspy.HighsModelStatus
_STATUSES: dict[Any, Status] = {
    _MODEL.kOptimal: "solved",
    _MODEL.kModelEmpty: "solved",
    _MODEL.kInfeasible: "infeasible",
    _MODEL.kUnbounded: "unbounded",
    _MODEL.kUnboundedOrInfeasible: "unbounded",
}
_LIMITS = (_MODEL.kTimeLimit, _MODEL.kInterrupt, _MODEL.kSolutionLimit, _MODEL.kIterationLimit)


@dataclass
class Answer:
    status: Status
    detail: str
    x: Array = field(default_factory=lambda: np.zeros(0))
    bound: float | None = None
    # Multipliers of a linear program, positive at an upper limit.
    of_rows: Array | None = None
    of_bounds: Array | None = None


class Highs:
    """Minimise cost @ x + offset over columns and rows that are added in batches."""

    def __init__(self, settings: Settings, offset: float = 0.0, **options: Any) -> None:
        self._highs, self._settings = highspy.Highs(), settings
        self._integer = np.zeros(0, dtype=bool)
        self._relaxed = False
        self.n_rows = 0
        # The gap is met with room to spare, since the point is re-solved before it is judged.
        self.set(output_flag=settings.verbose, mip_rel_gap=0.9 * settings.gap, mip_abs_gap=1e-9, **options)
        if settings.limited:
            self.set(mip_max_nodes=FEW_NODES)
        if settings.strict:
            self.set(mip_feasibility_tolerance=1e-9, primal_feasibility_tolerance=1e-9)
        self.set(**{k: v for k, v in settings.options.items() if k != "highs_options"})
        self.set(**settings.options.get("highs_options", {}))
        self._highs.changeObjectiveOffset(offset)
        self._stop = False

        def stop_in_time(event: Any) -> None:
            event.interrupt(self._stop or settings.clock.expired)

        self._stop_in_time = stop_in_time
        self._highs.cbMipInterrupt.subscribe(stop_in_time)
        self._highs.cbIpmInterrupt.subscribe(stop_in_time)

    @property
    def n_columns(self) -> int:
        return len(self._integer)

    @property
    def n_entries(self) -> int:
        return int(self._highs.getNumNz())

    def set(self, **options: Any) -> None:
        for name, value in options.items():
            if self._highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
                raise BadValue(f"HiGHS does not accept the option {name}={value!r}. Check its name and type.")

    def add_columns(
        self, cost: Array, lb: Any, ub: Any, integer: Any = False, row: tuple[int, Array] | None = None
    ) -> Array:
        """New columns. `row` is a row that they all enter, and their coefficients there."""
        count = len(cost)
        index, data = (0, np.zeros(0)) if row is None else row
        entries = np.arange(len(data), dtype=np.int32), np.full(len(data), index, dtype=np.int32), data
        new = np.arange(self.n_columns, self.n_columns + count)
        self._check(self._highs.addCols(count, cost, _full(lb, count), _full(ub, count), len(data), *entries))
        self._integer = np.append(self._integer, np.broadcast_to(integer, count))
        self._mark(new[self._integer[new]], not self._relaxed)
        return new

    def add_rows(self, matrix: sp.csr_array, lo: Any, hi: Any) -> Array:
        count = matrix.shape[0]
        matrix.sum_duplicates()
        index = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32)
        self._check(self._highs.addRows(count, _full(lo, count), _full(hi, count), matrix.nnz, *index, matrix.data))
        self.n_rows += count
        return np.arange(self.n_rows - count, self.n_rows)

    def delete_rows(self, rows: Array) -> None:
        self._check(self._highs.deleteRows(len(rows), rows.astype(np.int32)))
        self.n_rows -= len(rows)

    def limit_rows(self, rows: Array, lo: Any, hi: Any) -> None:
        count = len(rows)
        self._check(self._highs.changeRowsBounds(count, rows.astype(np.int32), _full(lo, count), _full(hi, count)))

    def limit_columns(self, columns: Array, lb: Any, ub: Any) -> None:
        count = len(columns)
        self._check(self._highs.changeColsBounds(count, columns.astype(np.int32), _full(lb, count), _full(ub, count)))

    def set_costs(self, cost: Array) -> None:
        self._highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)

    def relax(self, relaxed: bool) -> None:
        """Treat the integer columns as continuous, or as integers again."""
        self._relaxed = relaxed
        self._mark(np.flatnonzero(self._integer), not relaxed)

    def _mark(self, columns: Array, integer: bool) -> None:
        if len(columns):
            kinds = np.full(len(columns), integer, dtype=np.uint8)
            self._highs.changeColsIntegrality(len(columns), columns.astype(np.int32), kinds)

    @staticmethod
    def _check(status: Any) -> None:
        if status == highspy.HighsStatus.kError:
            raise BadValue(
                "HiGHS refuses numbers as large as this model has (1e15). Rescale it, or tighten its bounds."
            )

    def suggest(self, columns: Array, values: Array) -> None:
        """Start the next mixed-integer solve from these values; HiGHS fills in the other columns."""
        self._highs.setSolution(len(columns), columns.astype(np.int32), values.astype(float))

    def watch(self, should_stop: Callable[[Array], bool]) -> None:
        """Show each new incumbent of a mixed-integer solve to a function that may end the solve."""

        def show(event: Any) -> None:
            self._stop = should_stop(np.array(event.data_out.mip_solution)) or self._stop

        self._highs.cbMipImprovingSolution.clear()
        self._highs.cbMipImprovingSolution.subscribe(show)

    def solve(self, confirm: bool = True) -> Answer:
        """Solve; with `confirm`, an error or a claim of infeasibility is tried again without presolve."""
        answer = self._run()
        if confirm and answer.status in ("infeasible", "failed") and not self._settings.clock.expired:
            presolve = self._highs.getOptionValue("presolve")[1]
            self.set(presolve="off")
            if answer.status == "failed":
                self._highs.clearSolver()
            answer = self._run()
            self.set(presolve=presolve)
        return answer

    def _run(self) -> Answer:
        highs, clock = self._highs, self._settings.clock
        if clock.expired:
            return Answer("failed", "no time was left")
        is_mip = self._integer.any() and not self._relaxed
        # The limit on a linear program counts the time of earlier runs too.
        self.set(time_limit=clock.remaining + (0.0 if is_mip else highs.getRunTime()))
        # A callback at every pivot is only worth its cost on a large model.
        watch = not is_mip and self.n_entries > 100_000
        if watch:
            highs.cbSimplexInterrupt.subscribe(self._stop_in_time)
        self._stop = False
        highs.run()
        if watch:
            highs.cbSimplexInterrupt.unsubscribe(self._stop_in_time)
        reported, info = highs.getModelStatus(), highs.getInfo()
        feasible = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
        answer = Answer(
            _STATUSES.get(reported, "stopped" if feasible else "failed"), highs.modelStatusToString(reported)
        )
        if is_mip and (answer.status == "solved" or reported in _LIMITS) and np.isfinite(info.mip_dual_bound):
            answer.bound = info.mip_dual_bound
        if answer.status in ("solved", "stopped"):
            solution = highs.getSolution()
            answer.x = np.array(solution.col_value)
            if answer.status == "solved" and not is_mip:
                answer.bound = info.objective_function_value
                answer.of_rows, answer.of_bounds = -np.array(solution.row_dual), -np.array(solution.col_dual)
        return answer


def _full(value: Any, count: int) -> Array:
    return np.ascontiguousarray(np.broadcast_to(value, count), dtype=float)
