"""Events as users write them.

How many operands a constraint holds is settled later, by the domain.
"""

from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array, clean_array, fraction, whole_number
from cvxevent.domains.base import Domain, axis_position
from cvxevent.errors import NOT_A_NUMBER, Ambiguous, BadType, BadValue, Site, caller
from cvxevent.events.operands import as_atom, as_axes, as_count, is_group
from cvxevent.expressions.trees import show
from cvxevent.labels import Labels

MAX_DEPTH = 10_000
# Printing shows so many levels, and so many operands at each.
_SHOWN_DEPTH = 3
_SHOWN_OPERANDS = 4

Count: TypeAlias = int | Array | cp.Expression
Axes = int | tuple[int, ...] | None


@dataclass(frozen=True, eq=False)
class Call:
    """A call of a logic function as it was written, for printing it and for asking whether it has
    one meaning.
    """

    name: str
    operands: list[Any]
    each: bool | None
    site: Site | None = None
    is_operator: bool = False  # It is `a | b`, which takes a constraint whole.
    is_list: bool = False  # It is a list that stands for its AND.


@dataclass(frozen=True, eq=False)
class Along:
    """The arguments of `throughout`, `rolling` and `persists`."""

    domain: Domain
    axis: int
    alpha: float = 1.0
    window: int = 0
    is_cyclic: bool = False
    # Of `persists`, for all columns or for each: the least length of a run, and that of the one
    # before the first point.
    lengths: Array | int = 0
    before: Array | int = 0
    # For each of those that has labels: its name, its length and them.
    labels: tuple[tuple[str, int, Any], ...] = ()


class _EventType(type):
    def __repr__(cls) -> str:
        # CVXPY's refusal of an event among a Problem's constraints prints nothing but its type.
        return (
            "<class 'cvxevent.Event'>, which becomes a constraint as ce.EventConstraint(event, "
            "domain, alpha)"
        )


