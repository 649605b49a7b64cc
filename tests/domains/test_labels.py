"""Data is read as its owner meant it, or refused by name."""

import datetime
import io

import cvxpy as cp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import cvxevent as ce
from cvxevent.domains.samples import like

pytestmark = pytest.mark.filterwarnings("error::cvxevent.EventWarning")
LOADS, ODDS = pd.Series({"a": 10, "b": 20, "c": 90}), pd.Series({"c": 0.7, "a": 0.1, "b": 0.2})
COV = pd.DataFrame([[1, 0.5], [0.5, 100]], index=["b", "a"], columns=["b", "a"])
CUBE = xr.DataArray(
    np.arange(24.0).reshape(4, 2, 3), dims=("day", "site", "hour"), coords={"site": ["a", "b"]}
)


@pytest.mark.parametrize("data", [LOADS, LOADS.to_frame(), xr.DataArray(LOADS)])
@pytest.mark.parametrize("weights", [ODDS, ODDS.to_frame(), xr.DataArray(ODDS)])
def test_weights_are_matched_by_label(data, weights):
    assert ce.Samples(data, weights).weights == pytest.approx([0.1, 0.2, 0.7])


def test_weights_that_cannot_be_matched():
    with pytest.raises(ce.EventError, match=r"lacks \['c'\]"):
        ce.Samples(LOADS, ODDS.rename({"c": "d"}))
    assert ce.Samples(LOADS, ODDS.reset_index(drop=True)).weights == pytest.approx([0.7, 0.1, 0.2])
    with pytest.raises(ce.EventError, match="counts rows"):
        ce.Samples(pd.Series([5, 6], [1, 0]), pd.Series([1, 3]))
    with pytest.raises(ce.EventError, match="values of the points"):
        ce.Samples([5, 7, 9], pd.Series([9, 9, 9, 5, 5, 7]).value_counts())


STORES = pd.DataFrame({"North": [1, 2, 3, 4.0], "South": [10, 20, 30, 40.0]}, index=list("wxyz"))
untidy = pytest.mark.parametrize("spell", [str, str.upper, lambda name: f" {name.lower()} "])


@untidy
def test_every_labelled_input_is_matched_in_any_case_and_order(spell):
    def turned(data):
        data = data.iloc[::-1].rename(index=spell)
        return data.iloc[:, ::-1].rename(columns=spell) if data.ndim == 2 else data

    samples = ce.Samples(STORES, turned(STORES.North))
    by_store = pd.Series({"North": 0.3, "South": 0.6})
    assert samples.weights == pytest.approx([0.1, 0.2, 0.3, 0.4])
    assert samples[spell("South")].value.tolist() == STORES.South.tolist()
    assert samples.expect(turned(STORES.South)) == pytest.approx(30)
    assert (
        samples.variable(bounds=[0, turned(STORES.South)]).bounds[1].tolist()
        == STORES.South.tolist()
    )
    assert samples.variable(2, bounds=[0, turned(by_store)]).bounds[1][0].tolist() == [0.3, 0.6]
    assert np.array_equal(samples.variable(2, bounds=[0, turned(STORES)]).bounds[1], STORES)
    both = ce.Product(ce.Interval(0, 1, 2), samples)
    assert both.lift(turned(STORES.North), 1).tolist() == [1, 2, 3, 4] * 2
    assert np.diag(ce.Gaussian(by_store, turned(by_store)).cov).tolist() == [0.3, 0.6]

    x = cp.Variable(2, bounds=[0, 50])
    for table, right in [(samples.expr, [2, 30]), (samples[["South", "North"]], [30, 2])]:
        for levels in (by_store, turned(by_store)):
            event = ce.EventConstraint(table <= x, samples, levels, each=True)
            ce.solve(problem := cp.Problem(cp.Minimize(cp.sum(x)), [event]))
            assert x.value == pytest.approx(right)
    assert ce.validate(problem, turned(STORES + 0.5)).coverage.tolist() == [0.5, 0.25]
    joint = cp.Problem(
        cp.Minimize(cp.sum(x)), [ce.EventConstraint(samples.expr <= x, samples, 0.5)]
    )
    ce.solve(joint, ce.Bonferroni("big_m", turned(pd.Series({"North": 9, "South": 1}))))
    assert x.value == pytest.approx([3, 40])


