"""What routing asks of a model. Asking solves nothing."""

from collections.abc import Sequence

from cvxevent.certify.model import Model
from cvxevent.certify.run import Run
from cvxevent.events.requirement import Requirement
from cvxevent.mip import loop as mip

# With more binaries, a search and branching are combined; with fewer, either does it alone.
_MANY_BINARIES = 60
# With more squares, entries of cones and binaries under logic, a search finds the first point.
_HEAVY_MASTER = 400


def binaries(requirements: Sequence[Requirement]) -> int:
    return sum(r.domain.size * r.circuit.n_clauses for r in requirements)


def has_many_binaries(model: Model) -> bool:
    return binaries(model.requirements) > _MANY_BINARIES


def suits_the_engine(run: Run, model: Model) -> bool:
    return model.is_convex and not model.has_own_rows and run.settings.solver in (None, "HIGHS")


def is_projected(run: Run, model: Model) -> bool:
    """Whether the engine leaves some event's per-point variables to subproblems."""
    may_be = any(
        r.point_of(v) is not None
        for r in model.requirements
        for v in r.variables
        if r.domain.size > 1
    )
    return (
        may_be
        and suits_the_engine(run, model)
        and any(e.is_projected for e in mip.compiled_of(run, model).events)
    )


def has_heavy_master(run: Run, model: Model) -> bool:
    """Whether it is heavy with tangents or logic, while a step of local search is a small
    continuous solve.
    """
    if model.is_hard or model.has_variable_level or model.has_integers or is_projected(run, model):
        return False
    with_logic = [r for r in model.requirements if r.circuit.gates and not r.is_hard]
    return mip.compiled_of(run, model).form.n_curved_terms + binaries(with_logic) > _HEAVY_MASTER
