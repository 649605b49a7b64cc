"""What the solvers that come with CVXPY call a time limit and a gap, and where they keep their
bound and their reason for stopping.

Any other solver gets the user's own options and nothing more.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

# An option's name; a pair is an option inside a dictionary.
Name = str | tuple[str, str] | None
# Reads the solver's raw answer, as CVXPY's interface returns it.
Reader = Callable[[Any], Any] | None

# These have adapters of their own.
_DIRECT = ("HIGHS", "CLARABEL", "SCIP", "IPOPT", "BONMIN")


@dataclass(frozen=True)
class Dialect:
    """`defaults` are options for every solve, and `strict` those for a strict one."""

    time: Name = None
    gap: Name = None
    bound: Reader = None
    reason: Reader = None
    defaults: dict[str, Any] = field(default_factory=dict)
    strict: dict[str, Any] = field(default_factory=dict)


# The defaults of first-order solvers are too loose to pass the feasibility check.
DIALECTS = {
    "SCS": Dialect(
        time="time_limit_secs",
        reason=lambda raw: raw["info"]["status"],
        defaults={"eps_abs": 1e-8, "eps_rel": 1e-8},
        strict={"eps_abs": 1e-11, "eps_rel": 1e-11},
    ),
    "OSQP": Dialect(
        time="time_limit",
        reason=lambda raw: raw.info.status,
        defaults={"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iter": 200_000},
    ),
    "HIGHS": Dialect(time="time_limit"),  # For a quadratic program.
    "SCIPY": Dialect(
        time=("scipy_options", "time_limit"),
        gap=("scipy_options", "mip_rel_gap"),
        bound=lambda raw: raw.get("mip_dual_bound"),
        reason=lambda raw: raw["message"],
        defaults={"scipy_options": {"method": "highs"}},
    ),
}


def is_told_the_time(solver: str | None) -> bool:
    return solver is None or solver in _DIRECT or solver in DIALECTS
