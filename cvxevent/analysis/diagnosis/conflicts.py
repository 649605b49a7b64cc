"""Irreducible conflicts, by deletion in halves (Chinneck 2008; Junker 2004) from the support of a
Farkas certificate (Gleeson and Ryan 1990)."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import cvxpy as cp
import numpy as np

from cvxevent.analysis.diagnosis.oracle import Member, Oracle, Rule, holds, model_of, rules_of
from cvxevent.arrays import Array
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.trees import as_rows, flat, linked

Item = TypeVar("Item")

# A multiplier under this share of the largest is a solver's noise.
_PRICED = 1e-8
# So many items are tried one at a time.
_FEW = 4


def components(members: Sequence[Member]) -> list[list[Member]]:
    """The groups that share no variable."""
    groups: dict[int, list[Member]] = {}
    for member, label in zip(
        members, linked([member.variables for member in members]).tolist(), strict=True
    ):
        groups.setdefault(label, []).append(member)
    return list(groups.values())


def deletion_filter(
    items: Sequence[Item],
    is_feasible: Callable[[list[Item]], bool | None],
    oracle: Oracle,
    most: float = math.inf,
) -> tuple[list[Item], list[Item]]:
    """Of infeasible items: a subset that is still infeasible, and those in it that are not shown to
    be needed.

    It stops early once more than `most` are needed.
    """
    kept = dict(enumerate(items))
    needed = set[int]()
    # Each group comes with the one whose removal, if it succeeds, shows that this one cannot go as
    # well.
    groups: list[tuple[range, range | None]] = [(range(len(items)), None)]
    if len(items) <= _FEW:
        groups = [(range(i, i + 1), None) for i in range(len(items))]
    while groups and len(needed) <= most and not oracle.clock.expired:
        group, sibling = groups.pop()
        is_known = sibling is not None and not any(i in kept for i in sibling)
        verdict = is_known or is_feasible([item for i, item in kept.items() if i not in group])
        if verdict is False:
            kept = {i: item for i, item in kept.items() if i not in group}
        elif len(group) > 1:
            first = group[: len(group) // 2]
            second = group[len(group) // 2 :]
            groups += [(second, first if verdict else None), (first, None)]
        elif verdict:
            needed.add(group[0])
    return list(kept.values()), [item for i, item in kept.items() if i not in needed]


def farkas_support(oracle: Oracle, rules: Sequence[Rule]) -> list[Array] | None:
    """The flat entries of each constraint that hold back the least common slack.

    That is only a guess at a conflict.
    """
    model = model_of(rules)
    if model.requirements or not model.is_convex or model.has_integers:
        return None
    slack = cp.Variable(nonneg=True)
    eased = [[flat(h) <= slack for h in as_rows(c)] for c in model.constraints]
    cones = [c for c, rows in zip(model.constraints, eased, strict=True) if not rows]
    best = oracle.solve([*cones, *(row for rows in eased for row in rows)], slack, gap=1e-4).best
    if best is None or best.duals is None:
        return None
    duals = best.duals()
    prices = [np.ravel(sum(np.abs(duals[row.id]) for row in rows)) for rows in eased]
    least = _PRICED * max(price.max() for price in prices)
    return [
        np.flatnonzero(p > least) if rows else np.arange(1)
        for p, rows in zip(prices, eased, strict=True)
    ]


def additive_filter(
    oracle: Oracle, given: list[Rule], items: Sequence[Item], rules_in: Callable[[Item], list[Rule]]
) -> list[Item]:
    """Of items that are infeasible beside the `given` rules, a subset that is too (Tamiz, Mardle
    and Jones 1996).

    Each design that is found shows which items to add, so one that never binds costs no solve.
    """
    chosen: list[int] = []
    while True:
        rules = [*given, *(rule for i in chosen for rule in rules_in(items[i]))]
        verdict = oracle.is_feasible(rules)
        if verdict is False:
            return [items[i] for i in sorted(chosen)]
        if verdict is None:
            return list(items)
        settled = set(map(id, model_of(rules).variables))
        broken = {}
        for i in sorted(set(range(len(items))) - set(chosen)):
            variables = model_of(rules_in(items[i])).variables
            design = oracle.design.filled(variables)
            if not all(holds(rule, design) for rule in rules_in(items[i])):
                broken[i] = -sum(id(v) in settled for v in variables) / max(len(variables), 1)
        chosen += sorted(broken, key=broken.__getitem__)[: len(chosen) + 2]
        if not broken or len(chosen) == len(items):
            return list(items)


def conflict_among(oracle: Oracle, members: list[Member]) -> tuple[list[Member], list[Member]]:
    """As `deletion_filter`, for members that are proved infeasible."""
    rules = rules_of(members)
    support = farkas_support(oracle, rules) if len(rules) == len(members) else None
    if support:
        guess = [member for member, entries in zip(members, support, strict=True) if entries.size]
        if len(guess) < len(members) and oracle.is_feasible(rules_of(guess)) is False:
            members = guess
    elif len(members) > _FEW:
        events_first = sorted(members, key=lambda member: not isinstance(member.rule, Requirement))
        members = sorted(
            additive_filter(oracle, [], events_first, lambda m: m.rules), key=lambda m: m.place
        )
    return deletion_filter(members, lambda subset: oracle.is_feasible(rules_of(subset)), oracle)
