"""Data as people have it: names, matrices, Parameters and dates."""

import datetime

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cvxevent as ce
from cvxevent.expressions.layout import Layout
from cvxevent.expressions.linear import Lowering

TABLE = pd.DataFrame([[1, 5], [4, 2], [6, 6], [2, 1], [3, 3.0]], columns=["load", "wind"])


def test_named_columns_are_matched_by_name():
    samples, x = ce.Samples(TABLE), cp.Variable(bounds=[-9, 9])
    problem = cp.Problem(
        cp.Minimize(x), [ce.EventConstraint(samples["load"] - samples["wind"] <= x, samples, 0.8)]
    )
    assert ce.solve(problem).value == pytest.approx(1)
    assert samples[["wind", "load"]].value.tolist() == TABLE[["wind", "load"]].to_numpy().tolist()
    for fresh in (
        ce.Samples(TABLE[["wind", "load"]]),
        TABLE.assign(site="north")[["site", "wind", "load"]],
    ):
        check = ce.validate(problem, fresh)
        assert check.coverage == pytest.approx(0.8) and "samples['load']" in str(check)
    with pytest.raises(ce.EventError, match=r"lack the columns \['wind'\]"):
        ce.validate(problem, TABLE.rename(columns={"wind": "sun"}))
    with pytest.raises(KeyError, match="no column named 'sun'"):
        samples["sun"]


@pytest.mark.parametrize(
    ("column", "kind"), [(pd.date_range("2030", periods=5), "dates"), (list("abcde"), "text")]
)
def test_a_column_of_labels_is_named(column, kind):
    with pytest.raises(
        ce.EventError, match=rf"{kind}.* in column 'label'.*drop\(columns='label'\)"
    ):
        ce.Samples(TABLE.assign(label=column))


def test_samples_in_a_parameter_change_between_solves():
    data, x = cp.Parameter(5), cp.Variable(bounds=[0, 100])
    samples = ce.Samples(data)
    problem = cp.Problem(cp.Minimize(x), [ce.EventConstraint(samples.expr <= x, samples, 0.8)])
    for factor in (1, 10):
        data.value = factor * np.arange(1.0, 6)
        assert [problem.solve(), ce.solve(problem).value] == pytest.approx([4 * factor] * 2)
        assert (
            ce.Product(ce.Interval(0, 1, 2), samples).points[:5, 1].tolist() == data.value.tolist()
        )
    assert ce.validate(problem, [10, 50]).coverage == 0.5


def test_a_matrix_per_sample_is_its_flattened_form():
    data, x = np.random.default_rng(0).uniform(1, 2, (12, 2, 3)), cp.Variable(3, bounds=[0, 1])
    cube, flat = ce.Samples(data), ce.Samples(data.reshape(12, 6))
    events = [cube.expr @ x <= 2, [flat.expr[:, :3] @ x <= 2, flat.expr[:, 3:] @ x <= 2]]
    values = []
    for event, samples in zip(events, (cube, flat), strict=True):
        problem = cp.Problem(cp.Maximize(cp.sum(x)), [ce.EventConstraint(event, samples, 0.75)])
        values.append(
            (ce.solve(problem).value, ce.validate(problem, samples.points * 1.01).coverage)
        )
    assert values[0] == pytest.approx(values[1])


@pytest.mark.parametrize(
    ("shape", "write"),
    [
        ((3, 1), lambda x, r: r((5, 4, 3)) @ x),
        ((1, 4), lambda x, r: x @ r((5, 4, 3))),
        ((5, 3, 2), lambda x, r: r((4, 3)) @ x),
        ((5, 3, 2), lambda x, r: x @ r((5, 2, 4))),
        ((2, 3), lambda x, r: cp.kron(r((3, 2)), x)),
        ((2, 3), lambda x, r: cp.kron(x, r((3, 2)))),
        ((5,), lambda x, r: cp.convolve(r(3), x)),
        ((3, 3), lambda x, r: cp.trace(x)),
        ((2, 3, 4), lambda x, r: cp.cumsum(x, axis=1)),
        ((2, 3), lambda x, r: cp.cumsum(x, axis=None)),
    ],
)
def test_affine_atoms_are_lowered_to_their_values(shape, write):
    random = np.random.default_rng(0).random
    x = cp.Variable(shape, value=random(shape))
    expr = write(x, random)
    matrix, offset = Layout([x]).stack([Lowering().lower(expr)])
    assert matrix @ x.value.ravel(order="F") + offset == pytest.approx(
        np.ravel(expr.value, order="F")
    )


