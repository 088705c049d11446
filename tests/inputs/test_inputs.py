"""Data as people have it give the clean answer, or a clear error."""

import datetime as dt
import pickle
import warnings

import dense
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from dense import close

import markovgls as mg

N = 240
COV = mg.Matern(3, 1.5) + mg.White(0.05)
_rng = np.random.default_rng(0)
T = np.cumsum(_rng.integers(1, 4, N)).astype(float)
X = np.column_stack([np.ones(N), _rng.integers(0, 2, (N, 3))])
Y, YERR = _rng.integers(-9, 9, N).astype(float), _rng.integers(1, 3, N).astype(float)
GROUPS = _rng.integers(0, 3, N)
DAY = np.timedelta64(1, "D")


def fit(y=Y, X=X, cov=COV, t=T, **options):
    return mg.fit(y, X, cov, t, **{"m": 4, **options})


def same(res, expected, order=slice(None), tolerance=1e-11):
    for name in ("params", "bse", "llf"):
        close(getattr(res, name), getattr(expected, name), tolerance)
    for name in ("resid", "wresid", "fittedvalues"):
        close(getattr(res, name), getattr(expected, name)[order], tolerance)


def table(a, dtype=None):
    return (pd.Series if a.ndim == 1 else pd.DataFrame)(a).astype(dtype or a.dtype)


def read_only(a):
    a = a.copy()
    a.flags.writeable = False
    return a


def unaligned(a):
    packed = np.zeros(a.shape, [("pad", "u1"), ("value", "f8")])
    packed["value"] = a
    return packed["value"]


CONTAINERS = {
    "list": lambda a: a.tolist(),
    "integer list": lambda a: a.astype(int).tolist(),
    "int16": lambda a: a.astype("i2"),
    "float32": lambda a: a.astype("f4"),
    "long double": lambda a: a.astype(np.longdouble),
    "object": lambda a: a.astype(object),
    "big-endian": lambda a: a.astype(">f8"),
    "big-endian integers": lambda a: a.astype(">i8"),
    "fortran": np.asfortranarray,
    "strided": lambda a: np.repeat(a, 3, axis=-1)[..., ::3],
    "negative stride": lambda a: np.flip(np.flip(a).copy()),
    "read-only": read_only,
    "unaligned": unaligned,
    "masked": np.ma.masked_array,
    "pandas": table,
    "nullable": lambda a: table(a, "Int64"),
    "nullable float": lambda a: table(a, "Float32"),
    "arrow": lambda a: table(a, "float64[pyarrow]"),
    "arrow integer": lambda a: table(a, "int64[pyarrow]"),
    "polars": lambda a: (pl.Series if a.ndim == 1 else pl.DataFrame)(a),
    "xarray": xr.DataArray,
}


@pytest.fixture(params=["copied", "in place"])
def either_size(request, monkeypatch):
    """Small inputs are copied; this makes the kernels read them where they lie, too."""
    if request.param == "in place":
        monkeypatch.setattr("markovgls._inputs.problem._SMALL", 0)


@pytest.mark.parametrize("name", CONTAINERS)
def test_containers(name, either_size):
    wrap = CONTAINERS[name]
    same(
        fit(wrap(Y), wrap(X), t=wrap(T), yerr=wrap(YERR), groups=wrap(GROUPS)),
        fit(yerr=YERR, groups=GROUPS),
    )
    same(fit(wrap(Y), wrap(X), t=wrap(T), yerr=wrap(YERR), m="auto"), fit(yerr=YERR, m="auto"))
    close(mg.precision_banded(COV, wrap(T), 3), mg.precision_banded(COV, T, 3))
    close(mg.Estimator(wrap(X), COV, wrap(T), m=4).fit(wrap(Y)).params, fit().params)
    close(fit().predict(wrap(X), wrap(T)), fit().smooth())
    stream = mg.Stream(COV, 4)
    stream.update(wrap(Y), wrap(X), wrap(T))
    close(stream.result().params, fit().params)


