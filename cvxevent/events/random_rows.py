"""An AND of rows that are affine in the sample: their values at a sample, and their coefficients on
it.
"""

from functools import reduce
from operator import add

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.domains.base import Domain, belongs_to, check_size
from cvxevent.events.circuit import Block, Circuit
from cvxevent.expressions.broadcasts import broadcast
from cvxevent.expressions.kinds import MOVERS, kind_of
from cvxevent.expressions.layout import Layout
from cvxevent.expressions.linear import Lowering
from cvxevent.expressions.probes import pointwise_flaw
from cvxevent.expressions.resize import on_points
from cvxevent.expressions.trees import (
    holds_complex,
    nodes,
    offender,
    reshaped,
    rewrite,
    show,
    substitute,
    variables_of,
    with_args,
)


def rows_of_roots(circuit: Circuit) -> tuple[Array, Array]:
    """In an AND, row rows[i] is needed by root roots[i]."""
    if not circuit.gates:
        return circuit.owner, np.arange(circuit.n_rows)
    every = np.eye(circuit.n_roots, dtype=bool)
    roots, rows = np.nonzero(circuit.implicant(np.zeros((len(every), circuit.n_rows)), every))
    return roots, rows


def is_random(expr: cp.Expression, domain: Domain) -> bool:
    return any(node is domain.expr for node in nodes(expr))


def at_sample(expr: cp.Expression, domain: Domain, sample: Array | cp.Expression) -> cp.Expression:
    """The row of a table over the domain, for one other sample."""
    if not isinstance(sample, cp.Expression):
        return at_samples(expr, domain, sample.reshape(1, -1))[0]
    sample = reshaped(sample, (1, *domain.expr.shape[1:]))
    found = on_points(expr, domain.expr, sample)
    if found is None:
        found = rewrite(
            expr, lambda node: broadcast(sample, node.shape) if node is domain.expr else None
        )
    return found[0]


def at_samples(expr: cp.Expression, domain: Domain, samples: Array) -> cp.Expression:
    """A table over the domain, for other samples, each given flat."""
    samples = samples.reshape(len(samples), *domain.expr.shape[1:])
    found = on_points(expr, domain.expr, cp.Constant(samples))
    if found is not None:
        return found
    batches = np.split(samples, range(domain.size, len(samples), domain.size))
    return cp.vstack(
        [
            substitute(expr, {id(domain.expr): np.resize(b, domain.expr.shape)})[: len(b)]
            for b in batches
        ]
    )


def loadings(block: Block, domain: Domain, steps: Array) -> cp.Expression:
    """Steps × columns: by how much each step of the sample moves each of the block's rows."""
    random = random_part(block.signed, domain)
    if random is None or not len(steps):
        return cp.Constant(np.zeros((max(len(steps), 1), len(block.columns))))
    return at_samples(random, domain, steps)


def unit_loadings(block: Block, domain: Domain) -> cp.Expression:
    """The same for a step of 1 in each entry of the sample.

    Its cost follows the nonzeros wherever that can be.
    """
    samples = domain.expr
    random = random_part(block.signed, domain)
    width = samples.size // domain.size
    if random is None:
        return cp.Constant(sp.csr_array((width, len(block.columns))))
    if random.is_constant() and all(parameter is samples for parameter in random.parameters()):
        sample = cp.Variable((1, width))
        row = on_points(random, samples, cp.reshape(sample, (1, *samples.shape[1:]), order="C"))
        if row is not None and not holds_complex(row):
            return cp.Constant(Layout([sample]).stack([Lowering().lower(row)])[0].T)
    users = [node for node in nodes(random) if any(arg is samples for arg in node.args)]
    only_multiplies = all(
        kind_of(node) == "MulExpression" and node.args[1] is not samples for node in users
    )
    if (
        samples.ndim == 2
        and users
        and only_multiplies
        and not any(node.args[1].is_constant() for node in users)
    ):
        found = on_points(random, samples, cp.Constant(sp.eye_array(width, format="csr")))
        if found is not None:
            return found
    check_size(width, width)
    return at_samples(random, domain, np.eye(width))


def random_part(expr: cp.Expression, domain: Domain) -> cp.Expression | None:
    """The part that is linear in the sample, of an expression that is affine in it."""
    parts = [random_part(arg, domain) for arg in expr.args]
    if all(part is None for part in parts):
        return expr if expr is domain.expr else None
    if kind_of(expr) == "AddExpression":
        total = reduce(add, [part for part in parts if part is not None])
        return total if total.shape == expr.shape else total + np.zeros(expr.shape)
    others = [
        cp.Constant(np.zeros(arg.shape)) if kind_of(expr) in MOVERS else arg for arg in expr.args
    ]
    return with_args(
        expr, [other if part is None else part for part, other in zip(parts, others, strict=True)]
    )


def has_affine_loadings(block: Block, domain: Domain) -> bool:
    """Whether the sample's coefficients are affine in the variables."""
    random = random_part(block.h, domain)
    return random is None or random.is_affine()


def why_not_affine(block: Block, domain: Domain, any_loadings: bool = False) -> str:
    """Why the block is not one affine function of the sample at every point; "" if it is.

    Unless it may have `any_loadings`, those must be affine in the variables too.
    """
    variables = variables_of(block.h)
    samples = domain.expr
    for variable in variables:
        if belongs_to(variable, domain):
            return (
                f"`{variable.name()}` is a per-point variable, which may depend on the random "
                "vector"
            )
    stand_ins = {id(v): cp.Parameter(v.shape, name=v.name()) for v in variables}
    stand_ins[id(samples)] = cp.Variable(samples.shape, name=samples.name())
    in_noise = rewrite(block.h, lambda node: stand_ins.get(id(node)))
    if not in_noise.is_affine():
        curved = [
            node
            for node in nodes(in_noise)
            if not node.is_affine() and all(a.is_affine() for a in node.args)
        ]
        return f"`{show(curved[0])}` is not affine in the random vector"
    if not (any_loadings or has_affine_loadings(block, domain)):
        culprit = offender(random_part(block.h, domain))
        return f"the random coefficients in `{show(culprit)}` are not affine in the variables"
    unset = {
        id(p): np.ones(p.shape)
        for p in block.h.parameters()
        if p.value is None and p is not samples
    }
    is_plain = (
        on_points(block.h, samples, cp.Constant(np.zeros((2, *samples.shape[1:])))) is not None
    )
    if not is_plain and pointwise_flaw(substitute(block.h, unset), [samples]):
        return (
            "it differs from point to point other than through `domain.expr`. "
            "Write it with `domain.expr` rather than NumPy data or per-point variables"
        )
    return ""
