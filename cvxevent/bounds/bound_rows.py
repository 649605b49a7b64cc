"""Turn the rows that hold one variable into its bounds, and hand their multipliers back."""

import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array

# Bounds that cross by this share of their size differ only by rounding.
_ROUNDING = 1e-12
_NEARLY_WHOLE = 1e-9


class BoundRows:
    """Narrows `lb` and `ub` in place by the first `count` rows. `kept` lists the rows that stay."""

    def __init__(
        self,
        matrix: sp.csr_array,
        limits: tuple[Array, Array],
        count: int,
        lb: Array,
        ub: Array,
        integer: Array,
    ) -> None:
        rows = np.flatnonzero(np.diff(matrix.indptr)[:count] == 1)
        rows = rows[matrix.indices[matrix.indptr[rows]] < len(lb)]
        columns = matrix.indices[matrix.indptr[rows]]
        a = matrix.data[matrix.indptr[rows]]
        lo = limits[0][rows]
        hi = limits[1][rows]
        lower = np.where(a > 0, lo, hi) / a
        upper = np.where(a > 0, hi, lo) / a
        np.maximum.at(lb, columns, lower)
        np.minimum.at(ub, columns, upper)
        self._taken = rows, columns, a, lower == lb[columns], upper == ub[columns]
        touching = (lb > ub) & np.isclose(lb, ub, rtol=_ROUNDING, atol=0.0)
        lb[touching] = ub[touching]
        lb[integer] = np.ceil(lb[integer] - _NEARLY_WHOLE)
        ub[integer] = np.floor(ub[integer] + _NEARLY_WHOLE)
        self._height = matrix.shape[0]
        self.kept = np.delete(np.arange(self._height), rows)

    def multipliers(self, of_rows: Array, of_bounds: Array) -> Array:
        """Those of all the rows, from those of the kept rows and of the bounds (positive at an
        upper limit).
        """
        full = np.zeros(self._height)
        full[self.kept] = of_rows
        rows, columns, a, at_lower, at_upper = self._taken
        binding = np.flatnonzero(np.where(of_bounds[columns] > 0, at_upper, at_lower))
        binding = binding[np.unique(columns[binding], return_index=True)[1]]
        full[rows[binding]] = of_bounds[columns[binding]] / a[binding]
        return full
