"""The hull form (Balas 1985; Lee and Grossmann 2000).

Each row a @ x + b of each point splits its variables as x = v + (x - v): v lies in y times the
box and satisfies the row, and x - v lies in (1 - y) times the box and violates it.
"""

from functools import partial

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.bounds.intervals import interval
from cvxevent.errors import NotApplicable
from cvxevent.events.pieces import MAX_PIECES
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.layout import Layout
from cvxevent.expressions.linear import Lowering
from cvxevent.expressions.matrices import entry_rows, selection
from cvxevent.expressions.tracked import Tracked
from cvxevent.expressions.trees import flat, parameters_of, reshaped, show, substitute, variables_of
from cvxevent.methods import Method
from cvxevent.reformulations.base import Context, Form
from cvxevent.reformulations.two_sided import Disjunction, disjunctions


def build(requirement: Requirement, method: Method, context: Context) -> Form:
    requirement = requirement.fully_split()
    reason = requirement.nonconvexity(both_ways=True, explained=False)
    if reason:
        raise NotApplicable(
            f"The hull form takes affine and piecewise-linear atoms (of up to {MAX_PIECES} "
            f'pieces), but {reason}. Use method="big_m".'
        )
    sides, constraints = disjunctions(requirement, context)
    for side in sides:
        constraints += _disaggregate(requirement, side, context)
    return Form(constraints, exact=True)


def _system(h: cp.Expression) -> tuple[sp.csr_array, Array]:
    return Layout(variables_of(h)).stack([Lowering().lower(h)])


def _numbers(
    requirement: Requirement, side: Disjunction, rows: Array, cols: Array, context: Context
) -> list[Array]:
    """The coefficient and the two bounds of each copy, and the constants of the rows when true and
    when false.
    """
    variables = variables_of(side.rows[0])
    matrix, offset = _system(side.rows[0])
    ranges = [interval(variable, context.box()) for variable in variables]
    ends = [np.concatenate([r[end].ravel(order="F") for r in ranges])[cols] for end in (0, 1)]
    for word, values in zip(("lower", "upper"), ends, strict=True):
        if np.isinf(values).any():
            owner = np.repeat(np.arange(len(variables)), [v.size for v in variables])[
                cols[np.argmax(np.isinf(values))]
            ]
            raise NotApplicable(
                f"Cannot build the hull of `{show(side.block.piece.atom.source)}` in "
                f"{requirement.name}: variable `{variables[owner].name()}` has no {word} bound. "
                'Give it bounds=[lo, hi], or use method="indicator".'
            )
    return [matrix[rows, cols], *ends, offset, _system(side.rows[1])[1]]


def _pick(numbers: Tracked, index: int) -> Array:
    return numbers()[index]


def _disaggregate(
    requirement: Requirement, side: Disjunction, context: Context
) -> list[cp.Constraint]:
    h = side.rows[0]
    y = flat(side.true)
    # Stand-in values find every coefficient that a Parameter could make nonzero.
    random = np.random.default_rng(0)
    stand_ins = {
        id(p): random.uniform(1, 2, p.shape) * (1 + 0.7j if p.is_complex() else 1)
        for p in parameters_of(h)
    }
    pattern = _system(substitute(h, stand_ins))[0]
    if not pattern.nnz:
        return [c for release in side.big_m(requirement, context) for c in release.constraints]
    rows = entry_rows(pattern)
    cols = pattern.indices
    numbers = Tracked(
        partial(_numbers, requirement, side, rows, cols, context), context.parameters(*side.rows)
    )
    lengths = enumerate([len(rows)] * 3 + [h.size] * 2)
    derived = (context.derived(partial(_pick, numbers, i), (n,), *side.rows) for i, n in lengths)
    a, lo, hi, if_true, if_false = derived
    x = cp.hstack([flat(variable) for variable in variables_of(h)])
    pick = selection(rows, h.size)
    inside = cp.Variable(len(rows))
    chosen = pick @ y
    outside = selection(cols, x.size) @ x - inside
    sides = (
        pick.T @ cp.multiply(a, inside) + cp.multiply(if_true, y),
        cp.multiply(if_false, 1 - y) - pick.T @ cp.multiply(a, outside),
    )
    # The hull implies the big-M rows, but only they can be guarded against a leak through huge
    # bounds.
    releases = side.big_m(requirement, context)
    if context.once and any(release.is_vast for release in releases):
        return [c for release in releases for c in release.constraints]
    guards = [c for release in releases if release.has_ladder for c in release.constraints]
    return [
        cp.multiply(lo, chosen) <= inside,
        inside <= cp.multiply(hi, chosen),
        cp.multiply(lo, 1 - chosen) <= outside,
        outside <= cp.multiply(hi, 1 - chosen),
        *(context.scaled(side.block, reshaped(row, h.shape)) <= 0 for row in sides),
        *guards,
    ]
