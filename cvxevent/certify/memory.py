"""What a run leaves for the next on the same model at another alpha."""

from typing import Any, TypeVar

State = TypeVar("State")


class Memory:
    """Each algorithm keeps one object here, of a class that it alone knows."""

    def __init__(self) -> None:
        self._states: dict[type, Any] = {}

    def of(self, kind: type[State]) -> State:
        if kind not in self._states:
            self._states[kind] = kind()
        return self._states[kind]

    def clear(self) -> None:
        self._states.clear()
