import sys

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from models import quantile_model

import cvxevent as ce


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


def test_frontier_marks_what_is_not_proved(ax):
    problem = quantile_model().problem
    assert ce.plot.frontier(ce.pareto(problem, [0.9, 0.5]), ax) is ax
    assert ax.lines[0].get_xydata().tolist() == [[0.5, 10], [0.9, 18]] and ax.get_legend() is None
    ce.plot.frontier(ce.pareto(problem, [0.9, 0.5], method="cvar"), ax)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["not proved"]


def test_trajectory_shades_the_violated_time(ax):
    time = ce.Interval(0, 10, 11)
    x = time.variable(value=np.array([0, 0, 0, 2, 2, 0, 0, 0, 0, 0, 2.0]))
    assert ce.plot.trajectory(ce.EventConstraint(x <= 1, time, 0.5), x, ax, limit=1) is ax
    assert [(patch.get_x(), patch.get_width()) for patch in ax.patches] == [(2.5, 2), (9.5, 0.5)]


def test_field_outlines_the_violated_area(ax):
    plane = ce.Product(ce.Interval(0, 4, 41), ce.Interval(0, 2, 31))
    distance = plane.variable(value=np.hypot(*(plane.points - [3, 1]).T))
    assert ce.plot.field(ce.EventConstraint(distance >= 0.5, plane, 0.5), distance, ax) is ax
    outline = ax.collections[-1].get_paths()[0].vertices
    assert np.hypot(*(outline - [3, 1]).T) == pytest.approx(0.5, abs=0.06)
    with pytest.raises(ce.EventError, match="field"):
        ce.plot.trajectory(ce.EventConstraint(distance >= 0.5, plane, 0.5), distance)


def test_convergence_ends_at_the_answer(ax):
    model = quantile_model()
    result = ce.solve(cp.Problem(cp.Maximize(-model.x), [model.event]), "search")
    assert ce.plot.convergence(result, ax).lines[1].get_ydata()[-1] == result.value


def test_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    monkeypatch.delitem(sys.modules, "cvxevent.plot", raising=False)
    with pytest.raises(ce.EventError, match=r"cvxevent\[plot\]"):
        __import__("cvxevent.plot")
