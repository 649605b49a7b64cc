"""The labels that pandas, Polars and xarray put on data, and the one rule for matching by them.

Case and outer spaces do not count. An index that only counts rows from 0 is no label. Labels that
do not match are an error, and never a match by position.

pandas is imported only where there are labels, since it takes a while.
"""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np

from cvxevent.arrays import Array
from cvxevent.errors import Ambiguous, BadName

_SHOWN = 5
_BY_POSITION = "to go by position, pass it with .to_numpy()"


@dataclass(frozen=True)
class Labels:
    """Those along each axis, or None; and for xarray, the names of the axes."""

    along: tuple[Any, ...] = ()
    dims: tuple[Any, ...] | None = None

    @staticmethod
    def of(data: Any) -> "Labels":
        if hasattr(data, "dims") and hasattr(data, "indexes"):
            return Labels(tuple(data.indexes.get(dim) for dim in data.dims), tuple(data.dims))
        if hasattr(data, "iloc"):
            return Labels(tuple(data.axes))
        return Labels((None, list(data.columns)) if hasattr(data, "columns") else ())

    def __getitem__(self, axis: int) -> Any:
        return self.along[axis] if axis < len(self.along) else None


def column_names(data: Any) -> list[Any] | None:
    """Those of a table, or the name of a pandas Series."""
    labels = Labels.of(data)
    if len(labels.along) == 2 and labels[1] is not None:
        return list(labels[1])
    return [data.name] if hasattr(data, "iloc") and data.name is not None else None


def label_text(label: Any) -> str:
    """A date at midnight is shown without its time."""
    if isinstance(label, datetime):
        text = str(label).removesuffix(" 00:00:00")
        return text.removesuffix(":00") if label.tzinfo is None else text
    return str(label)


def _index(labels: Any) -> Any:
    """A pandas Index, in which every kind of date is a Timestamp."""
    import pandas as pd

    index = labels if isinstance(labels, pd.Index) else pd.Index(labels)
    if index.inferred_type == "period":
        return index.to_timestamp()
    return pd.DatetimeIndex(index) if index.inferred_type == "date" else index


def _folded(label: Any) -> Any:
    if isinstance(label, tuple):
        return tuple(map(_folded, label))
    return label.strip().casefold() if isinstance(label, str) else label


def is_unlabelled(labels: Any) -> bool:
    """Whether there are none, or they only count from 0."""
    if labels is None:
        return True
    index = _index(labels)
    return index.inferred_type == "integer" and np.array_equal(index, np.arange(len(index)))


def places(wanted: Any, among: Any) -> Array:
    """Where each wanted label stands among the others; -1 if nowhere, or at several places.

    The very same spelling comes first, so "a" and "A" can be two columns.
    """
    wanted = _index(wanted)
    among = _index(among)
    found = _unique_places(wanted, among)
    if (found < 0).any():
        found = np.where(found < 0, _unique_places(wanted.map(_folded), among.map(_folded)), found)
    return found


def _unique_places(wanted: Any, among: Any) -> Array:
    single = np.flatnonzero(~among.duplicated(keep=False))
    return np.append(single, -1)[among[single].get_indexer(wanted)]


def _reordering(given: Any, wanted: Any) -> Array | None:
    """The order that turns one list of labels into the other, if there is one."""
    given = _index(given)
    wanted = _index(wanted)
    if given.equals(wanted):
        return np.arange(len(wanted))
    order = places(wanted, given)
    if order.min() >= 0 and len(np.unique(order)) == len(order):
        return order
    return np.arange(len(wanted)) if given.map(_folded).equals(wanted.map(_folded)) else None


def _moves(order: Array | None) -> bool:
    return order is not None and bool((np.diff(order) < 0).any())


def matched(values: Any, given: Any, wanted: Any, what: str, whose: str, axis: int = 0) -> Any:
    """`values`, whose labels along an axis are `given`, in the order of `wanted`.

    As they are if either has none.
    """
    if given is None or wanted is None or len(given) != len(wanted):
        return values
    order = _reordering(given, wanted)
    if is_unlabelled(given) or is_unlabelled(wanted):
        if _moves(order):
            raise Ambiguous(
                f"Cannot tell how {what} goes with {whose}: one index counts rows from 0, and the "
                "other has the same numbers in another order. To go by label, align them with "
                f".loc; {_BY_POSITION}."
            )
        return values
    if order is None:
        lacking = _index(wanted)[places(wanted, _index(given).unique()) < 0]
        fault = (
            f"it lacks {lacking[:_SHOWN].tolist()}"
            if len(lacking)
            else "some labels repeat, in another order"
        )
        raise BadName(
            f"Cannot match {what}, labelled {_index(given)[:_SHOWN].tolist()}, to {whose}: "
            f"{fault}. Give it the same labels; or {_BY_POSITION}."
        )
    return np.take(values, order, axis=axis) if _moves(order) else values


def require_order(given: Any, values: Any, what: str, whose: str) -> None:
    """For labels that may well be the `values` of unlabelled data, as those of `value_counts()`
    are.
    """
    if (
        not is_unlabelled(given)
        and len(given) == len(values)
        and _moves(_reordering(given, values))
    ):
        raise Ambiguous(
            f"The labels of {what} are the values of {whose}, in another order. To go by label, "
            f"reorder it with .loc; {_BY_POSITION}."
        )
