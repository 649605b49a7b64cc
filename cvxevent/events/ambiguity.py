"""Refuse logic that has two meanings.

A constraint with several columns can be read whole, or column by column. Where the two readings
give different problems and the call does not say which, by `each=`, by `axis=` or by wrapping in
`all_of`, that is an error.

Some calls read alike by themselves, as `all_of(a, b)` does. They merge their columns, and the doubt
passes to the call that they stand in: it arises only if that one goes column by column, or has
nothing else to count.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxevent.domains import Interval
from cvxevent.errors import Ambiguous, BadValue
from cvxevent.events.logic import Event
from cvxevent.events.shapes import Shapes, n_combined, operand_factors
from cvxevent.events.views import Factors

_COUNTS = ("any_of", "at_least", "at_most", "exactly")

Columns = tuple[int, ...]


@dataclass(frozen=True)
class _Merge:
    """`call` made one operand of several columns, and did not say so.

    It `could_keep` them if `each=True` would say something there, which it would not in
    `all_of(a)`.
    """

    call: Event
    columns: Columns
    could_keep: bool


def require_one_meaning(shapes: Shapes) -> None:
    reader = _Reader(shapes)
    for node in shapes.order:
        for factors in shapes.factors(node):
            if not node._call.is_list:
                reader.read(node, factors)


class _Reader:
    def __init__(self, shapes: Shapes) -> None:
        self._shapes = shapes
        self._merges: dict[tuple[int, Factors], list[_Merge]] = {}

    def read(self, node: Event, factors: Factors) -> None:
        """Its operands must have been read before."""
        call = node._call
        inner = operand_factors(node, factors)
        parts = [part for operand in call.operands for part in _items(operand)]
        wide = [columns for part in parts if (columns := self._shapes.of(part, inner).columns)]
        merges = [merge for part in parts for merge in self._merges.get((id(part), inner), [])]
        if call.name in _COUNTS and len(parts) == 1 and call.each is None:
            self._require_something_to_count(node, factors, merges)
        if call.each or call.name == "persists":
            self._require_columns_kept(node, factors, merges)
        elif call.each is None and not node._axes:
            self._require_alike(node, inner, wide, merges)
            could_keep = len(parts) > 1 or call.name not in ("all_of", *_COUNTS)
            own = [_Merge(node, columns, could_keep) for columns in wide]
            self._merges[id(node), factors] = list(
                {(m.columns, m.could_keep): m for m in merges + own}.values()
            )
        self._require_possible(node, factors)

    def _require_alike(
        self, node: Event, inner: Factors, wide: list[Columns], merges: list[_Merge]
    ) -> None:
        """For a call that says neither `each` nor `axis`."""
        call = node._call
        if call.name in ("all_of", "throughout") or not wide:
            return
        if call.name == "implies" and not any(
            self._shapes.of(p, inner).columns for p in _items(call.operands[0])
        ):
            differs = False  # It implies all columns if, and only if, it implies each.
        elif call.name == "rolling":
            differs = node._along is not None and node._k != node._along.window
        elif call.name in _COUNTS:
            differs = not call.is_operator and _counts_differ(node)
        else:
            differs = True
        if differs and _line_up(wide):
            raise Ambiguous(_both_spellings(node, max(wide, key=np.prod)))
        merge = next((m for m in merges if m.could_keep and m.columns in wide), None)
        if not differs and merge:
            raise Ambiguous(
                f"{_named(node)} has an operand with {_count(merge.columns)} columns beside "
                f"`{merge.call!r}`, which merges as many. To go column by column, write "
                f"{merge.call._call.name}(..., each=True) inside and {call.name}(..., each=True) "
                "outside. To take both whole, wrap the operand in all_of(...) too."
            )

    def _require_columns_kept(self, node: Event, factors: Factors, merges: list[_Merge]) -> None:
        """For a call that goes column by column, which does not reach into its operands."""
        call = node._call
        columns = self._shapes.of(node, factors).columns
        is_top = call.name == "EventConstraint"
        for merge in merges:
            is_wrapper = is_top and not columns and merge.call._call.name == "all_of"
            if (
                merge.could_keep and (not columns or _line_up([columns, merge.columns]))
            ) or is_wrapper:
                name = merge.call._call.name
                raise Ambiguous(
                    f"{_named(merge.call)} merges the {_count(merge.columns)} columns of its "
                    f"operands, but stands inside {call.name}, which goes column by column. Write "
                    f"{name}(..., each=True) to keep the columns there too, or {name}(..., "
                    "each=False) to take them whole."
                )
        if is_top and not self._shapes.of(node, factors).rest:
            (first, *others) = call.operands
            is_and = (
                isinstance(first, Event)
                and first._call.name == "all_of"
                and first._call.each is None
            )
            if others or (is_and and len(first._operands) > 1):
                raise Ambiguous(
                    f"{_named(node)} has one column, since its items are joined by AND. For one "
                    "requirement per item, stack them as the columns of one constraint, or give "
                    "each its own EventConstraint. For one joint requirement, leave each=True out."
                )

    def _require_something_to_count(
        self, node: Event, factors: Factors, merges: list[_Merge]
    ) -> None:
        """For an OR or a count of one operand."""
        name = node._call.name
        (shape,) = self._shapes.of_operands(node, factors)
        merge = next((m for m in reversed(merges) if m.could_keep or not node._axes), None)
        if merge:
            inner = merge.call._call.name
            raise Ambiguous(
                f"{_named(node)} has one operand, since `{merge.call!r}` merges its "
                f"{_count(merge.columns)} columns. To count the columns, write {inner}(..., "
                f"each=True) inside. To count the whole as one, write {inner}(..., each=False)."
            )
        if node._axes or shape.columns or shape.points <= 1:
            return
        is_trivial = isinstance(node._k, int) and node._k > (name != "at_most")
        if is_trivial or any(isinstance(factor, Interval) for factor in factors):
            along = (
                f"{name}(..., axis=0)"
                if len(factors) == 1
                else "ce.throughout(event, product, axis, alpha)"
            )
            raise Ambiguous(
                f"{_named(node)} has only 1 operand at each point, since its {shape.points} "
                f"entries are the points. To count along them, write {along}. To ask it of each "
                f"point alone, write {name}(..., each=True)."
            )

    def _require_possible(self, node: Event, factors: Factors) -> None:
        if node._call.name not in ("at_least", "exactly") or not isinstance(node._k, int):
            return
        count = n_combined(node, self._shapes.of_operands(node, factors))
        if node._k > count and node._axes:
            raise BadValue(
                f"{_named(node)} asks for {node._k} entries, and that axis has only {count}. "
                "Lower k, or change axis."
            )
        if node._k > count:
            raise BadValue(
                f"{_named(node)} asks for {node._k} operands and has only {count}, so it can "
                "never hold. Lower k; a constraint of shape (N, m) counts as m operands, and an "
                "event as one unless it was made with each=True."
            )


def _items(operand: Any) -> list[Any]:
    """A list stands for the AND of its items, and says nothing of their columns."""
    return operand._operands if isinstance(operand, Event) and operand._call.is_list else [operand]


def _counts_differ(node: Event) -> bool:
    """Whether pooling the columns differs from counting in each column, and the latter can be
    meant.
    """
    n_operands = len(node._operands)
    if n_operands == 1 or not isinstance(node._k, int):
        return n_operands > 1
    return node._k > 0 and (node._kind == "at_most" or node._k <= n_operands)


def _line_up(shapes: Sequence[Columns]) -> bool:
    """Whether the axes of each are among those of the widest, so that the columns could go
    together.
    """
    widest = max(shapes, key=np.prod)

    def is_within(columns: Columns) -> bool:
        remaining = iter(widest)
        return all(length in remaining for length in columns)

    return all(map(is_within, shapes))


def _both_spellings(node: Event, columns: Columns) -> str:
    name = node._call.name
    count = _count(columns)
    whole = {
        "not_": "ask that at least one column fails",
        "rolling": "ask that all columns hold at the same points",
        **dict.fromkeys(_COUNTS, "pool all entries of all operands"),
    }.get(name, "take each side whole, as the AND of its columns")
    wrapping = " An operand inside all_of(...) counts as one." if name in _COUNTS else ""
    return (
        f"{_named(node)} can be read in two ways, since it has {count} columns. Write {name}(..., "
        f"each=True) to go column by column, or {name}(..., each=False) to {whole}.{wrapping}"
    )


def _count(columns: Columns) -> str:
    return " × ".join(map(str, columns))


def _named(node: Event) -> str:
    """A call with its line, which may be far from that of the EventConstraint."""
    site = node._call.site
    return f"`{node!r}`" if site is None else f"`{node!r}` ({site[0]}, line {site[1]})"
