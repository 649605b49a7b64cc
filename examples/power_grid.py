"""Design the IEEE 14-bus grid for uncertain demand, as in the paper's first case study.

Add the least capacity such that, in a fraction alpha of the samples, at least g of the 5
generators and l of the 20 lines stay within their limits. (5, 20) is the joint chance constraint.
"""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
from common import figure_flag, save

import cvxevent as ce

LINES = [
    (1, 2), (2, 3), (3, 4), (2, 4), (2, 5), (1, 5), (4, 5), (7, 4), (8, 7), (7, 9),
    (4, 9), (6, 5), (9, 10), (9, 14), (14, 13), (13, 6), (13, 12), (12, 6), (6, 11), (11, 10),
]  # fmt: skip
GENERATOR_BUSES = [1, 2, 3, 6, 8]
GENERATOR_LIMITS = np.array([332.0, 140, 100, 100, 100])
LINE_LIMIT = 50.0
DEMAND_BUSES = [2, 3, 4, 5, 6, 9, 10, 11, 12, 13, 14]
DEMAND_MEAN = np.array([87.3, 50, 25, 28.8, 50, 25, 0, 0, 0, 0, 0])
DEMAND_COVARIANCE = 240 + 960 * np.eye(11)
SWEEP = [0.5, 0.6, 0.7, 0.8, 0.85, 0.87, 0.89, 0.9, 0.92, 0.94, 0.95, 0.97, 0.98, 0.99, 0.9999]


def at_buses(buses):
    """One row per item, with a 1 in the column of its bus."""
    return np.eye(14)[np.array(buses) - 1]


INCIDENCE = at_buses([to for _, to in LINES]) - at_buses([start for start, _ in LINES])


def draw_demand(n, seed=42):
    noise = np.random.RandomState(seed).standard_normal((n, 11))
    return ce.Samples(np.maximum(DEMAND_MEAN + noise @ np.linalg.cholesky(DEMAND_COVARIANCE).T, 0))


def build(n=1000, alpha=0.95, logic=(5, 20)):
    demand = draw_demand(n)
    added_generation = cp.Variable((1, 5), bounds=[0, 300], name="added_generation")
    added_line = cp.Variable((1, 20), bounds=[0, 100], name="added_line")
    generation = demand.variable(5, bounds=[0, 632], name="generation")
    flow = demand.variable(20, bounds=[-150, 150], name="flow")

    balance = flow @ INCIDENCE + generation @ at_buses(GENERATOR_BUSES) == demand.expr @ at_buses(
        DEMAND_BUSES
    )
    generators_safe = generation <= GENERATOR_LIMITS[None] + added_generation
    lines_safe = cp.abs(flow) <= LINE_LIMIT + added_line
    safe = ce.at_least(logic[0], generators_safe) & ce.at_least(logic[1], lines_safe)
    event = ce.EventConstraint(safe, demand, alpha, name="safe")

    problem = cp.Problem(
        cp.Minimize(cp.sum(added_generation) + cp.sum(added_line)), [balance, event]
    )
    return SimpleNamespace(
        problem=problem, event=event, demand=demand, flow=flow, generation=generation
    )


def save_frontiers(folder, n, time_limit):
    """The paper's Pareto figure: cost against alpha, for joint and at-least logic."""
    ax = None
    for logic in [(5, 20), (5, 19), (4, 20), (4, 19), (3, 18)]:
        frontier = ce.pareto(
            build(n, logic=logic).problem, SWEEP, time_limit=time_limit, verbose=True
        )
        ax = ce.plot.frontier(frontier, ax=ax, label=f"{logic[0]} generators, {logic[1]} lines")
    ax.set(xlim=(0.78, 1.005), ylabel="added capacity", title=f"Power grid design, {n:,} samples")
    save(ax, folder, "power_grid")


def main(argv=None):
    parser = figure_flag(__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--alpha", type=float, default=0.99)
    parser.add_argument(
        "--logic", type=int, nargs=2, default=(4, 19), metavar=("G", "L"), help="compared with 5 20"
    )
    parser.add_argument("--method", default="auto")
    parser.add_argument("--time-limit", type=float, default=30, help="seconds for each solve")
    args = parser.parse_args(argv)

    print(f"{args.samples} samples, alpha = {args.alpha}")
    print(
        f"{'generators':>10} {'lines':>5} {'status':>11} {'capacity':>9} {'coverage':>8} "
        f"{'seconds':>7}  method"
    )
    for logic in dict.fromkeys([(5, 20), tuple(args.logic)]):
        grid = build(args.samples, args.alpha, logic)
        result = ce.solve(grid.problem, args.method, time_limit=args.time_limit)
        solved = result.status in ("optimal", "feasible")
        figures = (
            f"{result.value:9.4f} {grid.event.coverage:8.3f}" if solved else f"{'-':>9} {'-':>8}"
        )
        print(
            f"{logic[0]:>10} {logic[1]:>5} {result.status:>11} {figures} {result.time:7.1f}  "
            f"{result.method}"
        )
    if args.figures:
        save_frontiers(args.figures, args.samples, args.time_limit)


if __name__ == "__main__":
    main()
