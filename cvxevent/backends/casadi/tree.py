"""Branch and bound on Ipopt's local solutions (Gupta and Ravindran 1985). On a nonconvex model it
proves nothing.

Unlike Bonmin, which can kill the process there, it takes a relaxation that fails for one that is
infeasible.
"""

import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from cvxevent.arrays import Array
from cvxevent.backends.base import GAP_SHARE, Settings, Status
from cvxevent.backends.casadi.ipopt import Iterate

# An entry this near to a whole number is one.
_WHOLE = 1e-6
# A dive fixes this share of the fractional entries at a time.
_DIVE_SHARE = 0.2
# The nodes of one solve among many.
_FEW_NODES = 200

# Solves within bounds, from a start.
Relax = Callable[[Iterate, tuple[Array, Array]], tuple[Status, Iterate, str]]


@dataclass(order=True)
class _Node:
    """A box, with the relaxation that was solved in it."""

    value: float
    lb: Array = field(compare=False)
    ub: Array = field(compare=False)
    iterate: Iterate = field(compare=False)


class LocalTree:
    def __init__(self, relax: Relax, integer: Array, settings: Settings) -> None:
        self._relax = relax
        self._integer = integer
        self._settings = settings
        self._best: _Node | None = None
        self._solves = 0
        self._detail = ""
        # For each column, downwards and upwards: the sum of what a unit step has cost, and how
        # often it was tried.
        self._costs = np.zeros((2, len(integer)))
        self._trials = np.zeros((2, len(integer)))

    def solve(self, start: Iterate, lb: Array, ub: Array) -> tuple[Status, Iterate, str]:
        lb = np.where(self._integer, np.ceil(lb - _WHOLE), lb)
        ub = np.where(self._integer, np.floor(ub + _WHOLE), ub)
        root = self._node(Iterate(start.x), lb, ub)
        if root is None:
            return "failed", start, self._detail
        self._dive(root)
        waiting = [root]
        while waiting and not self._must_stop:
            node = heapq.heappop(waiting)
            while (
                self._is_open(node) and not self._must_stop and (children := self._children(node))
            ):
                node, *others = sorted(children)
                for other in others:
                    heapq.heappush(waiting, other)
        if self._best is None:
            return "failed", start, "no point with whole numbers was found"
        return (
            ("stopped", self._best.iterate, "a limit")
            if self._must_stop
            else ("solved", self._best.iterate, "")
        )

    @property
    def _must_stop(self) -> bool:
        return self._settings.clock.expired or (
            self._settings.limited and self._solves >= _FEW_NODES
        )

    def _fractions(self, node: _Node) -> Array:
        """How far each entry is from being whole."""
        return np.where(self._integer, np.abs(node.iterate.x - node.iterate.x.round()), 0.0)

    def _is_open(self, node: _Node) -> bool:
        """Whether it may hold a better point than the best."""
        best = math.inf if self._best is None else self._best.value
        gap = 0.0 if self._best is None else GAP_SHARE * self._settings.gap * abs(best)
        return node.value < best - gap and self._fractions(node).max() > _WHOLE

    def _node(self, start: Iterate, lb: Array, ub: Array) -> _Node | None:
        """None if the relaxation has no solution. One that is whole may become the best."""
        self._solves += 1
        status, found, self._detail = self._relax(
            replace(start, x=np.clip(start.x, lb, ub)), (lb, ub)
        )
        if status != "solved":
            return None
        node = _Node(found.value, lb, ub, found)
        if self._fractions(node).max() <= _WHOLE and (self._best is None or node < self._best):
            self._best = node
        return node

    def _children(self, node: _Node) -> list[_Node]:
        """Branch on the entry whose two steps are expected to cost most (Bénichou and others
        1971).
        """
        x = node.iterate.x
        known = self._trials > 0
        steps = np.array([x - np.floor(x), np.ceil(x) - x])
        rates = self._costs / np.maximum(self._trials, 1)
        rates = np.where(known, rates, rates[known].mean() if known.any() else 1.0)
        scores = np.maximum(steps * rates, _WHOLE * steps).prod(axis=0)
        j = int(np.argmax(np.where(self._fractions(node) > _WHOLE, scores, -1.0)))
        is_chosen = np.arange(len(x)) == j
        children = []
        boxes = (
            (node.lb, np.where(is_chosen, np.floor(x), node.ub)),
            (np.where(is_chosen, np.ceil(x), node.lb), node.ub),
        )
        for side, box in enumerate(boxes):
            child = self._node(node.iterate, *box)
            if child is not None:
                self._costs[side, j] += max(child.value - node.value, 0.0) / steps[side, j]
                self._trials[side, j] += 1
                children.append(child)
        return children

    def _dive(self, node: _Node) -> None:
        """Look for a first point by rounding the entries that are nearest to whole, fewer at a time
        if that fails.
        """
        share = _DIVE_SHARE
        while self._is_open(node) and not self._must_stop:
            fractions = self._fractions(node)
            loose = np.flatnonzero(fractions > _WHOLE)
            chosen = loose[
                np.argsort(fractions[loose], kind="stable")[: math.ceil(share * len(loose))]
            ]
            nearest = node.iterate.x[chosen].round()
            deeper = self._fixed(node, chosen, nearest)
            if deeper is None and len(chosen) == 1:
                deeper = self._fixed(
                    node, chosen, nearest + np.sign(node.iterate.x[chosen] - nearest)
                )
                if deeper is None:
                    return
            node, share = (
                (node, share / 2) if deeper is None else (deeper, min(2 * share, _DIVE_SHARE))
            )

    def _fixed(self, node: _Node, columns: Array, values: Array) -> _Node | None:
        lb = node.lb.copy()
        ub = node.ub.copy()
        lb[columns] = ub[columns] = values
        return self._node(node.iterate, lb, ub)
