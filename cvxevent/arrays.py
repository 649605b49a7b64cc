"""Turn numbers as people bring them into clean NumPy values, or say what is wrong with them."""

import datetime
import math
import numbers
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from cvxevent.errors import BadType, BadValue

Array = NDArray[Any]


def dense(value: Any) -> Array:
    """A float array from a number, an array or a sparse matrix."""
    return np.asarray(value.toarray() if sp.issparse(value) else value, dtype=float)


def clean_array(data: Any, what: str) -> Array:
    """A fresh, finite float array from any array-like, pandas and masked arrays included."""
    _refuse_other_columns(data, what)
    if np.ma.isMaskedArray(data):
        data = np.ma.filled(data.astype(float), np.nan)
    try:
        raw = np.asarray(data.toarray() if sp.issparse(data) else data)
    except ValueError:
        raise BadValue(f"The rows of {what} differ in length. Give every row the same length.") from None
    if raw.dtype.kind in "US":
        raw = np.asarray(data, dtype=object)  # NumPy turns the numbers of a mixed list into text too.
    if raw.dtype.kind in "cmM":
        raise BadType(f"{what} must hold real numbers, not {raw.dtype}. Convert the values first.")
    if raw.dtype.kind == "O":
        values = np.vectorize(_real_or_nan, otypes=[float])(raw)
    else:
        values = np.array(raw, dtype=float, order="C")
    bad = ~np.isfinite(values)
    if bad.any():
        where = np.unravel_index(np.argmax(bad), bad.shape)
        entry = raw[where]
        shown = f"the text {entry!r}" if isinstance(entry, str) else str(entry).replace("nan", "NaN")
        raise BadValue(
            f"{what} has {shown}{_position(where, data)}, where a finite number is needed "
            f"(bad entries: {bad.sum()}). Drop those rows, or fill or convert the values."
        )
    return values


def column_names(data: Any) -> list[Any] | None:
    """Those of a DataFrame, or the name of a Series."""
    if hasattr(data, "columns"):
        return list(data.columns)
    return [data.name] if hasattr(data, "iloc") and data.name is not None else None


def _refuse_other_columns(data: Any, what: str) -> None:
    """A column with no number in it is a label, and no choice of rows would mend it."""
    for position, name in enumerate(data.columns if hasattr(data, "iloc") and hasattr(data, "columns") else ()):
        column = data.iloc[:, position].dropna()
        if column.dtype.kind not in "biuf" and len(column) and np.isnan(list(map(_real_or_nan, column))).all():
            kind = (
                "text"
                if isinstance(column.iloc[0], str)
                else "dates or times"
                if _is_time(column.iloc[0])
                else "labels"
            )
            raise BadType(
                f"{what} has {kind} in column {name!r}, where numbers are needed. Leave it out with "
                f"data.drop(columns={name!r}), make it the index, or convert it to numbers."
            )


def _is_time(entry: Any) -> bool:
    return isinstance(entry, datetime.date | datetime.time | datetime.timedelta | np.datetime64 | np.timedelta64)


def _real_or_nan(entry: Any) -> float:
    try:
        return math.nan if isinstance(entry, str | bytes) else float(entry)
    except (TypeError, ValueError):
        return math.nan


def _position(where: tuple[Any, ...], data: Any) -> str:
    text = ", ".join(f"{axis} {index}" for axis, index in zip(("row", "column"), where, strict=False))
    if len(where) == 2 and hasattr(data, "columns"):
        text += f" ({data.columns[where[1]]!r})"
    return f" at {text}" if text else ""


def normalised_weights(weights: Any, size: int, what: str = "weights") -> Array:
    """`size` nonnegative weights that sum to 1."""
    values = clean_array(weights, what)
    if values.shape not in ((size,), (size, 1)):
        raise BadValue(f"{what} has shape {values.shape}; give {size} numbers in a flat array.")
    values = values.ravel()
    if (values < 0).any():
        row = int(np.argmax(values < 0))
        raise BadValue(f"{what} is negative at row {row} ({values[row]:g}). Use numbers >= 0.")
    if not values.any():
        raise BadValue(f"{what} is zero everywhere. At least one entry must be positive.")
    return values / values.sum()


def whole_number(value: Any, what: str, least: int) -> int:
    """`value` as an int of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise BadType(f"{what} must be a whole number, not {type(value).__name__}.")
    number = float(value)
    if not number.is_integer() or number < least:
        raise BadValue(f"{what} must be a whole number of at least {least}, not {value}.")
    return int(number)


def real_number(value: Any, what: str, above: float = -math.inf, *, or_equal: bool = False) -> float:
    """`value` as a finite float above `above`."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise BadType(f"{what} must be a number, not {type(value).__name__}.")
    number = float(value)
    if not math.isfinite(number):
        raise BadValue(f"{what} must be finite, not {number}.")
    if number < above or (number == above and not or_equal):
        raise BadValue(f"{what} must be {'at least' if or_equal else 'above'} {above:g}, not {number:g}.")
    return number


def fraction(value: Any, what: str, *, allow_one: bool = True) -> float:
    """`value` as a float in (0, 1], or in (0, 1)."""
    number = real_number(value, what)
    if not 0 < number <= 1 or (number == 1 and not allow_one):
        hint = f" For {number:g}%, write {number / 100:g}." if 1 < number <= 100 else ""
        raise BadValue(f"{what} must be a fraction in (0, 1{']' if allow_one else ')'}, not {number:g}.{hint}")
    return number
