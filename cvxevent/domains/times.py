"""Dates and durations as numbers."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxevent.arrays import Array
from cvxevent.errors import BadType, BadValue

_SECONDS = {
    "ns": 1e-9,
    "us": 1e-6,
    "ms": 1e-3,
    "s": 1.0,
    "m": 60.0,
    "min": 60.0,
    "h": 3600.0,
    "d": 86400.0,
}
_SECONDS |= {"D": _SECONDS["d"], "W": 7 * _SECONDS["d"]}


@dataclass(frozen=True)
class Times:
    """A pandas index of dates or of durations, and the unit in which they are counted, if one was
    given.
    """

    index: Any
    unit: str | None

    @staticmethod
    def of(points: Any, unit: str | None) -> "Times | None":
        """None for a grid of numbers."""
        index = _as_index(points)
        if index is None and unit is not None:
            raise BadValue(
                f"unit={unit!r} is for datetimes and timedeltas, and this grid has numbers. Leave "
                "it out."
            )
        if unit is not None and unit not in _SECONDS:
            raise BadValue(
                f"Unknown unit {unit!r}. Use one of {', '.join(_SECONDS)}; months and years have "
                "no fixed length."
            )
        if index is not None and index.hasnans:
            raise BadValue(
                f"The grid has an empty row, row {index.isna().argmax()}. Drop such rows with "
                ".dropna()."
            )
        return None if index is None else Times(index, unit)

    @property
    def are_dates(self) -> bool:
        return bool(self.index.dtype.kind == "M")

    def elapsed(self) -> Array:
        """Dates count from the first.

        With no unit these are hours, which only weights and pictures may use.
        """
        durations = self.index - self.index[0] if self.are_dates else self.index
        return np.asarray(durations / np.timedelta64(1, "s")) / _SECONDS[self.unit or "h"]


def _as_index(points: Any) -> Any:
    try:
        values = np.asarray(points)
    except ValueError:  # Its rows differ in length.
        return None
    if values.dtype.kind not in "mMOUS" or not values.size:
        return None
    import pandas as pd

    values = values.ravel()
    kind = pd.api.types.infer_dtype(values)
    if kind in ("string", "bytes"):
        raise BadType(
            f"The grid is text, such as {str(values[0])!r}. Convert it first: dates with "
            "pd.to_datetime(points, format=...), and numbers with pd.to_numeric(points)."
        )
    if kind == "period":
        return pd.PeriodIndex(values).to_timestamp()
    if kind.startswith("timedelta"):
        return pd.TimedeltaIndex(values)
    if not kind.startswith("date"):
        return None
    try:
        return pd.DatetimeIndex(values)
    except (ValueError, TypeError) as error:
        raise BadValue(
            "The grid's dates are in mixed time zones, or only some have one. Put them all in one "
            f"zone, as with pd.to_datetime(points, utc=True). pandas says: {error}"
        ) from None
