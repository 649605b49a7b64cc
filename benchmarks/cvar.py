"""CVaR with many scenarios against CVQP (Luxenberg, Pérez-Piñeiro, Diamond and Boyd)."""

import numpy as np
import scipy.sparse as sp

import cvxevent as ce
from benchmarks.models import market, tail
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
        "CVaR at scale",
        "scenarios",
        "assets",
        "value",
        "seconds",
        "CVQP's value",
        "its seconds",
        "peak over the data",
    )
    for n, assets in [(100_000, 50), (1_000_000, 50), (10_000, 2000)]:
        returns = market(n, assets)

        def solve(returns=returns):
            return ce.solve(tail(returns), "cvar", time_limit=LIMIT).value

        (seconds, value) = timed(solve)
        (theirs, other) = timed(lambda returns=returns: by_cvqp(returns))
        peak = f"{peak_megabytes(solve) / (returns.nbytes / 1e6):.1f}" if assets == 50 else None
        row(f"{n:,}", f"{assets:,}", value, f"{seconds:.1f}", other, f"{theirs:.1f}", peak)


if __name__ == "__main__":
    at_scale()
