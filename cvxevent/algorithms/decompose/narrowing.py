"""Bound the left sides of a master's cuts under the cutoff, which shortens their chains."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cvxevent.algorithms.decompose.recourse import TOLERANCE
from cvxevent.algorithms.proof.certificates import certified_bound
from cvxevent.arrays import Array
from cvxevent.backends.base import Settings
from cvxevent.backends.convex.form import Answer, StandardForm
from cvxevent.backends.convex.highs import Highs
from cvxevent.backends.host.shared import in_halves

# From this many rows, two threads share the linear programs.
_WORTH_A_THREAD = 1000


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
    """Cuts, with the least and the greatest value of their left sides over the solutions up to the cutoff.

    It takes no further solve. To end a chain at some step fixes all of its steps, and switches off the points before
    it. Each of those moves costs at least its reduced cost in `answer`, and ends that cost too much are ruled out.
    """
    assert answer.of_rows is not None
    prices = np.where(np.isfinite(np.where(answer.of_rows > 0, form.hi, form.lo)), answer.of_rows, 0.0)
    reduced = form.reduced_costs(replace(answer, of_rows=prices))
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


def least_values(form: StandardForm, slopes: Array, ends: Array, settings: Settings) -> Array:
    """Certified lower bounds on slopes @ z, or -inf. A slope needs no solve once some solution has reached its end."""
    found, width = np.full(len(ends), -np.inf), slopes.shape[1]

    def work(_: int, share: Array) -> None:
        highs, open_ = Highs.of(form, settings, simplex_strategy=0), np.ones(len(ends), dtype=bool)
        for i in share:
            if open_[i]:
                highs.set_costs(cost := np.pad(slopes[i], (0, form.n - width)))
                if (answer := highs.solve(confirm=False)).status == "solved":
                    found[i] = certified_bound(replace(form, cost=cost), answer)
                    open_ &= slopes @ answer.x[:width] > ends + TOLERANCE

    in_halves(work, np.arange(len(ends)), len(form.hi) >= _WORTH_A_THREAD)
    return found
