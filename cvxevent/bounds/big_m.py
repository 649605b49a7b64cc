"""The coefficients of big-M rows, h(x) <= M z, in which M is the most that h can be.

The one-shot forms put them into CVXPY expressions, and the engine into its master's matrix.

A solver may leave z at 1e-6 and call it 0, so the row *leaks* by 1e-6 M. A small leak is harmless,
since the solve under the pattern removes it. For a large one, z gives way to the last of a ladder
of integers, u_1 <= 1000 z, u_2 <= 1000 u_1, ... Each rung rounds the leak of the one before it down
to 0, and the row becomes h(x) <= M u_n / 1000^n.
"""

import math

import numpy as np

from cvxevent.arrays import Array

# Solvers count a variable this close to a whole number as whole.
INTEGRALITY = 1e-6
# The share of a row's size that is a harmless leak.
HARMLESS = 0.01
# Each rung of a ladder reaches so many times as far as the one before it.
RUNG = 1000.0


def largest_m(leak: Array, integrality: float = INTEGRALITY) -> Array:
    """The largest M whose row leaks by at most `leak`, without a ladder."""
    return leak / integrality


def rungs_for(m: Array, largest: Array) -> int:
    """How many bring every M down to the `largest`."""
    return math.ceil(math.log(max(float((m / largest).max()), 1.0), RUNG))


def coefficients(m: Array, least: Array | float, rungs: int = 0) -> Array:
    """Those on z, or on the last rung.

    A row with M <= 0 always holds, and gets 0. Any other gets at least `least`: a solver would take
    a fainter one for 0, and a larger one only relaxes the row.
    """
    return np.where(m > 0, np.maximum(m / RUNG**rungs, least), 0.0)
