"""The turn-on inequalities of Rajan and Takriti (2005), which give the convex hull of minimum run
lengths.

Where u says that the event is true and v that it turns true, at most one of the last L points has
turned it true, and then it still is: v[t - L + 1] + ... + v[t] <= u[t].
"""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.events.normal_form import Runs
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.matrices import selection
from cvxevent.expressions.trees import flat


def run_rows(requirement: Requirement, off: cp.Expression) -> list[cp.Constraint]:
    # At a point without weight the binaries are all off, whatever is true there.
    every = requirement.graph.runs if requirement.weights.all() else []
    return [row for runs in every for row in _rows(runs, requirement.circuit.clause_of, off)]


def _rows(runs: Runs, clause_of: Array, off: cp.Expression) -> list[cp.Constraint]:
    used = (clause_of[runs.gates] >= 0).all(axis=0)
    domain = runs.along.domain
    axis = runs.along.axis
    if not used.any():
        return []

    def on(vertices: Array) -> cp.Expression:
        """One entry for each point of the runs' own domain and each column."""
        index = np.empty((domain.size, used.sum()), dtype=int)
        index[runs.view.points] = (
            np.arange(off.shape[0])[:, None, None] + off.shape[0] * clause_of[vertices[:, used]]
        )
        return 1 - selection(index.ravel(order="F"), off.size) @ flat(off)

    def lagged(lags: range) -> sp.csr_array:
        length = domain.shape[axis]
        offsets = [-lag for lag in lags] + [
            length - lag for lag in lags if lag and runs.along.is_cyclic
        ]
        line = sp.diags_array([1.0] * len(offsets), offsets=offsets, shape=(length, length))
        sizes = used.sum() * np.prod(domain.shape[:axis]), np.prod(domain.shape[axis + 1 :])
        before, after = (sp.eye_array(int(size)) for size in sizes)
        return sp.kron(sp.kron(before, line), after, format="csr")

    true = on(runs.true)
    false = on(runs.false)
    turns = cp.Variable(true.size, bounds=[0, 1])
    return [
        true + false == 1,
        on(runs.gates) - false - lagged(range(1, 2)) @ true <= turns,
        lagged(range(runs.along.window)) @ turns <= true,
    ]
