"""Lets the time limit end long steps, which know nothing of the solve that they serve."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from functools import partial, wraps
from typing import ParamSpec, TypeVar

POLL = 0.02
# Work on more entries than this may overrun a time limit.
_MANY_ENTRIES = 50_000
_Result = TypeVar("_Result")
_Arguments = ParamSpec("_Arguments")
_is_late: ContextVar[Callable[[], bool]] = ContextVar("is_late", default=lambda: False)
_last_moment: ContextVar[float] = ContextVar("last_moment", default=math.inf)  # By time.perf_counter().


class _OutOfTime(BaseException):
    """Not an Exception, so that no handler on the way takes it for a failure of its own."""


def check_time() -> None:
    if _is_late.get()():
        raise _OutOfTime


@contextmanager
def until(is_late: Callable[[], bool], last: float = math.inf) -> Iterator[None]:
    """Leave the block at the first `check_time` that is late. No step is waited for beyond `last`."""
    tokens = _is_late.set(is_late), _last_moment.set(last)
    try:
        with suppress(_OutOfTime):
            yield
    finally:
        _is_late.reset(tokens[0])
        _last_moment.reset(tokens[1])


def unless_late(
    work: Callable[[], _Result], *, instead: Callable[[], _Result] | None = None,
    meanwhile: Callable[[], None] = lambda: None,
) -> _Result:  # fmt: skip
    """Do a step that may overrun the time limit. At the last moment, leave it to end by itself in its own thread.

    So it must change nothing that others read. The solve then ends, unless there is something to return `instead`.
    """
    if (last := _last_moment.get()) == math.inf:
        return work()
    context = copy_context()
    context.run(_last_moment.set, math.inf)
    # Python must wait for it on exit: native code would crash once its libraries are unloaded.
    thread, result = started(partial(context.run, work), is_daemon=False)
    while thread.is_alive():
        thread.join(POLL)
        meanwhile()
        if time.perf_counter() > last and not result.done():
            if instead is None:
                raise _OutOfTime
            return instead()
    return result.result()


def long_step(entries: Callable[..., int]) -> Callable[[Callable[_Arguments, _Result]], Callable[_Arguments, _Result]]:
    """A function that is called `unless_late` if its positional arguments have many `entries`."""

    def decorate(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
        @wraps(function)
        def step(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
            if _last_moment.get() < math.inf and entries(*args) > _MANY_ENTRIES:
                return unless_late(partial(function, *args, **kwargs))
            return function(*args, **kwargs)

        return step

    return decorate


def started(work: Callable[[], _Result], is_daemon: bool) -> tuple[threading.Thread, Future[_Result]]:
    result: Future[_Result] = Future()

    def target() -> None:
        try:
            result.set_result(work())
        except BaseException as error:
            result.set_exception(error)

    thread = threading.Thread(target=target, daemon=is_daemon)
    thread.start()
    return thread, result
