"""The analytic form for a normal law: mean + Φ⁻¹(α) · standard deviation <= 0, a second-order cone.

A joint event shares 1 - α equally among its random quantities, by Bonferroni's inequality. The two sides of one
quantity share its part exactly: the bands of enough probability are a convex set (Lubin, Bienstock and Vielma 2016),
and a polygon stands inside it.
"""

from functools import partial

import cvxpy as cp
import numpy as np
from scipy.special import ndtri

from cvxevent.arrays import Array
from cvxevent.errors import NotApplicable
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.broadcasts import broadcast
from cvxevent.expressions.trees import columns, evaluate, nodes, parameters_of, selection
from cvxevent.methods import Method
from cvxevent.reformulations.base import Context, Form, column
from cvxevent.reformulations.normal_rows import WAY_OUT, NormalRows, on_few_draws, require_normal

# At the corners of half the polygon, the further side has these shares of the risk. With their square roots evenly
# spaced, each side is within 2e-4 deviations of the true edge.
_SHARES = np.append(np.linspace(0.5**0.5, 0, 25)[:-1] ** 2, 1e-9)


def build(requirement: Requirement, method: Method, context: Context) -> Form:
    normal = NormalRows(requirement := on_few_draws(requirement))
    blocks = requirement.circuit.blocks
    for block in blocks:
        require_normal(block, requirement, normal.law)
    loadings = [normal.loadings(block) for block in blocks]
    numbers, factors = normal.quantities(_at_random(loadings))
    leaders = np.unique(numbers, return_index=True)[1]
    factors = factors / np.where(factors[leaders] == 0, 1.0, factors[leaders])[numbers]
    risks = partial(_risks, normal.roots[leaders], factors[leaders] != 0)
    is_band = np.bincount(numbers, factors < 0) > 0
    # How far each quantity may go up, and then how far down.
    reaches, constraints = [], []
    if (single := np.flatnonzero(~is_band)).size:
        safety = context.from_level(partial(_safety_factors, risks, single), requirement, single.shape)
        reaches.append(cp.multiply(safety, _deviations(loadings, normal.rows[leaders[single]])))
    if (bands := np.flatnonzero(is_band)).size:
        shape = len(bands), len(_SHARES)
        slopes, heights = (context.from_level(partial(_polygon, risks, bands, i), requirement, shape) for i in (0, 1))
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
    means = selection(normal.rows, requirement.circuit.n_rows) @ cp.hstack([normal.mean(block) for block in blocks])
    rows = means + selection(places, len(single) + 2 * len(bands), np.abs(factors)) @ cp.hstack(reaches)
    note = "The event is checked against the normal law; `coverage` still counts the samples."
    shares_risk = np.bincount(normal.roots[leaders], factors[leaders] != 0).max() > 1
    is_exact = not (
        shares_risk or bands.size or requirement.circuit.has_negations or requirement.circuit.tolerances.tol
    )
    return Form([rows <= 0, *constraints], exact=is_exact, note=note)


def _at_random(loadings: list[cp.Expression]) -> Array:
    """Their values at two random designs. Columns that are parallel there are so at every design."""
    random, tables = np.random.default_rng(0), []
    curved = (n for n in nodes(*loadings) if n.args and n.is_constant() and not n.is_atom_affine())
    leaves = [n for n in nodes(*loadings) if isinstance(n, cp.Variable | cp.Parameter)]
    free = leaves + list(filter(parameters_of, curved))
    for _ in range(2):
        known = {id(n): random.uniform(1, 2, n.shape) * (1 + 0.7j if n.is_complex() else 1) for n in free}
        tables.append(np.hstack([evaluate(table, known) for table in loadings]))
    return np.vstack(tables)


def _deviations(loadings: list[cp.Expression], rows: Array) -> cp.Expression:
    distinct, which = np.unique(rows, return_inverse=True)
    parts, start = [], 0
    for table in loadings:
        if (mine := distinct[(distinct >= start) & (distinct < start + table.shape[1])] - start).size:
            norms = cp.norm(columns(table, mine), 2, axis=0)
            parts.append(cp.Constant(evaluate(norms)) if norms.is_constant() and not norms.parameters() else norms)
        start += table.shape[1]
    return selection(which, len(distinct)) @ cp.hstack(parts)


def _risks(roots: Array, is_random: Array, requirement: Requirement) -> Array:
    """Each quantity's share of its root's 1 - alpha."""
    levels = requirement.levels
    for root in np.flatnonzero((levels < 0.5) | (levels == 1)).tolist():
        why = "a normal variable has no largest value" if levels[root] == 1 else "below 0.5 it is not convex"
        raise NotApplicable(
            f'Method "gaussian" needs 0.5 <= alpha < 1, but {requirement.name_of(root)} has alpha = {levels[root]:g}: '
            f"{why}. {WAY_OUT}"
        )
    return ((1 - levels) / np.maximum(np.bincount(roots, is_random), 1))[roots]


def _safety_factors(risks: partial[Array], chosen: Array, requirement: Requirement) -> Array:
    return -ndtri(risks(requirement)[chosen]) + 0.0


def _polygon(risks: partial[Array], chosen: Array, part: int, requirement: Requirement) -> Array:
    """The slopes or heights of the lines that a standard band's half-width lies above, as its centre moves off 0."""
    risk = risks(requirement)[chosen, None]
    near, far = -ndtri(risk * (1 - _SHARES)), -ndtri(risk * _SHARES)
    width, offset = (far + near) / 2, (far - near) / 2
    slopes = np.c_[np.diff(width) / np.diff(offset), np.ones(len(risk))]
    return (slopes, width - slopes * offset)[part]