class Event(metaclass=_EventType):
    """A logical combination of CVXPY constraints. Build one with `all_of`, `at_least` and the like.

    Events combine with `&`, `|`, `^` and `~`; a raw constraint may stand on either side.
    Printing one says in words how it is read.
    """

    __array_ufunc__ = None
    __pandas_priority__ = 5000  # So `series & event` is left to the event.

    def __init__(
        self,
        kind: str,
        operands: tuple[Any, ...],
        k: Any = None,
        each: bool | None = None,
        axis: Axes = None,
    ) -> None:
        if not isinstance(each, bool | np.bool_ | None):
            raise BadType(f"each must be True or False, not {each!r}.")
        self._kind = kind
        self._each = bool(each)
        self._axes = as_axes(axis)
        self._k: Count | None = (
            as_count(k, kind) if kind in ("at_least", "at_most", "exactly", "rolling") else None
        )
        self._k_labels = Labels.of(k)[0]
        groups = [
            _flatten(operand) for operand in _side_by_side(operands, keep_lists=bool(self._axes))
        ]
        self._operands = [operand for group in groups for operand in group]
        if not self._operands:
            raise BadValue(f"{kind}() has no operands. Give it at least one constraint or event.")
        if self._axes and each:
            raise BadValue(
                f"{kind}() got both each=True and axis={axis}. Combine the operands column by "
                f"column first, and then reduce: {kind}(..., all_of(a, b, each=True), "
                f"axis={axis})."
            )
        if self._axes and any(len(group) > 1 for group in groups):
            raise BadValue(
                f"{kind}() got a list and axis={axis}, which is an axis of each operand and not "
                f"of the list. To go across the list, write {kind}(..., a, b, each=True); to pool "
                "their entries, unpack it with *."
            )
        if kind != "all_of" and len(groups) > 1 and any(len(group) > 1 for group in groups):
            raise Ambiguous(
                f"{kind}() got a list beside another operand. If its items must hold together, "
                f"write {kind}(..., all_of(a, b), all_of(c, d)). If each is an operand of its "
                "own, unpack the list with *."
            )
        self._call = Call(kind, self._operands, None if each is None else self._each, caller())
        self._along: Along | None = None
        self._depth: int = 1 + max(getattr(operand, "_depth", 0) for operand in self._operands)
        if self._depth > MAX_DEPTH:
            raise BadValue(
                f"This event is nested more than {MAX_DEPTH:,} levels deep. "
                "Pass many operands at once, as in all_of(*operands), rather than chaining & or |."
            )

    @property
    def _has_columns(self) -> bool:
        """Whether it stands where a constraint with columns can, and not as one operand."""
        return self._each or bool(self._axes) or self._kind == "persists"

    def __and__(self, other: Any) -> "Event":
        return all_of(self, other, each=_is_entrywise(self, other))

    def __rand__(self, other: Any) -> "Event":
        return all_of(other, self, each=_is_entrywise(self, other))

    def __or__(self, other: Any) -> "Event":
        return _either(self, other)

    def __ror__(self, other: Any) -> "Event":
        return _either(other, self)

    def __xor__(self, other: Any) -> "Event":
        return xor(self, other, each=_is_entrywise(self, other))

    def __rxor__(self, other: Any) -> "Event":
        return xor(other, self, each=_is_entrywise(self, other))

    def __invert__(self) -> "Event":
        return not_(self, each=_is_entrywise(self))

    def __bool__(self) -> bool:
        raise BadType(
            "An event has no truth value, so Python's `and`, `or`, `not` and `if` cannot take it. "
            "Write a & b, a | b and ~a, or ce.all_of(a, b), ce.any_of(a, b) and ce.not_(a)."
        )

    def _refuse_arithmetic(self, *_: Any) -> Any:
        raise BadType(NOT_A_NUMBER.format(f"`{self!r}`"))

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __matmul__ = __rmatmul__ = (
        _refuse_arithmetic
    )
    __truediv__ = __rtruediv__ = __neg__ = __le__ = __ge__ = __lt__ = __gt__ = __float__ = (
        _refuse_arithmetic
    )

    def __repr__(self) -> str:
        return self._code(_SHOWN_DEPTH)

    def __str__(self) -> str:
        return self._words(_SHOWN_DEPTH)

    def _code(self, depth: int) -> str:
        call = self._call
        parts = [] if self._k is None or call.name != self._kind else [_count_text(self._k)]
        shown = call.operands[:_SHOWN_OPERANDS] if depth else []
        parts += [op._code(depth - 1) if isinstance(op, Event) else show(op) for op in shown]
        if len(shown) < len(call.operands):
            parts.append("...")
        if self._each:
            parts.append("each=True")
        if self._axes:
            parts.append(f"axis={self._axis_text}")
        return f"{call.name}({', '.join(parts)})"

    @property
    def _axis_text(self) -> str:
        return str(self._axes[0] if len(self._axes) == 1 else self._axes)

    def _words(self, depth: int) -> str:
        call = self._call
        along = self._along
        is_count = call.name in _COUNTS and not self._each
        shown = call.operands[:_SHOWN_OPERANDS] if depth else []
        parts = [_operand_words(op, depth - 1, self._has_columns, is_count) for op in shown]
        parts += ["..."] * (len(call.operands) - len(shown))
        if along is not None and self._each:
            parts[0] = f"column by column, {parts[0]}"
        if along is not None and self._kind == "persists":
            lengths = _count_text(along.lengths)
            return (
                f"once {parts[0]} turns true, it stays so for {lengths} points along axis "
                f"{along.axis}"
            )
        if along is not None and along.window:
            return (
                f"{parts[0]} at {self._k} or more of the last {along.window} points along axis "
                f"{along.axis}"
            )
        if along is not None:
            return f"{parts[0]} on {100 * along.alpha:g}% of axis {along.axis} of {along.domain!r}"
        if call.name in _COUNTS:
            text = (
                f"{_COUNTS[call.name].format(_count_text(self._k))} of "
                f"[{'; '.join(parts[: len(shown) + 1])}]"
            )
        else:
            text = _CONNECTIVES[call.name].format(*parts)
        if self._axes:
            return f"along axis {self._axis_text}, {text}"
        return f"column by column, {text}" if self._each else text


