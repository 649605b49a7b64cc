"""The labels of an event's columns, for what has an entry for each of them: levels, counts and
shares.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from cvxevent.arrays import Array
from cvxevent.domains.base import Domain, belongs_to, in_point_order, names_of
from cvxevent.errors import Ambiguous, BadType
from cvxevent.events.atoms import Atom
from cvxevent.events.operands import NO_VARIABLE
from cvxevent.events.shapes import Shapes
from cvxevent.expressions.kinds import kind_of
from cvxevent.expressions.trees import nodes, show
from cvxevent.labels import is_unlabelled, matched


def in_column_order(
    values: Array, given: Any, what: str, atoms: Iterable[Atom], domain: Domain
) -> Array:
    """Values that are labelled `given`, in the order of the event's columns.

    Those are the columns that the event picked by name, or else the samples' own.
    """
    names = None if is_unlabelled(given) else names_of(domain)
    if names is None:
        return values
    as_wide = [
        node
        for node in nodes(*(atom.source for atom in atoms))
        if node.shape == (domain.size, len(values))
    ]
    picks = {
        getattr(node, "cvxevent_columns", None) for node in as_wide if _picks_samples(node, domain)
    }
    picks |= {
        tuple(names) for node in as_wide if any(_is_whole(arg, node, domain) for arg in node.args)
    }
    if len(picks) > 1 or None in picks:
        raise Ambiguous(
            f"Cannot match {what} to the event's columns by label, since those are picked by "
            "number or in several orders. Pass an array, in the event's order."
        )
    return matched(
        values, given, list(picks.pop() or ()) if picks else names, what, "the samples' columns"
    )


def _picks_samples(node: Any, domain: Domain) -> bool:
    return kind_of(node) in ("index", "special_index") and _is_samples(node.args[0], domain)


def _is_whole(arg: Any, node: Any, domain: Domain) -> bool:
    return _is_samples(arg, domain) and arg.shape == node.shape and not _picks_samples(node, domain)


def _is_samples(node: Any, domain: Domain) -> bool:
    return belongs_to(node, domain) and node.is_constant()


def require_masks_in_order(shapes: Shapes) -> None:
    """Boolean arrays need an operand with variables beside them, and their labels must be the
    domain's, in order.
    """
    masks = [atom for atom in shapes.atoms.values() if hasattr(atom.source, "cvxevent_mask_labels")]
    if masks and all(atom.is_constant for atom in shapes.atoms.values()):
        raise BadType(f"An operand is a boolean array, and none has a variable. {NO_VARIABLE}")
    for atom in masks:
        labels = atom.source.cvxevent_mask_labels
        domain, *others = atom.view.factors
        if not others:
            what = f"The operand `{show(atom.source)}`"
            for axis in range(len(atom.shape)):
                _require_order(
                    atom.shape[axis],
                    labels[axis],
                    axis == 0 and atom.per_point,
                    what,
                    shapes,
                    domain,
                )


def _require_order(
    length: int, labels: Any, is_per_point: bool, what: str, shapes: Shapes, domain: Domain
) -> None:
    order = np.arange(length)
    if is_per_point:
        found = in_point_order(domain, order, labels, what)
    else:
        found = in_column_order(order, labels, what, shapes.atoms.values(), domain)
    if (found != order).any():
        raise Ambiguous(f"{what} has the domain's labels in another order. Reorder it with .loc.")


def require_counts_in_order(shapes: Shapes, domain: Domain) -> None:
    """An event is made before it meets its domain, so a labelled k cannot be reordered, only
    checked.
    """
    for node in shapes.order:
        if node._k_labels is not None and isinstance(node._k, np.ndarray):
            what = f"k of `{node!r}`"
            length = len(node._k)
            _require_order(length, node._k_labels, length == domain.size, what, shapes, domain)
        if node._along:
            for what, length, labels in node._along.labels:
                _require_order(length, labels, False, f"{what} of `{node!r}`", shapes, domain)
