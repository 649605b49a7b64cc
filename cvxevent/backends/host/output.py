"""Keep what a solver prints through Python's streams, without touching what other threads print."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from cvxevent.backends.host.shared import Shared

_mine = threading.local()


class _Switch:
    """Stands in for a stream, and passes on all but the writing of threads that are capturing."""

    def __init__(self, stream: Any) -> None:
        self.stream = stream

    def write(self, text: str) -> int:
        kept = getattr(_mine, "kept", None)
        if kept is not None:
            kept.append(text)
        elif self.stream is not None:
            return self.stream.write(text)
        return len(text)

    def flush(self) -> None:
        if self.stream is not None:
            self.stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


@contextmanager
def _switches() -> Iterator[None]:
    switches = {name: _Switch(getattr(sys, name)) for name in ("stdout", "stderr")}
    for name, switch in switches.items():
        setattr(sys, name, switch)
    try:
        yield
    finally:
        # Python prints through a borrowed reference, so a switch must outlive another thread's
        # print().
        _retired[:] = [*_retired[-_RETIRED:], *switches.values()]
        for name, switch in switches.items():
            if getattr(sys, name) is switch:
                setattr(sys, name, switch.stream)


_RETIRED = 1000
_retired: list[_Switch] = []
_switched = Shared(_switches)


@contextmanager
def captured(silent: bool = True) -> Iterator[list[str]]:
    """The pieces of text that this thread prints meanwhile.

    Unless `silent`, they are simply printed.
    """
    kept: list[str] = []
    if not silent:
        yield kept
        return
    before = getattr(_mine, "kept", None)
    _mine.kept = kept
    try:
        with _switched():
            yield kept
    finally:
        _mine.kept = before
