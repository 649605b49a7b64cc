"""Turn numbers as people bring them into clean NumPy values, or say what is wrong with them."""

import datetime
import math
import numbers
from collections.abc import Iterable
from fractions import Fraction
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from cvxevent.errors import BadType, BadValue

Array = NDArray[Any]
# Weights that were typed, or counted, have no more distinct values than this.
_MOST_DISTINCT = 1000


def dense(value: Any) -> Array:
    """A float array from a number, an array or a sparse matrix."""
    return np.asarray(value.toarray() if sp.issparse(value) else value, dtype=float)


def clean_array(data: Any, what: str) -> Array:
    """A fresh, finite float array from any array-like, pandas and masked arrays included."""
    _refuse_other_columns(data, what)
    _refuse_masked(data, what)
    try:
        raw = np.asarray(data.toarray() if sp.issparse(data) else data)
    except ValueError:
        raise BadValue(
            f"The rows of {what} differ in length. Give every row the same length."
        ) from None
    except TypeError as error:
        raise BadType(
            f"Cannot read {what}, a {type(data).__name__}, as one array: {error}"
        ) from None
    if raw.dtype.kind in "US":
        # NumPy turns the numbers of a mixed list into text too.
        raw = np.asarray(data, dtype=object)
    if raw.dtype.kind in "cmMV":
        raise BadType(f"{what} must hold real numbers, not {raw.dtype}. Convert the values first.")
    if raw.dtype.kind == "O":
        values = np.vectorize(_real_or_nan, otypes=[float])(raw)
    else:
        values = np.array(raw, dtype=float, order="C")
    bad = ~np.isfinite(values)
    if bad.any():
        where = np.unravel_index(np.argmax(bad), bad.shape)
        entry = raw[where]
        if (
            raw.ndim > 1
            and raw[0].size > 1
            and np.isnan(values[where[0]]).all()
            and not isinstance(entry, str)
        ):
            raise BadValue(
                f"{what} has an empty row, row {where[0]}. Drop such rows, as with "
                ".dropna(how='all')."
            )
        shown = (
            f"the text {entry!r}" if isinstance(entry, str) else str(entry).replace("nan", "NaN")
        )
        hint = (
            ' For "no limit", write a huge number such as 1e30.' if np.isinf(values[where]) else ""
        )
        raise BadValue(
            f"{what} has {shown}{_position(where, data)}, where a finite number is needed "
            f"(bad entries: {bad.sum()}). Drop those rows, or fill or convert the values.{hint}"
        )
    return values


def _refuse_masked(data: Any, what: str, where: tuple[int, ...] = ()) -> None:
    """NumPy drops the mask of an array that stands in a list."""
    if np.ma.is_masked(data):
        where += tuple(np.argwhere(np.ma.getmaskarray(data))[0])
        raise BadValue(
            f"{what} has a masked entry{_position(where, None)}, where a finite number is needed. "
            "Drop those rows, or fill the values."
        )
    if isinstance(data, list | tuple) and not set(map(type, data)) <= {float, int}:
        for index, item in enumerate(data):
            _refuse_masked(item, what, (*where, index))


def _refuse_other_columns(data: Any, what: str) -> None:
    """A column with no number in it is a label, and no choice of rows would mend it."""
    is_pandas = hasattr(data, "iloc")
    if not (hasattr(data, "columns") and (is_pandas or hasattr(data, "to_series"))):
        return
    for position, name in enumerate(data.columns):
        column = (
            data.iloc[:, position].dropna() if is_pandas else data.to_series(position).drop_nulls()
        )
        if _is_row_number(name, column):
            way = "read_csv(..., index_col=0)" if is_pandas else f"data.drop({name!r})"
            raise BadValue(
                f"{what} has a column {name!r}, which is a saved index or an empty heading, and "
                f"no data. Leave it out, as with {way}; or if it is data, rename it."
            )
        is_numeric = column.dtype.kind in "biuf" if is_pandas else column.dtype.is_numeric()
        if not is_numeric and len(column) and np.isnan(list(map(_real_or_nan, column))).all():
            first = next(iter(column))
            kind = "labels"
            if isinstance(first, str):
                kind = "text"
            elif _is_time(first):
                kind = "dates or times"
            way = (
                f"data.drop(columns={name!r}), make it the index,"
                if is_pandas
                else f"data.drop({name!r}),"
            )
            raise BadType(
                f"{what} has {kind} in column {name!r}, where numbers are needed. Leave it out "
                f"with {way} or convert it to numbers."
            )


