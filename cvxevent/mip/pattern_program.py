"""The relaxation with its binaries fixed, so that no M remains, by row generation.

Its rows are on x. They are the ordinary ones; of each mixing set the highest that is not released;
and of the big-M rows and Benders' cuts that the pattern enforces, those that have been violated.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from cvxevent import tuning
from cvxevent.arrays import Array
from cvxevent.backends.base import Settings, Status
from cvxevent.backends.convex.attempts import Attempt, attempt
from cvxevent.backends.convex.form import Answer, StandardForm
from cvxevent.backends.convex.highs import Highs
from cvxevent.backends.working_set import RowGeneration
from cvxevent.expressions.matrices import selection
from cvxevent.mip.event import RelaxedEvent
from cvxevent.mip.relaxation import Relaxation
from cvxevent.tuning import VIOLATED

# A pattern's integer design need not be the best, since the master goes on to find that.
_DESIGN_OPTIONS = tuning.LEAN | {"mip_max_nodes": 50, "mip_allow_restart": False}
_DESIGN_GAP = 0.01
# The options of HiGHS where any integer design will do.
_ANY_POINT = {"mip_max_improving_sols": 1, "mip_heuristic_run_feasibility_jump": True}
# So many violated rows of each group join in one round.
_ROWS_PER_GROUP = 20


class PatternProgram(RowGeneration):
    """`mattered` marks the big-M rows that some pattern has needed, with which this one starts.
    It is replaced as it grows.

    The design's integers are the pattern's, unless they `may_move`. It gives up as soon as its
    value reaches the `ceiling`.
    """

    def __init__(
        self,
        relaxation: Relaxation,
        pattern: Array,
        mattered: Array,
        settings: Settings,
        may_move: bool,
        ceiling: float,
    ) -> None:
        self._relaxation = relaxation
        self._pattern = pattern
        self.mattered = mattered
        self._settings = settings
        self._may_move = may_move
        self._ceiling = ceiling
        self._base = base = replace(relaxation.base, lb=relaxation.base.lb.copy())
        for event in relaxation.events:
            event.charge_budget(pattern, base.lb)
        self.x = pattern[: base.n]
        self._holds = False
        # For each projected event, the pairs of a cut and a point that have a row.
        self._cuts = {event.subproblems: list[tuple[int, int]]() for event in relaxation.projected}
        self._found: Attempt | None = None

    def solve(self) -> bool:
        """Returns whether it has found a solution, which is then `x`."""
        self._add_rows(-np.inf)
        return self.generate(2 * tuning.LP_ROUNDS) == "solved" and self._holds

    def solve_relaxation(self) -> Status:
        form = self._form()
        design = self._pattern
        if self._may_move and form.is_mixed_integer:
            chosen = self._choose_integers(form)
            if not chosen.has_point:
                return "failed"
            design = chosen.x
        fixed = form.with_integers_at(design[: form.n][form.integer])
        self._found = found = attempt(fixed, self._settings)
        if not found.answer.has_point:
            return found.answer.status
        self.x = found.x
        return "solved" if form.value(self.x) < self._ceiling else "stopped"

    def add_violated(self) -> bool:
        if self._add_rows(VIOLATED):
            return True
        # Testing the points may bring new cuts.
        self._holds = all(map(self._all_points_hold, self._relaxation.projected))
        return not self._holds and self._add_rows(VIOLATED / 2)

    def add_more(self, status: Status) -> bool:
        if status != "unbounded" or self.mattered.all():
            return False
        self.mattered[:] = True
        return True

    def duals(self) -> Callable[[], dict[int, Array]] | None:
        """Those of the model's constraints at the solution."""
        found = self._found
        assert found is not None
        compiled = self._relaxation.compiled
        answer = found.scaled.back(found.answer)
        if answer.of_rows is None:
            return None
        ordinary, further = np.split(answer.of_rows, [len(self._base.hi)])
        cuts = ((subproblems, *pair) for subproblems, own in self._cuts.items() for pair in own)
        # A cut is a combination of one point's rows, which share its multiplier.
        of_blocks = [
            (subproblems, point, price * subproblems.pool.multipliers[cut])
            for (subproblems, cut, point), price in zip(cuts, further, strict=False)
            if price
        ]
        reduced = found.scaled.original.reduced_costs(answer)
        solution = compiled.solution(self.x)
        return partial(compiled.duals, solution, ordinary, answer.of_cones, reduced, of_blocks)

    def _choose_integers(self, form: StandardForm) -> Answer:
        linear = self._relaxation.outer.linearised(replace(form, hessian=None, cones=None))
        highs = Highs.of(linear, self._settings, self.x.round(), **_DESIGN_OPTIONS)
        highs.set(**{"mip_rel_gap": _DESIGN_GAP} if self._relaxation.projected else _ANY_POINT)
        return highs.solve()

    def _all_points_hold(self, event: RelaxedEvent) -> bool:
        enforced = (self._pattern[event.binaries] == 0)[:, event.owner]
        return event.subproblems.all_hold(self.x, enforced, self._settings)

    def _form(self) -> StandardForm:
        """The ordinary rows, and then the cuts, the mixing sets and the big-M rows."""
        r = self._relaxation
        parts = list[tuple[sp.csr_array, Array]]()
        for subproblems, pairs in self._cuts.items():
            pool = subproblems.pool
            cuts, points = np.array(pairs, dtype=int).reshape(-1, 2).T
            parts.append((pool.slopes(cuts, points), -pool.levels[cuts, points]))

        mixings = [mixing for mixing in r.mixings if not mixing.is_cut]
        levels = [m.levels[m.released(self._pattern) == 0].max(initial=-np.inf) for m in mixings]
        terms = np.array([mixing.term for mixing in mixings], dtype=int)
        parts.append((r.on_x(selection(terms, r.width)), -np.array(levels)))

        is_enforced = self._pattern[r.rows.binary[: len(self.mattered)]] == 0
        rows = np.flatnonzero(self.mattered & is_enforced)
        parts.append((r.on_x(r.rows.matrix[rows]), r.rows.hi[rows]))
        matrices, limits = zip(*parts, strict=True)
        return self._base.with_rows(sp.vstack(matrices, format="csr"), np.concatenate(limits))

    def _add_rows(self, above: float) -> bool:
        """The enforced rows and cuts that x violates most, if by more than this.

        Returns whether there were any.
        """
        added = [self._add_cuts(event, above) for event in self._relaxation.projected]
        return self._add_big_m_rows(above) or any(added)

    def _add_big_m_rows(self, above: float) -> bool:
        r = self._relaxation
        values = np.append(self.x, self._pattern[len(self.x) :])
        r.add_pending_rows(values)
        excess = r.row_values(values)
        self.mattered = np.pad(self.mattered, (0, len(excess) - len(self.mattered)))
        before = self.mattered.sum()
        is_cut = r.of_groups(lambda group: group.is_cut)
        is_new = (self._pattern[r.rows.binary] == 0) & ~self.mattered & ~is_cut & (excess > above)
        self.mattered[r.rows.worst_of_each_group(is_new, excess, _ROWS_PER_GROUP)] = True
        # A group's rows that each have their own columns cannot stand in for each other.
        self.mattered |= ~r.of_groups(lambda group: group.columns.size > 0) & ~is_cut
        return bool(self.mattered.sum() > before)

    def _add_cuts(self, event: RelaxedEvent, above: float) -> bool:
        """Each cut of the pool, at the point that violates it most among those that enforce it."""
        subproblems = event.subproblems
        pool = subproblems.pool
        is_dropped = self._pattern[event.binaries].astype(np.float32)
        is_enforced = event.clauses_of(pool.supports).astype(np.float32) @ is_dropped.T == 0
        violations = np.where(is_enforced, pool.violations(self.x), -np.inf)
        least = -np.inf if subproblems.blocks.has_fixed_coefficients else above
        wanted = np.flatnonzero(violations.max(axis=1, initial=-np.inf) > least)
        pairs = zip(wanted.tolist(), violations[wanted].argmax(axis=1).tolist(), strict=True)
        new = sorted(set(pairs) - set(self._cuts[subproblems]))
        self._cuts[subproblems] += new
        return bool(new)
