"""Ctrl-C, which reaches Python only in its main thread and between its own steps."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from cvxevent.backends.base import Clock
from cvxevent.expressions.deadline import POLL, started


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
    thread, result = started(work, is_daemon=True)
    try:
        while thread.is_alive() and not (stop is None and clock.interrupted):
            thread.join(POLL)
            take_back_ctrl_c()
            if stop is not None and clock.expired:
                stop()
    except KeyboardInterrupt:
        while stop is not None and thread.is_alive():  # The caller is about to free the solver's model.
            stop()
            thread.join(POLL)
        raise
    return result.result() if result.done() else None
