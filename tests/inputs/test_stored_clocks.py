"""Fits and streams on every kind of clock, as release 0.2 stored them, go on as they did."""

import pickle
from pathlib import Path

import astropy.units as u
import cftime
import numpy as np
import pandas as pd
import pytest
from astropy.time import Time
from dense import close

import markovgls as mg

K, DAY, MONTH = np.arange(40.0), np.timedelta64(1, "D"), np.timedelta64(1, "M")
Y, ONES, OLD, NEW = np.sin(K * K), np.ones(40), slice(1, 30), slice(30, None)
CLOCKS = {
    "wall": (pd.date_range("2001-03-10", periods=40, tz="Europe/Berlin"), DAY),
    "months": (pd.date_range("2001", periods=40, freq="MS", tz="America/Chicago"), MONTH),
    "calendar": (cftime.num2date(K, "days since 2090-01-01", "360_day"), DAY),
    "scale": (Time(59000 + K, format="mjd", scale="tai"), DAY),
    "durations": (K * u.h, 60 * u.min),
    "unit": (K * u.km, 1.0),
}


def objects():
    """tests/stored/clocks-2.bin is the pickle of these."""
    made = {}
    for name, (t, step) in CLOCKS.items():
        stream = mg.Stream(cov := mg.ARMA(0.6, 0.2, step=step), "exact")
        stream.update(Y[OLD], ONES[OLD], t[OLD])
        made[name] = mg.fit(Y[OLD], ONES[OLD], cov, t[OLD]), stream
    return made


@pytest.mark.parametrize("name", CLOCKS)
def test_they_predict_and_take_more_rows(name):
    stored = pickle.loads((Path(__file__).parents[1] / "stored" / "clocks-2.bin").read_bytes())
    t, cov = CLOCKS[name][0], mg.ARMA(0.6, 0.2)
    for res, stream in (stored[name], pickle.loads(pickle.dumps(stored[name]))):
        expected = mg.fit(Y[OLD], ONES[OLD], cov, K[OLD]).predict(ONES[NEW], K[NEW])
        close(res.predict(ONES[NEW], t[NEW]), expected)
        stream.update(Y[NEW], ONES[NEW], t[NEW])
        assert stream.result().llf == pytest.approx(mg.fit(Y[1:], ONES[1:], cov).llf)
