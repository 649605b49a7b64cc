"""Notice when a mixed-integer form's variables are far larger than they were thought to be.

A variable that is compared with a tiny threshold, as in `w >= 1e-7`, takes its size from that. At such a scale its M is
vast, and solvers claim false bounds.
"""

from dataclasses import replace
from itertools import chain

import numpy as np

from cvxevent.arrays import Array
from cvxevent.backends.base import Settings
from cvxevent.backends.convex.attempts import Attempt, attempt, retries
from cvxevent.backends.convex.compile import Source
from cvxevent.backends.convex.form import StandardForm
from cvxevent.backends.convex.scaling import Scaled

# A value has outgrown its size at this multiple of it.
_OUTGROWN = 1e3
# In scaled units, an integer term that can reach this far lets a variable outgrow its size.
_VAST = 1e4


def outgrown(found: Attempt) -> Array | None:
    """Larger sizes, if the point has outgrown some. Another pattern may need a variable's other entries as large."""
    if found.source is None or not found.answer.has_point:
        return None
    form, x = found.scaled.original, np.abs(found.x)
    ratios, sizes = np.where(found.source.form.integer, 0.0, np.nan_to_num(x / form.sizes)), form.sizes.copy()
    spans = [span for span in found.source.spans.values() if ratios[span].max(initial=0.0) > _OUTGROWN]
    for span in spans:
        most = np.minimum(x[span].max(), np.maximum(-form.lb, form.ub)[span])
        sizes[span] = np.maximum(sizes[span], np.minimum(sizes[span] * ratios[span].max(), most))
    return sizes if spans else None


def resized(scaled: Scaled, source: Source, settings: Settings) -> StandardForm | None:
    """The form with larger sizes, if its M are vast and its continuous relaxation makes use of them."""
    form, original = scaled.form, scaled.original
    reach = np.where(form.integer, np.maximum(-form.lb, form.ub), 0.0)
    terms = np.abs(form.matrix.data) * np.where(np.isinf(reach), 1.0, reach)[form.matrix.indices]
    if not (len(form.indicators) or terms.max(initial=0.0) > _VAST):
        return None
    relaxed, settings = original.relaxed(), settings.for_helper()
    first = attempt(relaxed, settings, source)
    found = next((last for last in chain([first], retries(first, settings)) if last.answer.has_point), None)
    # At such a scale only the simplex method may get anywhere.
    found = found or attempt(replace(relaxed.without_objective(), cones=None), settings, source)
    sizes = outgrown(replace(found, scaled=replace(found.scaled, original=original)))
    return None if sizes is None else replace(original, sizes=sizes)