_COUNTS = {
    "all_of": "all", "any_of": "at least one", "at_least": "at least {}", "at_most": "at most {}",
    "exactly": "exactly {}",
}  # fmt: skip
_CONNECTIVES = {
    "not_": "not {}", "xor": "either {} or {}, but not both", "implies": "if {} then {}",
    "iff": "{} if and only if {}",
}  # fmt: skip


def _count_text(k: Count | None) -> str:
    return (
        show(cp.Expression.cast_to_const(k))
        if isinstance(k, np.ndarray | cp.Expression)
        else str(k)
    )


def _operand_words(operand: Any, depth: int, is_entrywise: bool, is_count: bool) -> str:
    is_event = isinstance(operand, Event)
    text = f"({operand._words(depth)})" if is_event else f"`{show(operand)}`"
    if is_entrywise or not (operand._has_columns if is_event else operand.size > 1):
        return text
    # Whether these are points or columns depends on the domain.
    if not is_event and operand.ndim == 1:
        return (
            f"{text} ({'each entry an operand' if is_count else 'in all entries'}, unless they "
            "are the points)"
        )
    return f"each column of {text} as an operand" if is_count else f"all columns of {text}"


def _flatten(operand: Any) -> list[Any]:
    if is_group(operand):
        return [checked for item in operand for checked in _flatten(item)]
    if isinstance(operand, cp.Expression) and type(operand).__name__ in _FROM_CVXPY:
        return [_FROM_CVXPY[type(operand).__name__](*operand.args, each=operand.size > 1 or None)]
    return [operand if isinstance(operand, Event) else as_atom(operand)]


def _side_by_side(operands: tuple[Any, ...], keep_lists: bool) -> tuple[Any, ...]:
    """A list that is the only operand is the operands themselves."""
    while len(operands) == 1 and is_group(operands[0]) and not keep_lists:
        operands = tuple(operands[0])
    return operands


def _is_entrywise(*operands: Any) -> bool | None:
    """An operator goes column by column beside an event that has columns, and otherwise does not
    say.
    """
    return any(isinstance(operand, Event) and operand._has_columns for operand in operands) or None


def _either(a: Any, b: Any) -> Event:
    each = _is_entrywise(a, b)
    a = _single(a, each)
    b = _single(b, each)
    event = any_of(_one(a, each), _one(b, each), each=each)
    event._call = replace(event._call, operands=[a, b], is_operator=True)
    return event


def _single(operand: Any, each: bool | None) -> Any:
    """One constraint or event: a list stands for its AND."""
    items = _flatten(operand)
    if len(items) == 1:
        return items[0]
    event = all_of(items, each=bool(each))
    event._call = replace(event._call, is_list=True)
    return event


def _one(operand: Any, each: bool | None) -> Any:
    """Unless the logic goes column by column, the operand with one column."""
    return operand if each else whole(operand)


def whole(operand: Any) -> Event:
    """The AND of all the columns of an event, a constraint or a list."""
    return (
        operand
        if isinstance(operand, Event) and not operand._has_columns
        else all_of(operand, each=False)
    )


def by_column(operand: Any) -> Event:
    """What `EventConstraint(operand, each=True)` asks of each column: a list is its AND, column by
    column.
    """
    event = all_of(operand, each=True)
    return _written(event, "EventConstraint", event._operands, True)


def _written(event: Event, name: str, operands: list[Any], each: bool | None) -> Event:
    event._call = Call(name, operands, None if each is None else bool(each), event._call.site)
    return event


