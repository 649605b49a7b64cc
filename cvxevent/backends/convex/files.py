"""A standard form as an LP or MPS file, by HiGHS's writer."""

import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

import highspy
import numpy as np
import scipy.sparse as sp

from cvxevent.backends.convex.form import StandardForm
from cvxevent.backends.convex.highs import SMALLEST_ENTRY
from cvxevent.errors import BadValue, CannotWrite
from cvxevent.expressions.linear import entry_rows

# The last word of a whole file, by its suffix.
FORMATS = {".lp": b"end", ".mps": b"ENDATA"}
# Readers refuse a coefficient from the first up, and take a limit or cost from the second for infinite.
_LARGEST_ENTRY, _INFINITE = 1e15, 1e20
# They drop a coefficient up to this size.
_FAINT = 1e-9


def write_form(form: StandardForm, sign: float, columns: list[str], rows: list[str], path: Path) -> None:
    """The objective is `sign` times the form's. Nothing is at `path` until the file is whole."""
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("small_matrix_value", SMALLEST_ENTRY)
    _require_readable(form, columns, rows)
    if highs.passModel(_model(form, sign, columns, rows)) == highspy.HighsStatus.kError:
        raise BadValue("HiGHS refused the model's numbers. Look for huge data, and change its units.")
    target, suffix = path.resolve(), path.suffix.lower()
    try:
        with TemporaryDirectory(dir=target.parent) as folder:
            draft = Path(folder, f"model{suffix}")
            # HiGHS does not notice a full disk.
            if highs.writeModel(str(draft)) == highspy.HighsStatus.kError or not _ends_with(draft, FORMATS[suffix]):
                raise OSError("the file was cut short")
            if target.is_file():
                shutil.copymode(target, draft)
            draft.replace(target)
    except OSError as error:
        reason = error.strerror or error
        raise CannotWrite(f"Cannot write {str(path)!r}: {reason}. Check its folder, and the space there.") from error


def _ends_with(path: Path, word: bytes) -> bool:
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 2 * len(word) - 4, 0))
        return file.read().split()[-1:] == [word]


def _require_readable(form: StandardForm, columns: list[str], rows: list[str]) -> None:
    entries, reach = np.abs(form.matrix.data), np.maximum(-form.lb, form.ub)[form.matrix.indices]
    # A rounded zero, as sin(π) is, may go.
    is_lost = (entries <= _FAINT) & (entries * np.minimum(reach, 1 / _FAINT) > _FAINT * 1e3)
    for place in np.flatnonzero(is_lost | (entries >= _LARGEST_ENTRY))[:1]:
        raise BadValue(
            f"Row {rows[entry_rows(form.matrix)[place]]} has the coefficient {form.matrix.data[place]:g} on "
            f"{columns[form.matrix.indices[place]]}, which solvers do not read. Change its units or its bounds."
        )
    huge = np.maximum(form.lo, -form.hi), np.maximum.reduce([form.lb, -form.ub, np.abs(form.cost)])
    for names, numbers in zip((rows, columns), huge, strict=True):
        for place in np.flatnonzero(numbers >= _INFINITE)[:1]:
            raise BadValue(f"{names[place]} has a number of {numbers[place]:g}, which solvers take for infinite.")


def _model(form: StandardForm, sign: float, columns: list[str], rows: list[str]) -> highspy.HighsModel:
    model, binds = highspy.HighsModel(), (form.lo > -_INFINITE) | (form.hi < _INFINITE)
    lp, matrix = model.lp_, sp.csc_array(form.matrix[np.flatnonzero(binds)])
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.sense_ = highspy.ObjSense.kMinimize if sign > 0 else highspy.ObjSense.kMaximize
    lp.col_cost_, lp.offset_ = sign * form.cost + 0.0, sign * form.constant + 0.0
    lp.col_lower_, lp.col_upper_, lp.row_lower_, lp.row_upper_ = form.lb, form.ub, form.lo[binds], form.hi[binds] + 0.0
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = matrix.indptr, matrix.indices, matrix.data
    lp.col_names_, lp.row_names_ = columns, [name for name, kept in zip(rows, binds, strict=True) if kept]
    if form.is_mixed_integer:
        lp.integrality_ = [highspy.HighsVarType(int(is_whole)) for is_whole in form.integer]
    if form.hessian is not None:
        lower, hessian = sp.csc_array(sp.tril(sign * form.hessian)), model.hessian_
        hessian.dim_, hessian.format_ = form.n, highspy.HessianFormat.kTriangular
        hessian.start_, hessian.index_, hessian.value_ = lower.indptr, lower.indices, lower.data
    return model
