"""An event's long nonlinear tables on a few of its samples, which is enough to estimate their
sizes.
"""

import cvxpy as cp
import numpy as np

from cvxevent.bounds.sizes import SAMPLED
from cvxevent.domains import Samples
from cvxevent.events.normal_form import Graph
from cvxevent.expressions.resize import on_points

# With fewer samples, the tables are measured whole.
_LONG = 50_000


def stand_ins(*graphs: Graph) -> dict[int, cp.Expression]:
    """By the id() of each table that is plainly one function of each sample."""
    found: dict[int, cp.Expression | None] = {}
    for graph in graphs:
        samples = graph.domain
        if graph.size >= _LONG and isinstance(samples, Samples):
            few = cp.Constant(samples.points[np.linspace(0, samples.size - 1, SAMPLED).astype(int)])
            tables = [piece.expr for piece in graph.pieces if not piece.expr.is_affine()]
            found |= {id(table): on_points(table, samples.expr, few) for table in tables}
    return {key: short for key, short in found.items() if short is not None}
