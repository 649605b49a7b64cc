"""HiGHS, driven directly: models grow and change in place, and re-solves start from the last
basis.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from threading import Event, Lock
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from cvxevent import tuning
from cvxevent.arrays import Array
from cvxevent.backends.base import GAP_SHARE, Settings, Status, weight_of_size
from cvxevent.backends.convex.form import Answer, StandardForm, Watch
from cvxevent.errors import BadValue
from cvxevent.expressions.magnitudes import by_row
from cvxevent.expressions.matrices import before_work_on

# The least value that HiGHS can be told to keep in its matrix.
SMALLEST_ENTRY = 1e-12
# Solvers drop entries of 1e-9, and their presolve takes little notice of those not far above.
FAINT_ENTRY = 1e-7
# With 1e-9 for the first, its presolve now and then cuts off the optimum of a small model.
_STRICT = {
    "mip_feasibility_tolerance": 1e-8,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
}
# A callback at every pivot is only worth its cost on a model with more entries than this.
_MANY_ENTRIES = 100_000
# A strict mixed-integer solve is repeated without presolve up to so many entries times nodes.
_CHEAP = 20_000
# Without presolve, HiGHS 1.16 can crash on a row with an entry this many times its largest
# continuous one.
_LOPSIDED = 5e14
# Past the first, rounding errors alone exceed the feasibility tolerance. Branching can crash on
# either.
HUGE_ENTRY = 1e9
_FAR_INTEGER = 1e9
# What a linear and a mixed-integer solve count as beside their iterations.
_OVERHEAD = 30, 500
# The simplex strategy that suits a change of costs.
PRIMAL_SIMPLEX = 4
_Ends = tuple[Any, Any]
_MODEL = highspy.HighsModelStatus
_STATUSES: dict[Any, Status] = {
    _MODEL.kOptimal: "solved",
    _MODEL.kModelEmpty: "solved",
    _MODEL.kInfeasible: "infeasible",
    _MODEL.kObjectiveBound: "infeasible",
    _MODEL.kUnbounded: "unbounded",
    _MODEL.kUnboundedOrInfeasible: "unbounded",
}
_BASIS_STATUSES = np.array([highspy.HighsBasisStatus(value) for value in range(5)], dtype=object)
_BASIC = highspy.HighsBasisStatus.kBasic.value
_NONBASIC = highspy.HighsBasisStatus.kNonbasic.value
_LIMITS = (_MODEL.kTimeLimit, _MODEL.kInterrupt, _MODEL.kSolutionLimit, _MODEL.kIterationLimit)
# A node counts as so many iterations, since HiGHS tells none while it runs.
_NODE_ITERATIONS = 40


class _Scheduler:
    """HiGHS has one pool of threads for the process.

    To reset it during a solve frees what that solve is using.
    """

    def __init__(self) -> None:
        self._lock = Lock()
        self._running = 0

    @contextmanager
    def running(self, wants_reset: bool) -> Iterator[bool]:
        """For one solve. Yields whether the pool is new."""
        with self._lock:
            is_new = wants_reset and self._reset()
            self._running += 1
        try:
            yield is_new
        finally:
            with self._lock:
                self._running -= 1

    def _reset(self) -> bool:
        if not self._running:
            highspy.Highs.resetGlobalScheduler(True)
        return not self._running

    def before_fork(self) -> None:
        """A forked child would wait for ever on its parent's threads.

        HiGHS starts new ones when it needs them.
        """
        with self._lock:
            self._reset()

    def after_fork(self) -> None:
        self._lock = Lock()
        self._running = 0


_SCHEDULER = _Scheduler()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_SCHEDULER.before_fork, after_in_child=_SCHEDULER.after_fork)


class Highs:
    """Minimise cost @ x within limits on the rows and the columns."""

    def __init__(self, settings: Settings, **options: Any) -> None:
        self._highs = highspy.Highs()
        self._settings = settings
        self.work = 0
        self.set(
            output_flag=settings.verbose,
            mip_abs_gap=1e-9,
            small_matrix_value=SMALLEST_ENTRY,
            **options,
        )
        self.set(mip_rel_gap=GAP_SHARE * settings.gap)
        if settings.limited:
            self.set(mip_max_nodes=tuning.FEW_NODES)
        if settings.strict:
            self.set(**_STRICT)
        self.set(**settings.hints)
        for name, value in self._given.items():
            if self._highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
                raise BadValue(
                    f"HiGHS does not accept the option {name}={value!r}. Check its name and type."
                )
        self._stop = stop = Event()

        # It must not hold `self`, or the model would outlive its use.
        def stop_in_time(event: Any) -> None:
            event.interrupt(stop.is_set() or settings.clock.expired)

        self._stop_in_time = stop_in_time
        self._highs.cbMipInterrupt.subscribe(stop_in_time)
        self._highs.cbIpmInterrupt.subscribe(stop_in_time)

    @staticmethod
    def of(
        form: StandardForm, settings: Settings, start: Array | None = None, /, **options: Any
    ) -> "Highs":
        """The linear part of a form.

        `start` has values for some integer columns, and NaN elsewhere.
        """
        highs = Highs(settings, **options)
        highs.load(form.cost, form.matrix, (form.lo, form.hi), (form.lb, form.ub), form.integer)
        if start is not None:
            known = np.flatnonzero(~np.isnan(start) & form.integer[: len(start)])
            if known.size:
                values = start[known].astype(float)
                highs._highs.setSolution(len(known), known.astype(np.int32), values)
        return highs

    @cached_property
    def _given(self) -> dict[str, Any]:
        options = self._settings.options
        return {k: v for k, v in options.items() if k != "highs_options"} | options.get(
            "highs_options", {}
        )

    @property
    def _size(self) -> tuple[int, int, int]:
        """Rows, columns and entries."""
        return self._highs.getNumRow(), self._highs.getNumCol(), self._highs.getNumNz()

    def set(self, **options: Any) -> None:
        """The library's own options. The user's stand, and HiGHS ignores one that it lacks."""
        for name, value in options.items():
            if name not in self._given:
                self._highs.setOptionValue(name, value)

    def load(
        self, cost: Array, matrix: sp.csr_array, limits: _Ends, bounds: _Ends, integer: Any = False
    ) -> None:
        """Take a program. If there was one before, it had the same shape, and its basis is the
        start.
        """
        basis = self._highs.getBasis()
        height, width = matrix.shape
        self._cost = cost
        self._loaded = matrix
        self._integer = np.broadcast_to(integer, width)
        self._lb, self._ub = (np.full(width, end, dtype=float) for end in bounds)
        self._is_mip = bool(self._integer.any())
        self._is_beyond_branching = (
            self._is_mip and np.abs(matrix.data).max(initial=0.0) > HUGE_ENTRY
        )
        kinds = int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize)
        ends = *_without_far_ends(self._lb, self._ub, integer), *_row_limits(height, *limits)
        entries = *_entries(matrix), self._integer.astype(np.int32)
        self._check(
            self._highs.passModel(width, height, matrix.nnz, *kinds, 0.0, cost, *ends, *entries)
        )
        if basis.valid:
            self._highs.setBasis(basis)

    def add_rows(self, matrix: sp.csr_array, hi: Array) -> None:
        entries = _entries(matrix)
        self._check(
            self._highs.addRows(len(hi), *_row_limits(len(hi), -np.inf, hi), matrix.nnz, *entries)
        )

    def delete_rows(self, rows: Array) -> None:
        self._check(self._highs.deleteRows(len(rows), rows.astype(np.int32)))

    def limit_rows(self, rows: Array, lo: Any, hi: Any) -> None:
        self._check(
            self._highs.changeRowsBounds(
                len(rows), rows.astype(np.int32), *_row_limits(len(rows), lo, hi)
            )
        )

    def limit_columns(self, columns: Array, lb: Any, ub: Any) -> None:
        is_new = (self._lb[columns] != lb) | (self._ub[columns] != ub)
        self._lb[columns] = lb
        self._ub[columns] = ub
        columns = columns[is_new]
        ends = _without_far_ends(self._lb[columns], self._ub[columns], self._integer[columns])
        self._check(self._highs.changeColsBounds(len(columns), columns.astype(np.int32), *ends))

    def set_costs(self, cost: Array) -> None:
        self._cost = cost
        self._highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)

    @staticmethod
    def _check(status: Any) -> None:
        if status == highspy.HighsStatus.kError:
            raise BadValue(
                "HiGHS refuses numbers as large as this model's (1e15). Rescale it, or tighten "
                "its bounds."
            )

    def basis(self) -> Array | None:
        """The status of each column and then of each row, as HiGHS numbers them."""
        basis = self._highs.getBasis()
        return (
            np.array([status.value for status in basis.col_status + basis.row_status])
            if basis.valid
            else None
        )

    def start_from(self, statuses: Array) -> None:
        """A basis in which -1 marks what is new.

        HiGHS mends one that is singular, or has too many members.
        """
        basis = highspy.HighsBasis()
        n = len(self._cost)
        kinds = _BASIS_STATUSES
        basis.col_status = kinds[np.where(statuses[:n] < 0, _NONBASIC, statuses[:n])].tolist()
        basis.row_status = kinds[np.where(statuses[n:] < 0, _BASIC, statuses[n:])].tolist()
        basis.alien = True
        self._highs.setBasis(basis)

    def watch(self, watch: Watch) -> None:
        stop = self._stop

        def on_solution(event: Any) -> None:
            if not stop.is_set() and watch.examine(np.array(event.data_out.mip_solution)):
                stop.set()

        def on_pause(event: Any) -> None:
            iterations = _NODE_ITERATIONS * event.data_out.mip_node_count
            if not stop.is_set() and watch.follow(iterations, event.data_out.mip_dual_bound):
                stop.set()
            x = None if stop.is_set() else watch.news()
            if x is not None:
                event.data_in.setSolution(x)

        self._highs.cbMipImprovingSolution.clear()
        self._highs.cbMipImprovingSolution.subscribe(on_solution)
        self._highs.cbMipUserSolution.subscribe(on_pause)

    def solve(self, confirm: bool = True) -> Answer:
        """Solve; with `confirm`, an error or a claim of infeasibility is tried again without
        presolve.
        """
        answer = self._run()
        if self._settings.clock.expired:
            return answer
        if confirm and answer.status in ("infeasible", "failed"):
            if answer.status == "failed":
                self._highs.clearSolver()
            return self._without_presolve()
        is_delicate = (
            self._settings.strict and self._is_mip and answer.status in ("solved", "infeasible")
        )
        if is_delicate and self._size[2] * (1 + self._highs.getInfo().mip_node_count) < _CHEAP:
            second = self._without_presolve(mip_max_nodes=tuning.FEW_NODES)
            claimed = np.inf if answer.bound is None else answer.bound
            if second.has_point and self._cost @ second.x < claimed:
                return self._without_presolve() if second.hit_limit else second
        return answer

    def _without_presolve(self, **options: int) -> Answer:
        if self._is_mip and _has_lopsided_row(self._loaded, self._integer):
            return Answer("failed", "its coefficients are too far apart")
        before = {name: self._highs.getOptionValue(name)[1] for name in ("presolve", *options)}
        self.set(presolve="off", **options)
        answer = self._run()
        self.set(**before)
        return answer

    def _run(self) -> Answer:
        highs = self._highs
        clock = self._settings.clock
        is_mip = self._is_mip
        height, width, entries = self._size
        if clock.expired:
            return Answer("failed", "no time was left")
        if self._is_beyond_branching:
            return Answer("failed", "its coefficients are too far apart")
        # The limit on a linear program counts the time of earlier runs too.
        self.set(time_limit=clock.remaining + (0.0 if is_mip else highs.getRunTime()))
        watch = not is_mip and entries > _MANY_ENTRIES
        if watch:
            highs.cbSimplexInterrupt.subscribe(self._stop_in_time)
        self._stop.clear()
        with _SCHEDULER.running(wants_reset="threads" in self._given) as is_new:
            # HiGHS refuses to run if its pool has another size; 0 takes the pool as it is.
            highs.setOptionValue("threads", self._given["threads"] if is_new else 0)
            highs.run()
        if watch:
            highs.cbSimplexInterrupt.unsubscribe(self._stop_in_time)
        reported = highs.getModelStatus()
        info = highs.getInfo()
        steps = _OVERHEAD[is_mip] + max(info.simplex_iteration_count, 0) * (1 + 4 * is_mip)
        work = int(steps * weight_of_size(height + width, entries))
        self.work += work
        self._settings.meter.add(work)
        feasible = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
        status = _STATUSES.get(reported, "stopped" if feasible else "failed")
        detail = highs.modelStatusToString(reported)
        solution = highs.getSolution() if status in ("solved", "stopped") else None
        x = np.array([] if solution is None else solution.col_value)
        if is_mip:
            has_bound = (status == "solved" or reported in _LIMITS) and np.isfinite(
                info.mip_dual_bound
            )
            bound = info.mip_dual_bound if has_bound else None
            return Answer(status, detail, x, bound=bound, hit_limit=reported in _LIMITS)
        of_rows = None
        if solution is not None and status == "solved":
            of_rows = -np.array(solution.row_dual)
        elif status == "infeasible":
            of_rows = (
                -np.array(highs.getDualRay()[2]) if highs.getDualRayExist()[1] else np.zeros(height)
            )
        return Answer(
            status, detail, x, of_rows, is_vertex=info.basis_validity == 1 or status == "infeasible"
        )


def _entries(matrix: sp.csr_array) -> tuple[Array, Array, Array]:
    before_work_on(matrix)
    matrix.sum_duplicates()
    return matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32), matrix.data


def _row_limits(count: int, lo: Any, hi: Any) -> tuple[Array, Array]:
    """HiGHS refuses a row that asks for 1e20 or more.

    One that asks for a little less is a relaxation.
    """
    return np.minimum(lo, np.full(count, 1e19)), np.maximum(hi, np.full(count, -1e19))


def _without_far_ends(lb: Array, ub: Array, integer: Any) -> tuple[Array, Array]:
    far = np.where(integer, _FAR_INTEGER, np.inf)
    return np.where(lb < -far, -np.inf, np.minimum(lb, 1e19)), np.where(
        ub > far, np.inf, np.maximum(ub, -1e19)
    )


def _has_lopsided_row(matrix: sp.csr_array, integer: Array) -> bool:
    sizes = np.abs(matrix.data)
    continuous = by_row(np.fmax, matrix, np.where(integer[matrix.indices], np.nan, sizes))
    return bool((by_row(np.fmax, matrix, sizes) > _LOPSIDED * continuous).any())
