"""Work in a second thread, and what threads must take turns at."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from cvxevent.arrays import Array


class Turns:
    """A lock that a forked child finds open, whichever of its parent's threads held it."""

    def __init__(self) -> None:
        self._reset()
        if hasattr(os, "register_at_fork"):  # Windows has no fork.
            os.register_at_fork(after_in_child=self._reset)

    def _reset(self) -> None:
        self.lock = threading.RLock()


_thread_pools = cache(ThreadpoolController)
_BLAS = Turns()


def started(work: Callable[[], Any]) -> tuple[threading.Thread, Future[Any]]:
    """A thread that the caller must join.

    An executor would refuse work once the main thread has ended.
    """
    result: Future[Any] = Future()

    def target() -> None:
        try:
            result.set_result(work())
        except BaseException as error:
            result.set_exception(error)

    thread = threading.Thread(target=target, daemon=True)
    thread.start()
    return thread, result


@contextmanager
def beside(work: Callable[[], Any]) -> Iterator[None]:
    """Run `work` in another thread meanwhile, and wait for it."""
    thread, result = started(work)
    try:
        yield
    finally:
        thread.join()
    result.result()


def in_halves(work: Callable[[int, Array], Any], items: Array, pays: bool) -> None:
    """Call `work` with 0 and all the items or, if that `pays`, with 0 and 1 and half of them in
    each of two threads.
    """
    if not pays:
        work(0, items)
        return
    first, second = np.array_split(items, 2)
    with beside(lambda: work(1, second)):
        work(0, first)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The products here are small, and BLAS threads that spin between them starve the solver.

    The limit is the whole process's, and only the thread that set it can lift it. So of solves that
    overlap, the first alone sets it.
    """
    with ExitStack() as stack:
        if _BLAS.lock.acquire(blocking=False):
            stack.callback(_BLAS.lock.release)
            stack.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
        yield