def test_labels_that_do_not_match_are_never_taken_by_position():
    samples = ce.Samples(STORES)
    x = cp.Variable(2, bounds=[0, 50])
    other = pd.Series({"East": 0.5, "West": 1})
    ce.solve(
        problem := cp.Problem(
            cp.Minimize(cp.sum(x)), [ce.EventConstraint(samples.expr <= x, samples, 1)]
        )
    )
    for call in [
        lambda: ce.validate(problem, STORES.set_axis(other.index, axis=1)),
        lambda: ce.EventConstraint(samples.expr <= x, samples, other, each=True),
        lambda: ce.EventConstraint(
            samples.expr[:, ::-1] <= x, samples, STORES.iloc[0] / 10, each=True
        ),
        lambda: ce.EventConstraint(
            ce.at_least(STORES.North[::-1] // 2, samples.expr <= x), samples, 1
        ),
        lambda: samples.variable(2, bounds=[0, other]),
        lambda: samples.expect(STORES.North.rename({"w": "v"})),
    ]:
        with pytest.raises(ce.EventError, match=r"to_numpy|array|\.loc"):
            call()


def test_names_that_differ_only_in_case_stay_apart():
    samples = ce.Samples(pd.DataFrame({"t": [1], "T": [2]}))
    assert samples[["T", "t"]].value.tolist() == [[2, 1]]


@pytest.mark.parametrize(
    "spell", [lambda days: days, lambda days: days.date, lambda days: days.to_period()]
)
def test_a_series_is_matched_to_a_grid_by_its_dates(spell):
    days = pd.date_range("2030-01-01", periods=3)
    grid = ce.Interval.from_points(days, unit="d")
    assert grid.diff(pd.Series([4, 2, 0], spell(days)[::-1])) == pytest.approx([2, 2, 2])
    with pytest.raises(ce.EventError, match="lacks"):
        grid.expect(pd.Series([4, 2, 0], spell(days + pd.Timedelta(days=1))))


def test_a_series_over_a_product_is_matched_by_its_levels():
    both = ce.Product(ce.Samples(LOADS), ce.Samples(STORES))
    values = pd.Series(np.arange(12), pd.MultiIndex.from_product([LOADS.index, STORES.index]))
    assert both.reshape(values[::-1]).ravel().tolist() == list(range(12))


@pytest.mark.parametrize(
    ("read", "words"),
    [
        (lambda text: pd.read_csv(io.StringIO(text)), "'Unnamed: 0'.*index_col=0"),
        (lambda text: pl.read_csv(io.StringIO(text)), "saved index"),
        (lambda text: pd.read_csv(io.StringIO(text), index_col=0).reset_index(), "'index'"),
        (lambda text: pd.read_csv(io.StringIO(text + ",,\n"), index_col=0), "empty row, row 4"),
    ],
)
def test_what_a_csv_adds_is_refused_by_name(read, words):
    with pytest.raises(ce.EventError, match=words):
        ce.Samples(read(STORES.reset_index(drop=True).to_csv()))


@pytest.mark.parametrize(
    "cov",
    [
        COV,
        COV.loc[["a", "b"]],
        xr.DataArray(COV),
        pl.DataFrame(COV.to_dict("list")),
        COV.reset_index(drop=True),
    ],
)
def test_a_covariance_is_matched_to_its_mean(cov):
    law = ce.Gaussian(pd.Series({"a": 0, "b": 5}), cov, seed=0)
    assert law.cov.tolist() == [[100, 0.5], [0.5, 1]] and law["b"].value.mean() == pytest.approx(
        5, abs=0.2
    )


def test_variances_are_matched_too():
    assert np.diag(
        ce.Gaussian(pd.Series({"a": 0, "b": 5}), pd.Series({"b": 1, "a": 9})).cov
    ).tolist() == [9, 1]


@pytest.mark.parametrize("data", [CUBE, CUBE.isel(hour=0)])
@pytest.mark.parametrize("wrap", [ce.Samples, lambda fresh: fresh.transpose()])
def test_new_samples_from_xarray_are_matched(data, wrap):
    fresh = wrap(data.sel(site=["b", "a"]).transpose("day", *data.dims[:0:-1]))
    assert np.array_equal(like(ce.Samples(data), fresh).points, data.values)


def test_new_samples_along_the_wrong_axis_are_refused():
    square = CUBE.isel(hour=0, day=slice(2))
    with pytest.raises(ce.EventError, match="Transpose"):
        like(ce.Samples(square), ce.Samples(square.T))


def test_new_samples_are_matched_across_libraries():
    fresh = pl.DataFrame({"day": [datetime.date(2024, 1, 1)], "b": [2.0], "a": [1.0]})
    assert like(ce.Samples(CUBE.isel(hour=0)), fresh).points.tolist() == [[1, 2]]


@pytest.mark.parametrize("names", [pd.Index, np.array, pl.Series, list])
def test_columns_by_any_list_of_names(names):
    assert ce.Samples(pd.DataFrame({"a": [1], "b": [2]}))[names(["b", "a"])].value.tolist() == [
        [2, 1]
    ]


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize(
    "time", [datetime.date(2024, 1, 1), datetime.datetime(2024, 1, 1), datetime.timedelta(1)]
)
def test_a_column_of_times_is_refused_by_name(frame, time):
    with pytest.raises(ce.EventError, match="dates or times in column 'day'"):
        ce.Samples(frame({"day": [time, time], "load": [1.0, 2.0]}))


def test_a_time_among_objects_is_no_number():
    with pytest.raises(ce.EventError, match="row 0, column 0"):
        ce.Samples(np.array([[np.datetime64(1, "ns"), 1.0]], dtype=object))


@pytest.mark.parametrize(
    "rows", [list, lambda table: table, lambda table: [list(row) for row in table]]
)
def test_a_masked_entry_is_refused(rows):
    with pytest.raises(ce.EventError, match="masked entry at row 1, column 0"):
        ce.Samples(rows(np.ma.masked_equal([[1, 2], [-999, 3.0]], -999)))


@pytest.mark.parametrize(
    ("alpha", "count"),
    [
        (np.float32(0.8), 24),
        (np.float32(2 / 3), 20),
        (np.float16(0.9), 27),
        (float(np.float32(0.8)), 24),
        (cp.Parameter(value=np.float32(0.8)), 24),
        (0.80000002, 25),
    ],
)
def test_a_level_in_single_precision(alpha, count):
    samples, x = ce.Samples(np.arange(1, 31)), cp.Variable(bounds=[0, 50])
    result = ce.solve(
        cp.Problem(cp.Minimize(x), [ce.EventConstraint(samples.expr <= x, samples, alpha)])
    )
    assert result.value == pytest.approx(count)


@pytest.mark.parametrize("weights", [[0.7, 0.2, 0.1], [19 / 30, 8 / 30, 3 / 30]])
def test_weights_in_single_precision(weights):
    samples, x = ce.Samples([1, 2, 3], np.float32(weights)), cp.Variable(bounds=[0, 50])
    assert (
        ce.solve(
            cp.Problem(cp.Minimize(x), [ce.EventConstraint(samples.expr <= x, samples, 0.9)])
        ).value
        == 2
    )
