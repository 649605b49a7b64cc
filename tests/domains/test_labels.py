"""Data is read as its owner meant it, or refused by name."""

import datetime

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
CUBE = xr.DataArray(np.arange(24.0).reshape(4, 2, 3), dims=("day", "site", "hour"), coords={"site": ["a", "b"]})


@pytest.mark.parametrize("data", [LOADS, LOADS.to_frame(), xr.DataArray(LOADS)])
@pytest.mark.parametrize("weights", [ODDS, ODDS.to_frame(), xr.DataArray(ODDS)])
def test_weights_are_matched_by_label(data, weights):
    assert ce.Samples(data, weights).weights == pytest.approx([0.1, 0.2, 0.7])


def test_weights_that_cannot_be_matched():
    with pytest.raises(ce.EventError, match=r"lacks \['c'\]"):
        ce.Samples(LOADS, ODDS.rename({"c": "d"}))
    assert ce.Samples(LOADS, ODDS.reset_index(drop=True)).weights == pytest.approx([0.7, 0.1, 0.2])
    with pytest.warns(ce.EventWarning, match="by label"):
        assert ce.Samples(pd.Series([5, 6], [1, 0]), pd.Series([1, 3])).weights.tolist() == [0.75, 0.25]


@pytest.mark.parametrize("cov", [COV, COV.loc[["a", "b"]], xr.DataArray(COV), pl.DataFrame(COV.to_dict("list"))])
def test_a_covariance_is_matched_to_its_mean(cov):
    law = ce.Gaussian(pd.Series({"a": 0, "b": 5}), cov, seed=0)
    assert law.cov.tolist() == [[100, 0.5], [0.5, 1]] and law["b"].value.mean() == pytest.approx(5, abs=0.2)


def test_variances_are_matched_too():
    assert np.diag(ce.Gaussian(pd.Series({"a": 0, "b": 5}), pd.Series({"b": 1, "a": 9})).cov).tolist() == [9, 1]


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
    assert ce.Samples(pd.DataFrame({"a": [1], "b": [2]}))[names(["b", "a"])].value.tolist() == [[2, 1]]


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize("time", [datetime.date(2024, 1, 1), datetime.datetime(2024, 1, 1), datetime.timedelta(1)])
def test_a_column_of_times_is_refused_by_name(frame, time):
    with pytest.raises(ce.EventError, match="dates or times in column 'day'"):
        ce.Samples(frame({"day": [time, time], "load": [1.0, 2.0]}))


def test_a_time_among_objects_is_no_number():
    with pytest.raises(ce.EventError, match="row 0, column 0"):
        ce.Samples(np.array([[np.datetime64(1, "ns"), 1.0]], dtype=object))


@pytest.mark.parametrize("rows", [list, lambda table: table, lambda table: [list(row) for row in table]])
def test_a_masked_entry_is_refused(rows):
    with pytest.raises(ce.EventError, match="masked entry at row 1, column 0"):
        ce.Samples(rows(np.ma.masked_equal([[1, 2], [-999, 3.0]], -999)))


@pytest.mark.parametrize(
    ("alpha", "count"),
    [
        (np.float32(0.8), 24), (np.float32(2 / 3), 20), (np.float16(0.9), 27), (float(np.float32(0.8)), 24),
        (cp.Parameter(value=np.float32(0.8)), 24), (0.80000002, 25),
    ],
)  # fmt: skip
def test_a_level_in_single_precision(alpha, count):
    samples, x = ce.Samples(np.arange(1, 31)), cp.Variable(bounds=[0, 50])
    result = ce.solve(cp.Problem(cp.Minimize(x), [ce.EventConstraint(samples.expr <= x, samples, alpha)]))
    assert result.value == pytest.approx(count)


@pytest.mark.parametrize("weights", [[0.7, 0.2, 0.1], [19 / 30, 8 / 30, 3 / 30]])
def test_weights_in_single_precision(weights):
    samples, x = ce.Samples([1, 2, 3], np.float32(weights)), cp.Variable(bounds=[0, 50])
    assert ce.solve(cp.Problem(cp.Minimize(x), [ce.EventConstraint(samples.expr <= x, samples, 0.9)])).value == 2
