"""Where to start on a model whose chances are not convex, and the best local solution from
there.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice, product
from typing import Any

import numpy as np

from cvxevent.arrays import Array
from cvxevent.backends.slsqp import SlsqpSolution
from cvxevent.certify.run import Run
from cvxevent.law.program import SmoothProgram
from cvxevent.law.refinement import Refinement
from cvxevent.law.risk import Risk

_RANDOM_STARTS = 8
_MOST_SETTINGS = 64
# So many of the best rough solutions may be finished, until one passes the check.
_FINISHED = 3


@dataclass(frozen=True)
class _Start:
    """A design, and for each chance the setting of its switches and the rows that are to satisfy
    it.
    """

    x: Array
    switches: list[Array]
    rows: list[Array]


def solve(run: Run, program: SmoothProgram, given: Array, is_convex: bool) -> None:
    """`given` has NaN where no value is known. A convex model needs no other start."""
    bounds = program.compiled.lb, program.compiled.ub
    refinement = Refinement(run, program, bounds)
    found = list[tuple[SlsqpSolution, _Start]]()
    with run.clock.leaving_half():
        for start in islice(_starts(program, given), 1 if is_convex else None):
            _set_switches(program, start)
            x = (
                start.x
                if is_convex and not np.isnan(given).any()
                else program.solve_rows(start.x, bounds, start.rows).x
            )
            found.append((refinement.roughly(x), start))
            if run.clock.expired:
                break
    found.sort(key=lambda pair: (0, pair[0].value) if pair[0].is_feasible else (1, pair[0].miss))
    for solution, start in found[:_FINISHED]:
        _set_switches(program, start)
        _, has_passed = refinement.finish(solution.x)
        if has_passed or run.is_over:
            return


def _set_switches(program: SmoothProgram, start: _Start) -> None:
    for risk, switches in zip(program.risks, start.switches, strict=True):
        risk.switches = switches


def _starts(program: SmoothProgram, given: Array) -> Iterator[_Start]:
    """For each setting of the switches, all rows from the given design; and then random designs and
    rows.
    """
    random = np.random.default_rng(0)
    lb = program.compiled.lb
    ub = program.compiled.ub
    lo = np.where(np.isfinite(lb), lb, np.minimum(ub, 0) - program.sizes)
    hi = np.where(np.isfinite(ub), ub, np.maximum(lb, 0) + program.sizes)
    middle = np.where(np.isnan(given), lo + (hi - lo) * random.uniform(0.45, 0.55, len(lo)), given)
    somewhere = random.uniform(lo, hi)
    are_switches = [
        (risk.event(somewhere).deviations == 0) & ~risk.logic.mandatory for risk in program.risks
    ]
    for setting in _settings(are_switches, random):
        if all(
            risk.logic.allows(own[None] >= 0)[0]
            for risk, own in zip(program.risks, setting, strict=True)
        ):
            yield _Start(middle, setting, [own >= 0 for own in setting])
    for _ in range(_RANDOM_STARTS):
        rows = [_some_way(risk, random) for risk in program.risks]
        setting = [
            np.where(on, 1.0, -1.0) * is_switch
            for on, is_switch in zip(rows, are_switches, strict=True)
        ]
        yield _Start(random.uniform(lo, hi), setting, rows)


def _settings(are_switches: list[Array], random: np.random.Generator) -> Iterator[list[Array]]:
    """All, or if they are too many, some."""
    is_switch = np.concatenate(are_switches)
    count = int(is_switch.sum())
    ends = np.cumsum([len(own) for own in are_switches])[:-1]
    is_few = 2**count <= _MOST_SETTINGS
    settings: Iterable[Any] = product((1.0, -1.0), repeat=count)
    if not is_few:
        settings = random.choice((1.0, -1.0), (_MOST_SETTINGS, count))
    for signs in settings:
        setting = np.zeros(len(is_switch))
        setting[is_switch] = signs
        yield np.split(setting, ends)


def _some_way(risk: Risk, random: np.random.Generator) -> Array:
    """Just enough rows to make the event true."""
    return risk.logic.implicant(random.random((1, risk.logic.n_rows)))[0]
