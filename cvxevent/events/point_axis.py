"""Refuse a constraint whose first axis may or may not be the points, or that mixes the points up
with something else.

The first axis of length N is read as the points. That is sure where it is lined up with the
domain's `expr` or with one of its variables. Data as a plain array may stand for the points too,
but a plain Variable has to be set against something that does.
"""

from collections.abc import Sequence
from enum import Enum, auto
from functools import cache, cached_property

import cvxpy as cp
import numpy as np

from cvxevent.domains.base import axis_of_domain, raw_points
from cvxevent.errors import Ambiguous, BadType, BadValue, EventError
from cvxevent.events.atoms import Atom
from cvxevent.events.shapes import Shapes, operand_factors, reduces_first_axis
from cvxevent.events.views import Factors
from cvxevent.expressions.axes import Origin, Tracer
from cvxevent.expressions.broadcasts import by_point, is_own_transpose, two_readings
from cvxevent.expressions.leaves import axes_in, axis_of
from cvxevent.expressions.trees import nodes, show, variables_of


class _Kind(Enum):
    """What an axis of length N belongs to."""

    POINTS = auto()
    COLUMNS = auto()  # Of a table with a row per point.
    DATA = auto()  # A plain array, a Parameter, or another domain's points.
    VARIABLE = auto()  # A plain one.
    OTHER_VARIABLE = auto()  # Another domain's.


def require_clear_points(shapes: Shapes, has_domain: bool) -> None:
    """A doubt about a constraint's first axis is no matter if a count runs along that axis, which
    reads it alike.
    """
    by_factors: dict[Factors, dict[int, Atom]] = {}
    for (key, factors), atom in shapes.atoms.items():
        by_factors.setdefault(factors, {})[key] = atom
    doubts: dict[tuple[int, Factors], EventError] = {}
    for factors, atoms in by_factors.items():
        reader = _AxisFinder(list(atoms.values()), factors, has_domain or factors != shapes.top)
        reader.refuse_mixed_axes()
        for key, atom in atoms.items():
            doubt = reader.doubt(atom)
            if doubt:
                doubts[key, factors] = doubt

    if not doubts:
        return
    for node in shapes.order:
        for factors in shapes.factors(node):
            inner = operand_factors(node, factors)
            for operand in node._operands:
                doubt = doubts.get((id(operand), inner))
                if doubt is None or (
                    node._axes and reduces_first_axis(node, shapes.of(operand, inner))
                ):
                    continue
                if node is shapes.order[-1] or node._along is not None or not node._has_columns:
                    raise doubt
                doubts[id(node), factors] = doubt


