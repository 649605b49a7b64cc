"""Ctrl-C, which reaches Python only in its main thread and between its own steps."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from cvxevent.backends.base import Clock
from cvxevent.backends.host.shared import started

_POLL = 0.02


def _is_main() -> bool:
    return threading.current_thread() is threading.main_thread()


@contextmanager
def interruptible(clock: Clock) -> Iterator[None]:
    """Turn the first Ctrl-C into an expired clock, which solvers see from inside their
    callbacks.
    """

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
    handler = signal.getsignal(signal.SIGINT)
    if handler is not None and _is_main():
        signal.signal(signal.SIGINT, handler)


def run_aside(work: Callable[[], Any], clock: Clock, stop: Callable[[], Any]) -> Any:
    """Run a solver that has no callback in another thread, and wait for it while watching the clock
    and Ctrl-C.

    Once the clock has expired, `stop` asks it to end.
    """
    thread, result = started(work)
    try:
        while thread.is_alive():
            thread.join(_POLL)
            if clock.expired:
                stop()
    finally:
        # After a second Ctrl-C, the caller is about to free the solver's model.
        while thread.is_alive():
            stop()
            thread.join(_POLL)
    return result.result()
