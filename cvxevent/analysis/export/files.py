"""A standard form as an LP or MPS file, in the part of each format that HiGHS, SCIP, CBC and GLPK
read alike.

Readers disagree on an objective's constant, on MPS's OBJSENSE, on short headings and on the default
bounds of an integer. So the constant is a fixed column, MPS always minimises, and every bound is
spelled out.
"""

import shutil
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.backends.convex.form import StandardForm
from cvxevent.errors import BadValue, CannotWrite
from cvxevent.expressions.matrices import entry_rows, padded

# Readers refuse a coefficient from the first up, and take a limit or cost from the second for
# infinite.
_LARGEST_ENTRY = 1e15
_INFINITE = 1e20
# They drop a coefficient up to this size.
_FAINT = 1e-9
# No name of the user's has "#" before a letter.
_CONSTANT = "one#fixed"
_FILLER = "row#empty"


@dataclass(frozen=True)
class _Listing:
    """What a file says: minimise `cost` and the form's squares, subject to matrix @ x `relations`
    limits.
    """

    columns: list[str]
    cost: Array
    hessian: sp.csr_array | None
    lb: Array
    ub: Array
    integer: Array
    rows: list[str]
    matrix: sp.csr_array
    relations: Array
    limits: Array

    @classmethod
    def of(cls, form: StandardForm, columns: list[str], rows: list[str]) -> "_Listing":
        has_top = form.hi < _INFINITE
        binding = np.flatnonzero(has_top | (form.lo > -_INFINITE))
        lb = np.where(form.lb > -_INFINITE, form.lb, -np.inf)
        ub = np.where(form.ub < _INFINITE, form.ub, np.inf)
        listing = cls(
            columns,
            form.cost,
            form.hessian,
            # GLPK refuses an integer with a fractional bound.
            np.where(form.integer, np.ceil(lb - _FAINT), lb),
            np.where(form.integer, np.floor(ub + _FAINT), ub),
            form.integer,
            [rows[row] for row in binding],
            form.matrix[binding],
            np.where(form.lo == form.hi, "=", np.where(has_top, "<=", ">="))[binding],
            np.where(has_top, form.hi, form.lo)[binding],
        )
        return listing._with_constant(form.constant)._with_a_row()

    def _with_constant(self, constant: float) -> "_Listing":
        if not constant and self.columns:
            return self
        return replace(
            self,
            columns=[*self.columns, _CONSTANT],
            cost=np.append(self.cost, constant),
            lb=np.append(self.lb, 1.0),
            ub=np.append(self.ub, 1.0),
            integer=np.append(self.integer, False),
            matrix=padded(self.matrix, len(self.columns) + 1),
        )

    def _with_a_row(self) -> "_Listing":
        """GLPK refuses a file with none."""
        if self.rows:
            return self
        empty = padded(self.matrix, len(self.columns), 1)
        return replace(
            self, rows=[_FILLER], matrix=empty, relations=np.array(["<="]), limits=np.ones(1)
        )

    def squares(self) -> Iterator[tuple[str, str, float]]:
        """The Hessian's upper triangle."""
        if self.hessian is not None:
            upper = sp.coo_array(sp.triu(self.hessian, format="csr"))
            for row, column, entry in zip(upper.row, upper.col, upper.data, strict=True):
                yield self.columns[row], self.columns[column], entry


def _number(value: float) -> str:
    """The shortest digits that read back exactly."""
    return repr(float(value) + 0.0).removesuffix(".0")


def _sum(terms: Iterable[tuple[float, str]]) -> str:
    """Two terms to a line, since readers limit its length."""
    words = [
        f" {'-' if factor < 0 else '+'} {_number(abs(factor))} {name}" for factor, name in terms
    ]
    return "\n".join("".join(words[start : start + 2]) for start in range(0, len(words), 2))


def _lp_lines(listing: _Listing, sign: float) -> Iterator[str]:
    columns = listing.columns
    matrix = listing.matrix
    yield "Minimize" if sign > 0 else "Maximize"
    # Every column is named here, so that all readers have it, and in the same order.
    yield f" obj:{_sum(zip(sign * listing.cost, columns, strict=True))}"
    if listing.hessian is not None:
        terms = [
            (sign * h, f"{a} ^2") if a == b else (2 * sign * h, f"{a} * {b}")
            for a, b, h in listing.squares()
        ]
        yield f" + [{_sum(terms)} ] / 2"
    yield "Subject To"
    for row, name in enumerate(listing.rows):
        span = slice(matrix.indptr[row], matrix.indptr[row + 1])
        terms = [
            (entry, columns[j])
            for entry, j in zip(matrix.data[span], matrix.indices[span], strict=True)
        ]
        yield (
            f" {name}:{_sum(terms or [(0.0, columns[0])])} {listing.relations[row]} "
            f"{_number(listing.limits[row])}"
        )
    yield "Bounds"
    for name, lb, ub in zip(columns, listing.lb, listing.ub, strict=True):
        if ub < np.inf:
            yield f" {_number(lb)} <= {name} <= {_number(ub)}"
        else:
            yield f" {name} >= {_number(lb)}" if lb > -np.inf else f" {name} free"
    if listing.integer.any():
        yield "Generals"
        yield from (f" {columns[column]}" for column in np.flatnonzero(listing.integer))
    yield "End"


