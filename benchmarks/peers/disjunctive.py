"""Disjunctive designs with curves, against Pyomo.GDP's big-M transformation on SCIP."""

from itertools import combinations, product

import cvxpy as cp
import numpy as np

import cvxevent as ce
from benchmarks.peers.base import GAP, Found, Race


class OnPyomo(Race):
    peer, imports = "Pyomo.GDP on SCIP", ("pyomo.environ", "pyomo.gdp", "pyscipopt")

    def theirs(self, limit):
        import pyomo.environ as pyo
        from pyomo.contrib.solver.common.factory import SolverFactory
        from pyomo.gdp import Disjunction

        model = pyo.ConcreteModel()
        model.x, model.rules = pyo.VarList(), pyo.ConstraintList()

        def variable(lo, hi):
            added = model.x.add()
            added.bounds = float(lo), float(hi)
            return added

        cost, rules, choices = self.fill(variable)
        for rule in rules:
            model.rules.add(rule)
        model.cost = pyo.Objective(expr=cost)
        model.choices = Disjunction(range(len(choices)), rule=lambda _, k: choices[k])
        pyo.TransformationFactory("gdp.bigm").apply_to(model)
        options = {"load_solutions": False, "raise_exception_on_nonoptimal_result": False}
        found = SolverFactory("scip_direct").solve(model, time_limit=limit, rel_gap=GAP, **options)
        value, bound = found.incumbent_objective, found.objective_bound
        return Found(value, value is not None and value - bound <= 1.01 * GAP * abs(value), bound)


class Layout(OnPyomo):
    """Units that may not overlap, each on one of three round pads, with the least piping (after
    Sawaya 2006).
    """

    def __init__(self, seed, count=5):
        rng = np.random.default_rng(seed)
        self.halves = rng.uniform(1.5, 3.5, (count, 2))
        self.prices = rng.uniform(50, 300, count * (count - 1) // 2)
        self.pads = np.column_stack(
            [[10, 30, 50], rng.uniform(10, 50, 3), rng.uniform(6, 7.5, 3)]
        ).tolist()
        self.corners = list(product((-1, 1), repeat=2))

    def ours(self):
        centre = cp.Variable(self.halves.shape, bounds=[0, 60])
        (i, j) = np.triu_indices(len(self.halves), 1)
        offsets, needed = centre[i] - centre[j], self.halves[i] + self.halves[j]
        clear = ce.any_of(
            *(s * offsets[:, k] >= needed[:, k] for k in (0, 1) for s in (-1, 1)), each=True
        )

        def on(x, y, radius):
            corners = (
                centre + self.halves * corner - np.array([[x, y]]) for corner in self.corners
            )
            return ce.all_of(
                *(cp.sum(cp.square(corner), axis=1) <= radius**2 for corner in corners), each=True
            )

        placed = ce.any_of(*(on(*pad) for pad in self.pads), each=True)
        rules = [ce.EventConstraint(clear), ce.EventConstraint(placed)]
        return cp.Problem(cp.Minimize(cp.sum(self.prices @ cp.abs(offsets))), rules)

    def fill(self, variable):
        centres = [(variable(0, 60), variable(0, 60)) for _ in self.halves]
        halves = self.halves.tolist()
        cost, rules, choices = 0, [], []
        for price, (i, j) in zip(
            self.prices.tolist(), combinations(range(len(halves)), 2), strict=True
        ):
            ways = []
            for k in (0, 1):
                offset, pipe = centres[i][k] - centres[j][k], variable(0, 60)
                cost += price * pipe
                rules += [pipe >= offset, pipe >= -offset]
                ways += [[sign * offset >= halves[i][k] + halves[j][k]] for sign in (-1, 1)]
            choices.append(ways)
        for (x, y), (across, up) in zip(centres, halves, strict=True):
            corners = [(x + a * across, y + b * up) for a, b in self.corners]
            choices.append(
                [[(u - a) ** 2 + (v - b) ** 2 <= r**2 for u, v in corners] for a, b, r in self.pads]
            )
        return cost, rules, choices


class Pools(OnPyomo):
    """Blend feeds in pools to meet limits on sulphur (after Haverly 1978).

    A pipe in use has a fee and a least flow.
    """

    def __init__(self, seed, feeds=6, pools=3, products=4):
        rng = np.random.default_rng(seed)
        self.sulphur = np.sort(rng.uniform(0.5, 4, feeds))
        self.limits = np.sort(rng.uniform(1, 3, products))
        self.costs, self.prices = 16 - 3 * self.sulphur + rng.random(feeds), 19 - 3 * self.limits
        self.pools, self.fee = pools, 25

    def ours(self):
        into = cp.Variable((len(self.sulphur), self.pools), bounds=[0, 60])
        out = cp.Variable((self.pools, len(self.limits)), bounds=[0, 60])
        quality = cp.Variable(self.pools, bounds=[0, 4])
        fees = cp.Variable(into.shape, bounds=[0, self.fee])
        used = ce.all_of(into >= 15, fees >= self.fee, each=True)
        rules = [
            cp.sum(into, axis=0) == cp.sum(out, axis=1),
            self.sulphur @ into == cp.multiply(quality, cp.sum(out, axis=1)),
            quality @ out <= cp.multiply(self.limits, cp.sum(out, axis=0)),
            cp.sum(into, axis=1) <= 60,
            cp.sum(out, axis=0) <= 70,
            ce.EventConstraint(ce.any_of(into <= 0, used, each=True)),
        ]
        return cp.Problem(
            cp.Minimize(cp.sum(self.costs @ into) + cp.sum(fees) - cp.sum(out @ self.prices)), rules
        )

    def fill(self, variable):
        def table(rows, columns, most):
            return np.array(
                [[variable(0, most) for _ in range(columns)] for _ in range(rows)], dtype=object
            )

        into, fees = (table(len(self.sulphur), self.pools, most) for most in (60, self.fee))
        out, (quality,) = table(self.pools, len(self.limits), 60), table(1, self.pools, 4)
        zero = [
            *into.sum(axis=0) - out.sum(axis=1),
            *self.sulphur @ into - quality * out.sum(axis=1),
        ]
        under = [
            *quality @ out - self.limits * out.sum(axis=0),
            *into.sum(axis=1) - 60,
            *out.sum(axis=0) - 70,
        ]
        choices = [
            [[flow <= 0], [flow >= 15, fee >= self.fee]]
            for flow, fee in zip(into.flat, fees.flat, strict=True)
        ]
        cost = (self.costs @ into).sum() + fees.sum() - (out @ self.prices).sum()
        return cost, [*(e == 0 for e in zero), *(e <= 0 for e in under)], choices
