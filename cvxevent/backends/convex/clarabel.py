"""A continuous standard form on Clarabel."""

from dataclasses import replace

import clarabel
import numpy as np
import scipy.sparse as sp

from cvxevent.backends.base import Settings, Status, weight_of
from cvxevent.backends.convex.form import Answer, StandardForm
from cvxevent.errors import BadValue
from cvxevent.expressions.matrices import entry_rows, selection, without_entries

# Clarabel's tolerances are relative to the largest limit, so one beyond this is left out until it
# is needed.
FAR = 1e4
_STATUSES: dict[str, Status] = {
    "Solved": "solved",
    "AlmostSolved": "solved",
    "PrimalInfeasible": "infeasible",
    "AlmostPrimalInfeasible": "infeasible",
    "DualInfeasible": "unbounded",
    "AlmostDualInfeasible": "unbounded",
}
_STRICT = {
    "tol_feas": 1e-11,
    "tol_gap_abs": 1e-11,
    "tol_gap_rel": 1e-11,
    "max_step_fraction": 0.9,
    "max_iter": 500,
}
_CONCLUSIVE = ("Solved", "PrimalInfeasible", "DualInfeasible", "CallbackTerminated")
# An iteration counts as so many of the simplex method.
_ITERATION = 20
# Options that CVXPY takes for itself.
_NOT_ITS_OWN = ("use_quad_obj", "accept_unknown")


def solve(form: StandardForm, settings: Settings) -> Answer:
    answer = _solve(form, settings, FAR)
    limits = np.concatenate([form.hi, form.ub, -form.lo, -form.lb])
    far = np.isfinite(limits) & (limits > FAR)
    if far.any() and answer.status != "infeasible":
        reached = np.append(form.matrix @ answer.x, answer.x) if answer.has_point else None
        if reached is None or (np.append(reached, -reached)[far] > limits[far]).any():
            return _solve(form, settings, np.inf)
    return answer


def _solve(form: StandardForm, settings: Settings, far: float) -> Answer:
    # After folding, a fixed column has no entries and can be left out.
    used = form.curved_columns() | (np.bincount(form.matrix.indices, minlength=form.n) > 0)
    free = np.flatnonzero(used | (form.lb != form.ub) | (np.arange(form.n) == 0))
    is_whole = len(free) == form.n
    identity = selection(np.arange(len(free)), len(free))
    rows = sp.vstack([form.matrix if is_whole else form.matrix[:, free], identity], format="csr")
    lo = np.append(form.lo, form.lb[free])
    hi = np.append(form.hi, form.ub[free])
    if np.isposinf(lo).any() or np.isneginf(hi).any():
        return Answer("infeasible", "a limit is infinite")
    equal = np.flatnonzero(lo == hi)
    upper, lower = (np.flatnonzero((lo != hi) & (limit < far)) for limit in (hi, -lo))
    index = np.concatenate([equal, upper, lower])
    signs = np.repeat([1.0, -1.0], [len(equal) + len(upper), len(lower)])
    right = np.concatenate([hi[equal], hi[upper], -lo[lower]])
    factors = signs / np.where(np.abs(right) > FAR, np.abs(right), 1.0)
    rows = rows[index]
    right = right * np.abs(factors)
    rows.data *= np.repeat(factors, np.diff(rows.indptr))
    kinds = [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(upper) + len(lower))]
    cones = form.cones
    if cones is not None:
        rows = sp.vstack(
            [rows, -(cones.matrix if is_whole else cones.matrix[:, free])], format="csr"
        )
        right = np.append(right, cones.offset)
        kinds += map(clarabel.SecondOrderConeT, cones.second_order.tolist())
        kinds += map(clarabel.PSDTriangleConeT, cones.semidefinite.tolist())
        kinds += [clarabel.ExponentialConeT()] * cones.exponential
        kinds += map(clarabel.PowerConeT, cones.power.tolist())
    hessian = sp.csr_array((form.n, form.n)) if form.hessian is None else form.hessian
    triangle = _upper_triangle(hessian if is_whole else hessian[free][:, free])
    rows = rows.tocsc()
    options = _options(settings)
    # Refining each step takes a third of the time, and a scaled program without cones seldom needs
    # it.
    may_skip = cones is None and not (settings.strict or settings.options)
    tries = (False, True) if may_skip else (True,)
    for refines in tries:
        options.iterative_refinement_enable = settings.options.get(
            "iterative_refinement_enable", refines
        )
        solver = clarabel.DefaultSolver(triangle, form.cost[free], rows, right, kinds, options)
        solver.set_termination_callback(lambda _: settings.clock.expired)
        found = solver.solve()
        settings.meter.add(_ITERATION * (found.iterations + 5) * weight_of(rows))
        if str(found.status) in _CONCLUSIVE:
            break
    x = form.lb.copy()
    z = np.array(found.z)
    x[free] = found.x
    if not (np.isfinite(x).all() and np.isfinite(z).all()):
        return Answer("failed", str(found.status))
    of_rows = np.bincount(index, factors * z[: len(index)], minlength=len(lo))[: len(form.lo)]
    answer = Answer(
        _STATUSES.get(str(found.status), "stopped"), str(found.status), x, of_rows, z[len(index) :]
    )
    return (
        replace(answer, status="failed")
        if answer.status == "stopped" and found.r_prim > 1e-4
        else answer
    )


def _upper_triangle(symmetric: sp.csr_array) -> sp.csc_array:
    """Its rows are its columns, so this needs none of the conversions that `sp.triu` makes."""
    symmetric.sum_duplicates()
    return without_entries(symmetric, symmetric.indices > entry_rows(symmetric)).T


def _options(settings: Settings) -> clarabel.DefaultSettings:
    options = clarabel.DefaultSettings()
    options.verbose = settings.verbose
    options.max_threads = 1  # A forked child would wait for ever on its parent's pool of threads.
    for name, value in ((_STRICT if settings.strict else {}) | settings.options).items():
        try:
            if name not in _NOT_ITS_OWN:
                setattr(options, name, value)
        except (AttributeError, TypeError, OverflowError):
            raise BadValue(
                f"Clarabel does not accept the option {name}={value!r}. Check its name and type."
            ) from None
    return options
