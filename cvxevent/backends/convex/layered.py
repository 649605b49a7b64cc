"""Keep the cones of a convex model compiled from one solve to the next."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.backends.base import MOST_PARAMETERS, Shelf, Task
from cvxevent.backends.compiled import Compiled
from cvxevent.backends.convex.compile import ConicSource, MatrixSource, finished
from cvxevent.backends.convex.form import Answer, StandardForm
from cvxevent.backends.convex.skeleton import Bone, Skeleton
from cvxevent.expressions.dpp import as_dpp
from cvxevent.expressions.leaves import is_structured
from cvxevent.expressions.trees import parameters_of, selection


class _Core:
    """Bones as CVXPY compiles them. It has no `source` if a whole one cannot be made DPP, or is too large."""

    def __init__(self, bones: list[Bone]) -> None:
        self._bones, built = bones, [bone.on_ports() for bone in bones]  # Their keys are good only while they live.
        self.items, self.ports = [item for item, _ in built], [port for _, ports in built for port in ports]
        respelled = [(item, []) if item.is_dcp(dpp=True) else as_dpp(item) for item in self.items]
        parts = [part for item, links in respelled for part in (item, *links)]
        costs = [part for part in parts if isinstance(part, cp.Expression)]
        task = Task(sum(costs, cp.Constant(0.0)), [part for part in parts if isinstance(part, cp.Constraint)])
        parameters = parameters_of(task.objective, *task.constraints)
        entries = sum(leaf.size for leaf in (*parameters, *filter(is_structured, task.variables)))
        pays = entries <= MOST_PARAMETERS and task.as_problem().is_dpp()
        self._source = ConicSource(task, is_parametric=True) if pays else None
        self._is_stale, self._varies = False, bool(parameters)

    def source(self) -> ConicSource | None:
        """At the present values of the Parameters."""
        if self._source is not None and self._is_stale:
            self._source.refresh()
        self._is_stale = self._varies
        return self._source


class LayeredSource:
    """A task's skeleton, which CVXPY compiles once, with the present numbers put in at its ports.

    The columns are those of the flesh and then the skeleton's inner ones. The rows are the skeleton's, the bounds of
    its ports, and those of the flesh.
    """

    def __init__(self, task: Task, bones: list[Bone], core: _Core, source: ConicSource, flesh: Compiled) -> None:
        self._core, self._flesh, self._inner = source, flesh, (inner := source.form)
        pairs = zip(core.items, bones, strict=True)
        self._ids = {item.id: bone.node.id for item, bone in pairs if isinstance(item, cp.Constraint)}
        self.variables = task.variables
        self.spans = {id(v): flesh.layout.span(v) for v in self.variables if not is_structured(v)}
        outer, height = MatrixSource(flesh).form, flesh.n_fixed + sum(expr.size for expr in task.switched)
        places = np.concatenate([np.zeros(0, dtype=int)] + [np.r_[source.spans[id(port)]] for port in core.ports])
        ports, first = np.unique(places, return_index=True)
        self._own = own = np.delete(np.arange(inner.n), ports)
        outer = outer.widened(n := outer.n + len(own))
        stacked = sp.vstack([outer.matrix[height + first], selection(np.arange(flesh.n, n), n)], format="csr")
        order = np.argsort(np.append(ports, own))
        self._map, self._shift = stacked[order], np.pad(-outer.hi[height + first], (0, len(own)))[order]

        upper, lower = (ports[np.isfinite(end[ports])] for end in (inner.ub, inner.lb))
        self._limits = selection(np.append(upper, lower), inner.n, np.repeat([1.0, -1.0], [len(upper), len(lower)]))
        inner = inner.with_rows(self._limits, np.append(inner.ub[upper], -inner.lb[lower]))
        moved, outer = inner.matrix @ self._shift, outer.only_rows(slice(height))
        for name in ("lb", "ub", "integer"):
            getattr(outer, name)[flesh.n :] = getattr(inner, name)[own]
        hessian, cones = outer.hessian, inner.cones
        if inner.hessian is not None:
            mapped = sp.csr_array(self._map.T @ inner.hessian @ self._map)
            hessian = mapped if hessian is None else hessian + mapped
        form = replace(
            outer,
            cost=outer.cost + self._map.T @ inner.slope(self._shift),
            constant=outer.constant + inner.value(self._shift),
            matrix=sp.vstack([self._through(inner.matrix), outer.matrix], format="csr"),
            lo=np.append(inner.lo - moved, outer.lo),
            hi=np.append(inner.hi - moved, outer.hi),
            hessian=hessian,
            cones=cones and replace(
                cones, matrix=self._through(cones.matrix), offset=cones.offset + cones.matrix @ self._shift
            ),
        )  # fmt: skip
        self.form = finished(form, task, self.spans)

    @staticmethod
    def of(task: Task, shelf: Shelf) -> "LayeredSource | None":
        """None if the skeleton cannot be kept."""
        bones = (skeleton := Skeleton(task)).bones
        core = shelf.get(tuple(bone.key for bone in bones), lambda: _Core(bones))
        if (source := core.source()) is None or any(id(port) not in source.spans for port in core.ports):
            return None
        flesh = Compiled(skeleton.flesh)
        is_flat = set(map(id, flesh.nonlinear)) <= set(map(id, skeleton.squares))
        has_all = all(id(v) in flesh.layout.starts or is_structured(v) for v in task.variables)
        return LayeredSource(task, bones, core, source, flesh) if is_flat and has_all else None

    def _through(self, matrix: sp.csr_array) -> sp.csr_array:
        return sp.csr_array(matrix @ self._map).sorted_indices()

    def load(self, x: Array) -> None:
        x = np.clip(x, self.form.lb, self.form.ub)
        self._core.load(self._map @ x + self._shift)
        self._flesh.load(x[: self._flesh.n])

    def duals(self, answer: Answer, form: StandardForm) -> dict[int, Array]:
        assert answer.of_rows is not None
        flesh, of_bounds = self._flesh, -form.reduced_costs(answer)
        ends = np.cumsum([len(self._inner.hi), self._limits.shape[0], flesh.n_fixed])
        _, of_limits, of_flesh, _ = np.split(answer.of_rows, ends)
        of_inner = self._limits.T @ of_limits
        of_inner[self._own] = of_bounds[flesh.n :]
        found = self._core.duals_from(replace(answer, x=self._map @ answer.x + self._shift), of_inner)
        of_cones = {self._ids[key]: value for key, value in found.items() if key in self._ids}
        return of_cones | flesh.duals(np.pad(of_flesh, (0, flesh.n_switched)), of_bounds[: flesh.n])
