"""Ipopt and Bonmin through CasADi: built once, silent, warm-started, and stopped on time."""

import io
from contextlib import nullcontext, redirect_stdout
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from cvxevent.arrays import Array
from cvxevent.backends.base import Settings, Status, weight_of_size
from cvxevent.backends.host.shared import Turns
from cvxevent.backends.host.signals import take_back_ctrl_c
from cvxevent.errors import BadValue

_RELAXATION = 1e-9

_CASADI_OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "no_nlp_grad": True,
    "calc_lam_p": False,
}
_IPOPT = {
    "sb": "yes",
    "tol": 1e-8,
    "constr_viol_tol": 1e-7,
    "acceptable_constr_viol_tol": 1e-7,
    "bound_relax_factor": _RELAXATION,
}
# QAMD orders the dense row of a budget well.
_QAMD = 6
_COLD = {"mu_strategy": "adaptive", "mumps_pivot_order": _QAMD}
_WARM = {
    "mumps_pivot_order": _QAMD,
    "warm_start_init_point": "yes",
    "mu_init": 1e-5,
    "warm_start_bound_push": 1e-5,
    "warm_start_slack_bound_push": 1e-5,
    "warm_start_mult_bound_push": 1e-5,
    "max_iter": 100,
}
_QUIET_BONMIN = {f"{part}_log_level": 0 for part in ("bb", "nlp", "lp", "fp", "oa", "milp")} | {
    "nlp_log_at_root": 0
}
# An iteration counts as so many of the simplex method.
_ITERATION = 30
_NEVER_STARTED = ("Invalid_Option", "Unrecoverable_Exception", "NonIpopt_Exception_Thrown")
# Neither CasADi's expressions nor Ipopt's linear solver may be used from two threads at once.
CASADI = Turns()
_CONVERGED = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "SUCCESS")


@dataclass
class Iterate:
    """A point and its multipliers, which are positive at an upper limit."""

    x: Array
    of_bounds: Array | None = None
    of_rows: Array | None = None
    value: float = np.nan


class _Stopper(ca.Callback):
    """Ipopt's callback at each iteration, which counts the `work` of that, and ends it once the
    clock has expired.
    """

    def __init__(self, settings: Settings, work: float) -> None:
        super().__init__()
        self._settings = settings
        self._work = work
        self.construct("stopper", {})

    def get_n_in(self) -> int:
        return int(ca.nlpsol_n_out())

    def get_sparsity_in(self, index: int) -> Any:
        return ca.Sparsity(0, 0)

    def eval(self, arguments: Any) -> list[float]:
        self._settings.meter.add(self._work)
        return [float(self._settings.clock.expired)]


