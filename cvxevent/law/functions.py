"""CasADi's expressions as NumPy functions with their Jacobians."""

import casadi as ca
import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.backends.casadi.ipopt import CASADI


class Function:
    """A vector function of x. If it is affine, CasADi is asked only once."""

    def __init__(self, x: ca.MX, value: ca.MX, jacobian: ca.MX | None = None) -> None:
        jacobian = ca.jacobian(value, x) if jacobian is None else jacobian
        self._function = ca.Function("function", [x], [value, jacobian])
        self._is_affine = not ca.which_depends(value, x, 2, False).count(
            True
        ) and not ca.depends_on(jacobian, x)
        self._x: Array | None = None

    def __call__(self, x: Array) -> Array:
        self._go_to(x)
        assert self._x is not None
        return self._value + self._jacobian @ (x - self._x) if self._is_affine else self._value

    def jacobian(self, x: Array) -> sp.csr_array:
        self._go_to(x)
        return self._jacobian

    def by_column(self, x: Array, weights: Array) -> Array:
        """For a function that is a matrix, the gradient of each of its columns times that of
        `weights`.
        """
        height, width = weights.shape
        sums = sp.csr_array(
            (weights.ravel(order="F"), np.arange(weights.size), height * np.arange(width + 1))
        )
        return (sums @ self.jacobian(x)).toarray()

    def _go_to(self, x: Array) -> None:
        if self._x is None or not (self._is_affine or np.array_equal(x, self._x)):
            with CASADI.lock:
                value, jacobian = self._function(x)
            self._x = x.copy()
            self._value = value.full().ravel()
            self._jacobian = sp.csr_array(jacobian.sparse())
            np.nan_to_num(self._jacobian.data, copy=False, posinf=0.0, neginf=0.0)
