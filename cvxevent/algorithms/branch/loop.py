"""Cut, tighten and branch until the bounds meet. Each part applies to whatever piece of the model it fits."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cvxevent.algorithms.bookkeeping.model import Model
from cvxevent.algorithms.bookkeeping.run import Run
from cvxevent.algorithms.branch import families, slices
from cvxevent.algorithms.branch.blocks import Blocks, find_blocks
from cvxevent.algorithms.branch.compiled import CompiledModel
from cvxevent.algorithms.branch.master import Master
from cvxevent.algorithms.branch.patterns import Patterns
from cvxevent.algorithms.branch.relaxation import VIOLATED, Relaxation
from cvxevent.algorithms.branch.reweighting import reweighted
from cvxevent.algorithms.branch.tightening import WORTH, Tightening
from cvxevent.algorithms.decompose.recourse import NumericalTrouble
from cvxevent.algorithms.proof import judge
from cvxevent.algorithms.proof.doubts import doubt
from cvxevent.arrays import Array
from cvxevent.backends.base import Settings
from cvxevent.backends.convex.attempts import Attempt
from cvxevent.backends.convex.form import Answer, StandardForm
from cvxevent.backends.convex.highs import LEAN, Highs
from cvxevent.backends.convex.outer import Outer
from cvxevent.backends.convex.scaling import Scaled
from cvxevent.bounds.propagation import implied_box

_LINEAR_ROUNDS, _MIXINGS_PER_ROUND = 40, 10
# Cutting stops when three rounds close less than this share of the gap.
_FLAT = 0.01
# The shares of the time left that the first cuts, reweighting, slices, one neighbourhood and tightening may take.
_FIRST_CUTS_TIME, _REWEIGHTING_TIME, _SLICES_TIME, _NEIGHBOUR_TIME, _TIGHTENING_TIME = 0.5, 0.35, 0.7, 0.25, 0.6
# A neighbourhood leaves so many switches free, and is searched for so many nodes, so many times in a row.
_NEIGHBOURS, _NEIGHBOUR_NODES, _MOST_NEIGHBOURHOODS = 60, 200, 12
# A search takes a problem whole, for so many nodes, up to so many binaries; and leaves one with more squares alone.
_SMALL_NODES, _SMALL_PROBLEM, _FEW_SQUARES = 2000, 300, 300
# Beyond so many binaries, branching will hardly find a better point by itself.
_LARGE_PROBLEM = 1000
# Branching is stuck if it leaves this share of the gap after so many nodes times the master's size.
_STUCK, _FIRST_NODES, _PATIENCE = 0.55, 2_500_000, 9.0
# Tightening again pays once the gap has fallen to this share of what it was.
_GAP_LEFT = 0.6
# If tightening leaves this share of the gap or so many rows, a proof is far off, and a thorough search comes first.
_HOPELESS, _HOPELESS_ROWS = 0.85, 2000
# In scaled units, a point this far out stands in for a ray.
_FAR = 1e6

# Searches on from the run's best point, briefly or thoroughly.
Improve = Callable[[bool], None]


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
        self._outer = Outer(compiled.form)
        self._patterns = Patterns(run, model, self._relaxation, settings)
        self._tightening = Tightening(run, self._relaxation, self._outer, settings)
        self._mixed: set[int] = set()
        self._first_bounds, self._claimed, self._touched = list(run.bounds), -math.inf, math.inf

    def solve(self) -> None:
        run, first_gap = self._run, self._run.value - self._run.bound
        self._learn_from_best()
        with run.clock.at_most(_FIRST_CUTS_TIME * run.clock.remaining):
            self._cut()
        self._reweight()
        self._search_neighbourhoods(_NEIGHBOURS)
        if self._settings.limited:
            self._search_further()
            return
        tightened, nodes = math.inf, _FIRST_NODES
        while not run.is_over:
            if run.value < tightened - run.slack or run.best is None:
                with run.clock.at_most(_TIGHTENING_TIME * run.clock.remaining):
                    self._tightening.repeat(self._cut)
            tightened, is_hard = run.value, bool(nodes) and self._is_hopeless(first_gap)
            if not (is_hard or run.is_over):
                progressed, is_hard = self._branch(nodes)
                if not (progressed or is_hard):
                    break
            if is_hard and not run.is_over:
                # Branching will be long, so a better point and more tightening are worth more than they seemed.
                tightened, nodes, self._tightening.patience = math.inf, 0, _PATIENCE
                self._search_thoroughly()
            self._cut()
        if not (run.is_over or run.is_proved):
            raise NumericalTrouble("its cuts could not close the gap")

    @property
    def _has_cheap_moves(self) -> bool:
        """Whether a step of the search is a smaller problem than the master, and a continuous one."""
        return not (self._relaxation.closed or self._relaxation.base.is_mixed_integer)

    def _is_hopeless(self, first_gap: float) -> bool:
        run, r = self._run, self._relaxation
        has_many_rows = int((r.needs_m & ~r.has_own_variables & ~r.on_lines).sum()) > _HOPELESS_ROWS
        return has_many_rows or run.value - run.bound > _HOPELESS * first_gap

    def _search_thoroughly(self) -> None:
        run = self._run
        if run.best is not None:
            with run.hurrying(_NEIGHBOUR_TIME * run.clock.remaining):
                if self._has_cheap_moves:
                    self._improve(True)
                self._learn_from_best()
                self._search_neighbourhoods(2 * _NEIGHBOURS)

    def _learn_from_best(self) -> None:
        """Carry the rows and the tangents that matter at the best point."""
        run, r = self._run, self._relaxation
        if run.value < self._touched and run.best is not None:
            x, off = self._patterns.of_best()
            r.discover(x, np.zeros(len(off)))
            found = self._patterns.complete(x, off, always=True) if self._outer.width else None
            self._tightening.centre, self._touched = x if found is None else found, run.value
            if found is not None:
                reach = run.value - run.bound if math.isfinite(run.bound) else run.size_of(run.value)
                self._outer.touch(found, run.slack / r.base.unit, reach / r.base.unit)

    def _hear(self, form: StandardForm, answer: Answer, cutoff: float, label: str) -> None:
        run = self._run
        stands = judge.hear(run, Attempt(Scaled.not_at_all(form), answer, "HIGHS"), ceiling=cutoff)
        run.log(label)
        if not stands or run.refutes(self._claimed):
            run.bounds = [bound for bound in self._first_bounds if not run.refutes(bound)]
            raise NumericalTrouble("the bounds from its cuts did not stand up")
        self._claimed = max(self._claimed, run.bound)

    def _separate(self, master: Master, point: Array) -> bool:
        """Add what the master lacks at one of its points. Returns whether there was anything."""
        run, r = self._run, self._relaxation
        x, off = master.read(point)
        tolerance = (run.slack or self._settings.gap * run.size_of(master.form.value(point))) / r.base.unit
        grown = master.lengthen(point) | self._outer.separate(point, (1 - WORTH) * tolerance) | r.discover(x, off)
        with np.errstate(invalid="ignore"):
            released = np.where((off[r.switch] > VIOLATED) & ~r.is_firm, r.upper * off[r.switch], 0.0)
        values = r.values(x)
        excess = np.where(r.active | (r.least[r.switch] > 0), 0.0, values - released)
        # A cut from a block first gives a mixing set. It joins the master itself only if that was not enough.
        is_fresh = r.from_closed_blocks & ~np.isin(np.arange(len(excess)), list(self._mixed))
        worst = r.worst_of_each(np.where(is_fresh, excess, 0.0), 1)
        for row in worst[np.argsort(-excess[worst], kind="stable")[:_MIXINGS_PER_ROUND]].tolist():
            families.along_row(r, row, values, self._settings)
            self._mixed.add(row)
        r.active[new := r.worst_of_each(np.where(is_fresh, 0.0, excess), self._per_family)] = True
        return grown or bool(new.size or worst.size)

    @property
    def _per_family(self) -> int:
        """Fewer rows than the budget can give up would teach the master nothing."""
        events = self._relaxation.events
        return max((int(2 * e.requirement.budget * e.requirement.domain.size) + 5 for e in events), default=1)

    def _cut(self) -> None:
        """Solve the linear relaxation and add what it violates, until that no longer moves the bound."""
        run, values = self._run, [-math.inf] * 3
        for _ in range(_LINEAR_ROUNDS):
            if run.is_over:
                return
            master, cutoff = self._tightening.master(), self._tightening.cutoff
            form = master.form.relaxed()
            answer = Highs.of(form, self._settings.for_helper()).solve()
            if answer.status == "unbounded":
                answer = Highs.of(
                    form.relaxed(np.maximum(form.lb, -_FAR), np.minimum(form.ub, _FAR)), self._settings
                ).solve()
                if not (answer.has_point and self._separate(master, answer.x)):
                    raise NumericalTrouble("its relaxation is unbounded")
                continue
            self._hear(form, answer, cutoff, f"relaxation with {master.n_free} binaries")
            if answer.status != "solved" or run.is_over:
                return
            values.append(form.value(answer.x))
            is_flat = values[-1] - values[-4] < _FLAT * (run.value - values[-1]) < math.inf
            if not self._separate(master, answer.x) or is_flat:
                break
        if answer.has_point:
            self._offer(*master.read(answer.x))

    def _offer(self, x: Array, off: Array) -> None:
        before = self._run.value
        found = self._patterns.complete(x, self._patterns.rounded(x, off), always=bool(self._outer.width))
        if found is not None:
            self._outer.touch(found)
        if self._run.value < before and not self._run.is_over:
            if self._has_cheap_moves:
                self._improve(False)
            self._learn_from_best()

    def _reweight(self) -> None:
        """Where each point has its own variables, given-up points act in groups."""
        run, r = self._run, self._relaxation
        if math.isfinite(run.value - run.bound) and not run.is_over and (r.needs_m & r.has_own_variables).any():
            with run.hurrying(_REWEIGHTING_TIME * run.clock.remaining):
                found, seen = reweighted(run, r, self._tightening.master(), self._settings)
            if found is not None:
                self._offer(*found)
            if (master := self._tightening.master()).n_free > _LARGE_PROBLEM:
                with run.hurrying(_SLICES_TIME * run.clock.remaining):
                    slices.search(run, r, master, self._settings, self._patterns.of_best()[0], self._move_to)
            if found is not None:
                self._search_neighbourhoods(seen)

    def _move_to(self, x: Array, off: Array) -> Array:
        self._offer(x, off)
        return self._patterns.of_best()[0]

    def _search_further(self) -> None:
        """A small problem is tightened and searched whole, for a few nodes; a large one in wider neighbourhoods."""
        if self._tightening.master().n_free > _SMALL_PROBLEM:
            self._search_neighbourhoods(2 * _NEIGHBOURS)
            return
        self._tightening.repeat(self._cut)
        if not self._run.is_over:
            master = self._tightening.master()
            self._run_highs(master, master.form, mip_max_nodes=_SMALL_NODES)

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
                grown = self._run_highs(master, replace(form, lb=lb, ub=ub), mip_max_nodes=_NEIGHBOUR_NODES)[1]
            run.log("neighbourhood of the best point")
            if not (grown or run.value < before - run.slack):
                return

    def _branch(self, nodes: int) -> tuple[bool, bool]:
        """Branch until a solution shows what the master lacks; unless `nodes` is 0, only for a while.

        Returns whether another round would differ, and whether that while has passed with the end far off.
        """
        run, master, cutoff = self._run, self._tightening.master(), self._tightening.cutoff
        if master.lacks_m:
            raise NumericalTrouble("some of its rows have no M, or a huge one")
        before = run.value
        answer, grown = self._run_highs(master, master.form, patience=nodes)
        self._hear(master.under_cutoff, answer, cutoff, f"branch and bound on {master.n_free} binaries")
        return grown or run.value < before, bool(nodes) and answer.hit_limit and not (grown or run.value < before)

    def _run_highs(self, master: Master, form: StandardForm, patience: int = 0, **options: int) -> tuple[Answer, bool]:
        """The answer, and whether the relaxation has grown."""
        run, before, grown = self._run, self._run.value, False
        highs = Highs.of(form, self._settings, **LEAN, **options)
        highs.set_gap(0.0 if run.best is not None else run.gap_without(0.0))
        if run.best is not None:
            highs.look_under(self._tightening.cutoff / form.unit - form.constant)

        def examine(point: Array) -> bool:
            nonlocal grown
            if form.value(point) < run.value - (1 - WORTH) * run.slack:
                self._offer(*master.read(point))
                if form.value(point) < self._tightening.cutoff:
                    grown |= self._separate(master, point)
            return grown or run.is_over or run.value - run.bound < _GAP_LEFT * (before - run.bound)

        def is_stuck(nodes: int, bound: float) -> bool:
            left = self._tightening.cutoff - form.unit * (bound + form.constant)
            return nodes * master.size > patience and left > _STUCK * (before - start)

        start = run.bound
        highs.watch(examine, is_stuck if patience else None)
        answer = highs.solve(confirm=False)
        if answer.has_point:
            examine(answer.x)
        return answer, grown
