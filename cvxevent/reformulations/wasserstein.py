"""An event under every law within the radius θ. With d each sample's distance to failure, it holds
if and only if

    ε t >= θ + E[(t - d)+]    for some t >= 0

(Chen, Kuhn and Wiesemann 2024; Xie 2021). Binaries mark the samples that fail, where d is 0 and not
negative. Without them the same row is the worst-case CVaR.
"""

import math
from dataclasses import replace
from typing import NoReturn

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array
from cvxevent.bounds.intervals import interval, linear_range
from cvxevent.domains import Domain
from cvxevent.domains.weights import SLACK, lattice
from cvxevent.errors import NotApplicable
from cvxevent.events.circuit import Block
from cvxevent.events.random_rows import at_samples, random_part
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.broadcasts import broadcast
from cvxevent.expressions.matrices import selection
from cvxevent.expressions.point import Point
from cvxevent.expressions.trees import columns, evaluate, parameters_of, show
from cvxevent.methods import BigM, Method
from cvxevent.reformulations.base import Context, Form, column, merge
from cvxevent.reformulations.m_values import Release

# The least t is convex in the weight that fails, and is bounded by so many of its tangents.
_TANGENTS = 20


def build(requirement: Requirement, method: Method, context: Context) -> Form:
    if method.name == "cvar":
        return _worst_case_cvar(requirement, context)
    if method.name != "big_m" or (isinstance(method, BigM) and method.M is not None):
        refuse(requirement, method)
    return _exact(requirement, context)


def refuse(requirement: Requirement, method: Method) -> NoReturn:
    given = "A given M" if method.name == "big_m" else f'Method "{method.name}"'
    raise NotApplicable(
        f'{given} cannot take the radius of {requirement.name}. Use "auto", "big_m" or "cvar".'
    )


class _RowNorms:
    """`norms` are those of the rows' loadings, and NaN where they are not fixed numbers."""

    def __init__(self, requirement: Requirement, context: Context) -> None:
        def norm_of(table: cp.Expression) -> Array:
            is_fixed = table.is_constant() and not context.parameters(table)
            return distances.norm_of(table) if is_fixed else np.full(table.shape[1], np.nan)

        self.requirement = requirement
        distances = requirement.distances
        self.roots = distances.roots
        self.rows = distances.rows
        self.norms = np.concatenate([norm_of(table) for table in distances.loadings])
        self.varies = (
            np.bincount(self.roots, np.isnan(self.norms[self.rows]), requirement.circuit.n_roots)
            > 0
        )
        self.is_random = self.norms[self.rows] != 0

    def of_root(self, root: int) -> Array:
        return self.rows[(self.roots == root) & self.is_random]

    def certain(self) -> list[cp.Constraint]:
        """The rows that no sample moves simply hold."""
        blocks = self.requirement.circuit.blocks
        is_certain = self.norms == 0
        return [
            b.expr[0, np.flatnonzero(is_certain[b.span])] <= 0
            for b in blocks
            if is_certain[b.span].any()
        ]


def has_exact_form(requirement: Requirement, context: Context) -> bool:
    rows = _RowNorms(requirement, context)
    try:
        for root in np.flatnonzero(rows.varies).tolist():
            _bounded_row(requirement, rows.of_root(root), context)
    except NotApplicable:
        return False
    return True


def _worst_case_cvar(requirement: Requirement, context: Context) -> Form:
    """Fixed loadings are scaled to norm 1, which is the best scaling.

    Others share the largest of their norms.
    """
    rows = _RowNorms(requirement, context)
    circuit = requirement.circuit
    ball = requirement.ball
    assert ball is not None
    roots = rows.roots[rows.is_random]
    chosen = rows.rows[rows.is_random]
    if not chosen.size:
        return Form(rows.certain())
    factors = np.where(rows.varies[roots], 1.0, 1 / rows.norms[chosen])
    t = cp.Variable(circuit.n_roots, nonneg=True)
    slope = cp.Variable(circuit.n_roots, nonneg=True)
    excess = cp.Variable((circuit.size, circuit.n_roots), nonneg=True)
    constraints = rows.certain()
    for block, loadings in zip(circuit.blocks, requirement.distances.loadings, strict=True):
        mine = (chosen >= block.span.start) & (chosen < block.span.stop)
        if mine.any():
            picking = selection(chosen[mine] - block.span.start, len(block.columns), factors[mine])
            norms = rows.norms[block.span]
            constraints += [
                block.signed @ picking.T
                <= columns(excess - broadcast(t, excess.shape), roots[mine]),
                picking @ (cp.norm(loadings, ball.dual, axis=0) if np.isnan(norms).any() else norms)
                <= slope[roots[mine]],
            ]
    radius = ball.value if context.once else ball.radius
    risks = context.from_level(_risks, requirement)
    size = circuit.size
    constraints.append(
        size * radius * slope + (size * requirement.weights) @ excess
        <= cp.multiply(risks, size * t)
    )
    note = (
        f"The radius of {requirement.name} was met by the worst-case CVaR, which is a safe "
        "approximation."
    )
    return Form(constraints, note=note)


