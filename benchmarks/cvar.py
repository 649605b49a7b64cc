"""CVaR with many scenarios against CVQP (Luxenberg, Pérez-Piñeiro, Diamond and Boyd), and solving it again."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cvxevent as ce
from benchmarks.models import market, steering, tail
from benchmarks.timing import peak_megabytes, row, table, timed

LIMIT = 60


def by_cvqp(returns):
    import cvqp

    assets = returns.shape[1]
    rows = sp.vstack([np.ones((1, assets)), sp.eye(assets)], format="csr")
    lo, hi = np.eye(1, assets + 1)[0], np.append(1.0, np.full(assets, np.inf))
    found = cvqp.solve(
        np.cov(returns[:100_000].T),
        -returns.mean(axis=0),
        -returns,
        rows,
        lo,
        hi,
        0.95,
        0.015,
        settings=cvqp.Settings(time_limit=LIMIT),
    )
    return found.value


def at_scale():
    table(
        "CVaR at scale", "scenarios", "assets", "value", "seconds", "CVQP's value", "its seconds", "peak over the data"
    )
    for n, assets in [(100_000, 50), (1_000_000, 50), (10_000, 2000)]:
        returns = market(n, assets)

        def solve(returns=returns):
            return ce.solve(tail(returns), "cvar", time_limit=LIMIT).value

        (seconds, value), (theirs, other) = timed(solve), timed(lambda returns=returns: by_cvqp(returns))
        peak = f"{peak_megabytes(solve) / (returns.nbytes / 1e6):.1f}" if assets == 50 else None
        row(f"{n:,}", f"{assets:,}", value, f"{seconds:.1f}", other, f"{theirs:.1f}", peak)


def control_loop(steps=30):
    drift = cp.Parameter(20)
    problem, times = steering(50, method="cvar", drift=drift), []
    for step in range(steps + 1):
        drift.value = np.linspace(0, 0.5, 20) * np.cos(step / 5)
        times.append(
            [timed(solve)[0] for solve in (lambda: ce.solve(problem), lambda: problem.solve(solver="CLARABEL"))]
        )
    ours, plain = np.median(times[1:], axis=0)
    table("A control loop with 50 scenarios", "ce.solve (ms)", "plain solve on Clarabel (ms)", "ratio")
    row(f"{1e3 * ours:.1f}", f"{1e3 * plain:.1f}", f"{ours / plain:.2f}")


if __name__ == "__main__":
    control_loop()
    at_scale()
