"""Ipopt and Bonmin through CasADi: built once, silent, warm-started, and stopped on time."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from hashlib import sha256
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from cvxevent.arrays import Array
from cvxevent.backends.base import Clock, Settings, Shelf, Status
from cvxevent.backends.casadi.stopping import BonminStopper, IpoptStopper
from cvxevent.backends.host.output import captured
from cvxevent.backends.host.shared import Turns
from cvxevent.backends.host.signals import take_back_ctrl_c
from cvxevent.errors import BadValue
from cvxevent.expressions.deadline import unless_late

_RELAXATION = 1e-9
# With fewer variables and rows than this, each iteration is short, so the callback keeps the time.
_SMALL = 1500
# A solver is kept until its objective needs another scale, by this factor.
_DRIFT = 30.0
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
_QUIET_BONMIN = {f"{part}_log_level": 0 for part in ("bb", "nlp", "lp", "fp", "oa", "milp")} | {"nlp_log_at_root": 0}
_NEVER_STARTED, _QUOTED = ("Invalid_Option", "Unrecoverable_Exception", "NonIpopt_Exception_Thrown"), 300
# Neither CasADi's expressions nor Ipopt's linear solver may be used from two threads at once.
CASADI = Turns()
_CONVERGED = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "SUCCESS")
_Result = TypeVar("_Result")


def in_turn(work: Callable[[], _Result], entries: float = math.inf) -> _Result:
    """Use CasADi, once no other thread does."""

    def locked() -> _Result:
        with CASADI.lock:
            return work()

    return unless_late(locked, entries, meanwhile=take_back_ctrl_c)


@dataclass
class Iterate:
    """A point and its multipliers, which are positive at an upper limit."""

    x: Array
    of_bounds: Array | None = None
    of_rows: Array | None = None


@dataclass
class _Built:
    """The costly part of a program: its derivatives, and its solvers by whether they start warm."""

    stopper: IpoptStopper | BonminStopper
    derivatives: dict[str, ca.Function]
    solvers: dict[bool, Any] = field(default_factory=dict)
    scale: float = 1.0
    fixed: tuple[object, ...] = ()  # What Bonmin cannot be told once it is built, such as its time limit.


class Ipopt:
    """One nonlinear program, given as CasADi's dictionary of x, p, f and g. With `integer`, on Bonmin.

    Programs whose expressions are the same share their solvers through a `shelf`.
    """

    def __init__(
        self, nlp: dict[str, Any], settings: Settings, jacobian: Any, integer: Array | None = None,
        shelf: Shelf | None = None,
    ) -> None:  # fmt: skip
        self._nlp, self._settings, self._integer = nlp, settings, integer
        self._is_careful = self._is_begun = False
        inputs = [nlp["x"], nlp["p"]]

        def new() -> _Built:
            stopper = (IpoptStopper if integer is None else BonminStopper)(settings.clock)
            slopes = jacobian if integer is None else jacobian * stopper(nlp["x"][0])
            return _Built(stopper, {"jac_g": ca.Function("jac_g", inputs, [nlp["g"], slopes])})

        if shelf is None:
            self._built = new()
        else:
            text = ca.Function("nlp", inputs, [nlp["f"], nlp["g"]]).serialize()
            options = repr(settings.options), settings.verbose, settings.limited, integer is None or integer.tobytes()
            self._built = shelf.get((sha256(text.encode()).digest(), *options), new)

    def follow(self, clock: Clock) -> None:
        self._settings, self._is_begun = replace(self._settings, clock=clock), False

    def scale_objective(self, gradients: Array) -> None:
        """Before the first solve. Ipopt scales a steep objective down but not a flat one up, and an
        integral over a fine grid is so flat that the barrier terms drown it."""
        built, steepest = self._built, np.abs(gradients[np.isfinite(gradients)]).max(initial=0.0)
        scale = min(1 / float(steepest), 1e8) if 0 < steepest < 1 else 1.0
        if not self._is_begun and not (built.solvers and 1 / _DRIFT < scale / built.scale < _DRIFT):
            built.scale, built.solvers = scale, {}

    def _solver(self, warm: bool) -> Any:
        built, self._is_begun = self._built, True
        built.stopper.clock = self._settings.clock
        settings = self._settings
        # Where its flag stops it, Bonmin needs no limit of its own, and so serves solves with any limit.
        has_limit = isinstance(built.stopper, BonminStopper) and built.stopper.flag is None
        limit = min(max(settings.clock.remaining, 1e-2), 1e9) if has_limit else 1e9
        if self._integer is not None and built.fixed != (fixed := (limit, settings.gap, self._is_careful)):
            built.fixed, built.solvers = fixed, {}
        if warm not in built.solvers:
            inner = _IPOPT | {"print_level": 5 if settings.verbose else 0}
            options = {"print_time": False, "show_eval_warnings": False, "no_nlp_grad": True, "calc_lam_p": False}
            own: dict[str, Any]
            if self._integer is None:
                name, own = "ipopt", {"iteration_callback": built.stopper}
                inner |= {"max_iter": 500} if settings.limited else {}
                inner |= (_WARM if warm else _COLD) | {"obj_scaling_factor": built.scale}
            else:
                name, own = "bonmin", {"discrete": self._integer.tolist(), "calc_multipliers": False}
                inner |= {"time_limit": limit, "max_wall_time": limit, "allowable_fraction_gap": settings.gap}
                # This heuristic runs a MILP of its own, which heeds neither the time limit nor Ctrl-C.
                inner |= {"heuristic_dive_MIP_fractional": "no", "mumps_pivot_order": _QAMD}
                inner |= {"mu_strategy": "monotone"} if self._is_careful else {}
                inner |= {} if settings.verbose else _QUIET_BONMIN
            inner |= {key.removeprefix(f"{name}."): value for key, value in settings.options.items()}
            try:
                solver = ca.nlpsol("solver", name, self._nlp, options | own | built.derivatives | {name: inner})
            except RuntimeError as error:
                if not settings.options:
                    raise
                reason = str(error).strip().splitlines()[-1]
                raise BadValue(f"{name.title()} refused the options {settings.options}: {reason}") from error
            built.solvers[warm] = solver
            built.derivatives = {
                key: solver.get_function(f"nlp_{stem}")
                for key, stem in (("jac_g", "jac_g"), ("grad_f", "grad_f"), ("hess_lag", "hess_l"))
            }
        return built.solvers[warm]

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
        printed: list[str] = []

        def call(solver: Any) -> Any:
            with captured(not self._settings.verbose) as kept:
                try:
                    return solver(**{key: ca.DM(value) for key, value in arguments.items()})
                finally:
                    printed.extend(kept)

        def work() -> tuple[list[Array], str]:
            with captured(not self._settings.verbose):
                solver = self._solver(warm)
            try:
                found = call(solver) if self._integer is None else self._built.stopper.run(partial(call, solver))
            except RuntimeError as error:
                return [], str(error).strip().splitlines()[-1]
            if (detail := solver.stats()["return_status"]) in _NEVER_STARTED:
                solver.thisown = False  # Freeing it would call into the missing library, and crash.
            return [found[key].full().ravel() for key in ("x", "lam_x", "lam_g")], detail

        size = len(lb) + len(limits[0])
        found, detail = in_turn(work, size if self._integer is None and size < _SMALL else math.inf)
        if not found and self._integer is not None and not self._is_careful:  # One node's failure has ended it all.
            self._is_careful = True
            return self.solve(start, p, bounds, limits)
        if not found:
            return "failed", start, detail
        if detail in _NEVER_STARTED:
            given = ", ".join(f"{name}={value!r}" for name, value in self._settings.options.items())
            cause = " ".join(" ".join(printed).split())[-_QUOTED:] or "a linear solver that it names may be missing"
            return "failed", start, f"{detail} ({given}): {cause}"
        x, of_bounds, of_rows = found
        if not (np.abs(x) < 1e19).all():
            return "failed", start, detail
        if detail not in _CONVERGED:
            return "stopped", Iterate(x), detail
        return "solved", Iterate(x, of_bounds, of_rows) if self._integer is None else Iterate(x), detail