def test_booleans_memory_maps_and_single_columns(tmp_path, either_size):
    same(fit(X=X.astype(bool), t=T[:, None]), fit())
    np.save(tmp_path / "X.npy", X)
    same(fit(X=np.load(tmp_path / "X.npy", mmap_mode="r"), t=pd.DataFrame(T)), fit())
    close(fit(Y[:, None]).params[:, 0], fit().params)
    same(fit(yerr=0.5), fit(cov=COV + mg.White(0.25)))


def test_inputs_are_not_changed(either_size):
    arrays = [a[::-1].copy() for a in (Y, X, T, YERR)]
    before = [a.copy() for a in arrays]
    fit(*arrays[:2], t=arrays[2], yerr=arrays[3], m="exact").smooth(return_std=True)
    for a, b in zip(arrays, before, strict=True):
        assert np.array_equal(a, b)
        assert a.flags.writeable


@pytest.mark.parametrize("order", [np.arange(N)[::-1], _rng.permutation(N), np.r_[0:N:2, 1:N:2]])
def test_any_order(order):
    same(fit(Y[order], X[order], t=T[order], yerr=YERR[order]), fit(yerr=YERR), order)
    K = COV.matrix(T)
    same(fit(Y[order], X[order], K[np.ix_(order, order)], T[order]), fit(), order)


@pytest.mark.parametrize("wrap", [list, np.array, pd.Categorical, pd.Series, pl.Series])
def test_interleaved_groups(wrap):
    K = COV.matrix(T) * (GROUPS[:, None] == GROUPS)
    res = fit(groups=wrap([["b", "c", "a"][g] for g in GROUPS]), m="exact")
    params, dispersion, _ = dense.gls(Y, X, K)
    close(res.params, params, 1e-7)
    close(res.cov_params(), dispersion)
    close(res.resid, Y - X @ params, 1e-7)


@pytest.mark.parametrize("shift", [1.7e9, 1e13, 1_700_000_000_000_000_001, -(2**62) - 1])
def test_shifted_times(shift):
    same(fit(t=T.astype(np.int64) + shift), fit())


@pytest.mark.parametrize(
    "cov", [COV, mg.Gaussian(3) + mg.White(0.1), mg.RationalQuadratic(3) + mg.White(0.1)]
)
def test_nanosecond_bursts_years_apart(cov):
    later = np.arange(N) >= 100
    t = T.astype(np.int64) + 10**18 + later * 7 * 10**17
    same(fit(cov=cov, t=t), fit(cov=cov, t=T + later * 1e9))
    same(fit(cov=cov, t=pd.Series(t, dtype="Int64")), fit(cov=cov, t=t))


DATES = np.datetime64("2021-03-01") + T.astype(int) * DAY


@pytest.mark.parametrize(
    "t",
    [
        *(DATES.astype(f"M8[{unit}]") for unit in ("D", "h", "s", "ms", "us", "ns")),
        DATES - 250_000 * DAY,
        DATES + np.timedelta64(1, "ns"),
        DATES - DATES[0],
        DATES.tolist(),
        DATES.astype("M8[s]").tolist(),
        pd.DatetimeIndex(DATES),
        pd.DatetimeIndex(DATES).to_period("D"),
        list(pd.DatetimeIndex(DATES)),
        pd.Series(DATES).astype("timestamp[us][pyarrow]"),
        pd.Series(DATES).astype("date32[pyarrow]"),
        pd.Series(DATES).dt.tz_localize("UTC").dt.tz_convert("Europe/Paris"),
        pd.DatetimeIndex(DATES, tz="UTC").tz_convert("America/New_York").to_pydatetime(),
        pl.Series(DATES),
        pl.Series(DATES.astype("M8[us]"))
        .dt.replace_time_zone("UTC")
        .dt.convert_time_zone("Europe/Paris"),
        xr.DataArray(DATES.astype("M8[ns]")),
    ],
)
def test_dates(t):
    dated = mg.Matern(dt.timedelta(3), 1.5) * mg.Cosine(pd.Timedelta("9D")) + mg.ARMA(0.5, step=DAY)
    same(fit(cov=dated, t=t), fit(cov=mg.Matern(3, 1.5) * mg.Cosine(9) + mg.ARMA(0.5)))