def _is_row_number(name: Any, column: Any) -> bool:
    """By the names that pandas and Polars give to an index that has become a column."""
    if str(name).startswith("Unnamed: ") or name == "":
        return True
    return (
        name in ("index", "level_0")
        and len(column) > 2
        and np.array_equal(column, np.arange(len(column)))
    )


def _is_time(entry: Any) -> bool:
    return isinstance(
        entry, datetime.date | datetime.time | datetime.timedelta | np.datetime64 | np.timedelta64
    )


def _real_or_nan(entry: Any) -> float:
    try:
        return math.nan if isinstance(entry, str | bytes) or _is_time(entry) else float(entry)
    except (TypeError, ValueError):
        return math.nan


def _position(where: tuple[Any, ...], data: Any) -> str:
    text = ", ".join(
        f"{axis} {index}" for axis, index in zip(("row", "column"), where, strict=False)
    )
    if len(where) == 2 and hasattr(data, "columns"):
        text += f" ({data.columns[where[1]]!r})"
    return f" at {text}" if text else ""


def as_meant(number: float, kind: Any = None) -> float:
    """The short fraction or decimal that was rounded to this number in single precision, or in a
    narrower `kind`.

    In float32, 0.8 is a little more, which would ask for nine points of ten.
    """
    rounded = np.float16 if kind == np.float16 else np.float32
    if (
        not 0 < number < 2**14
        or float(rounded(number)) != number
        or (number * 2**16 % 1 == 0 and kind != rounded)
    ):
        return number
    digits = np.finfo(rounded).precision
    fraction = Fraction(number).limit_denominator(10 ** (digits // 2))
    return next(
        (
            x
            for x in (float(fraction), float(f"{number:.{digits}g}"))
            if float(rounded(x)) == number
        ),
        number,
    )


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
    distinct, which = np.unique(values, return_inverse=True)
    if len(distinct) <= _MOST_DISTINCT:
        kind = np.asarray(weights).dtype
        values = np.array([as_meant(x, kind) for x in distinct.tolist()])[which]
    return values / values.sum()


def whole_number(value: Any, what: str, least: int) -> int:
    """`value` as an int of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise BadType(f"{what} must be a whole number, not {type(value).__name__}.")
    number = float(value)
    if not number.is_integer() or number < least:
        raise BadValue(f"{what} must be a whole number of at least {least}, not {value}.")
    return int(number)


def real_number(
    value: Any, what: str, above: float = -math.inf, *, or_equal: bool = False
) -> float:
    """`value` as a finite float above `above`."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise BadType(f"{what} must be a number, not {type(value).__name__}.")
    number = float(value)
    if not math.isfinite(number):
        raise BadValue(f"{what} must be finite, not {number}.")
    if number < above or (number == above and not or_equal):
        raise BadValue(
            f"{what} must be {'at least' if or_equal else 'above'} {above:g}, not {number:g}."
        )
    return number


def fractions(values: Array, what: str) -> Array:
    """Each as in `fraction`."""
    distinct, which = np.unique(values, return_inverse=True)
    return np.array([fraction(value, what) for value in distinct])[which].reshape(values.shape)


def fraction(value: Any, what: str, *, allow_one: bool = True) -> float:
    """`value` as a float in (0, 1], or in (0, 1)."""
    number = as_meant(real_number(value, what), getattr(value, "dtype", None))
    if not 0 < number <= 1 or (number == 1 and not allow_one):
        hint = f" For {number:g}%, write {number / 100:g}." if 1 < number <= 100 else ""
        raise BadValue(
            f"{what} must be a fraction in (0, 1{']' if allow_one else ')'}, not {number:g}.{hint}"
        )
    return number


def time_limit_of(value: Any) -> float | None:
    return (
        None
        if value in (None, float("inf"))
        else real_number(value, "time_limit", 0, or_equal=True)
    )


def joined(arrays: Iterable[Array]) -> Array:
    """One flat vector of them all, each in column-major order."""
    return np.concatenate([np.zeros(0), *(np.ravel(array, order="F") for array in arrays)])
