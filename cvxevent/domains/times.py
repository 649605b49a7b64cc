"""Datetimes and timedeltas as numbers."""

import datetime
from typing import Any

import numpy as np

from cvxevent.arrays import Array
from cvxevent.errors import BadValue, warn

_SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "m": 60.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_SECONDS |= {"D": _SECONDS["d"], "W": 7 * _SECONDS["d"]}


def elapsed(points: Any, unit: str | None) -> tuple[Any, Array | None, str | None]:
    """Times as a count of units, with the dates if they are such, and the unit. Numbers come back as they are."""
    seconds, dates = _seconds(points)
    if seconds is None:
        if unit is not None:
            raise BadValue(f"unit={unit!r} is for datetimes and timedeltas, and this grid has numbers. Leave it out.")
        return points, None, None
    if unit is None:
        warn('The grid\'s times were counted in hours, which sets the scale of `ode` and `integral`. Pass unit="h".')
    if (unit := unit or "h") not in _SECONDS:
        raise BadValue(
            f"Unknown unit {unit!r}. Use one of {', '.join(_SECONDS)}; months and years have no fixed length."
        )
    return seconds / _SECONDS[unit], dates, unit


def _seconds(points: Any) -> tuple[Array | None, Array | None]:
    try:
        raw = np.asarray(points.to_timestamp() if type(points).__name__ == "PeriodIndex" else points).ravel()
    except ValueError:
        return None, None
    if not raw.size or not (raw.dtype.kind in "mM" or isinstance(raw[0], datetime.date | datetime.timedelta)):
        return None, None
    dates = raw if raw.dtype.kind == "M" or isinstance(raw[0], datetime.date) else None
    if raw.dtype.kind == "O" and getattr(raw[0], "tzinfo", None) is not None:
        # On the clock, a change to summer time would gain or lose an hour.
        raw = np.array([time.astimezone(datetime.UTC).replace(tzinfo=None) for time in raw])
    if raw.dtype.kind == "O":
        raw = raw.astype("timedelta64[us]" if dates is None else "datetime64[us]")
    elif raw.dtype.kind == "M" and np.datetime_data(raw.dtype)[0] in "YM":
        raw = raw.astype("datetime64[D]")
    return (raw if dates is None else raw - raw[0]) / np.timedelta64(1, "s"), dates