def test_dates_with_functions_and_brownian_motion():
    start = DATES[0] - DAY * int(T[0])
    dated = mg.Brownian(2, start, DAY) + mg.Stationary(lambda tau: dense.cauchy(tau / DAY))
    dated += mg.Function(lambda s, t: dense.fading((s - start) / DAY, (t - start) / DAY))
    same(
        fit(cov=dated, t=DATES),
        fit(cov=mg.Brownian(2) + mg.Stationary(dense.cauchy) + mg.Function(dense.fading)),
    )


def test_months_have_their_true_lengths():
    months = np.datetime64("2000-01") + np.arange(N)
    days = months.astype("M8[D]").astype(float)
    same(fit(cov=mg.Exponential(90 * DAY), t=months), fit(cov=mg.Exponential(90), t=days))


def test_an_unevenly_dated_index_warns():
    with pytest.warns(UserWarning, match="t=y.index"):
        fit(pd.Series(Y, DATES), t=None)
    with warnings.catch_warnings(action="error"):
        fit(pd.Series(Y, pd.date_range("2000", periods=N, freq="MS")), t=None)


def test_tied_times():
    t = T // 5
    close(fit(t=t, m="exact").bse, dense.errors(dense.gls(Y, X, COV.matrix(t))[1]))
    same(fit(cov=mg.Matern(3, 1.5), t=t, yerr=0.05**0.5), fit(t=t))


def test_variances_as_a_vector_or_a_matrix():
    same(fit(cov=YERR**2), fit(cov=mg.White(0), yerr=YERR))
    same(fit(cov=np.diag(YERR**2), t=None), fit(cov=YERR**2))
    close(fit(cov=YERR**2, m="auto").params, dense.gls(Y, X, np.diag(YERR**2))[0])


@pytest.mark.parametrize(
    "options", [{"cov_type": "markov"}, {}, {"m": "exact", "estimate": "scale"}]
)
@pytest.mark.parametrize("y", [1e-100, 1, 1e100])
@pytest.mark.parametrize("x", [1e-100, 1, 1e100])
@pytest.mark.parametrize("k", [1e-200, 1e-100, 1, 1e100, 1e200])
def test_extreme_units(y, x, k, options):
    res, expected = fit(Y * y, X * x, k * COV, **options), fit(**options)
    close(res.params * (x / y), expected.params)
    close(res.bse * x / (y if "estimate" in options else k**0.5), expected.bse)


def holes(a, rows, value=np.nan):
    a = a.astype(float if isinstance(value, float) else object)
    a[rows] = value
    return a


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("y", holes(Y, [5, 9])),
        ("y", np.ma.masked_array(Y, np.isin(np.arange(N), [5, 9]))),
        ("y", pd.Series(holes(Y, [5, 9], pd.NA), dtype="Int64")),
        ("y", holes(Y, [5, 9], None).tolist()),
        ("y", pl.Series(holes(Y, [5, 9], None).tolist())),
        ("X", holes(X, ([5, 9], [1, 3]))),
        ("X", np.ma.masked_array(X, np.isnan(holes(X, ([5, 9], [1, 3]))))),
        ("X", pd.DataFrame(holes(X, [5, 9], pd.NA)).astype("Float64")),
        ("t", holes(T, [5, 9])),
        ("t", np.ma.masked_array(T.astype(int), np.isnan(holes(T, [5, 9])))),
        ("t", pl.Series(holes(T.astype(int), [5, 9], None).tolist())),
        ("yerr", holes(YERR, [5, 9])),
        ("groups", holes(GROUPS, [5, 9])),
        ("groups", holes(GROUPS.astype(str), [5, 9], None)),
        ("groups", [np.nan if i in (5, 9) else str(g) for i, g in enumerate(GROUPS)]),
        ("groups", np.ma.masked_array(GROUPS, np.isnan(holes(T, [5, 9])))),
        ("groups", pd.Categorical(holes(GROUPS, [5, 9]))),
    ],
)
def test_missing_values(name, value, either_size):
    clean = {"y": Y, "X": X, "t": T, "yerr": YERR, "groups": GROUPS}
    expected = fit(**{key: np.delete(a, [5, 9], axis=0) for key, a in clean.items()})
    res = fit(**clean | {name: value}, missing="drop")
    same(res, expected)
    assert res.nobs == N - 2
    for arguments in (clean, {}):
        with pytest.raises(
            ValueError, match=f"{name} has a missing value .* row 5; .*missing='drop'"
        ):
            fit(**arguments | {name: value})


