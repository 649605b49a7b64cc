"""The steps that "auto" takes on a model, as data: `solve` runs them, and `explain` prints them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from cvxevent.certify.run import Run


@dataclass(frozen=True)
class Condition:
    """What must be so, when a step's turn comes, for it to be taken."""

    text: str
    holds: Callable[[Run], bool]


@dataclass(frozen=True)
class Step:
    """`take` returns True if no later step has anything to add, although the run may not be
    over.
    """

    does: str
    take: Callable[[], bool | None]
    only_if: Condition | None = None
    # If it is another than that of the method which the plan is built around.
    solver: str | None = None

    def __str__(self) -> str:
        return self.does if self.only_if is None else f"if {self.only_if.text}, {self.does}"


NO_POINT = Condition("there is no point yet", lambda run: run.best is None)


def follow(run: Run, steps: Sequence[Step]) -> None:
    """Take the steps in turn, until one is the last word or the run is over."""
    for step in steps:
        if run.is_over:
            return
        if step.only_if is None or step.only_if.holds(run):
            if run.settings.progress:
                print(f"Step: {step.does}", flush=True)
            if step.take():
                return
