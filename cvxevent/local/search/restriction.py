"""The user's ordinary problem that remains once it is fixed which rows hold at which points."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cvxevent.backends.base import Forecasting, Outcome, Program, Settings
from cvxevent.certify import judge
from cvxevent.certify.model import Model
from cvxevent.certify.run import Run
from cvxevent.direct.switched import Switched, Tables
from cvxevent.expressions.point import Point

# A relative change of the objective that is a solver's noise.
_NO_COST = 1e-7
# A row is tight if it is this near to the tightest of its kind.
_TIGHT = 1e-9
# The work of evaluating and ranking a point's rows, beside that for their number.
_OVERHEAD = 70


@dataclass(frozen=True)
class Candidate:
    """A solution under the pattern `enforced`, with the rows' values and multipliers."""

    value: float
    enforced: Tables
    rows: Tables
    multipliers: Tables
    outcome: Outcome

    @property
    def point(self) -> Point:
        return self.outcome.point


def time_for_a_step(run: Run, model: Model) -> AbstractContextManager[None]:
    """A convex solve ends by itself. A local solver may never converge, so it leaves time for
    another try.
    """
    return nullcontext() if model.is_convex else run.clock.leaving_half()


class Restriction:
    """Solves the model under one pattern after another, on programs that are built once."""

    def __init__(self, run: Run, model: Model, settings: Settings) -> None:
        self.run = run
        self.model = model
        self._settings = settings
        self.solves = 0
        self.units = [event.units for event in model.lowered.events]

    @property
    def switched(self) -> Switched:
        whole = partial(Switched.whole, self.model, self._settings)
        return self.model.builds.once("rows switched", whole)

    @property
    def program(self) -> Program:
        return self.switched.program

    def uniform(self, enforced: bool) -> Tables:
        return [
            np.outer(r.weights > 0, np.full(r.circuit.n_rows, enforced))
            for r in self.model.requirements
        ]

    def rows(self, point: Point) -> Tables:
        """The rows' values, each in its own unit."""
        return self.model.lowered.violations(point)

    def patterns(self, rows: Tables) -> Tables:
        return [r.pattern(table) for r, table in zip(self.model.requirements, rows, strict=True)]

    def is_better(self, new: Candidate, old: Candidate) -> bool:
        return new.value < old.value - _NO_COST * self.run.size_of(old.value)

    def meets_requirements(self, enforced: Tables) -> bool:
        pairs = zip(self.model.requirements, enforced, strict=True)
        return all(r.weights[~r.circuit.allows(mask)].sum() <= r.budget for r, mask in pairs)

    def solve(self, label: str, enforced: Tables, start: Candidate | Point) -> Candidate | Outcome:
        """The solution, which is also offered to the run; or the outcome that gave none.

        From a candidate the solve is warm.
        """
        run = self.run
        program = self.program
        self.solves += 1
        rough = self._roughly(enforced, start) if isinstance(start, Candidate) else None
        if rough:
            run.log(f"{label}, roughly")
            return rough
        entries = sum(mask.size for mask in enforced)
        run.settings.meter.add(_OVERHEAD * (2 + len(self.model.rows) ** 0.5) + entries / 100)
        with time_for_a_step(run, self.model):
            last = start.outcome if isinstance(start, Candidate) else Outcome.at(start)
            outcome = self.switched.solve(enforced, last)
        if (
            outcome.status == "unbounded"
            and outcome.evidence is not None
            and self.meets_requirements(enforced)
        ):
            judge.verify_ray(
                run, outcome.evidence, lambda found: run.offer(label, found.outcome(), found.solver)
            )
            return outcome
        feasible = run.offer(label, outcome, program.solver, only_if_better=True)
        if outcome.status != "solved" and not feasible:
            return outcome
        return self._candidate(enforced, outcome)

    def _roughly(self, enforced: Tables, start: Candidate) -> Candidate | None:
        """A point that cannot be the best only shows the way, for which it need not be exact."""
        program = self.program
        if self.run.best is None or not isinstance(program, Forecasting):
            return None
        above = self.run.value if self.meets_requirements(enforced) else -np.inf
        found = program.roughly(self.switched.upper(enforced), start.outcome, above)
        return found and replace(self._candidate(enforced, found[0]), value=found[1])

    def _candidate(self, enforced: Tables, outcome: Outcome) -> Candidate:
        rows = self.rows(outcome.point)
        if outcome.multipliers is None:  # With integers there are none; the tightest rows stand in.
            tight = [
                np.where(mask, table, -np.inf) for mask, table in zip(enforced, rows, strict=True)
            ]
            multipliers = [1.0 * (t >= t.max(axis=0) - _TIGHT) * np.isfinite(t) for t in tight]
        else:
            ends = np.cumsum([table.size for table in rows])
            pieces = zip(np.split(outcome.multipliers, ends[:-1]), self.units, strict=False)
            multipliers = [
                np.maximum(piece, 0.0).reshape(units.shape, order="F") * units
                for piece, units in pieces
            ]
        value = self.run.check.objective_at(outcome.point)
        return Candidate(value, enforced, rows, multipliers, outcome)

    def least_violation(self, enforced: Tables, start: Point) -> Point | None:
        """Where the total violation of the enforced rows is least, as in ALSO-X (Jiang and Xie
        2022).
        """
        self.solves += 1
        elastic = partial(Switched.elastic, self.model, self._settings.for_helper())
        outcome = self.model.builds.once("rows elastic", elastic).solve(enforced, Outcome.at(start))
        self.run.log("least violation")
        return outcome.point if outcome.has_point else None
