"""An event's rows under a normal law: their means, their loadings on the noise, and how likely they
are to hold.
"""

from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np
from scipy.special import ndtr

from cvxevent.arrays import Array
from cvxevent.domains import Gaussian
from cvxevent.domains.base import belongs_to
from cvxevent.domains.samples import mean_of, root_of, with_few_draws
from cvxevent.errors import NotApplicable
from cvxevent.events.atoms import Atom
from cvxevent.events.circuit import Block
from cvxevent.events.normal_form import Piece
from cvxevent.events.random_rows import (
    at_sample,
    is_random,
    loadings,
    rows_of_roots,
    why_not_affine,
)
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.point import Point
from cvxevent.expressions.resize import on_points
from cvxevent.expressions.terms import TOL
from cvxevent.expressions.trees import evaluate, nodes, parameters_of, show, spelled

WAY_OUT = (
    'To solve on the draws instead of the law, pass method="decompose", "search" or "cvar", or '
    "make the domain ce.Samples(law.points); ce.calibrate then finds a design that holds under "
    "the law."
)
# A stand-in has about so many draws.
_FEW = 7
# Unit vectors that differ by less than this are one direction.
_PARALLEL = 1e-9
# Every check needs these expressions, and they take longer to build than to evaluate.
_loadings: WeakKeyDictionary[Piece, dict[tuple[bool, bytes], cp.Expression]] = WeakKeyDictionary()


def on_few_draws(requirement: Requirement) -> Requirement:
    """A stand-in with the same law.

    What only needs the law then costs the same however many draws there are.
    """
    law = requirement.domain
    if not isinstance(law, Gaussian) or requirement.condition is not None:
        return requirement
    if requirement.graph.by_law and law.size <= 2 * _FEW:
        return requirement
    taken = {n for node in nodes(*requirement.roots) for n in node.shape} - {law.size}
    size = min(set(range(_FEW, _FEW + len(taken) + 1)) - taken)
    if law.size > size and not requirement.graph.open_count:
        few = with_few_draws(law, size)
        new = {id(atom.source): _on_draws(atom, law, few) for atom in requirement.graph.atoms}
        if all(source is not None for source in new.values()):
            return requirement.under_law(few, lambda source: new[id(source)])
    return requirement.under_law(law, lambda source: source)


def _on_draws(atom: Atom, law: Gaussian, few: Gaussian) -> cp.Constraint | None:
    lhs, rhs = (
        on_points(s, law.expr, few.expr) if atom.per_point and s.size > 1 else s
        for s in (atom.lhs, atom.rhs)
    )
    if (
        lhs is None
        or rhs is None
        or not atom.view.is_direct
        or is_random(lhs, law)
        or is_random(rhs, law)
    ):
        return None
    return spelled(lhs == rhs if atom.is_equality else lhs <= rhs, show(atom.source))


