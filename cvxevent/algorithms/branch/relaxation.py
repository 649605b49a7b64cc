"""What is known of a model's solutions under the cutoff: bounds, fixed binaries, and rows with their M.

A *switch* is the binary that turns a clause off at a point. Each row has one, and an `upper` bound on its value, which
is its M. A row whose bound is not positive cannot bind.
"""

from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from cvxevent.algorithms.bookkeeping.model import Model
from cvxevent.algorithms.branch.blocks import Blocks
from cvxevent.algorithms.branch.compiled import CompiledModel
from cvxevent.arrays import Array
from cvxevent.backends.base import Clock
from cvxevent.bounds.intervals import Box, interval, linear_range
from cvxevent.events.requirement import Requirement

# In scaled units: a row is violated above this, a little over a solver's own tolerance.
VIOLATED = 3e-7
# Switch 0 is always on. It stands for the rows that hold at every point.
ALWAYS = 0
# A round of separation takes so many new cuts from a set of blocks, and so many columns of a lazy event.
_CUTS_PER_ROUND, _COLUMNS_PER_ROUND = 10, 30
_FIRST_TESTED = 100
_SAFETY = 1e-7


@dataclass(eq=False)
class Event:
    """A requirement, with its switches (N × clauses) and the columns of its rows that are not compiled yet."""

    requirement: Requirement
    start: int
    switches: Array
    blocks: Blocks | None
    waiting: Array

    @property
    def roots(self) -> Array:
        return self.switches[:, 0]


@dataclass(eq=False)
class Mixing:
    """direction @ x + levels[k] <= 0 wherever point k holds. The left term is known to lie in [floor, cap].

    Only the `length` highest levels are told apart in the master.
    """

    event: Event
    direction: sp.csr_array
    levels: Array
    floor: float = -np.inf
    cap: float = np.inf
    length: int = 0
    is_implied: bool = False  # By other rows, under the cutoff.


@dataclass(eq=False)
class Line:
    """Row k's coefficients are mean + along[k] * slope, and slope @ x lies in [least, most]."""

    mean: sp.csr_array
    slope: sp.csr_array
    along: Array
    least: float = -np.inf
    most: float = np.inf
    compared: tuple[float, float] | None = None


@dataclass(eq=False)
class Family:
    """The same row at every point of an event, with coefficients that vary. It holds wherever the point does."""

    event: Event
    span: slice
    columns: Array | None = None  # Empty if each point has its own.
    line: Line | None = None
    mixing: Mixing | None = None
    cuts: slice | None = None


def widened(values: Array) -> Array:
    """Upper bounds, raised so that a solver's tolerance cannot cut off what lies on them."""
    return values + _SAFETY * np.maximum(np.abs(np.nan_to_num(values, posinf=0.0, neginf=0.0)), 1.0)


