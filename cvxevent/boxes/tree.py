"""Branch and bound on boxes of the design, after Breuel (2003) and Li (2009) in robust fitting.

On a box, intervals show that most points hold throughout, or fail throughout. The box goes if
those that fail weigh more than the budget, or if its objective is nowhere under the cutoff.
Otherwise it is halved, and only its undecided points go on to the halves. Boxes are taken in
batches, those of least bound first.
"""

import heapq
import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from cvxevent.arrays import Array
from cvxevent.boxes.design import Design, Test
from cvxevent.boxes.formulas import Affine, Ranges

# A batch has about so many pairs of a box and a point, so that its arrays stay in the cache.
_BATCH = 30_000
# A box itself costs as much as so many pairs.
_PER_BOX = 4
# To carry a pair through a step costs as much as so many operations on it.
_BOOKKEEPING = 8
# A side is not halved below this share of its first length.
_THINNEST = 1e-11
# The arrays of `Boxes` whose last axis is the boxes.
_TABLES = ("lo", "hi", "bounds", "failing", "counts")


@dataclass(frozen=True, eq=False)
class Boxes:
    """The last axis of each array is the boxes, and `bounds` are on their objectives.

    For each test, `failing` has the weight that fails on the whole box, and `counts` the number of
    undecided points. `points` lists those, box by box.
    """

    lo: Array
    hi: Array
    bounds: Array
    failing: Array
    counts: Array
    points: list[Array]

    def __len__(self) -> int:
        return len(self.bounds)

    @property
    def sizes(self) -> Array:
        return _PER_BOX + self.counts.sum(axis=0)

    def __getitem__(self, index: Array) -> "Boxes":
        points = []
        for counts, own in zip(self.counts, self.points, strict=True):
            taken = counts[index]
            shifts = (np.cumsum(counts) - counts)[index] - (np.cumsum(taken) - taken)
            points.append(own[np.repeat(shifts, taken) + np.arange(taken.sum())])
        return Boxes(**{name: getattr(self, name)[..., index] for name in _TABLES}, points=points)

    @staticmethod
    def joined(batches: list["Boxes"]) -> "Boxes":
        tables = {
            name: np.concatenate([getattr(batch, name) for batch in batches], axis=-1)
            for name in _TABLES
        }
        points = [
            np.concatenate(own) for own in zip(*(batch.points for batch in batches), strict=True)
        ]
        return Boxes(**tables, points=points)


