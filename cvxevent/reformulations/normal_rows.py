"""An event's rows under a normal law: their means, their loadings on the noise, and how likely they are to hold."""

from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np
from scipy.special import ndtr

from cvxevent.arrays import Array
from cvxevent.domains import Gaussian
from cvxevent.domains.samples import root_of, with_few_draws
from cvxevent.errors import NotApplicable
from cvxevent.events.atoms import Atom
from cvxevent.events.circuit import Block
from cvxevent.events.normal_form import Piece
from cvxevent.events.random_rows import at_samples, is_random, loadings, rows_of_roots, why_not_affine
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.resize import on_points
from cvxevent.expressions.terms import TOL
from cvxevent.expressions.trees import evaluate, nodes, show, spelled

WAY_OUT = (
    'To solve on the draws instead of the law, pass method="decompose", "search" or "cvar", or make the domain '
    "ce.Samples(law.points); ce.calibrate then finds a design that holds under the law."
)
# A stand-in has about so many draws.
_FEW = 7
# Unit vectors that differ by less than this are one direction.
_PARALLEL = 1e-9
# Every check needs these expressions, and they take longer to build than to evaluate.
_loadings: WeakKeyDictionary[Piece, dict[tuple[bool, bytes], cp.Expression]] = WeakKeyDictionary()


def on_few_draws(requirement: Requirement) -> Requirement:
    """A stand-in with the same law. What only needs the law then costs the same however many draws there are."""
    law = requirement.domain
    if not isinstance(law, Gaussian) or requirement.graph.by_law:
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
    lhs, rhs = (on_points(s, law.expr, few.expr) if atom.per_point and s.size > 1 else s for s in (atom.lhs, atom.rhs))
    if lhs is None or rhs is None or not atom.view.is_direct or is_random(lhs, law) or is_random(rhs, law):
        return None
    return spelled(lhs == rhs if atom.is_equality else lhs <= rhs, show(atom.source))


class NormalRows:
    """Row `rows[i]` of the circuit is needed by root `roots[i]`."""

    def __init__(self, requirement: Requirement) -> None:
        self.requirement, self.law = requirement, _law(requirement)
        self.roots, self.rows = rows_of_roots(requirement.circuit)

    def mean(self, block: Block) -> cp.Expression:
        return at_samples(block.expr, self.law, self.law.mean.reshape(1, -1))[0]

    def loadings(self, block: Block) -> cp.Expression:
        """Noise × columns: the rows are their means plus standard normal noise times this."""
        known = _loadings.setdefault(block.piece, {})
        if (key := (block.negated, block.columns.tobytes())) not in known:
            known[key] = loadings(block, self.law, root_of(self.law).T)
        return known[key]

    def quantities(self, loadings: Array) -> tuple[Array, Array]:
        """For each row, the number of its root's random quantity, and the signed factor that it has on that."""
        loadings = loadings[:, self.rows]
        norms = np.linalg.norm(loadings, axis=0)
        units = loadings / np.where(norms > 0, norms, 1.0)
        keys = np.random.default_rng(0).standard_normal(len(units)) @ units
        order, units = np.lexsort((np.abs(keys), self.roots)), units * np.sign(keys)
        is_new = (np.diff(self.roots[order]) != 0) | (np.abs(np.diff(units[:, order])).max(axis=0) > _PARALLEL)
        numbers = np.empty(len(order), dtype=int)
        numbers[order] = np.cumsum(np.append(0, is_new))
        return numbers, np.sign(keys) * norms

    def probabilities(self) -> Array:
        """What each root has at least, at the variables' present values. For one random quantity it is exact."""
        circuit, law = self.requirement.circuit, self.law
        excess = circuit.excess({id(law.expr): np.broadcast_to(law.mean, law.expr.shape)}, strict=True)[0, self.rows]
        numbers, factors = self.quantities(np.hstack([evaluate(self.loadings(block)) for block in circuit.blocks]))
        deviations = np.abs(factors) * (1 - (circuit.tolerances.tol or TOL))
        with np.errstate(all="ignore"):
            risks = np.nan_to_num(np.where(deviations == 0, excess > 0, ndtr(excess / deviations)), nan=1.0)
        tails, roots = np.zeros((numbers.max() + 1, 2)), np.zeros(numbers.max() + 1, dtype=int)
        np.maximum.at(tails, (numbers, 1 * (factors > 0)), risks)
        roots[numbers] = self.roots
        return np.maximum(1 - np.bincount(roots, tails.sum(axis=1), circuit.n_roots), 0.0)


def _law(requirement: Requirement) -> Gaussian:
    law, blocks = requirement.domain, requirement.circuit.blocks
    if not isinstance(law, Gaussian):
        raise NotApplicable(
            f'Method "gaussian" needs a normal law alone, ce.Gaussian(mean, cov), but {requirement.name} is on '
            f"{law!r}. {WAY_OUT}"
        )
    if not requirement.circuit.is_conjunction:
        raise NotApplicable(
            f'Method "gaussian" takes one atom or an AND of atoms, but {requirement.name} has other logic. {WAY_OUT}'
        )
    if not any(is_random(block.h, law) for block in blocks) and requirement.part_index is None:
        raise NotApplicable(
            f"No atom of {requirement.name} holds the random vector. Write it with `domain.expr`, not `domain.points`."
        )
    return law


def require_normal(block: Block, requirement: Requirement, law: Gaussian) -> None:
    if reason := why_not_affine(block, law):
        where = f"`{show(block.piece.atom.source)}` in {requirement.name}"
        raise NotApplicable(f'Method "gaussian" cannot take {where}: {reason}. {WAY_OUT}')
