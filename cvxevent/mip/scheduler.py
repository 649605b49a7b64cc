"""Find the plugins, and call each that has the credit for it; `credit.py` has the rules for that.

A plugin is a file in `separators/`, `propagators/` or `heuristics/`. Beside its function it has a
`PRIORITY`, and may have `applies(state)`. One that sets `ALWAYS` needs no credit: it is cheap, or
it brings the model's own rows. An expensive one may wait for `LEAST_WORK` of credit.
"""

import importlib
import math
import pkgutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import cycle
from types import ModuleType

from cvxevent import tuning
from cvxevent.mip import heuristics, propagators, separators
from cvxevent.mip.credit import Account, Ledger
from cvxevent.mip.master import Master, Solution
from cvxevent.mip.state import State

# The names of plugins to do without, for tests and the ablation benchmark.
switched_off: set[str] = set()

# To remove all M counts as closing this share of the gap.
_WORTH_OF_M = 0.25


@dataclass(eq=False)
class Plugin:
    """`gain` is the sum of the shares of the gap that its calls have closed."""

    name: str
    module: ModuleType
    account: Account
    calls: int = 0
    work: int = 0
    seconds: float = 0.0
    gain: float = 0.0
    last_value: float = math.inf  # The best value at its last call.

    @property
    def runs_always(self) -> bool:
        return getattr(self.module, "ALWAYS", False)


def plugins_in(package: ModuleType) -> list[Plugin]:
    names = [
        found.name
        for found in pkgutil.iter_modules(package.__path__)
        if found.name not in switched_off
    ]
    modules = {name: importlib.import_module(f"{package.__name__}.{name}") for name in names}
    is_heuristic = package is heuristics
    return _by_priority([Plugin(name, modules[name], Account(is_heuristic)) for name in names])


def _by_priority(plugins: list[Plugin]) -> list[Plugin]:
    return sorted(plugins, key=lambda plugin: (-plugin.module.PRIORITY, plugin.name))


def share_of(part: float, whole: float) -> float:
    return max(part / whole, 0.0) if 0 < whole < math.inf else 0.0


class Scheduler:
    def __init__(self, state: State) -> None:
        self._state = state
        self._enforced = 0  # How often a solution has brought new cuts.
        self._have_cut = list[Plugin]()
        self.separators, self.propagators, self.heuristics = map(
            plugins_in, (separators, propagators, heuristics)
        )
        relaxation = state.relaxation
        has_strong_cuts = relaxation.suits_the_solver and relaxation.base.is_linear
        self._ledger = Ledger(
            state.settings.meter, relaxation.compiled.has_choices, has_strong_cuts
        )
        state.enforce = self._enforce

    def expect(self, master: Master, lp_work: float) -> None:
        self._ledger.expect(master, lp_work)

    def count_branching(self, work: float, open_gap: float, awaits_root: bool) -> None:
        self._ledger.awaits_root &= awaits_root
        self._ledger.count_branching(work, open_gap, [p.account for p in self.heuristics])

    def _is_due(self, plugin: Plugin) -> bool:
        state = self._state
        least_work = 0 if state.settings.limited else getattr(plugin.module, "LEAST_WORK", 0)
        may_run = self._ledger.can_afford(plugin.account, least_work) and not state.run.is_over
        if not (plugin.runs_always or may_run):
            return False
        return not hasattr(plugin.module, "applies") or plugin.module.applies(state)

    @contextmanager
    def _calling(self, plugin: Plugin) -> Iterator[None]:
        clock = self._state.run.clock
        meter = self._state.settings.meter
        seconds = clock.elapsed
        work = meter.work
        with meter.at_most(math.inf if plugin.runs_always else self._ledger.credit(plugin.account)):
            yield
        plugin.calls += 1
        plugin.work += meter.work - work
        plugin.seconds += clock.elapsed - seconds
        self._ledger.charge(plugin.account, meter.work - work)

    def _reward(self, plugin: Plugin, gain: float) -> None:
        plugin.gain += gain
        self._ledger.reward(plugin.account, gain)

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
                calls += 1
            elif idle == len(plugins):
                break
        return calls > 0

    def _renew(self, plugin: Plugin) -> Plugin:
        """It may succeed from a better point, or under its cutoff, where it has failed."""
        run = self._state.run
        closed = share_of(plugin.last_value - run.value, plugin.last_value - run.bound)
        if closed > tuning.LEAST_GAIN or run.value < plugin.last_value == math.inf:
            plugin.account.failures = 0
        return plugin

    def _try(self, plugin: Plugin, cut: Callable[[], None]) -> None:
        run = self._state.run
        relaxation = self._state.relaxation
        value = plugin.last_value = run.value
        bound = run.bound
        total_m = relaxation.total_m()
        enforced = self._enforced
        with self._calling(plugin):
            plugin.module.run(self._state)
        run.log(plugin.name.replace("_", " "))
        self.propagate()

        is_better = run.value < value - run.slack
        has_new_cuts = self._enforced > enforced
        shrunk = 0.0
        if plugin in self.propagators:
            shrunk = share_of(total_m - relaxation.total_m(), total_m)
        if is_better or has_new_cuts or shrunk > tuning.LEAST_GAIN / 4:
            cut()
        closed = share_of(value - run.value + run.bound - bound, value - bound)
        gain = max(closed, _WORTH_OF_M * shrunk)
        if run.value < value - run.slack:
            gain = max(gain, tuning.LEAST_GAIN)
        self._reward(plugin, gain)
        if shrunk > tuning.GOOD_GAIN:
            self._ledger.forgive(plugin.account)
        if gain >= tuning.LEAST_GAIN:
            plugin.account.failures = 0
        elif self._enforced == enforced:  # One whose solution has brought new cuts may try again.
            self._ledger.forfeit(plugin.account)

    def table(self) -> str:
        lines = [f"{'plugin':<28}{'calls':>7}{'work':>12}{'seconds':>9}{'gain':>8}"]
        for p in (*self.separators, *self.propagators, *self.heuristics):
            if p.calls:
                lines.append(
                    f"{p.name:<28}{p.calls:>7}{p.work:>12,}{p.seconds:>9.2f}{p.gain:>8.0%}"
                )
        return "\n".join(lines)
