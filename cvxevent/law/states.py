"""Under a law, per-point variables must be states: linear equations determine them from the noise
and the design.

The equations of one point are A s + rest(noise, design) = 0, with the same square A at every point.
So the states s are replaced by -A⁻¹ rest, which leaves a model on the design alone.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array
from cvxevent.certify.model import Model
from cvxevent.certify.run import Restatement, Run
from cvxevent.domains import Gaussian
from cvxevent.domains.base import belongs_to
from cvxevent.domains.samples import own_law
from cvxevent.errors import NotApplicable
from cvxevent.expressions.layout import Layout
from cvxevent.expressions.leaves import declared_bounds, is_integer
from cvxevent.expressions.point import Point
from cvxevent.expressions.rows import Rows
from cvxevent.expressions.trees import (
    evaluate,
    reshaped,
    rewrite,
    show,
    sides,
    spelled,
    substitute,
    variables_of,
)
from cvxevent.methods import Method, is_for_law
from cvxevent.reformulations.normal_rows import WAY_OUT, on_few_draws

# A worse condition number, among rows whose largest entry is 1, is that of a singular matrix.
_SINGULAR = 1e13


@contextmanager
def on_design_alone(run: Run, methods: Sequence[Method]) -> Iterator[None]:
    """Within it, the run's model has no states. They get their values on the draws at the end."""
    model, stand_ins = without_states(run.model, methods)

    def leave(point: Point) -> Point:
        point = point.filled(variables_of(*stand_ins.values()))
        return point | Point((state, point.evaluate(own)) for state, own in stand_ins.items())

    with (
        run.restated(Restatement(model.calibrated(), lambda point: point, leave))
        if stand_ins
        else nullcontext()
    ):
        yield


def without_states(
    model: Model, methods: Sequence[Method]
) -> tuple[Model, dict[cp.Variable, cp.Expression]]:
    """The model with no per-point variable on a law that an event is about, and the expression for
    each.
    """
    events = [
        r for r, method in zip(model.requirements, methods, strict=True) if is_for_law(method)
    ]
    stand_ins: dict[cp.Variable, cp.Expression] = {}
    for law in dict.fromkeys(
        own_law(event.domain) for event in events if isinstance(event.domain, Gaussian)
    ):
        if any(belongs_to(variable, law) for variable in model.variables):
            is_needed = any(
                belongs_to(variable, law) for event in events for variable in event.variables
            )
            # Recourse that no event reads is chosen on the draws, where its expected cost is taken
            # too.
            with suppress(*[] if is_needed else [NotApplicable]):
                equations, found = _solved_for_states(model, law)
                stand_ins |= found
                model = replace(
                    model,
                    constraints=[
                        c for c in model.constraints if all(c is not e for e in equations)
                    ],
                )
    if not stand_ins:
        return model, {}
    change = partial(
        _with_stand_ins, {id(state): stand_in for state, stand_in in stand_ins.items()}
    )
    requirements = [requirement.mapped(change) for requirement in model.requirements]
    requirements = [
        on_few_draws(r) if is_for_law(m) else r for r, m in zip(requirements, methods, strict=True)
    ]
    return Model(
        change(model.objective), model.sign, [change(c) for c in model.constraints], requirements
    ), stand_ins


def _with_stand_ins(stand_ins: dict[int, cp.Expression], item: Any) -> Any:
    def rule(node: Any) -> cp.Expression | None:
        if hasattr(node, "cvxevent_expects"):
            law, inner = node.cvxevent_expects
            return law.expect(rewrite(inner, rule))
        return stand_ins.get(id(node))

    new = rewrite(item, rule)
    return spelled(new, show(item)) if isinstance(item, cp.Constraint) else new


def _solved_for_states(
    model: Model, law: Gaussian
) -> tuple[list[cp.Constraint], dict[cp.Variable, cp.Expression]]:
    """The equations, and for each state the expression that they make it."""
    states = [variable for variable in model.variables if belongs_to(variable, law)]
    at_zero = {id(state): np.zeros(state.shape) for state in states}
    per_point = [
        c
        for c in model.constraints
        if c.shape[:1] == (law.size,) and set(map(id, c.variables())) & set(at_zero)
    ]
    for state in states:
        if is_integer(state) or np.isfinite(declared_bounds(state)).any():
            _refuse(state, "has bounds or is whole")
    for constraint in per_point:
        parts = sides(constraint)
        if parts is None or not parts[2]:
            _refuse(
                states[0],
                f"is in `{show(constraint)}`, which is neither an equation nor in an event",
            )
    if sum(c.size for c in per_point) != sum(state.size for state in states):
        _refuse(
            states[0],
            "may depend on the random vector in any way, since equations do not determine it",
        )

    table = cp.hstack([reshaped(c.expr, (law.size, c.size // law.size)) for c in per_point])
    matrix = _matrix_of_one_point(table, states)
    scales = np.abs(matrix).max(axis=1, keepdims=True)
    if not (
        _is_linear(table, states, matrix)
        and scales.all()
        and np.linalg.cond(matrix / scales) < _SINGULAR
    ):
        _refuse(
            states[0],
            "is not determined by equations that are linear in it, with constant coefficients",
        )
    rest = substitute(table, at_zero)
    solving = -np.linalg.inv(matrix).T
    ends = np.cumsum([state.size // law.size for state in states])
    pairs = zip(states, np.split(solving, ends[:-1], axis=1), strict=True)
    return per_point, {state: reshaped(rest @ columns, state.shape) for state, columns in pairs}


def _matrix_of_one_point(table: cp.Expression, states: Sequence[cp.Variable]) -> Array:
    length = table.shape[0]
    first = Rows(table).picked(np.arange(0, table.size, length))
    first = replace(
        first,
        parts={id(state): first.parts[id(state)] for state in states if id(state) in first.parts},
    )
    return Layout(states).stack([first])[0][:, ::length].toarray()


def _is_linear(table: cp.Expression, states: Sequence[cp.Variable], matrix: Array) -> bool:
    """Whether, at random values, the states change the table by that matrix at each point."""
    random = np.random.default_rng(0)
    known = {
        id(variable): random.uniform(0.5, 1.5, variable.shape) for variable in variables_of(table)
    }
    values = np.hstack(
        [
            known[id(state)].reshape(table.shape[0], -1, order="F")
            for state in states
            if id(state) in known
        ]
    )
    before = evaluate(table, known | {id(state): np.zeros(state.shape) for state in states})
    if values.shape[1] != len(matrix):
        return False
    room = 1e-9 * (np.abs(before) + values @ np.abs(matrix.T))
    return bool((np.abs(evaluate(table, known) - before - values @ matrix.T) <= room).all())


def _refuse(state: cp.Variable, fault: str) -> None:
    raise NotApplicable(
        'Method "gaussian" takes per-point variables that linear equations determine, but '
        f"`{state.name()}` is a per-point variable that {fault}. {WAY_OUT}"
    )
