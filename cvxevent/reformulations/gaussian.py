"""The analytic form for a normal law: mean + Φ⁻¹(α) · standard deviation <= 0, a second-order cone.

As one form for CVXPY, a joint event shares 1 - α equally among its random quantities, by
Bonferroni's inequality. `solve` takes such an event to `law/` instead. The two sides of one
quantity share its part exactly: the bands of enough probability are a convex set (Lubin, Bienstock
and Vielma 2016), and a polygon stands inside it.
"""

from functools import partial
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np
from scipy.special import ndtri

from cvxevent.arrays import Array
from cvxevent.errors import NotApplicable
from cvxevent.events.normal_form import Graph
from cvxevent.events.random_rows import has_affine_loadings
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.broadcasts import broadcast
from cvxevent.expressions.matrices import selection
from cvxevent.expressions.trees import columns, evaluate
from cvxevent.methods import Method
from cvxevent.reformulations.base import Context, Form, column
from cvxevent.reformulations.normal_rows import WAY_OUT, NormalRows, on_few_draws

# At the corners of half the polygon, the further side has these shares of the risk. With their
# square roots evenly spaced, each side is within 2e-4 deviations of the true edge.
_SHARES = np.append(np.linspace(0.5**0.5, 0, 25)[:-1] ** 2, 1e-9)
_BY_SOLVE = "Call ce.solve(problem), which needs none."
# A control loop asks this of the same event at every step.
_are_simple: WeakKeyDictionary[Graph, bool] = WeakKeyDictionary()


def build(requirement: Requirement, method: Method, context: Context) -> Form:
    requirement = on_few_draws(requirement)
    normal = NormalRows(requirement)
    blocks = requirement.circuit.blocks
    normal.require_normal(any_loadings=False)
    if requirement.has_variable_level or not requirement.circuit.is_conjunction:
        fault = "a variable alpha" if requirement.has_variable_level else "other logic than AND"
        raise NotApplicable(
            f"Under its law {requirement.name} has no convex form, since it has {fault}. "
            f"{_BY_SOLVE}"
        )
    loadings = [normal.loadings(block) for block in blocks]
    numbers, factors = normal.quantities_at_any_design()
    leaders = np.unique(numbers, return_index=True)[1]
    factors = factors / np.where(factors[leaders] == 0, 1.0, factors[leaders])[numbers]
    risks = partial(_risks, normal.roots[leaders], factors[leaders] != 0)
    is_band = np.bincount(numbers, factors < 0) > 0
    # How far each quantity may go up, and then how far down.
    reaches = []
    constraints = []
    single = np.flatnonzero(~is_band)
    if single.size:
        safety = context.from_level(
            partial(_safety_factors, risks, single), requirement, single.shape
        )
        reaches.append(cp.multiply(safety, _deviations(loadings, normal.rows[leaders[single]])))
    bands = np.flatnonzero(is_band)
    if bands.size:
        shape = len(bands), len(_SHARES)
        slopes, heights = (
            context.from_level(partial(_polygon, risks, bands, i), requirement, shape)
            for i in (0, 1)
        )
        width, centre, offset, spread = (cp.Variable(len(bands)) for _ in range(4))
        width_, offset_, spread_ = (broadcast(column(v), shape) for v in (width, offset, spread))
        constraints += [
            _deviations(loadings, normal.rows[leaders[bands]]) <= spread,
            centre <= offset,
            -centre <= offset,
            cp.multiply(slopes, offset_) + cp.multiply(heights, spread_) <= width_,
        ]
        reaches += [width + centre, width - centre]
    places = np.argsort(np.append(single, bands))[numbers] + len(bands) * (factors < 0)
    means = selection(normal.rows, requirement.circuit.n_rows) @ cp.hstack(
        [normal.mean(block) for block in blocks]
    )
    rows = means + selection(places, len(single) + 2 * len(bands), np.abs(factors)) @ cp.hstack(
        reaches
    )
    shares_risk = np.bincount(normal.roots[leaders], factors[leaders] != 0).max() > 1
    is_exact = not (
        shares_risk
        or bands.size
        or requirement.circuit.has_negations
        or requirement.circuit.tolerances.tol
    )
    return Form([rows <= 0, *constraints], exact=is_exact)


def has_closed_form(requirement: Requirement) -> bool:
    """Whether the form loses nothing: each root is one row or one band, with affine loadings, at a
    convex level.
    """
    if requirement.graph not in _are_simple:
        few = on_few_draws(requirement)
        normal = NormalRows(few)
        normal.require_normal(any_loadings=True)
        is_simple = few.circuit.is_conjunction and all(
            has_affine_loadings(b, normal.law) for b in few.circuit.blocks
        )
        if is_simple:
            numbers, factors = normal.quantities_at_any_design()
            leaders = np.unique(numbers, return_index=True)[1]
            is_simple = np.bincount(normal.roots[leaders], factors[leaders] != 0).max() <= 1
        _are_simple[requirement.graph] = bool(is_simple)
    is_convex = not requirement.has_variable_level and bool((requirement.levels >= 0.5).all())
    return is_convex and _are_simple[requirement.graph]


def _deviations(loadings: list[cp.Expression], rows: Array) -> cp.Expression:
    distinct, which = np.unique(rows, return_inverse=True)
    parts = []
    start = 0
    for table in loadings:
        mine = distinct[(distinct >= start) & (distinct < start + table.shape[1])] - start
        if mine.size:
            norms = cp.norm(columns(table, mine), 2, axis=0)
            parts.append(
                cp.Constant(evaluate(norms))
                if norms.is_constant() and not norms.parameters()
                else norms
            )
        start += table.shape[1]
    return selection(which, len(distinct)) @ cp.hstack(parts)


def _risks(roots: Array, is_random: Array, requirement: Requirement) -> Array:
    """Each quantity's share of its root's 1 - alpha."""
    levels = requirement.levels
    for root in np.flatnonzero((levels < 0.5) | (levels == 1)).tolist():
        why = (
            "a normal variable has no largest value"
            if levels[root] == 1
            else "below 0.5 it is not convex"
        )
        raise NotApplicable(
            f'Method "gaussian" needs 0.5 <= alpha < 1, but {requirement.name_of(root)} has alpha '
            f"= {levels[root]:g}: {why}. {WAY_OUT if levels[root] == 1 else _BY_SOLVE}"
        )
    return ((1 - levels) / np.maximum(np.bincount(roots, is_random), 1))[roots]


def _safety_factors(risks: partial[Array], chosen: Array, requirement: Requirement) -> Array:
    return -ndtri(risks(requirement)[chosen]) + 0.0


def _polygon(risks: partial[Array], chosen: Array, part: int, requirement: Requirement) -> Array:
    """The slopes or heights of the lines that a standard band's half-width lies above, as its
    centre moves off 0.
    """
    risk = risks(requirement)[chosen, None]
    near = -ndtri(risk * (1 - _SHARES))
    far = -ndtri(risk * _SHARES)
    width = (far + near) / 2
    offset = (far - near) / 2
    slopes = np.c_[np.diff(width) / np.diff(offset), np.ones(len(risk))]
    return (slopes, width - slopes * offset)[part]
