"""Find the plugins, and give each as much work as it has earned (after Chmiela, Gleixner, Lichocki
and Pokutta 2023).

A plugin is a file in `separators/`, `propagators/` or `heuristics/`. Beside its function it has a
`PRIORITY`, and may have `applies(state)`. One that sets `ALWAYS` needs no credit: it is cheap, or
it brings the model's own rows.

Any other has a credit, and may wait for `LEAST_WORK` of it. It gets a small share of what branching
costs, and a heuristic a larger one while branching is far from done. If it closes a share of the
gap, or removes one of the sum of all M, it is taken to have spared branching that share. A call
that removes a good share of all M leaves no debt, since the next can build on it. One that gains
nothing uses up the credit; the next waits for twice as much, and is costlier.

Where they suit the model, a solver's own cuts may close most of the gap, so rewards wait for the
first.
"""

import importlib
import math
import pkgutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from itertools import cycle
from types import ModuleType

from cvxevent import tuning
from cvxevent.backends.base import weight_of
from cvxevent.mip import heuristics, propagators, separators
from cvxevent.mip.master import Master, Solution
from cvxevent.mip.state import State

# The names of plugins to do without, for tests and the ablation benchmark.
switched_off: set[str] = set()

# Branching is expected to take so many iterations of the master for each free binary.
_WORK_PER_BINARY = 300
# Up to the first count of them it takes none, and beyond it at least those of the second.
_FEW_BINARIES = 30
_AS_IF_BINARIES = 120
# It takes at least so many solves of the linear relaxation,
_WORK_PER_LP = 25
# and at most this much work: for rewards, and for the common share.
_MOST_EXPECTED = 5e6
_MOST_GRANTED = 1e6
# Each plugin gets this share of branching's work, expected or done, whatever it gains.
_SHARE = 0.03
# A heuristic gets this share more, times that of the gap left; under logic or integers, the second.
_HEURISTIC_SHARE = 0.05
_SHARE_WITH_CHOICES = 0.5
# Where they suit, the solver has so many rounds of cuts before a heuristic is rewarded.
_FIRST_ROUNDS = 4
# To remove all M counts as closing this share of the gap.
_WORTH_OF_M = 0.25
# Once points close this share of the gap, a propagator has its common share again.
_RENEWED = 0.3
# A plugin waits until it has this much credit.
_LEAST_BUDGET = 1000


@dataclass(eq=False)
class Plugin:
    """`gain` is the sum of the shares that its calls have gained, and `balance` its credit beyond
    the common share.
    """

    name: str
    module: ModuleType
    calls: int = 0
    work: int = 0
    seconds: float = 0.0
    gain: float = 0.0
    balance: float = 0.0
    failures: int = 0
    cutoff: float = math.inf  # The best value at its last call.

    @property
    def runs_always(self) -> bool:
        return getattr(self.module, "ALWAYS", False)


def plugins_in(package: ModuleType) -> list[Plugin]:
    names = [
        found.name
        for found in pkgutil.iter_modules(package.__path__)
        if found.name not in switched_off
    ]
    return _by_priority(
        [Plugin(name, importlib.import_module(f"{package.__name__}.{name}")) for name in names]
    )


def _by_priority(plugins: list[Plugin]) -> list[Plugin]:
    return sorted(plugins, key=lambda plugin: (-plugin.module.PRIORITY, plugin.name))


def share_of(part: float, whole: float) -> float:
    return max(part / whole, 0.0) if 0 < whole < math.inf else 0.0


