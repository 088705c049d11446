"""Masks, labels, units and calendars, as containers × arguments × entry points."""

import astropy.units as u
import cftime
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pint
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from astropy.table import MaskedColumn, Table
from astropy.time import Time
from astropy.utils.masked import Masked
from dense import close

import markovgls as mg

N, COV = 60, mg.Exponential(3) + mg.White(0.1)
T = np.arange(N) * 1.0
DATA = {"y": np.sin(T * T) + T / 9, "X": 1 + T / N, "t": T, "yerr": 0.2 + T / 200}
PINT = pint.UnitRegistry()


def streamed(y, X, t, yerr):
    stream = mg.Stream(COV, "exact", missing="drop")
    stream.update(y, X, t, yerr=yerr)
    return stream.result()


def by_formula(**data):
    return mg.from_formula("y ~ X - 1", data, COV, "t", yerr="yerr", missing="drop")


ENTRIES = {
    "fit": lambda y, X, t, yerr: mg.fit(y, X, COV, t, yerr=yerr, missing="drop").llf,
    "estimator": lambda y, X, t, yerr: (
        mg.Estimator(X, COV, t, yerr=yerr, missing="drop").fit(y).llf
    ),
    "likelihood": lambda y, X, t, yerr: mg.Likelihood(y, X, COV, t, yerr=yerr, missing="drop")(
        [3, 1, 0.1]
    ),
    "stream": lambda **data: streamed(**data).llf,
    "formula": lambda **data: by_formula(**data).llf,
    "each": lambda y, X, t, yerr: np.asarray(mg.fit_each(y, X, COV, t, yerr=yerr).llf)[0],
}
MASKS = {
    "numpy": np.ma.array,
    "astropy": Masked,
    "column": MaskedColumn,
    "dask": lambda x, mask: da.ma.masked_array(da.from_array(x, 25), mask),
    "arrow": pa.array,
    "polars": lambda x, mask: pl.from_arrow(pa.array(x, mask=mask)),
    "pandas": lambda x, mask: pd.Series(pd.arrays.FloatingArray(x, mask)),
}


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("argument", DATA)
@pytest.mark.parametrize("container", MASKS)
def test_masks_are_missing_values(container, argument, entry):
    bad = np.isin(T, [5, 40, 41])
    masked = MASKS[container](np.where(bad, 500, DATA[argument]), mask=bad)
    expected = ENTRIES["fit"](**{name: x[~bad] for name, x in DATA.items()})
    assert ENTRIES[entry](**DATA | {argument: masked}) == pytest.approx(expected)


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("argument", ["X", "t", "yerr"])
@pytest.mark.parametrize("container", [pd.Series, lambda x, index: xr.DataArray(x, {"row": index})])
def test_rows_in_another_order_are_matched_or_refused(container, argument, entry):
    labelled = {name: container(x, index=np.arange(N) + 7) for name, x in DATA.items()}
    assert ENTRIES[entry](**labelled) == pytest.approx(ENTRIES["fit"](**DATA))
    labelled[argument] = labelled[argument][::-1]
    if entry == "formula":
        assert ENTRIES[entry](**labelled) == pytest.approx(ENTRIES["fit"](**DATA))
    else:
        with pytest.raises(ValueError, match=r"index|coordinate|label"):
            ENTRIES[entry](**labelled)


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize(("big", "small"), [(u.m, u.mm), (PINT.m, PINT.mm)])
def test_errors_take_the_unit_of_y(big, small, entry):
    data = DATA | {"y": DATA["y"] * big, "yerr": 1000 * DATA["yerr"] * small}
    if entry == "estimator":  # which has used yerr before it sees y
        with pytest.raises(ValueError, match="convert"):
            ENTRIES[entry](**data)
    else:
        assert ENTRIES[entry](**data) == pytest.approx(ENTRIES["fit"](**DATA))


@pytest.mark.parametrize(("day", "hour"), [(u.day, u.h), (PINT.day, PINT.hour)])
def test_lengths_and_new_times_take_the_unit_of_t(day, hour):
    plain = mg.fit(DATA["y"], T**0, COV, T).predict([1], [10.5])
    for cov in (COV, mg.Exponential(72 * hour) + mg.White(0.1)):
        close(mg.fit(DATA["y"], T**0, cov, T * day).predict([1], np.array([252]) * hour), plain)


MONTH, DAY = np.timedelta64(1, "M"), np.timedelta64(1, "D")
CALENDARS = {
    "starts": (pd.date_range("2001", periods=N, freq="MS"), MONTH),
    "ends": (pd.date_range("2001", periods=N, freq="ME"), pd.DateOffset(months=1)),
    "middles": (pd.date_range("2001", periods=N, freq="MS") + pd.Timedelta(days=14), MONTH),
    "quarters": (pd.period_range("2001", periods=N, freq="Q"), 3 * MONTH),
    "years": (pd.date_range("1950", periods=N, freq="YS"), np.timedelta64(1, "Y")),
    "clock change": (pd.date_range("2021-03-01", periods=N, tz="Europe/Paris"), DAY),
    "360 days": (cftime.num2date(T, "days since 2000-02-01", "360_day"), DAY),
    "astropy": (Time(59000 + T, format="mjd"), DAY),
    "decimal years": ((2000 + T / 12).round(4), 1 / 12),
}


