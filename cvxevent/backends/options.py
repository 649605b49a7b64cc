"""Solvers' options that are in the objective's units, which a solver never sees: it gets the
objective scaled.
"""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from cvxevent.errors import BadValue

# By the solvers' documented names, in lower case and without separators.
_LIMIT = re.compile(
    r"cutoff|objectivebound|objectivetarget|objstop|bdstop|limits(primal|dual|objective)|obj(u|l|upper|lower)lim"
    r"|(upper|lower)obj|objcut|fstopval|objdifference"
)
_GAP = re.compile(
    r"mipabsgap|mipgapabs|absmipgap|absgap|allowablegap$|mipabsstop|optgapabs|absolutegap|miabseps"
)


def refuse_units(options: Mapping[str, Any]) -> None:
    for name, value in _flattened(options):
        key = re.sub(r"[^a-z]", "", name.lower())
        if _LIMIT.search(key):
            raise BadValue(
                f"The option {name}={value!r} is a value of the objective, which the solver sees "
                "scaled. State it as a constraint, as in `cost <= limit`."
            )
        if _GAP.search(key) and value != 0:
            raise BadValue(
                f"The option {name}={value!r} is in the objective's units, which the solver sees "
                "scaled. Pass the relative gap= instead."
            )


def _flattened(options: Mapping[Any, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in options.items():
        yield from _flattened(value) if isinstance(value, Mapping) else [(str(name), value)]
