"""One probability that must reach a level, as expressions of the design."""

from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np
from scipy.special import ndtri

from cvxevent.arrays import Array
from cvxevent.errors import NotApplicable
from cvxevent.events.random_rows import at_sample, is_random
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.trees import evaluate
from cvxevent.reformulations.normal_rows import WAY_OUT, NormalRows, on_few_draws


@dataclass(frozen=True, eq=False)
class Chance:
    """The rows of `requirement`, which has one root, are means + z @ loadings <= 0 for standard
    normal z.
    """

    requirement: Requirement
    means: cp.Expression
    loadings: cp.Expression

    @staticmethod
    def all_of(requirement: Requirement) -> list["Chance"]:
        """One for each column."""
        requirement = on_few_draws(requirement)
        if not requirement.has_variable_level and (requirement.levels == 1).any():
            raise NotApplicable(
                f'Method "gaussian" needs alpha < 1 in {requirement.name}, since a normal '
                f"variable has no largest value. {WAY_OUT}"
            )
        return [Chance._of(column) for column in requirement.columns()]

    @staticmethod
    def _of(column: Requirement) -> "Chance":
        normal = NormalRows(column)
        blocks = column.circuit.blocks
        # A random row is on its edge with probability 0, so only the others need a margin when they
        # are negated.
        rows = [block.signed if is_random(block.h, normal.law) else block.expr for block in blocks]
        means = cp.hstack([at_sample(table, normal.law, normal.law.mean) for table in rows])
        return Chance(column, means, cp.hstack([normal.loadings(block) for block in blocks]))

    @cached_property
    def fixed_loadings(self) -> Array | None:
        return evaluate(self.loadings) if self.loadings.is_constant() else None

    @property
    def is_convex(self) -> bool:
        """Whether the designs that meet it form a convex set (Prékopa 1971)."""
        requirement = self.requirement
        is_plain = requirement.circuit.is_conjunction and not requirement.has_variable_level
        return is_plain and self.fixed_loadings is not None and self.means.is_convex()

    @property
    def has_convex_marginals(self) -> bool:
        if self.requirement.has_variable_level or not self.means.is_convex():
            return False
        return self.fixed_loadings is not None or (
            self.loadings.is_affine() and self.requirement.level >= 0.5
        )

    def marginals(self, parts: int = 1) -> list[cp.Constraint]:
        """That each mandatory row alone has at most the risk over `parts`.

        With one part that is a relaxation. With as many as there are rows, an AND is met
        (Bonferroni).
        """
        rows = np.flatnonzero(self.requirement.circuit.mandatory)
        if not rows.size:
            return []
        if self.fixed_loadings is None:
            deviations = cp.norm(self.loadings[:, rows], 2, axis=0)
        else:
            deviations = np.linalg.norm(self.fixed_loadings[:, rows], axis=0)
        return [self.means[rows] - ndtri(self.requirement.risk / parts) * deviations <= 0]