class Relaxation:
    """Rows matrix @ x <= hi. The `active` ones are in the master, and the `carried` ones in fixed-pattern solves."""

    def __init__(
        self, model: Model, compiled: CompiledModel, blocks: list[Blocks | None], box: Box, clock: Clock
    ) -> None:
        if closed := [found for found in blocks if found is not None and found.is_closed]:
            columns, rows = zip(*((found.columns.ravel(), found.base_rows) for found in closed), strict=True)
            compiled = compiled.without(np.concatenate(columns), np.concatenate(rows))
            blocks = [found and replace(found, shared=found.shared[:, compiled.kept]) for found in blocks]
        self.compiled, self._clock, form = compiled, clock, compiled.form
        self.matrix, self.hi, self.upper = sp.csr_array((0, form.n)), np.zeros(0), np.zeros(0)
        self.factors = np.zeros(0)  # By which the rows have been scaled.
        self.switch, self.family = np.zeros((2, 0), dtype=int)
        self.active, self.carried = np.zeros((2, 0), dtype=bool)
        # Which rows have been compared with their family, and which have once left the master.
        self.compared, self.retired = np.zeros((2, 0), dtype=bool)
        self.use = np.zeros(0)  # How often each row has lately bound an extreme value.
        self.mixings: list[Mixing] = []
        self.families: list[Family] = []
        self.events: list[Event] = []
        self._pending: list[tuple[Family, sp.csr_array, Array]] = []
        self.closed = [found for found in blocks if found is not None and found.is_closed]
        self.base, self.lb, self.ub = form, form.lb.copy(), form.ub.copy()
        ends = (compiled.columns_at({key: box[key][i] for key in box}, end) for i, end in enumerate((-np.inf, np.inf)))
        self.narrow(np.arange(form.n), *ends)
        self.least, self.most = np.zeros(1), np.zeros(1)  # The switches' bounds.
        for index, requirement in enumerate(model.requirements):
            self._add_event(requirement, index, blocks[index], box)

    def copy(self) -> "Relaxation":
        """One that can be tightened under a lower cutoff, and leaves this one as it is."""
        shared = [self.compiled, self._clock, self.base, self.matrix, *(event.requirement for event in self.events)]
        memo: dict[int, object] = {id(item): item for item in [*shared, *(m.direction for m in self.mixings)]}
        memo |= {id(event.blocks): event.blocks.copy() for event in self.events if event.blocks is not None}
        return deepcopy(self, memo)

    def _add_event(self, requirement: Requirement, index: int, blocks: Blocks | None, box: Box) -> None:
        circuit, size, compiled = requirement.circuit, requirement.domain.size, self.compiled
        numbers = np.arange(size * circuit.n_clauses).reshape(-1, size).T if circuit.twins is None else circuit.twins
        distinct, numbers = np.unique(numbers, return_inverse=True)
        switches = len(self.least) + numbers.reshape(size, -1)
        self.least, self.most = np.pad(self.least, (0, len(distinct))), np.append(self.most, np.ones(len(distinct)))
        self.least[switches[requirement.weights == 0, 0]] = 1.0
        self.most[switches[requirement.weights > requirement.budget][:, circuit.mandatory_clauses]] = 0.0
        event = Event(requirement, compiled.starts[index], switches, blocks, np.ones(circuit.n_rows, dtype=bool))
        self.events.append(event)
        if blocks is not None and blocks.is_closed:
            event.waiting[:] = False
            return
        fixed = np.flatnonzero(compiled.has_fixed_coefficients(index, size) & circuit.mandatory & (size > 1))
        directions, _, factors = compiled.rows(event.start + size * fixed)
        for i, column in enumerate(fixed):
            levels = compiled.at_zero[event.start + size * column :][:size] * factors[i]
            self.mixings.append(Mixing(event, directions[[i]], levels))
        event.waiting[fixed] = False
        if not compiled.is_lazy or circuit.gates:
            # The epigraph variables of a curved row have no upper bounds, so its M comes from the expression.
            known = circuit.table(lambda b: np.full(1, np.inf) if b.expr.is_affine() else interval(b.expr, box)[1])
            self._compile(event, np.flatnonzero(event.waiting), known)

    def _compile(self, event: Event, columns: Array, upper: Array | None = None) -> None:
        circuit, size = event.requirement.circuit, event.requirement.domain.size
        matrix, hi, factors = self.compiled.rows((event.start + size * columns[:, None] + np.arange(size)).ravel())
        first, mandatory = len(self.hi), circuit.mandatory[columns] & (size > 1)
        family = np.where(mandatory, len(self.families) + np.cumsum(mandatory) - 1, -1)
        self.families += [
            Family(event, slice(first + size * i, first + size * (i + 1))) for i in np.flatnonzero(mandatory)
        ]
        clauses = np.where(circuit.mandatory[columns], 0, circuit.owner[columns])
        self._append(matrix, hi, event.switches[:, clauses].T.ravel(), np.repeat(family, size))
        self.factors[first:] = factors
        if upper is not None:
            self.upper[first:] = np.minimum(self.upper[first:], upper[:, columns].T.ravel() * factors)
        self.active[first:] = np.repeat(~circuit.mandatory[columns] | (size == 1), size)
        event.waiting[columns] = False

    def _append(self, matrix: sp.csr_array, hi: Array, switch: Array, family: Array) -> None:
        self.matrix, self.hi = sp.vstack([self.matrix, matrix], format="csr"), np.append(self.hi, hi)
        with np.errstate(invalid="ignore"):
            upper = np.where(np.isfinite(hi), linear_range(matrix, self.lb, self.ub)[1] - hi, -np.inf)
        self.least[switch[np.isneginf(hi) & (switch != ALWAYS)]] = 1.0
        self.upper, self.factors = np.append(self.upper, upper), np.append(self.factors, np.ones(len(hi)))
        self.switch, self.family = np.append(self.switch, switch), np.append(self.family, family)
        self.active, self.carried, self.compared, self.retired, self.use = (
            np.pad(marks, (0, len(hi))) for marks in (self.active, self.carried, self.compared, self.retired, self.use)
        )

    def _add_cut(self, event: Event, matrix: sp.csr_array, hi: Array, needs_event: bool) -> None:
        size = len(hi)
        scale = 1 / (np.abs(matrix.data).max(initial=0.0) or 1.0)
        matrix, hi = sp.csr_array(matrix * max(scale, 1.0)), hi * max(scale, 1.0)
        first = matrix[[0]]
        if (matrix != first[np.zeros(size, dtype=int)]).nnz == 0:
            if needs_event:
                self.mixings.append(Mixing(event, first, -hi))
            else:
                self._append(first, hi.min(keepdims=True), np.full(1, ALWAYS), np.full(1, -1))
        elif needs_event:
            self.families.append(Family(event, slice(len(self.hi), len(self.hi) + size)))
            self._append(matrix, hi, event.roots, np.full(size, len(self.families) - 1))
        else:
            self._append(matrix, hi, np.full(size, ALWAYS), np.full(size, -1))

    def replace_cuts(self, family: Family, matrix: sp.csr_array, hi: Array) -> None:
        """Rows that every solution meets, in place of the family's last ones."""
        if family.cuts is not None:
            self.active[family.cuts], self.hi[family.cuts] = False, np.inf
        self._pending.append((family, matrix, hi))

    def add_pending_cuts(self) -> None:
        first, pending, self._pending = len(self.hi), self._pending, []
        if pending:
            hi = np.concatenate([hi for _, _, hi in pending])
            self._append(
                sp.vstack([m for _, m, _ in pending], format="csr"), hi, np.full(len(hi), ALWAYS), np.full(len(hi), -1)
            )
            self.active[first:] = True
        for family, _, hi in pending:
            family.cuts, first = slice(first, first + len(hi)), first + len(hi)

    def survivor(self, event: Event, levels: Array) -> Array:
        """Along the last axis, the highest level among the points that hold, at its least."""
        roots = event.roots
        quantile = event.requirement.quantile(np.where(self.least[roots] > 0, np.inf, levels))
        firm = np.where(self.most[roots] == 0, levels, -np.inf).max(axis=-1)
        # If the lost points alone overspend the budget, the master is left to prove it.
        return np.maximum(np.where(np.isposinf(quantile), -np.inf, quantile), firm)

    def narrow(self, columns: Array, lb: Array, ub: Array) -> None:
        """Take bounds on columns. Rounding can make them cross, and a proof of that is left to the master."""
        whole = self.base.integer[columns]
        lb, ub = np.where(whole, np.ceil(lb - VIOLATED), lb), np.where(whole, np.floor(ub + VIOLATED), ub)
        lb = np.clip(lb, self.lb[columns], self.ub[columns])
        self.lb[columns], self.ub[columns] = lb, np.clip(ub, lb, self.ub[columns])

    @property
    def can_bind(self) -> Array:
        return (self.upper > 0) & (self.least[self.switch] == 0)

    @property
    def is_firm(self) -> Array:
        """Which rows hold in every solution, and so need no switch."""
        return (self.most[self.switch] == 0) | (self.upper <= 0)

    @property
    def needs_m(self) -> Array:
        return self.active & self.can_bind & ~self.is_firm

    def values(self, x: Array) -> Array:
        return self.matrix @ x - self.hi

    def discover(self, x: Array, off: Array, closed_only: bool = False) -> bool:
        """Compile the columns, and make the cuts, that x violates at points whose switch `off` is under 1."""
        before = len(self.hi) + len(self.mixings)
        values = self.compiled.values(x) if any(event.waiting.any() for event in self.events) else None
        for event in self.events:
            size, claimed = event.requirement.domain.size, 1 - off[event.roots]
            if values is not None and event.waiting.any():
                table = values[event.start :][: size * len(event.waiting)].reshape(-1, size)
                weights = np.where(event.waiting, (table > 0) @ np.where(claimed > VIOLATED, claimed, 0.0), 0.0)
                if (
                    worst := np.argsort(-weights, kind="stable")[: min(_COLUMNS_PER_ROUND, np.count_nonzero(weights))]
                ).size:
                    self._compile(event, np.sort(worst))
            if event.blocks is not None and (event.blocks.is_closed or not closed_only):
                self._cut_from(event, event.blocks, x, claimed)
        return len(self.hi) + len(self.mixings) > before

    def _cut_from(self, event: Event, blocks: Blocks, x: Array, claimed: Array) -> None:
        """The likeliest failures go first, since a few new cuts make testing the rest pointless."""
        order, count = np.argsort(-claimed, kind="stable"), 0
        for points in np.split(order, [_FIRST_TESTED]):
            misses, multipliers = blocks.test(x, points, claimed > VIOLATED, self._clock)
            for i in np.argsort(-misses * np.maximum(claimed[points], VIOLATED), kind="stable")[
                : np.count_nonzero(misses)
            ]:
                if count < _CUTS_PER_ROUND and (cut := blocks.cut(multipliers[i])) is not None:
                    self._add_cut(event, *cut)
                    count += 1
            if count >= _CUTS_PER_ROUND:
                return

    def rows_for(self, off: Array) -> tuple[sp.csr_array, Array]:
        """The carried rows, and each mixing set's highest, that the pattern `off` enforces."""
        rows = np.flatnonzero(self.carried & (off[self.switch] == 0))
        mixings = [mixing for mixing in self.mixings if not mixing.is_implied]
        levels = [mixing.levels[off[mixing.event.roots] == 0].max(initial=-np.inf) for mixing in mixings]
        matrix = sp.vstack([self.matrix[rows], *(mixing.direction for mixing in mixings)], format="csr")
        return matrix, np.append(self.hi[rows], -np.array(levels))

    def worst_of_each(self, excess: Array, count: int) -> Array:
        """The rows of positive excess: all that have no family, and of each family the `count` largest."""
        rows = np.flatnonzero(excess > VIOLATED)
        rows = rows[np.lexsort((-excess[rows], self.family[rows]))]
        family = self.family[rows]
        return rows[(np.arange(len(rows)) - np.searchsorted(family, family) < count) | (family < 0)]

    @property
    def is_cut(self) -> Array:
        """Which rows are only known to hold under the cutoff."""
        marks = np.zeros(len(self.hi), dtype=bool)
        for family in self.families:
            marks[family.cuts or slice(0)] = True
        return marks

    @property
    def on_lines(self) -> Array:
        return np.append([family.line is not None for family in self.families], False).astype(bool)[self.family]

    @property
    def has_own_variables(self) -> Array:
        """Which rows are of a family in which each point has its own variables. No other row stands in for those."""
        return np.array([*(f.columns is not None and not f.columns.size for f in self.families), False])[self.family]

    @property
    def from_closed_blocks(self) -> Array:
        return np.array([*(f.event.blocks in self.closed for f in self.families), False])[self.family]

    def hubs(self) -> Array:
        """The columns that the rows of many points share."""
        live = self.matrix[np.flatnonzero((self.needs_m | self.from_closed_blocks) & ~self.on_lines)]
        counts = np.bincount(np.concatenate([live.indices, self.base.matrix.indices]), minlength=self.base.n)
        most = max((event.requirement.domain.size for event in self.events), default=0)
        return np.flatnonzero((counts > min(most, live.shape[0]) / 4) & (counts > 4) & (self.lb < self.ub))
