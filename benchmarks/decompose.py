"""Proved optima on the grid, against Pyomo.GDP's big-M on HiGHS at 200 samples."""

import resource

import power_grid as grid
import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction

import cvxevent as ce
from benchmarks.timing import row, table, timed


def pyomo_gdp(n=200, alpha=0.95):
    """One disjunction per sample: every limit holds, or none is asked to."""
    demand = grid.draw_demand(n).points @ grid.at_buses(grid.DEMAND_BUSES)
    sources = grid.at_buses(grid.GENERATOR_BUSES)
    m = pyo.ConcreteModel()
    m.zg, m.zl = pyo.Var(range(5), bounds=(0, 300)), pyo.Var(range(20), bounds=(0, 100))
    m.g, m.f = (
        pyo.Var(range(n), range(5), bounds=(0, 632)),
        pyo.Var(range(n), range(20), bounds=(-150, 150)),
    )
    m.balance, m.safe, m.free = pyo.ConstraintList(), Disjunct(range(n)), Disjunct(range(n))
    for k in range(n):
        for bus in range(14):
            flows = sum(sign * m.f[k, j] for j, sign in enumerate(grid.INCIDENCE[:, bus]) if sign)
            m.balance.add(
                flows + sum(m.g[k, i] for i in range(5) if sources[i, bus]) == demand[k, bus]
            )
        m.safe[k].limits = limits = pyo.ConstraintList()
        for i in range(5):
            limits.add(m.g[k, i] <= grid.GENERATOR_LIMITS[i] + m.zg[i])
        for j in range(20):
            for sign in (1, -1):
                limits.add(sign * m.f[k, j] <= grid.LINE_LIMIT + m.zl[j])
    m.choice = Disjunction(range(n), rule=lambda m, k: [m.safe[k], m.free[k]])
    m.level = pyo.Constraint(
        expr=sum(m.safe[k].binary_indicator_var for k in range(n)) >= round(alpha * n)
    )
    m.cost = pyo.Objective(expr=sum(m.zg.values()) + sum(m.zl.values()))
    pyo.TransformationFactory("gdp.bigm").apply_to(m)
    pyo.SolverFactory("appsi_highs").solve(m, timelimit=600)
    return pyo.value(m.cost)


def solve(n, alpha, logic, limit=300):
    return timed(lambda: ce.solve(grid.build(n, alpha, logic).problem, time_limit=limit))


def main():
    table(
        "Large and open cases, 300 s each",
        "samples",
        "logic",
        "alpha",
        "status",
        "value",
        "bound",
        "seconds",
        "peak (MB)",
    )
    cases = [(10_000, (5, 20), 0.99), (10_000, (5, 20), 0.95)]
    for n, logic, alpha in cases + [
        (1000, (5, lines), alpha) for lines in (19, 18) for alpha in (0.95, 0.99)
    ]:
        seconds, result = solve(n, alpha, logic)
        # Of the whole process so far.
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
        row(
            f"{n:,}",
            logic,
            alpha,
            result.status,
            result.value,
            result.bound,
            f"{seconds:.0f}",
            peak,
        )

    table("Against Pyomo.GDP", "case", "status", "value", "seconds", "over Pyomo.GDP")
    baseline, value = timed(pyomo_gdp)
    row("Pyomo.GDP, 200 samples, 0.95", None, value, f"{baseline:.2f}", 1)
    for n, alpha in [(200, 0.95), *((1000, alpha) for alpha in grid.SWEEP)]:
        seconds, result = solve(n, alpha, (5, 20))
        row(
            f"joint, {n:,} samples, {alpha}",
            result.status,
            result.value,
            f"{seconds:.2f}",
            f"{seconds / baseline:.3f}",
        )
    times, results = zip(*(solve(1000, alpha, (4, 19)) for alpha in grid.SWEEP), strict=True)
    statuses = ", ".join({result.status for result in results})
    row(
        "(4, 19), 1,000 samples, all 15 alphas",
        statuses,
        None,
        f"{sum(times):.2f}",
        f"{sum(times) / baseline:.3f}",
    )


if __name__ == "__main__":
    main()
