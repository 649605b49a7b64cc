"""What ce.solve returns."""

from dataclasses import dataclass, field
from typing import Literal

Status = Literal["optimal", "feasible", "infeasible", "unbounded", "no_solution"]


@dataclass(frozen=True)
class Step:
    """One inner solve.

    Attributes
    ----------
    label : what was solved, such as "cvar" or "sigvar beta=3.1 gamma=102".
    value : the objective at its point; None if it gave no point.
    feasible : whether that point passed the check. A point that cannot improve on the best is not
        checked by "search", and counts as not feasible.
    coverage : of each event at that point, or under `each` of each column, where it was checked.
        Under "gaussian" it is the probability by the law.
    bound : the best bound proved so far.
    time : seconds since the solve began.
    """

    label: str
    value: float | None
    feasible: bool
    coverage: tuple[float, ...]
    bound: float | None
    time: float


@dataclass(frozen=True)
class Result:
    """The checked outcome of ce.solve.

    Attributes
    ----------
    status : "optimal", "feasible", "infeasible", "unbounded" or "no_solution".
    value : the objective; ±inf when infeasible or unbounded, as in CVXPY; None for "no_solution".
    bound : a proved bound on the optimum, or None.
    gap : their distance over |value|, or None. Near a value of 0 the divisor is at most 0.01; for a
        value that cannot be told from 0, it is 0.01 of the size of the objective's terms.
    method, solver : what produced the answer. For "auto" that is the route taken, which may also be
        "boxes" or "cpsat".
    time : seconds.
    history : one Step per inner solve.
    message : why the status is what it is, with the solver's own reason for stopping.
    """

    status: Status
    value: float | None
    bound: float | None
    gap: float | None
    method: str
    solver: str | None
    time: float
    history: tuple[Step, ...] = field(repr=False)
    message: str

    def __str__(self) -> str:
        figures = [
            ("value", self.value, ".6g"),
            ("bound", self.bound, ".6g"),
            ("gap", self.gap, ".2%"),
        ]
        shown = ", ".join(
            f"{name} {number:{style}}" for name, number, style in figures if number is not None
        )
        route = self.method + (f" on {self.solver}" if self.solver else "")
        head = f"{self.status}{': ' if shown else ''}{shown} ({route}, {self.time:.2f} s)"
        return f"{head}\n{self.message}" if self.message else head
