"""What every domain can do."""

from functools import cached_property
from math import prod
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array, clean_array, whole_number
from cvxevent.domains import stencils
from cvxevent.errors import NOT_A_NUMBER, Ambiguous, BadType, BadValue
from cvxevent.expressions.broadcasts import broadcast
from cvxevent.expressions.leaves import Axis, Points, axis_of, operator, point_variable
from cvxevent.expressions.matrices import selection
from cvxevent.expressions.trees import evaluate, require_values, reshaped, show, spelled
from cvxevent.labels import Labels, is_unlabelled, matched, require_order

MAX_POINTS = 10_000_000
MAX_NUMBERS = 2**28  # Their coordinates take 2 GB.


def check_size(size: int, width: int = 1) -> int:
    """For so many points, each with `width` coordinates."""
    if size > MAX_POINTS:
        raise BadValue(
            f"This domain would have {size:,} points; the limit is {MAX_POINTS:,}. Use a coarser "
            "grid or fewer samples."
        )
    if size * width > MAX_NUMBERS:
        raise BadValue(
            f"{size:,} points of {width:,} numbers each would take over 2 GB. Use fewer points or "
            "columns."
        )
    return size


class Domain:
    """N points with weights. An expression over a domain has a first axis of length N.

    Attributes
    ----------
    size : N.
    shape : the size of each factor.
    points : an array with one row per point.
    weights : N weights that sum to 1.
    """

    _label = "points"
    _is_grid = _is_parametric = False
    _radau_degree: int | None = None
    _labels = Labels()  # Of the data that it was made from.
    _names: list[Any] | None = None  # Of that data's columns.

    def __init__(
        self, points: Array, weights: Array, quadrature: Array, parts: tuple["Domain", ...] = ()
    ):
        for array in (points, weights, quadrature):
            array.flags.writeable = False
        self._points = points
        self.weights = weights
        self.size = len(weights)
        self.shape = tuple(part.size for part in parts) or (self.size,)
        self._quadrature = quadrature
        self._parts = parts
        self._axis: Axis = Axis(
            self.size, tuple((part._axis, part._points.size // part.size) for part in parts), self
        )

    @property
    def points(self) -> Array:
        for factor in self._factors:
            factor._require_unit()
        if not self._is_parametric:
            return self._points
        require_values(self.expr.parameters())
        return evaluate(self.expr).copy()

    def __repr__(self) -> str:
        return f"{type(self).__name__}({' × '.join(map(str, self.shape))} points)"

    def _label_of(self, point: int) -> str:
        return str(point)

    def _require_unit(self) -> None:
        """Raise if the points are dates that have not been given a length."""

    def _coordinates(self) -> Any:
        """What the labels of other data may stand for, if the points have no labels of their
        own.
        """
        return np.arange(self.size)

    def _in_point_order(self, values: Array, given: Any, what: str, axis: int = 0) -> Array:
        """Values whose labels along an axis are `given`, in the order of the points."""
        if given is None:
            return values
        if is_unlabelled(self._labels[0]):
            require_order(given, self._coordinates(), what, "the points")
        return matched(values, given, self._labels[0], what, "the points", axis)

    @cached_property
    def expr(self) -> cp.Expression:
        """The points as a CVXPY constant.

        Use it, not `points`, wherever samples enter the model.
        """
        constant = Points(self.points, self._axis, self._label)
        self._points = constant.value.view()  # CVXPY has made a copy, and one is enough.
        self._points.flags.writeable = False
        return constant

    def variable(self, shape: int | tuple[int, ...] = (), **kwargs: Any) -> cp.Variable:
        """A variable of shape (N, *shape): one copy per point. `bounds` broadcast to that shape."""
        lengths = shape if isinstance(shape, tuple | list) else (shape,)
        shape = tuple(whole_number(n, "shape", 1) for n in lengths)
        if kwargs.get("bounds") is not None:
            kwargs["bounds"] = [
                self._bound(bound, (self.size, *shape)) for bound in kwargs["bounds"]
            ]
        return point_variable(self._axis, shape, **kwargs)

    def _bound(self, bound: Any, shape: tuple[int, ...]) -> Any:
        if bound is None:
            return None
        symbolic = isinstance(bound, cp.Expression)
        labels = Labels.of(bound)
        bound = bound if symbolic else np.asarray(bound, dtype=float)
        if bound.ndim == 0:
            return bound
        if (
            bound.shape == (self.size,) == shape[1:][-1:]
            and self.size > 1
            and (symbolic or (bound != bound[0]).any())
        ):
            raise Ambiguous(
                f"A bound has {self.size} entries, which is both the number of points and that of "
                "the variable's columns. Write bound[None] for one per column, or bound[:, None] "
                "for one per point."
            )
        if not symbolic:
            bound = self._bound_in_order(bound, labels, len(shape))
        if bound.shape in ((self.size,), (self.size, 1)) and bound.shape != shape[1:]:
            bound = bound.reshape((self.size,) + (1,) * (len(shape) - 1), order="F")
        try:
            np.broadcast_to(np.empty(bound.shape, dtype=bool), shape)
        except ValueError:
            raise BadValue(
                f"A bound of shape {bound.shape} does not broadcast to the variable's shape "
                f"{shape}. Give one number, one per column, or one per point."
            ) from None
        return broadcast(bound, shape) if symbolic else np.broadcast_to(bound, shape).copy()

    def _bound_in_order(self, bound: Array, labels: Labels, ndim: int) -> Array:
        is_per_point = len(bound) == self.size and bound.ndim in (1, ndim)
        if is_per_point:
            bound = self._in_point_order(bound, labels[0], "a bound")
        if bound.ndim > is_per_point and bound.shape[-1] > 1:
            last = bound.ndim - 1
            bound = matched(
                bound, labels[last], self._names, "a bound", "the samples' columns", last
            )
        return bound

    def expect(self, e: Any, axis: int | None = None) -> Any:
        """The weighted mean of `e` over the points; or over factor `axis` alone, at each point of
        the others.
        """
        return self._sum(self._over(e, "expect"), self._factor(axis).weights, axis)

    def integral(self, e: Any, axis: int | None = None) -> Any:
        """The integral of `e` by quadrature, over all factors or over `axis`.

        Over samples it is the weighted mean.
        """
        for factor in self._factor(axis)._factors:
            factor._require_unit()
        return self._sum(self._over(e, "integral"), self._factor(axis)._quadrature, axis)

    def _factor(self, axis: int | None) -> "Domain":
        return self if axis is None else self._factors[self._position(axis)]

    def _sum(self, e: Any, weights: Array, axis: int | None) -> Any:
        if axis is None or len(self.shape) == 1:
            return _apply(weights, e)
        return _apply(self._along(sp.csr_array(weights[None]), axis), e)

    def diff(self, e: Any, order: int = 1, axis: int = 0) -> Any:
        """The derivative of `e` along a factor, at all N points: central inside, one-sided at the
        ends.
        """
        return _apply(
            self._derivative(whole_number(order, "order", 1), axis), self._over(e, "diff"), "diff"
        )

    def laplacian(self, e: Any) -> Any:
        """The sum of the second derivatives of `e` along every Interval factor."""
        matrix = sum(self._derivative(2, axis) for axis in self._grid_axes or [0])
        return _apply(matrix, self._over(e, "laplacian"), "laplacian")

    def ode(self, x: Any, rhs: Any, scheme: str = "backward", axis: int = 0) -> cp.Constraint:
        """The constraint dx/dt = rhs along a factor. Initial values are separate constraints.

        `scheme` is "backward", "forward", "trapezoid", or "radau" on a grid from `Interval.radau`.
        """
        grid = self._grid(axis)
        left, right = stencils.ode_matrices(grid.points, scheme, grid._radau_degree)
        x = cp.Expression.cast_to_const(self._over(x, "ode"))
        rhs = cp.Expression.cast_to_const(self._over(rhs, "ode"))
        if rhs.size != x.size:
            if rhs.size != self.size:
                raise BadValue(
                    f"ode() got a state of shape {x.shape} and a slope of shape {rhs.shape}."
                )
            rhs = reshaped(rhs, (self.size, 1))
        text = f"ode({show(x)}, {show(rhs)})"
        rhs = broadcast(rhs, x.shape)
        return spelled(
            _apply(self._along(left, axis), x, "step")
            == _apply(self._along(right, axis), rhs, "dt"),
            text,
        )

    @property
    def boundary(self) -> Array:
        """The indices of the points at either end of an Interval factor."""
        edge = np.zeros(self.shape, dtype=bool)
        for axis in self._grid_axes:
            np.moveaxis(edge, axis, 0)[[0, -1]] = True
        return np.flatnonzero(edge)

    @property
    def interior(self) -> Array:
        """The indices of the points that are not on the boundary."""
        return np.delete(np.arange(self.size), self.boundary)

    def lift(self, e: Any, axis: int | tuple[int, ...]) -> Any:
        """An expression over one factor (or a tuple of factors), repeated over the whole domain.

        Over several factors it may have an axis for each: `both.lift(paths.expr, (1, 0))` takes
        samples × time.
        """
        axes = [self._position(a) for a in (axis if isinstance(axis, tuple) else (axis,))]
        sizes = [self.shape[a] for a in axes]
        labels = Labels.of(e)
        if labels.along and np.shape(e)[: len(axes)] == tuple(sizes):
            e = clean_array(e, "The argument of lift()")
            for place, a in enumerate(axes):
                e = self._factors[a]._in_point_order(
                    e, labels[place], "the argument of lift()", place
                )
        if len(axes) > 1 and (e.shape if isinstance(e, cp.Expression) else np.shape(e))[
            : len(axes)
        ] == tuple(sizes):
            e = e if isinstance(e, cp.Expression) else clean_array(e, "The argument of lift()")
            e = e.reshape((prod(sizes), *e.shape[len(axes) :]), order="C")
        e = _operand(e, prod(sizes), f"lift(e, axis={axis})")
        position = np.unravel_index(np.arange(self.size), self.shape)
        return _apply(
            selection(np.ravel_multi_index([position[a] for a in axes], sizes), prod(sizes)),
            e,
            "lift",
        )

    def reshape(self, values: Any) -> Array:
        """N values, or an expression's current ones, as an array with one axis per factor."""
        if isinstance(values, cp.Expression):
            if values.value is None:
                raise BadValue("The expression has no value to reshape. Solve the problem first.")
            values = values.value
        array = np.asarray(values)
        _check_length(array.shape, self.size, "reshape()")
        array = self._in_point_order(array, Labels.of(values)[0], "the argument of reshape()")
        return array.reshape(self.shape + array.shape[1:])

    @property
    def _factors(self) -> tuple["Domain", ...]:
        return self._parts or (self,)

    @property
    def _grid_axes(self) -> list[int]:
        return [axis for axis, factor in enumerate(self._factors) if factor._is_grid]

    def _over(self, e: Any, caller: str) -> Any:
        values = _operand(e, self.size, f"{caller}()")
        return self._in_point_order(values, Labels.of(e)[0], f"the argument of {caller}()")

    def _position(self, axis: int) -> int:
        count = len(self.shape)
        if whole_number(axis, "axis", -count) >= count:
            raise BadValue(f"axis={axis} is out of range: {self!r} has factors 0 to {count - 1}.")
        return int(axis) % count

    def _grid(self, axis: int) -> "Domain":
        factor = self._factor(axis)
        if not factor._is_grid:
            raise BadValue(
                f"Cannot differentiate along {factor!r}. Set `axis` to an Interval factor."
            )
        return factor

    def _derivative(self, order: int, axis: int) -> sp.csr_array:
        return self._along(stencils.derivative(self._grid(axis).points, order), axis)

    def _along(self, matrix: sp.csr_array, axis: int) -> sp.csr_array:
        axis = self._position(axis)
        before, after = (
            sp.eye_array(prod(sizes)) for sizes in (self.shape[:axis], self.shape[axis + 1 :])
        )
        return sp.kron(sp.kron(before, matrix, format="csr"), after, format="csr")


def factors_of(domain: Domain) -> tuple[Domain, ...]:
    return domain._factors


def names_of(domain: Domain) -> list[Any] | None:
    """Those of the samples' columns."""
    return domain._names


def in_point_order(domain: Domain, values: Array, given: Any, what: str) -> Array:
    return domain._in_point_order(values, given, what)


def raw_points(domain: Domain) -> Array:
    """With NaN for those that are a Parameter."""
    return domain._points


def axis_of_domain(domain: Domain) -> Axis:
    return domain._axis


def axis_position(domain: Domain, axis: int) -> int:
    """`axis` as a checked index among the factors."""
    return domain._position(axis)


def belongs_to(leaf: Any, domain: Domain) -> bool:
    """Whether `leaf` is the domain's `expr` or one of its per-point variables."""
    return axis_of(leaf) is domain._axis


def _check_length(shape: tuple[int, ...], size: int, caller: str) -> None:
    if shape[:1] != (size,):
        raise BadValue(
            f"{caller} needs a first axis of length {size}, one entry per point, and got shape "
            f"{shape}. On a Product, repeat an expression over one factor with lift(e, axis)."
        )


def _operand(e: Any, size: int, caller: str) -> Any:
    if isinstance(e, cp.Constraint) or hasattr(e, "_operands"):
        raise BadType(NOT_A_NUMBER.format(f"The argument of {caller}"))
    if isinstance(e, cp.Expression):
        e = broadcast(e, (size,)) if e.ndim == 0 else e
    elif isinstance(e, list | tuple) and any(isinstance(item, cp.Expression) for item in e):
        raise BadType(
            f"{caller} takes one expression, not a list of them. Call it once for each, "
            "or stack them as columns with cp.vstack([x, y]).T."
        )
    else:
        e = clean_array(e, f"The argument of {caller}")
        e = np.full(size, e) if e.ndim == 0 else e
    _check_length(e.shape, size, caller)
    return e


def _apply(matrix: Any, e: Any, name: str | None = None) -> Any:
    """matrix @ e along the first axis of `e`. NumPy in, NumPy out."""
    if isinstance(e, cp.Expression):
        matrix = operator(matrix, name)
    if e.ndim <= 2:
        return matrix @ e
    product = matrix @ e.reshape((e.shape[0], e.size // e.shape[0]), order="F")
    return product.reshape(matrix.shape[:-1] + e.shape[1:], order="F")


def label_of_point(domain: Domain, point: int) -> str:
    """Its label, date or coordinate, or else its index; in a product, those along each factor."""
    places = np.unravel_index(point, domain.shape)
    labels = [
        factor._label_of(int(place)) for factor, place in zip(domain._factors, places, strict=True)
    ]
    return labels[0] if len(labels) == 1 else f"({', '.join(labels)})"