class BoxTree:
    """`bound` is under the objective of every feasible point. `size` is that of the open boxes."""

    def __init__(self, design: Design, near: Array) -> None:
        """The sides to halve are chosen by the rows' slopes at `near`."""
        self._design = design
        self._slopes = design.slopes(near)[:, None]
        self._thinnest = _THINNEST * (design.hi - design.lo)[:, None]
        self._open: list[tuple[float, int, Boxes]] = []
        self._order = itertools.count(0, -1)  # Among equal bounds, the newest batch is first.
        self._closed = math.inf  # The least bound of a box that was cut off, or is too thin.
        self.size = 0
        self.work = 0
        root = Boxes(
            lo=design.lo[:, None],
            hi=design.hi[:, None],
            bounds=np.full(1, -np.inf),
            failing=np.zeros((len(design.tests), 1)),
            counts=np.array([len(test.weights) for test in design.tests], dtype=int)[:, None],
            points=[np.arange(len(test.weights), dtype=np.int32) for test in design.tests],
        )
        self._push(root)

    @property
    def is_done(self) -> bool:
        return not self._open

    @property
    def bound(self) -> float:
        return min(self._open[0][0], self._closed) if self._open else self._closed

    def step(self, cutoff: float) -> Array | None:
        """Work on one batch.

        Returns the most promising point under the cutoff, if one looks feasible.
        """
        self._closed = min(self._closed, cutoff)
        boxes = self._pruned(self._pop(), cutoff)
        at_centre = np.zeros(boxes.failing.shape)
        is_alive = np.ones(len(boxes), dtype=bool)
        for number, test in enumerate(self._design.tests):
            if is_alive.any():
                at_centre[number] = self._decide(boxes, number, test)
                is_alive &= boxes.failing[number] <= test.budget
        alive = np.flatnonzero(is_alive)
        candidate = self._candidate(
            boxes.lo[:, alive], boxes.hi[:, alive], at_centre[:, alive], cutoff
        )
        self._push(self._halved(self._pruned(boxes[alive], cutoff)))
        return candidate

    def _pop(self) -> Boxes:
        batches = []
        before = self.size
        while self._open and before - self.size < _BATCH / 2:
            batches.append(heapq.heappop(self._open)[2])
            self.size -= int(batches[-1].sizes.sum())
        return Boxes.joined(batches)

    def _push(self, boxes: Boxes) -> None:
        order = np.argsort(boxes.bounds, kind="stable")
        sizes = boxes.sizes[order]
        self.size += int(sizes.sum())
        for part in np.split(order, 1 + np.flatnonzero(np.diff(np.cumsum(sizes) // _BATCH))):
            if part.size:
                heapq.heappush(self._open, (boxes.bounds[part[0]], next(self._order), boxes[part]))

    def _pruned(self, boxes: Boxes, cutoff: float) -> Boxes:
        """Shrunk, with new bounds, and without those that hold no better point."""
        self._design.shrink(boxes.lo, boxes.hi, boxes.failing, cutoff)
        bounds, is_kept = self._bounds(boxes.lo, boxes.hi, boxes.failing)
        boxes = replace(boxes, bounds=np.maximum(boxes.bounds, bounds))
        is_kept &= boxes.bounds < cutoff
        return boxes if is_kept.all() else boxes[np.flatnonzero(is_kept)]

    def _bounds(self, lo: Array, hi: Array, failing: Array) -> tuple[Array, Array]:
        """The least objective of each box, and whether it may be feasible."""
        with np.errstate(all="ignore"):
            ranges = Ranges.of_boxes(lo, hi)
        may_hold = np.asarray((lo <= hi).all(axis=0))
        for test, weight in zip(self._design.tests, failing, strict=True):
            may_hold &= weight <= test.budget
            if test.level is not None:
                may_hold &= ranges.of_row(test.level)[0] <= 1 - weight * (1 - 1e-12) + 1e-12
        return ranges.of_row(self._design.objective)[0], may_hold

    def _decide(self, boxes: Boxes, number: int, test: Test) -> Array:
        """Settle, in place, what intervals can of one test.

        Returns about what weight fails at each box's centre.
        """
        counts = boxes.counts[number]
        points = boxes.points[number]
        ranges = Ranges(boxes.lo, boxes.hi, counts, points)
        ends = [ranges.of_row(row) for row in test.rows]
        least = test.violation([lo for lo, _ in ends])
        most = test.violation([hi for _, hi in ends])
        self.work += ranges.work + _BOOKKEEPING * (len(points) + _PER_BOX * len(boxes))

        owners = np.repeat(np.arange(len(boxes)), counts)
        weights = test.weights[points]
        with np.errstate(invalid="ignore"):
            at_centre = boxes.failing[number] + np.bincount(
                owners, weights * ~(least + most <= 0), len(boxes)
            )
        boxes.failing[number] += np.bincount(owners, weights * (least > 0), len(boxes))
        is_open = (least <= 0) & (most > 0)
        boxes.counts[number] = np.bincount(owners[is_open], minlength=len(boxes))
        boxes.points[number] = points[is_open]
        return at_centre

    def _candidate(self, lo: Array, hi: Array, failing: Array, cutoff: float) -> Array | None:
        """The best of the centres.

        A variable that only sets a level takes the best value that is left to it.
        """
        design = self._design
        centres = np.where(design.integer[:, None], np.round((lo + hi) / 2), (lo + hi) / 2)
        is_free = self._slopes == 0
        lo = np.where(is_free, lo, centres)
        hi = np.where(is_free, hi, centres)
        design.shrink(lo, hi, failing, cutoff, with_rows=False)
        values, is_feasible = self._bounds(lo, hi, failing)
        values = np.where(is_feasible, values, np.inf)
        if not (values < cutoff).any():
            return None
        best = values.argmin()
        x = lo[:, best].copy()
        if isinstance(design.objective, Affine):
            rising = [j for j, cost in design.objective.coefficients.items() if cost < 0]
            x[rising] = hi[rising, best]
        return x

    def _halved(self, boxes: Boxes) -> Boxes:
        widths = boxes.hi - boxes.lo
        scores = np.where(widths > self._thinnest, widths * self._slopes, 0.0)
        can_split = scores.any(axis=0)
        self._closed = min(self._closed, boxes.bounds[~can_split].min(initial=np.inf))
        index = np.flatnonzero(can_split)
        sides = scores[:, index].argmax(axis=0)
        middles = (boxes.lo[sides, index] + boxes.hi[sides, index]) / 2
        is_whole = self._design.integer[sides]
        halves = boxes[np.repeat(index, 2)]
        first = 2 * np.arange(len(index))
        halves.hi[sides, first] = np.where(is_whole, np.floor(middles), middles)
        halves.lo[sides, first + 1] = np.where(is_whole, np.floor(middles) + 1, middles)
        return halves