def test_datetime_grids_count_elapsed_time():
    spring = pd.date_range("2030-03-31", periods=4, freq="h", tz="Europe/Paris")
    assert ce.Interval.from_points(spring, unit="min").points.tolist() == [0, 60, 120, 180]
    assert ce.Interval.from_points(spring - spring[0], unit="h").points.tolist() == [0, 1, 2, 3]
    assert ce.Interval.from_points(
        [datetime.date(2030, 1, d) for d in (1, 8)], unit="d"
    ).points.tolist() == [0, 7]
    with pytest.raises(ce.EventError, match="Unknown unit"):
        ce.Interval.from_points(spring, unit="month")


def test_dates_need_a_unit_wherever_it_matters():
    days = pd.date_range("2030-01-01", periods=3)
    grid, ones = ce.Interval.from_points(days), np.ones(3)
    x = grid.variable(bounds=[0, 9])
    assert (
        ce.solve(
            cp.Problem(cp.Minimize(grid.expect(x)), [ce.EventConstraint(x >= 4, grid, 0.75)])
        ).value
        == 3
    )
    both = ce.Product(grid, ce.Samples([1]))
    for call in [
        lambda: grid.points,
        lambda: grid.expr,
        lambda: grid.integral(ones),
        lambda: grid.diff(ones),
        lambda: grid.ode(x, x),
        lambda: both.integral(ones),
        lambda: both.laplacian(ones),
        lambda: both.points,
        lambda: ce.Interval.from_points(days, density=np.exp),
    ]:
        with pytest.raises(ce.EventError, match='unit="h"'):
            call()


@pytest.mark.parametrize(
    ("times", "words"),
    [
        (["2030-01-01", "2030-01-02"], "text.*to_datetime"),
        (pd.Series(["2030-01-01", "2030-01-02"]), "text.*to_datetime"),
        (pd.to_datetime(["2030-01-01", None, "2030-01-03"]), "empty row, row 1"),
        ([datetime.date(2030, 1, 1), None], "empty row, row 1"),
        (
            [pd.Timestamp("2030-01-01", tz="Europe/Paris"), pd.Timestamp("2030-01-02")],
            "mixed time zones",
        ),
        ([pd.Timestamp("2030-01-01"), pd.Timestamp("2030-01-02", tz="UTC")], "mixed time zones"),
        (
            [pd.Timestamp("2030-01-01", tz="Europe/Paris"), pd.Timestamp("2030-01-02", tz="UTC")],
            "mixed time zones",
        ),
        (pd.to_datetime(["2030-01-02", "2030-01-01"]), r"\(2030-01-01\) follows 2030-01-02"),
    ],
)
def test_times_that_cannot_be_read(times, words):
    with pytest.raises(ce.EventError, match=words):
        ce.Interval.from_points(times, unit="h")


@pytest.mark.parametrize("n", [1, 3, 50])
def test_a_law_with_a_mean_for_each_column(n):
    for law in (stats.norm([0, 100, 200], 1), stats.poisson(0.1, loc=[0, 100, 200])):
        points = ce.Samples.draw(law, n, seed=0).points
        assert points.shape == (n, 3) and np.abs(points - [0, 100, 200]).max() < 5


def test_means_over_one_factor_and_lifted_trajectories():
    paths, day = ce.Samples([[1, 2, 3], [5, 5, 8]], [3, 1]), ce.Interval(0, 2, 3)
    both = ce.Product(day, paths)
    lifted = both.lift(paths.expr, (1, 0))
    assert both.reshape(lifted).tolist() == paths.points.T.tolist()
    assert both.expect(lifted, axis=1).value == pytest.approx([2, 2.75, 4.25])
    assert both.integral(lifted.value, axis=0) == pytest.approx([4, 11.5])
