"""The program that a sequence of smooth problems is solved on."""

from dataclasses import replace

from cvxevent.algorithms.run import Run
from cvxevent.backends.base import Program, Task
from cvxevent.backends.choice import open_program


def open_sequence(run: Run, task: Task) -> Program:
    # A step that has not converged by then is better shortened or skipped than pursued.
    options = {"max_iter": 500} | run.settings.options
    return open_program(task, replace(run.settings, options=options, verbose=False))
