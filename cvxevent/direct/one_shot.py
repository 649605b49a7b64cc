"""Solve the one-shot forms: their points go to the check, and their claims to the judge."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cvxevent.arrays import Array, joined
from cvxevent.backends.base import Outcome, Program, Settings, is_integer_problem
from cvxevent.backends.choice import LOCAL_SOLVERS, open_program
from cvxevent.backends.convex.attempts import Attempt
from cvxevent.backends.convex.program import ConvexProgram
from cvxevent.backends.convex.resizing import OUTGROWN
from cvxevent.certify import judge
from cvxevent.certify.model import Model
from cvxevent.certify.run import Run
from cvxevent.direct import parametric
from cvxevent.direct.cvar import loop as large_cvar
from cvxevent.direct.fixed_pattern import solve_fixed_pattern
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.deadline import as_far_as_time_allows
from cvxevent.expressions.leaves import is_integer
from cvxevent.expressions.point import Point
from cvxevent.methods import EXACT, GUARANTEES, Method
from cvxevent.reformulations import build_form, merge
from cvxevent.reformulations.convex import never_violated


def solve_forms(
    run: Run, model: Model, methods: Sequence[Method], settings: Settings, label: str
) -> Outcome:
    """Solve `model` with one method per requirement.

    The run's best point, if any, is the cutoff, and the start of a form with binaries.
    """
    is_cvar = all(method.name == "cvar" for method in methods) and not any(
        r.ball for r in model.requirements
    )
    is_large = is_cvar and large_cvar.applies(model, settings)
    found = large_cvar.solve(run, model.by_column(), settings, label) if is_large else None
    if found:
        return replace(found, form_bound=run.value) if found.status == "solved" else found
    found = parametric.solve(run, model, methods, settings, label)
    if found:
        return found
    forms = _Forms(run, model, methods, label)
    program = forms.open(settings)
    larger = program.larger_sizes() if isinstance(program, ConvexProgram) else {}
    # The relaxation suggests that these variables are far larger than estimated, but it also runs
    # out to bounds that are merely loose. So only the sizes that a solution confirms are kept.
    while larger and not run.is_over:
        wide = _Forms(run, model, methods, label, larger)
        outcome = wide.solve(wide.open(settings), settings)
        if len(wide.confirmed) == len(larger):
            return outcome
        larger = wide.confirmed
    outcome = forms.solve(program, settings)
    if forms.passed is None and not run.is_over and outcome.status != "infeasible":
        forms.try_apex(settings)
    return outcome


def solve_hard(run: Run, model: Model) -> None:
    """With every event held at every point."""
    run.method = "hard" if model.requirements else "direct"
    outcome = solve_forms(
        run, model, [Method("hard")] * len(model.requirements), run.settings, run.method
    )
    run.form_bound = outcome.form_bound


def is_logical(requirement: Requirement, method: Method) -> bool:
    """Whether the form says at which points the rows hold, as opposed to bounding a measure of
    risk.
    """
    return requirement.ball is None and (method.name == "hard" or GUARANTEES[method.name] == EXACT)


class _Forms:
    def __init__(
        self,
        run: Run,
        model: Model,
        methods: Sequence[Method],
        label: str,
        larger: dict[int, Array] | None = None,
    ) -> None:
        self._run = run
        self._label = label
        self.passed: Point | None = None  # The last point to pass the check.
        pairs = list(zip(model.requirements, methods, strict=True))
        may_prove = all(
            GUARANTEES[m.name] == EXACT or (m.name == "hard" and r.is_hard) for r, m in pairs
        )
        self._model = model = (
            model.for_bounds(run.tolerance_mode)
            if may_prove and run.exact and model.is_convex
            else model
        )
        cutoff = [] if run.best is None else [model.objective <= run.ceiling]
        is_judged = model.is_convex and run.settings.solver not in LOCAL_SOLVERS
        context = model.context(*cutoff, larger=larger, indicators=[] if is_judged else None)
        self._built = [
            (r, m, build_form(r, m, context))
            for r, m in zip(model.requirements, methods, strict=True)
        ]
        self._form = merge([form for _, _, form in self._built])
        # The binaries of the forms that bound a measure of risk, as under a radius.
        self._measure_seeds = [
            seed for r, m, form in self._built if not is_logical(r, m) for seed in form.seeds
        ]
        task = model.task(self._form.constraints)
        indicators = self._form.indicators + (context.indicators or [])
        sizes = {**task.sizes, **context.larger}
        self._task = replace(
            task, indicators=indicators, needs_indicators=bool(self._form.indicators), sizes=sizes
        )
        self._upper: Array | None = None
        self._larger = context.larger
        self.confirmed: dict[int, Array] = {}
        is_hard = all(
            m.name == "hard" and r.circuit.is_conjunction and not r.has_variable_level
            for r, m in pairs
        )
        if is_hard and model.is_convex and not model.has_integers and model.lowered.is_huge:
            self._task = model.task(switched=model.rows)
            limits = (
                np.tile(np.where(r.weights > 0, 0.0, np.inf), r.circuit.n_rows)
                for r in model.requirements
            )
            self._upper = joined(limits)
        self._is_posed_for_bounds = any(
            r.circuit.tolerances.are_for_bounds for r in model.requirements
        )
        run.note(self._form.note)

    def _strict(self, settings: Settings) -> Settings:
        """Under negation, the strip between a true row and a false one is as thin as a solver's
        usual tolerance.
        """
        return replace(settings, strict=self._is_posed_for_bounds and self._model.has_negations)

    def open(self, settings: Settings) -> Program:
        return open_program(self._task, self._strict(settings))

    def solve(self, program: Program, settings: Settings) -> Outcome:
        run = self._run
        settings = self._strict(settings)
        if run.best is None:
            self._first_point(program.solver)
        start = run.start
        if run.best is not None and self._form.seeds:
            best = run.best.point.filled(self._model.variables)
            start = best | Point((z, seed(best)) for z, seed in self._form.seeds)
            if isinstance(program, ConvexProgram):
                program.suggest(start)
        outcome = program.solve(self._upper, Outcome.at(start))
        if not outcome.has_point:
            run.offer(self._label, outcome, program.solver)
        for v, value in outcome.point.items():
            sizes = self._model.sizes
            if id(v) in self._larger and (np.abs(value) > OUTGROWN * sizes.of_variable(v)).any():
                self.confirmed[id(v)] = self._larger[id(v)]
        if outcome.evidence is not None:
            proves = self._form.exact and len(self.confirmed) == len(self._larger)
            is_clipped = any(r.circuit.tolerances.clips for r in self._model.requirements)
            outcome.form_bound = judge.verify_or_retry(
                run,
                outcome.evidence,
                settings,
                self._take,
                is_relaxation=proves,
                is_loose=is_clipped,
            )
        elif outcome.has_point:
            self._offer(outcome, program.solver, is_integer_problem(self._task.as_problem()))
        if self.passed is None:
            return outcome
        status = outcome.status if outcome.has_point else "stopped"
        return replace(outcome, status=status, point=self.passed)

    def _take(self, found: Attempt) -> Point | None:
        form = found.form
        bound = found.answer.bound
        hoped = -math.inf if bound is None else form.unit * (bound + form.constant)
        return self._offer(found.outcome(), found.solver, form.is_mixed_integer, hoped)

    def _offer(
        self, outcome: Outcome, solver: str, has_integers: bool, bound: float = -math.inf
    ) -> Point | None:
        """A point that may owe something to an M, or lie on the edge of a negated row, is solved
        again first. Any other is solved again if it fails, or lacks multipliers.
        """
        run = self._run
        is_at_the_edge = self._is_posed_for_bounds and self._model.has_negations
        resolves_first = has_integers or is_at_the_edge
        passed = None
        if resolves_first:
            run.log(f"{self._label}, before re-solving", run.check.objective_at(outcome.point))
            with as_far_as_time_allows():
                passed = self._resolve(outcome.point, solver, bound)
                if passed:
                    passed = self._descend(passed, solver)
            has_stopped = outcome.status == "stopped" and outcome.detail and not run.clock.expired
            if passed and has_stopped and run.settings.options:
                run.note(f"{solver} stopped with: {outcome.detail}.")
        passed = passed or run.offer(self._label, outcome, solver)
        if not (passed or resolves_first) and self._is_posed_for_bounds:
            passed = self._resolve(outcome.point, solver)
        lacks_duals = outcome.duals is None and solver == "SCIP" and self._model.constraints
        if passed and lacks_duals and not has_integers:
            self._resolve(passed, solver)
        self.passed = passed or self.passed
        return passed

    def _resolve(self, point: Point, solver: str, bound: float = -math.inf) -> Point | None:
        model = self._with_logic_apart()
        return solve_fixed_pattern(self._run, model, point, self._label, solver, bound)

    def _descend(self, point: Point, solver: str) -> Point:
        """Set the binaries of `_measure_seeds` to match the design, and solve again, while that
        gains.
        """
        run = self._run
        before = math.inf
        while run.value < before - run.slack / 10:
            before = run.value
            seeded = Point((z, seed(point)) for z, seed in self._measure_seeds)
            if all(np.array_equal(value, point[z]) for z, value in seeded.items()):
                break
            point = self._resolve(point | seeded, solver) or point
        return point

    def _first_point(self, solver: str) -> None:
        """If the binaries of `_measure_seeds` are the only integers, descend from all of them
        at 0.
        """
        binaries = [z for z, _ in self._measure_seeds]
        if binaries and len(binaries) == sum(map(is_integer, self._task.variables)):
            zeros = Point((z, np.zeros(z.shape)) for z in binaries)
            passed = self._resolve(self._run.start | zeros, solver)
            if passed:
                self._descend(passed, solver)

    def _with_logic_apart(self) -> Model:
        """The model in which only the logical forms are still events."""
        logical = [
            r.at(1.0) if m.name == "hard" else r for r, m, _ in self._built if is_logical(r, m)
        ]
        caps = [
            r.alpha <= 1
            for r, method, _ in self._built
            if method.name == "hard" and r.has_variable_level
        ]
        others = [
            c
            for r, method, form in self._built
            if not is_logical(r, method)
            for c in form.constraints
        ]
        return replace(
            self._model,
            constraints=[*self._model.constraints, *others, *caps],
            requirements=logical,
        )

    def try_apex(self, settings: Settings) -> None:
        """Cone solvers lose accuracy when a Bernstein or Chebyshev form has its best t at 0.

        Solve that case.
        """
        conic = ("bernstein", "chebyshev")
        if any(method.name in conic for _, method, _ in self._built):
            forms = (
                never_violated(r) if m.name in conic else form.constraints
                for r, m, form in self._built
            )
            rows = [constraint for form in forms for constraint in form]
            program = open_program(self._model.task(rows), settings)
            outcome = program.solve(start=Outcome.at(self._run.start))
            self._run.offer(f"{self._label}, t = 0", outcome, program.solver)
