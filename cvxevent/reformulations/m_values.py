"""M for a block of rows, and its big-M rows as CVXPY constraints. `bounds/big_m.py` has the
rule.
"""

from collections.abc import Callable
from functools import partial

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array
from cvxevent.bounds import big_m
from cvxevent.bounds.causes import causes
from cvxevent.bounds.intervals import interval
from cvxevent.errors import EventError, NotApplicable
from cvxevent.events.circuit import Block
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.terms import TOL
from cvxevent.expressions.trees import columns, evaluate, flat, show
from cvxevent.reformulations.base import Context

# How near to whole a binary is in a proof under negation, which runs at the solver's tightest
# tolerances (`_STRICT` for HiGHS).
_STRICT_INTEGRALITY = 1e-8
# HiGHS can crash on integers that are bounded further out than so many rungs reach.
_SAFE_RUNGS = 2


def no_m(
    requirement: Requirement, block: Block, expr: cp.Expression, context: Context
) -> NotApplicable:
    reasons = causes(expr, context.box())
    cause = ", and ".join(reasons[:3]) or "interval arithmetic finds no bound on its value"
    hint = (
        ""
        if context.constraints or context.once
        else " ce.reformulate(problem) also finds bounds among the constraints."
    )
    return NotApplicable(
        f"Cannot derive big-M for `{show(block.piece.atom.source)}` in {requirement.name}: "
        f'{cause}. Give it bounds=[lo, hi], pass ce.BigM(M=...), or use method="indicator", '
        f'"search" or "cvar".{hint}'
    )


def derive(requirement: Requirement, block: Block, expr: cp.Expression, context: Context) -> Array:
    """The largest value of each entry of `expr`."""
    m = interval(expr, context.box())[1]
    if np.isposinf(m).any():
        raise no_m(requirement, block, expr, context)
    return m


def _coefficients(
    requirement: Requirement,
    block: Block,
    expr: cp.Expression,
    context: Context,
    least: Array,
    rungs: int,
) -> Array:
    """Those of the rows `expr`, at the Parameters' present values."""
    return big_m.coefficients(derive(requirement, block, expr, context), least, rungs)


def covers(given: float, expr: cp.Expression, context: Context) -> bool:
    """Whether a user's M is provably large enough."""
    return context.once and bool((interval(expr, context.box())[1] <= given).all())


class Release:
    """Binaries z, N × width, that release rows: h <= M z, with a ladder where M is huge."""

    def __init__(
        self,
        z: cp.Expression,
        requirement: Requirement,
        context: Context,
        times: Callable[[Array, Array], cp.Expression] | None = None,
    ) -> None:
        self._times = times  # A quicker spelling of a factor times some columns of z.
        self._rungs = [z]
        self._requirement = requirement
        self._context = context
        self.constraints: list[cp.Constraint] = []
        self._slacks: cp.Variable | None = None

    def add(
        self, block: Block, expr: cp.Expression, index: Array, given: float | None = None
    ) -> None:
        """Release the rows `expr <= 0` by the columns `index` of z, with the derived or the given
        M.
        """
        requirement = self._requirement
        context = self._context
        try:
            m = interval(expr, context.box())[1] if given is None else np.full(expr.shape, given)
        except EventError:
            m = None
        m = None if m is None or np.isposinf(m).any() else m
        if m is not None and (given is not None or not context.parameters(expr)):
            self.add_known(block, expr, index, m)
            return
        rungs, least = (0, np.zeros(1)) if m is None else self._ladder(block, m)
        at_present = partial(_coefficients, requirement, block, expr, context, least, rungs)
        factor = context.derived(at_present, expr.shape, expr)
        row = expr - cp.multiply(factor, columns(self._rung(rungs), index))
        self.constraints.append(context.scaled(block, row) <= 0)

    def add_known(
        self, block: Block, expr: cp.Expression, index: Array, m: Array, needed: Array | None = None
    ) -> None:
        """As `add`, with numbers for M, and only the rows marked as needed."""
        context = self._context
        if needed is not None and not needed.any():
            return
        rungs, least = self._ladder(block, m)
        factor = big_m.coefficients(m, least, rungs)
        if rungs > _SAFE_RUNGS and context.indicators is not None:
            row = expr - columns(self._slack(context.indicators), index)
        elif self._times is None or rungs:
            row = expr + cp.multiply(-factor, columns(self._rung(rungs), index))
        else:
            row = expr + self._times(index, -factor)
        row = context.scaled(block, row)
        if needed is not None and not needed.all():
            row = flat(row)[np.flatnonzero(needed.ravel(order="F"))]
        self.constraints.append(row <= 0)

    @property
    def has_ladder(self) -> bool:
        return len(self._rungs) > 1

    @property
    def is_vast(self) -> bool:
        """Whether a row that held the M itself as a coefficient would be beyond a solver."""
        return len(self._rungs) > _SAFE_RUNGS or self._slacks is not None

    def _ladder(self, block: Block, m: Array) -> tuple[int, Array]:
        """How many rungs keep the leak harmless, and the least coefficients to use on the last."""
        try:
            harmless = big_m.HARMLESS * block.typical_size()
        except EventError:
            harmless = np.full(1, big_m.HARMLESS)
        larger = self._context.larger
        variables = block.piece.variables
        is_outgrown = any(id(v) in larger for v in variables)
        if is_outgrown:  # Finer rungs would be lost on a solver.
            at_size = {
                id(v): larger.get(id(v), np.zeros(v.size)).reshape(v.shape, order="F")
                for v in variables
            }
            harmless = np.fmax(
                harmless, big_m.HARMLESS * np.abs(evaluate(block.h, at_size)).max(axis=0)
            )
        largest = big_m.largest_m(harmless)
        if block.piece.atom.negated and not (block.piece.atom.is_constant or is_outgrown):
            # The leak must also stay inside the strip between a true row and a false one.
            strip = block.margin / 2
            if block.tolerances.are_for_bounds:
                leak = np.minimum(TOL * block.unit, strip) / 2
                largest = np.minimum(largest, big_m.largest_m(leak, _STRICT_INTEGRALITY))
            else:
                largest = np.minimum(largest, big_m.largest_m(strip))
            harmless = np.minimum(harmless, strip)
        rungs = big_m.rungs_for(m, largest)
        return rungs, harmless * bool(rungs)

    def _slack(self, indicators: list[tuple[cp.Variable, cp.Variable]]) -> cp.Variable:
        """Slacks that are 0 where z is, with no M at all."""
        if self._slacks is None:
            z = self._rungs[0]
            on = cp.Variable(z.shape, boolean=True)
            self._slacks = cp.Variable(z.shape, nonneg=True)
            self.constraints.append(on == 1 - z)
            indicators.append((on, self._slacks))
        return self._slacks

    def _rung(self, count: int) -> cp.Expression:
        while len(self._rungs) <= count:
            top = big_m.RUNG ** len(self._rungs) if len(self._rungs) <= _SAFE_RUNGS else None
            rung = cp.Variable(self._rungs[0].shape, integer=True, bounds=[0, top])
            self.constraints.append(rung <= big_m.RUNG * self._rungs[-1])
            self._rungs.append(rung)
        return self._rungs[count]
