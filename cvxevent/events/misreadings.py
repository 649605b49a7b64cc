"""Warn of logic that a reader could well mean in another way than it is read."""

from collections import Counter
from collections.abc import Sequence

from cvxevent.errors import BadValue, warn
from cvxevent.events.logic import Event

_COUNTS = ("any_of", "at_least", "at_most", "exactly")
_OF_TWO = ("xor", "implies", "iff")


def check_reading(event: Event, widths: Sequence[int]) -> None:
    """`widths` has the number of columns of each operand, as the call was written."""
    call, k = event._call, event._k
    count = len(widths) if call.each else sum(widths)
    is_impossible = call.name in ("at_least", "exactly") and k is not None and k > count
    if call.each is not False and call.name in _COUNTS and call.has_list:
        _warn(
            event,
            f"has a list beside another operand, and each item of it was read as an operand of {call.name} itself. "
            f"If the items must hold together, write {call.name}(all_of(a, b), all_of(c, d)). To keep this reading, "
            "unpack the list or pass each=False; each=True is for logic column by column.",
        )
    elif call.each is None and call.name in _COUNTS + _OF_TWO:
        shared = [width for width, times in Counter(widths).items() if width > 1 and times > 1]
        explicit = f"Write {call.name}(..., each=True) to go column by column, or {call.name}(..., each=False) to keep"
        if shared and call.name in _OF_TWO:
            _warn(event, f"takes each side whole, as the AND of its {shared[0]} columns. {explicit} this.")
        elif shared:
            _warn(event, f"pools the columns of its operands, as one list of {count} operands. {explicit} this.")
        elif is_impossible or (call.name == "at_least" and k == 0) or (call.name == "at_most" and (k or 0) >= count):
            _warn(
                event,
                f"{'never' if is_impossible else 'always'} holds, since it counts {count} operand{'s' * (count > 1)}. "
                "An event is one operand, unless it was made with each=True, as in not_(x == 0, each=True). "
                f"Write {call.name}(..., each=False) to keep this.",
            )
    if is_impossible:
        raise BadValue(
            f"`{event!r}` asks for {k} operands and has only {count}, so it can never hold. Lower k; a constraint "
            "of shape (N, m) counts as m operands, and an event as one unless it was made with each=True."
        )


def _warn(event: Event, text: str) -> None:
    warn(f"`{event!r}` {text}", event._call.site)