class NormalRows:
    """Under AND, row `rows[i]` of the circuit is needed by root `roots[i]`."""

    def __init__(self, requirement: Requirement) -> None:
        self.requirement = requirement
        self.law = _law(requirement)
        if requirement.circuit.is_conjunction:
            self.roots, self.rows = rows_of_roots(requirement.circuit)

    def require_normal(self, any_loadings: bool) -> None:
        for block in self.requirement.circuit.blocks:
            reason = why_not_affine(block, self.law, any_loadings)
            if reason:
                where = f"`{show(block.piece.atom.source)}` in {self.requirement.name}"
                raise NotApplicable(f'Method "gaussian" cannot take {where}: {reason}. {WAY_OUT}')

    def mean(self, block: Block) -> cp.Expression:
        """Of the rows as a solver gets them."""
        return at_sample(block.expr, self.law, self.law.mean)

    def loadings(self, block: Block) -> cp.Expression:
        """Noise × columns: the rows are their means plus standard normal noise times this."""
        known = _loadings.setdefault(block.piece, {})
        key = (block.negated, block.columns.tobytes())
        if key not in known:
            known[key] = loadings(block, self.law, root_of(self.law).T)
        return known[key]

    def quantities(self, loadings: Array) -> tuple[Array, Array]:
        """For each row, the number of its root's random quantity, and the signed factor that it has
        on that.
        """
        loadings = loadings[:, self.rows]
        norms = np.linalg.norm(loadings, axis=0)
        units = loadings / np.where(norms > 0, norms, 1.0)
        keys = np.random.default_rng(0).standard_normal(len(units)) @ units
        order = np.lexsort((np.abs(keys), self.roots))
        units = units * np.sign(keys)
        is_new = (np.diff(self.roots[order]) != 0) | (
            np.abs(np.diff(units[:, order])).max(axis=0) > _PARALLEL
        )
        numbers = np.empty(len(order), dtype=int)
        numbers[order] = np.cumsum(np.append(0, is_new))
        return numbers, np.sign(keys) * norms

    def quantities_at_any_design(self) -> tuple[Array, Array]:
        """Columns that are parallel at two random designs are so at every design."""
        loadings = [self.loadings(block) for block in self.requirement.circuit.blocks]
        random = np.random.default_rng(0)
        tables = []
        curved = (
            n for n in nodes(*loadings) if n.args and n.is_constant() and not n.is_atom_affine()
        )
        leaves = [n for n in nodes(*loadings) if isinstance(n, cp.Variable | cp.Parameter)]
        free = leaves + list(filter(parameters_of, curved))
        for _ in range(2):
            known = {
                id(n): random.uniform(1, 2, n.shape) * (1 + 0.7j if n.is_complex() else 1)
                for n in free
            }
            tables.append(np.hstack([evaluate(table, known) for table in loadings]))
        return self.quantities(np.vstack(tables))

    def at(self, point: Point, strict: bool = True) -> tuple[Array, Array]:
        """The rows' means, less what the check allows them, and their loadings."""
        circuit = self.requirement.circuit
        law = self.law
        at_mean = {id(law.expr): np.broadcast_to(mean_of(law), law.expr.shape)}
        means = circuit.excess(point.known() | at_mean, strict)[0]
        loadings = np.hstack([point.evaluate(self.loadings(block)) for block in circuit.blocks])
        return means, loadings * (1 - (circuit.tolerances.tol or TOL))

    def union_bounds(self, means: Array, loadings: Array) -> tuple[Array, Array]:
        """The probability that each root of an AND has at least, and whether that is exact."""
        circuit = self.requirement.circuit
        excess = means[self.rows]
        numbers, factors = self.quantities(loadings)
        deviations = np.abs(factors)
        with np.errstate(all="ignore"):
            risks = np.nan_to_num(
                np.where(deviations == 0, excess > 0, ndtr(excess / deviations)), nan=1.0
            )
        tails = np.zeros((numbers.max() + 1, 2))
        roots = np.zeros(numbers.max() + 1, dtype=int)
        np.maximum.at(tails, (numbers, 1 * (factors > 0)), risks)
        roots[numbers] = self.roots
        is_exact = np.bincount(roots, np.bincount(numbers, deviations) > 0, circuit.n_roots) <= 1
        return np.maximum(1 - np.bincount(roots, tails.sum(axis=1), circuit.n_roots), 0.0), is_exact


def _law(requirement: Requirement) -> Gaussian:
    law = requirement.domain
    blocks = requirement.circuit.blocks
    if not isinstance(law, Gaussian):
        raise NotApplicable(
            'Method "gaussian" needs a normal law alone, ce.Gaussian(mean, cov), but '
            f"{requirement.name} is on {law!r}. {WAY_OUT}"
        )
    if requirement.condition is not None:
        raise NotApplicable(
            f'Method "gaussian" cannot take the given= of {requirement.name}. {WAY_OUT}'
        )
    is_part = requirement.part_index is not None or requirement.column_index is not None
    if not (is_part or any(is_random(block.h, law) or _has_states(block, law) for block in blocks)):
        raise NotApplicable(
            f"No atom of {requirement.name} holds the random vector. Write it with `domain.expr`, "
            "not `domain.points`."
        )
    return law


def _has_states(block: Block, law: Gaussian) -> bool:
    return any(belongs_to(variable, law) for variable in block.piece.variables)
