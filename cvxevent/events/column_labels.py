"""The labels of an event's columns, for what has an entry for each of them: levels, counts and shares."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from cvxevent.arrays import Array
from cvxevent.domains.base import Domain, belongs_to, in_point_order, names_of
from cvxevent.errors import Ambiguous
from cvxevent.events.atoms import Atom
from cvxevent.events.shapes import Shapes
from cvxevent.expressions.kinds import kind_of
from cvxevent.expressions.trees import nodes
from cvxevent.labels import is_unlabelled, matched


def in_column_order(values: Array, given: Any, what: str, atoms: Iterable[Atom], domain: Domain) -> Array:
    """Values that are labelled `given`, in the order of the event's columns.

    Those are the columns that the event picked by name, or else the samples' own.
    """
    if is_unlabelled(given) or (names := names_of(domain)) is None:
        return values
    as_wide = [node for node in nodes(*(atom.source for atom in atoms)) if node.shape == (domain.size, len(values))]
    picks = {getattr(node, "cvxevent_columns", None) for node in as_wide if _picks_samples(node, domain)}
    picks |= {tuple(names) for node in as_wide if any(_is_whole(arg, node, domain) for arg in node.args)}
    if len(picks) > 1 or None in picks:
        raise Ambiguous(
            f"Cannot match {what} to the event's columns by label, since those are picked by number or in several "
            "orders. Pass an array, in the event's order."
        )
    return matched(values, given, list(picks.pop() or ()) if picks else names, what, "the samples' columns")


def _picks_samples(node: Any, domain: Domain) -> bool:
    return kind_of(node) in ("index", "special_index") and _is_samples(node.args[0], domain)


def _is_whole(arg: Any, node: Any, domain: Domain) -> bool:
    return _is_samples(arg, domain) and arg.shape == node.shape and not _picks_samples(node, domain)


def _is_samples(node: Any, domain: Domain) -> bool:
    return belongs_to(node, domain) and node.is_constant()


def require_counts_in_order(shapes: Shapes, domain: Domain) -> None:
    """An event is made before it meets its domain, so a labelled k cannot be reordered, only checked."""
    for node in shapes.order:
        if node._k_labels is None or not isinstance(node._k, np.ndarray):
            continue
        what, order = f"k of `{node!r}`", np.arange(len(node._k))
        if len(order) == domain.size:
            found = in_point_order(domain, order, node._k_labels, what)
        else:
            found = in_column_order(order, node._k_labels, what, shapes.atoms.values(), domain)
        if (found != order).any():
            raise Ambiguous(f"{what} has the domain's labels in another order. Reorder it with .loc.")