def test_dropped_rows_leave_a_gap_and_leave_stored_matrices():
    kept, y = np.delete(np.arange(N), [0, 5, 6]), holes(Y, [0, 5, 6])
    expected, K = fit(Y[kept], X[kept], t=kept), COV.matrix(np.arange(N))
    same(fit(y, t=None, missing="drop"), expected)
    Km = mg.factor(K, None, 2).to_dense()
    same(
        fit(y, cov=mg.Banded(dense.band(K, 2)), t=None, missing="drop"),
        fit(Y[kept], X[kept], Km[np.ix_(kept, kept)], None),
    )
    K[5] = K[:, 5] = np.nan
    same(fit(y, cov=K, t=None, missing="drop"), expected)
    dates = np.where(
        np.isnan(y), np.datetime64("NaT", "D"), np.datetime64("2000-01-01") + np.arange(N)
    )
    same(fit(cov=mg.Matern(3 * DAY, 1.5) + mg.White(0.05), t=dates, missing="drop"), expected)


def failing(tau):
    raise KeyError("no such lag")


NPD, RANK = mg.NotPositiveDefiniteError, mg.RankDeficientError
NAMED = pd.DataFrame(X, columns=list("abcd"))


@pytest.mark.parametrize(
    ("arguments", "error", "match"),
    [
        ({"y": holes(Y, 7, np.inf)}, ValueError, "y is infinite in row 7"),
        ({"y": holes(Y, 7, np.inf), "missing": "drop"}, ValueError, "y is infinite in row 7"),
        ({"X": holes(X, [7, 9], -np.inf), "t": -T}, ValueError, "X is infinite in row 7"),
        ({"t": holes(T, N - 1, np.inf)}, ValueError, f"t is infinite in row {N - 1}"),
        ({"y": Y * np.nan, "missing": "drop"}, ValueError, "no rows are left"),
        ({"y": Y + 0j}, TypeError, "y is complex"),
        ({"X": X.astype(str)}, TypeError, "X must hold real numbers"),
        ({"X": NAMED.assign(e="1")}, TypeError, "X must hold real numbers.* row 0"),
        ({"t": DATES.astype(str)}, TypeError, "t holds text"),
        ({"y": [], "X": np.ones((0, 1)), "t": []}, ValueError, "no rows"),
        ({"y": Y[:3], "X": X[:3], "t": T[:3]}, RANK, "4 columns but only 3 rows"),
        ({"y": Y[:1], "X": X[:1, 0], "t": T[:1], "estimate": "scale"}, ValueError, "more rows"),
        ({"X": X[1:]}, ValueError, f"y has {N} rows but X has {N - 1}"),
        ({"X": X[:, :0]}, ValueError, "no columns"),
        ({"y": [[1, 2], [3]]}, ValueError, "ragged"),
        (
            {"y": pd.Series(Y, np.arange(N) + 1), "X": NAMED},
            ValueError,
            "indexes of y and X differ",
        ),
        ({"yerr": holes(YERR, 3, -1.0)}, ValueError, "yerr is negative in row 3"),
        ({"cov": holes(YERR, 3, -1.0)}, ValueError, "negative in row 3"),
        ({"m": 2.5}, ValueError, "m must be a whole number"),
        ({"m": -1}, ValueError, "m must be a whole number"),
        ({"m": True}, TypeError, "m must be"),
        ({"m": "best"}, ValueError, "'auto' or 'exact'"),
        ({"threads": 0}, ValueError, "threads"),
        ({"cov_type": "HC0"}, ValueError, "cov_type must be one of"),
        ({"fixed": "white.variance"}, ValueError, "need estimate"),
        ({"cov": np.triu(COV.matrix(T))}, ValueError, "not symmetric: row 0, column 1"),
        ({"cov": COV.matrix(T[1:])}, ValueError, f"stored for {N - 1} rows"),
        ({"cov": dense.cauchy}, TypeError, "Stationary"),
        ({"cov": mg.ARMA(0.5), "t": T + 0.3 * (np.arange(N) == 8)}, ValueError, "row 8 is off"),
        ({"t": DATES}, TypeError, "ambiguous"),
        ({"cov": mg.ARMA(0.5), "t": DATES}, TypeError, "ambiguous"),
        ({"cov": mg.Exponential(DAY)}, TypeError, "t holds plain numbers"),
        ({"X": np.c_[X, X[:, 1] - X[:, 3]]}, RANK, r"column 4 is collinear with column\(s\) 1, 3"),
        ({"X": NAMED.assign(e=1 - NAMED.c)}, RANK, r"'e' is collinear with column\(s\) 'a', 'c'"),
        ({"X": NAMED.assign(b=0)}, RANK, "'b' of X is zero"),
        (
            {"cov": mg.Exponential(3), "t": holes(T, 50, T[9])},
            NPD,
            "rows 9 and 50 .* White .* yerr",
        ),
        (
            {"cov": mg.Gaussian(1), "t": np.r_[T[10:], 1e-9 * np.arange(10)]},
            NPD,
            "row 231: rows 230",
        ),
        (
            {"cov": mg.Matern(1, 2.5), "t": np.r_[T[10:], 1e-9 * np.arange(10)], "m": "auto"},
            NPD,
            "White",
        ),
        ({"cov": mg.Cosine(7.7)}, NPD, "row 2: rows 0, 1"),
        ({"cov": mg.Periodic(1, 5), "m": "auto"}, NPD, "White"),
        ({"cov": mg.White(0)}, NPD, "row 0: its variance"),
        ({"cov": mg.Stationary(failing)}, ValueError, "raised KeyError"),
        ({"cov": mg.Stationary(lambda tau: 1.0)}, ValueError, r"returned shape \(\)"),
        ({"cov": mg.Stationary(lambda tau: tau * np.nan)}, NPD, "NaN"),
        ({"cov": mg.Function(lambda s, t: s * np.nan)}, NPD, "NaN"),
        ({"cov": mg.Stationary(lambda x: np.where(x < 99, np.exp(-x), np.nan))}, NPD, "finite"),
        ({"cov": mg.Function(lambda s, t: np.exp(-abs(s - t)) * s)}, ValueError, "not symmetric"),
    ],
)
def test_clear_errors(arguments, error, match, either_size):
    with pytest.raises(error, match=match):
        fit(**arguments)


