"""Shops, landings and strips, against CP-SAT with its global constraints and with subsolvers chosen
for each.
"""

from itertools import combinations, pairwise

import cvxpy as cp
import numpy as np

import cvxevent as ce
from benchmarks.peers.base import GAP, Found, Race


class OnCpSat(Race):
    peer, imports, subsolvers = "CP-SAT", ("ortools.sat.python.cp_model",), ()

    def theirs(self, limit):
        from ortools.sat.python import cp_model

        model, solver = cp_model.CpModel(), cp_model.CpSolver()
        model.minimize(self.fill(model))
        settings = solver.parameters
        settings.num_workers = 2
        settings.max_time_in_seconds = limit
        settings.relative_gap_limit = GAP
        settings.subsolvers.extend(self.subsolvers)
        settings.num_full_subsolvers = len(self.subsolvers)
        status = solver.solve(model)
        value = solver.objective_value if status in (cp_model.OPTIMAL, cp_model.FEASIBLE) else None
        return Found(value, status == cp_model.OPTIMAL, solver.best_objective_bound)


class JobShop(OnCpSat):
    """Step k of job j takes `lengths[j, k]` on machine `machines[j, k]`."""

    subsolvers = ("no_lp",)

    def __init__(self, machines, lengths):
        self.machines, self.lengths = machines, lengths

    @classmethod
    def drawn(cls, seed, size=10):
        rng = np.random.default_rng(seed)
        return cls(
            rng.permuted(np.tile(np.arange(size), (size, 1)), axis=1),
            rng.integers(1, 100, (size, size)),
        )

    @classmethod
    def read(cls, path):
        """The OR-Library's format: the size, and then a line of machines and lengths for each
        job.
        """
        lines = [
            line.split()
            for line in path.read_text().splitlines()
            if line.strip() and line[0] != "#"
        ]
        steps = np.array(lines[1:], dtype=int)
        return cls(steps[:, ::2], steps[:, 1::2])

    def ours(self):
        start = cp.Variable(self.lengths.shape, nonneg=True)
        end = start + self.lengths
        machines = self.machines.ravel()
        i, j = np.nonzero(np.triu(machines[:, None] == machines, 1))
        starts, ends = start.flatten("C"), end.flatten("C")
        one_at_a_time = ce.EventConstraint(
            ce.any_of(ends[i] <= starts[j], ends[j] <= starts[i], each=True)
        )
        return cp.Problem(cp.Minimize(cp.max(end)), [end[:, :-1] <= start[:, 1:], one_at_a_time])

    def fill(self, model):
        horizon = int(self.lengths.sum())
        makespan, on_machine = model.new_int_var(0, horizon, ""), {}
        for machines, lengths in zip(self.machines.tolist(), self.lengths.tolist(), strict=True):
            starts = [model.new_int_var(0, horizon, "") for _ in lengths]
            for (start, following), machine, length in zip(
                pairwise([*starts, makespan]), machines, lengths, strict=True
            ):
                model.add(start + length <= following)
                on_machine.setdefault(machine, []).append(
                    model.new_fixed_size_interval_var(start, length, "")
                )
        for tasks in on_machine.values():
            model.add_no_overlap(tasks)
        return makespan


class Landings(OnCpSat):
    """Each row of `planes` is the earliest time, a target, the latest, and the prices of earliness
    and lateness.
    """

    subsolvers = ("max_lp", "core")

    def __init__(self, planes, gaps):
        self.planes, self.gaps = planes, gaps

    @classmethod
    def drawn(cls, seed, count=25):
        rng = np.random.default_rng(seed)
        target, is_heavy = rng.integers(100, 100 + 11 * count, count), rng.random(count) < 0.4
        price = np.where(is_heavy, 30, 10)
        gaps = np.where(is_heavy[:, None] == is_heavy, np.where(is_heavy, 8, 3), 15)
        return cls(np.column_stack([target - 25, target, target + 400, price, price]), gaps)

    @classmethod
    def read(cls, path):
        """The OR-Library's format."""
        count, _, *numbers = map(float, path.read_text().split())
        planes = np.reshape(numbers, (int(count), -1))
        return cls(planes[:, 1:6], planes[:, 6:].astype(int))

    def ours(self):
        opens, target, closes, early, late = self.planes.T
        time = cp.Variable(len(target), bounds=[opens, closes])
        (i, j) = np.triu_indices(len(target), 1)
        spaced = ce.any_of(
            time[j] - time[i] >= self.gaps[i, j], time[i] - time[j] >= self.gaps[j, i], each=True
        )
        cost = early @ cp.pos(target - time) + late @ cp.pos(time - target)
        return cp.Problem(cp.Minimize(cost), [ce.EventConstraint(spaced)])

    def fill(self, model):
        times, costs = [], []
        for opens, target, closes, early, late in self.planes.tolist():
            ahead, behind = (
                model.new_int_var(0, int(room), "") for room in (target - opens, closes - target)
            )
            times.append(model.new_int_var(int(opens), int(closes), ""))
            model.add(times[-1] + ahead - behind == int(target))
            costs.append(early * ahead + late * behind)
        for i, j in combinations(range(len(times)), 2):
            is_first = model.new_bool_var("")
            model.add(times[j] - times[i] >= int(self.gaps[i, j])).only_enforce_if(is_first)
            model.add(times[i] - times[j] >= int(self.gaps[j, i])).only_enforce_if(~is_first)
        return sum(costs)


class Strip(OnCpSat):
    def __init__(self, seed, count=11, height=10):
        self.sides = np.random.default_rng(seed).integers(2, 9, (count, 2))
        self.room = np.array([self.sides[:, 0].sum(), height]) - self.sides

    def ours(self):
        corner = cp.Variable(self.sides.shape, bounds=[0, self.room])
        (i, j) = np.triu_indices(len(self.sides), 1)
        far = corner + self.sides
        ways = [far[a, axis] <= corner[b, axis] for axis in (0, 1) for a, b in ((i, j), (j, i))]
        return cp.Problem(
            cp.Minimize(cp.max(far[:, 0])), [ce.EventConstraint(ce.any_of(*ways, each=True))]
        )

    def fill(self, model):
        length, spans = model.new_int_var(0, int(self.sides[:, 0].sum()), ""), ([], [])
        for room, sides in zip(self.room.tolist(), self.sides.tolist(), strict=True):
            corner = [model.new_int_var(0, most, "") for most in room]
            model.add(corner[0] + sides[0] <= length)
            for axis in (0, 1):
                spans[axis].append(model.new_fixed_size_interval_var(corner[axis], sides[axis], ""))
        model.add_no_overlap_2d(*spans)
        return length
