"""The parts of a diagnosis in the user's own names, and at a length that does not grow with the
model.
"""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxevent.analysis.diagnosis.entries import Bound, Part
from cvxevent.analysis.diagnosis.oracle import Member
from cvxevent.arrays import Array
from cvxevent.domains import Samples
from cvxevent.domains.base import Domain, label_of_point
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.trees import show
from cvxevent.numbers.expansion import as_level
from cvxevent.numbers.number import UP

_SHOWN = 5
_LINES = 10
_DIGITS = 4


def listed(items: Sequence[Any] | Array, text_of: Callable[[Any], str] = str) -> str:
    more = f" and {len(items) - _SHOWN:,} more" if len(items) > _SHOWN else ""
    return ", ".join(map(text_of, items[:_SHOWN])) + more


def indented(lines: Sequence[str]) -> list[str]:
    more = [f"and {len(lines) - _LINES:,} more"] if len(lines) > _LINES else []
    return [f"  {line}" for line in [*lines[:_LINES], *more]]


def rounded(number: float, way: Callable[[float], int], digits: int = _DIGITS) -> str:
    """To a few digits, on the side where it still holds."""
    unit = 10.0 ** (math.floor(math.log10(number)) + 1 - digits) if number > 0 else 1.0
    return f"{way(round(number / unit, 10 - digits)) * unit:.{digits + 2}g}"


def level_text(level: float) -> str:
    return rounded(level, math.floor, _DIGITS + int(-math.log10(max(1 - level, 1e-5))) // 2)


def level_remedy(member: Member, level: float) -> str:
    """How to ask for that level, in the terms in which the user wrote the member."""
    name = name_of(member)
    bound = as_level(member.source)
    if bound is None:
        return f"set alpha of {name} to {level_text(level)}"
    _, push, _ = bound
    if push == UP:
        return f"let the probability in {name} be as low as {level_text(level)}"
    return f"let the probability in {name} be as high as {rounded(1 - level, math.ceil)}"


def name_of(member: Member) -> str:
    if isinstance(member.rule, Requirement) and member.rule.name != "the event":
        return member.rule.name
    return f'"{member.source.label}"' if member.source.label else f"constraints[{member.place}]"


def _entry(entry: int, shape: tuple[int, ...]) -> str:
    return (
        f"[{', '.join(map(str, np.unravel_index(entry, shape, order='F')))}]"
        if math.prod(shape) > 1
        else ""
    )


def member_text(member: Member, parts: Sequence[Part]) -> str:
    rule = member.rule
    if isinstance(rule, Requirement):
        text = repr(rule.graph.event)
        shape = rule.graph.shape
        kind = "column"
        text = f"{text[:117]}..." if len(text) > 120 else text
        if rule.domain.size > 1:
            text += (
                ", with alpha = "
                f"{show(rule.alpha) if rule.has_variable_level else listed(np.unique(rule.levels))}"
            )
    else:
        text = show(member.source).removeprefix(f"{member.source.label}: ")
        shape = rule.shape
        kind = "entry"
    for part in parts:
        if part.owner is member and not (part.is_whole or member.is_for_law):
            kinds = (
                kind if len(part.entries) == 1 else {"entry": "entries", "column": "columns"}[kind]
            )
            text += f", in {kinds} {listed(part.entries, lambda entry: _entry(entry, shape))}"
    text = re.sub(r"\b\d+\.\d+\b", lambda number: f"{float(number[0]):.8g}", text)
    return f"{name_of(member)}: {text}"


def bound_text(part: Part) -> str:
    bound = part.owner
    assert isinstance(bound, Bound)
    name = bound.variable.name()
    sign = "<=" if bound.is_upper else ">="
    values = bound.values
    if part.is_whole and np.ptp(values) == 0:
        return f"{name} {sign} {values[0]:g}"
    return listed(
        part.entries,
        lambda entry: f"{name}{_entry(entry, bound.variable.shape)} {sign} {values[entry]:g}",
    )


def remedy_text(part: Part, amount: float) -> str:
    by = rounded(amount, math.ceil)
    owner = part.owner
    if isinstance(owner, Bound):
        verb, end = ("raise", "upper") if owner.is_upper else ("lower", "lower")
        return f"{verb} the {end} bound of {owner.variable.name()} by {by}"
    return f"relax {name_of(owner)} by {by}"


def points_text(member: Member, domain: Domain, points: Array) -> str:
    kind = "samples" if isinstance(domain, Samples) else "points"
    which = listed(points, lambda point: label_of_point(domain, int(point)))
    return (
        f"No design meets {name_of(member)} at {len(points):,} of its {domain.size:,} {kind}: "
        f"{which}."
    )


def runaway_lines(steps: Sequence[tuple[cp.Variable, Array]]) -> list[str]:
    def line(variable: cp.Variable, entries: Array, way: str) -> str:
        if len(entries) == variable.size:
            return f"{variable.name()} {way}"
        return (
            f"{listed(entries, lambda entry: variable.name() + _entry(entry, variable.shape))} "
            f"{way}"
        )

    ways = (1, "can rise without limit"), (-1, "can fall without limit")
    moves = [
        (v, np.flatnonzero(sign * step.ravel(order="F") > 0), way)
        for v, step in steps
        for sign, way in ways
    ]
    return indented([line(*move) for move in moves if move[1].size])
