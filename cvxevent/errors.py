"""The library's exceptions and warnings.

The subclasses of `EventError` are private, and add a standard base.
"""

import inspect
import sys
import warnings

from cvxpy.error import DCPError, ParameterError, SolverError

NOT_A_NUMBER = (
    "{} is an event, not a number. For its probability, write ce.probability(event, domain); "
    "for a 0 or a 1, ce.indicator(event)."
)


class EventError(Exception):
    """Base class of every error that cvxevent raises."""


class EventWarning(UserWarning):
    """Class of every warning that cvxevent gives."""


# A file, a line and a module's name.
Site = tuple[str, int, str]


def caller() -> Site | None:
    """The first line up the stack that is outside this library and CVXPY."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in (
        "cvxevent",
        "cvxpy",
    ):
        frame = frame.f_back
    return (
        None
        if frame is None
        else (frame.f_code.co_filename, frame.f_lineno, frame.f_globals.get("__name__", ""))
    )


def warn(message: str, site: Site | None = None) -> None:
    """Give an EventWarning at the user's line."""
    filename, line, module = site or caller() or ("<unknown>", 0, "")
    registry = (
        vars(sys.modules[module]).setdefault("__warningregistry__", {})
        if module in sys.modules
        else None
    )
    warnings.warn_explicit(message, EventWarning, filename, line, module, registry)


class BadValue(EventError, ValueError):
    """An argument has the right type and a wrong value."""


class Ambiguous(BadValue):
    """What was written has two readings that give different problems.

    The message shows how to write each.
    """


class BadName(EventError, KeyError):
    """There is no column of that name."""

    __str__ = Exception.__str__


class Undefined(BadValue):
    """A number of the model, or a slope at the starting point, is NaN or infinite."""


class BadType(EventError, TypeError):
    """An argument has the wrong type."""


class MissingValue(BadValue, ParameterError):
    """A Parameter or a Variable has no value where one is needed."""


class CannotWrite(EventError, OSError):
    """A file could not be written."""


class NotApplicable(EventError):
    """A method cannot take this model; another may."""


class NotConvex(NotApplicable, DCPError):
    """A convex solver was given an event that is not DCP."""


class WrongSolver(BadValue, SolverError):
    """The solver is unknown, not installed, or cannot take the form."""


class SolverFailed(EventError, SolverError):
    """A solver raised an exception of its own."""


class MissingExtra(NotApplicable, ImportError):
    """An optional dependency is not installed."""

    @classmethod
    def of(cls, feature: str, extra: str, package: str) -> "MissingExtra":
        return cls(
            f"{feature} needs {package}, which is not installed. "
            f'Run `pip install {package}`, or install the extra: `pip install "cvxevent[{extra}]"`.'
        )
