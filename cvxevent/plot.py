"""Pictures of results. Each function draws on `ax`, or on new Axes, and returns them."""

from itertools import pairwise
from typing import Any

import cvxpy as cp
import numpy as np

from cvxevent.analysis.calibrate import Calibration, rungs_of
from cvxevent.analysis.pareto import Frontier
from cvxevent.constraint import EventConstraint
from cvxevent.domains import Domain, Interval
from cvxevent.domains.base import factors_of, raw_points
from cvxevent.domains.interval import ticks
from cvxevent.errors import BadType, BadValue, MissingExtra
from cvxevent.events.circuit import Circuit
from cvxevent.events.normal_form import Graph
from cvxevent.expressions.point import Point
from cvxevent.expressions.trees import show
from cvxevent.result import Result
from cvxevent.statement import domain_of, requirement_of

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
except ImportError:
    raise MissingExtra.of("cvxevent.plot", "plot", "matplotlib") from None

__all__ = ["calibration", "convergence", "field", "frontier", "trajectory"]

_VIOLATED = "tab:red"


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _domain(event: EventConstraint) -> Domain:
    if not isinstance(event, EventConstraint):
        raise BadType(
            f"The first argument must be the EventConstraint, not {type(event).__name__}."
        )
    return domain_of(event)


def _failing(event: EventConstraint) -> np.ndarray:
    return np.asarray(~event.satisfied.reshape(domain_of(event).size, -1).all(axis=1))


def frontier(frontier: Frontier, ax: Axes | None = None, **style: Any) -> Axes:
    """The cost against alpha.

    Points that are not proved optimal are hollow, with a bar to their bound.
    """
    ax = _axes(ax)
    order = np.argsort(frontier.alphas)
    style = {"marker": "o", "markersize": 4, **style}
    (line,) = ax.plot(frontier.alphas[order], frontier.values[order], **style)
    for alpha, result in zip(frontier.alphas, frontier.results, strict=True):
        if result.status == "feasible" and result.value is not None:
            ax.plot(
                alpha, result.value, "o", color=line.get_color(), markerfacecolor="white", zorder=3
            )
            if result.bound is not None:
                ax.vlines(
                    alpha,
                    result.bound,
                    result.value,
                    color=line.get_color(),
                    linewidth=1,
                    alpha=0.6,
                )
    if (
        any(r.status == "feasible" for r in frontier.results)
        and "not proved" not in ax.get_legend_handles_labels()[1]
    ):
        ax.plot([], [], "o", color="grey", markerfacecolor="white", label="not proved")
    entries = sorted(
        zip(*ax.get_legend_handles_labels(), strict=True),
        key=lambda entry: entry[1] == "not proved",
    )
    if entries:
        ax.legend(*zip(*entries, strict=True))
    ax.set(xlabel="alpha", ylabel="objective")
    return ax


def calibration(calibration: Calibration, ax: Axes | None = None) -> Axes:
    """Each tested design's held-out coverage against its cost, with a bar down to what that
    certifies.
    """
    if not isinstance(calibration, Calibration):
        raise BadType(
            "The first argument must be the result of ce.calibrate, not "
            f"{type(calibration).__name__}."
        )
    ax = _axes(ax)
    alpha, rungs = rungs_of(calibration)
    for label, colour, passed in (
        ("certified", "tab:blue", True),
        ("not certified", _VIOLATED, False),
    ):
        shown = [rung for rung in rungs if (rung.lower >= alpha).all() == passed]
        if shown:
            values, coverages, lowers = np.hstack(
                [np.broadcast_arrays(r.value, r.coverage, r.lower) for r in shown]
            )
            ax.errorbar(
                values,
                coverages,
                [coverages - lowers, 0 * lowers],
                fmt="o",
                color=colour,
                label=label,
            )
    if (
        calibration.result is not None
        and calibration.result.value is not None
        and calibration.coverage is not None
    ):
        ax.plot(
            np.full(len(alpha), calibration.result.value),
            np.ravel(calibration.coverage),
            "k*",
            markersize=14,
            zorder=3,
            label="chosen",
        )
    for index, level in enumerate(np.unique(alpha)):
        ax.axhline(
            level, color="black", linestyle="--", linewidth=1, label=None if index else "alpha"
        )
    ax.set(xlabel="objective", ylabel="held-out coverage")
    ax.legend()
    return ax


def _over_time(event: EventConstraint, values: Any) -> tuple[Domain, np.ndarray, np.ndarray | None]:
    """The domain that the values are over, where the event fails on it, and under `throughout`
    where its lines do.
    """
    domain = _domain(event)
    requirement = requirement_of(event)
    length = (values.shape if isinstance(values, cp.Expression) else np.shape(values))[:1]
    for inner, product in reversed(requirement.graph.parts_along()):
        if length == (product.size,) != (domain.size,):
            graph = Graph(inner, product)
            circuit = Circuit(graph, graph.roots, requirement.circuit.tolerances.on(graph))
            known = Point.held_by(requirement.variables).known()
            return product, circuit.violation(circuit.excess(known)) > 0, _failing(event)
    return domain, _failing(event), None


