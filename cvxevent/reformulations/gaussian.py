"""The analytic form for a normal law: mean + Φ⁻¹(α) · standard deviation <= 0, a second-order cone.

A joint event shares 1 - α equally among its random rows, by Bonferroni's inequality.
"""

from functools import partial, reduce
from operator import add

import cvxpy as cp
import numpy as np
from scipy.special import ndtri

from cvxevent.arrays import Array
from cvxevent.domains import Gaussian
from cvxevent.domains.base import belongs_to
from cvxevent.domains.samples import covariance_root
from cvxevent.errors import NotApplicable
from cvxevent.events.circuit import Block
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.maps import is_linear, kind_of
from cvxevent.expressions.probes import pointwise_flaw
from cvxevent.expressions.terms import TOL
from cvxevent.expressions.trees import evaluate, nodes, offender, rewrite, show, substitute, variables_of, with_args
from cvxevent.methods import Method
from cvxevent.reformulations.base import Context, Form

_WAY_OUT = 'Or use a method that works on the samples, such as "cvar".'


def build(requirement: Requirement, method: Method, context: Context) -> Form:
    law = _law(requirement)
    for block in requirement.circuit.blocks:
        _check(block, requirement, law)
    factor = context.from_level(partial(_safety_factor, _random_rows(requirement, law)), requirement)
    constraints = []
    for block in requirement.circuit.blocks:
        mean, deviation = _moments(block.expr, law)
        constraints.append(mean + factor * deviation <= 0)
    return Form(constraints, note="The event is checked against the normal law; `coverage` still counts the samples.")


def holds_for_law(requirement: Requirement) -> bool:
    """Whether the variables' current values meet the requirement under the law, by plain evaluation."""
    law, circuit = _law(requirement), requirement.circuit
    factor = _safety_factor(_random_rows(requirement, law), requirement)
    at_mean = {id(law.expr): _table(law, np.zeros((0, law.mean.size)))}
    mean = circuit.values(dict(at_mean))[0]
    variance = np.zeros(circuit.n_rows)
    for steps in _steps(law):
        variance += np.square(circuit.values({id(law.expr): _table(law, steps)})[: len(steps)] - mean).sum(axis=0)
    reach, tol = factor * np.sqrt(variance), circuit.tolerances.tol or TOL
    return bool((circuit.excess(at_mean, strict=True)[0] + reach * (1 - tol) <= 0).all())


def _law(requirement: Requirement) -> Gaussian:
    if not isinstance(requirement.domain, Gaussian):
        raise NotApplicable(
            f'Method "gaussian" needs a normal law, but {requirement.name} is on {requirement.domain!r}. '
            f"Use ce.Gaussian(mean, cov) as the domain. {_WAY_OUT}"
        )
    if not requirement.circuit.is_conjunction:
        raise NotApplicable(
            f'Method "gaussian" takes one atom or an AND of atoms, but {requirement.name} has other logic. {_WAY_OUT}'
        )
    if _random_rows(requirement, requirement.domain) == 0 and requirement.part_index is None:
        raise NotApplicable(
            f"No atom of {requirement.name} holds the random vector. Write it with `domain.expr`, not `domain.points`."
        )
    return requirement.domain


def _is_random(expr: cp.Expression, law: Gaussian) -> bool:
    return any(node is law.expr for node in nodes(expr))


def _random_rows(requirement: Requirement, law: Gaussian) -> int:
    return sum(len(block.columns) for block in requirement.circuit.blocks if _is_random(block.expr, law))


def _safety_factor(rows: int, requirement: Requirement) -> float:
    level = requirement.level
    if not 0.5 <= level < 1:
        why = "below 0.5 the constraint is not convex" if level < 0.5 else "a normal variable has no largest value"
        raise NotApplicable(
            f'Method "gaussian" needs 0.5 <= alpha < 1, but {requirement.name} has alpha = {level:g}: {why}. {_WAY_OUT}'
        )
    return float(ndtri(1 - (1 - level) / max(rows, 1)))


def _check(block: Block, requirement: Requirement, law: Gaussian) -> None:
    def refuse(reason: str) -> NotApplicable:
        where = f"`{show(block.piece.atom.source)}` in {requirement.name}"
        return NotApplicable(f'Method "gaussian" cannot take {where}: {reason}. {_WAY_OUT}')

    variables = variables_of(block.expr)
    for variable in variables:
        if belongs_to(variable, law):
            raise refuse(f"`{variable.name()}` is a per-point variable, which may depend on the random vector")
    stand_ins = {id(v): cp.Parameter(v.shape, name=v.name()) for v in variables}
    stand_ins[id(law.expr)] = cp.Variable(law.expr.shape, name=law.expr.name())
    in_noise = rewrite(block.expr, lambda node: stand_ins.get(id(node)))
    if not in_noise.is_affine():
        curved = [node for node in nodes(in_noise) if not node.is_affine() and all(a.is_affine() for a in node.args)]
        raise refuse(f"`{show(curved[0])}` is not affine in the random vector")
    random = _random_part(block.expr, law)
    if random is not None and not random.is_affine():
        raise refuse(f"the random coefficients in `{show(offender(random))}` are not affine in the variables")
    unset = {id(p): np.ones(p.shape) for p in block.expr.parameters() if p.value is None}
    if pointwise_flaw(substitute(block.expr, unset), [law.expr]):
        raise refuse(
            "it differs from point to point other than through `domain.expr`. "
            "Write it with `domain.expr` rather than NumPy data or per-point variables"
        )


def _random_part(expr: cp.Expression, law: Gaussian) -> cp.Expression | None:
    """`expr` without the summands that do not hold the random vector."""
    random = [_is_random(arg, law) for arg in expr.args]
    if expr is not law.expr and not any(random):
        return None
    if kind_of(expr) == "AddExpression":
        return reduce(add, [_random_part(arg, law) for arg, keep in zip(expr.args, random, strict=True) if keep])
    if len(expr.args) == 1 and is_linear(expr, random):
        return with_args(expr, [_random_part(expr.args[0], law)])
    return expr


def _steps(law: Gaussian) -> list[Array]:
    """The columns of the covariance's root, as rows, in batches that fit in a table of samples."""
    steps = covariance_root(law.cov).T
    return [steps[start : start + law.size] for start in range(0, len(steps), law.size)]


def _table(law: Gaussian, steps: Array) -> Array:
    """Stand-in samples: the mean plus each step, then the mean."""
    table = np.tile(law.mean.ravel(), (law.size, 1))
    table[: len(steps)] += steps
    return table.reshape(law.points.shape)


def _moments(h: cp.Expression, law: Gaussian) -> tuple[cp.Expression, cp.Expression]:
    """The mean and the standard deviation of each column of `h`."""

    def at(expr: cp.Expression, steps: Array) -> cp.Expression:
        return substitute(expr, {id(law.expr): _table(law, steps)})

    none = np.zeros((0, law.mean.size))
    random, batches = _random_part(h, law), _steps(law)
    if random is None or not batches:
        return at(h, none)[0], cp.Constant(np.zeros(h.shape[1]))
    loadings = cp.vstack([(at(random, steps) - at(random, none))[: len(steps)] for steps in batches])
    deviation = cp.norm(loadings, 2, axis=0)
    fixed = deviation.is_constant() and not deviation.parameters()
    return at(h, none)[0], cp.Constant(evaluate(deviation)) if fixed else deviation
