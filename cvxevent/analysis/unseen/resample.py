"""The part of a model that depends on its samples, and how other samples take their place.

New samples stand in for `domain.expr` in the user's own trees, as many at a time as the model has,
so no shape changes.
"""

from copy import copy
from functools import reduce
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.spatial import KDTree

from cvxevent.arrays import Array
from cvxevent.certify.model import Model
from cvxevent.domains import Samples
from cvxevent.domains.base import axis_of_domain, factors_of
from cvxevent.errors import BadValue
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.leaves import Points, axis_of, declared_bounds
from cvxevent.expressions.point import Point
from cvxevent.expressions.probes import PerPoint, by_point, stride_of
from cvxevent.expressions.trees import (
    no_value,
    nodes,
    parameters_of,
    require_values,
    show,
    sides,
    spelled,
    variables_of,
)

_HOW = (
    "Write the model with `samples.expr` wherever the samples enter, "
    "and make per-point variables with `samples.variable(...)`."
)


def samples_of(requirement: Requirement) -> Samples:
    """The event's domain, or the one factor of it, that is a set of samples."""
    found = [factor for factor in factors_of(requirement.domain) if isinstance(factor, Samples)]
    if len(found) != 1:
        raise BadValue(
            "Only an event on Samples, or on a Product with one factor of Samples, can be "
            f"validated on new ones, and {requirement.name} is on {requirement.domain!r}."
        )
    return found[0]


def _as_constraints(requirement: Requirement) -> list[cp.Constraint]:
    """The event as ordinary constraints, if it is an AND of plain atoms at every point."""
    circuit = requirement.circuit
    is_plain = circuit.is_conjunction and not any(block.negated for block in circuit.blocks)
    if not (
        is_plain
        and requirement.is_hard
        and (requirement.levels == 1).all()
        and requirement.condition is None
    ):
        return []
    return [spelled(block.h <= 0, show(block.piece.atom.source)) for block in circuit.blocks]


