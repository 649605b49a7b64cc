"""From the switches of a master's solution to a checked point."""

from dataclasses import replace
from functools import partial

import numpy as np

from cvxevent.algorithms.bookkeeping.model import Model
from cvxevent.algorithms.bookkeeping.run import Run, restore
from cvxevent.algorithms.branch.relaxation import VIOLATED, Relaxation
from cvxevent.algorithms.fixed_pattern import solve_fixed_pattern
from cvxevent.arrays import Array
from cvxevent.backends.base import Outcome, Settings
from cvxevent.backends.convex.attempts import attempt

_ROUNDS, _ROWS_PER_FAMILY = 60, 20
_LABEL = "point for the master's pattern"


class Patterns:
    """A pattern is an array with 1 for each switch that is off."""

    def __init__(self, run: Run, model: Model, relaxation: Relaxation, settings: Settings) -> None:
        self._run, self._model, self._relaxation = run, model, relaxation
        self._settings = replace(settings.for_helper(), limited=False)
        self._tried: set[bytes] = set()

    def of_best(self) -> tuple[Array, Array]:
        """The best point's pattern, and its variables as far as they are columns."""
        run, r = self._run, self._relaxation
        assert run.best is not None
        restore(run.best.values)
        off = np.zeros(len(r.least))
        for event in r.events:
            circuit = event.requirement.circuit
            enforced = event.requirement.pattern(circuit.violations())
            off[event.switches] = 1.0
            off[event.switches[circuit.clause_values(np.where(enforced, 0.0, 1.0)) <= 0]] = 0.0
        return r.compiled.columns_at({id(variable): value for variable, value in run.best.values}, 0.0), off

    def distances(self) -> Array:
        """How far each switch's clause is from changing its truth, at the variables' present values."""
        found = np.full(len(self._relaxation.least), np.inf)
        for event in self._relaxation.events:
            circuit = event.requirement.circuit
            found[event.switches] = np.abs(circuit.clause_values(circuit.violations()))
        return found

    def rounded(self, x: Array, off: Array) -> Array:
        """A pattern that meets the requirements: it gives up what is most nearly off, and then most violated."""
        r, result = self._relaxation, np.zeros(len(off))
        worst = np.full(len(off), -np.inf)
        np.maximum.at(worst, r.switch, r.values(x))
        for mixing in r.mixings:
            roots = mixing.event.roots
            worst[roots] = np.maximum(worst[roots], mixing.levels + (mixing.direction @ x)[0])
        score = np.where(worst > VIOLATED, off, 0.0) + 1e-3 * np.tanh(worst / 100)
        for event in r.events:
            circuit = event.requirement.circuit
            rows = score[event.switches[:, np.where(circuit.mandatory, 0, circuit.owner)]]
            enforced = event.requirement.pattern(rows)
            result[event.switches] = 1.0
            result[event.switches[circuit.clause_values(np.where(enforced, 0.0, 1.0)) <= 0]] = 0.0
        return result

    def complete(self, x: Array, off: Array, always: bool = False) -> Array | None:
        """Offer the best point that has this pattern and the integers of x, and return it.

        None if there is none, if it was tried before, or unless `always` if it cannot be the best.
        """
        run, r, base = self._run, self._relaxation, self._relaxation.base
        whole = np.round(x[base.integer])
        if (key := np.packbits(off > 0).tobytes() + whole.tobytes()) in self._tried:
            return None
        self._tried.add(key)
        lb, ub = base.lb.copy(), base.ub.copy()
        lb[base.integer] = ub[base.integer] = whole
        fixed = base.relaxed(lb, ub)
        r.discover(x, off, closed_only=True)
        r.carried |= r.has_own_variables
        self._carry(x, off, -np.inf)
        for _ in range(_ROUNDS):
            found = attempt(form := fixed.with_rows(*r.rows_for(off)), self._settings)
            if found.answer.status == "unbounded" and not (r.carried | r.is_cut).all():
                r.carried[:] = ~r.is_cut
                continue
            if not found.answer.has_point or (form.value(x := found.x) >= run.value and not always):
                return None
            if not (self._carry(x, off) or r.discover(x, off, closed_only=True)):
                break
            self._carry(x, off)
        if form.value(x) < run.value:
            self._offer(r.compiled.whole(x), partial(r.compiled.duals, form, found.scaled.back(found.answer)))
        return x

    def _carry(self, x: Array, off: Array, above: float = VIOLATED) -> bool:
        r = self._relaxation
        values = r.values(x)
        excess = np.where(
            (off[r.switch] == 0) & ~r.carried & ~r.is_cut & (values > above), 2 + np.tanh(values / 100), 0.0
        )
        r.carried[new := r.worst_of_each(excess, _ROWS_PER_FAMILY)] = True
        return bool(new.size)

    def _offer(self, x: Array, duals: partial) -> None:
        run, r = self._run, self._relaxation
        for blocks in r.closed:
            blocks.fill(x)
        r.compiled.load(x)
        outcome = Outcome("solved", duals=None if r.closed else duals)
        # Rows that were relaxed for the bound leave the point at the edge of what the check accepts.
        if self._model.has_negations or not run.offer(_LABEL, outcome, "HIGHS"):
            solve_fixed_pattern(run, self._model, _LABEL, "HIGHS")
