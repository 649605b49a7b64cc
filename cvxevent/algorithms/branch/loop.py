"""Cut, tighten and branch until the bounds meet. Each part applies to whatever piece of the model it fits."""

import math
from dataclasses import dataclass, replace

import numpy as np

from cvxevent.algorithms.bookkeeping.model import Model
from cvxevent.algorithms.bookkeeping.run import Run
from cvxevent.algorithms.branch import ladder, slices
from cvxevent.algorithms.branch.blocks import Blocks, find_blocks
from cvxevent.algorithms.branch.compiled import CompiledModel
from cvxevent.algorithms.branch.prover import Improve, Prover
from cvxevent.algorithms.branch.relaxation import VIOLATED, Relaxation
from cvxevent.algorithms.branch.reweighting import reweighted
from cvxevent.algorithms.decompose.recourse import NumericalTrouble
from cvxevent.algorithms.proof.doubts import doubt
from cvxevent.arrays import Array
from cvxevent.backends.base import Settings
from cvxevent.bounds.propagation import implied_box

# The shares of the time left that the first cuts, reweighting, slices, one neighbourhood and tightening may take.
_FIRST_CUTS_TIME, _REWEIGHTING_TIME, _SLICES_TIME, _NEIGHBOUR_TIME, _TIGHTENING_TIME = 0.5, 0.35, 0.7, 0.25, 0.6
# A neighbourhood leaves so many switches free, and is searched for so many nodes, so many times in a row.
_NEIGHBOURS, _NEIGHBOUR_NODES, _MOST_NEIGHBOURHOODS = 60, 200, 12
# A search takes a problem whole, for so many nodes, up to so many binaries; and leaves one with more squares alone.
_SMALL_NODES, _SMALL_PROBLEM, _FEW_SQUARES = 2000, 300, 300
# Beyond so many binaries, branching will hardly find a better point by itself.
_LARGE_PROBLEM = 1000
# A thorough search is begun afresh until it has been in vain so many times in a row.
_MOST_STALLS = 3
# Branching is tried for so many nodes times the master's size: at first, and after more patient tightening.
_FIRST_WORK, _SECOND_WORK, _PATIENCE = 2_500_000, 6_000_000, 9.0
# If tightening leaves this share of the gap or so many rows, a proof is far off, and a thorough search comes first.
_HOPELESS, _HOPELESS_ROWS = 0.85, 2000


@dataclass
class _Kept:
    compiled: CompiledModel | None = None


def solve(run: Run, model: Model, settings: Settings, improve: Improve) -> str | None:
    """Solve, or with `settings.limited` only search neighbourhoods. Returns why it had to give up, if it did.

    `improve` searches on from the run's best point.
    """
    kept, model = run.memory.of(_Kept), model.for_bounds(run.reading)
    kept.compiled = compiled = kept.compiled or CompiledModel(model)
    squares = 0 if compiled.form.hessian is None else np.count_nonzero(compiled.form.hessian.diagonal())
    if settings.limited and squares > _FEW_SQUARES:
        return "it has too many squares for a quick search"
    if doubt(compiled.scaled.form, math.inf, run.slack / 10):
        return "its coefficients are too far apart for cuts to be accurate"
    try:
        _Loop(run, model, compiled, replace(settings, verbose=False, strict=model.has_negations), improve).solve()
    except NumericalTrouble as trouble:
        return None if run.clock.expired else str(trouble)
    return None


