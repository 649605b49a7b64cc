"""The entries of a conflict's constraints, and the bounds of its variables, that take part; and
what would end it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from cvxevent.analysis.diagnosis.conflicts import additive_filter, deletion_filter, farkas_support
from cvxevent.analysis.diagnosis.oracle import Member, Oracle, Rule, model_of, rules_of
from cvxevent.arrays import Array
from cvxevent.domains.base import axis_of_domain
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.leaves import axes_in, axis_of, declared_bounds, is_structured
from cvxevent.expressions.trees import as_rows, flat, rewrite, sides

# A constraint with more entries than this in the conflict is not narrowed any further.
_MOST_ENTRIES = 8
_MOST_REMEDIES = 3


@dataclass(frozen=True)
class Bound:
    variable: cp.Variable
    is_upper: bool

    @property
    def values(self) -> Array:
        return declared_bounds(self.variable)[self.is_upper].ravel(order="F")


@dataclass(frozen=True, eq=False)
class Part:
    """Some flat entries of a rule, which is all or part of a member, or a bound.

    An event's entries are its columns.
    """

    owner: Member | Bound
    rule: Rule
    entries: Array

    @staticmethod
    def whole(owner: Member | Bound, rule: Rule) -> "Part":
        return Part(owner, rule, np.arange(_size_of(rule)))

    @property
    def is_whole(self) -> bool:
        return len(self.entries) == _size_of(self.rule)

    @property
    def rules(self) -> list[Rule]:
        if self.is_whole or not self.entries.size:
            return [self.rule] if self.is_whole else []
        if isinstance(self.rule, Requirement):
            return [self.rule.column(root) for root in self.entries.tolist()]
        h = flat(as_rows(self.rule)[0])[self.entries]
        return [h <= 0 if _is_inequality(self.rule) else h == 0]


def _size_of(rule: Rule) -> int:
    if isinstance(rule, Requirement):
        return rule.circuit.n_roots
    return 1 if sides(rule) is None else rule.size


def _is_inequality(rule: Rule) -> bool:
    return not isinstance(rule, Requirement) and len(as_rows(rule)) == 1


def _rules_of(parts: Sequence[Part]) -> list[Rule]:
    return [rule for part in parts for rule in part.rules]


def parts_of(members: Sequence[Member]) -> list[Part]:
    """The members on copies of their variables that have no bounds, and those bounds as
    constraints.
    """
    parts = _unbounded(members, ("bounds", "nonneg", "nonpos", "pos", "neg"))
    if model_of(_rules_of(parts)).is_convex or not model_of(rules_of(members)).is_convex:
        return parts
    return _unbounded(members, ("bounds",))  # A variable's sign is what makes the model DCP.


def _unbounded(members: Sequence[Member], dropped: tuple[str, ...]) -> list[Part]:
    copies = {}
    bounds = []
    for variable in {id(v): v for member in members for v in member.variables}.values():
        if is_structured(variable) or variable.attributes["boolean"]:
            continue
        kept = {
            key: value for key, value in variable.attributes.items() if value and key not in dropped
        }
        copies[id(variable)] = copy = cp.Variable(variable.shape, variable.name(), **kept)
        copy.cvxevent_axis = axis_of(variable)
        for bound in (Bound(variable, False), Bound(variable, True)):
            finite = np.flatnonzero(np.isfinite(bound.values))
            if finite.size:
                values = np.nan_to_num(
                    declared_bounds(variable)[bound.is_upper], posinf=0.0, neginf=0.0
                )
                bounds.append(
                    Part(bound, copy <= values if bound.is_upper else values <= copy, finite)
                )

    def on_copies(item: cp.Expression | cp.Constraint) -> cp.Expression | cp.Constraint:
        return rewrite(item, lambda node: copies.get(id(node)))

    return bounds + [
        Part.whole(
            member, rule.mapped(on_copies) if isinstance(rule, Requirement) else on_copies(rule)
        )
        for member in members
        for rule in member.rules
    ]


class Narrowing:
    """`parts` stay infeasible together, however early the time runs out."""

    def __init__(
        self, oracle: Oracle, conflict: Sequence[Member], everything: Sequence[Part]
    ) -> None:
        self._oracle = oracle
        self._everything = everything
        used = {id(v) for member in conflict for v in member.variables}
        self.parts = [
            part
            for part in everything
            if (
                id(part.owner.variable) in used
                if isinstance(part.owner, Bound)
                else part.owner in conflict
            )
        ]
        self._axes = {
            axis_of_domain(m.rule.domain) for m in conflict if isinstance(m.rule, Requirement)
        }

    def _is_feasible(self, parts: Sequence[Part]) -> bool | None:
        return self._oracle.is_feasible(_rules_of(parts))

    def _is_spread(self, part: Part) -> bool:
        """Whether it has rows at all of an event's points, or is a helper of its form."""
        if isinstance(part.rule, Requirement):
            return False
        is_helper = isinstance(part.owner, Member) and part.owner.has_form
        return is_helper or any(
            part.rule.shape[:1] == (axis.size,) for axis in axes_in(part.rule) & self._axes
        )

    def drop_bounds(self) -> None:
        support = farkas_support(self._oracle, _rules_of(self.parts))
        if support:
            guess = [
                replace(p, entries=p.entries[kept])
                for p, kept in zip(self.parts, support, strict=True)
            ]
            if self._is_feasible(guess) is False:
                self.parts = [part for part in guess if part.entries.size]
        members, bounds = (
            [p for p in self.parts if isinstance(p.owner, kind)] for kind in (Member, Bound)
        )
        if not support and bounds:
            bounds = additive_filter(
                self._oracle, _rules_of(members), bounds, lambda part: part.rules
            )
        self.parts = (
            members
            + deletion_filter(bounds, lambda kept: self._is_feasible(members + kept), self._oracle)[
                0
            ]
        )

    def drop_entries(self) -> None:
        for place, part in enumerate(self.parts):
            if len(part.entries) > 1 and not self._is_spread(part):
                self.parts[place] = self._fewest_entries(
                    part, self.parts[:place] + self.parts[place + 1 :]
                )

    def _fewest_entries(self, part: Part, others: list[Part]) -> Part:
        def with_only(entries: list[int]) -> Part:
            return replace(part, entries=np.array(entries, dtype=int))

        kept, unsure = deletion_filter(
            part.entries.tolist(),
            lambda entries: not entries or self._is_feasible([*others, with_only(entries)]),
            self._oracle,
            _MOST_ENTRIES,
        )
        return part if unsure else with_only(kept)

    def remedies(self) -> Iterator[tuple[Part, float]]:
        """Inequalities of the conflict, each with an amount by which relaxing it alone gave a
        checked design.
        """
        able = [
            p
            for p in self.parts
            if _is_inequality(p.rule) and not self._is_spread(p) and not _is_a_sign(p)
        ]
        for part in sorted(able, key=lambda p: (isinstance(p.owner, Bound), len(p.entries)))[
            :_MOST_REMEDIES
        ]:
            whole = next(p for p in self._everything if p.rule is part.rule)
            amount = cp.Variable(nonneg=True)
            eased = replace(whole, rule=as_rows(whole.rule)[0] <= amount)
            rules = _rules_of([eased if p is whole else p for p in self._everything])
            run = self._oracle.solve(rules, amount, gap=1e-4)
            if run.best is not None:
                yield whole, run.value


def _is_a_sign(part: Part) -> bool:
    return isinstance(part.owner, Bound) and not part.owner.values[part.entries].any()
