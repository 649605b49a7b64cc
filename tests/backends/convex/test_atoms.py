"""Atoms, cones and structured variables pass the check, at CVXPY's own answer, also when solved
again.
"""

import cvxpy as cp
import numpy as np
import pytest

import cvxevent as ce
from cvxevent.arrays import dense

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def square(v):
    return cp.diag(v) + 0.1 * (1 - np.eye(3))


# Convex functions of a positive vector v, a Parameter p in [1, 2] and a positive definite Parameter
# P.
CONVEX = {
    "norm": lambda v, p, P: cp.norm(v),
    "3-norm": lambda v, p, P: cp.pnorm(v, 3),
    "exact 3-norm": lambda v, p, P: cp.pnorm(v, 3, approx=False),
    "half norm": lambda v, p, P: -cp.pnorm(v, 0.5),
    "norms by row": lambda v, p, P: cp.sum(cp.norm(square(v)[:2], axis=1)),
    "squares": lambda v, p, P: p * cp.sum_squares(P @ v),
    "weighted squares": lambda v, p, P: p * np.arange(1, 4) @ cp.square(v - p),
    "square of a norm": lambda v, p, P: cp.square(cp.norm(v) + p),
    "powers": lambda v, p, P: cp.sum(v**4 + v**1.5 - cp.sqrt(v) + cp.inv_pos(v) + v**1),
    "geometric mean": lambda v, p, P: -cp.geo_mean(v, [1, 2, 3]) - cp.geo_mean(v, [3, 2, 1]),
    "quotient": lambda v, p, P: (
        cp.quad_over_lin(v[:2], v[2]) + cp.quad_over_lin(v, p) + cp.quad_over_lin(p, v[0])
    ),
    "form": lambda v, p, P: cp.quad_form(v, np.eye(3) + 1) + cp.quad_form(v, np.diag([3, 0, 1])),
    "varying form": lambda v, p, P: cp.quad_form(v, P) - cp.quad_form(v, -P),
    "huber": lambda v, p, P: cp.sum(cp.huber(v - 1, p)),
    "exponentials": lambda v, p, P: cp.sum(cp.exp(v / 2) + cp.logistic(v)) + cp.log_sum_exp(v),
    "logarithms": lambda v, p, P: -cp.sum(cp.log(v) + cp.log1p(v) + cp.entr(v)),
    "entropies": lambda v, p, P: cp.sum(cp.rel_entr(v, p)) + cp.sum(cp.kl_div(p, v)),
    "kinks outside": lambda v, p, P: (
        cp.norm1(cp.square(v) + cp.pos(v - p)) + cp.sum_largest(cp.exp(-v), 2)
    ),
    "kinks inside": lambda v, p, P: (
        cp.norm(cp.maximum(v, p)) - cp.log(cp.min(v)) + cp.max(cp.cumsum(v))
    ),
    "spectra": lambda v, p, P: cp.lambda_max(square(v)) + cp.lambda_sum_largest(square(v) + P, 2),
    "matrix norms": lambda v, p, P: cp.normNuc(square(v)) + cp.sigma_max(P @ square(v)),
    "inverses": lambda v, p, P: (
        cp.tr_inv(square(v)) - cp.log_det(square(v) + P) + cp.matrix_frac(v, P)
    ),
}


def task(cost, rules):
    return cp.Problem(cp.Minimize(cost), rules)


def check_twice(problem, change):
    for seed in (0, 1):
        change(np.random.default_rng(seed))
        right = problem.solve("CLARABEL", ignore_dpp=True)
        values = [variable.value for variable in problem.variables()]
        duals = [[dual.value for dual in rule.dual_variables] for rule in problem.constraints]
        result = ce.solve(problem)
        assert result.value == pytest.approx(right, rel=1e-5) and result.status == "optimal"
        for variable, value in zip(problem.variables(), values, strict=True):
            assert dense(variable.value) == pytest.approx(dense(value), rel=5e-3, abs=5e-3)
        for rule, expected in zip(problem.constraints, duals, strict=True):
            for dual, value in zip(rule.dual_variables, expected, strict=True):
                assert np.ravel(dual.value) == pytest.approx(np.ravel(value), rel=1e-2, abs=1e-2)


