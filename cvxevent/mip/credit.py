"""How much work each plugin may do (after Chmiela, Gleixner, Lichocki and Pokutta 2023).

1. Every plugin is granted 3% of the work that the solve is expected to take, and of what it takes.
2. A heuristic is granted a further share of branching's work, in proportion to the open gap.
3. A plugin that closes a share of the gap has spared branching that share, and earns as much work.
4. A call is paid for with the work that it does, and may use all of the credit.
5. A heuristic or a propagator that gains under 2% and brings no cut forfeits its credit, and its
   next call waits for twice as much.
6. A first point, or one that closes 2% of the gap, wipes those failures out.
7. Where the solver's own cuts may close most of the gap, a heuristic's earnings wait for its root,
   for as long as `Branching` has hope in that.
8. A call that removes a tenth of all M leaves no debt, since the next can build on it.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from cvxevent.backends.base import Meter, weight_of
from cvxevent.mip.master import Master

# Branching is expected to take so many iterations of the master for each free binary.
_WORK_PER_BINARY = 300
# With no more binaries than this, it is expected to take none.
_FEW_BINARIES = 30
# With more, they count as at least so many.
_AS_IF_BINARIES = 120
# In any case it is expected to take as much as so many solves of the linear relaxation.
_WORK_PER_LP = 25
# The expectation is capped at this for rule 3, and at the second for rule 1.
_MOST_EXPECTED = 5e6
_MOST_GRANTED = 1e6
# The share of rule 1.
_SHARE = 0.03
# The share of rule 2; and the same under logic or integers.
_HEURISTIC_SHARE = 0.05
_SHARE_WITH_CHOICES = 0.5
# What a call costs beside its iterations, on a small master.
_LEAST_BUDGET = 1000


@dataclass
class Account:
    """`balance` is a plugin's credit beyond what all are granted, and `owed` the gain that it has
    yet to be paid for.
    """

    is_heuristic: bool
    balance: float = 0.0
    owed: float = 0.0
    failures: int = 0


class Ledger:
    """All amounts are work, as the `meter` counts it."""

    def __init__(self, meter: Meter, has_choices: bool, has_strong_cuts: bool) -> None:
        self._meter = meter
        self._start = meter.work
        self._heuristic_share = _SHARE_WITH_CHOICES if has_choices else _HEURISTIC_SHARE
        self.awaits_root = has_strong_cuts  # By rule 7.
        self._expected = 0.0
        self._granted = 0.0
        self._branched = 0.0
        self._overhead = float(_LEAST_BUDGET)

    def expect(self, master: Master, lp_work: float) -> None:
        """Foresee what branching will cost, from a master and the work of its linear relaxation."""
        weight = weight_of(master.form.matrix)
        count = len(master.free_integers)
        binaries = max(count, _AS_IF_BINARIES) if count > _FEW_BINARIES else 0
        work = math.inf if master.lacks_m else _WORK_PER_BINARY * binaries * weight
        least = _WORK_PER_LP * lp_work
        self._expected = max(min(work, _MOST_EXPECTED), least)
        self._granted = max(self._granted, min(work, _MOST_GRANTED), least)
        self._overhead = _LEAST_BUDGET * weight

    def count_branching(self, work: float, open_gap: float, heuristics: Iterable[Account]) -> None:
        """`open_gap` is the share of its first gap that branching has yet to close."""
        self._branched += work
        for account in heuristics:
            self.reward(account, 0.0)
            account.balance += self._heuristic_share * open_gap * work

    def credit(self, account: Account) -> float:
        spent = self._meter.work - self._start + self._branched
        return _SHARE * (self._granted + spent) + account.balance

    def can_afford(self, account: Account, least_work: float) -> bool:
        return self.credit(account) >= max(self._overhead, least_work) * 2**account.failures

    def charge(self, account: Account, work: float) -> None:
        account.balance -= work + self._overhead

    def reward(self, account: Account, gain: float) -> None:
        """For this gain, and for any that is still owed."""
        account.owed += gain
        if not (self.awaits_root and account.is_heuristic):
            account.balance += account.owed * max(self._expected, self._branched)
            account.owed = 0.0

    def forgive(self, account: Account) -> None:
        account.balance = max(account.balance, 0.0)

    def forfeit(self, account: Account) -> None:
        account.failures += 1
        account.balance -= max(self.credit(account), 0.0)