def _mps_lines(listing: _Listing, sign: float) -> Iterator[str]:
    if sign < 0:
        yield "* The model maximises. This file minimises the negative of its objective."
    yield from ("NAME model FREE", "ROWS", " N obj")
    letters = {"=": "E", "<=": "L", ">=": "G"}
    yield from (
        f" {letters[relation]} {name}"
        for relation, name in zip(listing.relations, listing.rows, strict=True)
    )
    yield "COLUMNS"
    matrix = sp.csc_array(listing.matrix)
    for column, name in enumerate(listing.columns):
        span = slice(matrix.indptr[column], matrix.indptr[column + 1])
        lines = [f" {name} obj {_number(listing.cost[column])}"]
        lines += [
            f" {name} {listing.rows[row]} {_number(entry)}"
            for entry, row in zip(matrix.data[span], matrix.indices[span], strict=True)
        ]
        is_whole = listing.integer[column]
        yield from (
            [" MARKER 'MARKER' 'INTORG'", *lines, " MARKER 'MARKER' 'INTEND'"]
            if is_whole
            else lines
        )
    yield "RHS"
    yield from (
        f" RHS {name} {_number(limit)}"
        for name, limit in zip(listing.rows, listing.limits, strict=True)
    )
    yield "BOUNDS"
    for name, lb, ub in zip(listing.columns, listing.lb, listing.ub, strict=True):
        yield f" LO BOUND {name} {_number(lb)}" if lb > -np.inf else f" MI BOUND {name}"
        yield f" UP BOUND {name} {_number(ub)}" if ub < np.inf else f" PL BOUND {name}"
    if listing.hessian is not None:
        yield "QUADOBJ"
        yield from (
            f" {first} {second} {_number(entry)}" for first, second, entry in listing.squares()
        )
    yield "ENDATA"


FORMATS = {".lp": _lp_lines, ".mps": _mps_lines}


def write_form(
    form: StandardForm, sign: float, columns: list[str], rows: list[str], path: Path
) -> None:
    """The model's objective is `sign` times the form's.

    Nothing is at `path` until the file is whole.
    """
    _require_readable(form, columns, rows)
    lines = FORMATS[path.suffix.lower()](_Listing.of(form, columns, rows), sign)
    target = path.resolve()
    try:
        with TemporaryDirectory(dir=target.parent) as folder:
            draft = Path(folder, "draft")
            with draft.open("w", encoding="ascii") as file:
                file.writelines(f"{line}\n" for line in lines)
            if target.is_file():
                shutil.copymode(target, draft)
            draft.replace(target)
    except OSError as error:
        reason = error.strerror or error
        raise CannotWrite(
            f"Cannot write {str(path)!r}: {reason}. Check its folder, and the space there."
        ) from error


def _require_readable(form: StandardForm, columns: list[str], rows: list[str]) -> None:
    entries = np.abs(form.matrix.data)
    reach = np.maximum(-form.lb, form.ub)[form.matrix.indices]
    # A rounded zero, as sin(π) is, may go.
    is_lost = (entries <= _FAINT) & (entries * np.minimum(reach, 1 / _FAINT) > _FAINT * 1e3)
    for place in np.flatnonzero(is_lost | (entries >= _LARGEST_ENTRY))[:1]:
        raise BadValue(
            f"Row {rows[entry_rows(form.matrix)[place]]} has the coefficient "
            f"{form.matrix.data[place]:g} on {columns[form.matrix.indices[place]]}, which solvers "
            "do not read. Change its units or its bounds."
        )
    huge = np.maximum(form.lo, -form.hi), np.maximum.reduce([form.lb, -form.ub, np.abs(form.cost)])
    for names, numbers in zip((rows, columns), huge, strict=True):
        for place in np.flatnonzero(numbers >= _INFINITE)[:1]:
            raise BadValue(
                f"{names[place]} has a number of {numbers[place]:g}, which solvers take for "
                "infinite."
            )
