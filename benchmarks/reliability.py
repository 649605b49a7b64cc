"""Reliability design against a SciPy loop on the smoothed quantile: python -m
benchmarks.reliability [CALL ...]
"""

import resource
import sys

import numpy as np
from scipy.optimize import brentq, minimize

import cvxevent as ce
from benchmarks import reliability_models
from benchmarks.timing import row, table, timed

CALLS = [
    "youn_choi()",
    "youn_choi(joint=True)",
    "cantilever()",
    "norms()",
    "norms(d=100)",
    "portfolio()",
]
CALLS += ["portfolio(assets=300)", "youn_choi(100_000)", "youn_choi(1_000_000)"]


class ByHand:
    """Five bands, a trust region, scaled rows and an exact stage, from the middle of the box.

    Gradients are differences on the few samples that matter.
    """

    def __init__(self, design):
        self.design = design
        self.lo = np.array(design.lo, float)
        self.hi = np.array(design.hi, float)
        self.tail = int((1 - design.alpha + 1e-9) * len(design.samples))

    def rows(self, event, x, points=slice(None)):
        samples = self.design.samples[points]
        return np.array([h(x, samples, np) for h in self.design.events[event]]) / self.scales[event]

    def slopes(self, event, x, points):
        """Variables × rows × points."""
        samples, rows = self.design.samples[points], self.design.events[event]
        here, *moved = (
            [h(y, samples, np) for h in rows] for y in [x, *(x + 1e-7 * np.eye(len(x)))]
        )
        return (np.array(moved) - np.array(here)) / 1e-7 / self.scales[event]

    def smoothed(self, event, x, width):
        table = self.rows(event, x)
        worst = table.max(axis=0)
        exact = np.partition(worst, -self.tail - 1)[-self.tail - 1]
        near = np.flatnonzero(worst > exact - 2 * width)

        def excess(level):
            y = np.clip((worst[near] - level) / width, -1, 1)
            return np.sum(0.5 + 15 / 16 * (y - 2 * y**3 / 3 + y**5 / 5)) - self.tail - 0.5

        level = brentq(excess, exact - width, exact + width)
        density = np.maximum(1 - ((worst[near] - level) / width) ** 2, 0) ** 2
        return (
            level,
            near[density > 0],
            density[density > 0] / density.sum(),
            table[:, near[density > 0]].argmax(axis=0),
        )

    def step(self, x, constraints, tolerance):
        shares, reach = self.design.shares, (self.hi - self.lo) / 5
        constraints = constraints + [{"type": "eq", "fun": lambda x: x[:shares].sum() - 1}] * bool(
            shares
        )
        bounds = list(
            zip(np.maximum(self.lo, x - reach), np.minimum(self.hi, x + reach), strict=True)
        )
        new = minimize(
            self.design.cost,
            x,
            (np,),
            "SLSQP",
            bounds=bounds,
            constraints=constraints,
            tol=tolerance,
        ).x
        return new, (np.abs(new - x) > 0.999 * reach).any()

    def band_row(self, event, x, share):
        top = np.argsort(self.rows(event, x).max(axis=0))[::-1]
        lengths = np.linalg.norm(
            self.slopes(event, x, top[self.tail : self.tail + 5]), axis=0
        ).mean(axis=1)
        self.scales[event] = self.scales[event] * lengths[:, None]
        worst = np.sort(self.rows(event, x).max(axis=0))[::-1]
        reach = max(round(share * self.tail), 1)
        width, last = (worst[self.tail - reach] - worst[self.tail + reach]) / 2, {}

        def value(x):
            level, *last["band"] = self.smoothed(event, x, width)
            return -level

        def gradient(x):
            points, shares, rows = last["band"]
            return -self.slopes(event, x, points)[:, rows, np.arange(len(points))] @ shares

        return {"type": "ineq", "fun": value, "jac": gradient}

    def exact(self, x):
        events = range(len(self.design.events))
        kept = [np.argsort(self.rows(e, x).max(axis=0))[: -self.tail] for e in events]
        carried = [np.zeros(0, dtype=int) for _ in events]
        for _ in range(20):
            rows = []
            for e in events:
                table = self.rows(e, x)[:, kept[e]]
                carried[e] = np.union1d(
                    carried[e], np.argpartition(table, -len(x) - 5, axis=None)[-len(x) - 5 :]
                )
                which, places = np.unravel_index(carried[e], table.shape)
                rows.append(self.exact_rows(e, kept[e][places], (which, np.arange(len(places)))))
            x = self.step(x, rows, 1e-10)[0]
            if all((self.rows(e, x).max(axis=0) > 1e-8).sum() <= self.tail for e in events):
                return self.design.cost(x, np)
        return np.inf

    def exact_rows(self, event, points, picked):
        return {
            "type": "ineq",
            "fun": lambda x: -self.rows(event, x, points)[picked],
            "jac": lambda x: -self.slopes(event, x, points)[:, *picked].T,
        }

    def solve(self):
        x, best, shares = (self.lo + self.hi) / 2, np.inf, self.design.shares
        x[:shares], self.scales = (
            1 / max(shares, 1),
            [np.ones((len(rows), 1)) for rows in self.design.events],
        )
        for share in 3.0 ** -np.arange(5):
            for _ in range(30):
                x, is_held = self.step(
                    x, [self.band_row(e, x, share) for e in range(len(self.scales))], 1e-6
                )
                if not is_held:
                    break
            best = min(best, self.exact(x))
        return best


def compare(call):
    design = eval(call, vars(reliability_models))
    problem = design.problem()
    ours, result = timed(lambda: ce.solve(problem, "search", time_limit=60))
    theirs, value = timed(ByHand(design).solve)
    row(f"`{call}`", result.value, value, f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.1f}")


if __name__ == "__main__":
    table("Minimised", "model", "value", "SciPy's value", "seconds", "SciPy's seconds", "ratio")
    for call in sys.argv[1:] or CALLS:
        compare(call)
    print(f"\nPeak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB")
