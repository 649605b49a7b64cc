"""Warn of logic that a reader could well mean in another way than it is read."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxevent.errors import BadValue, warn
from cvxevent.events.atoms import Atom
from cvxevent.events.logic import Event
from cvxevent.expressions.leaves import axes_in
from cvxevent.expressions.maps import MOVERS, PRODUCTS, kind_of
from cvxevent.expressions.trees import nodes, show

_COUNTS = ("any_of", "at_least", "at_most", "exactly")
_OF_TWO = ("xor", "implies", "iff")


def check_reading(event: Event, width_of: Callable[[Any], int], count: int) -> None:
    """`width_of` gives the number of columns of an event or a constraint, and `count` is how many a result combines."""
    call, widths = event._call, [width_of(op) for op in event._call.operands]
    k = int(np.max(event._k)) if isinstance(event._k, int | np.ndarray) else None
    is_impossible = call.name in ("at_least", "exactly") and isinstance(event._k, int) and event._k > count
    if call.each:
        _check_inner_calls(event, width_of)
    if call.each is not False and call.name in _COUNTS and call.has_list:
        _warn(
            event,
            f"has a list beside another operand, and each item of it was read as an operand of {call.name} itself. "
            f"If the items must hold together, write {call.name}(all_of(a, b), all_of(c, d)). To keep this reading, "
            "unpack the list or pass each=False; each=True is for logic column by column.",
        )
    elif call.each is None and call.name in _COUNTS + _OF_TWO and not event._axes:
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
    if is_impossible and event._axes:
        raise BadValue(f"`{event!r}` asks for {k} entries, and that axis has only {count}. Lower k, or change axis.")
    if is_impossible:
        raise BadValue(
            f"`{event!r}` asks for {k} operands and has only {count}, so it can never hold. Lower k; a constraint "
            "of shape (N, m) counts as m operands, and an event as one unless it was made with each=True."
        )


def _check_inner_calls(outer: Event, width_of: Callable[[Any], int]) -> None:
    """each=True does not reach into the operands."""
    meant, stack, seen = width_of(outer), list(outer._call.operands), set()
    if outer._call.name == "EventConstraint" and meant == 1 and len(stack) > 1:
        _warn(
            outer,
            "has one column, since a list is the AND of its items, column by column. For one requirement per item, "
            "stack them as the columns of one constraint, or give each its own EventConstraint.",
        )
    while stack:
        inner = stack.pop()
        if not isinstance(inner, Event) or id(inner) in seen or inner._call.each is not None or inner._along:
            continue
        seen.add(id(inner))
        name, widths = inner._call.name, [width_of(op) for op in inner._call.operands]
        # With each=True, all_of or a count of one operand would say nothing, so nobody means that.
        pools = not inner._axes and (len(widths) > 1 or name == "not_")
        if pools and (width := max(widths)) > 1 and meant in (1, width) and set(widths) <= {1, width}:
            _warn(
                inner,
                f"takes the {width} columns of its operands together, though it stands inside "
                f"{outer._call.name}(..., each=True). Write {name}(..., each=True) to go column by column there too, "
                f"or {name}(..., each=False) to keep this.",
            )
        elif not inner._axes:
            stack += inner._call.operands


def check_reductions(atoms: Sequence[Atom], points: Any) -> None:
    """Warn of an atom that is the same at every point because it reduces over them. `points` are the domain's."""
    is_constant = not any(atom.per_point for atom in atoms)
    for atom in atoms:
        for node in () if atom.per_point or atom.size == 1 else nodes(atom.lhs, atom.rhs):
            # Beside atoms that vary, an axis that was spelled out is meant.
            if _reduces(node, atom.size, points) and (is_constant or getattr(node, "axis", None) is None):
                warn(
                    f"`{show(atom.source)}` reduces over all {atom.size} points in `{show(node, 60)}`, so it is the "
                    "same at every point. For one value per point give an axis, as in cp.sum(e, axis=1) or "
                    "cp.norm(e, axis=1). For a mean over the points, write domain.expect(e)."
                )
                break


def _reduces(node: cp.Expression, size: int, points: Any) -> bool:
    if not node.args or kind_of(node) in MOVERS | PRODUCTS or size in node.shape:
        return False
    arg = node.args[0]
    while kind_of(arg) == "reshape" and arg.shape[:1] != (size,):
        arg = arg.args[0]
    if size not in arg.shape:
        return False
    is_data = (type(leaf) is cp.Constant and np.array_equal(leaf.value, points) for leaf in nodes(arg))
    return bool(axes_in(arg)) or any(is_data)


def _warn(event: Event, text: str) -> None:
    warn(f"`{event!r}` {text}", event._call.site)
