"""From a solution of the master to a checked point: round it to a pattern, and solve the model with
that fixed.

A *pattern* has values for the relaxation's columns, of which only the integers count.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from cvxevent import tuning
from cvxevent.arrays import Array
from cvxevent.backends.base import Outcome, Settings
from cvxevent.backends.convex.attempts import attempt
from cvxevent.backends.convex.form import Answer, StandardForm
from cvxevent.backends.convex.highs import Highs
from cvxevent.certify.model import Model
from cvxevent.certify.run import Run
from cvxevent.direct.fixed_pattern import solve_fixed_pattern
from cvxevent.expressions.trees import selection
from cvxevent.mip.event import RelaxedEvent
from cvxevent.mip.relaxation import Relaxation
from cvxevent.mip.subproblems import Subproblems
from cvxevent.tuning import VIOLATED, WHOLE

_LABEL = "point for the master's pattern"
# For each projected event, the pairs of a cut and a point that have a row.
ActiveCuts = dict[Subproblems, list[tuple[int, int]]]

# A pattern's integer design need not be the best, since the master goes on to find that.
_DESIGN_OPTIONS = tuning.LEAN | {"mip_max_nodes": 50, "mip_allow_restart": False}
_DESIGN_GAP = 0.01
# The options of HiGHS where any integer design will do.
_ANY_POINT = {"mip_max_improving_sols": 1, "mip_heuristic_run_feasibility_jump": True}
# So many violated rows of each group join in one round.
_ROWS_PER_GROUP = 20


class FixAndResolve:
    def __init__(self, run: Run, model: Model, relaxation: Relaxation, settings: Settings) -> None:
        self._run = run
        self._model = model
        self._relaxation = relaxation
        self._helper = replace(settings.for_helper(), limited=False)
        self._tried = set[bytes]()
        # The big-M rows that have mattered under some pattern.
        self._active = np.zeros(0, dtype=bool)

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
        return self._with_binaries(values, [q.pattern_at(point) for q in self._model.requirements])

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

    def solve(self, pattern: Array, always: bool = False) -> Array | None:
        """Minimise with the pattern's rows held, adding violated rows and cuts in rounds, and offer
        the point.

        The integer design is fixed too, except for a first point and under projection. Returns None
        if that is infeasible or was tried before; and without `always`, as soon as it cannot beat
        the best.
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
        x = pattern[: base.n]
        cuts = ActiveCuts()
        base = replace(base, lb=base.lb.copy())
        for event in r.events:
            event.charge_budget(pattern, base.lb)
        self._add_rows(pattern, x, cuts, -np.inf)
        for _ in range(2 * tuning.LP_ROUNDS):
            if may_move and design.size:
                answer = self._choose_integers(self._restricted(base, pattern, cuts), x)
                if not answer.has_point:
                    return None
                design = answer.x[: base.n][base.integer]
            lb = base.lb.copy()
            ub = base.ub.copy()
            lb[base.integer] = ub[base.integer] = design.round()
            form = self._restricted(base.relaxed(lb, ub), pattern, cuts)
            found = attempt(form, self._settings)
            if found.answer.status == "unbounded" and not self._active.all():
                self._active[:] = True
                continue
            if not found.answer.has_point:
                return None
            x = found.x
            if form.value(x) >= run.value and not always:
                return None
            if not self._add_rows(pattern, x, cuts, VIOLATED):
                if self._all_hold(pattern, x):
                    break
                if not self._add_rows(pattern, x, cuts, VIOLATED / 2):
                    return None
        else:
            return None
        if form.value(x) < run.value:
            self._offer(form, found.scaled.back(found.answer), cuts)
        return r.filled(np.append(x, pattern[base.n :]))

    def _choose_integers(self, form: StandardForm, near: Array) -> Answer:
        linear = self._relaxation.outer.linearised(replace(form, hessian=None, cones=None))
        highs = Highs.of(linear, self._settings, near.round(), **_DESIGN_OPTIONS)
        highs.set(**{"mip_rel_gap": _DESIGN_GAP} if self._relaxation.projected else _ANY_POINT)
        return highs.solve()

    def _add_rows(self, pattern: Array, x: Array, cuts: ActiveCuts, above: float) -> bool:
        """Activate the enforced rows and cuts that are most violated at x.

        Returns whether there were any.
        """
        r = self._relaxation
        values = np.append(x, pattern[len(x) :])
        r.add_pending_rows(values)
        rows = r.rows
        excess = r.row_values(values)
        self._active = active = np.pad(self._active, (0, len(excess) - len(self._active)))
        before = active.sum() + sum(map(len, cuts.values()))
        is_new = (pattern[rows.binary] == 0) & ~active & (excess > above)
        is_cut = r.of_groups(lambda group: group.is_cut)
        is_shared = r.of_groups(lambda group: group.columns.size > 0)
        # This keeps the order, and lets slack rows pass the filter for violated ones.
        urgency = np.where(is_new & ~is_cut, 2 + np.tanh(excess / 100), 0.0)
        active[rows.worst_of_each_group(urgency, _ROWS_PER_GROUP)] = True
        # Rows that share no columns cannot stand in for each other, so all of those are needed.
        active |= ~is_shared & ~is_cut
        for event in r.projected:
            subproblems = event.subproblems
            is_dropped = pattern[event.binaries].astype(np.float32)
            is_enforced = (
                event.clauses_of(subproblems.pool.supports).astype(np.float32) @ is_dropped.T == 0
            )
            violations = np.where(is_enforced, subproblems.pool.violations(x), -np.inf)
            least = -np.inf if subproblems.blocks.has_fixed_coefficients else above
            wanted = np.flatnonzero(violations.max(axis=1, initial=-np.inf) > least)
            pairs = zip(wanted.tolist(), violations[wanted].argmax(axis=1).tolist(), strict=True)
            known = cuts.setdefault(subproblems, [])
            known += sorted(set(pairs) - set(known))
        return active.sum() + sum(map(len, cuts.values())) > before

    def _restricted(self, base: StandardForm, pattern: Array, cuts: ActiveCuts) -> StandardForm:
        """With the cuts' rows first."""
        r = self._relaxation
        parts = list[tuple[sp.csr_array, Array]]()
        for subproblems, pairs in cuts.items():
            index, points = np.array(pairs, dtype=int).reshape(-1, 2).T
            parts.append(
                (subproblems.pool.slopes(index, points), -subproblems.pool.levels[index, points])
            )
        mixings = [mixing for mixing in r.mixings if not mixing.is_cut]
        levels = [
            mixing.levels[mixing.released(pattern) == 0].max(initial=-np.inf) for mixing in mixings
        ]
        parts.append(
            (
                r.on_x(selection(np.array([m.term for m in mixings], dtype=int), r.width)),
                -np.array(levels),
            )
        )
        rows = np.flatnonzero(self._active & (pattern[r.rows.binary[: len(self._active)]] == 0))
        parts.append((r.on_x(r.rows.matrix[rows]), r.rows.hi[rows]))
        return base.with_rows(
            sp.vstack([m for m, _ in parts], format="csr"), np.concatenate([hi for _, hi in parts])
        )

    def _all_hold(self, pattern: Array, x: Array) -> bool:
        return all(
            event.subproblems.all_hold(
                x, (pattern[event.binaries] == 0)[:, event.owner], self._settings
            )
            for event in self._relaxation.projected
        )

    def _offer(self, form: StandardForm, answer: Answer, cuts: ActiveCuts) -> None:
        run = self._run
        compiled = self._relaxation.compiled
        solution = compiled.solution(answer.x)
        point = compiled.source.point(solution)
        duals = None
        if answer.of_rows is not None and compiled.has_duals:
            # A cut is a combination of one point's rows, which share its multiplier.
            ordinary, of_cuts = np.split(answer.of_rows, [len(compiled.form.hi)])
            pairs = ((subproblems, *pair) for subproblems, known in cuts.items() for pair in known)
            of_blocks = [
                (s, k, y * s.pool.multipliers[j])
                for (s, j, k), y in zip(pairs, of_cuts, strict=False)
                if y
            ]
            duals = partial(
                compiled.duals,
                solution,
                ordinary,
                answer.of_cones,
                form.reduced_costs(answer),
                of_blocks,
            )
        # Rows that were relaxed for the bound leave the point at the edge of what the check
        # accepts.
        if self._model.has_negations or not run.offer(_LABEL, Outcome.at(point, duals), "HIGHS"):
            solve_fixed_pattern(run, self._model, point, _LABEL, "HIGHS")
