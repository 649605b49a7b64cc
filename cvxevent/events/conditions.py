"""`given=`: a condition on the data, which says at what points an event counts."""

from typing import Any

import cvxpy as cp

from cvxevent.arrays import Array
from cvxevent.domains.base import Domain, in_point_order
from cvxevent.errors import Ambiguous, BadType, BadValue
from cvxevent.events.circuit import Circuit
from cvxevent.events.logic import Event, whole
from cvxevent.events.normal_form import Graph
from cvxevent.events.operands import as_mask, is_group
from cvxevent.events.shapes import Shapes
from cvxevent.events.tolerances import Tolerances
from cvxevent.expressions.leaves import axis_of
from cvxevent.expressions.probes import pointwise_flaw
from cvxevent.expressions.trees import nodes, parameters_of, show, variables_of
from cvxevent.labels import Labels


class Condition:
    """`holds` marks the domain's points that meet it."""

    def __init__(self, given: Any, domain: Domain) -> None:
        self._domain = domain
        self._circuit = None
        is_logic = is_group(given) and any(
            isinstance(item, cp.Constraint | Event) for item in given
        )
        if is_logic or isinstance(given, cp.Constraint | Event):
            self._text = show(given) if isinstance(given, cp.Constraint) else repr(whole(given))
            self._circuit = _circuit_of(given, domain, self._text)
            self.holds = self.at({})
        else:
            self._text = "a boolean array"
            self.holds = _mask_of(given, domain)
        if not domain.weights @ self.holds > 0:
            raise BadValue(
                f"No point that has weight meets given={self._text}, so the probability has no "
                "meaning."
            )

    def __str__(self) -> str:
        return self._text

    @property
    def exprs(self) -> list[cp.Expression]:
        return [] if self._circuit is None else [block.h for block in self._circuit.blocks]

    def weights(self) -> Array:
        return self._domain.weights * self.holds / (self._domain.weights @ self.holds)

    def at(self, known: dict[int, Array]) -> Array:
        """Which points meet it, where `known` has other samples for the domain's."""
        assert self._circuit is not None
        return self._circuit.violation(self._circuit.excess(dict(known))) <= 0

    def require_rule(self, name: str) -> None:
        """Raise unless it says of any new sample whether that meets it."""
        exprs = self.exprs
        data = [[leaf for leaf in nodes(expr) if axis_of(leaf)] for expr in exprs]
        if not (
            exprs
            and all(
                own and not pointwise_flaw(expr, own) for expr, own in zip(exprs, data, strict=True)
            )
        ):
            raise BadValue(
                f"Cannot validate {name}: its condition, {self._text}, says nothing of a new "
                "sample. Make what it tests a column of the samples, and write it as a "
                'constraint, such as given=samples["promotion"] >= 1.'
            )


def _circuit_of(given: Any, domain: Domain, text: str) -> Circuit:
    event = whole(given)
    shapes = Shapes(event, domain)
    sources = [atom.source for atom in shapes.atoms.values()]
    leaves = variables_of(*sources)
    if leaves:
        raise BadValue(
            f"given= is a condition on the data, and `{text}` holds the variable "
            f"`{leaves[0].name()}`. For a rule that applies only where that holds, write "
            "ce.implies(condition, event)."
        )
    leaves = parameters_of(*sources)
    if leaves:
        raise BadValue(
            f"given=`{text}` holds the Parameter `{leaves[0].name()}`, but a condition is read "
            "only once. Write it with numbers, and make a new EventConstraint when they change."
        )
    if not shapes.root.points:
        raise BadValue(
            f"given=`{text}` is the same at every point. It needs one entry for each of the "
            f"{domain.size}."
        )
    if not is_group(given) and shapes.of(given, shapes.top).columns:
        raise Ambiguous(
            f"given=`{text}` has several columns. For the points that meet them all, write "
            "given=ce.all_of(...). For one level in each group, give each group an "
            "EventConstraint of its own."
        )
    graph = Graph(event, domain, shapes=shapes)
    # Data is exact, so no tolerance makes 1.7e9 equal to its neighbour.
    return Circuit(graph, graph.roots, Tolerances(graph, None, 1e-14))


def _mask_of(given: Any, domain: Domain) -> Array:
    mask = None if isinstance(given, cp.Expression) else as_mask(given)
    if mask is None:
        shown = (
            f"`{show(given)}`"
            if isinstance(given, cp.Expression)
            else f"{type(given).__name__} {given!r:.40}"
        )
        raise BadType(
            f"given= must be a boolean array or a constraint, not {shown}. Compare it, as in `... "
            ">= 1`."
        )
    if mask.shape not in ((domain.size,), (domain.size, 1)):
        raise BadValue(
            f"given= has the shape {mask.shape}, and needs one entry for each of the "
            f"{domain.size} points. For one level in each group, give each group an "
            "EventConstraint of its own."
        )
    return in_point_order(domain, mask.ravel(), Labels.of(given)[0], "given")
