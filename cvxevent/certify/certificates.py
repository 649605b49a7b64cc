"""What a solver's multipliers prove about a continuous form, whatever status it reported.

For any multipliers of the right signs the Lagrangian is convex and lies under the objective at
every feasible point. So does its tangent at the solver's point, whose least value over the
variables' bounds is therefore a bound (Neumaier and Shcherbina 2004). Without an objective, a
positive one is Farkas's certificate that no point is feasible.

A variable with no bound needs a reduced cost of 0, which a solver gives only up to noise. Noise is
what is left of terms that cancel; and near a solution, also a faint price from rows that are slack.
A certificate has no solution to be near, and exp(x) may need any size, so it gets only the first.
"""

import math
from dataclasses import replace

import numpy as np

from cvxevent.arrays import Array
from cvxevent.backends.convex.form import Answer, StandardForm
from cvxevent.bounds.intervals import linear_range

# A reduced cost is a solver's noise up to this share of the terms that cancel in it: at a vertex,
# and inside.
_NOISE = {True: 1e-11, False: 1e-7}
# Noise is charged as if its variable moved this many times its size; its bound may be infinite.
_REACH = 10.0
# A row binds if its multiplier prices its terms at this share of the objective's.
_BINDING = 1e-5
# What such rows put on a column is real, however faint, unless it cancels to this share.
_CANCELLED = 0.01
# What a long sum may be off by, relative to its terms.
_ROUNDING = 1e-13
# A certificate is also tried without its multipliers under these shares of the largest.
_NEGLIGIBLE = 0.0, 1e-9, 1e-6


def certified_bound(
    form: StandardForm, answer: Answer, *, trusting: bool = False, enough: float = math.inf
) -> float:
    """A lower bound on the task's objective: +inf if no point is feasible, and -inf if nothing is
    proved.

    With `trusting`, every residual counts as noise, which gives an estimate and no proof. No work
    is spent on a bound above `enough`.
    """
    if answer.status == "infeasible":
        return math.inf if trusting or _is_infeasible(form, answer) else -math.inf
    if not answer.has_point:
        return -math.inf
    x = np.clip(answer.x, form.lb, form.ub)
    bound = (
        -math.inf
        if answer.of_rows is None
        else _tangent_bound(form, replace(answer, x=x), trusting)[0]
    )
    if (
        not (answer.is_vertex and bound > -math.inf)
        and form.unit * (bound + form.constant) < enough
    ):
        # With no multipliers at all, a sum of squares is at least 0.
        bare = replace(form.only_rows(slice(0)), cones=None)
        bound = max(
            bound, _tangent_bound(bare, replace(answer, x=x, of_rows=np.zeros(0)), False)[0]
        )
    return form.unit * (bound + form.constant)


def _is_infeasible(form: StandardForm, answer: Answer) -> bool:
    if (form.lb > form.ub).any():
        return True
    least, most = linear_range(form.matrix, form.lb, form.ub)
    ends = np.maximum(
        *(np.abs(np.nan_to_num(end, posinf=0.0, neginf=0.0)) for end in (form.lb, form.ub))
    )
    room = _ROUNDING * (abs(form.matrix) @ ends)
    if ((least - room > form.hi) | (most + room < form.lo)).any():
        return True
    if answer.of_rows is None:
        return False
    largest = np.abs(np.append(answer.of_rows, answer.of_cones)).max(initial=0.0)
    if not largest:
        return False
    x = np.clip(0.0, form.lb, form.ub)
    bare = form.without_objective()
    of_rows = answer.of_rows / largest
    of_cones = answer.of_cones / largest
    sizes = np.zeros(0) if form.cones is None else form.cones.largest_in_each(np.abs(of_cones))
    for share in _NEGLIGIBLE:
        kept_rows = of_rows * (np.abs(of_rows) > share)
        ray = replace(answer, x=x, of_rows=kept_rows, of_cones=of_cones * (sizes > share))
        value, terms = _tangent_bound(bare, ray, False)
        if value > _ROUNDING * terms:
            return True
    return False


