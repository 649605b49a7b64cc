"""Before an algorithm runs, the events that it need not search over become ordinary constraints.

- An event with a one-shot form of its own becomes that form.
- A row that differs between the points only in its constant becomes that row at its quantile.
- An AND that may give up no point becomes its rows, and those may settle other events.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import cvxpy as cp
import numpy as np

from cvxevent.bounds.intervals import Box, interval
from cvxevent.certify.model import Builds, Model
from cvxevent.certify.run import Run
from cvxevent.errors import BadValue, NotApplicable
from cvxevent.events.requirement import Requirement
from cvxevent.events.tolerances import ToleranceMode
from cvxevent.expressions.tables import is_huge
from cvxevent.methods import Method
from cvxevent.reformulations import COMPOSED, FORMS, build_form, merge, wasserstein
from cvxevent.routing.plan import Stage
from cvxevent.routing.sorting import by_sorting
from cvxevent.routing.traits import suits_the_engine

Part = tuple[Requirement, Method]


@dataclass
class Presolve:
    """`parts` are the events that are left, `constraints` stand for the others, and `stages` say
    how.
    """

    run: Run
    parts: list[Part]
    constraints: list[cp.Constraint] = field(default_factory=list)
    stages: list[Stage] = field(default_factory=list)

    def write_forms(self, algorithm: str) -> None:
        """Replace each event that has another method than the algorithm by its form."""
        run = self.run
        others = [(r, method) for r, method in self.parts if method.name != algorithm]
        context = run.model.context()
        form = merge([build_form(r, method, context) for r, method in others])
        if form.indicators:
            raise BadValue(
                f'Methods "indicator" and "{algorithm}" cannot be mixed. Use "big_m" in place of '
                '"indicator".'
            )
        # Their negated rows keep the margin, which a proof may not.
        run.exact &= form.exact and not any(
            r.circuit.has_negations and not r.ball for r, _ in others
        )
        run.note(form.note)
        self.constraints += form.constraints
        self.stages += stages_of_forms(others)
        self.parts = [(r, method) for r, method in self.parts if method.name == algorithm]

    def split_columns(self, may_sort: bool) -> None:
        """Make each column an event of its own, unless a sort settles it."""
        count = len(self.constraints)
        left = []
        for requirement, method in self.parts:
            # On a lone event, the algorithm's first cut is that sort.
            is_lone = len(self.parts) == 1 and requirement.circuit.n_roots == 1
            if may_sort and not is_lone:
                rows, columns = by_sorting(requirement, self.run.tolerance_mode)
                self.constraints += rows
            else:
                columns = requirement.columns()
            left += [(column, method) for column in columns]
        self.parts = left
        if len(self.constraints) > count:
            self.run.note("Where only a row's constant varies, its quantile was found by sorting.")
            self.stages.append(Stage("sort for the quantile where only a row's constant varies"))

    def hold_ordinary(self) -> None:
        """Make constraints of the ANDs that give up no point, unless all events are such."""
        run = self.run
        ordinary = [r for r, _ in self.parts if _is_ordinary(r)]
        if len(ordinary) in (0, len(self.parts)):
            return
        self.constraints += [
            row for r in ordinary for row in _as_constraints(r, run.tolerance_mode)
        ]
        box = run.model.lowered.box_under(*self.constraints)
        self.parts = [
            (r, m) for r, m in self.parts if r not in ordinary and not _is_implied(r, box)
        ]
        self.stages.append(Stage("make constraints of the events that give up no point"))

    def model(self, builds: Builds) -> Model:
        """It shares `builds` only if no constraints were added, since those depend on alpha."""
        model = self.run.model
        return model.sharing(
            Builds() if self.constraints else builds,
            constraints=model.constraints + self.constraints,
            requirements=[requirement for requirement, _ in self.parts],
        )


def form_of_its_own(run: Run, requirement: Requirement, method: Method) -> Method:
    """The method; or a form, for an event that the algorithm cannot take as it is."""
    model = run.model
    circuit = requirement.circuit
    if requirement.ball is not None:
        if method.name not in COMPOSED:
            return method if method.name in FORMS else wasserstein.refuse(requirement, method)
        is_exact = wasserstein.has_exact_form(requirement, model.context())
        return Method("big_m" if is_exact else "cvar")
    # Variable counts and run lengths join the engine as their big-M form, unless that needs a
    # margin or lacks an M.
    if requirement.has_own_rows and method.name in ("auto", "decompose"):
        others = replace(model, requirements=[r for r in model.requirements if not r.has_own_rows])
        is_plain = model.is_convex and not (circuit.has_negations or circuit.tolerances.tol)
        if others.requirements and is_plain and suits_the_engine(run, others):
            with suppress(NotApplicable):
                build_form(requirement, Method("big_m"), model.context())
                return Method("big_m")
    return method


def stages_of_forms(parts: Sequence[Part]) -> list[Stage]:
    """One for each kind of event and form."""
    texts = (f'write {_kind(r)} in the "{method.name}" form' for r, method in parts)
    return [Stage(text) for text in dict.fromkeys(texts)]


def _kind(requirement: Requirement) -> str:
    if requirement.ball is not None:
        return "events with a radius"
    if requirement.graph.runs:
        return "run lengths"
    return "variable counts" if requirement.graph.counts else "events"


def _is_ordinary(requirement: Requirement) -> bool:
    """Whether it is an AND that gives up no point, and its rows can be fixed constraints.

    A negated row, or one with its own `tol`, cannot: its right side differs between looking for a
    point and proving a bound.
    """
    circuit = requirement.circuit
    if not (requirement.is_hard and circuit.is_conjunction) or requirement.has_own_rows:
        return False
    are_plain = not any(block.negated or block.piece.atom.is_constant for block in circuit.blocks)
    return are_plain and circuit.tolerances.are_default and not is_huge(circuit.exprs)


def _as_constraints(
    requirement: Requirement, mode: ToleranceMode | None
) -> Sequence[cp.Constraint]:
    circuit = requirement.circuit
    if mode is not None:
        circuit = circuit.under(circuit.tolerances.for_bounds(mode))
    points = np.flatnonzero(requirement.weights)
    return [(expr if len(points) == circuit.size else expr[points]) <= 0 for expr in circuit.exprs]


def _is_implied(requirement: Requirement, box: Box) -> bool:
    """Whether the rows that hold throughout the box are enough for it."""
    circuit = requirement.circuit
    if requirement.has_variable_level or any(
        block.piece.atom.is_partial for block in circuit.blocks
    ):
        return False
    holds = circuit.allows(circuit.table(lambda block: interval(block.expr, box)[1]) <= 0)
    return bool(requirement.weights[~holds].sum() <= requirement.budget)
