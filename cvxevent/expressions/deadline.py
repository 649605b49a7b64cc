"""Lets the time limit end a long compilation, whose steps know nothing of the solve that they serve."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

_is_late: ContextVar[Callable[[], bool]] = ContextVar("is_late", default=lambda: False)


class _OutOfTime(BaseException):
    """Not an Exception, so that no handler on the way takes it for a failure of its own."""


def check_time() -> None:
    if _is_late.get()():
        raise _OutOfTime


@contextmanager
def until(is_late: Callable[[], bool]) -> Iterator[None]:
    """Leave the block at the first `check_time` that is late."""
    token = _is_late.set(is_late)
    try:
        with suppress(_OutOfTime):
            yield
    finally:
        _is_late.reset(token)
