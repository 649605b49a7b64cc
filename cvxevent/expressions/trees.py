"""Walk, rewrite, evaluate and print CVXPY expression trees."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.elementwise.logic import LogicExpression
from cvxpy.constraints import Equality, Inequality, NonNeg, NonPos, Zero
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem
from scipy.sparse.csgraph import connected_components

from cvxevent.arrays import Array, dense
from cvxevent.errors import BadType, MissingValue
from cvxevent.expressions.edges import PARTIAL, value_where_defined
from cvxevent.expressions.kinds import kind_of
from cvxevent.expressions.matrices import selection


def nodes(*roots: Any) -> Iterator[Any]:
    """Every node under the roots, once."""
    seen: set[int] = set()
    stack = list(reversed(roots))
    while stack:
        node = stack.pop()
        if id(node) not in seen:
            seen.add(id(node))
            if type(node) in (PartialProblem, indicator):
                raise BadType(
                    "cvxevent cannot check a model that uses cp.transforms.partial_optimize or "
                    "indicator. State their variables and constraints in the problem itself."
                )
            yield node
            stack.extend(reversed(node.args))


def parents_first(
    roots: Sequence[cp.Expression], opens: Callable[[cp.Expression], bool]
) -> list[cp.Expression]:
    """The nodes in the order of a reverse pass, which goes into the arguments only of those that it
    `opens`.
    """
    order: dict[int, cp.Expression] = {}
    stack = [(root, False) for root in roots]
    while stack:
        node, is_opened = stack.pop()
        if id(node) not in order:
            if is_opened or not (node.args and opens(node)):
                order[id(node)] = node
            else:
                stack += [(node, True), *((arg, False) for arg in reversed(node.args))]
    return list(order.values())[::-1]


def variables_of(*roots: Any) -> list[cp.Variable]:
    return [node for node in nodes(*roots) if isinstance(node, cp.Variable)]


def parameters_of(*roots: Any) -> list[cp.Parameter]:
    """The Parameters under the roots, those in the bounds of variables included."""
    leaves = [node for node in nodes(*roots) if not node.args]
    return list({id(p): p for leaf in leaves for p in leaf.parameters()}.values())


def holds_complex(expr: cp.Expression) -> bool:
    """Whether it has a complex leaf.

    That is remembered, since CVXPY's own test walks the whole tree each time.
    """
    found = expr.__dict__.get("cvxevent_holds_complex")
    if found is None:
        found = any(map(holds_complex, expr.args)) if expr.args else bool(expr.is_complex())
        expr.__dict__["cvxevent_holds_complex"] = found
    return found


def takes_complex(expr: cp.Expression) -> bool:
    """Whether an argument is complex.

    `evaluate` would drop its imaginary part, so nothing may look inside.
    """
    return holds_complex(expr) and any(arg.is_complex() for arg in expr.args)


def require_values(parameters: Iterable[cp.Parameter]) -> None:
    for parameter in parameters:
        if parameter.value is None:
            raise no_value(parameter)


def no_value(leaf: cp.Expression) -> MissingValue:
    if isinstance(leaf, cp.Parameter):
        return MissingValue(f"Parameter `{leaf.name()}` has no value. Set its `.value` first.")
    return MissingValue(f"Variable `{leaf.name()}` has no value. Solve the problem first.")


def rewrite(root: Any, rule: Callable[[Any], cp.Expression | None]) -> Any:
    """`root` with each topmost node for which `rule` returns an expression replaced by it."""
    done: dict[int, Any] = {}

    def visit(node: Any) -> Any:
        if id(node) not in done:
            new = rule(node)
            done[id(node)] = (
                with_args(node, [visit(arg) for arg in node.args]) if new is None else new
            )
        return done[id(node)]

    return visit(root)


def with_args(node: Any, args: list[cp.Expression]) -> Any:
    return (
        node
        if all(new is old for new, old in zip(args, node.args, strict=True))
        else node.copy(args)
    )


def substitute(root: Any, values: Mapping[int, Any]) -> Any:
    """`root` with constants in place of the leaves whose `id()` is in `values`."""

    def rule(node: Any) -> cp.Expression | None:
        if id(node) in values:
            return cp.Constant(values[id(node)])
        if isinstance(node, LogicExpression) and all(
            id(variable) in values for variable in variables_of(node)
        ):
            return cp.Constant(evaluate(node, dict(values)))  # Such an atom takes no constants.
        return None

    return rewrite(root, rule)


def evaluate(expr: cp.Expression, known: dict[int, Any] | None = None) -> Array:
    """The value of `expr`, NaN where it is undefined.

    `known` has the values of its variables by `id()`. It may override other nodes too, and
    remembers the rest.
    """
    value = raw_value(expr, {} if known is None else known)
    return dense(value.real if np.iscomplexobj(value) and expr.is_real() else value)


def raw_value(expr: cp.Expression, known: dict[int, Any]) -> Any:
    """As `evaluate`, but it may be complex or sparse."""
    with np.errstate(all="ignore"):
        return _value(expr, known)


def _value(node: Any, memo: dict[int, Any]) -> Any:
    if id(node) not in memo:
        if node.args and hasattr(node, "numeric"):
            args = [_value(arg, memo) for arg in node.args]
            if kind_of(node) in PARTIAL and not takes_complex(node):
                value = value_where_defined(node, args, lambda part: _value(part, memo))
            else:
                value = node.numeric(args)
        else:
            value = None if isinstance(node, cp.Variable) else node.value
            if value is None:
                raise no_value(node)
        memo[id(node)] = as_value(node, value)
    return memo[id(node)]


def as_value(node: cp.Expression, value: Any) -> Any:
    """An array of the node's shape, or a sparse matrix that can be indexed."""
    if not sp.issparse(value):
        return np.asarray(value).reshape(node.shape)
    return value if value.format in ("csr", "csc") else value.tocsr()


