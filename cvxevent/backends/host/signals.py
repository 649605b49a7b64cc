"""Ctrl-C and the time limit, which reach Python only between its own steps."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from contextvars import copy_context
from functools import partial
from typing import Any, TypeVar

from cvxevent.backends.base import Clock
from cvxevent.expressions.deadline import OutOfTime, last_moment

_POLL = 0.02
_Result = TypeVar("_Result")


def _is_main() -> bool:
    return threading.current_thread() is threading.main_thread()


@contextmanager
def interruptible(clock: Clock) -> Iterator[None]:
    """Turn the first Ctrl-C into an expired clock, which solvers see from inside their callbacks."""

    def interrupt(*_: Any) -> None:
        if clock.interrupted:
            raise KeyboardInterrupt
        clock.interrupt()

    is_ours = _is_main() and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if is_ours:
        signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    except KeyboardInterrupt:
        if clock.interrupted:
            raise
        clock.interrupt()
    finally:
        if is_ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)


def take_back_ctrl_c() -> None:
    """Some solvers install their own handler and leave it there."""
    if (handler := signal.getsignal(signal.SIGINT)) is not None and _is_main():
        signal.signal(signal.SIGINT, handler)


def run_aside(work: Callable[[], Any], clock: Clock, stop: Callable[[], Any] | None) -> Any:
    """Run a solver that has no callback in another thread, so that this one can watch the clock and Ctrl-C.

    Once the clock has expired, `stop` asks it to end. With no `stop`, after Ctrl-C it is left to run
    to its own limit, and the result is None.
    """
    thread, result = _start(work, is_daemon=True)
    try:
        while thread.is_alive() and not (stop is None and clock.interrupted):
            thread.join(_POLL)
            take_back_ctrl_c()
            if stop is not None and clock.expired:
                stop()
    except KeyboardInterrupt:
        while stop is not None and thread.is_alive():  # The caller is about to free the solver's model.
            stop()
            thread.join(_POLL)
        raise
    return result.result() if result.done() else None


def unless_late(work: Callable[[], _Result], instead: Callable[[], _Result] | None = None) -> _Result:
    """Do a step that may overrun the time limit. At the last moment, leave it to end by itself in its own thread.

    So it must change nothing that others read. The solve then ends, unless there is something to return `instead`.
    """
    if (last := last_moment.get()) == math.inf:
        return work()
    context = copy_context()
    context.run(last_moment.set, math.inf)
    # Python must wait for it on exit: native code would crash on the libraries that are unloaded under it.
    thread, result = _start(partial(context.run, work), is_daemon=False)
    while thread.is_alive():
        thread.join(_POLL)
        take_back_ctrl_c()
        if time.perf_counter() > last and not result.done():
            if instead is None:
                raise OutOfTime
            return instead()
    return result.result()


def _start(work: Callable[[], _Result], is_daemon: bool) -> tuple[threading.Thread, Future[_Result]]:
    result: Future[_Result] = Future()

    def target() -> None:
        try:
            result.set_result(work())
        except BaseException as error:
            result.set_exception(error)

    thread = threading.Thread(target=target, daemon=is_daemon)
    thread.start()
    return thread, result
