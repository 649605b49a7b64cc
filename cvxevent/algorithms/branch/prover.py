"""The steps of a proof under one cutoff: cut, tighten and branch."""

import math
from collections.abc import Callable
from copy import copy

import numpy as np

from cvxevent.algorithms.bookkeeping.model import Model
from cvxevent.algorithms.bookkeeping.run import Run
from cvxevent.algorithms.branch.master import Master
from cvxevent.algorithms.branch.patterns import Patterns
from cvxevent.algorithms.branch.relaxation import VIOLATED, Relaxation
from cvxevent.algorithms.branch.shaving import shave
from cvxevent.algorithms.branch.tightening import WORTH, Tightening
from cvxevent.algorithms.decompose.recourse import NumericalTrouble
from cvxevent.algorithms.proof import judge
from cvxevent.arrays import Array
from cvxevent.backends.base import Settings
from cvxevent.backends.convex.attempts import Attempt
from cvxevent.backends.convex.form import Answer, StandardForm
from cvxevent.backends.convex.highs import LEAN, Highs
from cvxevent.backends.convex.outer import Outer
from cvxevent.backends.convex.scaling import Scaled

_LINEAR_ROUNDS = 40
# Cutting stops when three rounds close less than this share of the gap.
_FLAT = 0.01
# Branching is stuck if it leaves this share of the gap.
_STUCK = 0.55
# Tightening again pays once the gap has fallen to this share of what it was.
_GAP_LEFT = 0.6
# A binary is tried both ways so many times before its record is trusted. That shrinks a long proof several times.
_RELIABLE = 3
# A slice of the design is searched for so many nodes.
_SLICE_NODES = 300
# In scaled units, a point this far out stands in for a ray.
_FAR = 1e6

# Searches on from the run's best point, briefly or thoroughly.
Improve = Callable[[bool], None]


