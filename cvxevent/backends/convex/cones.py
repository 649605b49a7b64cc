"""The cone constraints of a standard form, and the maps that take each cone onto itself."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.bounds.intervals import linear_range
from cvxevent.expressions.matrices import selection, without_entries

# The squares of larger exponentials would overflow.
_LARGEST_EXPONENT = 300.0


@dataclass(frozen=True, eq=False)
class Cones:
    """matrix @ x + offset lies in second-order, semidefinite, exponential and power cones, in that
    order.

    Attributes
    ----------
    second_order : the length of each cone (t, w), |w| <= t.
    semidefinite : the side of each matrix; its upper triangle is stored by columns, off the
        diagonal times √2.
    exponential : how many triples (x, y, z) have y exp(x / y) <= z.
    power : the exponent a of each triple (x, y, z) with |z| <= x^a y^(1 - a).
    """

    matrix: sp.csr_array
    offset: Array
    second_order: Array
    semidefinite: Array
    exponential: int
    power: Array

    @cached_property
    def lengths(self) -> Array:
        triples = np.full(self.exponential + len(self.power), 3)
        triangles = self.semidefinite * (self.semidefinite + 1) // 2
        return np.concatenate([self.second_order, triangles, triples]).astype(int)

    @cached_property
    def starts(self) -> list[Array]:
        """The first row of each cone, for each of the four kinds."""
        counts = len(self.second_order), len(self.semidefinite), self.exponential
        return np.split(np.cumsum(self.lengths) - self.lengths, np.cumsum(counts))

    @property
    def are_second_order(self) -> bool:
        return len(self.lengths) == len(self.second_order)

    def polygons(self, corners: int, longest: int) -> tuple[sp.csr_array, Array]:
        """Rows a @ x <= b around the short second-order cones (t, w): a polygon for w[0] and each
        later entry.
        """
        cone, entry = np.nonzero(
            np.arange(2, longest) < (self.second_order * (self.second_order <= longest))[:, None]
        )
        tops = self.starts[0][cone]
        angles = np.linspace(0, 2 * np.pi, corners, endpoint=False)
        normals = np.column_stack([-np.ones(corners), np.cos(angles), np.sin(angles)]).round(12)
        triples = selection(
            np.column_stack([tops, tops + 1, tops + 2 + entry]).ravel(), len(self.offset)
        )
        faces = sp.kron(sp.eye_array(len(tops)), normals) @ triples
        return sp.csr_array(faces @ self.matrix), -(faces @ self.offset)

    def folded(self, x: Array, fixed: Array) -> "Cones":
        matrix = without_entries(self.matrix, fixed[self.matrix.indices])
        return replace(self, matrix=matrix, offset=self.offset + self.matrix @ x)

    def beside(self, other: "Cones | None") -> "Cones":
        """These second-order cones on some columns, and the other's on as many more."""
        assert other is not None and self.are_second_order
        matrix = sp.csr_array(sp.block_diag([self.matrix, other.matrix]))
        lengths = np.append(self.second_order, other.second_order)
        return replace(
            self, matrix=matrix, offset=np.append(self.offset, other.offset), second_order=lengths
        )

    def mapped(self, *maps: sp.sparray) -> "Cones":
        """With the maps applied to the rows one after another; their product would round off what
        they keep exact.
        """
        matrix = self.matrix
        offset = self.offset
        for step in maps:
            matrix = step @ matrix
            offset = step @ offset
        return replace(self, matrix=sp.csr_array(matrix), offset=offset)

    def triangles(self) -> Iterator[tuple[slice, Array, Array]]:
        """For each semidefinite cone: its rows, the row behind each entry of the matrix, and that
        entry's factor.
        """
        for start, side in zip(self.starts[1], self.semidefinite, strict=True):
            i, j = np.sort(np.indices((side, side)), axis=0)
            yield (
                slice(start, start + side * (side + 1) // 2),
                j * (j + 1) // 2 + i,
                np.where(i == j, 1, 0.5**0.5),
            )

    @cached_property
    def rotated(self) -> Array:
        """The first rows of the second-order cones (u + v, u - v, w) that say |w|² <= 4uv, as
        squares compile to.
        """
        first = self.starts[0][self.second_order > 2]
        whole = sp.hstack([self.matrix, self.offset[:, None]], format="csr")
        a = whole[first]
        b = whole[first + 1]
        before, after = (np.diff(p.indptr) + np.diff(q.indptr) for p, q in ((a, b), (a + b, a - b)))
        return first[after < before]

    def rotation(self, factor: float) -> sp.csr_array:
        """With factor 1/2, the map that takes the rotated cones to (u, v, w); with 1, the map
        back.
        """
        first = self.rotated
        diagonal = np.ones(len(self.offset))
        diagonal[first] = factor
        diagonal[first + 1] = -factor
        across = sp.csr_array(
            (np.full(len(first), factor), (first, first + 1)), shape=(len(diagonal),) * 2
        )
        return sp.csr_array(sp.diags_array(diagonal) + across + across.T)

    def complete(self, sizes: Array) -> Array:
        """The sizes of the rows after rotation, with those that are NaN inferred from the rest of
        their cone.
        """
        first = self.rotated
        rest = sizes.copy()
        rest[first] = rest[first + 1] = np.nan
        filled = np.repeat(np.fmax.reduceat(rest, np.concatenate(self.starts)), self.lengths)
        u = sizes[first]
        v = sizes[first + 1]
        w = filled[first]
        product = np.full(len(sizes), np.nan)
        product[first] = np.sqrt(u * v)
        product = np.repeat(product[np.concatenate(self.starts)], self.lengths)
        filled = np.where(np.isnan(filled), product, filled)
        filled[first] = w * w / np.where(np.isnan(v), w, v)
        filled[first + 1] = w * w / np.where(np.isnan(u), w, u)
        return np.where(np.isnan(sizes), filled, sizes)

    def least_exponentials(self, lb: Array, ub: Array) -> Array:
        """For each column that is the z of an exponential cone with a fixed y, the least that it
        must be within these bounds; and 0 for the others.
        """
        first = self.starts[2]
        least, most = (end + self.offset for end in linear_range(self.matrix, lb, ub))
        is_plain = (least[first + 1] == most[first + 1]) & (least[first + 1] > 0)
        first = first[is_plain & (np.diff(self.matrix.indptr)[first + 2] == 1)]
        y = least[first + 1]
        z = y * np.exp(np.minimum(least[first] / y, _LARGEST_EXPONENT))
        entries = self.matrix.indptr[first + 2]
        found = np.zeros(len(lb))
        needed = np.maximum(z - self.offset[first + 2], 0.0) / np.abs(self.matrix.data[entries])
        np.maximum.at(found, self.matrix.indices[entries], needed)
        return found

    def balance(self, sizes: Array) -> sp.csr_array:
        """A map that keeps every cone as it is, and takes rotated rows of these sizes as near to 1
        as that allows.
        """
        logs = np.rint(np.log2(np.nan_to_num(self.complete(sizes), nan=1.0)))
        shift = self.largest_in_each(logs)
        first = self.rotated
        _, _, exponential, power = self.starts
        if len(first):
            mean = np.ceil((logs[first] + logs[first + 1]) / 2)
            cone = np.repeat(np.concatenate(self.starts), self.lengths)
            inside = np.isin(cone, first)
            shift[inside] = mean[np.searchsorted(first, cone[inside])]
            shift[first] = logs[first]
            shift[first + 1] = 2 * mean - logs[first]
        shift[power] = logs[power]
        shift[power + 1] = logs[power + 1]
        shift[power + 2] = self.power * logs[power] + (1 - self.power) * logs[power + 1]
        # (x + y log k, y, k z) is in the exponential cone exactly when (x, y, z) is.
        y = logs[exponential + 1]
        z = logs[exponential + 2]
        shift[exponential] = y
        shift[exponential + 1] = y
        shift[exponential + 2] = z
        shear = np.exp2(-y) * (y - z) * np.log(2), (exponential, exponential + 1)
        return sp.csr_array(
            sp.diags_array(np.exp2(-shift)) + sp.csr_array(shear, shape=(len(sizes),) * 2)
        )

    def largest_in_each(self, values: Array) -> Array:
        """For each row, the largest of the values of its cone."""
        largest = np.maximum.reduceat(values, np.concatenate(self.starts))
        return np.repeat(largest, self.lengths)

    def into_dual(self, z: Array) -> Array:
        """Multipliers near z that lie in the dual cones."""
        z = z.copy()
        second_order, _, exponential, power = self.starts
        squares = z * z
        squares[second_order] = 0.0
        norms = np.sqrt(np.add.reduceat(squares, np.concatenate(self.starts)))[: len(second_order)]
        z[second_order] = np.maximum(z[second_order], norms)
        for rows, index, factor in self.triangles():
            least = np.linalg.eigvalsh(z[rows][index] * factor)[0]
            z[rows.start + np.diag(index)] -= min(least, 0.0)
        # 0 is in every cone.
        exponential = exponential[self.largest_in_each(np.abs(z))[exponential] > 0]
        u = z[exponential] = np.minimum(z[exponential], -np.finfo(float).tiny)
        with np.errstate(over="ignore"):
            z[exponential + 2] = np.maximum(
                z[exponential + 2], -u * np.exp(z[exponential + 1] / u - 1)
            )
        z[power] = np.maximum(z[power], 0.0)
        z[power + 1] = np.maximum(z[power + 1], 0.0)
        most = (z[power] / self.power) ** self.power * (z[power + 1] / (1 - self.power)) ** (
            1 - self.power
        )
        z[power + 2] = np.clip(z[power + 2], -most, most)
        return z
