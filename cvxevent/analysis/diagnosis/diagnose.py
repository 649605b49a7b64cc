"""ce.diagnose."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp

from cvxevent import tuning
from cvxevent.analysis.diagnosis import words
from cvxevent.analysis.diagnosis.conflicts import components, conflict_among
from cvxevent.analysis.diagnosis.entries import Bound, Narrowing, Part, parts_of
from cvxevent.analysis.diagnosis.levels import Reach
from cvxevent.analysis.diagnosis.oracle import Member, Oracle, Rule, model_of, rules_of
from cvxevent.analysis.diagnosis.rays import runaways
from cvxevent.arrays import Array, time_limit_of
from cvxevent.backends.base import Clock
from cvxevent.certify.model import Model, events_of
from cvxevent.constraint import EventConstraint
from cvxevent.errors import NotApplicable
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.point import Point
from cvxevent.expressions.trees import parameters_of, require_values
from cvxevent.methods import CONSERVATIVE, GUARANTEES
from cvxevent.numbers.expansion import expanded
from cvxevent.statement import Statement, method_of, source_of

# The seconds for finding a conflict's entries, or its amounts.
_DETAILS_SECONDS = 3.0


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """Why a problem has no answer; print it. An event is missing from a field where that was not
    established.

    Attributes
    ----------
    conflict : constraints that cannot hold together, and can once any one is removed. Empty if none
        was proved.
    alphas : for each event in it, the greatest level at which the problem is feasible, with the
        others unchanged; None if there is none. Under `each=True` it is one for all columns.
    points : for each event in it, the indices of the points at which no design makes it true. A
        design meets all the other constraints or, if none does, those of the conflict.
    """

    conflict: list[cp.Constraint]
    alphas: dict[EventConstraint, float | None]
    points: dict[EventConstraint, Array]
    _text: str = field(repr=False)

    def __str__(self) -> str:
        return self._text

    __repr__ = __str__


def diagnose(problem: cp.Problem, *, time_limit: float | None = None) -> Diagnosis:
    """Say why a problem is infeasible or unbounded, and what to change. The problem is left as it
    was.

    At `time_limit`, by default 120 seconds, it returns what it has and says what is open. So it
    does on a nonconvex model. The text names the entries and bounds that take part, as far as a few
    seconds narrow them, and says when only an event's conservative method is infeasible.
    """
    limit = time_limit_of(time_limit)
    model = Model.of(problem)
    require_values(parameters_of(*model.roots))
    oracle = Oracle(
        Clock(tuning.DEFAULT_EFFORT if time_limit is None else limit),
        Point.held_by(model.variables),
    )
    inquiry = _Inquiry(oracle, model, _members(problem, model))
    lines = inquiry.findings(problem.status == "no_solution")
    if inquiry.open:
        lines += ["Not established:", *words.indented(inquiry.open)]
        if oracle.clock.interrupted:
            lines.append("Interrupted.")
        elif oracle.ran_out or oracle.clock.expired:
            lines.append("Try a longer time_limit.")
    return Diagnosis(
        [member.source for member in inquiry.conflict],
        inquiry.alphas,
        inquiry.points,
        "\n".join(lines),
    )


def _members(problem: cp.Problem, model: Model) -> list[Member]:
    events = dict(zip(events_of(problem), model.requirements, strict=True))
    ordinary = iter(model.constraints)
    members: dict[Any, Member] = {}
    for place, c in enumerate(expanded(problem).constraints):
        if isinstance(c, Statement):
            members.setdefault(c, Member(source_of(c), place, events[c], method_of(c)))
        else:
            members.setdefault(c, Member(problem.constraints[place], place, next(ordinary)))
    return list(members.values())


def _is_event(member: Member) -> bool:
    return isinstance(member.rule, Requirement)


class _Inquiry:
    def __init__(self, oracle: Oracle, model: Model, members: list[Member]) -> None:
        self._oracle = oracle
        self._model = model
        self._members = members
        self.conflict: list[Member] = []
        self.alphas: dict[EventConstraint, float | None] = {}
        self.points: dict[EventConstraint, Array] = {}
        self.open: list[str] = []
        # A group with events, integers or nonconvex rows is solved alone. The others are quick
        # together.
        groups = components(members)
        self._apart = [group for group in groups if not self._is_plain(group)]
        self._plain = [member for group in groups if group not in self._apart for member in group]
        self._verdicts: dict[tuple[Member, ...], bool | None] = {}

    @staticmethod
    def _is_plain(members: list[Member]) -> bool:
        model = model_of(rules_of(members))
        return not any(map(_is_event, members)) and model.is_convex and not model.has_integers

    def _is_feasible(self, members: list[Member]) -> bool | None:
        key = tuple(members)
        if key not in self._verdicts:
            self._verdicts[key] = self._oracle.is_feasible(rules_of(members), probes=True)
        return self._verdicts[key]

    def _suspects(self) -> Iterator[list[Member]]:
        """Sets of members, the easier to decide first."""
        yield self._plain
        for group in self._apart:
            convex = [member for member in group if model_of(member.rules).is_convex]
            yield from ([member for member in convex if not _is_event(member)], convex, group)

    def findings(self, has_failed: bool) -> list[str]:
        members = next(
            (members for members in self._suspects() if self._is_feasible(members) is False), None
        )
        if members:
            return self._infeasible(members)
        if all(map(self._is_feasible, [self._plain, *self._apart])):
            return self._feasible(has_failed)
        self.open.append("whether the problem is feasible")
        lines = ["No design was found, and no conflict was proved."]
        for group in (group for group in self._apart if self._is_feasible(group) is None):
            for member in (member for member in group if member.is_for_law):
                others = rules_of(other for other in group if other is not member)
                level = Reach(self._oracle, member, others).greatest_level()[0]
                if level:
                    lines.append(
                        f"The most that {words.name_of(member)} reached under its law is "
                        f"{level:.4g}."
                    )
        reason = self._model.nonconvexity
        if reason:
            lines.append(
                f"The model is not convex, since {reason}. Try another start, set in "
                "Variable.value."
            )
        return lines

    def _feasible(self, has_failed: bool) -> list[str]:
        objective = self._model.objective
        run = (
            None
            if objective.is_constant()
            else self._oracle.solve(rules_of(self._members), objective)
        )
        if run is not None and run.value == -math.inf:
            advice = (
                "Bound one of them, or look for a missing constraint or a wrong sign in the "
                "objective."
            )
            return [
                "Unbounded: the objective improves for ever.",
                *words.runaway_lines(runaways(run)),
                advice,
            ]
        if run is not None and not math.isfinite(run.bound):
            self.open.append("whether the objective is bounded")
        cautious = self._too_cautious()
        if cautious:
            whose = words.listed(
                cautious, lambda m: f'method "{m.method.name}" of {words.name_of(m)}'
            )
            return [
                f"The problem is feasible. Only the conservative {whose} makes it infeasible.",
                'Use ce.solve(problem, "auto"), which is exact.',
            ]
        advice = (
            "The last solve found no design: its method was too cautious, or its time too short. "
            'Try "auto".'
        )
        return ["The problem is feasible.", advice] if has_failed else ["The problem is feasible."]

    def _too_cautious(self) -> list[Member]:
        """The events whose conservative forms are proved to leave no design."""
        for group in self._apart:
            forms: dict[Member, list[Rule]] = {}
            for member in group:
                if member.method is not None and GUARANTEES[member.method.name] == CONSERVATIVE:
                    try:
                        forms[member] = member.form(member.rule)
                    except NotApplicable:
                        self.open.append(f'whether method "{member.method.name}" finds a design')
            rules = [rule for member in group for rule in forms.get(member, member.rules)]
            if forms and self._oracle.is_feasible(rules) is False:
                return list(forms)
        return []

    def _infeasible(self, members: list[Member]) -> list[str]:
        oracle = self._oracle
        self.conflict, unsure = conflict_among(oracle, members)
        if unsure:
            self.open.append(f"whether the conflict needs {words.listed(unsure, words.name_of)}")
        groups = [self._plain, *self._apart]
        home = next(group for group in groups if self.conflict[0] in group)
        verdicts = {self._is_feasible(group) for group in groups if group is not home}
        # Whether the other groups are all feasible; None if that is not known.
        elsewhere = None if None in verdicts and False not in verdicts else False not in verdicts
        remedies = list[str]()
        notes = list[str]()
        for member in filter(_is_event, self.conflict):
            remedies += self._level_and_points(member, home, elsewhere, notes)
        seconds = max(_DETAILS_SECONDS, oracle.clock.elapsed / 2)
        with oracle.clock.at_most(seconds):
            narrowing = Narrowing(
                oracle, self.conflict, [] if oracle.clock.expired else parts_of(home)
            )
            narrowing.drop_bounds()
            narrowing.drop_entries()
        with oracle.clock.at_most(seconds):
            remedies += [
                words.remedy_text(*remedy) for remedy in (narrowing.remedies() if elsewhere else ())
            ]
        lines = self._conflict_lines(narrowing.parts) + notes
        if remedies:
            return [
                *lines,
                "Any one of these changes makes the problem feasible:",
                *words.indented(remedies),
            ]
        more = (
            " There is a further conflict among the other constraints."
            if elsewhere is False
            else ""
        )
        return [
            *lines,
            f"Relax or remove {'one of them' if len(self.conflict) > 1 else 'it'}.{more}",
        ]

    def _conflict_lines(self, parts: list[Part]) -> list[str]:
        count = len(self.conflict)
        total = len(self._members)
        among = f" of the {total:,}" if count < total else ""
        head = f"these {count:,}{among} constraints cannot hold together"
        head = head if count > 1 else "this constraint cannot hold"
        lines = [
            f"Infeasible: {head}.",
            *words.indented([words.member_text(m, parts) for m in self.conflict]),
        ]
        bounds = [part for part in parts if isinstance(part.owner, Bound)]
        if bounds:
            lines.append(f"  with the bounds {words.listed(bounds, words.bound_text)}")
        return lines

    def _level_and_points(
        self, member: Member, home: list[Member], elsewhere: bool | None, notes: list[str]
    ) -> list[str]:
        """Fill in the fields for an event. Returns the remedy, if there is one."""
        oracle = self._oracle
        event = member.source
        name = words.name_of(member)
        domain = member.rule.domain
        others = rules_of(other for other in home if other is not member)
        without = oracle.is_feasible(others)
        if without is False or elsewhere is False:
            self.alphas[event] = None
            notes.append(
                f"No alpha of {name} helps, since the problem is infeasible without it too."
            )
        if without is False:  # Every point would be listed, so the conflict alone counts.
            others = rules_of(m for m in self.conflict if m is not member)
            without = oracle.is_feasible(others)
        if not without:
            self.open.append(f"how often, and where, {name} can hold")
            return []
        reach = Reach(oracle, member, others)
        remedies = []
        if event not in self.alphas:
            level, is_proved = reach.greatest_level() if elsewhere else (0.0, False)
            if is_proved:
                self.alphas[event] = level or None
            else:
                self.open.append(f"the greatest alpha of {name}")
            if level:
                whole = " in every column" if member.rule.circuit.n_roots > 1 else ""
                if is_proved and isinstance(member.source, Statement):
                    whole += ", the most it can have"
                remedies.append(words.level_remedy(member, level) + whole)
        points = reach.unserved_points()
        if points is None:
            self.open.append(f"at which points no design meets {name}")
        else:
            self.points[event] = points
            notes += (
                [words.points_text(member, domain, points)]
                if points.size and domain.size > 1
                else []
            )
        return remedies
