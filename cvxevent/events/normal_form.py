"""Push negations down to the rows, leaving a graph of threshold gates with shared subtrees."""

from dataclasses import dataclass

import cvxpy as cp

from cvxevent.arrays import Array
from cvxevent.errors import BadValue
from cvxevent.events.atoms import Atom, check_lengths
from cvxevent.events.logic import Event
from cvxevent.events.pieces import MAX_PIECES, Extreme, Tree, negate, split
from cvxevent.expressions.trees import evaluate, variables_of

TRUE, FALSE = 0, 1
# A convex atom that is never negated is right as it stands; splitting pays only while it stays small.
_FEW_PIECES = 16


@dataclass(frozen=True, eq=False)
class Piece:
    """An N × width table h of one atom. Its rows are h <= 0 and, negated, h >= margin."""

    atom: Atom
    expr: cp.Expression

    @property
    def variables(self) -> list[cp.Variable]:
        return variables_of(self.expr)

    def values(self, known: dict[int, Array]) -> Array:
        return evaluate(self.expr, known)


@dataclass(frozen=True)
class Literal:
    piece: int
    column: int
    negated: bool


@dataclass(frozen=True)
class Threshold:
    """At least k of the children hold."""

    k: int
    children: tuple[int, ...]


class Graph:
    """An event in negation normal form. Vertices are numbered children first; equal ones are merged.

    Attributes
    ----------
    root : the vertex of the whole event.
    parts : the vertices of the operands that the event is the AND of.
    """

    def __init__(self, event: Event, size: int, split_all: bool = False) -> None:
        # Children come first, so pickling this list never recurses far, however deep the event.
        self._order = order = _children_first(event)
        self.size = size
        self.pieces: list[Piece] = []
        self.vertices: list[Literal | Threshold] = [Threshold(0, ()), Threshold(1, ())]
        self._numbers = {vertex: number for number, vertex in enumerate(self.vertices)}
        sources = {id(op): op for node in order for op in node._operands if not isinstance(op, Event)}
        atoms = {key: Atom(source, size) for key, source in sources.items()}
        self.atoms = list(atoms.values())
        check_lengths(self.atoms)
        senses = _senses(order)
        built: dict[tuple[int, bool], list[int]] = {}
        for key, atom in atoms.items():
            atom.negated = True in senses[key]
            tree = self._pieces_of(atom, split_all)
            for negated in sorted(senses[key]):
                built[key, negated] = [self._column(tree, j, negated) for j in range(atom.width)]
        for node in order:
            for negated in sorted(senses[id(node)]):
                built[id(node), negated] = [self._combine(node, negated, built)]
        self.root = built[id(event), False][0]
        self.parts = _conjuncts(event, built)

    @property
    def event(self) -> Event:
        return self._order[-1]

    def fully_split(self) -> "Graph":
        """The same event with every piecewise-linear atom split, as negating its rows requires."""
        return Graph(self.event, self.size, split_all=True)

    def _number(self, vertex: Literal | Threshold) -> int:
        if vertex not in self._numbers:
            self._numbers[vertex] = len(self.vertices)
            self.vertices.append(vertex)
        return self._numbers[vertex]

    def _gate(self, k: int, children: list[int]) -> int:
        k -= children.count(TRUE)
        children = [child for child in children if child > FALSE]
        if k <= 0 or k > len(children):
            return TRUE if k <= 0 else FALSE
        return children[0] if len(children) == 1 else self._number(Threshold(k, tuple(children)))

    def _pieces_of(self, atom: Atom, split_all: bool) -> "Extreme | int":
        h = atom.lhs - atom.rhs
        fine_whole = not (split_all or atom.negated or atom.is_equality) and h.is_convex()
        tree = split(h, _FEW_PIECES if fine_whole else MAX_PIECES)

        def register(tree: Tree) -> "Extreme | int":
            if isinstance(tree, Extreme):
                return Extreme(tree.is_max, [register(part) for part in tree.parts])
            self.pieces.append(Piece(atom, atom.table(tree)))
            return len(self.pieces) - 1

        return register(Extreme(True, [tree, negate(tree)]) if atom.is_equality else tree)

    def _column(self, tree: "Extreme | int", column: int, negated: bool) -> int:
        if isinstance(tree, int):
            return self._number(Literal(tree, column, negated))
        children = [self._column(part, column, negated) for part in tree.parts]
        return self._gate(len(children) if tree.is_max != negated else 1, children)

    def _combine(self, node: Event, negated: bool, built: dict[tuple[int, bool], list[int]]) -> int:
        def operands(negate: bool) -> list[int]:
            return [vertex for op in node._operands for vertex in built[id(op), negate]]

        if node._kind == "not_":
            return operands(not negated)[0]
        count = len(operands(_operand_senses(node, negated)[0]))
        k = {"all_of": count, "any_of": 1}.get(node._kind, node._k or 0)
        if k > count and node._kind != "at_most":
            raise BadValue(
                f"`{node!r}` asks for {k} operands and has only {count}, so it can never hold. "
                "Lower k; a constraint of shape (N, m) counts as m operands."
            )

        def at_least(k: int, negate: bool) -> int:
            return self._gate(count - k + 1, operands(True)) if negate else self._gate(k, operands(False))

        if node._kind == "at_most":
            return at_least(k + 1, not negated)
        if node._kind == "exactly":
            return self._gate(1 if negated else 2, [at_least(k, negated), at_least(k + 1, not negated)])
        return at_least(k, negated)


def _children_first(event: Event) -> list[Event]:
    """The distinct events under `event`. No recursion, since a chain of `&` can be very deep."""
    found, stack = {id(event): event}, [event]
    while stack:
        for op in stack.pop()._operands:
            if isinstance(op, Event) and id(op) not in found:
                found[id(op)] = op
                stack.append(op)
    return sorted(found.values(), key=lambda node: node._depth)


def _operand_senses(node: Event, negated: bool) -> list[bool]:
    if node._kind == "exactly":
        return [False, True]
    return [negated != (node._kind in ("not_", "at_most"))]


def _senses(order: list[Event]) -> dict[int, set[bool]]:
    """For each event and constraint, whether it is needed as it is (False), negated (True), or both."""
    senses = {id(order[-1]): {False}}
    for node in reversed(order):
        needed = {sense for negated in senses[id(node)] for sense in _operand_senses(node, negated)}
        for op in node._operands:
            senses.setdefault(id(op), set()).update(needed)
    return senses


def _conjuncts(event: Event, built: dict[tuple[int, bool], list[int]]) -> list[int]:
    parts: list[int] = []
    seen: set[int] = set()
    stack = [event]
    while stack:
        node = stack.pop()
        if id(node) in seen:
            continue
        seen.add(id(node))
        if isinstance(node, Event) and _is_conjunction(node, built):
            stack.extend(reversed(node._operands))
        else:
            parts += built[id(node), False]
    return parts


def _is_conjunction(node: Event, built: dict[tuple[int, bool], list[int]]) -> bool:
    if node._kind == "at_least":
        return node._k == sum(len(built[id(op), False]) for op in node._operands)
    return node._kind == "all_of"
