"""What commit 7c34701 offered keeps working. The files in released/ record it, and never change."""

import inspect
import operator
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import cvxevent as ce

RELEASED = Path(__file__).parent / "released"


@pytest.mark.parametrize("line", (RELEASED / "signatures.txt").read_text().splitlines())
def test_every_released_call_is_still_accepted(line):
    """A default of `...` is not pinned."""
    name, _, parameters = line.partition("(")
    found = operator.attrgetter(name)(ce)
    if not parameters:
        return
    old = inspect.signature(eval(f"lambda {parameters[:-1]}: None")).parameters
    new = dict(inspect.signature(found.__init__ if name == "EventConstraint" else found).parameters)
    if name == "EventConstraint":
        del new["self"]
    for key, before in old.items():
        assert new[key].kind == before.kind and (before.default is ... or new[key].default == before.default), key
    positional = [key for key, before in old.items() if before.kind < before.KEYWORD_ONLY]
    assert list(new)[: len(positional)] == positional
    assert all(now.default is not now.empty for key, now in new.items() if key not in old)


@pytest.mark.filterwarnings("error::cvxevent.EventWarning")
@pytest.mark.parametrize("program", sorted(RELEASED.glob("*.py")), ids=lambda program: program.stem)
def test_the_released_manual_runs_without_a_warning(program):
    runpy.run_path(str(program))
    plt.close("all")
