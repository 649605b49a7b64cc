"""An event, a domain and a level: what an EventConstraint asks for, apart from any method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array, fractions
from cvxevent.bounds.intervals import interval
from cvxevent.domains import Domain
from cvxevent.domains.base import axis_of_domain
from cvxevent.domains.weights import STRETCH, lattice, slack, spendable_slack
from cvxevent.events.ball import Ball, Distances, least_probability
from cvxevent.events.circuit import Circuit
from cvxevent.events.conditions import Condition
from cvxevent.events.logic import all_of, whole
from cvxevent.events.normal_form import Graph
from cvxevent.events.outliers import has_huge_data
from cvxevent.events.tolerances import Tolerances
from cvxevent.events.views import View
from cvxevent.expressions.leaves import axis_of
from cvxevent.expressions.point import Point
from cvxevent.expressions.trees import evaluate, offender, show, variables_of

# A solver's alpha may be above the coverage by this much.
_OVERSHOOT = 1e-6
_TINY_RISK = 1e-6
_TWO_SIDED = ", and a two-sided form adds its negation"


@dataclass(frozen=True, eq=False)
class Requirement:
    """The event holds on points of total weight at least `level`.

    `share` is the part of the budget 1 - alpha that this requirement may spend.

    Under `each=True` the circuit has several roots, and `alpha` is a scalar or flat, with one level
    for each. One-shot forms and the check take them together, through `levels`, `budgets` and
    `coverages`. Algorithms take the `columns` one by one.
    """

    graph: Graph
    circuit: Circuit
    domain: Domain
    alpha: float | Array | cp.Expression
    name: str
    share: float = 1.0
    part_index: int | None = None
    column_index: int | None = None
    own_weights: Array | None = None  # In place of the domain's.
    condition: Condition | None = None  # What those are conditioned on.
    ball: Ball | None = None  # The level must be reached under every law in it.
    has_domain: bool = True  # If not, `domain` is one point that nothing refers to.

    @property
    def _given_weights(self) -> Array:
        return self.domain.weights if self.own_weights is None else self.own_weights

    @cached_property
    def weights(self) -> Array:
        """The domain's weights, without the lightest if the slack covers them all: every method
        gives those up.
        """
        weights = self._given_weights
        is_known = not isinstance(self.alpha, cp.Expression) or (
            self.alpha.is_constant() and self.alpha.value is not None
        )
        room = spendable_slack(np.max(self._levels) if is_known else 1.0 - self.has_variable_level)
        light = weights < room
        return np.where(light, 0.0, weights) if 0 < weights[light].sum() <= room else weights

    @cached_property
    def has_even_weights(self) -> bool:
        return bool(np.ptp(self.weights) == 0)

    @cached_property
    def has_variable_level(self) -> bool:
        return isinstance(self.alpha, cp.Expression) and not self.alpha.is_constant()

    @property
    def has_own_rows(self) -> bool:
        """Whether its big-M form is tighter than what its gates say."""
        return bool(self.graph.counts or self.graph.runs)

    @property
    def _levels(self) -> Any:
        """Of an alpha that is no variable."""
        alpha: Any = self.alpha
        if isinstance(alpha, cp.Expression):
            alpha = fractions(evaluate(alpha), f"alpha of {self.name}")
        return alpha if self.share == 1 else 1 - self.share * (1 - alpha)

    @property
    def _least_levels(self) -> Any:
        return np.clip(
            interval(self.alpha, {})[0] if self.has_variable_level else self._levels, 0.0, 1.0
        )

    @property
    def _budgets(self) -> Any:
        return 1 - self._least_levels + spendable_slack(self._least_levels)

    @property
    def risk(self) -> float:
        """1 - alpha; if that is a variable, at its least."""
        return float(1 - self._least_levels.item())

    @property
    def level(self) -> float:
        """Alpha, unless it is a variable."""
        return float(np.asarray(self._levels).item())

    @property
    def budget(self) -> float:
        """The weight that may be given up; if alpha is a variable, at its least."""
        return float(self._budgets.item())

    @property
    def levels(self) -> Array:
        return np.full(self.circuit.n_roots, self._levels)

    def levels_at(self, point: Point) -> Array:
        """The same for an alpha that may be a variable."""
        if not self.has_variable_level:
            return self.levels
        return np.full(self.circuit.n_roots, point.evaluate(self.alpha))

    @property
    def budgets(self) -> Array:
        return np.full(self.circuit.n_roots, self._budgets)

    @property
    def is_hard(self) -> bool:
        """Whether the budget is too small for any point that has weight."""
        return not self.has_variable_level and bool(
            self._budgets.max() < self.weights[self.weights > 0].min()
        )

    @property
    def is_always_hard(self) -> bool:
        """The same, whatever values the Parameters take."""
        return not isinstance(self.alpha, cp.Expression) and self.is_hard

    @property
    def roots(self) -> list[cp.Expression]:
        """Every expression that the requirement reads."""
        levels = [
            e for e in (self.alpha, self.ball and self.ball.radius) if isinstance(e, cp.Expression)
        ]
        return [side for atom in self.graph.atoms for side in (atom.lhs, atom.rhs)] + levels

    @cached_property
    def variables(self) -> list[cp.Variable]:
        return variables_of(*self.roots)

    def point_of(self, variable: cp.Variable) -> Array | None:
        """The point that each row of a variable could belong to; None if it has no row per
        point.
        """
        axis = axis_of(variable)
        if axis is not None and axis.size == self.domain.size:
            others = {
                axis_of_domain(f)
                for view in self.graph.views
                for f in view.factors
                if f is not self.domain
            }
            return None if axis in others else np.arange(axis.size)
        for view in (View.of(self.domain), *self.graph.views):
            if variable.shape[:1] == (view.size,) and not view.repeats:
                points = np.zeros(view.size, dtype=int)
                points[view.points] = np.arange(self.domain.size)[:, None]
                return points
        return None

    @cached_property
    def _lattice(self) -> float | None:
        return lattice(self.weights)

    @property
    def sizes(self) -> Array:
        """The weights as a solver should see them: whole numbers where possible, and otherwise
        large.
        """
        if self._lattice:
            return np.round(self.weights * self._lattice)
        return np.minimum(self.weights, 2 * self._most) * self._stretch

    def capacity(self) -> Array:
        """Each root's budget in the units of `sizes`."""
        return (
            np.floor(self.budgets * self._lattice)
            if self._lattice
            else self.budgets * self._stretch
        )

    def variable_capacity(self) -> cp.Expression:
        """The same for an alpha that is a variable.

        It has no slack, so the greatest alpha is a coverage.
        """
        return (1 - self.alpha) * (self._lattice or self._stretch)

    @property
    def _stretch(self) -> float:
        return max(STRETCH, float(self.domain.size)) / self._most

    @property
    def _most(self) -> float:
        """A weight that the budget never exceeds, and is near to if it is tiny."""
        return (
            1.0
            if isinstance(self.alpha, cp.Expression)
            else min(1.0, 100 * float(self._budgets.max()))
        )

    def quantile(self, values: Array, points: Array | None = None) -> Array:
        """Along the last axis, the largest value that survives when the budget is spent on the
        largest.

        `points` says which points the values belong to; the result is -inf if all can be given up.
        """
        weights = self.weights if points is None else self.weights[points]
        if self.has_even_weights:
            count = int(self.budget / weights[0])
            if count >= len(weights):
                return np.full(values.shape[:-1], -np.inf)
            return np.partition(values, -count - 1, axis=-1)[..., -count - 1]
        order = np.argsort(-values, axis=-1, kind="stable")
        survives = np.cumsum(weights[order], axis=-1) > self.budget
        first = np.take_along_axis(order, np.argmax(survives, axis=-1)[..., None], axis=-1)
        return np.where(
            survives.any(axis=-1), np.take_along_axis(values, first, axis=-1)[..., 0], -np.inf
        )

    def give_up(self, priority: Array, share: float = 1.0) -> Array:
        """The points to give up: in falling priority, each that (a share of) the budget still has
        room for.
        """
        order = np.argsort(-priority, kind="stable")
        chosen = self.weights == 0
        room = share * self.budget
        while (order := order[~chosen[order] & (self.weights[order] <= room)]).size:
            taken = order[np.cumsum(self.weights[order]) <= room]
            chosen[taken] = True
            room -= self.weights[taken].sum()
        return chosen

    def pattern(self, rows: Array) -> Array:
        """The rows to enforce (N × n_rows) that meet a fixed alpha and are closest to the values
        `rows`.
        """
        given_up = [
            self.at_level_of(root).give_up(violation)
            for root, violation in enumerate(self.circuit.by_root(rows).T)
        ]
        return self.circuit.implicant(rows, ~np.column_stack(given_up))

    def pattern_at_levels(self, rows: Array, levels: Array) -> Array:
        """The same where a variable alpha has these values. It gives up only what is violated."""
        pairs = zip(
            np.broadcast_to(levels, self.circuit.n_roots), self.circuit.by_root(rows).T, strict=True
        )
        given_up = [
            self.at(float(level) - _OVERSHOOT).give_up(violation) & (violation > 0)
            for level, violation in pairs
        ]
        return self.circuit.implicant(rows, ~np.column_stack(given_up))

    def satisfied(self, known: dict[int, Array], strict: bool = False) -> Array:
        """N × roots. Unless `strict`, a solver's noise around 0 is forgiven."""
        return self.circuit.by_root(self.circuit.excess(known, strict)) <= 0

    def coverages(self, point: Point, strict: bool = False) -> Array:
        return self.weight_of(self.satisfied(point.known(), strict))

    @cached_property
    def distances(self) -> Distances:
        assert self.ball is not None
        return Distances(self.circuit, self.domain, self.ball.dual)

    def worst_coverages(self, point: Point, strict: bool = False, forgiving: bool = True) -> Array:
        """What is held against the levels: the least probability within the radius, or with none
        the coverage.
        """
        radius = 0.0 if self.ball is None else self.ball.value
        if not radius:
            return self.coverages(point, strict)
        return np.array(
            [
                least_probability(d, self.domain.weights, radius)
                for d in self.distances.at(point, forgiving).T
            ]
        )

    def weight_of(self, points: Array) -> Array:
        """That of the points marked in each column."""
        sizes = (
            self.sizes
            if self._lattice and self.weights is self._given_weights
            else self._given_weights
        )
        marked, unmarked = (
            np.array([sizes[column].sum() for column in table.T]) for table in (points, ~points)
        )
        # A sum of nearly all the weights would round off a tiny risk.
        return np.where(
            unmarked < _TINY_RISK * marked, 1 - unmarked / sizes.sum(), marked / sizes.sum()
        )

    def shortfall(self, coverages: Array, point: Point) -> tuple[str, float, float] | None:
        """The name, coverage and level of the root that is furthest short, if any is."""
        levels = self.levels_at(point)
        # A variable alpha is a solver's number, and no risk that the user chose.
        short = levels - coverages - slack(0.0 if self.has_variable_level else levels)
        root = int(np.argmax(short))
        return None if short[root] <= 0 else (self.name_of(root), coverages[root], levels[root])

    def name_of(self, root: int) -> str:
        if self.circuit.n_roots == 1:
            return self.name
        place = np.unravel_index(root, self.graph.shape, order="F")
        return f"column {', '.join(map(str, place))} of {self.name}"

    def shaped(self, values: Array) -> Any:
        """Values whose last axis is the roots, as users get them: in the columns' shape under
        `each=True`.
        """
        if self.graph.event._each:
            return values.reshape(values.shape[:-1] + (self.graph.shape or (1,)), order="F")
        return values[:, 0] if values.ndim > 1 else values.item()

    def at_level_of(self, root: int) -> "Requirement":
        alpha: Any = self.alpha
        if isinstance(alpha, float) or alpha.size == 1:
            return self
        return replace(
            self, alpha=alpha[root] if isinstance(alpha, cp.Expression) else float(alpha[root])
        )

    def column(self, root: int) -> "Requirement":
        if self.circuit.n_roots == 1:
            return self
        return replace(self.at_level_of(root), name=self.name_of(root), column_index=root)._on(
            self.graph
        )

    def columns(self) -> list["Requirement"]:
        return [self.column(root) for root in range(self.circuit.n_roots)]

    def part(self, index: int, share: float) -> "Requirement":
        """The requirement on one operand of a joint event, with a share of the budget."""
        return replace(self, share=share, part_index=index)._on(self.graph)

    def fully_split(self) -> "Requirement":
        return (
            self
            if all(expr.is_affine() for expr in self.circuit.exprs)
            else self._on(self.graph.fully_split())
        )

    def at_present_values(self) -> "Requirement":
        """With numbers for the counts that are Parameters, and without a radius that is 0."""
        now = self if self.ball is None or self.ball.value else replace(self, ball=None)
        graph = self.graph.at_present_counts()
        return now if graph is self.graph else now._on(graph)

    def under_law(self, law: Domain, change: Callable[[Any], Any]) -> "Requirement":
        """On a domain that stands for its law, with a change to each constraint."""
        return replace(self, domain=law)._on(self.graph.mapped(change, law))

    def _on(self, graph: Graph) -> "Requirement":
        roots = graph.roots if self.part_index is None else graph.parts[self.part_index]
        roots = roots if self.column_index is None else roots[[self.column_index]]
        tolerances = (
            self.circuit.tolerances if graph is self.graph else self.circuit.tolerances.on(graph)
        )
        return replace(self, graph=graph, circuit=Circuit(graph, roots, tolerances))

    def substituted(self, values: dict[int, Array], alpha: cp.Expression) -> "Requirement":
        """At another alpha, and with constants in place of some leaves, given by id()."""
        return replace(self, alpha=alpha)._on(self.graph.substituted(values))

    def mapped(self, change: Callable[[Any], Any]) -> "Requirement":
        """With a change to each constraint and expression."""
        alpha = change(self.alpha) if isinstance(self.alpha, cp.Expression) else self.alpha
        return replace(self, alpha=alpha)._on(self.graph.mapped(change))

    def joint(self) -> "Requirement":
        """With the AND of its columns as its one root. It needs a new level."""
        is_one = self.circuit.n_roots == 1
        return self if is_one else self._on(self.graph.of(whole(self.graph.event)))

    @property
    def is_plain_rule(self) -> bool:
        """Whether it only asks that its whole event hold, with no domain and to the default
        tolerances.
        """
        is_whole = (
            self.part_index is None and self.column_index is None and self.circuit.n_roots == 1
        )
        return (
            is_whole
            and not self.has_domain
            and self.is_always_hard
            and self.circuit.tolerances.are_default
        )

    def beside(self, others: Sequence["Requirement"]) -> "Requirement":
        """The AND of plain rules."""
        event = all_of(*(r.graph.event for r in (self, *others)), each=False)
        return self._on(self.graph.of(event))

    def at_one_of(self, points: Array) -> "Requirement":
        """That the event holds at one of these points."""
        weights = np.bincount(points, minlength=self.domain.size) / len(points)
        return replace(self.at(1 / len(points)), own_weights=weights, ball=None)

    def everywhere(self) -> "Requirement":
        """That the event holds at all points, those without weight too."""
        size = self.domain.size
        return self if self.weights.all() else replace(self, own_weights=np.full(size, 1 / size))

    def under(self, tolerances: Tolerances) -> "Requirement":
        return replace(self, circuit=self.circuit.under(tolerances))

    def clipped(self) -> "Requirement":
        """With its outlying data made modest, for a method that only asks where the rows hold."""
        is_wild = any(has_huge_data(piece.expr) for piece in self.graph.pieces)
        return self.under(self.circuit.tolerances.clipping()) if is_wild else self

    def at(self, alpha: float | Array | cp.Expression) -> "Requirement":
        alpha = alpha.item() if isinstance(alpha, np.ndarray) and alpha.size == 1 else alpha
        return replace(self, alpha=alpha, share=1.0)

    def nonconvexity(self, both_ways: bool = False, explained: bool = True) -> str | None:
        """Why the rows (and their negations, if `both_ways`) are not DCP, in the user's terms; None
        if they are.
        """
        for block in self.circuit.blocks:
            if not (block.h.is_affine() if both_ways else block.signed.is_convex()):
                atom = block.piece.atom
                where = f"`{show(atom.source)}` in {self.name}"
                for side in (atom.lhs, atom.rhs):
                    if not side.is_dcp():
                        return f"{where} is not DCP because of `{show(offender(side))}`"
                curved = atom.rhs if atom.lhs.is_affine() else atom.lhs
                if block.h.is_convex() and not block.negated:
                    return f"{where} is curved because of `{show(curved)}`{_TWO_SIDED * explained}"
                if atom.source.is_dcp():
                    return f"the negation of {where} is not convex because of `{show(curved)}`"
                return f"{where} is not convex because of `{show(curved)}`"
        return None
