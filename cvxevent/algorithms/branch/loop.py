"""Cut, tighten and branch until the bounds meet. Each part applies to whatever piece of the model it fits."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from cvxevent.algorithms.bookkeeping.model import Model
from cvxevent.algorithms.bookkeeping.run import Run
from cvxevent.algorithms.branch import families, tighten
from cvxevent.algorithms.branch.blocks import Blocks, find_blocks
from cvxevent.algorithms.branch.compiled import CompiledModel
from cvxevent.algorithms.branch.master import Master
from cvxevent.algorithms.branch.patterns import Patterns
from cvxevent.algorithms.branch.relaxation import VIOLATED, Family, Relaxation
from cvxevent.algorithms.branch.reweighting import reweighted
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

# Only points that beat the best by this share of the gap are looked for.
_WORTH = 0.9
_LINEAR_ROUNDS = 40
# Up to this many steps in all, every mixing set is written out; beyond, each starts with so many.
_FEW_STEPS, _FIRST_STEPS = 8000, 8
# Up to this many rows that can bind, all are in the master; and so many of those with variables of their own.
_FEW_ROWS, _OWN_ROWS = 1500, 20_000
# Tightening goes on while a round takes this share off the sum of the M, for at most this share of the time left.
_PAYS, _PAYS_WELL, _TIGHTENING_TIME = 0.1, 0.25, 0.6
# With this few free binaries, branching is quicker than any more tightening.
_FEW_BINARIES = 25
# Rows are tightened in batches of at least this many, in this many batches a round.
_LEAST_BATCH, _BATCHES = 50, 4
# So many rows are tried first, and none if rows times the master's size would pass this.
_TRIAL, _MOST_WORK = 16, 2e6
# A master with more rows and columns than this is too slow to solve again and again.
_LARGEST_MASTER = 12_000
# A neighbourhood leaves so many switches free, and is searched for so many nodes.
_NEIGHBOURS, _NEIGHBOUR_NODES, _MOST_NEIGHBOURHOODS = 60, 200, 12
_NEIGHBOUR_TIME, _FEW_SQUARES = 0.25, 300
# One ordinary row, such as a budget, joins the comparison of pairs if the model has no more than so many.
_FEW_SIDES = 5
# Tightening again pays once the gap has fallen to this share of what it was.
_GAP_LEFT = 0.6
# In scaled units, a point this far out stands in for a ray.
_FAR = 1e6
_SMALL_PROBLEM, _SMALL_NODES = 300, 2000
_REWEIGHTING_TIME = 0.6


@dataclass
class _Kept:
    compiled: CompiledModel | None = None


def solve(run: Run, model: Model, settings: Settings, improve: Callable[[], None]) -> str | None:
    """Solve, or with `settings.limited` only search neighbourhoods. Returns why it had to give up, if it did.

    `improve` searches on from the run's best point.
    """
    kept, model = run.memory.of(_Kept), model.for_bounds(run.reading)
    kept.compiled = compiled = kept.compiled or CompiledModel(model)
    squares = 0 if compiled.form.hessian is None else np.count_nonzero(compiled.form.hessian.diagonal())
    if settings.limited and squares > _FEW_SQUARES:
        return "it has too many squares for a quick search"
    if doubt(compiled.scaled.form, math.inf, 0.0):
        return "its coefficients are too far apart for cuts to be accurate"
    try:
        _Loop(run, model, compiled, replace(settings, verbose=False, strict=model.has_negations), improve).solve()
    except NumericalTrouble as trouble:
        return None if run.clock.expired else str(trouble)
    return None


class _Loop:
    def __init__(
        self, run: Run, model: Model, compiled: CompiledModel, settings: Settings, improve: Callable[[], None]
    ) -> None:
        self._run, self._settings, self._improve = run, settings, improve
        blocks: list[Blocks | None] = [find_blocks(compiled, r, i) for i, r in enumerate(model.requirements)]
        under = [] if run.best is None else [model.objective <= run.value + run.leeway]
        box = {} if compiled.form.is_linear and all(e.is_affine() for e in model.rows) else implied_box([*model.constraints, *under])
        self._relaxation = Relaxation(model, compiled, blocks, box, run.clock)
        self._outer = Outer(compiled.form)
        self._patterns = Patterns(run, model, self._relaxation, settings)
        self._compared, self._retired = 0, np.zeros(0, dtype=bool)
        self._centre: Array | None = None  # The best point.
        self._first_bounds, self._claimed, self._touched = list(run.bounds), -math.inf, math.inf

    @property
    def _cutoff(self) -> float:
        return self._run.value - _WORTH * self._run.slack

    def solve(self) -> None:
        run, tightened = self._run, math.inf
        self._learn_from_best()
        while not run.is_over:
            self._cut()
            if tightened == math.inf:
                self._reweight()
                self._search_neighbourhoods(_NEIGHBOURS)
            if self._settings.limited:
                self._search_further()
                return
            if not run.is_over and (run.value < tightened or run.best is None):
                with run.clock.at_most(_TIGHTENING_TIME * run.clock.remaining):
                    self._tighten()
            tightened = run.value
            if not run.is_over and not self._branch():
                break
        if not (run.is_over or run.is_proved):
            raise NumericalTrouble("its cuts could not close the gap")

    def _learn_from_best(self) -> None:
        """Carry the rows and the tangents that matter at the best point."""
        run, r = self._run, self._relaxation
        if run.value < self._touched and run.best is not None:
            x, off = self._patterns.of_best()
            r.discover(x, np.zeros(len(off)))
            found = self._patterns.complete(x, off, always=True) if self._outer.width else None
            self._centre, self._touched = x if found is None else found, run.value
            if found is not None:
                reach = run.value - run.bound if math.isfinite(run.bound) else run.size_of(run.value)
                self._outer.touch(found, run.slack / r.base.unit, reach / r.base.unit)

    def _master(self) -> Master:
        r = self._relaxation
        tighten.propagate(r, self._cutoff)
        self._compare(r.families[self._compared :])
        self._compared = len(r.families)
        # A row that cannot bind leaves, once. If the master then violates it, it comes back for good.
        self._retired = np.pad(self._retired, (0, len(r.hi) - len(self._retired)))
        leaving = r.active & (r.upper <= 0) & ~self._retired
        r.active[leaving], self._retired[leaving] = False, True
        if (open_ := r.can_bind & ~r.is_firm).sum() <= _FEW_ROWS:
            r.active |= open_
        elif (own := open_ & r.has_own_variables).sum() <= _OWN_ROWS:
            r.active |= own
        steps = sum(int((mixing.levels + mixing.cap > 0).sum()) for mixing in r.mixings)
        for mixing in r.mixings:
            mixing.length = len(mixing.levels) if steps <= _FEW_STEPS else mixing.length or _FIRST_STEPS
        return Master(r, self._outer, self._cutoff)

    def _compare(self, chosen: list[Family]) -> None:
        r, base = self._relaxation, self._relaxation.base
        sides = []
        for row in np.flatnonzero(np.diff(base.matrix.indptr) > 1)[: int(len(base.hi) <= _FEW_SIDES)] if chosen else ():
            ends = ((1.0, base.hi[row]), (-1.0, -base.lo[row]))
            sides += [(sign * base.matrix[[row]], limit) for sign, limit in ends if limit < math.inf]
        if chosen and math.isfinite(self._cutoff) and not sides:
            sides.append((sp.csr_array(base.cost[None]), self._cutoff / base.unit - base.constant))
        for family in chosen:
            if not self._run.clock.expired:
                families.compare(r, family, self._centre, sides)
        r.add_pending_cuts()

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
        grown = master.lengthen(point) | self._outer.separate(point, (1 - _WORTH) * tolerance) | r.discover(x, off)
        with np.errstate(invalid="ignore"):
            released = np.where((off[r.switch] > VIOLATED) & ~r.is_firm, r.upper * off[r.switch], 0.0)
        new = r.worst_of_each(np.where(r.active | (r.least[r.switch] > 0), 0.0, r.values(x) - released), self._per_family)
        r.active[new] = True
        return grown or bool(new.size)

    @property
    def _per_family(self) -> int:
        """Fewer rows than the budget can give up would teach the master nothing."""
        events = self._relaxation.events
        return max((int(2 * e.requirement.budget * e.requirement.domain.size) + 5 for e in events), default=1)

    def _cut(self) -> None:
        """Solve the linear relaxation and add what it violates, until that no longer moves the bound."""
        run, r, values = self._run, self._relaxation, [-math.inf] * 3
        for _ in range(_LINEAR_ROUNDS):
            master, cutoff = self._master(), self._cutoff
            form = master.form.relaxed()
            answer = Highs.of(form, self._settings.for_helper()).solve()
            if answer.status == "unbounded":
                answer = Highs.of(form.relaxed(np.maximum(form.lb, -_FAR), np.minimum(form.ub, _FAR)), self._settings).solve()
                if not (answer.has_point and self._separate(master, answer.x)):
                    raise NumericalTrouble("its relaxation is unbounded")
                continue
            self._hear(form, answer, cutoff, f"relaxation: {len(master.rows)} rows, {len(r.mixings)} mixing sets, {self._free(master)} free")
            if answer.status != "solved" or run.is_over:
                return
            values.append(form.value(answer.x))
            is_flat = values[-1] - values[-4] < 0.01 * (run.value - values[-1]) < math.inf
            if not self._separate(master, answer.x) or is_flat:
                break
        self._offer(*master.read(answer.x)) if answer.has_point else None

    def _free(self, master: Master) -> int:
        return int((master.form.integer & (master.form.lb < master.form.ub)).sum())

    def _offer(self, x: Array, off: Array) -> None:
        before = self._run.value
        found = self._patterns.complete(x, self._patterns.rounded(x, off), always=bool(self._outer.width))
        if found is not None:
            self._outer.touch(found)
        if self._run.value < before and not self._run.is_over:
            self._improve() if not self._relaxation.closed else None
            self._learn_from_best()

    def _size(self) -> float:
        """The sum of the M."""
        r = self._relaxation
        steps = (np.maximum(m.levels + m.cap, 0.0)[r.least[m.event.roots] == 0].sum() for m in r.mixings if not m.is_implied)
        return float(r.upper[r.needs_m].sum() + sum(steps))

    def _gain(self, size: float) -> float:
        return 1 - self._size() / size if 0 < size < math.inf else float(self._size() < size)

    def _tighten(self) -> None:
        """The cheap ways first. Each row gets a linear program of its own only when those no longer pay."""
        run, r = self._run, self._relaxation
        while not run.is_over and (self._free(master := self._master()) > _FEW_BINARIES or master.lacks_m):
            size, gap = self._size(), run.value - run.bound
            if master.form.n + len(master.form.hi) <= _LARGEST_MASTER:
                tighten.design(r, master, self._settings)
            live = [r.families[i] for i in np.unique(r.family[r.needs_m]) if i >= 0]
            self._compare(live)
            for family in live if self._centre is not None else ():
                families.as_mixing(r, family, self._centre)
            if self._gain(size) < _PAYS_WELL:
                self._tighten_rows()
            gain = self._gain(size)
            self._cut()
            if not (gain > _PAYS or run.value - run.bound < (1 - _PAYS) * gap):
                return

    def _tighten_rows(self) -> None:
        r, master = self._relaxation, self._master()
        rows = np.flatnonzero(r.needs_m & ~r.on_lines)
        size = master.form.n + len(master.form.hi)
        if size > _LARGEST_MASTER or len(rows) * size > _MOST_WORK:
            return
        at_best = np.zeros(len(r.hi)) if self._centre is None else r.values(self._centre)
        rows = rows[np.argsort(-at_best[rows], kind="stable")]
        # A few rows, spread over all, show whether it pays.
        trial = rows[:: max(len(rows) // _TRIAL, 1)]
        before = r.upper[trial].sum()
        tighten.row_maxima(r, master, self._settings, trial)
        if np.maximum(r.upper[trial], 0.0).sum() > (1 - _PAYS) * before:
            return
        for batch in np.array_split(np.setdiff1d(rows, trial, True), np.clip(len(rows) // _LEAST_BATCH, 1, _BATCHES)):
            master = self._master()
            tighten.row_maxima(r, master, self._settings, batch[r.needs_m[batch]])
        master = self._master()
        tighten.row_minima(r, master, self._settings, rows[(at_best[rows] > VIOLATED) & r.needs_m[rows]])

    def _reweight(self) -> None:
        """Where each point has its own variables, given-up points act in groups."""
        run, r = self._run, self._relaxation
        if math.isfinite(run.value - run.bound) and not run.is_over and (r.needs_m & r.has_own_variables).any():
            with run.hurrying(_REWEIGHTING_TIME * run.clock.remaining):
                found, seen = reweighted(run, r, self._master(), self._settings)
            if found is not None:
                self._offer(*found)
                self._search_neighbourhoods(seen)

    def _search_further(self) -> None:
        """A small problem is tightened and searched whole, for a few nodes; a large one in wider neighbourhoods."""
        if self._free(self._master()) > _SMALL_PROBLEM:
            self._search_neighbourhoods(2 * _NEIGHBOURS)
            return
        self._tighten()
        if not self._run.is_over:
            master = self._master()
            self._run_highs(master, master.form, mip_max_nodes=_SMALL_NODES)

    def _search_neighbourhoods(self, which: int | Array) -> None:
        """Branch on some switches, with the rest as at the best point, for as long as that helps.

        `which` marks them, or says how many to take of those that are nearest to changing.
        """
        run = self._run
        for _ in range(_MOST_NEIGHBOURHOODS):
            if run.best is None or run.is_over:
                return
            before, master, off = run.value, self._master(), self._patterns.of_best()[1]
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

    def _branch(self) -> bool:
        """Branch until a solution shows what the master lacks. Returns whether another round would differ."""
        run, master, cutoff = self._run, self._master(), self._cutoff
        if master.lacks_m:
            raise NumericalTrouble("some of its rows have no M, or a huge one")
        before = run.value
        answer, grown = self._run_highs(master, master.form)
        self._hear(master.under_cutoff, answer, cutoff, f"branch and bound on {self._free(master)} binaries")
        return grown or run.value < before

    def _run_highs(self, master: Master, form: StandardForm, **options: int) -> tuple[Answer, bool]:
        """The answer, and whether the relaxation has grown."""
        run, before, grown = self._run, self._run.value, False
        highs = Highs.of(form, self._settings, **LEAN, **options)
        highs.set_gap(0.0 if run.best is not None else run.gap_without(0.0))
        if run.best is not None:
            highs.look_under(self._cutoff / form.unit - form.constant)

        def examine(point: Array) -> bool:
            nonlocal grown
            if form.value(point) < run.value - (1 - _WORTH) * run.slack:
                self._offer(*master.read(point))
                if form.value(point) < self._cutoff:
                    grown |= self._separate(master, point)
            return grown or run.is_over or run.value - run.bound < _GAP_LEFT * (before - run.bound)

        highs.watch(examine)
        answer = highs.solve(confirm=False)
        if answer.has_point:
            examine(answer.x)
        return answer, grown