@pytest.mark.parametrize("name", CALENDARS)
def test_calendars_count_steps(name):
    t, step = CALENDARS[name]
    kept, y = np.flatnonzero(T % 7 != 3), DATA["y"]
    dated = mg.fit(y[kept], kept**0, mg.ARMA(0.7, step=step), t[kept])
    plain = mg.fit(y[kept], kept**0, mg.ARMA(0.7), kept)
    assert dated.llf == pytest.approx(plain.llf)
    close(dated.predict(T**0, t), plain.predict(T**0, T))


def test_warnings_give_their_remedies():
    with pytest.warns(UserWarning, match="monthly dates"):
        mg.fit(DATA["y"], T**0, mg.ARMA(0.7, step=DAY), CALENDARS["starts"][0])
    with pytest.warns(UserWarning, match="group"):
        mg.fit(DATA["y"], T**0, mg.ARMA(0.7), groups=T % 2)
    with pytest.warns(UserWarning, match="fit_each"):
        mg.fit(np.c_[DATA["y"], np.where(T == 3, np.nan, T)], T**0, COV, missing="drop")


@pytest.mark.parametrize("table", [dict, pd.DataFrame, pl.DataFrame, pa.table, Table])
def test_tables_fit_and_predict_alike(table):
    def bend(x):
        return x**2

    data = {"y": DATA["y"], "t": T, "site": np.array(["a", "b", "c"])[np.arange(N) % 3]}
    res = mg.from_formula("y ~ bend(t) + site", table(data), COV, "t")
    X = np.c_[T**0, T**2, T % 3 == 1, T % 3 == 2]
    close(res.predict(table(data)), mg.fit(DATA["y"], X, COV, T).smooth())
    with pytest.raises(ValueError, match="site"):
        res.predict(table(data | {"site": np.full(N, "z")}))


def test_columns_are_matched_by_name():
    frame = pd.DataFrame({"a": T**0, "b": T, "east": np.sin(T), "north": T / 9})
    res = mg.fit(DATA["y"], frame[["a", "b"]], COV, frame[["east", "north"]])
    close(res.predict(frame[["b", "a"]], frame[["north", "east"]]), res.smooth())
    test = res.wald_test(pd.DataFrame({"b": [1], "a": [0]}))
    assert test.statistic == pytest.approx(res.tvalues["b"] ** 2)


@pytest.mark.parametrize("m", [4, "exact"])
def test_a_lazily_sorted_frame_keeps_its_rows_together(m, rng, tmp_path):
    frame = pd.DataFrame({"t": rng.integers(0, 200, 2000) * 1.0, "x": rng.standard_normal(2000)})
    frame["y"] = 2 * frame.x + 0.01 * rng.standard_normal(2000)
    dd.from_pandas(frame, npartitions=6).to_parquet(tmp_path)
    lazy = dd.read_parquet(tmp_path).set_index("t")
    res = mg.fit_dask(lazy.y, lazy[["x"]], COV, lazy.index, m=m)
    assert res.params["x"] == pytest.approx(2, abs=2e-3)


@pytest.mark.parametrize("entry", ENTRIES)
def test_valid_calls_raise_no_floating_point_error(entry):
    with np.errstate(all="raise"):
        assert np.isfinite(ENTRIES[entry](**DATA))


def test_longitudes_may_run_from_20_to_380():
    close(mg.design.lonlat([20, 379], [5, -40]), mg.design.lonlat([20, 19], [5, -40]))


def test_streams_compare_functions_by_what_they_hold():
    def stream(length):
        fed = mg.Stream(mg.Stationary(lambda lag: np.exp(-lag / length)), 4)
        fed.update(DATA["y"], T**0)
        return fed

    assert stream(3).merge(stream(3)).nobs == 2 * N
    with pytest.raises(ValueError):
        stream(3).merge(stream(100))


def test_dask_errors_give_the_row_in_the_whole():
    t = np.where(T == 45, 44, T)
    y, X, t = (da.from_array(x, 20) for x in (DATA["y"], T**0, t))
    with pytest.raises(mg.NotPositiveDefiniteError) as caught:
        mg.fit_dask(y, X, mg.Exponential(3), t, m=4)
    assert caught.value.row == 45


@pytest.mark.skipif(int(pd.__version__.split(".")[0]) < 3, reason="needs copy-on-write")
def test_a_frame_may_be_edited_after_the_fit(rng):
    data = pd.DataFrame({"y": rng.standard_normal(40_000), "x": rng.random(40_000)})
    expected = data.copy()
    res = mg.fit(data.y, data[["x"]], mg.Exponential(3))
    data.loc[5] = 1e6
    np.testing.assert_allclose(res.resid, expected.y - expected.x * res.params["x"], atol=1e-12)


@pytest.mark.parametrize("term", ["C(level)", "C(level, contr.sum)", "x:C(level % 3)"])
def test_a_level_that_only_a_term_makes_must_have_been_seen(term):
    table = pd.DataFrame({"y": DATA["y"], "x": np.cos(T), "level": np.arange(N) % 2, "t": T})
    res = mg.from_formula(f"y ~ {term}", table, COV, t="t")
    close(res.predict(table), res.smooth())
    with pytest.raises(ValueError, match=r"the term C\(level.* has not seen, 2"):
        res.predict(table.assign(level=2))
