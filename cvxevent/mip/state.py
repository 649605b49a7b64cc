"""What plugins work on: the relaxation, the incumbent, and the last solution of the linear
relaxation.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from cvxevent import tuning
from cvxevent.arrays import Array
from cvxevent.backends.base import Settings
from cvxevent.backends.convex.form import Answer, StandardForm
from cvxevent.backends.convex.highs import Highs
from cvxevent.certify.model import Model
from cvxevent.certify.run import Run
from cvxevent.mip.fix_and_resolve import FixAndResolve
from cvxevent.mip.master import Master, Solution
from cvxevent.mip.relaxation import Relaxation


class State:
    """`incumbent` is the run's best point in the relaxation's columns. A plugin stops when
    `run.is_over`, which is also so once it has spent its budget."""

    def __init__(self, run: Run, model: Model, relaxation: Relaxation, settings: Settings) -> None:
        self.run = run
        self.model = model
        self.relaxation = relaxation
        self.settings = settings
        self.fix_and_resolve = FixAndResolve(run, model, relaxation, settings)
        self.notes: dict[str, Any] = {}  # A plugin keeps its own between calls under its name.
        self.incumbent: Array | None = None
        self.lp: tuple[Master, Answer] | None = None
        # Calls the separators that always run, and says whether any has cut. The scheduler sets it.
        self.enforce: Callable[[Solution], bool] = lambda _: False
        self._basis: tuple[Array, Array] | None = None

    @property
    def cutoff(self) -> float:
        """Cuts and bounds must keep every solution whose objective is at most this.

        It is a little above the incumbent's, so that branching can start from that.
        """
        return self.run.ceiling

    @property
    def relaxed(self) -> Array:
        """The last solution of the linear relaxation, in the relaxation's columns."""
        assert self.lp is not None
        return self.relaxation.filled(self.lp[0].read(self.lp[1].x).values)

    def master(self, error: float = 0.0, is_plain: bool = False) -> Master:
        """The relaxation as it stands. The arguments are those of `Master`."""
        return Master(
            self.relaxation,
            self.cutoff,
            max(error, tuning.GAP_MARGIN * self.run.slack / 2),
            is_plain,
        )

    def linear_program(
        self, master: Master, form: StandardForm, settings: Settings | None = None
    ) -> Highs:
        """A continuous form of the master, started from the last basis as far as that knows it."""
        highs = Highs.of(form, settings or self.settings.for_helper())
        if self._basis is not None:
            keys, statuses = self._basis
            wanted = np.append(master.keys, np.full(form.n + len(form.hi) - len(master.keys), -1))
            place = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
            highs.start_from(np.where(keys[place] == wanted, statuses[place], -1))
        return highs

    def keep_basis(self, master: Master, highs: Highs) -> None:
        statuses = highs.basis()
        if statuses is not None:
            order = np.argsort(master.keys)
            self._basis = master.keys[order], statuses[order]

    def offer(self, values: Array) -> None:
        """Round values of the relaxation's columns to a pattern, and try its best point."""
        before = self.run.value
        outer = self.relaxation.outer
        found = self.fix_and_resolve.solve(
            self.fix_and_resolve.rounded(values), even_if_worse=bool(outer.width)
        )
        if found is not None and self.run.value < before:
            self._accept(found)
        elif found is not None:
            outer.touch(found)

    def examine(self, master: Master, raw: Array) -> bool:
        """Offer the pattern of a solution of the master.

        Returns True if the solution still beats the best point, and a separator has cut it off.
        """
        run = self.run
        solution = master.read(raw)
        if solution.objective < run.value - tuning.GAP_MARGIN * run.slack:
            self.offer(solution.values)
        return solution.objective < run.value - tuning.GAP_MARGIN * run.slack and self.enforce(
            solution
        )

    def adopt_best(self) -> None:
        """Start from the run's best point, if it has one."""
        if math.isfinite(self.run.value):
            pattern = self.fix_and_resolve.of_best()
            r = self.relaxation
            found = None if r.projected else self.fix_and_resolve.solve(pattern, even_if_worse=True)
            self._accept(pattern if found is None else found)

    def _accept(self, values: Array) -> None:
        run = self.run
        r = self.relaxation
        self.incumbent = values
        x = values[: r.base.n]
        if r.outer.width:
            reach = run.value - run.bound if math.isfinite(run.bound) else run.size_of(run.value)
            r.outer.touch(x, run.slack / r.base.unit, reach / r.base.unit)
