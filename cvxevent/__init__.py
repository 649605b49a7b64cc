"""Event constraints for CVXPY, after Ovalle, Mazzadi, Laird, Grossmann and Pulsipher, "Event Constrained Programming"."""

from cvxevent.constraint import EventConstraint
from cvxevent.domains import Gaussian, Interval, Product, Samples
from cvxevent.errors import EventError
from cvxevent.events.logic import Event, all_of, any_of, at_least, at_most, exactly, iff, implies, not_, xor
from cvxevent.methods import MPCC, BigM, Bonferroni, SigVaR
from cvxevent.result import Result
from cvxevent.solving import reformulate, solve

__all__ = [
    "MPCC",
    "BigM",
    "Bonferroni",
    "Event",
    "EventConstraint",
    "EventError",
    "Gaussian",
    "Interval",
    "Product",
    "Result",
    "Samples",
    "SigVaR",
    "all_of",
    "any_of",
    "at_least",
    "at_most",
    "exactly",
    "iff",
    "implies",
    "not_",
    "reformulate",
    "solve",
    "xor",
]
