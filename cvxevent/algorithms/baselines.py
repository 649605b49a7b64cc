"""The hard and CVaR solutions, which the local methods start from and must not be worse than."""

from contextlib import suppress
from dataclasses import replace

from cvxevent.algorithms.model import Model
from cvxevent.algorithms.one_shot import solve_forms
from cvxevent.algorithms.run import Run, restore
from cvxevent.backends.base import Settings
from cvxevent.errors import NotApplicable, WrongSolver
from cvxevent.methods import Method

# With logic other than AND the hard form is itself mixed-integer; it is tried up to this many binaries.
_MOST_BINARIES = 1500


def baseline(run: Run, model: Model, name: str, settings: Settings) -> bool:
    """Solve the form "hard" or "cvar" from the user's start. Returns whether the variables now hold its point."""
    binaries = sum(
        r.domain.size * r.circuit.n_clauses for r in model.requirements if not r.circuit.is_conjunction
    )
    if name == "hard" and binaries:
        if binaries > (_MOST_BINARIES if model.is_convex else _MOST_BINARIES // 15):
            return False
        settings = replace(settings.for_helper(), limited=True)
    if run.is_over:
        return False
    restore(run.start)
    with suppress(NotApplicable, WrongSolver):
        return solve_forms(run, model, [Method(name)] * len(model.requirements), settings, name).has_point
    return False
