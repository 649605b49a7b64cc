"""Narrow the chains of a master from one solution of its relaxation, with no further solve.

To end a chain at some step fixes all of its steps, and switches off the points before it. Each of those moves costs
at least its reduced cost, and the ends whose total passes the cutoff are ruled out.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cvxevent.algorithms.proof.certificates import certified_bound
from cvxevent.arrays import Array
from cvxevent.backends.convex.form import Answer, StandardForm


@dataclass(frozen=True)
class Chain:
    """The columns of a cut's steps, and the `heights` between which they lead down.

    From `row` on come its own row, one for each step's release, and one for each pair of steps. `roots` has the
    binaries that release the steps, unless several share in that.
    """

    cut: int
    heights: Array
    steps: Array
    row: int
    roots: Array | None


def ranges(
    form: StandardForm, answer: Answer, chains: Sequence[Chain], cutoff: float
) -> Iterator[tuple[int, float, float]]:
    """Cuts, with the least and the greatest value of their left sides over the solutions up to the cutoff."""
    assert answer.of_rows is not None
    prices = np.where(np.isfinite(np.where(answer.of_rows > 0, form.hi, form.lo)), answer.of_rows, 0.0)
    reduced = form.cost + form.matrix.T @ prices
    is_binary = (form.lb >= 0) & (form.ub <= 1)
    least = np.minimum(reduced * np.clip(form.lb, 0, 1), reduced * np.clip(form.ub, 0, 1))
    at_zero, at_one = np.maximum(-least, 0.0), np.maximum(reduced - least, 0.0)
    # The certificate may have counted on narrower bounds than these costs do.
    room = cutoff - certified_bound(form, answer) + (reduced * answer.x - least)[is_binary].clip(0.0).sum()
    for chain in chains:
        if chain.roots is None or not (count := len(chain.steps)):
            continue
        of_releases, of_pairs = np.split(np.abs(prices[chain.row + 1 : chain.row + 2 * count]), [count])
        before = at_one[chain.steps] + at_one[chain.roots]
        after = at_zero[chain.steps] + np.minimum(at_zero[chain.roots], at_one[chain.roots] + of_releases)
        costs = np.append(0.0, before.cumsum()) + np.append(after[::-1].cumsum()[::-1], 0.0) + np.pad(of_pairs, 1)
        if (ends := np.flatnonzero(costs <= room)).size:
            yield chain.cut, chain.heights[ends[-1]], chain.heights[ends[0] - 1] if ends[0] else np.inf
