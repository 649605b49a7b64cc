"""The labels that pandas, Polars and xarray put on data, and matching by them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxevent.arrays import Array
from cvxevent.errors import BadName, warn

_SHOWN = 5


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
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, unit="auto")).replace("T", " ")
    return str(label).removesuffix(" 00:00:00")


def matched(values: Array, given: Any, wanted: Any, what: str, whose: str, axis: int = 0) -> Array:
    """`values`, whose labels along an axis are `given`, in the order of `wanted`. As they are if either is None."""
    if (
        given is None
        or wanted is None
        or len(given) != len(wanted)
        or (given := list(given)) == (wanted := list(wanted))
    ):
        return values
    counted, places = list(range(len(given))), {label: place for place, label in enumerate(given)}
    if len(places) == len(given) and set(wanted) == set(given):
        if counted in (given, wanted):
            warn(f"{what} was matched to {whose} by label, though one only counts rows. To go by position, use NumPy.")
        return np.take(values, [places[label] for label in wanted], axis=axis)
    if counted in (given, wanted):  # The default index is no label.
        return values
    missing = [label for label in wanted if label not in places]
    fault = f"it lacks {missing[:_SHOWN]}" if missing else "some labels repeat, in another order"
    raise BadName(f"Cannot match {what} to {whose} by label: {fault}. Align them, or pass a NumPy array.")
