"""Heat a plate evenly with 36 point heaters, as in the paper's third case study.

The temperature must stay below 1.1 on a fraction alpha of the area.
"""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
from common import compare, parser_for, save

import cvxevent as ce

DIFFUSION, LOSS, SETPOINT, LIMIT = 0.05, 0.1, 1.0, 1.1
MOST_POWER, OFFSET = 2500.0, 1e-5


def build(alpha=0.95, linear=False, n=62):
    side = ce.Interval(-1, 1, n)
    plate = ce.Product(side, side)
    has_heater = np.isin(np.arange(n), np.round(np.linspace(8, 53, 6) * (n - 1) / 61))
    most_power = MOST_POWER * np.outer(has_heater, has_heater).ravel()

    temperature = plate.variable(bounds=[0, 5.5], name="temperature")
    if linear:  # Deciding sqrt(power + OFFSET) instead of the power makes the model a convex QP.
        heating = plate.variable(
            bounds=[np.sqrt(OFFSET), np.sqrt(most_power + OFFSET)], name="heating"
        )
    else:
        heating = cp.sqrt(plate.variable(bounds=[0, most_power], name="power") + OFFSET)
    physics = [
        (DIFFUSION * plate.laplacian(temperature) + heating)[plate.interior] == LOSS,
        temperature[plate.boundary] == 0,
    ]
    event = ce.EventConstraint(temperature <= LIMIT, plate, alpha, name="not too hot")

    problem = cp.Problem(
        cp.Minimize(plate.integral(cp.square(temperature - SETPOINT))), [*physics, event]
    )
    return SimpleNamespace(problem=problem, event=event, domain=plate, state=temperature)


def main(argv=None):
    parser = parser_for(__doc__, alpha=0.95)
    parser.add_argument("--linear", action="store_true", help="use the equivalent convex form")
    parser.add_argument("--points", type=int, default=62, help="grid points on each side")
    args = parser.parse_args(argv)
    solved = compare(
        lambda: build(args.alpha, args.linear, args.points), args.methods, args.time_limit
    )
    if args.figures and solved:
        model, _ = next(iter(solved.values()))
        ax = ce.plot.field(model.event, model.state)
        ax.set(title=f"Heated plate, alpha = {args.alpha}")
        save(ax, args.figures, "heated_plate")


if __name__ == "__main__":
    main()
