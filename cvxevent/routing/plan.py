"""What a solve will do, as data: `solve` follows it, and `explain` prints it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from cvxevent.certify.run import Run


@dataclass(frozen=True)
class Proviso:
    """What must be so, when a stage's turn comes, for it to be taken."""

    text: str
    holds: Callable[[Run], bool]


@dataclass(frozen=True)
class Stage:
    """`take` returns True if no later stage has anything to add, although the run may not be over.

    A stage that only rewrites the model has no `take`, since the later ones were planned on its
    result.
    """

    does: str
    take: Callable[[], bool | None] | None = None
    only_if: Proviso | None = None
    # If it is another than that of the method which the plan is built around.
    solver: str | None = None

    def __str__(self) -> str:
        return self.does if self.only_if is None else f"if {self.only_if.text}, {self.does}"


NO_POINT = Proviso("there is no point yet", lambda run: run.best is None)
# It only supplies words, since a stage is reached only if none before it was the last word.
DOES_NOT_END = Proviso("that does not end it", lambda _: True)


def follow(run: Run, stages: Sequence[Stage]) -> None:
    """Take the stages in turn, until one is the last word or the run is over."""
    for stage in stages:
        if run.is_over:
            return
        if stage.only_if is None or stage.only_if.holds(run):
            if run.settings.progress:
                print(f"Step: {stage.does}", flush=True)
            if stage.take is not None and stage.take():
                return
