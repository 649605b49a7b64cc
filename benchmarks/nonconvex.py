"""The translation against hand-written CasADi, and the paper's tables of approximations."""

from functools import partial

import casadi as ca
import epidemic
import heated_plate as plate
import numpy as np
import scipy.sparse as sp
from test_cases import EPIDEMIC, PLATE

import cvxevent as ce
from benchmarks.timing import best_times, row, table

# What cvxevent passes to Ipopt on this model.
TUNED = {"mu_strategy": "adaptive", "mumps_pivot_order": 6, "obj_scaling_factor": 470.0}


def plate_by_hand(options, n=62):
    step, inner = 2 / (n - 1), np.pad(np.ones((n - 2, n - 2), dtype=bool), 1).ravel()
    second = sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n)) / step**2
    laplacian = sp.csc_matrix(sp.kronsum(second, second, format="csr")[inner])
    side = np.convolve(np.full(n - 1, step), [0.5, 0.5])
    heaters = np.isin(np.arange(n), [8, 17, 26, 35, 44, 53])
    t, u = ca.MX.sym("t", n * n), ca.MX.sym("u", n * n)
    source = ca.sqrt(u + plate.OFFSET)[np.flatnonzero(inner).tolist()]
    nlp = {
        "x": ca.vertcat(t, u),
        "f": ca.dot(np.outer(side, side).ravel(), (t - plate.SETPOINT) ** 2),
        "g": plate.DIFFUSION * ca.mtimes(ca.DM(laplacian), t) + source - plate.LOSS,
    }
    solver = ca.nlpsol(
        "plate",
        "ipopt",
        nlp,
        {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", **options}},
    )
    upper = np.append(plate.LIMIT * inner, plate.MOST_POWER * np.outer(heaters, heaters))
    return float(solver(x0=0, lbx=0, ubx=upper, lbg=0, ubg=0)["f"])


def plate_by_library():
    return ce.solve(plate.build().problem, "hard").value


def approximations(name, build, references):
    table(
        f"{name}: value (seconds), 60 s each", "alpha", "CVaR", "SigVaR", "paper's SigVaR", "MPCC"
    )
    for alpha, reference in references.items():
        cells = []
        for method in ("cvar", "sigvar", "mpcc"):
            model = build(alpha)
            result = ce.solve(model.problem, method, time_limit=60)
            assert model.event.coverage >= alpha - 1e-9
            cells.append(f"{result.value:.5g} ({result.time:.1f})")
        row(alpha, cells[0], cells[1], reference[-1], cells[2])


def translation():
    table(
        "Plate, hard constraint", "Ipopt's options by hand", "cvxevent (s)", "by hand (s)", "ratio"
    )
    for name, options in [("default", {}), ("as cvxevent's", TUNED)]:
        assert abs(plate_by_library() - plate_by_hand(options)) < 1e-5
        ours, theirs = best_times(plate_by_library, partial(plate_by_hand, options), repeats=5)
        row(name, f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.2f}")


def main():
    translation()
    approximations("Epidemic", epidemic.build, EPIDEMIC)
    approximations("Plate", plate.build, PLATE)


if __name__ == "__main__":
    main()
