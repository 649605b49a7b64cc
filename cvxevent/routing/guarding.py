"""Restate a model so that a solver meets each function's domain where it must hold, and nowhere else."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import cvxpy as cp
import numpy as np

from cvxevent.backends.choice import LOCAL_SOLVERS
from cvxevent.bounds.excursions import Excursion, excursions, partial_atoms, with_arguments
from cvxevent.bounds.propagation import implied_box
from cvxevent.certify.model import Model
from cvxevent.certify.run import Restatement, Run
from cvxevent.events.guards import Exposure, Guarded
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.trees import show, spelled
from cvxevent.methods import CONSERVATIVE, GUARANTEES, Method, is_for_law


@contextmanager
def guarded(run: Run, methods: Sequence[Method]) -> Iterator[None]:
    """Within it, the run's algorithms get the restated model. Its points are checked on the model as it was."""
    model, parts = run.model, list[Guarded]()
    if partial_atoms(*model.roots):
        is_local = run.settings.solver in LOCAL_SOLVERS or any(m.name in ("sigvar", "mpcc") for m in methods)
        model, parts = _restated(model, methods, is_local)
    if (omitted := next((part.omitted for part in parts if part.omitted is not None), None)) is not None:
        model = replace(model, omitted=omitted)
        if model.is_convex:
            run.exact = False
            run.note(f"Nothing is proved, since `{show(omitted)}` is not defined over the whole box.")
    if model is run.model:
        yield
    else:
        with run.restated(Restatement(_recalibrated(model, run.model), partial(_complete, parts))):
            yield


def _restated(model: Model, methods: Sequence[Method], is_local: bool) -> tuple[Model, list[Guarded]]:
    pairs = list(zip(model.requirements, methods, strict=True))
    if model.is_convex:
        parts = [_lifted(model, requirement, method) for requirement, method in pairs]
        if (lifted := _with(model, parts)).is_convex:
            return _kept_inside(lifted, lifted.roots, clips=False) if is_local else lifted, parts
    exposures = [Exposure(requirement, model.box, is_convex=False) for requirement in model.requirements]
    parts = [e.clipped() if _has_points(*pair) else _as_it_is(e) for e, pair in zip(exposures, pairs, strict=True)]
    model = _with(model, parts)
    return _kept_inside(model, model.roots, clips=True), parts


def _has_points(requirement: Requirement, method: Method) -> bool:
    """Whether the event is about its domain's points, and not about a law or about all laws within a radius."""
    return requirement.ball is None and not is_for_law(method)


def _as_it_is(exposure: Exposure) -> Guarded:
    return Guarded(exposure.requirement, omitted=exposure.example)


def _lifted(model: Model, requirement: Requirement, method: Method) -> Guarded:
    """A convex approximation keeps the domain everywhere, which only makes it more conservative."""
    is_approximate = GUARANTEES[method.name] == CONSERVATIVE and method.name != "hard"
    if is_approximate or not partial_atoms(*requirement.roots):
        return Guarded(requirement)
    exposure = Exposure(requirement, model.box, is_convex=True, is_hard=method.name == "hard")
    if not _has_points(requirement, method):
        return _as_it_is(exposure)
    # A given tolerance is relative to the atom's own sides, which the lifted rows no longer have.
    is_loose = requirement.circuit.tolerances.tol is not None
    return replace(exposure.lifted(), omitted=exposure.example) if is_loose else exposure.lifted()


def _with(model: Model, parts: Sequence[Guarded]) -> Model:
    if all(part.requirement is old for part, old in zip(parts, model.requirements, strict=True)):
        return model
    added = [constraint for part in parts for constraint in part.constraints]
    return replace(model, constraints=model.constraints + added, requirements=[part.requirement for part in parts])


def _kept_inside(model: Model, roots: Sequence[cp.Expression], clips: bool) -> Model:
    """A local solver knows no domains, so those that bind everywhere become constraints."""
    found = [e for e in excursions(roots, model.box, is_convex=not clips) if e.edge.side]
    if not (found := [e for e in found if clips or e.depth(e.arg).is_concave()]):
        return model
    rows = [_row(excursion) for excursion in found]
    model = replace(model, constraints=model.constraints + rows)
    box = implied_box([row for row in model.constraints if len(row.variables()) == 1 and row.is_dcp()])
    # An interior-point method stays inside bounds, but it crosses other rows on its way.
    crossed = [e for e in excursions(roots, box, is_convex=False) if e.edge.side and (e.least < 0).any()]
    if not (clips and crossed):
        return model
    clip = partial(with_arguments, found=crossed, change=Excursion.clipped)
    omitted = next((e.node for e in crossed if e.omits_sliver), None)
    return replace(
        model, objective=clip(model.objective), constraints=list(map(clip, model.constraints)), omitted=omitted
    )


def _row(excursion: Excursion) -> cp.Constraint:
    floor = np.nan_to_num(excursion.first_step) if excursion.edge.has_pole else 0.0
    return spelled(excursion.depth(excursion.arg) >= floor, f"the domain of {show(excursion.node)}")


def _recalibrated(model: Model, original: Model) -> Model:
    """With sizes for the new variables. A requirement that has not changed stays the object that the check knows."""
    new = model.calibrated()
    triples = zip(new.requirements, model.requirements, original.requirements, strict=True)
    return replace(new, requirements=[old if now is old else fresh for fresh, now, old in triples])


def _complete(parts: Sequence[Guarded]) -> None:
    for part in parts:
        for variable, value in part.helpers:
            variable.save_value(value())