class _AxisFinder:
    """The constraints of an event that are read over one domain."""

    def __init__(self, atoms: Sequence[Atom], factors: Factors, has_domain: bool) -> None:
        self._atoms = atoms
        self._factors = factors
        self._has_domain = has_domain
        self._size = atoms[0].size
        self._is_varying = any(atom.per_point for atom in atoms)
        self._kind = cache(self._kind_of)
        self._tracer = Tracer(self._size)
        self._read: dict[Atom, cp.Constraint] = {}
        if self._size > 1:
            for atom in atoms:
                self._tracer.trace(atom.source)

    def refuse_mixed_axes(self) -> None:
        if self._size == 1:
            return
        # Pairing a column with a vector ties the two, so what the vector is must be known before.
        for atom in self._atoms:
            self._read[atom] = by_point(atom.source, self._size)
            self._require_paired_points(atom)
        for constraint in self._read.values():
            self._tracer.trace(constraint)
        for atom in self._atoms:
            self._refuse_spread_points(atom)
            self._refuse_reduced_points(atom)

    def _require_paired_points(self, atom: Atom) -> None:
        """A column goes point by point with a vector only if that is over the points, or is
        data.
        """
        left = {id(spread.vector) for spread in Tracer(self._size).spreads(self._read[atom])}
        for spread in self._tracer.spreads(atom.source):
            kinds = self._kinds(spread.origin)
            is_paired = spread.column is not None and id(spread.vector) not in left
            if is_paired and _Kind.POINTS not in kinds and kinds - {_Kind.DATA}:
                raise Ambiguous(f"`{show(atom.source)}` {two_readings(spread)}")

    def _refuse_spread_points(self, atom: Atom) -> None:
        for spread in self._tracer.spreads(self._read[atom]):
            if _Kind.POINTS in self._kinds(spread.origin) and not is_own_transpose(spread):
                raise Ambiguous(f"`{show(atom.source)}` {two_readings(spread)}")

    def _refuse_reduced_points(self, atom: Atom) -> None:
        for reduction in self._tracer.reductions(self._read[atom]):
            kinds = self._kinds(reduction.origin)
            if self._is_varying:  # Beside atoms that vary, an axis that was spelled out is meant.
                is_doubtful = _Kind.POINTS in kinds and not reduction.names_the_axis
            else:
                is_doubtful = _Kind.POINTS in kinds or (
                    _Kind.DATA in kinds and not reduction.names_the_axis
                )
            if is_doubtful:
                raise Ambiguous(
                    f"`{show(atom.source)}` reduces over all {self._size} points in "
                    f"`{show(reduction.node, 60)}`, which gives one value for them all. For one "
                    "value per point give an axis, as in cp.sum(e, axis=1) or cp.norm(e, axis=1). "
                    "For a mean or a total over the points, write domain.expect(e) or "
                    "domain.integral(e). For anything else over all the points, bound it by a "
                    "variable in an ordinary constraint, and use that."
                )

    def doubt(self, atom: Atom) -> EventError | None:
        """What to raise if the constraint's first axis stays in the event."""
        if not self._has_domain:
            return _no_domain(atom) if atom.is_over_points else None
        if self._size == 1:
            return None
        if not atom.per_point:
            return _wrong_length(atom) if _looks_per_point(atom, self._is_varying) else None
        origin = self._tracer.trace(self._read[atom]).get(0)
        return (
            None
            if self._is_points(origin, atom)
            else _chance_length(atom, self._tracer.family(origin))
        )

    def _is_points(self, origin: Origin | None, atom: Atom) -> bool:
        kinds = self._kinds(origin)
        if not kinds or _Kind.POINTS in kinds:
            return True
        if _Kind.COLUMNS in kinds:
            return False
        if kinds == {_Kind.DATA}:
            is_column = atom.shape[1:] == (1,)
            return (
                is_column or not (self._holds_points and self._has_other_axes) or self._is_own(atom)
            )
        # Variables that are not the domain's. Only an event that holds nothing of the domain can
        # mean them so.
        family = self._tracer.family(origin)
        is_summed = any(self._tracer.family(summed) is family for summed in self._summed)
        return kinds != {_Kind.VARIABLE} and not (self._holds_points or is_summed)

    def _is_own(self, atom: Atom) -> bool:
        """Whether it holds something of a factor of a product, and so has been lifted."""
        return len(self._factors) > 1 and bool(
            axes_in(atom.source) & set(map(axis_of_domain, self._factors))
        )

    @cached_property
    def _summed(self) -> list[Origin]:
        return [
            found.origin for root in self._read.values() for found in self._tracer.reductions(root)
        ]

    @cached_property
    def _holds_points(self) -> bool:
        return any(self._kind(origin) is _Kind.POINTS for origin in self._tracer.origins)

    @cached_property
    def _has_other_axes(self) -> bool:
        """Whether N is also the length of something that is not the points."""
        families = map(self._kinds, self._tracer.origins)
        return any(_Kind.POINTS not in kinds and kinds != {_Kind.DATA} for kinds in families)

    def _kinds(self, origin: Origin | None) -> set[_Kind]:
        return set(map(self._kind, self._tracer.family(origin)))

    def _kind_of(self, origin: Origin) -> _Kind:
        leaf = origin.node
        is_own = self._belongs(leaf)
        if origin.axis > 0 and (is_own or (leaf.is_constant() and leaf.shape[0] == self._size)):
            return _Kind.COLUMNS
        if is_own:
            return _Kind.POINTS
        if leaf.is_constant():
            return _Kind.DATA
        return _Kind.OTHER_VARIABLE if axis_of(leaf) and origin.axis == 0 else _Kind.VARIABLE

    def _belongs(self, leaf: cp.Expression) -> bool:
        """Whether it is the domain's `expr` or variable, or its points, or a column of those, as an
        array.
        """
        own = [axis_of_domain(factor) for factor in self._factors]
        axis = axis_of(leaf)
        if axis is not None:
            return ([factor for factor, _ in axis.factors] or [axis]) == own
        if type(leaf) is not cp.Constant or len(own) > 1 or leaf.shape[0] != self._size:
            return False
        if not isinstance(leaf.value, np.ndarray):
            return False
        table = raw_points(self._factors[0]).reshape(self._size, -1)
        first = leaf.value.reshape(self._size, -1)[:, 0]
        return any(
            np.array_equal(table[:, column], first)
            for column in np.flatnonzero(table[0] == first[0])
        )


