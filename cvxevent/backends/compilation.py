"""The forms that a task is compiled to. Each is built once, when a solver first asks for it."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property

import cvxpy as cp
import numpy as np

from cvxevent.arrays import Array
from cvxevent.backends.base import Task
from cvxevent.backends.classes import problem_class
from cvxevent.backends.compiled import Compiled
from cvxevent.backends.convex.compile import Source, compile_convex
from cvxevent.backends.convex.pattern import SwitchedRows
from cvxevent.errors import BadValue
from cvxevent.expressions.tables import MatrixTable, TreeTable, is_huge, width_of
from cvxevent.expressions.trees import evaluate, show, variables_of


class Compilation:
    """If it `is_repeated`, its programs serve one pattern after another at the Parameters' present
    values, so it pays to eliminate states. Otherwise the task's own Parameters may change between
    solves.
    """

    def __init__(self, task: Task, is_repeated: bool = False) -> None:
        self.task = task
        self.is_repeated = is_repeated

    @cached_property
    def problem(self) -> cp.Problem:
        return self.task.as_problem()

    @cached_property
    def kind(self) -> str:
        return problem_class(self.problem)

    @cached_property
    def smooth(self) -> Compiled:
        """For a local solver."""
        return Compiled(self.task, keep_parameters=not self.is_repeated)

    @cached_property
    def is_huge(self) -> bool:
        """Whether the switched rows are affine, and too many to lower."""
        return is_huge(self.task.switched)

    @cached_property
    def conic(self) -> Source:
        """Of a convex task. Its last `n_lowered` rows are the switched ones."""
        task = without_switched(self.task) if self.is_huge else self.task
        return compile_convex(task, self.kind)

    @property
    def n_lowered(self) -> int:
        return 0 if self.is_huge else sum(expr.size for expr in self.task.switched)

    @cached_property
    def n_switched_columns(self) -> int:
        """The number of the conic form's columns that the switched rows hold."""
        if self.is_huge:
            return width_of(self.task.switched)
        matrix = self.conic.form.matrix
        first = matrix.indptr[-1 - self.n_lowered]
        return int(np.count_nonzero(np.bincount(matrix.indices[first:])))

    @cached_property
    def switched_rows(self) -> SwitchedRows:
        """On the columns of `conic`."""
        exprs = self.task.switched
        lengths = [(expr.shape or (1,))[0] for expr in exprs]
        counts = [expr.size // length for expr, length in zip(exprs, lengths, strict=True)]
        heights = np.repeat(lengths, counts)
        if self.is_huge:
            tree = left_out(exprs, self.conic)
            is_fixed = all(expr.ndim == 2 for expr in exprs) and tree.fixed_columns()
            return SwitchedRows(tree, heights, self.n_switched_columns, is_fixed, are_lowered=False)
        form = self.conic.form
        last = slice(len(form.hi) - self.n_lowered, None)
        return SwitchedRows(
            MatrixTable(form.matrix[last], form.hi[last]), heights, self.n_switched_columns
        )


class Shifted(Compilation):
    """A task that is the `original`'s, but with the limits of its switched rows raised by what
    `shift` returns. Its `conic` is the original's with another `form.hi`; its `smooth` is its own.
    """

    def __init__(self, task: Task, original: Compilation, shift: Callable[[], Array]) -> None:
        super().__init__(task, original.is_repeated)
        self._original = original
        self._shift = shift

    @cached_property
    def kind(self) -> str:
        return self._original.kind

    @cached_property
    def is_huge(self) -> bool:
        return self._original.is_huge

    @cached_property
    def conic(self) -> Source:
        source = copy(self._original.conic)
        if not self.is_huge:
            hi = source.form.hi.copy()
            hi[len(hi) - self.n_lowered :] += self._shift()
            source.form = replace(source.form, hi=hi)
        return source


def without_switched(task: Task) -> Task:
    """The rest of the task, with a column for every variable all the same."""
    rest = replace(task, switched=())
    present = set(map(id, rest.variables))
    idle = [0 * cp.sum(variable) for variable in task.variables if id(variable) not in present]
    return replace(rest, objective=sum(idle, task.objective))


def left_out(exprs: Sequence[cp.Expression], source: Source) -> TreeTable:
    """Affine rows that the source was compiled without, on its columns. NaN data is refused."""
    origin = {id(variable): np.zeros(variable.shape) for variable in variables_of(*exprs)}
    for expr in exprs:
        if np.isnan(evaluate(expr, origin)).any():
            raise BadValue(
                f"The data of `{show(expr)}` holds NaN or inf. Check its constants and Parameters."
            )
    return TreeTable(exprs, source.layout)