class Resampling:
    """Some events, their per-sample variables `own`, the `constraints` that tie those down, and the
    `design`.

    The first event is the one asked for, and the others share variables with it, or with the
    `objective`. One that says the same as ordinary constraints is among those.

    Attributes
    ----------
    leaves : the data and the variables that have entries for each sample, with their strides.
    strides : by id(), how the entries of each constraint and variable belong to the samples.
    fixed, start : after `at`, the values of all other variables, and of the per-sample ones.
    tie : what ties the samples together into a series; "" if nothing does.
    """

    def __init__(
        self, model: Model, requirement: Requirement, objective: cp.Expression | None = None
    ) -> None:
        self.samples = samples = samples_of(requirement)
        if (samples.points == samples.points[0]).all():
            raise BadValue(
                "The model's samples are all alike, so they cannot be told from its constants. "
                "Solve on two or more."
            )
        self._first = requirement
        self._axis = axis_of_domain(samples)
        self._extra = [] if objective is None else [objective]
        others = [other for other in model.requirements if other is not requirement]
        self._rules = model.constraints + [
            rule for other in others for rule in _as_constraints(other)
        ]
        self._others = [other for other in others if not _as_constraints(other)]
        conditions = [
            expr
            for event in model.requirements
            if event.condition
            for expr in event.condition.exprs
        ]
        leaves = [node for node in nodes(*model.roots, *conditions) if not node.args]
        marked = [
            (leaf, stride)
            for leaf in leaves
            if (axis := axis_of(leaf)) and (stride := axis.stride(self._axis))
        ]
        self._data = [(leaf, stride) for leaf, stride in marked if leaf.is_constant()]
        declared = [(leaf, stride) for leaf, stride in marked if not leaf.is_constant()]
        flaw = self._link(declared)
        if flaw:
            # Per-point variables may have been made by cp.Variable.
            lengths = {samples.size: 1} | {leaf.shape[0]: stride for leaf, stride in marked}
            if self._link(
                [
                    (v, lengths[v.shape[0]])
                    for v in model.variables
                    if v.shape and v.shape[0] in lengths
                ]
            ):
                raise BadValue(f"Cannot validate {requirement.name}: {flaw}. {_HOW}")
        for event in self.events:
            if event.condition is not None:
                event.condition.require_rule(event.name)
        own = set(map(id, self.own))
        self.design = [
            variable for variable in variables_of(*self._roots) if id(variable) not in own
        ]
        self.fixed = self.start = Point()

    def at(self, point: Point) -> "Resampling":
        """At the design of a point, whose per-sample variables are only a start."""
        for variable in self.design:
            if variable not in point:
                raise no_value(variable)
        own = set(map(id, self.own))
        other = copy(self)
        other.fixed = Point(pair for pair in point.items() if id(pair[0]) not in own)
        other.start = point.only(self.own).filled(self.own)
        return other

    @property
    def _roots(self) -> list[Any]:
        return [
            *(expr for event in self.events for expr in event.circuit.exprs),
            *self.constraints,
            *self._extra,
        ]

    @property
    def levels(self) -> Array:
        """Of all the events' roots."""
        return np.concatenate([self.levels_of(event) for event in self.events])

    def levels_of(self, event: Requirement) -> Array:
        return event.levels_at(self.fixed | self.start)

    def _link(self, candidates: list[PerPoint]) -> str | None:
        """Find the candidates that the event depends on, and what is asked of them.

        Returns what is wrong.
        """
        self.events = [self._first]
        self.constraints = list[cp.Constraint]()
        while True:
            reached = set(map(id, variables_of(*self._roots)))
            self._own = [
                (variable, stride) for variable, stride in candidates if id(variable) in reached
            ]
            own = {id(variable) for variable, _ in self._own}
            constraints = [c for c in self._rules if own & set(map(id, c.variables()))]
            events = [
                self._first,
                *(other for other in self._others if own & set(map(id, other.variables))),
            ]
            if (len(constraints), len(events)) == (len(self.constraints), len(self.events)):
                break
            self.constraints = constraints
            self.events = events
        self.own = [variable for variable, _ in self._own]
        self.leaves = self._data + self._own
        return self._flaw()

    def _flaw(self) -> str | None:
        require_values(parameters_of(*self._roots))
        if not {id(leaf) for leaf, _ in self._data} & set(map(id, nodes(*self._roots))):
            return (
                "neither it nor the constraints on its per-point variables use the domain's `expr`"
            )
        for constraint in self.constraints:
            if sides(constraint) is None:
                return (
                    f"`{show(constraint)}` is a cone constraint on per-point variables; write it "
                    "with <="
                )
        self.strides = {
            id(variable): stride * variable.size // variable.shape[0]
            for variable, stride in self._own
        }
        tested = [
            (block.piece.atom.source, block.h)
            for event in self.events
            for block in event.circuit.blocks
        ]
        found = [
            (source, stride_of(expr, self.leaves, self.samples.size))
            for source, expr in tested + [(c, c.expr) for c in self.constraints]
        ]
        self.tie = next(
            (
                f"`{show(source)}` ties the samples together"
                for source, kind in found
                if kind == "coupled"
            ),
            "",
        )
        stray = next(
            (event for event in self.events if self.samples not in factors_of(event.domain)), None
        )
        if stray:
            self.tie = (
                self.tie
                or f"{stray.name.replace('the event', 'another event')} ties the samples together"
            )
        # A series may have data of its own for each hour, such as a price, but no copy of the
        # samples.
        if self.tie:
            return "it holds the samples as NumPy data too" if self._holds_copy() else None
        for source, kind in found:
            if isinstance(kind, str):
                return (
                    f"`{show(source)}` holds data that varies by sample and did not come through "
                    "`expr`"
                )
            self.strides[id(source)] = kind
        for variable in self.own:
            tables = (self.table(variable, end) for end in declared_bounds(variable))
            if any((table != table[0]).any() for table in tables):
                return (
                    f"the bounds of `{variable.name()}` vary by sample; state them as constraints"
                )
        return None

    def _holds_copy(self) -> bool:
        """Whether a column of some plain array, or of a variable's bounds, is a multiple of one of
        the samples'.
        """
        size = self.samples.size
        plain = [
            n.value
            for n in nodes(*self._roots)
            if type(n) is cp.Constant and isinstance(n.value, np.ndarray)
        ]
        plain += [end for variable in self.own for end in declared_bounds(variable)]
        columns = _directions(self.samples.points.reshape(size, -1))
        tables = (
            np.nan_to_num(array.reshape(size, -1), posinf=0, neginf=0)
            for array in plain
            if array.shape[:1] == (size,)
        )
        return size > 2 and any(
            (np.abs(_directions(table).T @ columns) > 1 - 1e-12).any() for table in tables
        )

    def sample_of(self, event: Requirement) -> Array:
        """The sample that each point of the event's domain belongs to."""
        stride = axis_of_domain(event.domain).stride(self._axis) or 1
        return np.arange(event.domain.size) // stride % self.samples.size

    def weights_of(self, event: Requirement, points: Array) -> Array:
        """Each point's share of its sample; 0 where, with these samples, it does not meet the
        event's condition.
        """
        parts = [
            np.ones(factor.size) if factor is self.samples else factor.weights
            for factor in factors_of(event.domain)
        ]
        shares = reduce(np.multiply.outer, parts).ravel()
        return (
            shares if event.condition is None else shares * event.condition.at(self.known(points))
        )

    def by_sample(self, event: Requirement, points: Array, table: Array) -> Array:
        """For a table with a row for each of the event's points, each sample's share of each
        column.
        """
        weighted = self.weights_of(event, points)[:, None] * table
        return np.column_stack(
            [np.bincount(self.sample_of(event), column, len(points)) for column in weighted.T]
        )

    def nearest(self, points: Array) -> tuple[Array, Point]:
        """For each new sample, the nearest of the model's own, and its variables' values there."""
        old = self.samples.points.reshape(self.samples.size, -1)
        spread = np.where(old.std(axis=0) > 0, old.std(axis=0), 1.0)
        _, index = KDTree(old / spread).query(points.reshape(old.shape) / spread)
        values = Point(
            (v, self.start[v].reshape(-1, len(index), self.strides[id(v)])[:, index])
            for v in self.own
        )
        return self.samples.points[index], values

    def table(self, item: cp.Constraint | cp.Variable, values: Array) -> Array:
        """Values of the item's shape, with one row per sample."""
        return by_point(values, self.samples.size, self.strides[id(item)])

    def known(self, points: Array, own: Point | None = None) -> dict[int, Array]:
        """By id(): the design, the model's constants with these samples, and perhaps the samples'
        `own` variables.
        """
        known = self.fixed.known() if own is None else (self.fixed | self.start | own).known()
        for leaf, stride in self._data:
            axis = axis_of(leaf)
            if isinstance(leaf, Points) and axis is not None and axis is not self._axis:
                known[id(leaf)] = table = np.array(leaf.value)
                rows = np.arange(axis.size) // stride % len(points)
                table[:, axis.columns(self._axis)] = points.reshape(len(points), -1)[rows]
            else:
                known[id(leaf)] = points
        return known


def _directions(table: Array) -> Array:
    """Its columns about their means, with length 1 or 0."""
    centred = table - table.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0)
    return centred / np.where(lengths > 1e-12 * np.abs(table).max(axis=0), lengths, np.inf)