def _no_domain(atom: Atom) -> EventError:
    return BadType(
        f"`{show(atom.source)}` varies over a domain's points, but no domain was given. Write "
        "EventConstraint(event, domain, alpha), with alpha=1 for every point; or count the points "
        "with axis=0, as in ce.any_of(x >= 5, axis=0)."
    )


def _looks_per_point(atom: Atom, is_event_varying: bool) -> bool:
    """Whether a constraint that has no axis of points looks as if it were meant to have one."""
    if atom.shape[:1] <= (1,):
        return False
    length = atom.shape[0]
    sizes = {axis.size for axis in axes_in(atom.source)}
    if atom.is_over_points or (sizes and atom.shape[1:] == (atom.size,)):
        return True
    if sizes:  # A mean over the points keeps a trailing axis; a slice of the points does not.
        return not any(
            length in node.shape[1:] for node in nodes(atom.lhs, atom.rhs) if not node.args
        )
    variables = variables_of(atom.source)
    if any(variable.shape == atom.shape for variable in variables):
        return False
    return (
        len(atom.shape) > 1
        or not is_event_varying
        or all(variable.size == 1 for variable in variables)
    )


def _wrong_length(atom: Atom) -> EventError:
    if show(atom.source).startswith("ode("):
        return BadValue(
            f"`{show(atom.source)}` has one row per step, not one per point, so it cannot be part "
            "of an event. List it among the problem's constraints. For a rate that only mostly "
            "holds, use domain.diff(x) == rhs."
        )
    fix = "Transpose it" if atom.shape[-1] == atom.size else "Give it one row per point"
    return BadValue(
        f"`{show(atom.source)}` has shape {atom.shape}, but the domain has {atom.size} points and "
        f"the first axis must match. {fix}; on a Product, repeat it with domain.lift(e, axis), or "
        "reduce it with ce.throughout."
    )


def _chance_length(atom: Atom, family: Sequence[Origin]) -> EventError:
    variable = next((origin.node for origin in family if not origin.node.is_constant()), None)
    if variable is None:
        name = show(family[0].node, 40)
        per_point = "use the domain's `expr`, or give the data the shape (N, 1)"
    else:
        name = show(variable, 40)
        per_point = "make the variable with domain.variable()"
    return Ambiguous(
        f"`{show(atom.source)}` has as many entries along its first axis as the domain has "
        f"points, {atom.size}, but only that length ties `{name}` to the points. For one entry "
        f"per point, {per_point}. For the same {atom.size} conditions at every point, add an axis "
        "in front, as in x[None]."
    )
