"""Ipopt and Bonmin through CasADi: built once, silent, warm-started, and stopped on time."""

import io
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, redirect_stderr, redirect_stdout
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from cvxevent.arrays import Array
from cvxevent.backends.base import Clock, Settings, Status
from cvxevent.errors import BadValue

_RELAXATION = 1e-9
_IPOPT = {
    "sb": "yes",
    "tol": 1e-8,
    "constr_viol_tol": 1e-7,
    "acceptable_constr_viol_tol": 1e-7,
    "bound_relax_factor": _RELAXATION,
}
# QAMD orders the dense row of a budget well.
_COLD = {"mu_strategy": "adaptive", "mumps_pivot_order": 6}
_WARM = {
    "mumps_pivot_order": 6,
    "warm_start_init_point": "yes",
    "mu_init": 1e-5,
    "warm_start_bound_push": 1e-5,
    "warm_start_slack_bound_push": 1e-5,
    "warm_start_mult_bound_push": 1e-5,
    "max_iter": 100,
}
_CONVERGED = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "SUCCESS")


@dataclass
class Iterate:
    """A point and its multipliers, which are positive at an upper limit."""

    x: Array
    of_bounds: Array | None = None
    of_rows: Array | None = None


class _Stopper(ca.Callback):
    """Ends an Ipopt run once the clock has expired."""

    def __init__(self, clock: Clock) -> None:
        super().__init__()
        self._clock = clock
        self.construct("stopper", {})

    def get_n_in(self) -> int:
        return int(ca.nlpsol_n_out())

    def get_sparsity_in(self, index: int) -> Any:
        return ca.Sparsity(0, 0)

    def eval(self, arguments: Any) -> list[float]:
        return [float(self._clock.expired)]


class Ipopt:
    """One nonlinear program, given as CasADi's dictionary of x, p, f and g. With `integer`, on Bonmin."""

    def __init__(self, nlp: dict[str, Any], settings: Settings, jacobian: Any = None, integer: Array | None = None):
        self._nlp, self._settings, self._integer = nlp, settings, integer
        self._solvers: dict[bool, Any] = {}
        self._stopper = _Stopper(settings.clock)
        self._derivatives = {}
        self._scale = 1.0
        if jacobian is not None:
            self._derivatives["jac_g"] = ca.Function("jac_g", [nlp["x"], nlp["p"]], [nlp["g"], jacobian])

    def scale_objective(self, gradients: Array) -> None:
        """Before the first solve. Ipopt scales a steep objective down but not a flat one up, and an
        integral over a fine grid is so flat that the barrier terms drown it."""
        steepest = np.abs(gradients[np.isfinite(gradients)]).max(initial=0.0)
        if not self._solvers and 0 < steepest < 1:
            self._scale = min(1 / float(steepest), 1e8)

    def _solver(self, warm: bool) -> Any:
        # Bonmin's time limit is fixed when it is built.
        if warm not in self._solvers or self._integer is not None:
            settings = self._settings
            inner = _IPOPT | {"print_level": 5 if settings.verbose else 0}
            options = {"print_time": False, "show_eval_warnings": False, "no_nlp_grad": True, "calc_lam_p": False}
            own: dict[str, Any]
            if self._integer is None:
                name, own = "ipopt", {"iteration_callback": self._stopper}
                inner |= {"max_iter": 500} if settings.limited else {}
                inner |= (_WARM if warm else _COLD) | {"obj_scaling_factor": self._scale}
            else:
                name, own = "bonmin", {"discrete": self._integer.tolist(), "calc_multipliers": False}
                limit = min(max(settings.clock.remaining, 1e-2), 1e9)
                inner |= {"time_limit": limit, "max_wall_time": limit, "allowable_fraction_gap": settings.gap}
            inner |= {key.removeprefix(f"{name}."): value for key, value in settings.options.items()}
            try:
                solver = ca.nlpsol("solver", name, self._nlp, options | own | self._derivatives | {name: inner})
            except RuntimeError as error:
                if not settings.options:
                    raise
                reason = str(error).strip().splitlines()[-1]
                raise BadValue(f"{name.title()} refused the options {settings.options}: {reason}") from error
            self._solvers[warm] = solver
            if name == "ipopt":
                self._derivatives = {
                    key: solver.get_function(f"nlp_{stem}")
                    for key, stem in (("jac_g", "jac_g"), ("grad_f", "grad_f"), ("hess_lag", "hess_l"))
                }
        return self._solvers[warm]

    def solve(
        self, start: Iterate, p: Array, bounds: tuple[Array, Array], limits: tuple[Array, Array]
    ) -> tuple[Status, Iterate, str]:
        """Solve, warm if `start` has multipliers. A local solver proves neither infeasibility nor a bound."""
        lb, ub = bounds
        if self._settings.clock.expired or (lb > ub).any():
            return "failed", start, "the bounds conflict" if (lb > ub).any() else "no time was left"
        if self._integer is None:
            # Ipopt widens bounds a little; narrowing them first keeps sqrt and log inside their domains.
            room = np.where(ub - lb > 1e-6 * np.maximum(1, np.minimum(abs(lb), abs(ub))), _RELAXATION, 0.0)
            lb, ub = lb + room * np.clip(abs(lb), 1, 100), ub - room * np.clip(abs(ub), 1, 100)
        warm = start.of_rows is not None and self._integer is None
        arguments: dict[str, Any] = {"x0": start.x, "p": p, "lbx": lb, "ubx": ub, "lbg": limits[0], "ubg": limits[1]}
        if warm:
            arguments |= {"lam_x0": start.of_bounds, "lam_g0": start.of_rows}
        with nullcontext() if self._settings.verbose else _silence(native=self._integer is not None):
            solver = self._solver(warm)
            try:
                found = solver(**{key: ca.DM(value) for key, value in arguments.items()})
            except RuntimeError as error:
                return "failed", start, str(error).strip().splitlines()[-1]
            finally:
                if self._integer is not None:
                    _take_back_ctrl_c()
        detail = solver.stats()["return_status"]
        x, of_bounds, of_rows = (found[key].full().ravel() for key in ("x", "lam_x", "lam_g"))
        if not (np.abs(x) < 1e19).all():
            return "failed", start, detail
        if detail not in _CONVERGED:
            return "stopped", Iterate(x), detail
        return "solved", Iterate(x, of_bounds, of_rows) if self._integer is None else Iterate(x), detail


def _take_back_ctrl_c() -> None:
    """Bonmin installs its own SIGINT handler and leaves it there; on a second signal it ends the process."""
    handler = signal.getsignal(signal.SIGINT)
    if handler is not None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, handler)


@contextmanager
def _silence(native: bool) -> Iterator[None]:
    """CasADi prints through Python's streams. Bonmin also writes to the descriptor, whatever its log levels."""
    saved = None
    if native:
        sys.stdout.flush()
        saved = os.dup(1)
        with open(os.devnull, "w") as null:
            os.dup2(null.fileno(), 1)
    try:
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            yield
    finally:
        if saved is not None:
            os.dup2(saved, 1)
            os.close(saved)
