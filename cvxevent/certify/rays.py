"""Directions along which a form's objective falls for ever."""

from dataclasses import dataclass, replace
from fractions import Fraction
from math import lcm

import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.backends.base import Settings
from cvxevent.backends.convex.attempts import attempt
from cvxevent.backends.convex.form import StandardForm
from cvxevent.backends.convex.scaling import estimate_sizes
from cvxevent.expressions.magnitudes import by_row

# Along a ray, a row may grow by this share of its terms: found by the simplex method, and by an
# interior one.
_SLIP = {True: 1e-12, False: 1e-7}
# The least fall, relative to the cheapest cost, that the search over indicators looks for.
_LEAST_FALL = 1e-4
_LARGEST_DENOMINATOR = 10_000


@dataclass(frozen=True)
class Ray:
    """`is_checked` says that the form's own rows allow the direction.

    Under indicators it holds only from `origin`.
    """

    direction: Array
    is_checked: bool
    origin: Array | None = None


def find_ray(form: StandardForm, settings: Settings) -> Ray | None:
    """None if there is no ray. Where that is not known, an unchecked one."""
    if not np.isinf(np.where(form.cost > 0, form.lb, form.ub))[form.cost != 0].any():
        return None
    settings = replace(settings.for_helper(), strict=True, limited=False)
    ray = _steepest(form.relaxed(), settings)
    if ray is not None and len(form.indicators):
        found = attempt(_with_its_rays(form), settings)
        if not found.answer.has_point:
            return None if found.answer.status == "infeasible" else replace(ray, is_checked=False)
        origin = found.x[: form.n]
        binary = form.indicators[:, 0]
        lb = form.lb.copy()
        ub = form.ub.copy()
        lb[binary] = ub[binary] = origin[binary].round()
        # If even the steepest pattern has no true ray, what the solver found was its own tolerance.
        ray = _steepest(form.relaxed(lb, ub), settings)
        if ray is None and found.answer.status != "solved":
            return Ray(np.zeros(form.n), False)
        ray = ray and replace(ray, origin=origin)
    return ray and replace(ray, direction=_in_whole_steps(ray.direction, form.integer))


def _recession(form: StandardForm) -> StandardForm:
    """The directions that a continuous form allows and that add no curvature, within a box of the
    columns' sizes.
    """
    sizes = estimate_sizes(form)
    matrix = form.matrix
    lo, hi, lb, ub = (
        np.where(np.isfinite(end), 0.0, end) for end in (form.lo, form.hi, form.lb, form.ub)
    )
    if form.hessian is not None:
        matrix = sp.vstack([matrix, form.hessian], format="csr")
        lo = np.pad(lo, (0, form.n))
        hi = np.pad(hi, (0, form.n))
    cones = form.cones and replace(form.cones, offset=np.zeros(len(form.cones.offset)))
    box = np.maximum(lb, -sizes), np.minimum(ub, sizes)
    return StandardForm(form.cost, 0.0, matrix, lo, hi, *box, form.integer, sizes, cones=cones)


def _steepest(form: StandardForm, settings: Settings) -> Ray | None:
    recession = _recession(form)
    # The linear rows alone are decided exactly, and most often they settle the matter.
    for candidate in (replace(recession, cones=None), *([] if form.cones is None else [recession])):
        found = attempt(candidate, settings)
        slip = _SLIP[candidate.cones is None]
        if found.answer.status != "solved":
            return Ray(np.zeros(form.n), False)
        d = np.clip(found.x, recession.lb, recession.ub)
        if candidate.cones is not None:
            d[np.abs(d) < slip * recession.sizes] = 0.0
        if form.cost @ d >= -10 * slip * (np.abs(form.cost) @ np.abs(d)):
            return None
    growth = recession.matrix @ d
    room = slip * (abs(recession.matrix) @ np.abs(d))
    return Ray(d, bool(((growth <= recession.hi + room) & (growth >= recession.lo - room)).all()))


def _with_its_rays(form: StandardForm) -> StandardForm:
    """A form in (x, d): x is feasible, and d is the steepest direction that keeps its
    indicators.
    """
    rays = _recession(form.relaxed())
    binary, slack = form.indicators.T
    n = form.n
    count = len(binary)
    sizes = rays.sizes
    places = np.tile(np.arange(count), 2), np.append(binary, n + slack)
    kept = sp.csr_array((np.append(np.ones(count), 1 / sizes[slack]), places), shape=(count, 2 * n))
    falls = sp.csr_array(np.append(np.zeros(n), form.cost)[None])
    least = by_row(np.fmin, falls, np.abs(falls.data) * sizes[falls.indices - n])
    matrix = sp.vstack([sp.block_diag([form.matrix, rays.matrix]), kept, falls], format="csr")
    lo = np.concatenate([form.lo, rays.lo, np.full(count + 1, -np.inf)])
    hi = np.concatenate([form.hi, rays.hi, np.ones(count), -_LEAST_FALL * least])
    lb = np.append(form.lb, rays.lb)
    ub = np.append(form.ub, rays.ub)
    return StandardForm(
        np.append(np.zeros(n), form.cost),
        0.0,
        matrix,
        lo,
        hi,
        lb,
        ub,
        np.pad(form.integer, (0, n)),
        np.tile(sizes, 2),
        cones=form.cones and form.cones.beside(rays.cones),
        indicators=form.indicators,
    )


def _in_whole_steps(direction: Array, integer: Array) -> Array:
    """The direction, stretched until its integer entries are whole."""
    steps = direction[integer & (direction != 0)]
    if not steps.size:
        return direction
    least = np.abs(steps).min()
    common = lcm(
        *(
            Fraction(step).limit_denominator(_LARGEST_DENOMINATOR).denominator
            for step in set(steps / least)
        )
    )
    return direction * (min(common, _LARGEST_DENOMINATOR**2) / least)