@pytest.mark.parametrize("name", CONVEX)
def test_an_atom_follows_parameters_that_are_not_dpp(name):
    x = cp.Variable(3, bounds=[0.3, 9])
    p = cp.Parameter(nonneg=True)
    P = cp.Parameter((3, 3), PSD=True)
    t, cost = cp.Variable(), cp.sum_squares(x - np.array([2, 1, 3]))

    def change(random):
        root = random.uniform(-1, 1, (3, 3))
        p.value, P.value = random.uniform(1, 2), root @ root.T + np.eye(3)

    check_twice(
        task(cost + t, [x[0] >= 1.5, cp.sum(x) >= 4, CONVEX[name](p * (p * x) / 2, p, P) <= t]),
        change,
    )


def cones(x, p):
    rules = [
        cp.SOC(p * p * x[0], x[1:] + 3),
        cp.ExpCone(x[1], p, 9 - x[2]),
        square(p * p * x) >> 3 * np.eye(3),
    ]
    return task(cp.sum_squares(x - np.array([0, 2, 1])), rules)


def seldom_used(x, p):
    rules = [cp.PowCone3D(x[0], p, 4 - x[1], 0.3), cp.xexp(cp.pos(x[2] - p)) <= 1]
    return task(cp.sum_squares(x - np.array([0, 1, 4])) + cp.xexp(cp.abs(x[0])), rules)


def structured(attribute):
    def build(x, p):
        X = cp.Variable((3, 3), **attribute)
        aim = p * p * np.array([[1, -2, 0], [0, -1, 3], [1, 0, 2]])
        return task(
            cp.sum_squares(X - aim) + cp.sum_squares(x - 1),
            [cp.trace(X) >= x[0], cp.norm(X @ [1, 1, 0]) <= p],
        )

    return build


def complex_valued(x, p):
    z = cp.Variable(3, complex=True)
    rules = [cp.abs(z) <= x, cp.sum(z) == p + 1j, cp.real(z[0]) >= x[1], cp.norm(p * p * x) <= 9]
    return task(cp.sum_squares(z + (1 + 2j) * x - p) + cp.sum_squares(x - 1), rules)


def seldom_used_and_not_dpp(x, p):
    rules = [
        cp.PowCone3D(p * (p * x[0]), cp.exp(p), 4 - x[1] / p, 0.3),
        cp.xexp(p * cp.pos(x[2] / p - p**2 / 4)) <= 1,
    ]
    return task(
        cp.sum_squares(x - np.array([0, 1, 4])) + p * cp.xexp(cp.abs(p * x[0])) / (p + 1), rules
    )


def complex_and_not_dpp(x, p):
    z, turn = cp.Variable(3, complex=True), np.array([[1, 1j, 0], [0, 1, 2], [1j, 0, 1]])
    rules = [
        cp.abs(p * (z / 9 - p / 4)) <= x,
        cp.sum((p * turn) @ (z / p + p)) == p * p + 1j,
        cp.real(z[0] * (p - 1j)) >= 0.3,
    ]
    return task(p * cp.sum_squares((p + 1j) * (p * z) - x) + cp.sum_squares(x - 1), rules)


TASKS = {
    "seldom used, not DPP": seldom_used_and_not_dpp,
    "complex, not DPP": complex_and_not_dpp,
    "cones": cones,
    "seldom used": seldom_used,
    "complex": complex_valued,
    **{name: structured({name: True}) for name in ("symmetric", "PSD", "diag")},
    "sparsity": structured({"sparsity": ([0, 1, 2], [0, 2, 1])}),
}


@pytest.mark.parametrize("name", TASKS)
def test_cones_and_structured_variables(name):
    p = cp.Parameter(nonneg=True)
    problem = TASKS[name](cp.Variable(3, bounds=[0, 5]), p)
    check_twice(problem, lambda random: setattr(p, "value", random.uniform(1, 2)))