def sides(constraint: cp.Constraint) -> tuple[cp.Expression, cp.Expression, bool] | None:
    """(lhs, rhs, is equality) of an elementwise comparison; None for a cone."""
    if type(constraint) in (Inequality, Equality):
        return constraint.args[0], constraint.args[1], type(constraint) is Equality
    if type(constraint) in (NonPos, Zero):
        return constraint.args[0], cp.Constant(0.0), type(constraint) is Zero
    if type(constraint) is NonNeg:
        return cp.Constant(0.0), constraint.args[0], False
    return None


def as_comparison(constraint: cp.Constraint) -> cp.Constraint:
    """A second-order cone as `norm <= t`, and any other constraint as it is."""
    if not isinstance(constraint, cp.SOC):
        return constraint
    t, x = constraint.args
    return flat(cp.norm(x, 2, axis=constraint.axis if x.ndim == 2 else None)) <= flat(t)


def as_rows(constraint: cp.Constraint) -> list[cp.Expression]:
    """Expressions that are <= 0 where the constraint holds: two for an equality, and none for a
    cone.
    """
    parts = sides(constraint)
    if parts is None:
        return []
    h = constraint.expr if type(constraint) in (Inequality, Equality) else parts[0] - parts[1]
    return [h, -h] if parts[2] else [h]


def flat(expr: cp.Expression) -> cp.Expression:
    """`expr` as a vector in column-major order, the order of every flat vector in the library."""
    return reshaped(expr, (expr.size,))


def reshaped(expr: cp.Expression, shape: tuple[int, ...]) -> cp.Expression:
    return expr if expr.shape == shape else cp.reshape(expr, shape, order="F")


def linked(variables: Sequence[Sequence[cp.Variable]]) -> Array:
    """A label for each list, which is the same for lists that are joined by shared variables."""
    numbers: dict[int, int] = {}
    links = [
        (i, numbers.setdefault(id(v), len(numbers))) for i, own in enumerate(variables) for v in own
    ]
    rows, columns = np.array(links, dtype=int).reshape(-1, 2).T
    size = len(variables) + len(numbers)
    graph = sp.coo_array((np.ones(len(rows)), (rows, len(variables) + columns)), (size, size))
    return connected_components(graph)[1][: len(variables)]


