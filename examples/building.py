"""One heating schedule that keeps a building comfortable all day long, on 90% of the days."""

import cvxpy as cp
import numpy as np
from common import figure_flag, save

import cvxevent as ce


def draw_weather(n, seed):
    """Each day's mean temperature and its swing."""
    return ce.Samples(np.random.default_rng(seed).normal([5, 4], [0.8, 0.6], size=(n, 2)))


def main(argv=None):
    args = figure_flag(__doc__).parse_args(argv)
    day, weather = ce.Interval(0, 24, 49), draw_weather(200, seed=0)
    both = ce.Product(day, weather)
    hour, (mean, swing) = both.lift(day.points, axis=0), both.lift(weather.expr, axis=1).T
    outdoors = mean - cp.multiply(swing, np.cos(2 * np.pi * (hour - 4) / 24))

    heating = day.variable(bounds=[0, 4], name="heating")
    indoors = both.variable(name="indoors")
    physics = [
        both.ode(indoors, (outdoors - indoors) / 10 + both.lift(heating, axis=0)),
        indoors[hour == 0] == 21,
    ]
    good_day = ce.throughout(cp.abs(indoors - 22) <= 2, both, axis=0)
    comfortable = ce.EventConstraint(good_day, weather, 0.9, name="comfortable")
    problem = cp.Problem(cp.Minimize(day.integral(heating)), [*physics, comfortable])

    for method in ("cvar", "auto"):
        result = ce.solve(problem, method)
        if result.value is None:
            print(f"{method}: {result.status}; {result.message}")
            continue
        print(
            f"{method}: {result.status}; heat {result.value:.2f}, comfortable on "
            f"{comfortable.coverage:.0%} of the days"
        )
        print(ce.validate(problem, draw_weather(1000, seed=1)))
    if args.figures:
        ax = ce.plot.trajectory(comfortable, indoors, limit=[20, 24])
        ax.set(xlabel="hour", ylabel="indoor temperature")
        save(ax, args.figures, "building")


if __name__ == "__main__":
    main()