def _risks(requirement: Requirement) -> Array:
    return 1 - requirement.levels


def _exact(requirement: Requirement, context: Context) -> Form:
    rows = _RowNorms(requirement, context)
    ball = requirement.ball
    domain = requirement.domain
    blocks = requirement.circuit.blocks
    assert ball is not None
    numbers = [
        e for e in (requirement.alpha, ball.radius, domain.expr) if isinstance(e, cp.Expression)
    ]
    if not context.once and parameters_of(*numbers, *requirement.distances.loadings):
        raise NotApplicable(
            f"The exact form of {requirement.name} is built for the present radius, alpha and "
            "samples, so it cannot follow Parameters. Call ce.solve(problem), or use "
            'method="cvar".'
        )
    radius = ball.value
    zero = np.zeros((1, domain.expr.size // domain.size))
    constraints = rows.certain()
    for root in np.flatnonzero(rows.varies).tolist():
        constraints += _one_norm(requirement.at_level_of(root), rows.of_root(root), radius, context)
    # A row with fixed loadings is offset(x) + shift(sample) <= 0. In these units, a sample's
    # distance is its slack.
    units = np.where(rows.norms > 0, rows.norms, 1.0)
    offsets = cp.multiply(
        1 / units, cp.hstack([at_samples(block.signed, domain, zero)[0] for block in blocks])
    )
    shifts = requirement.circuit.table(lambda block: _shift(block, domain))
    alone = []
    limits = []
    joint = []
    for root in np.flatnonzero(~rows.varies).tolist():
        own = requirement.at_level_of(root)
        mine = rows.of_root(root)
        if mine.size and own.level == 1:
            constraints.append(cp.Constant(1.0) <= 0)  # Some law within any radius reaches failure.
        elif mine.size == 1:
            alone.append(mine[0])
            limits.append(
                _least_limit(
                    shifts[:, mine[0]] / units[mine[0]], own.weights, 1 - own.level, radius
                )
            )
        elif mine.size:
            joint.append(_fixed_norms(own, offsets[mine], shifts[:, mine] / units[mine], radius))
    constraints += [offsets[alone] + np.array(limits) <= 0] if alone else []
    has_margin = any(block.negated and (rows.norms[block.span] == 0).any() for block in blocks)
    return merge([Form(constraints, exact=not has_margin), *joint])


def _shift(block: Block, domain: Domain) -> Array:
    """What each sample adds to the rows; 0 where that depends on the design."""
    part = random_part(block.signed, domain)
    return evaluate(part) if part is not None and part.is_constant() else np.zeros(1)


def _least_limit(shifts: Array, weights: Array, risk: float, radius: float) -> float:
    """For one row: the least y at which moving the worst `risk` of the samples up to y costs the
    radius.
    """
    order = np.argsort(-shifts)
    moved = np.diff(np.minimum(np.cumsum(weights[order]), risk), prepend=0.0)
    shifts = shifts[order][moved > SLACK * risk][::-1]
    moved = moved[moved > SLACK * risk][::-1]
    return float(((radius + np.cumsum(moved * shifts)) / np.cumsum(moved)).min())


def _most_failing(requirement: Requirement) -> float:
    """The greatest weight that may fail.

    That is less than the risk, since the worst law moves some more.
    """
    risk = 1 - requirement.level
    scale = lattice(requirement.weights)
    return max(math.ceil((risk - SLACK) * scale) - 1, 0) / scale if scale else risk


def _within_budget(requirement: Requirement, points: Array, fails: cp.Variable) -> cp.Constraint:
    sizes = requirement.sizes
    most = (
        _most_failing(requirement) * sizes.sum()
        if lattice(requirement.weights)
        else requirement.capacity().max()
    )
    return sizes[points] @ fails <= most + SLACK


def _fixed_norms(
    requirement: Requirement, offsets: cp.Expression, shifts: Array, radius: float
) -> Form:
    """The quantile form of Ho-Nguyen, Kılınç-Karzan, Küçükyavuz and Lee (2022), with two changes.

    A sample's (t - d)+ is split into the t that it costs if it fails, and what it costs if it does
    not. And t (ε - W) >= θ, for the weight W that fails, gives cuts on t. No bound on a variable is
    needed.
    """
    risk = 1 - requirement.level
    weights = requirement.weights
    most = _most_failing(requirement)
    quantiles = requirement.quantile(shifts.T)
    quantiles = np.where(np.isfinite(quantiles), quantiles, shifts.min(axis=0))
    i, j = np.nonzero((shifts > quantiles) & (weights[:, None] > 0))
    heights = shifts[i, j] - quantiles[j]
    least = radius / risk
    if not heights.size:
        return Form([offsets + quantiles + least <= 0], exact=True)
    points, i = np.unique(i, return_inverse=True)
    largest = min(heights.max() + least, radius / (risk - most) if most < risk else np.inf)
    fails = cp.Variable(len(points), boolean=True)
    t = cp.Variable(bounds=[least, max(largest, least)])
    near, lost, room = (
        cp.Variable(size, nonneg=True) for size in (len(points), len(points), len(quantiles))
    )
    size = len(weights)
    count = cp.Variable(nonneg=True)
    closeness = cp.Variable(nonneg=True)
    counts = size * weights[points]  # In units of one sample's weight.
    at = np.linspace(0, min(most, 0.95 * risk), _TANGENTS)
    tangents = radius / (risk - at) + cp.multiply(radius / (risk - at) ** 2, count / size - at)
    constraints = [
        offsets + quantiles + t + room <= 0,
        cp.multiply(heights, 1 - fails[i]) <= room[j] + near[i],
        least * fails <= lost,
        t - largest * (1 - fails) <= lost,
        counts @ fails == count,
        counts @ near == closeness,
        size * radius + closeness + counts @ lost <= size * risk * t,
        tangents + closeness / (size * risk) <= t,
        _within_budget(requirement, points, fails),
    ]

    def failing_at(point: Point) -> Array:
        return 1.0 * ((point.evaluate(offsets) + shifts[points]).max(axis=1) > 0)

    return Form(constraints, exact=True, seeds=[(fails, failing_at)])


def _bounded_row(
    requirement: Requirement, mine: Array, context: Context
) -> tuple[Block, Array, cp.Expression]:
    """The block, the column and the loadings of a root's one row, if those have bounds."""
    pairs = zip(requirement.circuit.blocks, requirement.distances.loadings, strict=True)
    block, table = next(pair for pair in pairs if pair[0].span.start <= mine[0] < pair[0].span.stop)
    index = mine - block.span.start
    if len(mine) > 1:
        reason = "it joins several rows, whose coefficients depend on the design"
        fix = "each=True"
    elif not np.isfinite(interval(loadings := table[:, index[0]], context.box())).all():
        reason = "the sample's coefficients have no bounds"
        fix = "give their variables bounds=[lo, hi]"
    else:
        return block, index, loadings
    row = show(block.piece.atom.source)
    raise NotApplicable(
        f"With a radius, {requirement.name} has no exact form: {reason}, as in `{row}`. Use "
        f'method="cvar", or {fix}.'
    )


def _one_norm(
    requirement: Requirement, mine: Array, radius: float, context: Context
) -> list[cp.Constraint]:
    """One row whose loadings depend on the design.

    The whole constraint is multiplied by their norm.
    """
    assert requirement.ball is not None
    block, index, loadings = _bounded_row(requirement, mine, context)
    box = context.box()
    size = requirement.domain.size
    risk = 1 - requirement.level
    most = _most_failing(requirement)
    h = columns(block.signed, index)
    norm = cp.norm(loadings, requirement.ball.dual)
    if context.parameters(h):
        raise NotApplicable(
            f"The M of {requirement.name} cannot follow Parameters under a radius. Call ce.solve."
        )
    # Some sample of any set too heavy to fail holds, and another's row differs from it only through
    # the loadings.
    points = requirement.domain.points.reshape(size, -1)
    lo, hi = linear_range(points - np.median(points, axis=0), *interval(loadings, box))
    spread = np.maximum(hi - max(requirement.quantile(lo), lo.min()), 0.0)
    cost = radius * interval(norm, box)[1]
    largest = (
        min(spread.max() + cost / risk, cost / (risk - most) if most < risk else np.inf)
        if risk
        else 0.0
    )
    m = interval(block.signed, box)[1].copy()
    m[:, index] = np.minimum(m[:, index], spread[:, None])
    fails = cp.Variable(size, boolean=True)
    t = cp.Variable(nonneg=True)
    slack = cp.Variable(size, nonneg=True)
    release = Release(column(fails), requirement, context)
    release.add_known(
        replace(block, columns=block.columns[index]),
        h + column(slack),
        np.zeros(1, int),
        m[:, index],
    )
    return [
        *release.constraints,
        slack <= t,
        slack <= largest * (1 - fails),
        size * radius * norm + (size * requirement.weights) @ (t - slack) <= size * risk * t,
        _within_budget(requirement, np.arange(size), fails),
    ]
