"""Numbers that follow Parameters."""

from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp

from cvxevent.expressions.trees import evaluate


def _bytes(parameter: cp.Parameter) -> bytes:
    parts = (cp.real(parameter), cp.imag(parameter)) if parameter.is_complex() else (parameter,)
    return b"".join(evaluate(part).tobytes() for part in parts)


class Tracked:
    """A function of Parameters' values, computed again whenever one of them has changed."""

    def __init__(self, function: Callable[[], Any], parameters: Sequence[cp.Parameter]) -> None:
        self._function = function
        self._parameters = parameters
        self._seen: list[bytes | None] | None = None

    def __call__(self) -> Any:
        current = [None if p.value is None else _bytes(p) for p in self._parameters]
        if current != self._seen:
            self._result = self._function()
            self._seen = current
        return self._result
