"""The same times, in any container, zone, unit and partition, give the same answers."""

import datetime
import pickle

import astropy.units as u
import cftime
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pint
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from astropy.time import Time
from astropy.units import imperial
from astropy.utils import iers
from dense import close

import markovgls as mg

iers.conf.auto_download = False
N, DAY, MONTH = 60, np.timedelta64(1, "D"), np.timedelta64(1, "M")
K = np.arange(N + 40.0)
Y, ONES = np.sin(K * K) + 4 * (K >= 20), np.ones(N + 40)
PINT = pint.UnitRegistry()

CONTAINERS = {
    "pandas": lambda t: t,
    "objects": lambda t: list(t.to_pydatetime()),
    "offsets": lambda t: [datetime.datetime.fromisoformat(x.isoformat()) for x in t],
    "polars": lambda t: pl.Series(t),
    "arrow": lambda t: pa.array(t),
    "xarray": lambda t: xr.DataArray(pd.Series(t).array),
}
DATES = {
    "spring": (pd.date_range("2001-03-01", periods=len(K), tz="Europe/Berlin"), DAY),
    "before spring": (pd.date_range("2001-01-10", periods=len(K), tz="America/New_York"), DAY),
    "autumn noon": (pd.date_range("2001-10-01 12:00", periods=len(K), tz="Europe/London"), DAY),
    "UTC": (pd.date_range("2001-03-01", periods=len(K), tz="UTC").tz_convert("Europe/Rome"), DAY),
    "months": (pd.date_range("2001", periods=len(K), freq="MS", tz="Europe/Berlin"), MONTH),
    "month ends": (pd.date_range("2001", periods=len(K), freq="ME", tz="America/Chicago"), MONTH),
}


def noise(step, start):
    return mg.ARMA(0.6, step=step) + mg.Brownian(0.1, start, step) + mg.White(0.1)


PLAIN = mg.fit(Y[1:N], ONES[1:N], noise(1.0, 0.0), K[1:N])


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("dates", DATES)
def test_fits_forecasts_and_scans_count_steps(dates, container):
    (t, step), wrap = DATES[dates], CONTAINERS[container]
    res = mg.fit(Y[1:N], ONES[1:N], noise(step, t[0]), wrap(t[1:N]))
    assert res.llf == pytest.approx(PLAIN.llf)
    res = pickle.loads(pickle.dumps(res))
    # Bare offsets from one season cannot tell when the clocks will change.
    others = [] if container == "offsets" and step is DAY else ["UTC", "Asia/Tokyo"]
    for new in (t[N:], *map(t[N:].tz_convert, others)):
        close(res.predict(ONES[N:], wrap(new)), PLAIN.predict(ONES[N:], K[N:]))
    scan = res.scan_steps()
    close(scan.statistic, PLAIN.scan_steps().statistic)
    if step is DAY:
        close(mg.design.steps(t, scan.at[18]), mg.design.steps(K, 20.0))
        assert str(scan.at[18])[:10] == str(t[20])[:10]


@pytest.mark.parametrize("m", ["exact", 3])
@pytest.mark.parametrize("dates", DATES)
def test_pieces_agree_with_the_whole(dates, m, rng, tmp_path):
    t, step = DATES[dates]
    cov = noise(step, t[0])
    whole = mg.fit(Y[1:], ONES[1:], cov, t[1:], m=m)
    fed, merged = mg.Stream(cov, m), mg.Stream(cov, m)
    for rows in np.split(np.arange(1, len(K)), [1, *np.sort(rng.integers(2, len(K) - 2, 5))]):
        piece = mg.Stream(cov, m)
        for stream in (fed, piece):
            stream.update(Y[rows], ONES[rows], t[rows])
        merged = merged.merge(piece)
        fed.save(tmp_path / "stream")
        fed = mg.Stream.load(tmp_path / "stream")
    for res in (fed.result(), merged.result()):
        assert res.llf == pytest.approx(whole.llf)
    table = dd.from_pandas(pd.DataFrame({"y": Y, "x": ONES, "t": t}), npartitions=7)
    spread = mg.fit_dask(table.y, table[["x"]], mg.ARMA(0.6, 0.3, step=step), table.t, m=m)
    close(spread.bse, mg.fit(Y, ONES, mg.ARMA(0.6, 0.3), m=m).bse)