def _tangent_bound(form: StandardForm, answer: Answer, trusting: bool) -> tuple[float, float]:
    """The bound without the constant, and the size of the terms that were added up in it."""
    assert answer.of_rows is not None
    x = answer.x
    y = answer.of_rows
    cones = form.cones
    limits = np.where(y > 0, form.hi, form.lo)
    y, limits = (np.where(np.isfinite(limits), values, 0.0) for values in (y, limits))
    z = answer.of_cones if cones is None else cones.into_dual(answer.of_cones)
    if not np.isfinite(z).all():
        return -math.inf, 0.0
    reduced = form.reduced_costs(replace(answer, of_rows=y, of_cones=z))
    value = (form.cost + form.slope(x)) @ x / 2 + y @ (form.matrix @ x - limits)
    priced = np.abs(form.matrix.data * np.repeat(y, np.diff(form.matrix.indptr)))
    cancelled = np.abs(form.cost) + np.bincount(form.matrix.indices, priced, form.n)
    data = np.abs(y) @ np.abs(limits)
    if form.hessian is not None:
        cancelled += abs(form.hessian) @ np.abs(x)
    if cones is not None:
        value -= z @ (cones.matrix @ x + cones.offset)
        cancelled = cancelled + abs(cones.matrix).T @ np.abs(z)
        data = data + np.abs(z) @ np.abs(cones.offset)
    size = np.abs(reduced)
    reach = _REACH * np.fmax(np.abs(x), form.sizes)
    distance = np.where(reduced > 0, x - form.lb, np.where(reduced < 0, form.ub - x, 0.0))
    far = distance > reach
    if far.any():
        noise = _NOISE[answer.is_vertex]
        is_noise = trusting | (size <= noise * cancelled)
        if (far & ~is_noise).any() and answer.status != "infeasible":
            binding = _prices_of_binding_rows(form, replace(answer, of_rows=y, of_cones=z))
            is_real = (size < 2 * binding) & (size > _CANCELLED * binding)
            is_noise |= ~is_real & (size <= noise * _least_pull(form))
        if (far & ~is_noise).any():
            lb, ub = form.implied_bounds()
            distance = np.minimum(distance, np.maximum(np.where(reduced > 0, x - lb, ub - x), 0.0))
        distance = np.where(is_noise, np.minimum(distance, reach), distance)
    charge = size * distance
    if form.hessian is not None:  # A square of its own holds a variable back without any bound.
        curvature = np.where(np.diff(form.hessian.indptr) == 1, form.hessian.diagonal(), 0.0)
        held = curvature > 0
        charge[held] = np.minimum(charge[held], size[held] ** 2 / (2 * curvature[held]))
    return float(value - charge.sum()), float(cancelled @ np.abs(x) + data + charge.sum())


def _prices_of_binding_rows(form: StandardForm, answer: Answer) -> Array:
    """For each column, the magnitudes that those add to its reduced cost."""
    sizes = np.fmax(np.abs(answer.x), form.sizes)
    least = _BINDING * (np.abs(form.slope(answer.x)) @ sizes)
    assert answer.of_rows is not None
    parts = [(form.matrix, answer.of_rows)]
    if form.cones is not None:
        parts.append((form.cones.matrix, answer.of_cones))
    prices = np.zeros(form.n)
    for matrix, multipliers in parts:
        weights = abs(matrix)
        is_binding = np.abs(multipliers) * (weights @ sizes) > least
        prices += weights.T @ np.abs(multipliers * is_binding)
    return prices


def _least_pull(form: StandardForm) -> Array:
    """The reduced cost that each column would have if its weakest row were priced at the least
    cost.
    """
    costs = (
        np.abs(form.cost)
        if form.hessian is None
        else np.abs(form.cost) + form.hessian.diagonal() * form.sizes
    )
    weakest = np.ones(form.n)
    for matrix in (form.matrix, *([] if form.cones is None else [form.cones.matrix])):
        np.minimum.at(weakest, matrix.indices, np.abs(matrix.data))
    return weakest * (costs[costs > 0].min() if costs.any() else 1.0)
