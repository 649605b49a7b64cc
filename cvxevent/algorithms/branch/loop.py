"""Cut, tighten and branch until the bounds meet. Each part applies to whatever piece of the model it fits."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cvxevent.algorithms.bookkeeping.model import Model
from cvxevent.algorithms.bookkeeping.run import Run
from cvxevent.algorithms.branch import tighten
from cvxevent.algorithms.branch.blocks import Blocks, find_blocks
from cvxevent.algorithms.branch.compiled import CompiledModel
from cvxevent.algorithms.branch.master import Master
from cvxevent.algorithms.branch.patterns import Patterns
from cvxevent.algorithms.branch.relaxation import VIOLATED, Relaxation
from cvxevent.algorithms.decompose.recourse import NumericalTrouble
from cvxevent.algorithms.proof import judge
from cvxevent.algorithms.proof.doubts import doubt
from cvxevent.arrays import Array
from cvxevent.backends.base import Settings
from cvxevent.backends.convex.attempts import Attempt
from cvxevent.backends.convex.form import Answer, StandardForm
from cvxevent.backends.convex.highs import Highs
from cvxevent.backends.convex.outer import Outer
from cvxevent.backends.convex.scaling import Scaled
from cvxevent.bounds.propagation import implied_box
import os
T = lambda k, d: type(d)(os.environ.get(k, d))

# Only points that beat the best by this share of the gap are looked for.
_WORTH = 0.9
_LINEAR_ROUNDS = 40
# Up to this many steps in all, every mixing set is written out; beyond, each starts with so many.
_FEW_STEPS, _FIRST_STEPS = 8000, 8
# Up to this many rows that can bind, all are in the master.
_FEW_ROWS = T("FEW", 1500)
# Tightening goes on while a round takes this share off the sum of the M, for at most this share of the time left.
_PAYS, _TIGHTENING_TIME = T("PAYS", 0.1), 0.6
# With this few free binaries, branching is quicker than any more tightening.
_FEW_BINARIES = 25
# Rows are tightened in batches of at least this many, in this many batches a round.
_LEAST_BATCH, _BATCHES = 50, T("BATCHES", 4)
# Tightening again pays once the gap has fallen to this share of what it was.
_GAP_LEFT = 0.6
# In scaled units, a point this far out stands in for a ray.
_FAR = 1e6
_OPTIONS = {"mip_heuristic_run_feasibility_jump": False, "mip_detect_symmetry": False} | eval(T("OPT", "{}"))


@dataclass
class _Kept:
    compiled: CompiledModel | None = None


def solve(run: Run, model: Model, settings: Settings, improve: Callable[[], None]) -> str | None:
    """Returns why it had to give up, if it did. `improve` searches on from the run's best point."""
    kept, model = run.memory.of(_Kept), model.for_bounds(run.reading)
    kept.compiled = compiled = kept.compiled or CompiledModel(model)
    if doubt(compiled.scaled.form, math.inf, 0.0):
        return "its coefficients are too far apart for cuts to be accurate"
    try:
        _Loop(run, model, compiled, replace(settings, verbose=False, strict=model.has_negations), improve).solve()
    except NumericalTrouble as trouble:
        return str(trouble)
    return None


class _Loop:
    def __init__(
        self, run: Run, model: Model, compiled: CompiledModel, settings: Settings, improve: Callable[[], None]
    ) -> None:
        self._run, self._settings, self._improve = run, settings, improve
        variables = compiled.source.variables
        blocks: list[Blocks | None] = [find_blocks(compiled, r, i, variables) for i, r in enumerate(model.requirements)]
        under = [] if run.best is None else [model.objective <= run.value + run.leeway]
        box = {} if compiled.form.is_linear and all(e.is_affine() for e in model.rows) else implied_box([*model.constraints, *under])
        self._relaxation = Relaxation(model, compiled, blocks, box)
        self._outer = Outer(compiled.form)
        self._patterns = Patterns(run, model, self._relaxation, settings)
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
        if (can_bind := r.can_bind).sum() <= _FEW_ROWS:
            r.active |= can_bind
        steps = sum(int((mixing.levels + mixing.cap > 0).sum()) for mixing in r.mixings)
        for mixing in r.mixings:
            mixing.length = len(mixing.levels) if steps <= _FEW_STEPS else mixing.length or _FIRST_STEPS
        return Master(r, self._outer, self._cutoff)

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
            released = np.where(off[r.switch] > VIOLATED, r.upper * off[r.switch], 0.0)
        new = r.worst_of_each(np.where(r.active | ~r.can_bind, 0.0, r.values(x) - released), self._per_family)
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
        steps = (np.maximum(m.levels + m.cap, 0.0)[r.least[m.event.roots] == 0].sum() for m in r.mixings)
        return float(r.upper[r.active & r.can_bind & (r.most[r.switch] > 0)].sum() + sum(steps))

    def _tighten(self) -> None:
        run, r, settings = self._run, self._relaxation, self._settings
        while not run.is_over and (self._free(master := self._master()) > _FEW_BINARIES or master.lacks_m):
            size, gap = self._size(), run.value - run.bound
            tighten.by_linear_programs(r, master, settings, np.zeros(0), "design")
            self._master()
            rows = np.flatnonzero(r.active & r.can_bind & (r.most[r.switch] > 0))
            at_best = np.zeros(len(r.hi)) if self._centre is None else r.values(self._centre)
            rows = rows[np.argsort(-at_best[rows], kind="stable")]
            for batch in np.array_split(rows, np.clip(len(rows) // _LEAST_BATCH, 1, _BATCHES)):
                tighten.by_linear_programs(r, self._master(), settings, batch[r.can_bind[batch]], "rows")
            missed = rows[(at_best[rows] > VIOLATED) & r.can_bind[rows]]
            tighten.by_linear_programs(r, self._master(), settings, missed, "misses")
            gain = 1 - self._size() / size if 0 < size < math.inf else float(self._size() < size)
            self._cut()
            if not (gain > _PAYS or run.value - run.bound < (1 - _PAYS) * gap):
                return

    def _branch(self) -> bool:
        """Branch until a solution shows what the master lacks. Returns whether another round would differ."""
        run, master, cutoff = self._run, self._master(), self._cutoff
        before, form, grown = run.value, master.under_cutoff, False
        if master.lacks_m:
            raise NumericalTrouble("some of its rows have no M, or a huge one")
        highs = Highs.of(master.form, self._settings, **_OPTIONS)
        highs.set_gap(0.0 if run.best is not None else run.gap_without(0.0))
        if math.isfinite(cutoff):
            highs.set(objective_bound=cutoff / form.unit - form.constant)

        def examine(point: Array) -> bool:
            nonlocal grown
            if form.value(point) < self._cutoff:
                self._offer(*master.read(point))
                if form.value(point) < self._cutoff:
                    grown |= self._separate(master, point)
            return grown or run.is_over or run.value - run.bound < _GAP_LEFT * (before - run.bound)

        highs.watch(examine)
        answer = highs.solve(confirm=False)
        if answer.has_point:
            examine(answer.x)
        self._hear(form, answer, cutoff, f"branch and bound on {self._free(master)} binaries")
        return grown or run.value < before