def test_collinearity_is_found_in_a_long_series(rng):
    n = 10**6
    dummies = np.eye(3)[rng.integers(0, 3, n)]
    for cov in (COV, mg.Matern(300, 2.5) + mg.White(1e-6)):
        with pytest.raises(RANK, match="column 3"):
            fit(rng.random(n), np.c_[dummies * 0.1, np.ones(n)], cov, None, m=8, cov_type="markov")


def test_an_oversized_request_is_refused():
    t = np.arange(1e6)
    with pytest.raises(ValueError, match=r"m=100,000 .* would need"):
        fit(t, t, t=t, m=10**5, cov_type="markov")


@pytest.mark.parametrize("name", ["y", "X", "t", "yerr"])
@pytest.mark.parametrize("options", [{"m": 8, "cov_type": "markov"}, {"m": "auto"}])
def test_later_changes_never_pass_silently(name, options, rng):
    n = 50_000
    data = {
        "y": rng.random(n),
        "X": rng.random((n, 2)),
        "t": dense.times("irregular", n, rng),
        "yerr": rng.random(n),
    }
    asked, unasked = fit(**data, **options), fit(**data, **options)
    expected = fit(**data, **options).wresid
    assert asked.resid.shape == (n,)
    data[name][12_345] += 1e-3
    assert np.array_equal(asked.wresid, expected)
    assert unasked.llf == asked.llf
    for ask in (lambda: unasked.resid, lambda: pickle.dumps(unasked), unasked.smooth):
        with pytest.raises(ValueError, match="changed in place"):
            ask()


