"""Solve the one-shot forms, and turn what the solver claims into checked points and proofs."""

import math
from collections.abc import Sequence
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxevent.algorithms.bookkeeping.model import Model
from cvxevent.algorithms.bookkeeping.run import Run, restore, snapshot
from cvxevent.backends.base import Clock, Outcome, Settings, Task
from cvxevent.backends.choice import LOCAL_SOLVERS, open_program
from cvxevent.backends.convex.program import LinearProgram
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.leaves import integer_mask, is_integer
from cvxevent.expressions.trees import evaluate, flat, substitute
from cvxevent.methods import EXACT, GUARANTEES, Method
from cvxevent.reformulations import build_form, merge
from cvxevent.reformulations.base import Context, Form
from cvxevent.reformulations.convex import never_violated


def solve_forms(run: Run, model: Model, methods: Sequence[Method], settings: Settings, label: str) -> Outcome:
    """Solve `model` with one method per requirement. The run's best point, if any, is the start and cutoff."""
    cutoff = [] if run.best is None else [model.objective <= run.value + 1e-6 * max(abs(run.value), 1e-3)]
    context = Context([*model.constraints, *cutoff], once=True)
    forms = [build_form(r, method, context) for r, method in zip(model.requirements, methods, strict=True)]
    shot = _Shot(run, model, list(zip(model.requirements, methods, forms, strict=True)), label)
    outcome, feasible = shot.attempt(settings)
    local = shot.solver in LOCAL_SOLVERS
    unproved = outcome.bound is not None and shot.form.exact and run.exact and not run.is_settled
    doubtful = outcome.status == "solved" and (not feasible or unproved)
    if (doubtful or (not feasible and outcome.status in ("stopped", "failed"))) and not (
        local or settings.limited or run.is_over
    ):
        outcome, feasible = shot.attempt(replace(settings, strict=True))
    if not feasible and not run.is_over and outcome.status != "infeasible":
        shot.try_apex(settings)
    return outcome


class _Shot:
    def __init__(self, run: Run, model: Model, parts: list[tuple[Requirement, Method, Form]], label: str) -> None:
        self._run, self._model, self._parts, self._label = run, model, parts, label
        self.form = merge([form for _, _, form in parts])
        self._task = replace(model.task(self.form.constraints), indicators=self.form.indicators)
        self.solver = ""
        run.note(self.form.note)

    def attempt(self, settings: Settings) -> tuple[Outcome, bool]:
        run = self._run
        program = open_program(self._task, settings)
        self.solver = program.solver
        if run.best is not None and self.form.seeds:
            restore(run.best.values)
            if isinstance(program, LinearProgram):
                program.suggest({id(v): x for v, x in run.best.values} | {id(v): seed() for v, seed in self.form.seeds})
        outcome = program.solve()
        if self.form.exact:
            if outcome.status == "infeasible" and run.best is None:
                run.prove(math.inf)
            else:
                run.prove(outcome.bound)
        if outcome.status != "unbounded":
            return outcome, self._offer(outcome)
        # A ray proves nothing until some point is known to be feasible.
        outcome = open_program(replace(self._task, objective=cp.Constant(0.0)), settings).solve()
        if feasible := self._offer(outcome):
            run.prove_unbounded()
        elif outcome.status == "infeasible" and self.form.exact and run.best is None:
            run.prove(math.inf)
        return replace(outcome, bound=None), feasible or run.value == -math.inf

    def _offer(self, outcome: Outcome) -> bool:
        run = self._run
        if outcome.has_point and any(map(is_integer, self._task.variables)):
            run.fill_unset()
            raw = snapshot([*self._task.variables, *self._model.variables])
            run.log(f"{self._label}, before re-solving", float(evaluate(self._model.objective).item()))
            polished = self._polish()
            if polished is not None and run.offer(self._label, polished, self.solver):
                return True
            restore(raw)
        return run.offer(self._label, outcome, self.solver)

    def _polish(self) -> Outcome | None:
        """Solve again with the logic and the integers fixed, so that no M and no integrality tolerance remain."""
        model = self._model
        constraints = list(model.constraints)
        for requirement, method, form in self._parts:
            if method.name != "hard" and GUARANTEES[method.name] != EXACT:
                constraints += form.constraints
                continue
            circuit = requirement.circuit
            enforced = (requirement.at(1.0) if method.name == "hard" else requirement).pattern(circuit.values())
            for block in circuit.blocks:
                if (rows := np.flatnonzero(enforced[:, block.span].ravel(order="F"))).size:
                    constraints.append(flat(block.expr)[rows] <= 0)
        task = Task(model.objective, constraints, unit=model.unit)
        integers = list(filter(is_integer, task.variables))
        fixed = {id(v): v.value for v in integers if integer_mask(v).all()}
        constraints += [v[m] == v.value[m] for v in integers if not (m := integer_mask(v)).all()]
        task = Task(substitute(model.objective, fixed), [substitute(c, fixed) for c in constraints], unit=model.unit)
        if not task.variables:
            return None
        # The point is worth a short overrun even when the time is up.
        clock = self._run.clock
        grace = Clock(max(clock.remaining, 2.0, 0.2 * clock.elapsed))
        return open_program(task, replace(self._run.settings.for_helper(), clock=grace)).solve()

    def try_apex(self, settings: Settings) -> None:
        """Cone solvers lose accuracy when a Bernstein or Chebyshev form has its best t at 0. Solve that case."""
        conic = [method.name in ("bernstein", "chebyshev") for _, method, _ in self._parts]
        if any(conic):
            rows = [
                never_violated(r) if apex else f.constraints for (r, _, f), apex in zip(self._parts, conic, strict=True)
            ]
            program = open_program(self._model.task([c for part in rows for c in part]), settings)
            self._run.offer(f"{self._label}, t = 0", program.solve(), program.solver)
