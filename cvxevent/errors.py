"""The library's exceptions and warnings. The subclasses of `EventError` are private, and add a standard base."""

import inspect
import warnings

from cvxpy.error import DCPError, ParameterError, SolverError


class EventError(Exception):
    """Base class of every error that cvxevent raises."""


class EventWarning(UserWarning):
    """Class of every warning that cvxevent gives."""


def warn(message: str) -> None:
    """Give an EventWarning at the first line that is outside this library and CVXPY."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in ("cvxevent", "cvxpy"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, EventWarning, stacklevel=level)


class BadValue(EventError, ValueError):
    """An argument has the right type and a wrong value."""


class BadType(EventError, TypeError):
    """An argument has the wrong type."""


class MissingValue(BadValue, ParameterError):
    """A Parameter or a Variable has no value where one is needed."""


class NotApplicable(EventError):
    """A method cannot take this model; another may."""


class NotConvex(NotApplicable, DCPError):
    """A convex solver was given an event that is not DCP."""


class WrongSolver(BadValue, SolverError):
    """The solver is unknown, not installed, or cannot take the form."""


class MissingExtra(NotApplicable, ImportError):
    """An optional dependency is not installed."""

    @classmethod
    def of(cls, feature: str, extra: str, package: str) -> "MissingExtra":
        return cls(
            f"{feature} needs {package}, which is not installed. "
            f'Run `pip install {package}`, or install the extra: `pip install "cvxevent[{extra}]"`.'
        )
