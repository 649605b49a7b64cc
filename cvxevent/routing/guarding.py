"""Restate a model so that a solver meets each function's domain where it must hold, and nowhere
else.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from operator import is_
from typing import Any

import cvxpy as cp
import numpy as np

from cvxevent.backends.choice import LOCAL_SOLVERS
from cvxevent.bounds.excursions import Excursion, excursions, partial_atoms, with_arguments
from cvxevent.bounds.propagation import implied_box
from cvxevent.certify.model import Model
from cvxevent.certify.run import Restatement, Run
from cvxevent.events.guards import Exposure, Guarded
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.point import Point
from cvxevent.expressions.system import system_of
from cvxevent.expressions.trees import as_rows, show, spelled
from cvxevent.local.quantile import loop as quantile
from cvxevent.methods import CONSERVATIVE, GUARANTEES, Method, is_for_law


@contextmanager
def guarded(run: Run, methods: Sequence[Method]) -> Iterator[None]:
    """Within it, the run's algorithms get the restated model.

    Its points are checked on the model as it was.
    """
    model = run.model
    parts = list[Guarded]()
    if partial_atoms(*model.roots):
        is_local = run.settings.solver in LOCAL_SOLVERS or any(
            m.name in ("sigvar", "mpcc") for m in methods
        )
        model, parts = _restated(model, methods, is_local, _is_only_evaluated(run, methods))
    if model is not run.model:
        model = _recalibrated(model, run.model)
    omitted = next((part.omitted for part in parts if part.omitted is not None), None)
    if omitted is not None:
        model = replace(model, omitted=omitted)
        if model.is_convex:
            run.exact = False
            run.note(
                f"Nothing is proved, since `{show(omitted)}` is not defined over the whole box."
            )
    if model is run.model:
        yield
    else:
        with run.restated(Restatement(model, partial(_with_helpers, parts))):
            yield


def _is_only_evaluated(run: Run, methods: Sequence[Method]) -> bool:
    """Whether the events go to the smoothed quantile alone, to which an undefined row simply
    fails.
    """
    return all(method.name in ("auto", "search") for method in methods) and quantile.is_enough(
        run, run.model
    )


def _restated(
    model: Model, methods: Sequence[Method], is_local: bool, is_evaluated: bool
) -> tuple[Model, list[Guarded]]:
    if model.is_convex:
        poles = [
            e
            for r, m in zip(model.requirements, methods, strict=True)
            for e in _binding_poles(model, r, m)
        ]
        lifted = _with_rows(model, poles)
        parts = [_lifted(lifted, *pair) for pair in zip(model.requirements, methods, strict=True)]
        lifted = _with(lifted, parts)
        if lifted.is_convex:
            found = excursions(lifted.roots, lifted.box, is_convex=True) if is_local else []
            return _with_rows(lifted, [e for e in found if e.arg.is_concave()]), parts
    exposures = [
        Exposure(requirement, model.box, is_convex=False) for requirement in model.requirements
    ]
    pairs = zip(exposures, methods, strict=True)
    parts = [
        e.clipped() if _has_points(e.requirement, m) and not is_evaluated else _as_it_is(e)
        for e, m in pairs
    ]
    is_safe = not excursions(model.roots, {}, is_convex=False)
    return _with(model, parts) if is_safe else _kept_inside(_with(model, parts)), parts


def _has_points(requirement: Requirement, method: Method) -> bool:
    """Whether the event is about its domain's points, and not about a law or about all laws within
    a radius.
    """
    return requirement.ball is None and not is_for_law(method)


def _as_it_is(exposure: Exposure) -> Guarded:
    return Guarded(exposure.requirement, omitted=exposure.example)


def _exposure(model: Model, requirement: Requirement, method: Method) -> Exposure | None:
    """None for a convex approximation: that keeps the domain everywhere, which only makes it more
    conservative.
    """
    is_approximate = GUARANTEES[method.name] == CONSERVATIVE and method.name != "hard"
    if is_approximate or not partial_atoms(*requirement.roots):
        return None
    return Exposure(requirement, model.box, is_convex=True, is_hard=method.name == "hard")


def _binding_poles(model: Model, requirement: Requirement, method: Method) -> list[Excursion]:
    """Those that the event keeps a known distance from. Saying so gives its rows an M."""
    exposure = (
        None
        if requirement.is_hard or method.name == "hard"
        else _exposure(model, requirement, method)
    )
    found = [e for own in exposure.binding.values() for e in own] if exposure else []
    return [e for e in found if e.edge.has_pole and e.arg.is_concave() and (e.needed > 0).any()]


def _lifted(model: Model, requirement: Requirement, method: Method) -> Guarded:
    exposure = _exposure(model, requirement, method)
    if exposure is None:
        return Guarded(requirement)
    if not _has_points(requirement, method):
        return _as_it_is(exposure)
    # A given tolerance is relative to the atom's own sides, which the lifted rows no longer have.
    is_loose = requirement.circuit.tolerances.tol is not None
    return replace(exposure.lifted(), omitted=exposure.example) if is_loose else exposure.lifted()


def _with(model: Model, parts: Sequence[Guarded]) -> Model:
    if all(part.requirement is old for part, old in zip(parts, model.requirements, strict=True)):
        return model
    added = [constraint for part in parts for constraint in part.constraints]
    return replace(
        model,
        constraints=model.constraints + added,
        requirements=[part.requirement for part in parts],
    )


def _with_rows(model: Model, found: Sequence[Excursion]) -> Model:
    rows = [spelled(e.depth(e.arg) >= e.clearance, f"the domain of {show(e.node)}") for e in found]
    return replace(model, constraints=model.constraints + rows) if rows else model


def _kept_inside(model: Model) -> Model:
    """A local solver knows no domains, so those that bind everywhere become constraints.

    It stays within bounds, but it crosses other constraints on its way. So where bounds are not
    enough, it gets the argument clipped.
    """
    binding = {_key(item, e): e for item, own in _binding(model) for e in own}
    box = model.box
    model = _with_rows(model, list(binding.values()))
    bounds = implied_box(system_of([c for c in model.constraints if _is_bound(c)], model.cache))
    omitted = list[cp.Expression]()

    def clip(item: Any) -> Any:
        crossed = []
        possible = {_key(item, e) for e in excursions([item], box, is_convex=False)}
        for e in excursions([item], bounds, is_convex=False):
            known = binding.get(_key(item, e))
            inner = e.on_side(e.edge.side, box)
            # Other constraints keep it inside.
            if _key(item, e) not in possible and inner.edge.side:
                crossed.append(replace(inner, least=np.maximum(inner.least, 0.0) / 2))
            elif known is not None and ((e.least < 0).any() or not known.omits_sliver):
                crossed.append(known)
        omitted.extend(e.node for e in crossed if e.omits_sliver)
        return with_arguments(item, crossed, Excursion.clipped) if crossed else item

    def clip_event(requirement: Requirement) -> Requirement:
        if not excursions(requirement.roots, bounds, False):
            return requirement
        items = [atom.source for atom in requirement.graph.atoms]
        is_clipped = requirement.has_variable_level or any(clip(item) is not item for item in items)
        return requirement.mapped(clip) if is_clipped else requirement

    requirements = [clip_event(requirement) for requirement in model.requirements]
    objective = clip(model.objective)
    constraints = [clip(constraint) for constraint in model.constraints]
    before = model.objective, *model.constraints, *model.requirements
    if all(map(is_, before, (objective, *constraints, *requirements))):
        return model
    return replace(
        model,
        objective=objective,
        constraints=constraints,
        requirements=requirements,
        omitted=next(iter(omitted), None),
    )


def _key(item: Any, excursion: Excursion) -> tuple[int, int, int, float]:
    return id(item), id(excursion.node), excursion.edge.position, excursion.edge.at


def _binding(model: Model) -> Iterator[tuple[Any, list[Excursion]]]:
    """The objective, each constraint and each atom, with its excursions that no feasible point
    makes.
    """
    for item in (model.objective, *model.constraints):
        found = [e for e in excursions([item], model.box, is_convex=False) if e.edge.side]
        rows = as_rows(item) if found and item is not model.objective else []
        yield item, [e.within(rows[0], model.box, len(rows) == 2) if rows else e for e in found]
    for requirement in model.requirements:
        for atom, found in Exposure(requirement, model.box, is_convex=False).binding.items():
            yield atom.source, found


def _is_bound(constraint: cp.Constraint) -> bool:
    return all(h.is_affine() and len(h.variables()) == 1 for h in as_rows(constraint))


def _recalibrated(model: Model, original: Model) -> Model:
    """With sizes for the new variables.

    A requirement that has not changed stays the object that the check knows.
    """
    new = model.calibrated()
    triples = zip(new.requirements, model.requirements, original.requirements, strict=True)
    return replace(new, requirements=[old if now is old else fresh for fresh, now, old in triples])


def _with_helpers(parts: Sequence[Guarded], point: Point) -> Point:
    for part in parts:
        for variable, value_at in part.helpers:
            point |= Point([(variable, value_at(point))])
    return point
