"""Outer approximation: curvature as linear cuts, so that HiGHS can branch (Coey, Lubin and Vielma
2020).

Each square of the objective, and each entry of a second-order cone, has an epigraph of its own.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.backends.convex.form import StandardForm
from cvxevent.backends.convex.highs import FAINT_ENTRY
from cvxevent.backends.convex.squares import square_root
from cvxevent.expressions.matrices import padded, selection

# A cone is violated by more than this share of its size.
_VIOLATED = 1e-7
# Tangents around a good point stand at distances that grow by this factor, at most so many on each
# side.
_GROWTH = 2.0
_MOST_TANGENTS = 8
# A cut's coefficients are kept within these, in logarithms for the exponential and power cones.
_FAINT = 1e-6
_WIDEST = 10.0


def _without_faint_entries(matrix: sp.csr_array, extents: Array) -> tuple[sp.csr_array, Array]:
    """With the most that those can add to each row.

    A dense matrix's root has a few, which no solver resolves.
    """
    is_faint = (np.abs(matrix.data) < FAINT_ENTRY) & np.isfinite(extents[matrix.indices])
    faint = sp.csr_array((matrix.data * is_faint, matrix.indices, matrix.indptr), matrix.shape)
    return matrix - faint, abs(faint) @ np.nan_to_num(extents, posinf=0.0)


class Outer:
    """Cuts for a scaled form's hessian and cones.

    They are on further columns: u, the roots of the squares followed by the cones' entries; then
    the epigraphs of the squares; and then those of the second-order cones' entries.
    """

    def __init__(self, form: StandardForm) -> None:
        self._n = form.n
        cones = form.cones
        self._cones = cones
        roots = sp.csr_array((0, form.n)) if form.hessian is None else square_root(form.hessian)
        self._squares = squares = roots.shape[0]
        self._map = roots if cones is None else sp.vstack([roots, cones.matrix], format="csr")
        self._map, self._room = _without_faint_entries(self._map, np.maximum(-form.lb, form.ub))
        self._offset = np.append(np.zeros(squares), [] if cones is None else cones.offset)
        lengths = np.zeros(0, dtype=int) if cones is None else cones.second_order
        tops = squares + np.cumsum(lengths) - lengths
        self._tops = tops
        self._cone_of = np.repeat(np.arange(len(tops)), lengths - 1)
        self._entries = np.setdiff1d(squares + np.arange(lengths.sum()), tops)
        self._first = first = len(self._offset)
        self.width = first + squares + len(self._entries)
        self._shares = first + squares + np.arange(len(self._entries))
        self._lb = np.append(np.full(first, -np.inf), np.zeros(self.width - first))
        self._cuts = [sp.csr_array((0, self.width))]
        self._limits = [np.zeros(0)]
        # Each tangent's square, and its place.
        self._touched = np.zeros(0, dtype=int)
        self._at = np.zeros(0)
        for sign in (1, -1):
            self._tangents(np.arange(squares), sign * (abs(roots) @ form.sizes))
        if cones is not None:
            self._start_cones(lengths)

    @property
    def _count(self) -> int:
        return sum(map(len, self._limits)) + len(self._at)

    def _start_cones(self, lengths: Array) -> None:
        cones = self._cones
        squares = self._squares
        assert cones is not None
        places = (
            np.append(self._cone_of, np.arange(len(self._tops))),
            np.append(self._shares, self._tops),
        )
        signs = np.repeat([1.0, -1.0], [len(self._shares), len(self._tops)])
        self._cuts.append(sp.csr_array((signs, places), shape=(len(self._tops), self.width)))
        self._limits.append(np.zeros(len(self._tops)))
        everything = np.arange(len(self._entries))
        for slope in (np.ones(len(everything)), 1 / np.sqrt(lengths - 1.0)[self._cone_of]):
            self._cone_tangents(np.tile(everything, 2), np.append(slope, -slope))
        exponential = squares + cones.starts[2]
        power = squares + cones.starts[3]
        self._lb[np.concatenate([exponential + 1, exponential + 2, power, power + 1])] = 0.0
        for rows, index, _ in cones.triangles():
            self._lb[squares + rows.start + np.diag(index)] = 0.0
        for at in (-2.0, 0.0, 2.0):
            self._exponential_tangents(exponential, np.full(len(exponential), at))
            for sign in (1.0, -1.0):
                self._power_tangents(
                    np.arange(len(power)), np.full(len(power), at), np.full(len(power), sign)
                )

    def linearised(self, form: StandardForm, error: float = 0.0) -> StandardForm:
        """A linear relaxation of a form whose first columns and whose curvature are those given at
        the start.

        Tangents are left out for as long as the objective loses no more than `error` by that.
        """
        if not self.width:
            return form
        cuts = sp.vstack(self._cuts, format="csr")
        limits = np.concatenate(self._limits)
        self._cuts = [cuts]
        self._limits = [limits]
        places = (
            np.floor(self._at / np.sqrt(2 * error / max(self._squares, 1)))
            if error > 0
            else self._at
        )
        kept = np.sort(np.unique(self._touched + 1j * places, return_index=True)[1])
        squares = self._touched[kept]
        at = self._at[kept]
        tangents = selection(squares, self.width, at) - selection(self._first + squares, self.width)
        definitions = [padded(self._map, form.n), -sp.eye_array(self._first, self.width)]
        matrix = sp.block_array([[form.matrix, None], definitions, [None, cuts], [None, tangents]])
        limits = np.append(limits, at**2 / 2)
        cost = np.zeros(self.width)
        cost[self._first : self._first + self._squares] = 1.0
        return replace(
            form,
            cost=np.append(form.cost, cost),
            matrix=sp.csr_array(matrix),
            hessian=None,
            cones=None,
            lo=np.concatenate([form.lo, -self._offset - self._room, np.full(len(limits), -np.inf)]),
            hi=np.concatenate([form.hi, -self._offset + self._room, limits]),
            lb=np.append(form.lb, self._lb),
            ub=np.append(form.ub, np.full(self.width, np.inf)),
            integer=np.pad(form.integer, (0, self.width)),
            sizes=np.append(form.sizes, np.ones(self.width)),
        )

    def lifted(self, x: Array) -> Array:
        """A point of the form as one of its linear relaxation, with the same objective."""
        u = self._map @ x[: self._n] + self._offset
        tops = np.maximum(u[self._tops], _FAINT)[self._cone_of]
        return np.concatenate([x, u, u[: self._squares] ** 2 / 2, u[self._entries] ** 2 / tops])

    def separate(self, point: Array, tolerance: float) -> bool:
        """Cut off a point of the linearised form, unless its objective is within `tolerance` and
        its cones hold.
        """
        if not self.width:
            return False
        before = self._count
        own = point[-self.width :]
        roots = own[: self._squares]
        errors = roots**2 / 2 - own[self._first : self._first + self._squares]
        if errors.sum() > tolerance:
            wrong = np.flatnonzero(errors > tolerance / (2 * len(errors)))
            self._tangents(wrong, roots[wrong])
        self._touch_cones(own, _VIOLATED)
        return self._count > before

    def touch(self, x: Array, error: float = 0.0, reach: float = 0.0) -> None:
        """Add tangents at x. Those around it keep the objective's error under `error` nearby, and
        go out as far as one square can move for `reach`."""
        u = self._map @ x[: self._n] + self._offset
        squares = np.arange(self._squares)
        self._tangents(squares, u[squares])
        if self._squares and reach > error > 0:
            nearest = np.sqrt(8 * error / self._squares)
            furthest = np.sqrt(2 * reach)
            count = min(int(np.log(furthest / nearest) / np.log(_GROWTH)) + 1, _MOST_TANGENTS)
            for step in np.geomspace(nearest, furthest, max(count, 1)):
                self._tangents(np.tile(squares, 2), np.append(u[squares] - step, u[squares] + step))
        self._touch_cones(u, -np.sqrt(_VIOLATED))

    def _add(self, columns: list[Array], values: list[Array], limits: Array | float = 0.0) -> None:
        """One cut per entry of the arrays; the lists run over its terms."""
        table = np.column_stack(columns)
        data = np.column_stack(np.broadcast_arrays(*values))
        pointers = np.arange(len(table) + 1) * len(columns)
        self._cuts.append(
            sp.csr_array((data.ravel(), table.ravel(), pointers), shape=(len(table), self.width))
        )
        self._cuts[-1].eliminate_zeros()
        self._limits.append(np.broadcast_to(limits, len(table)))

    def _tangents(self, squares: Array, at: Array) -> None:
        squares = squares[np.abs(at) > _FAINT]
        at = at[np.abs(at) > _FAINT]
        self._touched = np.append(self._touched, squares)
        self._at = np.append(self._at, at)

    def _cone_tangents(self, entries: Array, slopes: Array) -> None:
        """w² <= t s, at w = slope t."""
        entries = entries[slopes**2 > _FAINT]
        slopes = slopes[slopes**2 > _FAINT]
        columns = [
            self._entries[entries],
            self._tops[self._cone_of[entries]],
            self._shares[entries],
        ]
        self._add(columns, [2 * slopes, -(slopes**2), -np.ones(len(slopes))])

    def _exponential_tangents(self, starts: Array, at: Array) -> None:
        """y exp(x / y) <= z, at x = `at` y."""
        up = np.exp(at / 2)
        self._add([starts, starts + 1, starts + 2], [up, up * (1 - at), -1 / up])

    def _power_tangents(self, which: Array, at: Array, signs: Array) -> None:
        """|z| <= x^a y^(1 - a), at y = exp(`at`) x."""
        assert self._cones is not None
        starts = self._squares + self._cones.starts[3][which]
        a = self._cones.power[which]
        self._add(
            [starts, starts + 1, starts + 2],
            [-a * np.exp((1 - a) * at), (a - 1) * np.exp(-a * at), signs],
        )

    def _touch_cones(self, u: Array, tolerance: float) -> None:
        """Tangents to the cones that u misses by more than this share; if it is negative, to those
        nearly met too.
        """
        cones = self._cones
        if cones is None:
            return
        w = u[self._entries]
        tiny = np.exp(-2 * _WIDEST)
        norms = np.sqrt(np.bincount(self._cone_of, w * w, len(self._tops)))
        wrong = np.flatnonzero(
            (norms - u[self._tops] > tolerance * np.maximum(norms, 1.0))[self._cone_of]
        )
        self._cone_tangents(wrong, w[wrong] / np.maximum(norms, tiny)[self._cone_of[wrong]])

        starts = self._squares + cones.starts[2]
        x = u[starts]
        y = np.maximum(u[starts + 1], tiny)
        z = np.maximum(u[starts + 2], tiny)
        at = np.clip(np.minimum(x / y, np.maximum(np.log(z / y) + 1, 0.0)), -_WIDEST, _WIDEST)
        wrong = np.exp(at) * (x + (1 - at) * y) - z > tolerance * np.maximum(z, 1.0)
        self._exponential_tangents(starts[wrong], at[wrong])

        starts = self._squares + cones.starts[3]
        a = cones.power
        x = np.maximum(u[starts], tiny)
        y = np.maximum(u[starts + 1], tiny)
        z = u[starts + 2]
        wrong = np.flatnonzero(
            np.abs(z) - x**a * y ** (1 - a) > tolerance * np.maximum(np.abs(z), 1.0)
        )
        self._power_tangents(
            wrong,
            np.clip(np.log(y / x), -_WIDEST, _WIDEST)[wrong],
            np.where(z[wrong] < 0, -1.0, 1.0),
        )

        for rows, index, factor in cones.triangles():
            first = self._squares + rows.start
            values, vectors = np.linalg.eigh(u[first + index] * factor)
            for vector in vectors.T[-values > tolerance * max(values[-1], 1.0)]:
                vector = np.where(vector**2 > _FAINT, vector, 0.0)
                weights = np.bincount(index.ravel(), (np.outer(vector, vector) * factor).ravel())
                self._add(list(first + np.arange(len(weights))[:, None]), list(-weights[:, None]))
