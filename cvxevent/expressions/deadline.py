"""Lets the time limit end a long compilation, whose steps know nothing of the solve that they serve."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

_is_late: ContextVar[Callable[[], bool]] = ContextVar("is_late", default=lambda: False)
# The time.perf_counter() after which no step is waited for.
last_moment: ContextVar[float] = ContextVar("last_moment", default=math.inf)


class OutOfTime(BaseException):
    """Not an Exception, so that no handler on the way takes it for a failure of its own."""


def check_time() -> None:
    if _is_late.get()():
        raise OutOfTime


@contextmanager
def until(is_late: Callable[[], bool], last: float = math.inf) -> Iterator[None]:
    """Leave the block at the first `check_time` that is late. `last` is its `last_moment`."""
    tokens = _is_late.set(is_late), last_moment.set(last)
    try:
        with suppress(OutOfTime):
            yield
    finally:
        _is_late.reset(tokens[0])
        last_moment.reset(tokens[1])
