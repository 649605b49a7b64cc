"""The user's ordinary problem that remains once it is fixed which rows hold at which points."""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array
from cvxevent.backends.base import Forecasting, Outcome, Program, Settings
from cvxevent.backends.choice import open_program
from cvxevent.backends.convex.lazy import should_be_lazy
from cvxevent.certify import judge
from cvxevent.certify.model import Model
from cvxevent.certify.run import Run
from cvxevent.expressions.broadcasts import broadcast
from cvxevent.expressions.point import Point

# One N × n_rows table per requirement.
Tables = list[Array]
# A relative change of the objective that is a solver's noise.
_NO_COST = 1e-7
# A row is tight if it is this near to the tightest of its kind.
_TIGHT = 1e-9
# The work of evaluating and ranking a point's rows, beside that for their number.
_OVERHEAD = 70
# One pattern on a local solver may take this share of the time that is left.
_ONE_SOLVE_SHARE = 0.5


def limits(enforced: Tables) -> Array:
    return np.concatenate(
        [np.zeros(0)] + [np.where(mask, 0.0, np.inf).ravel(order="F") for mask in enforced]
    )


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


class Restriction:
    """Solves the model under one pattern after another, on programs that are built once."""

    def __init__(
        self, run: Run, model: Model, settings: Settings, program: Program | None = None
    ) -> None:
        """`program` switches the model's rows, if the caller has one already."""
        self._program = program
        self.run = run
        self.model = model
        self._settings = settings
        self.solves = 0
        self.units = [requirement.circuit.units for requirement in model.requirements]

    @property
    def program(self) -> Program:
        return self._program or self.model.builds.once("rows switched", self._open_plain)

    def _open_plain(self) -> Program:
        task = self.model.task(switched=self.model.rows)
        return open_program(task, self._settings, repeated=True)

    def uniform(self, enforced: bool) -> Tables:
        return [
            np.outer(r.weights > 0, np.full(r.circuit.n_rows, enforced))
            for r in self.model.requirements
        ]

    def rows(self, point: Point) -> Tables:
        """The rows' values, each in its own unit."""
        point = point.filled(self.model.variables)
        return [r.circuit.violations(point) for r in self.model.requirements]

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
        with run.clock.at_most(
            run.clock.remaining * (1 if self.model.is_convex else _ONE_SOLVE_SHARE)
        ):
            last = start.outcome if isinstance(start, Candidate) else Outcome.at(start)
            outcome = program.solve(limits(enforced), last)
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
        found = program.roughly(limits(enforced), start.outcome, above)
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

    def _open_elastic(self) -> Program:
        """Minimise the weighted total of the slacks that the rows take."""
        total = cp.Constant(0.0)
        rows = []
        is_huge = should_be_lazy(self.model.rows)  # Each point's rows then share one slack.
        for requirement in self.model.requirements:
            shared = cp.Variable((requirement.domain.size, 1), nonneg=True)
            for block in requirement.circuit.blocks:
                expr = block.expr
                slack = shared if is_huge else cp.Variable(block.expr.shape, nonneg=True)
                total = total + cp.sum((requirement.domain.size * requirement.weights) @ slack)
                slack = broadcast(slack, expr.shape)
                unit = np.broadcast_to(block.unit, expr.shape)
                rows.append(expr - (slack if (unit == 1).all() else cp.multiply(unit, slack)))
        task = replace(self.model.task(switched=rows), objective=total)
        return open_program(task, self._settings.for_helper(), repeated=True)

    def least_violation(self, enforced: Tables, start: Point) -> Point | None:
        """Where the total violation of the enforced rows is least, as in ALSO-X (Jiang and Xie
        2022).
        """
        self.solves += 1
        program = self.model.builds.once("rows elastic", self._open_elastic)
        outcome = program.solve(limits(enforced), Outcome.at(start))
        self.run.log("least violation")
        return outcome.point if outcome.has_point else None
