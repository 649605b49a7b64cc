"""What a row may be missed by. It follows from the row's own terms at the point, and from no
estimate.

This is a componentwise backward error (Oettli and Prager 1964). The floor under a series, whose
tail no solver resolves to six digits, is after Arioli, Demmel and Duff (1989).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array, dense
from cvxevent.expressions.imaginary import real_form
from cvxevent.expressions.kinds import MOVERS, PRODUCTS, SUMS, kind_of
from cvxevent.expressions.leaves import axis_of, declared_bounds, is_integer
from cvxevent.expressions.trees import nodes, raw_value, takes_complex

TOL = 1e-6
# Terms count in full up to the first size. Past the second, where they cancel, they count by that
# share.
_TIDY = 1.0, 100.0
# However large its terms, a row that has data is missed by no more than this share of it, or of 1,
# beyond rounding.
_OF_DATA = 1e-3
_ROUNDING = 1e-12
# An axis of more entries than this is a series. An entry counts as at least this share of the
# largest along it.
_SHORT = 20
_OF_SERIES = 0.01
# To an entry this near to 0, a solver that nobody checks may have meant 0.
NOISE = 1e-8
_CHUNK = 500_000
_SizeOf = Callable[[cp.Variable, Array], Array]


def own_unit(terms: Array | float) -> Array:
    return np.maximum(np.minimum(terms, _TIDY[0]), np.divide(terms, _TIDY[1]))


def allowed(
    sides: Array, terms: Array, data: Array, shrink: Callable[[Array], Array] = np.asarray
) -> Array:
    """The tolerance of rows whose sides, terms and constant have these sizes."""
    most = np.maximum(_OF_DATA * np.maximum(data, 1.0), _ROUNDING * np.maximum(terms, sides))
    return np.minimum(
        TOL * shrink(np.maximum(sides, own_unit(terms))), np.where(data > 0, most, np.inf)
    )


@dataclass(frozen=True)
class Row:
    """`h` at the values that are `known`, as in `evaluate`.

    With a `length`, only axes that long are series. With `noise`, a row that has no data, and whose
    variables are all that near to 0, holds.
    """

    h: cp.Expression
    known: dict[int, Array]
    length: int | None = None
    noise: float = 0.0

    def allowance(
        self, sides: Array, value: Array | None, shrink: Callable[[Array], Array] = np.asarray
    ) -> Array:
        """Given the `value` of h, it is exact only where that decides the matter."""
        quick = TOL * shrink(sides)
        if (
            value is not None
            and not (np.isfinite(value) & (value > np.minimum(quick, _OF_DATA))).any()
        ):
            return np.minimum(quick, _OF_DATA)
        terms = gross(self.h, self.known, self._size_of)
        data = self.data()
        found = allowed(sides, terms, data, shrink)
        if self.noise and (data == 0).any():
            floor = gross(self.h, self._leaves(), self._noise_of, step=1.0)
            found = np.where((data == 0) & (terms <= floor), np.maximum(found, floor), found)
        return found

    def data(self) -> Array:
        """The magnitude of h with its variables at 0, or 0 where that is undefined."""
        return _finite(abs(raw_value(self.h, self._leaves())))

    def _leaves(self) -> dict[int, Array]:
        leaves = [node for node in nodes(self.h) if not node.args]
        constants = {id(leaf): self.known[id(leaf)] for leaf in leaves if id(leaf) in self.known}
        return constants | {
            id(leaf): np.zeros(leaf.shape) for leaf in leaves if isinstance(leaf, cp.Variable)
        }

    def _size_of(self, variable: cp.Variable, size: Array) -> Array:
        long = (i for i, n in enumerate(variable.shape) if n > _SHORT and self.length in (None, n))
        axes = (0,) if axis_of(variable) else tuple(long)
        if not axes:
            return size
        return np.maximum(
            size, _OF_SERIES * np.minimum(size.max(axis=axes, keepdims=True), _TIDY[1])
        )

    def _noise_of(self, variable: cp.Variable, _: Array) -> Array:
        lo, hi = declared_bounds(variable)
        return self.noise * np.minimum(np.maximum(-lo, hi), 1.0)


def side_sizes(sides: Sequence[cp.Expression], known: dict[int, Array]) -> Array:
    return _finite(np.maximum(*(dense(abs(raw_value(side, known))) for side in sides)))


def gross(
    expr: cp.Expression,
    known: dict[int, Array],
    size_of: _SizeOf = lambda _, size: size,
    step: float = TOL,
) -> Array:
    """The value of `expr` if none of its terms cancelled.

    A curved atom adds its change, per `step`, when each argument grows by that share of its own
    terms.
    """
    known = dict(known)
    with np.errstate(all="ignore"):
        found = _gross(expr, known, size_of, step, {})
    return _finite(abs(raw_value(expr, known)) if found is None else found)


def _gross(
    node: cp.Expression,
    known: dict[int, Array],
    size_of: _SizeOf,
    step: float,
    done: dict[int, tuple[Any, Any]],
) -> Any:
    """None for a part that is exact, since it holds no continuous variable."""
    if id(node) in done:
        return done[id(node)][1]
    size = None
    if isinstance(node, cp.Variable):
        size = None if is_integer(node) else size_of(node, dense(abs(raw_value(node, known))))
    elif takes_complex(node) and not node.is_constant() and (real := real_form(node)) is not None:
        size = _gross(real, known, size_of, step, done)
    else:
        parts = [_gross(arg, known, size_of, step, done) for arg in node.args]
        if any(part is not None for part in parts):
            values = [raw_value(arg, known) for arg in node.args]
            # The value of a diagonal variable is sparse. Constants stay as they are.
            values = [
                value.toarray() if part is not None and sp.issparse(value) else value
                for value, part in zip(values, parts, strict=True)
            ]
            size = _without_signs(node, values, parts)
            if size is None:
                size = _with_sensitivity(node, values, parts, raw_value(node, known), step)
            size = _finite(size).reshape(node.shape)
    done[id(node)] = node, size  # A new node must outlive its id.
    return size


def _without_signs(node: cp.Expression, values: list[Any], parts: list[Any]) -> Any:
    """A sum, a product or a rearrangement, on the magnitudes of its arguments.

    None for any other atom.
    """
    kind = kind_of(node)
    if kind in ("NegExpression", "imag"):
        return parts[0]
    if kind == "DivExpression" and parts[1] is None:
        return parts[0] / dense(abs(values[1]))
    left = values[0]
    is_by_matrix = kind == "MulExpression" and isinstance(left, np.ndarray) and left.ndim == 2
    if is_by_matrix and parts[0] is None:
        # A copy may not fit in memory.
        blocks = np.array_split(left, min(len(left), 1 + left.size // _CHUNK))
        return np.concatenate(
            [node.numeric([np.abs(block), parts[1]]) for block in blocks], axis=-min(node.ndim, 2)
        )
    if kind in MOVERS or kind in SUMS or kind in PRODUCTS:
        return node.numeric(
            [
                abs(value) if part is None else part
                for value, part in zip(values, parts, strict=True)
            ]
        )
    return None


def _with_sensitivity(
    node: cp.Expression, values: list[Any], parts: list[Any], now: Any, step: float
) -> Array:
    grown = [
        value if part is None else value + step * np.where(np.real(value) < 0, -part, part)
        for value, part in zip(values, parts, strict=True)
    ]
    try:
        change = np.abs(np.reshape(node.numeric(grown), node.shape) - now) / step
    except (ValueError, np.linalg.LinAlgError):  # It has left the atom's domain.
        change = np.zeros(node.shape)
    return np.maximum(np.abs(now), _finite(change))


def _finite(sizes: Any) -> Array:
    sizes = dense(sizes)
    return np.where(np.isfinite(sizes), sizes, 0.0)