def trajectory(
    event: EventConstraint, values: Any, ax: Axes | None = None, *, limit: Any = None, **style: Any
) -> Axes:
    """An expression or array over time, with the time at which the event fails shaded.

    On a product of time and samples there is one line per sample, and the shade is darker where
    more of them fail. Under `throughout`, the samples that fail are red. `limit` draws a dashed
    line at each value given.
    """
    domain, failed, failed_lines = _over_time(event, values)
    grids = [
        (axis, factor)
        for axis, factor in enumerate(factors_of(domain))
        if isinstance(factor, Interval)
    ]
    if len(grids) != 1:
        raise BadValue(
            f"trajectory() needs a domain with exactly one Interval, not {domain!r}. For two, use "
            "field()."
        )
    axis = grids[0][0]
    time, label = ticks(grids[0][1])

    def by_time(table: Any) -> np.ndarray:
        return np.moveaxis(domain.reshape(table), axis, 0).reshape(len(time), -1)

    lines = by_time(values)
    failing = by_time(failed).mean(axis=1)
    ax = _axes(ax)
    if domain.size > len(time):
        style = {"color": "tab:blue", "linewidth": 0.7, **style}
    drawn = ax.plot(time, lines, **style)
    if failed_lines is not None and len(failed_lines) * len(time) == domain.size:
        for index in np.flatnonzero(np.repeat(failed_lines, len(drawn) // len(failed_lines))):
            drawn[index].set_color(_VIOLATED)
    places = np.asarray(drawn[0].get_xdata(orig=False), dtype=float)
    edges = np.concatenate([places[:1], (places[1:] + places[:-1]) / 2, places[-1:]])
    changes = np.flatnonzero(np.diff(failing, prepend=-1, append=-1))
    for first, last in pairwise(changes):
        if failing[first]:
            ax.axvspan(
                edges[first],
                edges[last],
                color=_VIOLATED,
                alpha=0.05 + 0.2 * failing[first],
                linewidth=0,
            )
    for level in np.atleast_1d([] if limit is None else limit):
        ax.axhline(level, color="black", linestyle="--", linewidth=1)
    ax.set_xlim(places[0], places[-1])
    name = show(values, 40) if isinstance(values, cp.Expression) else "value"
    ax.set(xlabel=ax.get_xlabel() or label, ylabel=ax.get_ylabel() or name)
    return ax


def field(event: EventConstraint, values: Any, ax: Axes | None = None, **style: Any) -> Axes:
    """An expression or array over a product of two Intervals, with the area where the event fails
    outlined.
    """
    domain = _domain(event)
    factors = factors_of(domain)
    if len(factors) != 2 or not all(isinstance(factor, Interval) for factor in factors):
        raise BadValue(
            f"field() needs a Product of two Intervals, not {domain!r}. For one, use trajectory()."
        )
    x, y = map(raw_points, factors)
    table = domain.reshape(values).reshape(domain.shape).T
    failing = domain.reshape(_failing(event)).T
    ax = _axes(ax)
    ax.figure.colorbar(ax.pcolormesh(x, y, table, **({"shading": "nearest"} | style)), ax=ax)
    if failing.any() and not failing.all():
        ax.contour(x, y, failing.astype(float), levels=[0.5], colors=_VIOLATED, linewidths=1.2)
    ax.set_aspect("equal" if 0.2 < np.ptp(x) / np.ptp(y) < 5 else "auto")
    return ax


def convergence(result: Result, ax: Axes | None = None) -> Axes:
    """The objective of each inner solve, the best feasible one so far, and the bound."""
    ax = _axes(ax)
    steps = np.arange(1, len(result.history) + 1)
    values = np.array([step.value for step in result.history], dtype=float)
    bounds = np.array([step.bound for step in result.history], dtype=float)
    feasible = np.where([step.feasible for step in result.history], values, np.nan)
    ax.plot(steps, values, ".", color="grey", label="inner solves")
    if np.isfinite(feasible).any():
        # The answer is the best feasible value, which tells whether the objective is maximised.
        best = np.fmax if result.value == np.nanmax(feasible) else np.fmin
        ax.step(steps, best.accumulate(feasible), where="post", label="best feasible")
    if np.isfinite(bounds).any():
        ax.step(steps, bounds, where="post", linestyle="--", label="bound")
    ax.set(xlabel="solve", ylabel="objective")
    ax.legend()
    return ax