class _Loop:
    def __init__(self, run: Run, model: Model, compiled: CompiledModel, settings: Settings, improve: Improve) -> None:
        self._run, self._settings, self._improve = run, settings, improve
        blocks: list[Blocks | None] = [find_blocks(compiled, r, i) for i, r in enumerate(model.requirements)]
        under = [] if run.best is None else [model.objective <= run.value + run.leeway]
        is_linear = compiled.form.is_linear and all(expr.is_affine() for expr in model.rows)
        box = {} if is_linear else implied_box([*model.constraints, *under])
        self._relaxation = Relaxation(model, compiled, blocks, box, run.clock)
        self._prover = prover = Prover(run, model, self._relaxation, settings, improve)
        self._patterns, self._tightening = prover.patterns, prover.tightening

    def solve(self) -> None:
        run, prover, first_gap = self._run, self._prover, self._run.value - self._run.bound
        prover.learn_from_best()
        with run.clock.at_most(_FIRST_CUTS_TIME * run.clock.remaining):
            prover.cut()
            is_barren = run.clock.expired and run.value - run.bound > first_gap - run.slack
        if is_barren:  # The relaxation is slow and has taught nothing, so the time is better spent on the point.
            self._search_thoroughly()
        self._reweight()
        self._search_neighbourhoods(_NEIGHBOURS)
        if self._settings.limited:
            self._search_further()
            return
        if self._is_stuck(_FIRST_WORK, first_gap):
            # Branching will be long, so a better point and more tightening are worth more than they seemed.
            self._search_thoroughly()
            self._tightening.patience = _PATIENCE
            has_ladder = not run.is_over and self._tightening.is_within_reach()
            if self._is_stuck(_SECOND_WORK if has_ladder else math.inf):
                ladder.climb(run, prover)
                self._is_stuck(math.inf)
        if not (run.is_over or run.is_proved):
            raise NumericalTrouble("its cuts could not close the gap")

    def _is_stuck(self, work: float, first_gap: float | None = None) -> bool:
        """Tighten and branch in turn. Returns True if that was broken off, with the end far away.

        Given the `first_gap`, it does not branch if tightening has left most of that.
        """
        run, prover, tightened = self._run, self._prover, math.inf
        while not run.is_over:
            if run.value < tightened - run.slack or run.best is None:
                with run.clock.at_most(_TIGHTENING_TIME * run.clock.remaining):
                    prover.tighten()
            tightened = run.value
            if run.is_over or (first_gap is not None and self._is_hopeless(first_gap)):
                break
            progressed, is_stuck = prover.branch(work)
            if is_stuck or not progressed:
                return is_stuck and not run.is_over
            prover.cut()
        return not run.is_over

    def _is_hopeless(self, first_gap: float) -> bool:
        run, r = self._run, self._relaxation
        has_many_rows = int((r.needs_m & ~r.has_own_variables & ~r.on_lines).sum()) > _HOPELESS_ROWS
        return has_many_rows or run.value - run.bound > _HOPELESS * first_gap

    def _search_thoroughly(self) -> None:
        run = self._run
        if run.best is not None:
            with run.hurrying(_NEIGHBOUR_TIME * run.clock.remaining):
                stalls = 0
                while self._prover.has_cheap_moves and stalls < _MOST_STALLS and not run.is_over:
                    before = run.value
                    self._improve(True)
                    stalls = 0 if run.value < before - run.slack else stalls + 1
                self._prover.learn_from_best()
                self._search_neighbourhoods(2 * _NEIGHBOURS)

    def _reweight(self) -> None:
        """Where each point has its own variables, given-up points act in groups."""
        run, r = self._run, self._relaxation
        if math.isfinite(run.value - run.bound) and not run.is_over and (r.needs_m & r.has_own_variables).any():
            with run.hurrying(_REWEIGHTING_TIME * run.clock.remaining):
                found, seen = reweighted(run, r, self._tightening.master(), self._settings)
            if found is not None:
                self._prover.offer(*found)
            if (master := self._tightening.master()).n_free > _LARGE_PROBLEM:
                with run.hurrying(_SLICES_TIME * run.clock.remaining):
                    slices.search(run, r, master, self._settings, self._patterns.of_best()[0], self._move_to)
            self._search_neighbourhoods(self._prover.relaxed > VIOLATED if found is None else seen)

    def _move_to(self, x: Array, off: Array) -> Array:
        self._prover.offer(x, off)
        return self._patterns.of_best()[0]

    def _search_further(self) -> None:
        """A small problem is tightened and searched whole, for a few nodes; a large one in wider neighbourhoods."""
        if self._tightening.master().n_free > _SMALL_PROBLEM:
            self._search_neighbourhoods(2 * _NEIGHBOURS)
            return
        self._prover.tighten()
        if not self._run.is_over:
            master = self._tightening.master()
            self._prover.run_highs(master, master.form, mip_max_nodes=_SMALL_NODES)

    def _search_neighbourhoods(self, which: int | Array) -> None:
        """Branch on some switches, with the rest as at the best point, for as long as that helps.

        `which` marks them, or says how many to take of those that are nearest to changing.
        """
        run = self._run
        for _ in range(_MOST_NEIGHBOURHOODS):
            if run.best is None or run.is_over:
                return
            before, master, off = run.value, self._tightening.master(), self._patterns.of_best()[1]
            form, columns = master.form, self._relaxation.base.n + np.arange(len(master.used))
            fixed = form.lb[columns] < form.ub[columns]
            if not isinstance(which, int):
                fixed &= ~which[master.used] & (off[master.used] == 0)
            elif fixed.sum() <= 2 * which and not self._settings.limited:
                return
            else:  # Half of them are off now, if there are as many.
                order = np.argsort(self._patterns.distances()[master.used], kind="stable")
                are_off, are_on = (order[(fixed & (off[master.used] == side))[order]] for side in (1, 0))
                fixed[np.append(are_off[: which // 2], are_on)[:which]] = False
            lb, ub = form.lb.copy(), form.ub.copy()
            lb[columns[fixed]] = ub[columns[fixed]] = off[master.used[fixed]]
            with run.clock.at_most(_NEIGHBOUR_TIME * run.clock.remaining):
                grown = self._prover.run_highs(master, replace(form, lb=lb, ub=ub), mip_max_nodes=_NEIGHBOUR_NODES)[1]
            run.log("neighbourhood of the best point")
            if not (grown or run.value < before - run.slack):
                return
