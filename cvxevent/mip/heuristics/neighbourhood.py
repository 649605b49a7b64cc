"""Adaptive large neighbourhood search (Ropke and Pisinger 2006; Hendel 2022): fix most integers,
and branch a little.

A call begins from the linear relaxation: with the integers on which it disagrees with the incumbent
(RINS; Danna, Rothberg and Le Pape 2005) or, if the only choice is which points to give up, around
its rounding (after RENS; Berthold 2014). It goes on with `Neighbourhoods`, two at a time. Each kind
is drawn by what it has lately gained for its work, and grows until its branching no longer
finishes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cvxevent import tuning
from cvxevent.arrays import Array
from cvxevent.backends.base import Meter
from cvxevent.backends.convex.form import Answer
from cvxevent.backends.convex.highs import Highs
from cvxevent.backends.host.shared import in_halves
from cvxevent.mip.master import Master, Solution
from cvxevent.mip.neighbourhoods import Neighbourhoods
from cvxevent.mip.state import State

PRIORITY = 75
LEAST_WORK = tuning.EXPENSIVE_CALL

# The options of HiGHS for RINS, and for the other neighbourhoods.
_RINS = tuning.LEAN | tuning.NO_HEURISTICS | {"mip_max_nodes": tuning.FEW_NODES}
_NEAR = tuning.LEAN | tuning.FEW_CUTS | {"mip_max_nodes": 100, "parallel": "off"}
# A neighbourhood first frees so many integers, or so many for each mixing set.
_NEIGHBOURS = 60
_PER_CHAIN = 3
# Its size changes by a factor: if its branching does not finish; if it gains; and if it does not.
_SHRINK = 0.75
_GROWTH_AFTER_GAIN = 1.15
_GROWTH = 1.5
# It is drawn as if it gained at least this share of what the best one does.
_LEAST_CHANCE = 0.15
# A relaxed binary within this of a half is free around the rounding.
_UNDECIDED = 0.2


class _Step(NamedTuple):
    """What came of branching in one neighbourhood."""

    gain: float
    work: int
    is_finished: bool


@dataclass
class _Arm:
    """One kind of neighbourhood. `gain` and `work` are sums in which older steps fade."""

    fixed: Callable[[Neighbourhoods, Array, int], Array]
    size: float
    gain: float = 0.0
    work: float = 0.0

    def learn(self, step: _Step) -> None:
        self.gain = self.gain / 2 + step.gain
        self.work = self.work / 2 + max(step.work, 1)
        if step.is_finished:
            self.size *= _GROWTH_AFTER_GAIN if step.gain > 0 else _GROWTH
        else:
            self.size *= _SHRINK


def applies(state: State) -> bool:
    return state.incumbent is not None and state.lp is not None


def run(state: State) -> None:
    search = _NeighbourhoodSearch(state)
    arms = state.notes.setdefault(__name__, search.new_arms())
    if state.relaxation.compiled.has_choices:
        search.rins()
    else:
        search.rens(int(arms[0].size))
    search.adapt(arms)
    # To check a point may cost more than to find it, so only the last is examined.
    if search.best is not None:
        state.examine(*search.best)


class _NeighbourhoodSearch:
    """One call. `values` and `value` start as the incumbent's, and `best` is the last new solution
    of a master.
    """

    def __init__(self, state: State) -> None:
        self._state = state
        self._relaxation = state.relaxation
        self._random = np.random.default_rng(state.settings.meter.work)
        self._take_master()
        assert state.incumbent is not None
        self.values = state.relaxation.filled(state.incumbent)
        self.value = state.run.value
        self.best: tuple[Master, Array] | None = None

    def _take_master(self) -> None:
        self.master = self._state.master()
        self._around = Neighbourhoods(self.master, self._random)

    def new_arms(self) -> list[_Arm]:
        kinds = [Neighbourhoods.nearest]
        if self._relaxation.compiled.has_logic:
            kinds += [Neighbourhoods.by_variable, Neighbourhoods.by_region]
        if self._relaxation.base.is_mixed_integer:
            kinds.append(Neighbourhoods.by_row)
        return [
            _Arm(kind, max(_NEIGHBOURS, _PER_CHAIN * len(self.master.chains))) for kind in kinds
        ]

    def rins(self) -> None:
        r = self._relaxation
        integers = self.master.free_integers
        if self._state.model.is_hard and not r.base.is_mixed_integer:
            return  # Under logic that must hold everywhere, the relaxed binaries alone say little.
        fixed = integers[np.abs(self.values - self._state.relaxed)[integers] < tuning.WHOLE]
        if len(integers) / 2 < len(fixed) < len(integers):
            self._branch([fixed], self.values, None if r.compiled.has_logic else _RINS)

    def rens(self, count: int) -> None:
        if 2 * count < len(self.master.free_integers):
            relaxed = self._state.relaxed
            values = self._state.fix_and_resolve.rounded(relaxed)
            away = np.where(np.abs(relaxed - 0.5) < _UNDECIDED, 0.0, self._around.distances(values))
            self._branch([self._around.all_but_nearest(values, count, away)], values)

    def adapt(self, arms: list[_Arm]) -> None:
        """Go on until the arms stall.

        A step stalls if it gains nothing, and its neighbourhood cannot grow.
        """
        run = self._state.run
        count = len(self.master.free_integers)
        stalls = 0
        largest = count if self._state.settings.limited else count // 2
        while count > _NEIGHBOURS and stalls < len(arms) ** 2 and not run.is_over:
            drawn = self._draw(arms)
            for arm in drawn:
                arm.size = min(arm.size, largest)
            is_largest = all(arm.size == largest for arm in drawn)
            steps = self._branch(
                [arm.fixed(self._around, self.values, int(arm.size)) for arm in drawn], self.values
            )
            for arm, step in zip(drawn, steps, strict=True):
                arm.learn(step)
            gain = max(step.gain for step in steps)
            are_finished = all(step.is_finished for step in steps)
            stalls = 0 if gain else stalls + (is_largest or not are_finished)
            # Once steps are expensive, propagators gain more from the lower cutoff, unless logic
            # keeps the bound weak.
            is_slow = not are_finished and gain <= tuning.GOOD_GAIN * (self.value - run.bound)
            if is_slow and not self._relaxation.suits_the_solver:
                return

    def _draw(self, arms: list[_Arm]) -> list[_Arm]:
        """Each is tried once. If none gains, they get equal work."""
        gains, works = np.array([(arm.gain, arm.work) for arm in arms]).T
        if not works.all():
            return [arms[i] for i in np.resize(works.argsort(kind="stable"), 2)]
        rates = gains / works
        chances = (rates + (_LEAST_CHANCE * rates.max() or 1.0)) / works
        return [arms[i] for i in self._random.choice(len(arms), 2, p=chances / chances.sum())]

    def _branch(
        self, fixings: list[Array], values: Array, options: dict[str, Any] | None = None
    ) -> list[_Step]:
        """With each of these sets of integers held at `values`, side by side.

        Moves to the best solution.
        """
        state = self._state
        r = self._relaxation
        # The work of HiGHS's own heuristics cannot be counted. They pay where points are expensive.
        if options is None:
            options = _NEAR | (
                {} if r.projected and not r.compiled.has_logic else tuning.NO_HEURISTICS
            )
        programs = [self._program(fixed, values, options) for fixed in fixings]
        answers: dict[int, Answer] = {}

        def solve(_: int, some: Array) -> None:
            answers.update({i: programs[i].solve(confirm=False) for i in some})

        in_halves(solve, np.arange(len(programs)), len(programs) > 1)
        state.settings.meter.add(max(program.work for program in programs))
        steps = []
        before = self.value
        master = self.master
        for i, program in enumerate(programs):
            solution = master.read(answers[i].x) if answers[i].has_point else None
            value = np.inf if solution is None or self._is_cut_off(solution) else solution.objective
            # An equal point may lead on.
            if solution and value <= self.value + tuning.GAP_MARGIN * state.run.slack:
                self.best = (master, solution.raw)
                self.values = solution.values
                self.value = value
            gain = before - value if value < before - state.run.slack else 0.0
            steps.append(_Step(gain, program.work, answers[i].status == "solved"))
        return steps

    def _is_cut_off(self, solution: Solution) -> bool:
        """By rows that the master lacked.

        A continuous design can be mended afterwards, but an integer one cannot.
        """
        r = self._relaxation
        may_be = (
            r.base.is_mixed_integer
            and r.base.is_linear
            and not (r.projected or r.rows.active.all())
        )
        is_cut_off = may_be and self._state.enforce(solution)
        if is_cut_off:
            self._take_master()
        return is_cut_off

    def _program(self, fixed: Array, values: Array, options: dict[str, Any]) -> Highs:
        master = self.master
        form = self.master.form
        values = np.where(self._relaxation.integer, np.floor(values + tuning.WHOLE), values)
        lb = form.lb.copy()
        ub = form.ub.copy()
        index = master.place[fixed]
        lb[index] = ub[index] = np.clip(values[fixed], lb[index], ub[index])
        # The last step of one that is cut short promises more than it can keep.
        for chain in master.chains:
            is_cut_short = len(chain.points) == chain.mixing.length
            if is_cut_short and chain.heights[-2] + values[chain.mixing.term] <= tuning.VIOLATED:
                ub[chain.steps[-1]] = 0.0
        settings = replace(self._state.settings.for_helper(), meter=Meter())
        return Highs.of(replace(form, lb=lb, ub=ub), settings, master.start(values), **options)