class Scheduler:
    def __init__(self, state: State) -> None:
        self._state = state
        self._enforced = 0
        self._have_cut = list[Plugin]()
        self.separators, self.propagators, self.heuristics = map(
            plugins_in, (separators, propagators, heuristics)
        )
        # Branching's work: as expected, as shared out, and so far.
        self._expected = self._granted = self._done = 0.0
        self._overhead = float(_LEAST_BUDGET)
        self._start = state.settings.meter.work
        r = state.relaxation
        self._rounds_to_wait = _FIRST_ROUNDS if r.suits_the_solver and r.base.is_linear else 0
        state.enforce = self._enforce

    def expect(self, master: Master, lp_work: float) -> None:
        """Foresee what branching will cost, from a master and the work that its linear relaxation
        took.
        """
        weight = weight_of(master.form.matrix)
        count = len(master.free_integers)
        binaries = (
            math.inf if master.lacks_m else max(count, _AS_IF_BINARIES) * (count > _FEW_BINARIES)
        )
        work = _WORK_PER_BINARY * binaries * weight
        self._expected = max(min(work, _MOST_EXPECTED), _WORK_PER_LP * lp_work)
        self._granted = max(self._granted, min(work, _MOST_GRANTED), _WORK_PER_LP * lp_work)
        self._overhead = _LEAST_BUDGET * weight

    def count_branching(self, work: float, left: float) -> None:
        """`left` is the share of its first gap that branching has yet to close."""
        self._done, self._rounds_to_wait = self._done + work, self._rounds_to_wait - 1
        share = (
            _SHARE_WITH_CHOICES if self._state.relaxation.compiled.has_choices else _HEURISTIC_SHARE
        )
        for plugin in self.heuristics:
            plugin.balance += plugin.gain * self._expected * (self._rounds_to_wait == 0)
            plugin.balance += share * left * work

    def _credit(self, plugin: Plugin) -> float:
        spent = self._state.settings.meter.work - self._start
        return _SHARE * (self._granted + spent + self._done) + plugin.balance

    def _is_due(self, plugin: Plugin) -> bool:
        price = max(
            self._overhead,
            0 if self._state.settings.limited else getattr(plugin.module, "LEAST_WORK", 0),
        )
        if not plugin.runs_always and (
            self._credit(plugin) < price * 2**plugin.failures or self._state.run.is_over
        ):
            return False
        return not hasattr(plugin.module, "applies") or plugin.module.applies(self._state)

    @contextmanager
    def _calling(self, plugin: Plugin) -> Iterator[None]:
        run = self._state.run
        meter = self._state.settings.meter
        seconds = run.clock.elapsed
        work = meter.work
        with nullcontext() if plugin.runs_always else meter.at_most(self._credit(plugin)):
            yield
        plugin.calls += 1
        plugin.work += meter.work - work
        plugin.seconds += run.clock.elapsed - seconds
        plugin.balance -= (meter.work - work + self._overhead) * (1 + plugin.failures)

    def _reward(self, plugin: Plugin, gain: float) -> None:
        plugin.gain += gain
        if self._rounds_to_wait <= 0 or plugin not in self.heuristics:
            plugin.balance += gain * max(self._expected, self._done)

    def separate(self, solution: Solution) -> bool:
        """Returns whether the relaxation has grown."""
        self._have_cut = [plugin for plugin in self.separators if self._separates(plugin, solution)]
        return bool(self._have_cut)

    def _enforce(self, solution: Solution) -> bool:
        has_cut = (
            sum(
                self._separates(plugin, solution)
                for plugin in self.separators
                if plugin.runs_always
            )
            > 0
        )
        self._enforced += has_cut
        return has_cut

    def _separates(self, plugin: Plugin, solution: Solution) -> bool:
        if not self._is_due(plugin):
            return False
        with self._calling(plugin):
            return bool(plugin.module.separate(self._state, solution))

    def credit_cuts(self, gain: float) -> None:
        """Share out what the linear relaxation has gained from the last round of cuts."""
        for plugin in self._have_cut:
            self._reward(plugin, gain / len(self._have_cut))
        self._have_cut = []

    def propagate(self) -> None:
        for plugin in self.propagators:
            if plugin.runs_always and self._is_due(plugin):
                with self._calling(plugin):
                    plugin.module.run(self._state)

    def improve(self, cut: Callable[[], None]) -> bool:
        """Call heuristics and propagators in turn, for as long as any is due. Returns whether any
        was.

        `cut` solves the linear relaxation again, which shows what a call has gained.
        """
        plugins = [
            plugin for plugin in (*self.heuristics, *self.propagators) if not plugin.runs_always
        ]
        idle = calls = 0
        for plugin in map(self._renew, cycle(_by_priority(plugins))):
            idle += 1
            if self._is_due(plugin):
                self._try(plugin, cut)
                idle = 0
                calls = calls + 1
            elif idle == len(plugins):
                break
        return calls > 0

    def _renew(self, plugin: Plugin) -> Plugin:
        """A heuristic may succeed from a new point where it has failed, and a propagator under a
        far lower cutoff.
        """
        run = self._state.run
        closed = share_of(plugin.cutoff - run.value, plugin.cutoff - run.bound)
        if plugin in self.propagators and closed > _RENEWED:
            plugin.balance += max(_SHARE * self._expected - self._credit(plugin), 0.0)
            plugin.cutoff = run.value
            plugin.failures = 0
        elif plugin in self.heuristics and closed > tuning.LEAST_GAIN:
            plugin.failures = 0
        return plugin

    def _try(self, plugin: Plugin, cut: Callable[[], None]) -> None:
        run = self._state.run
        r = self._state.relaxation
        plugin.cutoff = self._state.run.value
        value = run.value
        bound = run.bound
        total = r.total_m()
        enforced = self._enforced
        with self._calling(plugin):
            plugin.module.run(self._state)
        run.log(plugin.name.replace("_", " "))
        self.propagate()
        shrunk = share_of(total - r.total_m(), total) * (plugin in self.propagators)
        if (
            run.value < value - run.slack
            or shrunk > tuning.LEAST_GAIN / 4
            or self._enforced > enforced
        ):
            cut()
        gain = max(
            share_of(value - run.value + run.bound - bound, value - bound), _WORTH_OF_M * shrunk
        )
        gain = max(gain, tuning.LEAST_GAIN * (run.value < value - run.slack))
        self._reward(plugin, gain)
        if shrunk > tuning.GOOD_GAIN:
            plugin.balance = max(plugin.balance, 0.0)
        if gain >= tuning.LEAST_GAIN:
            plugin.failures = 0
        elif self._enforced == enforced:  # One whose solution has brought new cuts may try again.
            plugin.failures += 1
            plugin.balance -= max(self._credit(plugin), 0.0)

    def table(self) -> str:
        lines = [f"{'plugin':<28}{'calls':>7}{'work':>12}{'seconds':>9}{'gain':>8}"]
        for p in (*self.separators, *self.propagators, *self.heuristics):
            if p.calls:
                lines.append(
                    f"{p.name:<28}{p.calls:>7}{p.work:>12,}{p.seconds:>9.2f}{p.gain:>8.0%}"
                )
        return "\n".join(lines)
