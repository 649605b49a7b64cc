from dataclasses import dataclass

GAP = 1e-4


@dataclass
class Found:
    """What one side has in the end. Every objective is minimised."""

    value: float | None
    is_proved: bool = False
    bound: float | None = None
    seconds: float = 0.0


class Race:
    """One instance. `ours` is the cvxevent model, and `theirs` solves it the peer's way."""

    peer = ""
    imports: tuple[str, ...] = ()  # These stay off the peer's clock.
    proves = True  # If not, the peer just converges, and we get three times its time and 2 s.
    tolerance = 1e-3  # A value within this share of the peer's is as good.

    def ours(self):
        raise NotImplementedError

    def theirs(self, limit):
        raise NotImplementedError
