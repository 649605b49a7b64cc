"""When the optimum is out of reach, prove lesser bounds, one above another.

To show that no point is under a ceiling, all that is above it can be thrown away. The lower it is, the smaller each M
becomes, so that tightening and branching reach it far sooner than they would under the best point's cutoff.

What holds under one ceiling holds under any lower one. So the relaxation is tightened once on the way down, and the
rungs that this leaves are proved on the way up.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from cvxevent.algorithms.bookkeeping.run import Run
from cvxevent.algorithms.branch.prover import Prover
from cvxevent.algorithms.decompose.recourse import NumericalTrouble

# The gap is divided into so many steps, and the way down may take this share of the time that is left.
_STEPS, _DESCENT_TIME = 7, 0.4
# There is no ladder unless the way down takes the first share off the sum of the M, and the second within its trial.
_RESPONDS, _STIRS, _TRIAL_TIME = 0.25, 0.05, 0.08
# Until it is measured, a step up multiplies the work by this. A move up is between these many steps.
_GROWTH, _LEAST_MOVE, _MOST_MOVE = 8.0, 0.25, 1.5
# A rung is chosen to take the first share of the time that is left or, if that gains too little, the second.
_PASSING, _LAST = 0.1, 0.5
# It is given up after this share.
_ALLOWED = 0.8


def climb(run: Run, top: Prover) -> None:
    """Returns once the next rung would be the top itself."""
    step = (run.value - run.bound) / _STEPS
    if not run.slack < step < math.inf or len(rungs := _descend(run, top, step)) < 2:
        return
    ceiling, growth = max(rungs[-1].tightening.cutoff, run.bound + step / 2), _GROWTH
    last: tuple[float, float] | None = None  # The last ceiling that was proved, and its seconds of branching.
    while not run.is_over and ceiling < run.value - step / 2:
        prover = next(rung for rung in reversed(rungs) if rung.tightening.cutoff >= ceiling).under(ceiling)
        prover.tightening.patience = top.tightening.patience
        seconds = None
        with _for_a_while(run, _ALLOWED):
            spent = _prove(run, prover)
            seconds = None if run.clock.expired else spent
        if seconds is None or run.bound < ceiling:
            if seconds is not None or ceiling - run.bound < _LEAST_MOVE * step:
                return
            ceiling = run.bound + min(ceiling - run.bound, step) / 2
            continue
        if last is not None:
            growth = math.sqrt(growth * max((seconds / last[1]) ** (step / (ceiling - last[0])), 2.0))
        last = ceiling, seconds
        small, large = (math.log(max(s * run.clock.remaining / seconds, 1.0), growth) for s in (_PASSING, _LAST))
        ceiling += step * min(small if small > 2 * _LEAST_MOVE else max(large, _LEAST_MOVE), _MOST_MOVE)


@contextmanager
def _for_a_while(run: Run, share: float) -> Iterator[None]:
    """A solve that fails because this share of the time is up is no trouble."""
    with run.clock.at_most(share * run.clock.remaining):
        try:
            yield
        except NumericalTrouble:
            if not run.clock.expired:
                raise


def _prove(run: Run, prover: Prover) -> float:
    """Returns the seconds that branching took, or a good part of all if that is more."""
    began = run.clock.elapsed
    prover.learn_from_best()
    prover.tighten()
    tightened = run.clock.elapsed
    while not prover.is_over and prover.branch()[0]:
        prover.cut()
    return max(run.clock.elapsed - tightened, (run.clock.elapsed - began) / 3)


def _descend(run: Run, top: Prover, step: float) -> list[Prover]:
    rung, rungs, size = top, [top], top.tightening.size()
    trial = run.clock.elapsed + _TRIAL_TIME * run.clock.remaining
    with _for_a_while(run, _DESCENT_TIME):
        while not run.is_over and (ceiling := rungs[-1].tightening.cutoff - step) > run.bound + step / 2:
            rung = rungs[-1].under(ceiling)
            rung.tightening.patience = math.sqrt(top.tightening.patience)
            rung.tighten()
            if rung.is_over and not run.is_over:
                break
            rungs.append(rung)
            run.log("tighten under a ceiling")
            if run.clock.elapsed > trial and not rung.tightening.size() < (1 - _STIRS) * size:
                break
    return rungs if rung.tightening.size() < (1 - _RESPONDS) * size else rungs[:1]
