"""What each of CVXPY's other solvers calls a time limit and a gap, and where it keeps its bound and
its reason.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

# An option's name; a pair is an option inside a dictionary.
Name = str | tuple[str, str] | None
# Reads the solver's raw answer, as CVXPY's interface returns it.
Reader = Callable[[Any], Any] | None

_GUROBI_STOPS = {
    7: "iteration limit", 8: "node limit", 9: "time limit", 10: "solution limit", 11: "interrupted",
    12: "numerical trouble", 13: "suboptimal", 15: "objective limit", 16: "work limit",
    17: "memory limit",
}  # fmt: skip
_COPT_STOPS = {
    5: "numerical trouble",
    6: "node limit",
    8: "time limit",
    10: "interrupted",
    11: "iteration limit",
}
_XPRESS_STOPS = {
    1: "time limit",
    2: "interrupted",
    3: "node limit",
    4: "iteration limit",
    9: "interrupted",
}
_LOADED = 1


@dataclass(frozen=True)
class Dialect:
    """How to talk to one solver.

    Attributes
    ----------
    stop : given its interface, ends a solver that does not hear Ctrl-C, from another thread.
    defaults, strict : options for every solve, and for a strict one.
    """

    time: Name = None
    gap: Name = None
    bound: Reader = None
    reason: Reader = None
    stop: Callable[[Any], Any] | None = None
    in_milliseconds: bool = False
    defaults: dict[str, Any] = field(default_factory=dict)
    strict: dict[str, Any] = field(default_factory=dict)


def _gurobi_reason(raw: Any) -> str | None:
    model = raw["model"]
    if model.Status == _LOADED:  # CVXPY hides what it raised, such as a limit of the licence.
        model.optimize()
    return _GUROBI_STOPS.get(model.Status)


def _cplex_reason(raw: Any) -> str:
    model = raw["model"]
    if not model.solution.get_status():
        model.solve()
    return model.solution.get_status_string()


def _copt_reason(raw: Any) -> str | None:
    model = raw["model"]
    if not model.status:
        model.solve()
    return _COPT_STOPS.get(model.status)


def _mosek_bound(raw: Any) -> float:
    import mosek

    return raw["task"].getdouinf(mosek.dinfitem.mio_obj_bound)


# The defaults of first-order solvers are too loose to pass the feasibility check.
DIALECTS = {
    "SCS": Dialect(
        "time_limit_secs",
        reason=lambda raw: raw["info"]["status"],
        defaults={"eps_abs": 1e-8, "eps_rel": 1e-8},
        strict={"eps_abs": 1e-11, "eps_rel": 1e-11},
    ),
    "OSQP": Dialect(
        "time_limit",
        reason=lambda raw: raw.info.status,
        defaults={"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iter": 200_000},
    ),
    "HIGHS": Dialect("time_limit", "mip_rel_gap"),
    "SCIPY": Dialect(
        ("scipy_options", "time_limit"),
        ("scipy_options", "mip_rel_gap"),
        lambda raw: raw["mip_dual_bound"],
        lambda raw: raw["message"],
        defaults={"scipy_options": {"method": "highs"}},
    ),
    "GUROBI": Dialect("TimeLimit", "MIPGap", lambda raw: raw["model"].ObjBound, _gurobi_reason),
    "CPLEX": Dialect(
        ("cplex_params", "timelimit"),
        ("cplex_params", "mip.tolerances.mipgap"),
        lambda raw: raw["model"].solution.MIP.get_best_objective(),
        _cplex_reason,
    ),
    "COPT": Dialect("TimeLimit", "RelGap", lambda raw: raw["model"].BestBnd, _copt_reason),
    "XPRESS": Dialect(
        "timelimit",
        "miprelstop",
        lambda raw: raw["problem"].attributes.bestbound,
        lambda raw: _XPRESS_STOPS.get(int(raw["problem"].attributes.stopstatus)),
        stop=lambda interface: interface.prob_.interrupt(),
    ),
    "MOSEK": Dialect(
        ("mosek_params", "MSK_DPAR_OPTIMIZER_MAX_TIME"),
        ("mosek_params", "MSK_DPAR_MIO_TOL_REL_GAP"),
        _mosek_bound,
    ),
    "CBC": Dialect("maximumSeconds", "allowableFractionGap"),
    "GLPK_MI": Dialect("tm_lim", "mip_gap", in_milliseconds=True),
    "GLPK": Dialect(("glpk", "tm_lim"), in_milliseconds=True),
    "KNITRO": Dialect("maxtime", "mip_opt_gap_rel"),
    "CUOPT": Dialect("time_limit", "mip_relative_gap"),
    "ECOS_BB": Dialect(gap="mi_rel_eps"),
}
_FOR_INTEGERS = ("GLPK_MI", "KNITRO", "CUOPT", "ECOS_BB")


def shortcomings(solver: str | None, has_time_limit: bool) -> str:
    """What a mixed-integer solver cannot be told, or does not tell; "" if nothing."""
    if solver not in _FOR_INTEGERS:
        return ""
    untimed = " It takes no time limit, so a solve that `time_limit` ends has no point."
    return (
        f"{solver} does not report its bound, so `gap` can be proved only on small models. HIGHS "
        "and SCIP do." + untimed * (has_time_limit and DIALECTS[solver].time is None)
    )
