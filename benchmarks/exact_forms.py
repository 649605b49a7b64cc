"""The four exact forms on the grid, as the paper compares them."""

import power_grid
from models import EXACT_FORMS

import cvxevent as ce
from benchmarks.timing import row, table


def main():
    table(
        "Exact forms, 60 s each",
        "samples",
        "logic",
        "form",
        "integers",
        "status",
        "value",
        "seconds",
        "over big_m",
    )
    for n, alpha, logic in [(50, 0.9, (5, 20)), (20, 0.95, (5, 19))]:
        problem = power_grid.build(n, alpha, logic).problem
        report, results = ce.explain(problem), {}
        for form in EXACT_FORMS:
            results[form] = result = ce.solve(problem, form, time_limit=60)
            ratio = f"{result.time / results['big_m'].time:.1f}"
            row(
                n,
                logic,
                form,
                report[form].n_integers,
                result.status,
                result.value,
                f"{result.time:.1f}",
                ratio,
            )


if __name__ == "__main__":
    main()
