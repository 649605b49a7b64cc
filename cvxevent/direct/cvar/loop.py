"""Guess the tail, and finish on a band of points around its edge.

The guess comes from cuts. Where those do not settle, as in a regression with many free
coefficients, it comes from a solve on some of the points.
"""

from dataclasses import replace

import cvxpy as cp

from cvxevent.arrays import Array
from cvxevent.backends.base import Outcome, Settings, Status
from cvxevent.backends.choice import LOCAL_SOLVERS, open_program
from cvxevent.backends.compilation import Compilation, without_switched
from cvxevent.backends.convex.attempts import interior_solver
from cvxevent.backends.convex.program import ConvexProgram
from cvxevent.backends.working_set import RowGeneration
from cvxevent.certify.model import Model
from cvxevent.certify.run import Run
from cvxevent.direct.cvar.band import TailBand
from cvxevent.direct.cvar.cuts import Cuts
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.point import Point
from cvxevent.expressions.tables import width_of
from cvxevent.reformulations.convex import risk

# With fewer rows, or fewer points for each variable, the plain form is as quick.
_FEWEST_ROWS = 2500
_ROWS_PER_VARIABLE = 3
# Cuts get so many rounds; and on a wide event, where they never settle, so many.
_ROUNDS = 40
_WIDE_ROUNDS = 4
_WIDE = 500
# They end once a round moves no more than this share of a band into the tail.
_SETTLED = 0.25
# A band has so many points for each variable, and at least so many.
_REACH = 4
_LEAST_REACH = 200
# A band around a sample's guess has so many times the sample's points.
_PER_SAMPLED = 1.5
# A band that leaves the design unbounded is doubled, up to this share of the points.
_WIDEST = 0.25
# A sample has at most this share of the points, and so many rows times variables.
_LARGEST_SAMPLE = 0.15
_MOST_ENTRIES = 20_000_000


def applies(model: Model, settings: Settings) -> bool:
    height = model.lowered.height
    if not model.requirements or height < _FEWEST_ROWS or settings.solver in LOCAL_SOLVERS:
        return False
    is_plain = all(r.circuit.is_conjunction and not r.graph.open_count for r in model.requirements)
    is_tall = height >= _ROWS_PER_VARIABLE * width_of(model.rows)
    return (
        is_tall
        and is_plain
        and model.is_convex
        and not model.has_integers
        and model.lowered.has_affine_rows
    )


def solve(run: Run, model: Model, settings: Settings, label: str) -> Outcome | None:
    """None if a relaxation is unbounded or fails, which the plain form then has to decide."""
    width = width_of(model.rows)
    reach = max(_REACH * width, _LEAST_REACH)
    cuts = Cuts(model, settings, _SETTLED * reach)
    found = cuts.solve(_ROUNDS if width <= _WIDE else _WIDE_ROUNDS)
    guess = found if isinstance(found, Point) else None
    ended = isinstance(found, Outcome) and _offered_if_final(
        run, f"{label}, by cuts", found, cuts.solver
    )
    if ended:
        return ended
    sizes = [_sample_size(requirement, width) for requirement in model.requirements]
    entries = width * sum(
        size * r.circuit.n_rows for r, size in zip(model.requirements, sizes, strict=True)
    )
    has_guess = guess is not None and (cuts.has_settled or width > _WIDE)
    if not has_guess and entries <= _MOST_ENTRIES:
        if all(
            size > _LARGEST_SAMPLE * r.domain.size
            for r, size in zip(model.requirements, sizes, strict=True)
        ):
            return None
        samples = [
            TailBand.of_sample(r, size) for r, size in zip(model.requirements, sizes, strict=True)
        ]
        sampled = _solve_on(samples, [], model, settings)[0]
        if sampled.status == "solved":
            guess = sampled.point
            reach = max(reach, int(_PER_SAMPLED * max(sizes)))
    if guess is None:
        return None
    bands = _Bands(model, settings, cuts, guess, reach)
    bands.generate()
    return _offered_if_final(run, f"{label}, on {bands.height:,} rows", bands.outcome, bands.solver)


def _sample_size(requirement: Requirement, width: int) -> int:
    """A guess from m of N points misplaces about 2 N sqrt(width * risk / m).

    This m is about that number.
    """
    points = requirement.domain.size
    balanced = (4 * points**2 * width * risk(requirement)) ** (1 / 3)
    return int(min(max(balanced, 2 * width / risk(requirement)), points))


def _solve_on(
    bands: list[TailBand], cuts: list[cp.Constraint], model: Model, settings: Settings
) -> tuple[Outcome, str]:
    forms = [constraint for band in bands for constraint in band.form()]
    task = without_switched(model.task([*forms, *cuts], model.rows))
    if settings.solver or settings.options:
        program = open_program(task, settings)
    else:  # Dense rows suit an interior-point method far better than the simplex method.
        source = Compilation(task).conic
        program = ConvexProgram(source, interior_solver(source.form), settings)
    return program.solve(), program.solver


class _Bands(RowGeneration):
    """A band for each requirement. The cuts keep the design from straying to where the bands say
    little.

    The last solve gave `outcome`, on so many rows as `height`.
    """

    def __init__(
        self, model: Model, settings: Settings, cuts: Cuts, guess: Point, reach: int
    ) -> None:
        self._model = model
        self._settings = settings
        self._cuts = cuts
        self._at_guess = self._tables(guess)
        cuts.cut_off(self._at_guess)
        self._start(reach)

    def _tables(self, point: Point) -> list[Array]:
        return [requirement.circuit.values(point) for requirement in self._model.requirements]

    def _start(self, reach: int) -> None:
        self._reach = reach
        pairs = zip(self._model.requirements, self._at_guess, strict=True)
        self._bands = [TailBand.around_edge(r, reach, table) for r, table in pairs]

    def solve_relaxation(self) -> Status:
        self.height = sum(int(band.active.sum()) for band in self._bands)
        cuts = self._cuts.constraints
        self.outcome, self.solver = _solve_on(self._bands, cuts, self._model, self._settings)
        return self.outcome.status

    def add_violated(self) -> bool:
        tables = self._tables(self.outcome.point)
        if not self._cuts.cut_off(tables):
            return False
        pairs = zip(self._bands, tables, strict=True)
        grown = [band.grow(table, self._reach // 4) for band, table in pairs]
        return any(grown)

    def add_more(self, status: Status) -> bool:
        widest = _WIDEST * max(r.domain.size for r in self._model.requirements)
        if status != "unbounded" or self._reach >= widest:
            return False
        self._start(2 * self._reach)
        return True


def _offered_if_final(run: Run, label: str, outcome: Outcome, solver: str) -> Outcome | None:
    if outcome.status in ("solved", "infeasible"):
        run.offer(label, outcome, solver)
        return outcome
    if run.clock.expired:  # A point of a relaxation need not meet the CVaR constraint.
        outcome = replace(outcome, status="failed")
        run.offer(label, outcome, solver)
        return outcome
    return None