def columns(expr: cp.Expression, index: Array) -> cp.Expression:
    """expr[:, index], in the spelling that CVXPY compiles fastest."""
    start = int(index[0])
    count = len(index)
    width = expr.shape[1]
    if np.array_equal(index, np.arange(start, start + count)):
        return expr if count == width else expr[:, start : start + count]
    return expr @ (np.ones((1, count)) if width == 1 else selection(index, width).T)


def show(item: Any, limit: int = 100) -> str:
    """An expression or constraint as a short line of text, with large constants abbreviated."""

    def abbreviate(node: Any) -> cp.Expression | None:
        kind = type(node).__name__
        text = getattr(node, "cvxevent_text", None)
        if text and isinstance(node, cp.Expression):
            return cp.Variable(node.shape, name=text)
        repeated = _repeated_in(node)
        if repeated is not None:
            text = show(repeated, limit)
            return cp.Variable(
                node.shape, name=f"({text})" if type(repeated).__name__ == "AddExpression" else text
            )
        text = _with_new_axes(node, limit) if kind in ("index", "special_index") else ""
        if text:
            return cp.Variable(node.shape, name=text)
        if kind in ("Sum", "max", "min", "log_sum_exp", "cumsum", "Prod"):
            axis = "" if node.axis is None else f", axis={node.axis}"
            return cp.Variable(
                node.shape, name=f"{kind.lower()}({show(node.args[0], limit)}{axis})"
            )
        if type(node) is cp.Constant and node.size > 4 and node.name()[0] in "[<":
            return cp.Constant(node.value, name=f"array{list(node.shape)}")
        return None

    try:
        text = getattr(item, "cvxevent_text", None) or str(rewrite(item, abbreviate))
    except (ValueError, TypeError):  # A few atoms refuse the stand-ins.
        text = f"{type(item).__name__} of {', '.join(show(arg, limit) for arg in item.args)}"
    text = re.sub(r"\s+", " ", text).replace("+ -", "- ")
    text = text.replace("PowerApprox", "power").replace("PnormApprox", "pnorm")
    return text if len(text) <= limit else text[: limit - 3] + "..."


def _repeated_in(node: Any) -> cp.Expression | None:
    """What the node only broadcasts. In two dimensions CVXPY does that by a product with ones."""
    kind = type(node).__name__
    if kind in ("Promote", "broadcast_to"):
        return node.args[0]
    if kind == "MulExpression" and node.args[0].shape[1:] == (1,) and node.args[1].ndim == 2:
        for ones, other in (node.args, node.args[::-1]):
            if type(ones) is cp.Constant and (dense(ones.value) == 1).all():
                return other
    return None


def _with_new_axes(node: cp.Expression, limit: int) -> str:
    """The text of an index that holds None or ..., which CVXPY fails to print; "" for any other."""
    key = node.get_data()[-1]
    parts = key if isinstance(key, tuple) else (key,)
    if not any(part is None or part is Ellipsis for part in parts):
        return ""

    def written(part: Any) -> str:
        if isinstance(part, slice):
            ends = ("" if end is None else str(end) for end in (part.start, part.stop, part.step))
            return ":".join(ends).removesuffix(":")
        if part is Ellipsis:
            return "..."
        return f"array{list(np.shape(part))}" if np.size(part) > 4 else str(part)

    inner = show(node.args[0], limit)
    return f"{f'({inner})' if ' ' in inner else inner}[{', '.join(map(written, parts))}]"


def spelled(item: Any, text: str | None) -> Any:
    """The constraint or expression, which `show` now prints as `text`."""
    item.cvxevent_text = text
    return item


def monotonicity(atom: cp.Expression, position: int) -> int:
    """1 if CVXPY knows the atom to rise with that argument, -1 if to fall, and otherwise 0."""
    if atom.is_incr(position):
        return 1
    return -1 if atom.is_decr(position) else 0


def offender(expr: cp.Expression) -> cp.Expression:
    """The smallest part of `expr` that has no DCP curvature, or `expr` if every part has one."""
    for arg in expr.args:
        if not arg.is_dcp():
            return offender(arg)
    return expr
