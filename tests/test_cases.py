"""The paper's case studies against reference values that were computed without cvxevent."""

import epidemic
import heated_plate
import power_grid
import pytest
from models import EXACT_FORMS

import cvxevent as ce

slow = pytest.mark.slow
# (samples, logic, alpha): proved optimum
GRID = {
    (100, (5, 20), 0.9): 87.2965,
    (100, (5, 20), 0.95): 165.9430,
    (200, (5, 20), 0.95): 157.0322,
    (1000, (5, 20), 0.8): 0,
    (1000, (5, 20), 0.85): 18.7550,
    (1000, (5, 20), 0.9): 64.5974,
    (1000, (5, 20), 0.95): 151.6743,
    (1000, (5, 20), 0.97): 219.0263,
    (1000, (5, 20), 0.98): 266.2412,
    (1000, (5, 20), 0.99): 371.2617,
    (1000, (5, 20), 0.9999): 553.3269,
    (1000, (4, 19), 0.98): 0,
    (1000, (4, 19), 0.99): 19.4710,
    (1000, (4, 19), 0.9999): 125.9606,
    (1000, (4, 20), 0.97): 33.6945,
    (1000, (4, 20), 0.99): 125.6357,
    (1000, (5, 19), 0.9999): 398.9818,
    (10_000, (5, 20), 0.99): 430.2564,
}
# alpha: (best known, the paper's SigVaR)
EPIDEMIC = {
    0.85: (10.5070, 11.19), 0.9: (18.3499, 21.58), 0.95: (26.7508, 28.06),
    0.96: (27.5553, 28.70), 0.97: (28.1169, 29.33), 0.99: (28.7450, 29.88),
}  # fmt: skip
# alpha: (best known, CVaR, the paper's SigVaR)
PLATE = {
    0.9: (0.83733, 0.84817, 0.8467),
    0.95: (0.84017, 0.85866, 0.8553),
    0.96: (0.84356, 0.86244, 0.8566),
    0.97: (0.84780, 0.86816, 0.8612),
    0.99: (0.86405, 0.90925, 0.8771),
    0.999: (0.93569, 0.94654, 0.9796),
}


def solved(model, alpha, method, time_limit=300):
    result = ce.solve(model.problem, method, time_limit=time_limit)
    assert model.event.coverage >= alpha - 1e-9
    return result


def test_grid_samples_are_the_reference_ones():
    assert power_grid.draw_demand(1000).points.sum() == pytest.approx(346018.9115)


@pytest.mark.parametrize(
    "case", [pytest.param(c, marks=[slow] * (c[0] > 1000), id=str(c)) for c in GRID]
)
@pytest.mark.slow
def test_grid_optimum_is_proved(case):
    n, logic, alpha = case
    result = solved(power_grid.build(n, alpha, logic), alpha, None)
    assert (result.status, result.value) == (
        "optimal",
        pytest.approx(GRID[case], rel=1e-4, abs=1e-6),
    )


@slow
@pytest.mark.parametrize("case", [case for case in GRID if case[0] == 1000], ids=str)
def test_grid_search(case):
    n, logic, alpha = case
    assert (
        solved(power_grid.build(n, alpha, logic), alpha, "search").value <= 1.02 * GRID[case] + 1e-6
    )


@slow
@pytest.mark.parametrize("case", [case for case in GRID if case[0] <= 200], ids=str)
def test_grid_by_big_m(case):
    grid = power_grid.build(case[0], case[2])
    assert grid.problem.solve(time_limit=600) == pytest.approx(GRID[case], rel=1e-4)
    result = solved(grid, case[2], "big_m", 600)
    assert (result.status, result.value) == ("optimal", pytest.approx(GRID[case], rel=1e-4))


@slow
def test_a_sweep_with_at_least_logic_matches_separate_solves():
    alphas = [0.98, 0.99, 0.9999]
    frontier = ce.pareto(power_grid.build(logic=(5, 19)).problem, alphas, time_limit=120)
    assert {result.status for result in frontier.results} == {"optimal"}
    separate = [
        solved(power_grid.build(1000, alpha, (5, 19)), alpha, None).value for alpha in alphas
    ]
    assert frontier.values == pytest.approx(separate, rel=1e-4)


@pytest.mark.slow
def test_exact_forms_agree_on_a_small_grid_with_at_least_logic():
    results = [
        solved(power_grid.build(20, 0.95, (5, 19)), 0.95, method)
        for method in [*EXACT_FORMS, "decompose"]
    ]
    assert {result.status for result in results} == {"optimal"} and results[0].value > 1
    assert [result.value for result in results] == pytest.approx([results[0].value] * 5, rel=1e-4)


def test_epidemic_hard_cvar_and_mpcc():
    assert solved(epidemic.build(), 1, "hard").value == pytest.approx(28.8094, abs=1e-4)
    for alpha in EPIDEMIC:
        assert 28.785 <= solved(epidemic.build(alpha), alpha, "cvar").value <= 28.81
    assert solved(epidemic.build(0.9), 0.9, "mpcc").value <= 28.8095


@pytest.mark.parametrize("alpha", EPIDEMIC)
def test_epidemic_search(alpha):
    assert solved(epidemic.build(alpha), alpha, None).value <= 1.001 * EPIDEMIC[alpha][0]


@pytest.mark.parametrize("alpha", [pytest.param(a, marks=[slow] * (a > 0.9)) for a in EPIDEMIC])
def test_epidemic_sigvar(alpha):
    assert solved(epidemic.build(alpha), alpha, "sigvar").value <= 1.03 * EPIDEMIC[alpha][1]


@pytest.mark.slow
@pytest.mark.parametrize(("linear", "solver"), [(True, "CLARABEL"), (False, "IPOPT")])
def test_plate_hard_and_cvar(linear, solver):
    hard = solved(heated_plate.build(linear=linear), 1, "hard")
    assert (hard.solver, hard.value) == (solver, pytest.approx(0.946543, abs=2e-6))
    for alpha in PLATE if linear else [0.9]:
        assert solved(heated_plate.build(alpha, linear), alpha, "cvar").value == pytest.approx(
            PLATE[alpha][1], abs=1e-5
        )


@pytest.mark.slow
@pytest.mark.parametrize("linear", [True, False])
@pytest.mark.parametrize("alpha", [pytest.param(a, marks=[slow] * (a != 0.97)) for a in PLATE])
def test_plate_search(alpha, linear):
    assert (
        solved(heated_plate.build(alpha, linear), alpha, "search").value <= 1.001 * PLATE[alpha][0]
    )


@slow
def test_plate_sigvar():
    assert solved(heated_plate.build(0.99), 0.99, "sigvar").value <= 1.03 * PLATE[0.99][2]
