"""The probability of an event under its normal law, at a point."""

import numpy as np

from cvxevent.arrays import Array
from cvxevent.domains import Gaussian
from cvxevent.domains.base import belongs_to
from cvxevent.domains.samples import mean_of, root_of
from cvxevent.errors import NotApplicable
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.point import Point
from cvxevent.expressions.terms import TOL
from cvxevent.normal.estimate import checked
from cvxevent.normal.halfspaces import Halfspaces
from cvxevent.reformulations.normal_rows import NormalRows, on_few_draws


def probabilities(requirement: Requirement, point: Point, strict: bool = True) -> Array:
    """Of each root. If it is `strict`, as the check is, the union bound will do wherever that
    reaches the level.
    """
    normal = NormalRows(requirement)
    circuit = requirement.circuit
    found = np.zeros(circuit.n_roots)
    is_settled = np.zeros(circuit.n_roots, dtype=bool)
    if circuit.is_conjunction:
        found, is_settled = normal.union_bounds(*normal.at(point, strict))
        is_settled |= strict & (found >= requirement.levels_at(point))
    for root in np.flatnonzero(~is_settled).tolist():
        estimate = checked(halfspaces_at(requirement.column(root), point, strict))
        found[root] = max(found[root], 1 - estimate.risk)
    return found


def halfspaces_at(column: Requirement, point: Point, strict: bool = True) -> Halfspaces:
    return Halfspaces.of(column.circuit, *NormalRows(column).at(point, strict))


def coverages(requirement: Requirement, point: Point) -> Array:
    """The law's, if the rows are affine in the noise; otherwise those of the draws."""
    law = requirement.domain
    try:
        if isinstance(law, Gaussian) and any(
            belongs_to(variable, law) for variable in requirement.variables
        ):
            split = requirement.under_law(law, lambda source: source)
            return np.array(
                [1 - checked(_fitted(column, law, point)).risk for column in split.columns()]
            )
        few = on_few_draws(requirement)
        NormalRows(few).require_normal(any_loadings=True)
    except NotApplicable:
        return requirement.coverages(point)
    return probabilities(few, point, strict=False)


def _fitted(column: Requirement, law: Gaussian, point: Point) -> Halfspaces:
    """States that linear equations determine are affine in the noise, and their values on the draws
    say how.
    """
    noise = np.linalg.lstsq(root_of(law), (law.points - mean_of(law)).reshape(law.size, -1).T)[0].T
    basis = np.column_stack([np.ones(law.size), noise])
    rows = column.circuit.table(
        lambda block: block.pick(block.piece.values(point.known())) * (-1 if block.negated else 1)
    )
    fit = np.linalg.lstsq(basis, np.nan_to_num(rows))[0]
    room = TOL * np.maximum(np.abs(rows).max(axis=0), column.circuit.units[0])
    if law.size <= basis.shape[1] or not (np.abs(basis @ fit - rows) <= room).all():
        raise NotApplicable("The rows are not affine in the noise.")
    is_random = np.linalg.norm(fit[1:], axis=0) > room
    if_certain = column.circuit.excess(point.known())[0]
    means = np.where(is_random, fit[0] - TOL * np.abs(fit[0]), if_certain)
    return Halfspaces.of(column.circuit, means, fit[1:] * is_random)
