"""The master problem: the design, binaries for the points that matter, and cuts as mixing sets.

A cut a @ z >= d_k that need hold only at some points k becomes, with d sorted downwards,
a @ z + sum((d_i - d_{i+1}) v_i) >= d_1 and v_1 >= v_2 >= ..., where v_i can be 1 only if point i is
let off. This is the extended form of Luedtke, Ahmed and Nemhauser (2010). For a cut on mandatory
rows the list ends where the budget runs out, and that last d is the quantile cut.
"""

import numpy as np
import scipy.sparse as sp

from cvxevent.algorithms.decompose import narrowing, windows
from cvxevent.algorithms.decompose.lifting import Lifting
from cvxevent.algorithms.decompose.recourse import TOLERANCE, NumericalTrouble, Pool
from cvxevent.algorithms.decompose.structure import TwoStage
from cvxevent.algorithms.proof.certificates import certified_bound
from cvxevent.arrays import Array
from cvxevent.backends.base import Settings
from cvxevent.backends.convex.highs import LEAN, Highs
from cvxevent.events.requirement import Requirement

# A binary this near to 0 or 1 is whole.
WHOLE = 1e-6
# A dive takes at most so many solves, and fixes one in so many of the fractional binaries at each.
_DIVES, _DIVE_STEPS = 200, 20
# With more steps than this in its chains, windows beat a dive; they do so sooner if the steps are whole.
_LONG_CHAINS = {False: 3000, True: 600}
# A pool up to this many times the size of the master is taken whole for the windows.
_FEW_SPARE = 2
# Chains of more steps than this in all are narrowed by reduced costs first, while that leaves under this share.
_FEW_STEPS, _SHRINKS = 300, 0.85
# Blocks replace the cuts on optional rows once those have this many times their entries.
_BULK = 2
# In scaled units. A larger M times a solver's tolerance on binaries is no longer negligible.
_LARGEST_M = 1e4
# A bound found under the cutoff is widened by this share, so that the best design is well inside it.
_SAFETY = 1e-6


def design_problem(stage: TwoStage, settings: Settings, **options: object) -> Highs:
    """The objective and the constraints of the design variables alone."""
    form, design, rows = stage.form, stage.design, stage.design_rows
    highs = Highs(settings, **options)
    highs.add_columns(form.cost[design], form.lb[design], form.ub[design], form.integer[design])
    highs.add_rows(form.matrix[rows][:, design], form.lo[rows], form.hi[rows])
    return highs


