"""The best expected return whose loss exceeds 1% on at most 5% of the days: a value-at-risk
limit.
"""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
from common import figure_flag, save

import cvxevent as ce


def draw_returns(n, assets, seed):
    """Daily returns of a made-up market: one common factor, and heavy tails."""
    market, days = np.random.default_rng(0), np.random.default_rng(seed)
    risk = np.linspace(0.002, 0.03, assets)
    mean = risk * market.uniform(0.03, 0.1, assets)
    return ce.Samples(
        mean + risk * (0.5 * days.standard_t(5, (n, 1)) + 0.7 * days.standard_t(5, (n, assets)))
    )


def build(n=2000, assets=20, alpha=0.95):
    returns = draw_returns(n, assets, seed=1)
    weights = cp.Variable(assets, nonneg=True, name="weights")
    gain = returns.expr @ weights
    event = ce.EventConstraint(gain >= -0.01, returns, alpha, name="value at risk")
    problem = cp.Problem(cp.Maximize(returns.expect(gain)), [cp.sum(weights) == 1, event])
    return SimpleNamespace(problem=problem, event=event)


def main(argv=None):
    args = figure_flag(__doc__).parse_args(argv)
    problem = build().problem
    result = ce.solve(problem, "search")
    print(
        f"Solved at 0.95, the expected daily return is {result.value:.3%}, but on new days it "
        "falls short:"
    )
    print(ce.validate(problem, draw_returns(50_000, 20, seed=2)))

    calibration = ce.calibrate(problem, draw_returns(20_000, 20, seed=3), method="search")
    print(calibration)
    if args.figures:
        save(ce.plot.calibration(calibration), args.figures, "portfolio")


if __name__ == "__main__":
    main()
