"""A step in a forked child, which can be ended even while it holds Python's lock."""

import ctypes
import os
import signal
import sys
from collections.abc import Callable
from contextlib import suppress
from multiprocessing import Pipe
from typing import Any, NoReturn, TypeVar

from cvxevent.expressions.deadline import POLL, is_any_left

_Result = TypeVar("_Result")


def can_fork() -> bool:
    """Elsewhere than on Linux, system libraries do not survive it. And a fork waits for the steps that were left."""
    return sys.platform == "linux" and not is_any_left()


def in_child(work: Callable[[], _Result], is_late: Callable[[], bool]) -> _Result | None:
    """The result, or None once it `is_late`. Raises ChildProcessError if the child cannot start, or dies."""
    reader, writer = Pipe(duplex=False)
    with reader, writer:
        _flush()
        try:
            if (child := os.fork()) == 0:
                reader.close()
                _serve(work, writer)
        except (OSError, RuntimeError) as error:
            raise ChildProcessError(f"its process could not start: {error}") from error
        try:
            writer.close()
            while not reader.poll(POLL):
                if is_late():
                    return None
            try:
                result, raised = reader.recv()
            except (EOFError, OSError):
                raise ChildProcessError("its process died") from None
        finally:
            with suppress(ProcessLookupError, ChildProcessError):  # The host may collect its children itself.
                if os.waitpid(child, os.WNOHANG)[0] == 0:
                    os.kill(child, signal.SIGKILL)
                    os.waitpid(child, 0)
    if raised is not None:
        raise raised
    return result


def _serve(work: Callable[[], Any], writer: Any) -> NoReturn:
    try:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            message: tuple[Any, Exception | None] = work(), None
        except Exception as error:
            message = None, error
        _flush()
        writer.send(message)
    finally:
        os._exit(0)


def _flush() -> None:
    """Text that is still in a buffer would be printed twice, or never."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError, OSError, ValueError):
            stream.flush()
    ctypes.CDLL(None).fflush(None)