def all_of(*ops: Any, each: bool | None = None, axis: Axes = None) -> Event:
    """Every operand holds.

    A constraint of shape (N, k) is k operands, one per column. With `each=True` it is one operand,
    the operands are combined column by column, and the result has k columns. So it is in every
    logic function, and where the two readings give different problems, `each` must be given. With
    `axis`, the entries along that axis of the operand are combined, and the result has its other
    axes. On a domain of one factor, `axis=0` is along the points.
    """
    return Event("all_of", ops, None, each, axis)


def any_of(*ops: Any, each: bool | None = None, axis: Axes = None) -> Event:
    """At least one operand holds; with `each=True`, in each column; with `axis`, along it."""
    return Event("any_of", ops, None, each, axis)


def at_least(k: Any, *ops: Any, each: bool | None = None, axis: Axes = None) -> Event:
    """At least `k` of the operands hold; with `each=True`, in each column; with `axis`, along it.

    `k` is a whole number, an array with one per result, a Parameter, or an affine expression of
    variables.
    """
    return Event("at_least", ops, k, each, axis)


def at_most(k: Any, *ops: Any, each: bool | None = None, axis: Axes = None) -> Event:
    """At most `k` of the operands hold. The arguments are those of `at_least`."""
    return Event("at_most", ops, k, each, axis)


def exactly(k: Any, *ops: Any, each: bool | None = None, axis: Axes = None) -> Event:
    """Exactly `k` of the operands hold. The arguments are those of `at_least`."""
    return Event("exactly", ops, k, each, axis)


def not_(a: Any, *, each: bool | None = None) -> Event:
    """`a` does not hold.

    Of several columns, each is negated with `each=True`, and one fails with `each=False`.
    """
    a = _single(a, each)
    return _written(Event("not_", (_one(a, each),), each=each), "not_", [a], each)


def xor(a: Any, b: Any, *, each: bool | None = None) -> Event:
    """One of `a` and `b` holds, and the other does not: whole with `each=False`, or in each
    column.
    """
    a = _single(a, each)
    b = _single(b, each)
    return _written(exactly(1, _one(a, each), _one(b, each), each=each), "xor", [a, b], each)


def implies(a: Any, b: Any, *, each: bool | None = None) -> Event:
    """Where `a` holds, so does `b`: whole with `each=False`, or in each column."""
    a = _single(a, each)
    b = _single(b, each)
    return _written(
        any_of(not_(a, each=bool(each)), _one(b, each), each=each), "implies", [a, b], each
    )


def iff(a: Any, b: Any, *, each: bool | None = None) -> Event:
    """`a` and `b` both hold, or neither does: whole with `each=False`, or in each column."""
    a = _single(a, each)
    b = _single(b, each)
    return _written(not_(xor(a, b, each=bool(each)), each=each), "iff", [a, b], each)


def _odd(*ops: Any, each: bool | None) -> Event:
    return reduce(partial(xor, each=each), ops)


# CVXPY's own logic on boolean variables, as `~switch` makes it.
_FROM_CVXPY: dict[str, Any] = {"Not": not_, "And": all_of, "Or": any_of, "Xor": _odd}


def throughout(
    event: Any, product: Domain, axis: int = 0, alpha: float = 1, *, each: bool | None = None
) -> Event:
    """`event`, which is over `product`, holds on a share `alpha` of factor `axis`, by that factor's
    weights.

    The result is an event over the remaining factor, or over the product of the remaining ones. As
    in an EventConstraint, the columns hold together; with `each=True`, each has its own share, and
    the result has them all.
    """
    along = Along(
        product, _axis_of(product, axis, "throughout(event, product)"), fraction(alpha, "alpha")
    )
    return _over(along, "throughout", event, None, each)


