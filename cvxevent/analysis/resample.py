"""The part of a model that depends on its samples, and how other samples take their place.

New samples stand in for `domain.expr` in the user's own trees, as many at a time as the model has, so no
shape changes.
"""

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array
from cvxevent.certify.model import Model
from cvxevent.domains import Samples
from cvxevent.domains.base import axis_of_domain, factors_of
from cvxevent.errors import BadValue
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.leaves import Points, axis_of, declared_bounds
from cvxevent.expressions.probes import PerPoint, by_point, stride_of
from cvxevent.expressions.trees import nodes, parameters_of, require_values, show, sides, spelled, variables_of

_HOW = (
    "Write the model with `samples.expr` wherever the samples enter, "
    "and make per-point variables with `samples.variable(...)`."
)


def samples_of(requirement: Requirement) -> Samples:
    """The event's domain, or the one factor of it, that is a set of samples."""
    found = [factor for factor in factors_of(requirement.domain) if isinstance(factor, Samples)]
    if len(found) != 1:
        raise BadValue(
            "Only an event on Samples, or on a Product with one factor of Samples, can be validated on new ones, "
            f"and {requirement.name} is on {requirement.domain!r}."
        )
    return found[0]


def _as_constraints(requirement: Requirement) -> list[cp.Constraint]:
    """The event as ordinary constraints, if it is an AND of plain atoms at every point."""
    circuit = requirement.circuit
    is_plain = circuit.is_conjunction and not any(block.negated for block in circuit.blocks)
    if not (is_plain and requirement.is_hard and (requirement.levels == 1).all()):
        return []
    return [spelled(block.h <= 0, show(block.piece.atom.source)) for block in circuit.blocks]


class Resampling:
    """The event, its per-sample variables `own`, the `constraints` that tie those down, and the `design`.

    Other events on those variables are among the constraints if they say the same, and are otherwise refused.

    `strides` says, by id(), how the entries of each of those constraints and variables belong to the samples.
    """

    def __init__(self, model: Model, requirement: Requirement) -> None:
        self.samples = samples = samples_of(requirement)
        if (samples.points == samples.points[0]).all():
            raise BadValue(
                "The model's samples are all alike, so they cannot be told from its constants. Solve on two or more."
            )
        self._circuit, self._axis = requirement.circuit, axis_of_domain(samples)
        others = [other for other in model.requirements if other is not requirement]
        self._rules = model.constraints + [rule for other in others for rule in _as_constraints(other)]
        leaves = [node for node in nodes(*model.roots) if not node.args]
        marked = [(leaf, stride) for leaf in leaves if (axis := axis_of(leaf)) and (stride := axis.stride(self._axis))]
        self._data = [(leaf, stride) for leaf, stride in marked if leaf.is_constant()]
        self._link([(leaf, stride) for leaf, stride in marked if not leaf.is_constant()])
        if flaw := self._flaw():
            # Per-point variables may have been made by cp.Variable.
            lengths = {samples.size: 1} | {leaf.shape[0]: stride for leaf, stride in marked}
            self._link([(v, lengths[v.shape[0]]) for v in model.variables if v.shape and v.shape[0] in lengths])
            if self._flaw():
                raise BadValue(f"Cannot validate {requirement.name}: {flaw}. {_HOW}")
        own = set(map(id, self.own))
        for other in others:
            if not _as_constraints(other) and own & set(map(id, other.variables)):
                raise BadValue(
                    f"Cannot validate {requirement.name}: its per-sample variables are also in "
                    f"{other.name.replace('the event', 'another event')}, and a coverage that left that out could be "
                    "too high. Join them in one event, or make that one an AND with alpha=1."
                )
        self.design = [v for v in variables_of(*self._circuit.exprs, *self.constraints) if id(v) not in own]

    def _link(self, candidates: list[PerPoint]) -> None:
        """Find the candidates, and the constraints on them, that the event depends on."""
        self.constraints: list[cp.Constraint] = []
        while True:
            reached = set(map(id, variables_of(*self._circuit.exprs, *self.constraints)))
            self._own = [(variable, stride) for variable, stride in candidates if id(variable) in reached]
            own = {id(variable) for variable, _ in self._own}
            linked = [c for c in self._rules if own & set(map(id, c.variables()))]
            if len(linked) == len(self.constraints):
                self.own = [variable for variable, _ in self._own]
                return
            self.constraints = linked

    def _flaw(self) -> str | None:
        require_values(parameters_of(*self._circuit.exprs, *self.constraints))
        for constraint in self.constraints:
            if sides(constraint) is None:
                return f"`{show(constraint)}` is a cone constraint on per-point variables; write it with <="
        self.strides = {id(variable): stride * variable.size // variable.shape[0] for variable, stride in self._own}
        tested = [(block.piece.atom.source, block.h) for block in self._circuit.blocks]
        for source, expr in tested + [(c, c.expr) for c in self.constraints]:
            found = stride_of(expr, self._data + self._own, self.samples.size)
            if found == "baked":
                return f"`{show(source)}` holds data that varies by sample and did not come through `expr`"
            if isinstance(found, str):
                return f"`{show(source)}` ties the samples together, so it has no meaning on a single new one"
            self.strides[id(source)] = found
        for variable in self.own:
            if any(((table := self.table(variable, end)) != table[0]).any() for end in declared_bounds(variable)):
                return f"the bounds of `{variable.name()}` vary by sample; state them as constraints"
        if not {id(leaf) for leaf, _ in self._data} & set(map(id, nodes(*self._circuit.exprs, *self.constraints))):
            return "neither it nor the constraints on its per-point variables use the domain's `expr`"
        return None

    def table(self, item: cp.Constraint | cp.Variable, values: Array) -> Array:
        """Values of the item's shape, with one row per sample."""
        return by_point(values, self.samples.size, self.strides[id(item)])

    def known(self, points: Array) -> dict[int, Array]:
        """The values, by id(), that the model's constants take with these samples."""
        known = {}
        for leaf, stride in self._data:
            axis = axis_of(leaf)
            if isinstance(leaf, Points) and axis is not None and axis is not self._axis:
                known[id(leaf)] = table = np.array(leaf.value)
                rows = np.arange(axis.size) // stride % len(points)
                table[:, axis.columns(self._axis)] = points.reshape(len(points), -1)[rows]
            else:
                known[id(leaf)] = points
        return known
