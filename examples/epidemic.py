"""Control an SEIR epidemic with the least isolation, as in the paper's second case study.

The infected fraction must stay below 2% for a fraction alpha of the 200 days.
"""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
from common import compare, parser_for, save

import cvxevent as ce

INFECTION, RECOVERY, INCUBATION = 0.727, 0.303, 0.3
CAPACITY = 0.02
EARLY_DAYS = [0.001, 0.002, 0.004, 0.008, 0.02, 0.04, 0.08, 0.2, 0.4, 0.8]


def build(alpha=0.9, infection=INFECTION, points=101):
    time = ce.Interval.from_points(np.union1d(np.linspace(0, 200, points), EARLY_DAYS))
    s, e, i, r = (time.variable(bounds=[0, 1], name=name) for name in "seir")
    u = time.variable(bounds=[0, 0.8], name="u", value=np.full(time.size, 0.5))

    exposures = infection * cp.multiply(1 - u, cp.multiply(s, i))
    dynamics = [
        time.ode(s, -exposures),
        time.ode(e, exposures - INCUBATION * e),
        time.ode(i, INCUBATION * e - RECOVERY * i),
        time.ode(r, RECOVERY * i),
        s[0] == 1 - 1e-5, e[0] == 1e-5, i[0] == 0, r[0] == 0,
    ]  # fmt: skip
    event = ce.EventConstraint(i <= CAPACITY, time, alpha, name="hospitals cope")

    problem = cp.Problem(cp.Minimize(time.integral(u)), [*dynamics, event])
    return SimpleNamespace(problem=problem, event=event, domain=time, state=i, control=u)


def main(argv=None):
    args = parser_for(__doc__, alpha=0.9).parse_args(argv)
    solved = compare(lambda: build(args.alpha), args.methods, args.time_limit)
    if args.figures and solved:
        import matplotlib.pyplot as plt

        model, result = next(iter(solved.values()))
        _, (top, middle, bottom) = plt.subplots(3, figsize=(6.4, 6.4), layout="constrained")
        ce.plot.trajectory(model.event, model.state, ax=top, limit=CAPACITY)
        ce.plot.trajectory(model.event, model.control, ax=middle)
        ce.plot.convergence(result, ax=bottom)
        top.set(ylabel="infected", title=f"Epidemic control, alpha = {args.alpha}")
        middle.set(xlabel="day", ylabel="isolation")
        save(top, args.figures, "epidemic")


if __name__ == "__main__":
    main()