class Ipopt:
    """One nonlinear program, given as CasADi's dictionary of x, p, f and g.

    With `integer`, on Bonmin.
    """

    def __init__(
        self, nlp: dict[str, Any], settings: Settings, jacobian: Any, integer: Array | None = None
    ) -> None:
        self._nlp = nlp
        self._settings = settings
        self._integer = integer
        weight = weight_of_size(sum(jacobian.shape), jacobian.nnz())
        self._stopper = _Stopper(settings, _ITERATION * weight)
        self._derivatives = {
            "jac_g": ca.Function("jac_g", [nlp["x"], nlp["p"]], [nlp["g"], jacobian])
        }
        self._solvers: dict[bool, Any] = {}  # By whether they start warm.
        self._scale = 1.0
        self._is_careful = False

    def scale_objective(self, gradients: Array) -> None:
        """Before the first solve. Ipopt scales a steep objective down but not a flat one up, and an
        integral over a fine grid is so flat that the barrier terms drown it."""
        steepest = np.abs(gradients[np.isfinite(gradients)]).max(initial=0.0)
        if not self._solvers:
            self._scale = min(1 / float(steepest), 1e8) if 0 < steepest < 1 else 1.0

    def _options_of_ipopt(self, warm: bool) -> tuple[dict[str, Any], dict[str, Any]]:
        """CasADi's, and the solver's own."""
        own = (_WARM if warm else _COLD) | {"obj_scaling_factor": self._scale}
        limits = {"max_iter": 500} if self._settings.limited else {}
        return {"iteration_callback": self._stopper}, limits | own

    def _options_of_bonmin(self, integer: Array) -> tuple[dict[str, Any], dict[str, Any]]:
        settings = self._settings
        seconds = min(max(settings.clock.remaining, 1e-2), 1e9)
        own = {
            "time_limit": seconds,
            "max_wall_time": seconds,
            "allowable_fraction_gap": settings.gap,
            "mumps_pivot_order": _QAMD,
            # These heuristics heed neither the time limit nor Ctrl-C.
            "heuristic_dive_MIP_fractional": "no",
            "heuristic_feasibility_pump": "no",
        }
        own |= {"mu_strategy": "monotone"} if self._is_careful else {}
        own |= {} if settings.verbose else _QUIET_BONMIN
        return {"discrete": integer.tolist(), "calc_multipliers": False}, own

    def _solver(self, warm: bool) -> Any:
        """Bonmin is built for each solve, since it cannot be told a new time limit."""
        settings = self._settings
        if warm not in self._solvers or self._integer is not None:
            if self._integer is None:
                name = "ipopt"
                own, inner = self._options_of_ipopt(warm)
            else:
                name = "bonmin"
                own, inner = self._options_of_bonmin(self._integer)
            given = {key.removeprefix(f"{name}."): value for key, value in settings.options.items()}
            inner = _IPOPT | {"print_level": 5 if settings.verbose else 0} | inner | given
            try:
                solver = ca.nlpsol(
                    "solver",
                    name,
                    self._nlp,
                    _CASADI_OPTIONS | own | self._derivatives | {name: inner},
                )
            except RuntimeError as error:
                if not settings.options:
                    raise
                reason = str(error).strip().splitlines()[-1]
                raise BadValue(
                    f"{name.title()} refused the options {settings.options}: {reason}"
                ) from error
            self._solvers[warm] = solver
            stems = {"jac_g": "jac_g", "grad_f": "grad_f", "hess_lag": "hess_l"}
            self._derivatives = {
                key: solver.get_function(f"nlp_{stem}") for key, stem in stems.items()
            }
        return self._solvers[warm]

    def _call(self, warm: bool, arguments: dict[str, Any]) -> tuple[list[Array], str]:
        """x, the multipliers of the bounds and the rows, and the value; none if it raised."""
        is_bonmin = self._integer is not None
        # No option silences all of Bonmin.
        is_muted = is_bonmin and not self._settings.verbose
        with redirect_stdout(io.StringIO()) if is_muted else nullcontext():
            solver = self._solver(warm)
            try:
                found = solver(**{key: ca.DM(value) for key, value in arguments.items()})
            except RuntimeError as error:
                return [], str(error).strip().splitlines()[-1]
            finally:
                if is_bonmin:
                    take_back_ctrl_c()
        detail = solver.stats()["return_status"]
        if detail in _NEVER_STARTED:
            solver.thisown = False  # Freeing it would call into the missing library, and crash.
        return [found[key].full().ravel() for key in ("x", "lam_x", "lam_g", "f")], detail

    def solve(
        self, start: Iterate, p: Array, bounds: tuple[Array, Array], limits: tuple[Array, Array]
    ) -> tuple[Status, Iterate, str]:
        """Solve, warm if `start` has multipliers.

        A local solver proves neither infeasibility nor a bound.
        """
        lb, ub = bounds
        if self._settings.clock.expired or (lb > ub).any():
            return "failed", start, "the bounds conflict" if (lb > ub).any() else "no time was left"
        if self._integer is None:
            # Ipopt widens bounds a little; narrowing them first keeps sqrt and log inside their
            # domains.
            room = np.where(
                ub - lb > 1e-6 * np.maximum(1, np.minimum(abs(lb), abs(ub))), _RELAXATION, 0.0
            )
            lb = lb + room * np.clip(abs(lb), 1, 100)
            ub = ub - room * np.clip(abs(ub), 1, 100)
        warm = start.of_rows is not None and self._integer is None
        arguments: dict[str, Any] = {
            "x0": start.x,
            "p": p,
            "lbx": lb,
            "ubx": ub,
            "lbg": limits[0],
            "ubg": limits[1],
        }
        if warm:
            arguments |= {"lam_x0": start.of_bounds, "lam_g0": start.of_rows}
        with CASADI.lock:
            found, detail = self._call(warm, arguments)
        # One node's failure has ended it all.
        if not found and self._integer is not None and not self._is_careful:
            self._is_careful = True
            return self.solve(start, p, bounds, limits)
        if not found:
            return "failed", start, detail
        # Bonmin counts the processor time of all threads, which can run ahead of the clock.
        if detail == "LIMIT_EXCEEDED" and not self._settings.options:
            self._settings.clock.run_out()
        if detail in _NEVER_STARTED:
            given = ", ".join(f"{name}={value!r}" for name, value in self._settings.options.items())
            cause = "an option is wrong, or a linear solver that it names is missing"
            return "failed", start, f"{detail} ({given}): {cause}"
        x, of_bounds, of_rows, (value,) = found
        if not (np.abs(x) < 1e19).all():
            return "failed", start, detail
        if detail not in _CONVERGED:
            return "stopped", Iterate(x), detail
        return (
            "solved",
            Iterate(x, of_bounds, of_rows, value) if self._integer is None else Iterate(x),
            detail,
        )
