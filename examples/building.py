"""One heating schedule that keeps a building comfortable for 95% of the day, over weather scenarios."""

import cvxpy as cp
import numpy as np
from common import figure_flag, save

import cvxevent as ce


def main(argv=None):
    args = figure_flag(__doc__).parse_args(argv)
    day = ce.Interval(0, 24, 49)
    weather = ce.Samples(np.random.default_rng(0).normal([5, 4], [1.2, 1], size=(20, 2)))  # Daily mean and swing.
    both = ce.Product(day, weather)
    hour, mean, swing = both.points.T
    outdoors = mean - swing * np.cos(2 * np.pi * (hour - 4) / 24)

    heating = day.variable(bounds=[0, 4], name="heating")
    indoors = both.variable(name="indoors")
    physics = [both.ode(indoors, (outdoors - indoors) / 10 + both.lift(heating, axis=0)), indoors[hour == 0] == 21]
    comfortable = ce.EventConstraint(cp.abs(indoors - 22) <= 2, both, 0.95, name="comfortable")
    problem = cp.Problem(cp.Minimize(day.integral(heating)), [*physics, comfortable])

    for method in ("cvar", "search"):
        result = ce.solve(problem, method)
        figures = f"heat {result.value:.2f}, comfortable {comfortable.coverage:.1%}" if result.value else result.message
        print(f"{method}: {result.status}; {figures}")
    if args.figures:
        ax = ce.plot.trajectory(comfortable, indoors, limit=[20, 24])
        ax.set(xlabel="hour", ylabel="indoor temperature")
        save(ax, args.figures, "building")


if __name__ == "__main__":
    main()
