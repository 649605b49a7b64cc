"""The cost against alpha."""

from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxevent.analysis.shared import event_index, progress, spread
from cvxevent.arrays import Array, clean_array, fraction
from cvxevent.certify.model import Model
from cvxevent.certify.run import Incumbent, Run
from cvxevent.constraint import EventConstraint
from cvxevent.errors import BadValue
from cvxevent.expressions.point import Point
from cvxevent.methods import EXACT, GUARANTEES
from cvxevent.result import Result
from cvxevent.solving import execute, methods_of, prepared, settings_of

# A result, and the values of the model's variables in order.
_Solved = tuple[Result, list[Array] | None]


@dataclass(frozen=True, repr=False)
class Frontier:
    """One entry per alpha, in the order given.

    Attributes
    ----------
    alphas, values : arrays; a value is NaN where nothing was found.
    results : the Result at each alpha.
    solutions : at each alpha, a dictionary from each Variable to its value, or None.
    """

    alphas: Array
    values: Array
    results: list[Result]
    solutions: list[dict[cp.Variable, Array] | None]

    def to_dataframe(self) -> Any:
        import pandas as pd  # It is slow to import.

        columns = {
            name: [getattr(r, name) for r in self.results]
            for name in ("status", "bound", "gap", "time")
        }
        return pd.DataFrame({"alpha": self.alphas, "value": self.values, **columns})

    def __repr__(self) -> str:
        rows = zip(self.alphas, self.values, self.results, strict=True)
        return "\n".join(
            [
                f"{'alpha':>8} {'value':>12}  status",
                *(f"{a:8.5g} {v:12.6g}  {r.status}" for a, v, r in rows),
            ]
        )


def pareto(
    problem: cp.Problem,
    alphas: Sequence[float] | Array,
    *,
    constraint: EventConstraint | str | None = None,
    executor: Executor | None = None,
    **solve_args: Any,
) -> Frontier:
    """Solve at each alpha, leaving the problem as it was. The curve is monotone.

    Under `each=True`, all the columns of the event take that alpha.

    Parameters
    ----------
    constraint : the event whose alpha varies, or its name; needed when there are several.
    executor : spreads the points over workers, each solved on its own. Without one, each point
        reuses the build, the cuts and the incumbent of the one before.
    **solve_args : as for ce.solve. `time_limit` is for each point, and `verbose` shows a progress
        bar.
    """
    index = event_index(problem, constraint)
    levels = np.array([fraction(alpha, "alpha") for alpha in clean_array(alphas, "alphas").ravel()])
    if not levels.size:
        raise BadValue("alphas is empty. Give at least one, such as [0.9, 0.95, 0.99].")
    verbose = solve_args.pop("verbose", False)
    sweep = Sweep(problem, index, solve_args, "pareto")
    falling = sorted(set(levels.tolist()), reverse=True)
    found = progress(sweep.solve(falling, executor), len(falling), "pareto", verbose)
    solved = dict(zip(falling, found, strict=True))
    results, points = zip(*(solved[alpha] for alpha in levels.tolist()), strict=True)
    return Frontier(
        levels,
        np.array([np.nan if result.value is None else result.value for result in results]),
        list(results),
        [
            None if point is None else dict(zip(sweep.model.variables, point, strict=True))
            for point in points
        ],
    )


class Sweep:
    """Solves a problem with one event at falling alphas.

    A point that holds at one holds at every lower one.
    """

    def __init__(
        self, problem: cp.Problem, index: int, solve_args: dict[str, Any], caller: str
    ) -> None:
        self._problem = problem
        self._index = index
        self._solve_args = solve_args
        options = dict(solve_args)
        self.methods = methods_of(problem, options.pop("method", None))
        self.model = prepared(Model.of(problem), self.methods)
        requirement = self.model.requirements[index]
        if requirement.has_variable_level:
            raise BadValue(
                f"{caller}() sets the alpha of {requirement.name}, so it cannot be a variable. "
                "Give a number."
            )
        options.pop("warm_start", None)  # Each point starts from the one before in any case.
        solver = options.pop("solver", None)
        limit = options.pop("time_limit", None)
        gap = options.pop("gap", 1e-4)
        self._settings = settings_of(solver, limit, gap, False, options)
        self._limit = self._settings.clock.limit
        self._start = Point.held_by(self.model.variables)
        self._best: Incumbent | None = None

    def solve(
        self, falling: Sequence[float | Array], executor: Executor | None
    ) -> Generator[_Solved, None, None]:
        """One after another, as they are asked for.

        If every solve fails, the first error is raised.
        """
        attempts: Iterator[Any] = map(self.attempt, falling)
        if executor is not None:
            jobs = [(self._index, alpha, self._solve_args) for alpha in falling]
            attempts = (
                f.exception() or f.result()
                for f in spread(executor, _solve_alone, self._problem, jobs)
            )
        errors: list[BaseException] = []

        def noted() -> Iterator[Any]:
            for attempt in attempts:
                if isinstance(attempt, BaseException):
                    errors.append(attempt)
                if len(errors) == len(falling):
                    raise errors[0]
                yield attempt

        yield from _monotone(noted(), self.model.sign)

    def attempt(self, alpha: float | Array) -> _Solved | Exception:
        requirements = list(self.model.requirements)
        requirements[self._index] = requirements[self._index].at(alpha)
        self._settings.clock.restart(self._limit)
        model = self.model.sharing(self.model.builds, requirements=requirements)
        run = Run(model, self._settings, self._start)
        if all(GUARANTEES[method.name] == EXACT for method in self.methods):
            run.best = self._best
        try:
            result = execute(run, self.methods)
        except Exception as error:  # One point's failure must not lose the others.
            model.builds.clear()
            return error
        if run.best is None or result.status == "unbounded":
            return result, None
        self._best = run.best
        return result, [run.best.point[variable] for variable in model.variables]


def _solve_alone(
    problem: cp.Problem, index: int, alpha: float | Array, solve_args: dict[str, Any]
) -> _Solved | Exception:
    return Sweep(problem, index, solve_args, "pareto").attempt(alpha)


def _monotone(attempts: Iterator[_Solved | BaseException], sign: float) -> Iterator[_Solved]:
    """Where a solve did worse than the one at a higher alpha, take that one's point."""
    best: _Solved | None = None
    for attempt in attempts:
        if isinstance(attempt, BaseException):
            yield (
                Result(
                    "no_solution",
                    None,
                    None,
                    None,
                    "",
                    None,
                    0.0,
                    (),
                    f"The solve failed: {attempt}",
                ),
                None,
            )
            continue
        result, point = attempt
        value = best and best[0].value
        if (
            best
            and value is not None
            and (result.value is None or sign * value < sign * result.value)
        ):
            bound = None if result.bound is None else sign * min(sign * result.bound, sign * value)
            result = replace(result, value=value, bound=bound)
            point = best[1]
            if result.status != "optimal":
                gap = None if bound is None or value == 0 else abs(1 - bound / value)
                result = replace(result, status="feasible", gap=gap)
        if point is not None:
            best = result, point
        yield result, point