def test_an_estimator_notices_a_reused_buffer_and_owns_its_design(rng):
    X, y = rng.random((50_000, 2)), rng.random(50_000)
    est, expected = mg.Estimator(X, COV), mg.fit(y, X, COV).resid
    X[:] = 0
    close(est.fit(y).resid, expected)
    res = est.fit(y)
    y[777] += 1
    with pytest.raises(ValueError, match="changed in place"):
        res.llf  # noqa: B018


@pytest.mark.parametrize("m", [1, 8, "auto", "exact"])
@pytest.mark.parametrize("cov", [mg.Cosine(7.3), mg.Periodic(1, 17.3)])
def test_pure_waves_are_refused_at_any_m(cov, m, rng):
    t = dense.times("irregular", 900, rng)
    with pytest.raises(mg.NotPositiveDefiniteError, match=r"rows \d+.*White") as caught:
        mg.fit(np.sin(t), dense.design(t), cov, t, m=m)
    assert caught.value.row < 50


def test_single_precision_times_on_a_lattice(rng):
    t, y, cov = np.arange(500) / 10, rng.random(500), mg.ARMA(0.8, step=0.1)
    close(mg.fit(y, t**0, cov, t.astype(np.float32)).bse, mg.fit(y, t**0, cov, t).bse)


def test_an_unevenly_dated_xarray_warns():
    dates = pd.to_datetime(["2020-01-01", "2020-01-02", "2020-01-09"])
    with pytest.warns(UserWarning, match="evenly spaced"):
        mg.fit(xr.DataArray([1.0, 2, 4], {"time": dates}), np.ones(3), mg.Exponential(2))


def test_accuracy_takes_one_m_whole():
    assert mg.accuracy(X, COV, T, m=np.array(2)).m == (2,)
    with pytest.raises(TypeError, match="not 'exact'"):
        mg.accuracy(X, COV, T, m="exact")


def test_text_in_a_frame_of_new_positions_is_blamed_on_t_new():
    res = fit(t=np.c_[T, T])
    with pytest.raises(TypeError, match="t_new must hold real numbers"):
        res.predict(X[:1], pd.DataFrame({"east": [1.0], "north": ["far"]}))


def test_no_times_give_a_design_without_rows():
    none = np.empty(0)
    assert mg.design.harmonics(none, 7, 3).shape == (0, 6)
    assert mg.design.polynomial(none, 2).shape == (0, 3)
    assert mg.design.steps(none, [1, 2]).shape == (0, 2)


def line(x, level, slope):
    return level + slope * x


def test_a_pickle_keeps_f_when_only_jac_is_a_lambda():
    res = mg.curve_fit(line, T, Y, [0, 1], COV, T, jac=lambda x, *_: np.c_[x**0, x], m="exact")
    level, slope = dense.gls(Y, np.c_[T**0, T], COV.matrix(T))[0]
    new = T[:5] + 0.5
    mean = pickle.loads(pickle.dumps(res)).predict(new, new, part="mean")
    close(mean, level + slope * new, 1e-6)


def test_arguments_without_a_default_meaning_are_named():
    t, cov = np.arange(9.0), mg.Exponential(2)
    with pytest.raises(TypeError, match="t_new is None"):
        mg.fit(np.sin(t), t**0, cov).predict([1], None)
    with pytest.raises(TypeError, match="m must be a whole number here"):
        mg.factor(cov, t, "auto")
