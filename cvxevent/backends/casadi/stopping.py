"""End a run of Ipopt or Bonmin once the clock has expired."""

import ctypes
import os
import time
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from cvxevent.backends.base import Clock
from cvxevent.backends.host.signals import run_aside, take_back_ctrl_c

# If Bonmin still runs so many seconds after its flag was raised, it has taken no notice.
_UNHEEDED = 0.05


class IpoptStopper(ca.Callback):
    """Its callback at each iteration."""

    def __init__(self, clock: Clock) -> None:
        super().__init__()
        self.clock = clock
        self.construct("stopper", {})

    def get_n_in(self) -> int:
        return int(ca.nlpsol_n_out())

    def get_sparsity_in(self, index: int) -> Any:
        return ca.Sparsity(0, 0)

    def eval(self, arguments: Any) -> list[float]:
        return [float(self.clock.expired)]


class BonminStopper(ca.Callback):
    """A factor of the Jacobian: 1 until the clock expires. Then it is NaN, and raises Bonmin's flag
    to abort.

    Bonmin's own limit counts CPU time, its handler of Ctrl-C ends the process the second time, and
    its feasibility pump heeds neither them nor the flag. The flag makes the relaxation at hand
    infeasible, and skips all later ones. If that was not one of the tree's, the tree would grow for
    ever on its last answer; so the flag is lowered for another try.
    """

    def __init__(self, clock: Clock) -> None:
        super().__init__()
        self.clock = clock
        self._raised = 0.0
        ca.has_nlpsol("bonmin")  # This loads the library.
        self.flag: ctypes.c_bool | None
        try:
            self.flag = ctypes.c_bool.in_dll(
                ctypes.CDLL("libbonmin.so.4", os.RTLD_NOLOAD), "BonminAbortAll"
            )
        except (AttributeError, OSError, ValueError):
            # On this platform it is left to its own limit and handler.
            self.flag = None
        self.construct("stopper", {})

    def eval(self, arguments: Any) -> list[float]:
        if self.flag is None or not self.clock.expired:
            return [1.0]
        self._raised = time.perf_counter()
        self.flag.value = True
        return [np.nan]

    def _lower(self, after: float = _UNHEEDED) -> None:
        if self.flag is not None and time.perf_counter() - self._raised >= after:
            self.flag.value = False

    def run(self, work: Callable[[], Any]) -> Any:
        try:
            return work() if self.flag is None else run_aside(work, self.clock, self._lower)
        finally:
            take_back_ctrl_c()
            self._lower(after=0.0)
