"""A nonconvex task as a linear form, with a column for each nonlinear term."""

import numpy as np

from cvxevent.arrays import joined
from cvxevent.backends.compiled import Compiled
from cvxevent.backends.convex.compile import finished
from cvxevent.backends.convex.form import StandardForm
from cvxevent.bounds.intervals import Box, interval


def with_term_columns(compiled: Compiled, box: Box) -> StandardForm:
    """A relaxation, in which a term may take any value that interval arithmetic allows over the box."""
    c, columns = compiled, compiled.variables + compiled.nonlinear
    ranges = [interval(column, box) for column in columns]
    lb, ub = (joined([ends[i] for ends in ranges]) for i in (0, 1))
    lb[: c.n], ub[: c.n] = np.maximum(lb[: c.n], c.lb), np.minimum(ub[: c.n], c.ub)
    integer = np.pad(c.integer, (0, len(lb) - c.n))
    form = StandardForm(c.cost, c.constant, c.matrix, c.lo, c.hi, lb, ub, integer, np.full(len(lb), np.nan))
    return finished(form, c.task, {id(v): c.layout.span(v) for v in c.variables})
