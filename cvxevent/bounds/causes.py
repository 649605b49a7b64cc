"""Say which bounds of which variables make an expression large."""

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array
from cvxevent.bounds.intervals import Box, interval
from cvxevent.expressions.trees import variables_of


def _inside(lo: Array, hi: Array) -> Array:
    """A modest point that is clear of both bounds."""
    room = np.minimum((hi - lo) / 2, 1.0)
    return np.clip(1.0, lo + room, hi - room)


def causes(expr: cp.Expression, box: Box) -> list[str]:
    """Phrases for the variable bounds that matter to the largest value of `expr`, weightiest
    first.
    """
    variables = variables_of(expr)
    ranges = {id(v): interval(v, box) for v in variables}
    anchors = {key: _inside(lo, hi) for key, (lo, hi) in ranges.items()}
    pinned: Box = {key: (anchor, anchor) for key, anchor in anchors.items()}
    worst = np.argmax(interval(expr, box)[1])

    def peak(changed: Box) -> float:
        return float(interval(expr, pinned | changed)[1].flat[worst])

    found = []
    level = peak({})
    for variable in variables:
        lo, hi = ranges[id(variable)]
        anchor = anchors[id(variable)]
        for side, free, extreme in (
            ("lower", (lo, anchor), lo.min()),
            ("upper", (anchor, hi), hi.max()),
        ):
            rise = peak({id(variable): free}) - level
            if rise > 0:
                bound = f"no {side} bound" if np.isinf(extreme) else f"{side} bound {extreme:g}"
                found.append((rise, f"variable `{variable.name()}` has {bound}"))
    found.sort(key=lambda item: -item[0])
    return [text for rise, text in found if np.isinf(rise) or not np.isinf(found[0][0])]