def rolling(
    event: Any,
    domain: Domain,
    window: int,
    at_least: int = 1,
    axis: int = 0,
    *,
    each: bool | None = None,
    cyclic: bool = False,
) -> Event:
    """At each point, `event` holds at `at_least` of the last `window` points along factor `axis`,
    itself included.

    It is true where the window is not yet full; if `cyclic`, the last points come before the first
    instead. The result is an event over the same domain. Of several columns, each has its own
    window with `each=True`, and they must hold at the same points with `each=False`.
    """
    axis = _axis_of(domain, axis, "rolling(event, domain, window)")
    window = whole_number(window, "window", 1)
    at_least = whole_number(at_least, "at_least", 1)
    if at_least > window:
        raise BadValue(
            f"at_least={at_least} is more than the window of {window} points. Lower it, or widen "
            "the window."
        )
    if window > domain.shape[axis]:
        raise BadValue(
            f"A window of {window} points is never full, since axis {axis} of {domain!r} has "
            f"{domain.shape[axis]}. The window counts points, not units of time."
        )
    return _over(
        Along(domain, axis, window=window, is_cyclic=_flag(cyclic)),
        "rolling",
        event,
        at_least,
        each,
    )


def persists(
    event: Any, domain: Domain, points: Any, axis: int = 0, *, before: Any = 0, cyclic: bool = False
) -> Event:
    """Wherever `event` turns true along factor `axis`, it stays true for `points` points, or to the
    end.

    The result is an event over the same domain, which fails at the first point of each run that is
    too short. It goes column by column, so each unit has its own runs.

    Parameters
    ----------
    points : a whole number, or one for each column.
    before : for how many points the event had been true before the first; likewise. With 0, being
        true at the first point counts as turning true.
    cyclic : the first point follows the last, as round the clock.
    """
    axis = _axis_of(domain, axis, "persists(event, domain, points)")
    lengths = _per_column(points, "points", 1)
    history = _per_column(before, "before", 0)
    if _flag(cyclic) and np.any(history):
        raise BadValue(
            f"before={before} cannot go with cyclic=True, where the last points come before. "
            "Leave one out."
        )
    given = (("points", points), ("before", before))
    labels = tuple(
        (name, len(values), found)
        for name, values in given
        if (found := Labels.of(values)[0]) is not None
    )
    window = min(int(np.max(lengths)), domain.shape[axis])
    result = Event("persists", (_single(event, each=True),))
    result._along = Along(domain, axis, 1.0, window, bool(cyclic), lengths, history, labels)
    return result


def _per_column(given: Any, what: str, least: int) -> Array | int:
    if isinstance(given, cp.Expression) or not np.ndim(given):
        return whole_number(given, what, least)
    values = clean_array(given, what)
    for value in np.unique(values).tolist():
        whole_number(value, f"Each entry of {what}", least)
    return values.astype(int)


def _flag(cyclic: Any) -> bool:
    if not isinstance(cyclic, bool | np.bool_):
        raise BadType(f"cyclic must be True or False, not {cyclic!r}.")
    return bool(cyclic)


def _over(along: Along, name: str, operand: Any, k: int | None, each: bool | None) -> Event:
    operand = _single(operand, each)
    result = _written(Event(name, (_one(operand, each),), k, each), name, [operand], each)
    result._along = along
    return result


def children_first(event: Event) -> list[Event]:
    """The distinct events under `event`. No recursion, since a chain of `&` can be very deep."""
    found = {id(event): event}
    stack = [event]
    while stack:
        for op in stack.pop()._operands:
            if isinstance(op, Event) and id(op) not in found:
                found[id(op)] = op
                stack.append(op)
    return sorted(found.values(), key=lambda node: node._depth)


def _axis_of(domain: Any, axis: int, usage: str) -> int:
    if not isinstance(domain, Domain):
        raise BadType(
            f"The second argument of {usage} must be a domain, not {type(domain).__name__}."
        )
    return axis_position(domain, axis)
