"""What a run has to tell: its steps, its notes, and the setbacks that explain a poor ending."""

from dataclasses import dataclass, field

from cvxevent.result import Step


@dataclass
class Journal:
    history: list[Step] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    tables: list[str] = field(default_factory=list)  # Of what each plugin did.
    doubt: str = ""  # Why the last claim that was thrown out did not stand.
    rejection: str = ""  # Why the last solve gave no point.
    # In coverage: each rejected point's worst.
    shortfalls: list[tuple[float, str]] = field(default_factory=list)
    # Each solver's last reason for stopping short.
    stops: dict[str, str] = field(default_factory=dict)


def line_of(step: Step, best: float | None) -> str:
    shown = (("value", step.value), ("best", best), ("bound", step.bound))
    figures = "".join(f"  {name} {'-' if x is None else format(x, '.7g'):<12}" for name, x in shown)
    return f"{step.time:7.2f} s  {step.label:<34}{figures}".rstrip()
