"""Solve a continuous form again when only Parameters have changed, without compiling anything."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, cast

import cvxpy as cp
import numpy as np

from cvxevent.algorithms.bookkeeping.model import Model
from cvxevent.algorithms.bookkeeping.run import Run
from cvxevent.algorithms.proof import judge
from cvxevent.backends.base import MOST_PARAMETERS, Outcome, Settings, Shelf
from cvxevent.backends.choice import LOCAL_SOLVERS, choose_solver, open_program
from cvxevent.backends.convex.compile import ConicSource
from cvxevent.backends.convex.lazy import should_be_lazy
from cvxevent.backends.convex.program import ConvexProgram
from cvxevent.expressions.deadline import unless_late
from cvxevent.expressions.trees import evaluate, nodes, parameters_of
from cvxevent.methods import Method
from cvxevent.reformulations import build_form, merge
from cvxevent.reformulations.base import Context

if TYPE_CHECKING:
    from cvxevent.backends.casadi.program import NonlinearProgram

_FORMS = ("hard", "cvar", "bernstein", "chebyshev", "gaussian")
# The sizes are measured again once a Parameter has grown or shrunk by this factor.
_DRIFT = 30.0


class Lasting:
    """What a problem keeps from one solve to the next."""

    def __init__(self, model: Model) -> None:
        self.plain, self._parameters = model, parameters_of(*model.roots)
        self._is_small = 0 < sum(parameter.size for parameter in self._parameters) <= MOST_PARAMETERS
        if self._parameters:
            self.plain = replace(model, shelf=Shelf())
        self._model: Model | None = None
        self.forms: dict[tuple[object, ...], _Compiled | None] = {}

    def _magnitudes(self) -> np.ndarray:
        return np.array([evaluate(cp.abs(parameter)).max() for parameter in self._parameters])

    def model(self, methods: Sequence[Method]) -> Model:
        """The calibrated model. Its numbers follow the Parameters only as far as the forms here need."""
        if self._model is None or not self.suits(methods):
            return self._calibrate()
        with np.errstate(all="ignore"):
            ratios = np.where((now := self._magnitudes()) == 0, 1.0, now / self._then)
        return self._model if ((ratios > 1 / _DRIFT) & (ratios < _DRIFT)).all() else self._calibrate()

    def _calibrate(self) -> Model:
        entries = sum(piece.expr.size for r in self.plain.requirements for piece in r.graph.pieces)
        model, self._then = unless_late(self.plain.calibrated, entries), self._magnitudes()
        self._model = model if self._parameters else None
        return model

    def suits(self, methods: Sequence[Method]) -> bool:
        model = self.plain
        blocks = [block for requirement in model.requirements for block in requirement.circuit.blocks]
        pairs = list(zip(model.requirements, methods, strict=True))
        return (
            self._is_small
            and all(m.name in _FORMS for m in methods)
            and all(r.circuit.is_conjunction or m.name != "hard" for r, m in pairs)
            and not any(b.negated or b.piece.atom.is_constant or b.tolerances.tol is not None for b in blocks)
            and not (model.has_integers or model.has_variable_level)
        )


@dataclass
class _Compiled:
    source: "ConicSource | NonlinearProgram"
    solver: str
    note: str


def solve(run: Run, model: Model, methods: Sequence[Method], settings: Settings, label: str) -> Outcome | None:
    """None if this is not such a solve, or if it gave no point and no proof."""
    lasting = run.lasting
    if (
        not isinstance(lasting, Lasting)
        or model.requirements != run.model.requirements
        or model.objective is not lasting.plain.objective
    ):
        return None
    if not lasting.suits(methods) or (run.best is not None and model.is_convex):
        return None
    key = (*methods, settings.solver, settings.verbose, settings.limited, repr(settings.options))
    if key not in lasting.forms:
        lasting.forms[key] = compiled = _compile(model, methods, settings)
    elif (compiled := lasting.forms[key]) is not None and isinstance(compiled.source, ConicSource):
        compiled.source.refresh()
    if compiled is None:
        return None
    run.note(compiled.note)
    if not isinstance(compiled.source, ConicSource):
        compiled.source.follow(settings.clock)
        run.offer(label, outcome := compiled.source.solve(), compiled.solver)
        return outcome
    compiled.source.resize(model.sizes.by_id)
    outcome = ConvexProgram(compiled.source, 0, compiled.solver, settings).solve()
    assert outcome.evidence is not None
    is_exact = all(method.name == "hard" and r.is_hard for r, method in zip(model.requirements, methods, strict=True))
    if not outcome.has_point:
        run.offer(label, outcome, compiled.solver)
    judge.pursue(
        run, outcome.evidence, settings, is_relaxation=is_exact,
        take=lambda found: run.offer(label, outcome if found is outcome.evidence else found.outcome(), found.solver),
    )  # fmt: skip
    return outcome if run.best is not None or (outcome.status == "infeasible" and not is_exact) else None


def _compile(model: Model, methods: Sequence[Method], settings: Settings) -> _Compiled | None:
    if should_be_lazy(model.rows):
        return None
    context = Context(model.constraints)
    form = merge([build_form(r, method, context) for r, method in zip(model.requirements, methods, strict=True)])
    task = model.task(form.constraints)
    solver = choose_solver(problem := task.as_problem(), settings.solver)
    if solver == "SCIP":  # It gives no multipliers, so a second solve has to follow.
        return None
    if solver not in LOCAL_SOLVERS:
        return _Compiled(ConicSource(task, is_parametric=True), solver, form.note) if problem.is_dpp() else None
    # The program holds as numbers the variables' bounds, and such settings of atoms as the threshold of `huber`.
    settings_of_atoms = [d for n in nodes(problem.objective, *task.constraints) if n.args for d in n.get_data() or ()]
    if parameters_of(*task.variables, *(d for d in settings_of_atoms if isinstance(d, cp.Expression))):
        return None
    return _Compiled(cast("NonlinearProgram", open_program(task, settings)), solver, form.note)
