"""Split a convex task into its numbers, which are all in linear rows and squares, and a skeleton of bare cones."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxevent.backends.base import Task
from cvxevent.backends.compiled import is_square, values_hidden
from cvxevent.expressions.leaves import is_structured
from cvxevent.expressions.maps import is_linear, kind_of
from cvxevent.expressions.private import has_linear_epigraph, linear_epigraph
from cvxevent.expressions.trees import evaluate, flat, nodes, reshaped, sides, variables_of, with_args

# The atoms and constraints whose cones depend only on their settings and on the shapes of their arguments.
_BARE = {
    "Pnorm", "Power", "GeoMean", "quad_over_lin", "QuadForm", "huber", "exp", "log", "log1p", "entr", "rel_entr",
    "kl_div", "logistic", "log_sum_exp", "MatrixFrac", "log_det", "lambda_max", "lambda_sum_largest", "normNuc",
    "sigma_max", "tr_inv", "SOC", "ExpCone", "PSD",
}  # fmt: skip


@dataclass(frozen=True)
class Bone:
    """A curved atom, a cone or a cost. `inputs` are the affine expressions that its ports stand for.

    The last input of an atom is the variable that has taken its place. A `whole` bone keeps its own arguments,
    Parameters and all, and its ports are its ordinary variables.
    """

    node: Any
    inputs: Sequence[cp.Expression]
    is_whole: bool = False
    is_cost: bool = False

    @property
    def _settings(self) -> list[cp.Expression]:
        """The arguments that have no port."""
        return self.node.args[1:] if kind_of(self.node) == "QuadForm" else []

    @property
    def key(self) -> Hashable:
        """Bones with one key compile to the same cones. It may hold an id(), so keep the node with it."""
        if self.is_whole:
            return id(self.node), self.is_cost
        data = self.node.get_data() or []
        data = data[:-1] if isinstance(self.node, cp.Constraint) else data  # The last is its id.
        values = [np.asarray(evaluate(d) if isinstance(d, cp.Expression) else d).tolist() for d in data]
        return type(self.node), repr(values), *(e.shape for e in self.inputs), *map(id, self._settings)

    def on_ports(self) -> tuple[Any, list[cp.Variable]]:
        """The constraint or cost, and the variables in it that the inputs replace."""
        node, shared = self.node, _ordinary_variables(self.node) if self.is_whole else []
        ports = shared + [cp.Variable(expr.shape) for expr in self.inputs[len(shared) :]]
        if isinstance(node, cp.Constraint) and not self.is_whole:
            return type(node)(*ports, *node.get_data()[:-1]), ports
        if isinstance(node, cp.Constraint) or self.is_cost:
            return node, ports
        atom, t = node if self.is_whole else node.copy(ports[:-1] + self._settings), ports[-1]
        return (atom == t if atom.is_affine() else atom <= t if atom.is_convex() else t <= atom), ports


def _ordinary_variables(node: Any) -> list[cp.Variable]:
    return [variable for variable in variables_of(node) if not is_structured(variable)]


def _summands(expr: cp.Expression) -> Iterator[cp.Expression]:
    if kind_of(expr) == "AddExpression":
        yield from (term for arg in expr.args for term in _summands(arg))
    else:
        yield expr


def _is_flat(node: Any) -> bool:
    if isinstance(node, cp.Constraint):
        return sides(node) is not None
    return is_linear(node, [not arg.is_constant() for arg in node.args])


def _stays_whole(node: Any) -> bool:
    is_known = kind_of(node) in _BARE or has_linear_epigraph(node) or _is_flat(node)
    return not is_known or any(arg.is_complex() for arg in node.args)


def _as_squares(atom: cp.Expression) -> cp.Expression:
    """A quadratic form, at the present value of its matrix."""
    sign, matrix = 1 if atom.is_atom_convex() else -1, evaluate(atom.args[1])
    values, vectors = np.linalg.eigh(sign * (matrix + matrix.T) / 2)
    return reshaped(sign * cp.sum_squares((vectors * np.sqrt(values.clip(0))).T @ flat(atom.args[0])), atom.shape)


class Skeleton:
    """The `bones` of a DCP task, and its `flesh`: the task with a variable in place of each curved atom.

    The only curved terms of the flesh are the `squares` in its cost. The bones' inputs follow its switched rows.
    """

    def __init__(self, task: Task) -> None:
        self.bones: list[Bone] = []
        self.squares: list[cp.Expression] = []
        self._rows: list[cp.Constraint] = []
        self._done: dict[tuple[int, bool], tuple[cp.Expression, cp.Expression]] = {}
        with values_hidden(task.variables):
            cost = sum(map(self._cost, _summands(task.objective)), cp.Constant(0.0))
            for constraint in task.constraints:
                self._constrain(constraint)
            switched = [self._flatten(expr) for expr in task.switched]
        self.flesh = Task(cost, self._rows, switched + [expr for bone in self.bones for expr in bone.inputs])

    def _cost(self, term: cp.Expression) -> cp.Expression:
        if not any(node.args and not node.is_constant() and _stays_whole(node) for node in nodes(term)):
            return self._flatten(term, is_cost=True)
        self.bones.append(Bone(term, _ordinary_variables(term), is_whole=True, is_cost=True))
        return cp.Constant(0.0)

    def _constrain(self, constraint: cp.Constraint) -> None:
        if _stays_whole(constraint):
            self.bones.append(Bone(constraint, _ordinary_variables(constraint), is_whole=True))
        elif sides(constraint) is None:
            self.bones.append(Bone(constraint, [self._flatten(arg) for arg in constraint.args]))
        else:
            self._rows.append(with_args(constraint, [self._flatten(arg) for arg in constraint.args]))

    def _flatten(self, expr: cp.Expression, is_cost: bool = False) -> cp.Expression:
        """An expression in the flesh that may stand for this one. `is_cost`: only sums and factors lie above it."""
        if (key := (id(expr), is_cost and not expr.is_affine())) not in self._done:
            self._done[key] = expr, self._flattened(expr, key[1])
        return self._done[key][1]

    def _flattened(self, expr: cp.Expression, is_cost: bool) -> cp.Expression:
        if expr.is_constant() or not (expr.args or is_structured(expr)):
            return expr
        if not expr.args or _stays_whole(expr):
            return self._stand_in(expr, _ordinary_variables(expr), is_whole=True)
        if _is_flat(expr):
            return with_args(expr, [self._flatten(arg, is_cost) for arg in expr.args])
        kind = kind_of(expr)
        if kind == "huber":
            near = cp.Variable(expr.shape)
            return self._flatten(cp.square(near) + 2 * evaluate(expr.M) * cp.abs(expr.args[0] - near), is_cost)
        if is_cost and is_square(expr):
            return self._square(expr)
        if kind == "QuadForm" and expr.args[1].parameters():
            return self._flatten(_as_squares(expr))
        args = [self._flatten(arg) for arg in expr.args]
        if (epigraph := linear_epigraph(expr, args)) is not None:
            self._rows += epigraph[1]
            return reshaped(epigraph[0], expr.shape)
        return self._stand_in(expr, args[:1] if kind == "QuadForm" else args)

    def _stand_in(self, atom: cp.Expression, inputs: Sequence[cp.Expression], is_whole: bool = False) -> cp.Variable:
        variable = cp.Variable(atom.shape)
        self.bones.append(Bone(atom, [*inputs, variable], is_whole))
        return variable

    def _square(self, atom: cp.Expression) -> cp.Expression:
        inner = self._flatten(atom.args[0])
        if not isinstance(inner, cp.Variable):  # Multiplied out, the square could be dense.
            self._rows.append((variable := cp.Variable(inner.shape)) == inner)
            inner = variable
        self.squares.append(square := atom.copy([inner, *atom.args[1:]]))
        return square
