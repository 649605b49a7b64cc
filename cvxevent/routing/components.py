"""Parts of a model that share no Variable are solved apart.

Their points are joined, and their bounds added.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, cast

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array
from cvxevent.backends.base import Outcome
from cvxevent.certify import judge
from cvxevent.certify.model import Builds, Model
from cvxevent.certify.run import Run
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.deadline import as_far_as_time_allows
from cvxevent.expressions.kinds import kind_of
from cvxevent.expressions.leaves import is_integer
from cvxevent.expressions.point import Point
from cvxevent.expressions.trees import evaluate, linked, substitute, variables_of


def _summands(expr: cp.Expression) -> Iterator[cp.Expression]:
    if kind_of(expr) == "AddExpression":
        yield from (term for arg in expr.args for term in _summands(arg))
    elif kind_of(expr) == "NegExpression":
        yield from (-term for term in _summands(expr.args[0]))
    else:
        yield expr


def split(model: Model) -> list[Model]:
    """The components, smallest first; the objective's constant goes to the last.

    Those with no choice are one.
    """
    terms = list(_summands(model.objective))
    affine = [term for term in terms if term.is_affine()]
    curved = [term for term in terms if not term.is_affine()]
    items = [*model.requirements, *model.constraints, *curved, *model.variables]
    variables = [
        item.variables if isinstance(item, Requirement) else variables_of(item) for item in items
    ]
    labels = linked(variables)
    pairs = enumerate(zip(labels.tolist(), variables, strict=True))
    with_choices = {
        label
        for i, (label, own) in pairs
        if i < len(model.requirements) or any(map(is_integer, own))
    }
    labels[~np.isin(labels, list(with_choices))] = -1
    distinct = np.unique(labels[[bool(own) for own in variables]])
    if len(distinct) < 2:
        return [model]
    labels[~np.isin(labels, distinct)] = distinct[0]  # What has no variable at all.
    label_of = dict(zip(map(id, items), labels, strict=True))
    zeros = {id(v): np.zeros(v.shape) for v in model.variables}
    linear = sum(affine, cp.Constant(0.0))
    parts = []
    constant = evaluate(linear, dict(zeros)).item()
    for label in distinct:
        requirements, constraints, own = (
            [i for i in kind if label_of[id(i)] == label]
            for kind in (model.requirements, model.constraints, curved)
        )
        others = {key: zero for key, zero in zeros.items() if label_of[key] != label}
        objective = sum(cast(list[cp.Expression], own), substitute(linear, others) - constant)
        parts.append(
            replace(model, objective=objective, constraints=constraints, requirements=requirements)
        )
    parts.sort(key=lambda part: sum(e.size for e in (*part.rows, *part.variables)))
    parts[-1] = replace(parts[-1], objective=parts[-1].objective + constant)
    return [part.sharing(model.builds.once(("part", i), Builds)) for i, part in enumerate(parts)]


def solve(run: Run, parts: list[Model], solve_part: Callable[[Run, Model], None]) -> bool:
    """Returns False if the model has to be solved whole after all, as when a part is unbounded."""
    runs = [Run(part, run.settings, run.start) for part in parts]
    for part in runs:
        part.exact = run.exact
        part.tolerance_mode = run.tolerance_mode
        part.journal.tables = run.journal.tables
        if run.best is not None:
            own = run.best.point.only(part.model.variables)
            part.offer("the last answer", Outcome.at(own), run.best.solver)

    def solve_one(part: Run, **changes: Any) -> None:
        part.settings = replace(run.settings, **changes)
        part.journal.notes = []
        with as_far_as_time_allows():
            solve_part(part, part.model)
        run.method = part.method
        run.solver = part.solver
        run.log(f"component {runs.index(part) + 1} of {len(runs)}")

    def is_open(part: Run) -> bool:
        return not (
            part.is_settled or run.clock.expired or any(other.bound == math.inf for other in runs)
        )

    # A hard part may take all of a time limit, so each first gets a brief solve while another
    # waits.
    for part in filter(is_open, runs):
        if sum(map(is_open, runs)) > 1:
            solve_one(part, limited=True)
    for part in filter(is_open, runs):
        solve_one(part)
    stands = _join(run, runs)
    # Their gaps add up to too much.
    if stands and not run.is_over and all(part.is_settled for part in runs):
        gap = run.settings.gap * min(run.slack / sum(part.slack for part in runs) / 2, 1.0)
        for part in runs:
            part.settings = replace(run.settings, gap=gap)
        for part in filter(is_open, runs):
            solve_one(part, gap=gap)
        stands = _join(run, runs)
    for part in runs:
        run.journal.doubt = part.journal.doubt or run.journal.doubt
        for note in part.journal.notes:
            run.note(note)
    return stands


def _join(run: Run, runs: list[Run]) -> bool:
    infeasible = [part for part in runs if part.bound == math.inf]
    if infeasible:
        return judge.add_up_bounds(run, infeasible)
    found = [part.best for part in runs if part.best is not None]
    if any(best.value == -math.inf for best in found) or (
        len(found) < len(runs) and not run.clock.expired
    ):
        return False
    if len(found) == len(runs):
        point = Point(pair for best in found for pair in best.point.items())
        duals = partial(_merged, [best.duals for best in found if best.duals])
        if not run.offer("the components together", Outcome.at(point, duals), found[-1].solver):
            return False
    return judge.add_up_bounds(run, runs)


def _merged(duals: list[Callable[[], dict[int, Array]]]) -> dict[int, Array]:
    return {key: values for of_part in duals for key, values in of_part().items()}
