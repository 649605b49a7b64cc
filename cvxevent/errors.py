"""The library's exceptions. Only `EventError` is public; the rest add a standard base class."""

from cvxpy.error import DCPError, ParameterError, SolverError


class EventError(Exception):
    """Base class of every error that cvxevent raises."""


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
