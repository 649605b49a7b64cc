"""Lets the time limit end long steps, which know nothing of the solve that they serve."""

import math
import os
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar, copy_context
from functools import partial, wraps
from typing import ParamSpec, TypeVar
from weakref import WeakSet

POLL = 0.02
# Work on more entries than this may overrun a time limit.
_MANY_ENTRIES = 50_000
# Work on arrays is taken to end within so many seconds, or so many per entry.
_SOON, _PACE = 5.0, 2e-6
_Result = TypeVar("_Result")
_Arguments = ParamSpec("_Arguments")
_is_late: ContextVar[Callable[[], bool]] = ContextVar("is_late", default=lambda: False)
_last_moment: ContextVar[float] = ContextVar("last_moment", default=math.inf)  # By time.perf_counter().
_left: WeakSet[threading.Thread] = WeakSet()


def is_any_left() -> bool:
    return any(thread.is_alive() for thread in list(_left))


def _wait_for_those_left() -> None:
    for thread in list(_left):
        thread.join()


if hasattr(os, "register_at_fork"):  # A child would wait for ever on the locks that such a thread holds in a solver.
    os.register_at_fork(before=_wait_for_those_left)


class _OutOfTime(BaseException):
    """Not an Exception, so that no handler on the way takes it for a failure of its own."""


def check_time() -> None:
    """Before a long step."""
    if _is_late.get()():
        raise _OutOfTime


def check_last_moment() -> None:
    """Before one of many short steps. Those may go on past the limit, to finish a point that is in hand."""
    if time.perf_counter() > _last_moment.get():
        raise _OutOfTime


def as_far_as_time_allows() -> AbstractContextManager[None]:
    """Go on after this block if the limit ends it."""
    return suppress(_OutOfTime)


@contextmanager
def waiting_longer(seconds: float) -> Iterator[None]:
    token = _last_moment.set(_last_moment.get() + seconds)
    try:
        yield
    finally:
        _last_moment.reset(token)


@contextmanager
def until(is_late: Callable[[], bool], last: float = math.inf) -> Iterator[None]:
    """Leave the block at the first `check_time` that is late. No step is waited for beyond `last`."""
    tokens = _is_late.set(is_late), _last_moment.set(last)
    try:
        with as_far_as_time_allows():
            yield
    finally:
        _is_late.reset(tokens[0])
        _last_moment.reset(tokens[1])


def unless_late(
    work: Callable[[], _Result], entries: float = math.inf, *, instead: Callable[[], _Result] | None = None,
    meanwhile: Callable[[], None] = lambda: None,
) -> _Result:  # fmt: skip
    """Do a step that may overrun the time limit. At the last moment, leave it to end by itself in its own thread.

    So it must change nothing that others read. The solve then ends, unless there is something to return `instead`.
    A thread costs memory, so work on a known number of `entries` gets one only when that moment is near.
    """
    if is_any_left():  # The work may have to wait for it.
        entries = math.inf
    if (last := _last_moment.get()) - time.perf_counter() >= max(_SOON, _PACE * entries):
        return work()
    context = copy_context()
    context.run(_last_moment.set, math.inf)
    # Python must wait for it on exit: native code would crash once its libraries are unloaded.
    thread, result = started(partial(context.run, work), is_daemon=False)
    while thread.is_alive():
        thread.join(POLL)
        meanwhile()
        if time.perf_counter() > last and not result.done():
            _left.add(thread)
            if instead is None:
                raise _OutOfTime
            return instead()
    return result.result()


def long_step(entries: Callable[..., int]) -> Callable[[Callable[_Arguments, _Result]], Callable[_Arguments, _Result]]:
    """A function that is called `unless_late` if its positional arguments have many `entries`."""

    def decorate(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
        @wraps(function)
        def step(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
            if _last_moment.get() < math.inf and (count := entries(*args)) > _MANY_ENTRIES:
                return unless_late(partial(function, *args, **kwargs), count)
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
