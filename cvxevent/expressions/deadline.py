"""A look at the clock between steps that know nothing of the solve that they serve."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar

_is_late: ContextVar[Callable[[], bool]] = ContextVar("is_late", default=lambda: False)


class _OutOfTime(BaseException):
    """Not an Exception, so that no handler on the way takes it for a failure of its own."""


def check_time() -> None:
    if _is_late.get()():
        raise _OutOfTime


def as_far_as_time_allows() -> AbstractContextManager[None]:
    """Go on after this block if the limit ends it."""
    return suppress(_OutOfTime)


@contextmanager
def until(is_late: Callable[[], bool]) -> Iterator[None]:
    """Leave the block at the first `check_time` that is late."""
    token = _is_late.set(is_late)
    try:
        with as_far_as_time_allows():
            yield
    finally:
        _is_late.reset(token)