def test_a_date_of_an_uncertain_month_is_refused():
    t = DATES["months"][0]
    res = mg.fit(Y[:N], ONES[:N], mg.ARMA(0.6, step=MONTH), t[:N] + pd.Timedelta(days=14))
    with pytest.raises(ValueError, match="in one month in its own zone and in another"):
        res.predict(ONES[N:], t[N:].tz_convert("UTC"))


@pytest.mark.parametrize("step", [DAY, MONTH])
@pytest.mark.parametrize("calendar", ["360_day", "noleap", "all_leap", "julian"])
def test_dates_come_back_in_their_calendar(calendar, step, tmp_path):
    t = cftime.num2date(K, "days since 2090-01-01", calendar)
    if step is MONTH:
        t = np.array([t[0].replace(year=2090 + i // 12, month=1 + i % 12) for i in range(len(K))])
    res = mg.fit(Y[1:N], ONES[1:N], noise(step, t[0]), t[1:N])
    assert res.llf == pytest.approx(PLAIN.llf)
    assert list(res.scan_steps().at) == list(t[2:N])
    assert 2090 < np.median(res.scan_steps().plot().lines[0].get_xdata()) < 2093
    stream = mg.Stream(noise(step, t[0]), "exact")
    stream.update(Y[1:N], ONES[1:N], t[1:N])
    stream.save(tmp_path / "stream")
    assert mg.Stream.load(tmp_path / "stream").result().llf == pytest.approx(PLAIN.llf)
    with pytest.raises(TypeError, match=calendar):
        mg.fit(Y, ONES, noise(step, np.datetime64("2000")), t)


@pytest.mark.parametrize("step", [DAY, np.timedelta64(1, "h")])
def test_utc_counts_as_dates_do_over_a_leap_second(step):
    t = np.datetime64("2016-12-31T12:00") + (np.arange(N) - 30) * step
    res = mg.fit(Y[1:N], ONES[1:N], noise(step, Time(t[0]).tai), Time(t[1:]))
    assert res.llf == pytest.approx(PLAIN.llf)
    with pytest.raises(ValueError, match="within a leap second"):
        mg.Exponential(step).matrix(Time(["2016-12-31T23:59:60.5"]))


def test_a_start_is_put_on_the_time_scale_of_t():
    t = Time(59000, format="mjd", scale="tai") + K[:N] * u.min
    res = mg.fit(Y[1:N], ONES[1:N], noise(1 * u.min, t[0].utc), t[1:])
    assert res.llf == pytest.approx(PLAIN.llf)


UNITS = {
    "hours": (u.h, 60 * u.min),
    "a third of a nanosecond": (u.ns / 3, u.ns / 3),
    "audio": (u.s / 44100, u.s / 44100),
    "distance": (1.0 * u.km, 1000 * u.m),
    "imperial": (1.0 * imperial.ft, 12 * imperial.inch),
    "pint": (1.0 * PINT.km, 1000 * PINT.m),
    "pint time": (2.5 * PINT.ns, 2500 * PINT.ps),
}


def in_steps(value, step):
    if isinstance(value, np.timedelta64):
        size = step.m_as("ns") if hasattr(step, "m_as") else step.to_value("ns")
        return value / np.timedelta64(1, "ns") / size
    return float(value / step)


@pytest.mark.parametrize("name", UNITS)
def test_spans_are_converted_to_the_unit_of_t(name, tmp_path):
    of_t, step = (1.0 * x for x in UNITS[name])
    cov, t = noise(step, 0 * step), K * of_t
    res = pickle.loads(pickle.dumps(mg.fit(Y[1:N], ONES[1:N], cov, t[1:N])))
    assert res.llf == pytest.approx(PLAIN.llf)
    close(res.predict(ONES[N:], K[N:] * step), PLAIN.predict(ONES[N:], K[N:]))
    close(res.periodogram([0.1] / step).statistic, PLAIN.periodogram([0.1]).statistic)
    size = t[1].value if hasattr(t, "value") else t[1].magnitude
    close(res.periodogram().at * size, PLAIN.periodogram().at)
    stream = mg.Stream(cov, "exact")
    stream.update(Y[1:9], ONES[1:9], t[1:9])
    stream.save(tmp_path / "stream")
    stream = mg.Stream.load(tmp_path / "stream")
    stream.update(Y[9:N], ONES[9:N], t[9:N])
    assert stream.result().llf == pytest.approx(PLAIN.llf)


@pytest.mark.parametrize("name", UNITS)
def test_estimated_spans_come_back_in_their_own_unit(name):
    (of_t, step), length = (1.0 * x for x in UNITS[name]), "exponential.length"
    y, t = np.sin(K / 2) + np.sin(K * K), K * of_t
    plain = mg.fit(y, ONES, mg.Exponential(3.0), K, estimate="reml")
    res = mg.fit(y, ONES, mg.Exponential(3 * step), t, estimate="reml")
    for read in (
        lambda x: x.covariance.parameters[length],
        lambda x: x.covariance_bse[length],
        lambda x: x.covariance_conf_int()[length][1],
    ):
        assert in_steps(read(res), step) == pytest.approx(read(plain), rel=1e-3)
    assert "exponential.length" in str(res.summary())
    fits = mg.fit_each(np.c_[y, y], ONES, mg.Exponential(3 * step), t, estimate="reml")
    for value in (fits.parameters[length][1], fits[1].covariance.parameters[length]):
        assert in_steps(value, step) == pytest.approx(plain.covariance.parameters[length], rel=1e-3)
    with pytest.warns(mg.AccuracyWarning, match="bound"):
        held = mg.fit(
            y, ONES, mg.Exponential(3 * step), t, estimate="ml", bounds={length: (2 * step, None)}
        )
    assert in_steps(held.covariance.parameters[length], step) == pytest.approx(2, rel=1e-5)
    llf = mg.Likelihood(y, ONES, res.covariance, t, reml=True)
    assert llf(llf.start) == pytest.approx(plain.llf)
    assert mg.fit(y, ONES, llf.covariance(llf.start), t).bse == pytest.approx(res.bse)


def test_each_axis_has_its_own_unit():
    t, cov = {"x": np.sin(K) * u.km, "when": K * u.h}, mg.Exponential((500 * u.m, 180 * u.min))
    close(cov.matrix(t), mg.Exponential((0.5, 3.0)).matrix(np.c_[np.sin(K), K]))
    with pytest.raises(ValueError, match="one unit"):
        mg.Exponential(3 * u.km).matrix(t)
    with pytest.raises(TypeError, match="plain numbers"):
        mg.Exponential(3 * u.km).matrix(K)


@pytest.mark.parametrize(
    "given",
    [6 * PINT("cycle / hour"), 0.1 * PINT.rpm, 6 * u.cycle / u.h, 0.2 * np.pi * u.rad / u.min],
)
def test_a_turn_is_one_cycle(given):
    res = mg.fit(Y, ONES, mg.White(1), K * u.min)
    close(res.periodogram(given).at, [0.1])


@pytest.mark.parametrize(
    ("y", "yerr"),
    [
        (Y * u.ABmag, 0.1 * u.mag),
        (Y * u.ABmag, 100 * u.mmag),
        (Y * u.dex(u.cm), 0.1 * u.dex),
        (Y * u.deg_C, 0.1 * u.K),
        (Y * imperial.ft, 1.2 * imperial.inch),
        (PINT.Quantity(Y, "degC"), PINT.Quantity(0.1, "delta_degC")),
        (PINT.Quantity(Y, "degC"), PINT.Quantity(0.18, "degF")),
        (Y * u.m, 10 * PINT.cm),
    ],
)
def test_an_error_is_a_difference(y, yerr):
    expected = mg.fit(Y, ONES, mg.ARMA(0.5), yerr=0.1).llf
    assert mg.fit(y, ONES, mg.ARMA(0.5), yerr=yerr).llf == pytest.approx(expected)
    assert mg.fit_each(y, ONES, mg.ARMA(0.5), yerr=yerr).llf[0] == pytest.approx(expected)
    by_formula = mg.from_formula("y ~ 1", {"y": y}, mg.ARMA(0.5), yerr=yerr)
    assert by_formula.llf == pytest.approx(expected)
    with pytest.raises(ValueError, match="cannot be turned"):
        mg.fit(y, ONES, mg.ARMA(0.5), yerr=0.1 * u.Jy)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("frequency", ["MS", "QE", "YS", "W", "D", "h"])
def test_a_step_may_be_the_frequency_of_an_index(frequency):
    t = pd.date_range("1900", periods=len(K), freq=frequency)
    res = mg.fit(Y, ONES, mg.ARMA(0.5, step=t.freq), t)
    assert res.llf == pytest.approx(mg.fit(Y, ONES, mg.ARMA(0.5)).llf)