class Prover:
    def __init__(self, run: Run, model: Model, relaxation: Relaxation, settings: Settings, improve: Improve) -> None:
        self._run, self._model, self._settings, self._improve = run, model, settings, improve
        self.tightening = Tightening(run, relaxation, Outer(relaxation.compiled.form), settings)
        self.patterns = Patterns(run, model, relaxation, settings)
        self.relaxed = np.zeros(len(relaxation.least))  # The switches in the last linear relaxation.
        self._first_bounds, self._claimed, self._touched = list(run.bounds), -math.inf, math.inf

    def under(self, ceiling: float) -> "Prover":
        """One that goes on from here, and sets out to prove no more than this bound."""
        other = copy(self)
        other.tightening = self.tightening.under(ceiling)
        other.patterns = Patterns(self._run, self._model, other.relaxation, self._settings)
        return other

    @property
    def relaxation(self) -> Relaxation:
        return self.tightening.relaxation

    @property
    def is_over(self) -> bool:
        return self.tightening.is_over

    @property
    def has_cheap_moves(self) -> bool:
        """Whether a step of the search is a smaller problem than the master, and a continuous one."""
        return not (self.relaxation.closed or self.relaxation.base.is_mixed_integer)

    def learn_from_best(self) -> None:
        """Carry the rows and the tangents that matter at the best point."""
        run, r, tightening = self._run, self.relaxation, self.tightening
        if run.value < self._touched and run.best is not None:
            x, off = self.patterns.of_best()
            r.discover(x, np.zeros(len(off)))
            found = self.patterns.complete(x, off, always=True) if tightening.outer.width else None
            tightening.centre, self._touched = x if found is None else found, run.value
            if found is not None:
                reach = run.value - run.bound if math.isfinite(run.bound) else run.size_of(run.value)
                tightening.outer = tightening.outer.around(found)
                tightening.outer.touch(found, run.slack / r.base.unit, reach / r.base.unit)

    def tighten(self) -> None:
        self.tightening.repeat(self.cut)
        if self.tightening.cutoff >= self._run.value:
            shave(self._run, self.tightening, self._search_slice, self.cut)

    def _search_slice(self, master: Master, form: StandardForm) -> Answer:
        return self.run_highs(
            master, form, from_best=False, mip_max_nodes=_SLICE_NODES, mip_pscost_minreliable=_RELIABLE
        )[0]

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
        run, r = self._run, self.relaxation
        x, off = master.read(point)
        tolerance = self.tightening.tolerance or (1 - WORTH) * self._settings.gap * run.size_of(
            master.form.value(point)
        )
        grown = master.lengthen(point) | master.outer.separate(point, tolerance / r.base.unit) | r.discover(x, off)
        with np.errstate(invalid="ignore"):
            released = np.where((off[r.switch] > VIOLATED) & ~r.is_firm, r.upper * off[r.switch], 0.0)
        excess = np.where(r.active | (r.least[r.switch] > 0), 0.0, r.values(x) - released)
        r.active[new := r.worst_of_each(excess, self._per_family)] = True
        return grown or bool(new.size)

    @property
    def _per_family(self) -> int:
        """Fewer rows than the budget can give up would teach the master nothing."""
        events = self.relaxation.events
        return max((int(2 * e.requirement.budget * e.requirement.domain.size) + 5 for e in events), default=1)

    def cut(self) -> None:
        """Solve the linear relaxation and add what it violates, until that no longer moves the bound."""
        values = [-math.inf] * 3
        for _ in range(_LINEAR_ROUNDS):
            if self.is_over:
                return
            master, cutoff = self.tightening.master(), self.tightening.cutoff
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
            if answer.status != "solved" or self.is_over:
                return
            values.append(form.value(answer.x))
            is_flat = values[-1] - values[-4] < _FLAT * (cutoff - values[-1]) < math.inf
            if not self._separate(master, answer.x) or is_flat:
                break
        if answer.has_point:
            x, self.relaxed = master.read(answer.x)
            self.offer(x, self.relaxed)

    def offer(self, x: Array, off: Array) -> None:
        before = self._run.value
        found = self.patterns.complete(x, self.patterns.rounded(x, off), always=bool(self.tightening.outer.width))
        if found is not None:
            self.tightening.outer.touch(found)
        if self._run.value < before and not self._run.is_over:
            if self.has_cheap_moves:
                self._improve(False)
            self.learn_from_best()

    def branch(self, work: float = math.inf) -> tuple[bool, bool]:
        """Branch until a solution shows what the master lacks, or it is stuck after so many nodes times its size.

        Returns whether another round would differ, and whether it was stuck.
        """
        run, master, cutoff = self._run, self.tightening.master(), self.tightening.cutoff
        if master.lacks_m:
            raise NumericalTrouble("some of its rows have no M, or a huge one")
        before, start = run.value, run.bound
        form = master.under_cutoff if cutoff < run.value or master.outer.width else master.form
        answer, grown = self.run_highs(master, form, work, mip_pscost_minreliable=_RELIABLE)
        self._hear(master.under_cutoff, answer, cutoff, f"branch and bound on {master.n_free} binaries")
        has_gained = run.value - start < _GAP_LEFT * (before - start)
        return grown or run.value < before, work < math.inf and answer.hit_limit and not (grown or has_gained)

    def run_highs(
        self, master: Master, form: StandardForm, work: float = math.inf, *, from_best: bool = True, **options: int
    ) -> tuple[Answer, bool]:
        """The answer to the master's form, or to a part of it; and whether the relaxation has grown."""
        run, before, start, grown = self._run, self._run.value, self._run.bound, False
        highs, aim = (
            Highs.of(form, self._settings, self._start(master) if from_best else None, **LEAN | options),
            min(self.tightening.ceiling, before),
        )
        if run.best is None:
            highs.set_gap(run.gap_without(0.0))
        else:
            highs.only_prove((2 * WORTH - 1) * run.slack / form.unit)

        def examine(point: Array) -> bool:
            nonlocal grown
            if form.value(point) < run.value - (1 - WORTH) * run.slack:
                self.offer(*master.read(point))
                if form.value(point) < run.value - (1 - WORTH) * run.slack:
                    grown |= self._separate(master, point)
            return grown or self.is_over or run.value - run.bound < _GAP_LEFT * (before - run.bound)

        def is_stuck(nodes: int, bound: float) -> bool:
            return nodes * master.size > work and aim - form.unit * (bound + form.constant) > _STUCK * (aim - start)

        highs.watch(examine, is_stuck if work < math.inf else None)
        answer = highs.solve(confirm=False)
        if answer.has_point:
            examine(answer.x)
        return answer, grown

    def _start(self, master: Master) -> Array | None:
        """The best point's integers, if the master has room for it."""
        if self._run.best is None or self.tightening.cutoff < self._run.value:
            return None
        x, off = self.patterns.of_best()
        start = np.append(x, off[master.used])
        return np.clip(start, master.form.lb[: len(start)], master.form.ub[: len(start)])
