"""From a solution of the master to a checked point: round it to a pattern, and solve the model with
that fixed.

Here a pattern is held as values for the relaxation's columns, of which only the integers count.
"""

from dataclasses import replace

import numpy as np

from cvxevent import tuning
from cvxevent.arrays import Array
from cvxevent.backends.base import Outcome, Settings
from cvxevent.backends.convex.form import StandardForm
from cvxevent.certify.model import Model
from cvxevent.certify.run import Run
from cvxevent.direct.fixed_pattern import solve_fixed_pattern
from cvxevent.mip.event import RelaxedEvent
from cvxevent.mip.relaxation import Relaxation
from cvxevent.mip.resolve import Resolve
from cvxevent.tuning import VIOLATED, WHOLE

_LABEL = "point for the master's pattern"
# Options of HiGHS for a pattern's integer design. It need not be the best, since the master goes on
# to find that.
_DESIGN = tuning.LEAN | {"mip_max_nodes": 50, "mip_allow_restart": False}
_GOOD_DESIGN = _DESIGN | {"mip_rel_gap": 0.01}
_ANY_DESIGN = _DESIGN | {"mip_max_improving_sols": 1, "mip_heuristic_run_feasibility_jump": True}


class FixAndResolve:
    def __init__(self, run: Run, model: Model, relaxation: Relaxation, settings: Settings) -> None:
        self._run = run
        self._model = model
        self._relaxation = relaxation
        self._helper = replace(settings.for_helper(), limited=False)
        self._tried = set[bytes]()

    @property
    def _settings(self) -> Settings:
        """A solver's last point may come at the time limit."""
        clock = self._run.clock
        return replace(self._helper, clock=clock.with_grace()) if clock.expired else self._helper

    def of_best(self) -> Array:
        """The run's best point as a pattern, with its variables as far as they are columns."""
        run = self._run
        r = self._relaxation
        assert run.best is not None
        point = run.best.point.filled(self._model.variables)
        values = r.filled(r.compiled.columns_at(point.known(), 0.0))
        return self._with_binaries(values, self._model.lowered.patterns(point))

    def rounded(self, values: Array) -> Array:
        """Round to a pattern within the budget.

        A violated row scores its binary's value and any other row 0, and the size of the violation
        breaks ties. The points of the highest scores are given up.
        """
        return self._with_binaries(
            values, [self._enforced(event, values) for event in self._relaxation.events]
        )

    def _with_binaries(self, values: Array, tables: list[Array]) -> Array:
        values = self._relaxation.filled(values)
        for event, enforced in zip(self._relaxation.events, tables, strict=True):
            values[event.binaries] = 1.0
            values[event.binaries[~event.switched_off(enforced)]] = 0.0
        return values

    def _enforced(self, event: RelaxedEvent, values: Array) -> Array:
        def score(violations: Array, off: Array | float) -> Array:
            return np.where(violations > VIOLATED, off, 0.0) + 1e-3 * np.tanh(violations / 100)

        if not event.compiled.is_projected:
            rows = event.values(self._relaxation.compiled.unscaled(values))
            table = score(rows, values[event.binaries][:, event.owner])
            return event.circuit.implicant(
                table, ~event.give_up(event.circuit.violation(table))[:, None]
            )
        subproblems = event.subproblems
        if event.circuit.is_conjunction:
            worst = subproblems.pool.violations(values).max(axis=0, initial=-np.inf)
            is_kept = ~event.give_up(score(worst, values[event.roots]))
            return np.broadcast_to(is_kept[:, None], (len(worst), event.circuit.n_rows))
        found = event.assess(values, self._settings)
        is_kept = ~event.give_up(
            np.where(found.holds, -1.0, values[event.roots] + score(found.shortfall, 0.0))
        )
        enforced = found.enforced & is_kept[:, None]
        failing = np.flatnonzero(is_kept & ~found.holds)
        y = subproblems.test(
            values, failing, np.ones((len(failing), event.circuit.n_rows), bool), self._settings
        )[1]
        rows = score(subproblems.excess(values, y, failing)[1], 0.0)
        enforced[failing] = event.circuit.implicant(
            values[event.binaries[failing]][:, event.owner] + rows
        )
        return enforced

    def solve(self, pattern: Array, even_if_worse: bool = False) -> Array | None:
        """Minimise with the pattern's rows held, and offer the point.

        The integer design is fixed too, except at the first attempt at a point, and under
        projection. Returns the solution in the relaxation's columns. Returns None if that is
        infeasible or was tried before; and unless `even_if_worse`, as soon as it cannot beat the
        best.
        """
        run = self._run
        r = self._relaxation
        base = self._relaxation.base
        # The design's integers are chosen anew for a first point, and under projection, where few
        # survive a new cut.
        may_move = bool(r.projected) or not (self._tried or run.best)
        design = pattern[: base.n][base.integer]
        is_whole = bool(np.allclose(design, design.round(), 0, WHOLE))
        key = b"".join(np.packbits(pattern[event.binaries] > 0).tobytes() for event in r.events)
        key = key + (design.round() + 0.0).tobytes() * is_whole
        if key in self._tried or not (is_whole or may_move):
            return None
        self._tried.add(key)
        ceiling = np.inf if even_if_worse else run.value
        form = self._charged(pattern)
        if may_move and form.is_mixed_integer:
            hints = _GOOD_DESIGN if r.projected else _ANY_DESIGN
            settings = replace(self._settings, limited=True, hints=hints)
            chosen = Resolve(r, pattern, form, settings, ceiling)
            # Branching meets the cuts too loosely for `holds`, which the next solve decides.
            if not chosen.solve():
                return None
            pattern = np.append(chosen.x, pattern[base.n :])
        form = form.with_integers_at(pattern[: base.n][base.integer])
        solved = Resolve(r, pattern, form, self._settings, ceiling)
        if not (solved.solve() and solved.holds):
            return None
        # A point that is as good as the best may give it the multipliers that it lacks.
        needs_duals = r.compiled.has_duals and run.best is not None and run.best.duals is None
        if base.value(solved.x) < run.value + (run.slack if needs_duals else 0.0):
            self._offer(solved)
        return r.filled(np.append(solved.x, pattern[base.n :]))

    def _charged(self, pattern: Array) -> StandardForm:
        """The model without its events, with each variable budget at least the weight that the
        pattern gives up.
        """
        base = self._relaxation.base
        lb = base.lb.copy()
        for event in self._relaxation.events:
            event.charge_budget(pattern, lb)
        return replace(base, lb=lb)

    def _offer(self, solved: Resolve) -> None:
        run = self._run
        compiled = self._relaxation.compiled
        point = compiled.source.point(compiled.solution(solved.x))
        duals = solved.duals() if compiled.has_duals else None
        # Rows that were relaxed for the bound leave the point at the edge of what the check
        # accepts.
        if self._model.has_negations or not run.offer(_LABEL, Outcome.at(point, duals), "HIGHS"):
            solve_fixed_pattern(run, self._model, point, _LABEL, "HIGHS")
