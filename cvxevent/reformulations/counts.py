"""A count whose k is a variable, as a modeller would write it: k is at most the number of steps
that are off.
"""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxevent.events.circuit import Block
from cvxevent.events.requirement import Requirement


def count_rows(requirement: Requirement, off: cp.Expression) -> dict[Block, cp.Expression | None]:
    """The rows that replace each block k <= m; and None for its block of steps, which then need no
    M.
    """
    circuit = requirement.circuit
    replaced: dict[Block, cp.Expression | None] = {}
    starts = {block.span.start: block for block in circuit.blocks}
    for count in requirement.graph.counts:
        caps = circuit.row_of[count.caps]
        steps = circuit.row_of[count.steps]
        steps = steps[caps >= 0]
        caps = caps[caps >= 0]
        if caps.size and (steps >= 0).all():
            block = starts[caps.min()]
            m = steps.shape[1]
            places = circuit.owner[steps].ravel(), np.repeat(caps - caps.min(), m)
            summing = sp.csr_array(
                (np.ones(steps.size), places), shape=(circuit.n_clauses, len(caps))
            )
            replaced |= {block: block.h + m - off @ summing, starts[steps.min()]: None}
    return replaced
