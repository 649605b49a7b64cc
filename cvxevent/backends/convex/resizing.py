"""Notice when a mixed-integer form's variables are far larger than they were thought to be.

A variable that is compared with a tiny threshold, as in `w >= 1e-7`, takes its size from that. At
such a scale its M is vast, and solvers claim false bounds.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxevent.arrays import Array
from cvxevent.backends.base import Settings
from cvxevent.backends.convex.attempts import Attempt, attempt
from cvxevent.backends.convex.compile import Source
from cvxevent.backends.convex.form import StandardForm
from cvxevent.backends.convex.scaling import Scaled
from cvxevent.expressions.magnitudes import positive

# A value has outgrown its size at this multiple of it.
OUTGROWN = 1e3
# In scaled units, an integer term that can reach this far lets a variable outgrow its size.
_VAST = 1e4
# A solve at a larger scale counts if it is better by this share.
_GAIN = 1e-5


def larger_sizes(x: Array, form: StandardForm, source: Source) -> dict[int, Array]:
    """By id(), new sizes for the variables that have outgrown the form's. Another pattern may need
    a variable's other entries as large."""
    ratios = np.where(form.integer, 0.0, np.nan_to_num(np.abs(x) / positive(form.sizes)))
    found = {}
    ends = np.maximum(-form.lb, form.ub)
    for variable in source.layout.variables:
        span = source.layout.span(variable)
        ratio = ratios[span].max(initial=0.0)
        if ratio > OUTGROWN:
            most = np.minimum(np.abs(x[span]).max(), ends[span])
            sizes = form.sizes[span]
            found[id(variable)] = np.maximum(sizes, np.minimum(sizes * ratio, most))
    return found


def outgrown(found: Attempt) -> Array | None:
    """The sizes of all columns, if the point has outgrown some."""
    form = found.scaled.original
    source = found.source
    if source is None or not found.answer.has_point:
        return None
    larger = larger_sizes(found.x, form, source)
    if not larger:
        return None
    return np.fmax(form.sizes, source.layout.vector(larger))


def relaxed_sizes(scaled: Scaled, source: Source, settings: Settings) -> dict[int, Array]:
    """The larger sizes, if a form's M are vast and its continuous relaxation makes use of them."""
    original = scaled.original
    if len(original.indicators) or _is_vast(scaled.form):
        for found in _probes(original.relaxed(), source, settings.for_helper()):
            larger = larger_sizes(found.x, original, source) if found.answer.has_point else {}
            if larger:
                return larger
    return {}


def at_wider_scale(found: Attempt, settings: Settings) -> Attempt | None:
    """Another solve, if the form's numbers are vast and neither a point nor the relaxation could
    have shown why.
    """
    form = found.scaled.original
    if (found.answer.has_point and not len(form.indicators)) or not _is_vast(found.form):
        return None
    return attempt(_widened(form), settings, found.source, found.solver)


def _is_vast(form: StandardForm) -> bool:
    """Whether a scaled form has such an M, or a row that the origin misses by so much."""
    reach = np.where(form.integer, np.maximum(-form.lb, form.ub), 0.0)
    terms = np.abs(form.matrix.data) * np.where(np.isinf(reach), 1.0, reach)[form.matrix.indices]
    return bool(np.concatenate([terms, form.lo, -form.hi]).max(initial=0.0) > _VAST)


def _widened(form: StandardForm) -> StandardForm:
    most = np.fmax(form.sizes, np.maximum(-form.lb, form.ub))
    return replace(form, sizes=np.minimum(form.sizes * OUTGROWN**2, most))


def _probes(relaxed: StandardForm, source: Source, settings: Settings) -> Iterator[Attempt]:
    """Solves of a continuous form.

    At too small a scale, a solver may also overlook what a variable could do.
    """
    first = attempt(relaxed, settings, source)
    yield first
    second = attempt(_widened(relaxed), settings, source)
    if second.answer.has_point:
        value = relaxed.value(second.x)
        if not first.answer.has_point or value < relaxed.value(first.x) - _GAIN * abs(value):
            yield second