class Master:
    """A relaxation of the problem.

    Cuts on optional rows apply in full at the `carried` points only. If they grow much larger than
    those points' own blocks, the blocks take their place, in big-M form.
    """

    def __init__(self, stage: TwoStage, pool: Pool, requirement: Requirement, settings: Settings) -> None:
        self._stage, self._pool, self._requirement, self._settings = stage, pool, requirement, settings
        self._lifting = Lifting(stage.circuit)
        self._floors: dict[int, float] = {}
        self._ceilings: dict[int, float] = {}
        self._spans: dict[int, tuple[float, float]] = {}  # The two ends of each cut's chain.
        self._lost = np.zeros(stage.circuit.size, dtype=bool)  # Points that no design under the cutoff can hold.
        self._floor_problem: Highs | None = None
        self.cuts: list[int] = []
        self.has_blocks = False
        # To branch on a step halves a chain, and under AND whole steps leave the binaries whole too.
        self.has_whole_steps = stage.circuit.is_conjunction and not stage.circuit.gates and not stage.form.integer.any()
        self.carried = np.zeros(stage.circuit.size, dtype=bool)
        self._build()

    def _build(self) -> None:
        circuit = self._stage.circuit
        self.highs = design_problem(self._stage, self._settings, **LEAN)
        self._budget_row = self.highs.add_rows(
            sp.csr_array((1, self.highs.n_columns)), -np.inf, self._requirement.capacity().item()
        )[0]
        # The column of the binary that switches off each clause at each point, or -1.
        self._off = np.full((circuit.size, circuit.n_clauses), -1)
        self._chains: list[narrowing.Chain] = []
        self._add_roots(np.flatnonzero(self._lost))
        points = np.flatnonzero(self.carried & ~self._lost)
        self._add_logic(points)
        if self.has_blocks:
            self._add_blocks(points)
        self._optional_entries = self._quantiles = 0
        for cut in self.cuts:
            self._add_cut(cut)

    def lacks(self, cuts: list[int], points: list[int]) -> bool:
        return not (set(cuts) <= set(self.cuts) and self.carried[points].all())

    def extend(self, cuts: list[int], points: list[int]) -> bool:
        """Add cuts, and carry more points. Returns whether anything was new."""
        grown = self.lacks(cuts, points)
        cuts = [cut for cut in dict.fromkeys(cuts) if cut not in self.cuts]
        self.cuts += cuts
        if self.carried[points].all():
            for cut in cuts:
                self._add_cut(cut)
        else:
            self.carried[points] = True
            self._build()
        stage = self._stage
        block_entries = self.carried.sum() * (stage.own.nnz + stage.shared.nnz + stage.circuit.n_rows)
        if self._optional_entries > _BULK * block_entries and stage.columns.size and stage.m.max() < _LARGEST_M:
            self.has_blocks = True
            self._build()
        return grown

    def add_quantile_cuts(self) -> None:
        """What each of the pool's cuts asks of the design, whichever points are given up.

        Over an integer design those are knapsack rows, from which HiGHS derives much, and they spare it restarts.
        """
        cuts = [cut for cut in range(self._quantiles, self._pool.size) if self.is_mandatory(cut)]
        self._quantiles = self._pool.size
        if cuts:
            least = self._requirement.quantile(np.where(self._lost, np.inf, self._pool.levels[cuts]))
            finite = np.isfinite(least)
            self.highs.add_rows(sp.csr_array(self._pool.slopes[cuts][finite]), least[finite], np.inf)

    def narrow(self, cutoff: float) -> None:
        """Keep only designs that cost at most `cutoff`.

        The relaxation then bounds each cut's left side on both sides. Points below the floor leave
        the chain, and points above the ceiling must be let off.
        """
        self._narrow_by_prices(cutoff := cutoff - self._stage.form.constant)
        for side in (0, 1):
            self._narrow_side(cutoff, side)
            self._build()

    def _narrow_by_prices(self, cutoff: float) -> None:
        length = np.inf
        while _FEW_STEPS < self._length < _SHRINKS * length:
            self.highs.relax(True)
            if (answer := self.highs.solve(confirm=False)).status != "solved":
                break
            for found in narrowing.ranges(self.highs.form(), answer, self._chains, cutoff):
                self._confine(*found)
            length = self._length
            self._build()

    @property
    def has_long_chains(self) -> bool:
        return self._length > _LONG_CHAINS[self.has_whole_steps]

    @property
    def _length(self) -> int:
        return sum(len(chain.steps) for chain in self._chains)

    def _confine(self, cut: int, floor: float = -np.inf, ceiling: float = np.inf) -> None:
        self._floors[cut] = max(self._floor(cut), floor - _SAFETY * max(abs(floor), 1.0))
        self._ceilings[cut] = min(self._ceilings.get(cut, np.inf), ceiling + _SAFETY * max(abs(ceiling), 1.0))
        if self.is_mandatory(cut):
            self._lost |= self._pool.levels[cut] > self._ceilings[cut]

    def _narrow_side(self, cutoff: float, side: int) -> None:
        """A linear program for each cut's floor or, on side 1, its ceiling."""
        cuts, sign = [cut for cut in self.cuts if self._spans[cut][0] < self._spans[cut][1]], 1.0 - 2 * side
        form = self.highs.form().relaxed()
        form = form.with_rows(sp.csr_array(form.cost[None]), np.full(1, cutoff))
        ends = sign * np.array([self._spans[cut][side] for cut in cuts])
        found = narrowing.least_values(form, sign * self._pool.slopes[cuts], ends, self._settings)
        for cut, least in zip(cuts, found, strict=True):
            self._confine(cut, *((-np.inf, -least) if side else (least, np.inf)))

    def dive(self) -> tuple[Array, Array] | None:
        """As `read`, after switching off the most nearly off clauses, a few at a time, until none is fractional."""
        highs, binaries, found = self.highs, self._off[self._off >= 0], None
        highs.relax(True)
        if self.has_long_chains:
            return self._in_windows()
        fixed = binaries[:0]
        for _ in range(_DIVES):
            answer = highs.solve(confirm=False)
            if answer.status == "solved":
                found, x = self.read(answer.x), answer.x
                fractional = binaries[np.abs(x[binaries] - 0.5) < 0.5 - WHOLE]
                fixed = fractional[np.argsort(-x[fractional], kind="stable")[: 1 + len(fractional) // _DIVE_STEPS]]
                if not fixed.size:
                    break
                highs.limit_columns(fixed, 1.0, 1.0)
            elif fixed.size:  # Take back all but the first; or, if that was all, fix it the other way.
                highs.limit_columns(fixed[1:], 0.0, 1.0)
                highs.limit_columns(fixed[:1], *[float(len(fixed) > 1)] * 2)
                fixed = fixed[: int(len(fixed) > 1)]
            else:
                break
        self._build()
        return found

    def _in_windows(self) -> tuple[Array, Array] | None:
        if self._pool.size <= _FEW_SPARE * len(self.cuts):  # A cut that the relaxation can do without often binds here.
            self.extend(list(filter(self.is_mandatory, range(self._pool.size))), [])
        if (answer := self.highs.solve(confirm=False)).status != "solved":
            return None
        self.highs.relax(False)
        x = windows.search(self.highs.form(), self._chains, self._pool.slopes, answer.x, self._settings)
        return None if x is None else self.read(x)

    def is_mandatory(self, cut: int) -> bool:
        return bool((self._pool.supports[cut] <= self._stage.circuit.mandatory).all())

    def _add_roots(self, points: Array) -> None:
        new = points[self._off[points, 0] < 0]
        budget = self._budget_row, self._requirement.sizes[new]
        self._off[new, 0] = self.highs.add_columns(
            np.zeros(len(new)), self._lost[new], 1.0, not self.has_whole_steps, budget
        )

    def _add_logic(self, points: Array) -> None:
        circuit = self._stage.circuit
        self._add_roots(points)
        if not (circuit.gates and len(points)):
            return
        self._off[points, 1:] = self.highs.add_columns(
            np.zeros(len(points) * (circuit.n_clauses - 1)), 0.0, 1.0, True
        ).reshape(len(points), -1)
        # Gates; and a clause is off when the one clause that needs it is.
        children, gates = np.flatnonzero(self._lifting.parents >= 0), circuit.gate_matrix()
        logic = sp.vstack([gates, self._lifting.cut_off[children]])
        rows = sp.kron(sp.eye_array(len(points)), logic, format="csr")
        rows = sp.csr_array(
            (rows.data, self._off[points].ravel()[rows.indices], rows.indptr), (rows.shape[0], self.highs.n_columns)
        )
        self.highs.add_rows(rows, np.tile(np.append(gates.sum(axis=1), np.zeros(len(children))), len(points)), np.inf)

    def _add_blocks(self, points: Array) -> None:
        stage, highs, count = self._stage, self.highs, len(points)
        first = highs.n_columns
        highs.add_columns(np.zeros(count * stage.own.shape[1]), stage.lb[points].ravel(), stage.ub[points].ravel())
        design = sp.kron(np.ones((count, 1)), stage.shared, format="csr")
        design.resize(design.shape[0], first)
        rows = np.arange(design.shape[0]).reshape(count, stage.own.shape[0])[:, stage.event_rows]
        places = rows.ravel(), self._off[points][:, stage.circuit.owner].ravel()
        released = design - sp.csr_array((stage.m[points].ravel(), places), shape=design.shape)
        matrix = sp.hstack([released, sp.kron(sp.eye_array(count), stage.own)], format="csr")
        highs.add_rows(matrix, stage.lo[points].ravel(), stage.hi[points].ravel())

    def _floor(self, cut: int) -> float:
        """The least value of the cut's left side over the designs."""
        if cut not in self._floors:
            if self._floor_problem is None:
                self._floor_problem = design_problem(self._stage, Settings())
                self._floor_problem.relax(True)
            self._floor_problem.set_costs(self._pool.slopes[cut])
            answer = self._floor_problem.solve()
            self._floors[cut] = certified_bound(self._floor_problem.form(), answer) if answer.has_point else -np.inf
        return self._floors[cut]

    def _add_cut(self, cut: int) -> None:
        pool, lifting = self._pool, self._lifting
        levels, support, points = pool.levels[cut], pool.supports[cut], np.flatnonzero(~self._lost)
        by_root = np.eye(1, self._stage.circuit.n_clauses)[0]
        if not support.any():  # The ordinary rows hold at every point.
            self._add_chain(cut, levels, points[:0], float(levels.max()), by_root)
            return
        relief = None if self.is_mandatory(cut) else pool.relief(cut)
        # Whatever a point drops, it needs this much unless it is given up.
        least = levels if relief is None else levels - lifting.most_relief(relief)
        base = max(float(self._requirement.quantile(np.where(self._lost, np.inf, least))), self._floor(cut))
        self._add_chain(cut, least, points, base, by_root)
        if relief is not None and not self.has_blocks:
            points = points[self.carried[points] & (levels[points] > base + TOLERANCE / 4)]
            if not points.size:
                return
            before = self.highs.n_entries
            self._add_chain(cut, levels, points, base, lifting.by_clause(1.0 * support, 1.0))
            self._add_lifted(cut, points, relief[points], base)
            self._optional_entries += self.highs.n_entries - before

    def _add_lifted(self, cut: int, points: Array, relief: Array, base: float) -> None:
        """One row for each point at which a dropped row lowers the cut only part of the way to its base."""
        room = (self._pool.levels[cut, points] - base)[:, None]
        useful = ((relief < room) & self._pool.supports[cut] & ~self._stage.circuit.mandatory).any(axis=1)
        points, slope = points[useful], self._pool.slopes[cut]
        coefficients = np.hstack(
            [np.tile(slope, (len(points), 1)), self._lifting.by_clause(relief[useful], room[useful])]
        )
        columns = np.hstack([np.tile(np.arange(len(slope)), (len(points), 1)), self._off[points]])
        rows, entries = np.nonzero(coefficients)
        shape = len(points), self.highs.n_columns
        matrix = sp.csr_array((coefficients[rows, entries], (rows, columns[rows, entries])), shape=shape)
        self.highs.add_rows(matrix, self._pool.levels[cut, points], np.inf)

    def _add_chain(self, cut: int, levels: Array, points: Array, base: float, release: Array) -> None:
        slope, highs = self._pool.slopes[cut], self.highs
        points = points[levels[points] > base + TOLERANCE / 4]
        points = points[np.argsort(-levels[points], kind="stable")]
        heights, count = np.append(levels[points], base), len(points)
        if count and not heights[-2] - base < _LARGEST_M * max(np.abs(levels[points]).max(), 10.0):
            raise NumericalTrouble("the design variables have no bounds, or huge ones")
        self._spans[cut] = base, float(max(base, self._pool.levels[cut].max()))
        if base == -np.inf:
            return
        self._add_roots(points)
        v = highs.add_columns(
            np.zeros(count), levels[points] > self._ceilings.get(cut, np.inf), 1.0, self.has_whole_steps
        )
        clauses, chain = np.flatnonzero(release), np.arange(count)
        roots = self._off[points, 0] if self.is_mandatory(cut) and clauses.tolist() == [0] else None
        self._chains.append(narrowing.Chain(cut, heights, v, highs.n_rows, roots))
        entries = [
            (np.zeros(len(slope), dtype=int), np.arange(len(slope)), slope),
            (np.zeros(count, dtype=int), v, -np.diff(heights)),
            (
                np.repeat(1 + chain, len(clauses)),
                self._off[points][:, clauses].ravel(),
                np.tile(release[clauses], count),
            ),
            (1 + chain, v, -np.ones(count)),
            (count + chain[1:], v[:-1], np.ones(len(chain[1:]))),
            (count + chain[1:], v[1:], -np.ones(len(chain[1:]))),
        ]
        rows, columns, data = (np.concatenate(part) for part in zip(*entries, strict=True))
        matrix = sp.csr_array((data, (rows, columns)), shape=(max(2 * count, 1), highs.n_columns))
        matrix.eliminate_zeros()
        highs.add_rows(matrix, np.append(heights[0], np.zeros(matrix.shape[0] - 1)), np.inf)

    def read(self, x: Array) -> tuple[Array, Array]:
        """The design, and how far each clause is off at each point (0 where there is no binary)."""
        return x[: len(self._stage.design)], np.append(x, 0.0)[self._off]

    def suggest(self, z: Array, enforced: Array) -> None:
        """Start from a feasible design and the rows that it enforces."""
        circuit = self._stage.circuit
        off = circuit.clause_values(np.where(enforced, 0.0, 1.0)) > 0
        if self.has_whole_steps and self._length:
            is_off = np.zeros(self.highs.n_columns, dtype=bool)
            is_off[self._off[self._off >= 0]] = off[self._off >= 0]
            taken = [np.logical_and.accumulate(is_off[chain.roots]) for chain in self._chains]
            self.highs.suggest(np.concatenate([chain.steps for chain in self._chains]), np.concatenate(taken))
            return
        for gates in circuit.gates:
            mine = gates.children[self._lifting.parents[gates.children] >= 0]
            off[:, mine] |= off[:, self._lifting.parents[mine]]
        integer = np.flatnonzero(self._stage.form.integer[self._stage.design])
        columns = np.append(integer, self._off[self._off >= 0])
        if len(columns):
            self.highs.suggest(columns, np.append(z[integer], off[self._off >= 0]))
