"""Event constraints for CVXPY.

After "Event Constrained Programming", by Ovalle, Mazzadi, Laird, Grossmann and Pulsipher.
"""

from importlib import import_module as _import_module

from cvxevent.analysis.calibrate import calibrate
from cvxevent.analysis.diagnosis.diagnose import diagnose
from cvxevent.analysis.explain import explain
from cvxevent.analysis.export.write import write
from cvxevent.analysis.pareto import pareto
from cvxevent.analysis.sample_size import sample_size
from cvxevent.analysis.validate import validate
from cvxevent.constraint import EventConstraint
from cvxevent.domains import Gaussian, Interval, Product, Samples
from cvxevent.errors import EventError, EventWarning
from cvxevent.events.logic import (
    Event,
    all_of,
    any_of,
    at_least,
    at_most,
    exactly,
    iff,
    implies,
    not_,
    persists,
    rolling,
    throughout,
    xor,
)
from cvxevent.methods import MPCC, BigM, Bonferroni, SigVaR
from cvxevent.numbers.number import indicator, probability
from cvxevent.plain_solve import wrap_solve as _wrap_solve
from cvxevent.result import Result
from cvxevent.solving import reformulate, solve
from cvxevent.statement import Statement as _Statement

_Statement.on_use = _wrap_solve

__all__ = [
    "MPCC",
    "BigM",
    "Bonferroni",
    "Event",
    "EventConstraint",
    "EventError",
    "EventWarning",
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
    "calibrate",
    "diagnose",
    "exactly",
    "explain",
    "iff",
    "implies",
    "indicator",
    "not_",
    "pareto",
    "persists",
    "probability",
    "reformulate",
    "rolling",
    "sample_size",
    "solve",
    "throughout",
    "validate",
    "write",
    "xor",
]


def __getattr__(name: str) -> object:
    """`ce.plot` is imported on first use, since it needs matplotlib."""
    if name == "plot":
        return _import_module("cvxevent.plot")
    raise AttributeError(f"module 'cvxevent' has no attribute {name!r}")
