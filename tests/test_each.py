"""Each column of `fit_each` is what `fit` gives it alone."""

import contextlib
import warnings

import dask
import dask.array as da
import dense
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dense import close

import markovgls as mg
from markovgls._results.each_column import ColumnJob

T = np.arange(200.0)
X, COV = np.c_[T**0, T / 200], mg.Exponential(4) + mg.White(1)


def series(rng, *shape):
    Y = dense.draw(3 * np.exp(-dense.distances(T) / 8) + np.eye(200), rng, np.prod(shape))
    return np.where(rng.random(Y.shape) < 0.1, np.nan, Y).reshape(200, *shape)


@pytest.mark.parametrize("estimate", [None, "scale", "ml", "reml"])
@pytest.mark.parametrize("m", ["auto", 6])
@pytest.mark.parametrize("errors", [False, True])
def test_columns_agree_with_fit(estimate, m, errors, rng):
    Y = series(rng, 3)
    yerr = rng.uniform(0.1, 0.5, Y.shape) if errors else None
    fits = mg.fit_each(Y, X, COV, T, m=m, yerr=yerr, estimate=estimate)
    for i in range(3):
        own = yerr[:, i] if errors else None
        res = mg.fit(Y[:, i], X, COV, T, m=m, yerr=own, estimate=estimate, missing="drop")
        for name in ("params", "bse", "df", "pvalues", "llf"):
            found = getattr(fits, name)[..., i]
            np.testing.assert_allclose(found, getattr(res, name), rtol=5e-3, atol=1e-3)
            np.testing.assert_allclose(getattr(fits[i], name), found, rtol=1e-7)
        assert fits[i].covariance.parameters == {k: x[i] for k, x in fits.parameters.items()}
        close([x[i] for x in fits.parameters.values()], [*res.covariance.parameters.values()], 1e-2)


def test_bad_columns_do_not_stop_the_rest(rng, capsys):
    Y = series(rng, 6)
    Y[:, 1], Y[:, 2], Y[2:, 3], Y[7, 4] = np.nan, 5, np.nan, np.inf
    with pytest.warns(mg.AccuracyWarning, match="4 of 6") as heard:
        fits = mg.fit_each(pd.DataFrame(Y), X, COV, T, estimate="reml", progress=True)
    assert len(heard) == 1
    assert fits.converged.tolist() == [True, False, False, False, False, True]
    assert fits.params.isna().all().equals(~fits.converged)
    assert "6/6" in capsys.readouterr().err


@pytest.mark.parametrize("lazy", [False, True])
def test_an_xarray_gives_labelled_maps(lazy, rng):
    Y = series(rng, 3, 4)
    coords = {"time": T, "lat": [10, 20, 30], "lon": np.arange(4)}
    cube = xr.DataArray(da.from_array(Y, (50, 2, 3)) if lazy else Y, coords)
    fits = mg.fit_each(cube.transpose("lat", "time", "lon"), X, COV, cube.time, estimate="reml")
    alone = mg.fit(Y[:, 1, 3], X, COV, T, estimate="reml", missing="drop")
    assert fits.params.dims == ("coefficient", "lat", "lon")
    close(fits.bse.sel(lat=20, lon=3), alone.bse, 1e-3)
    close(fits[1, 3].bse, fits.bse[:, 1, 3])


def test_a_constant_that_x_holds_moves_no_peak(rng):
    Y = 0.7 * np.cos(T[:120, None] * rng.uniform(0.5, 2.5, 8)) + rng.standard_normal((120, 8))
    Y[rng.random(Y.shape) < 0.05] = np.nan
    cov = mg.ARMA((0, 0), (0, 0))
    with warnings.catch_warnings(action="ignore"):
        plain, raised = (mg.fit_each(Y + c, X[:120], cov, T[:120], estimate="ml") for c in (0, 1e6))
        alone = [mg.fit(y, X[:120], cov, T[:120], estimate="ml", missing="drop").llf for y in Y.T]
    np.testing.assert_allclose([raised.llf, alone], [plain.llf] * 2, atol=0.01)


@pytest.mark.parametrize("m", ["auto", 4])
def test_fixed_may_be_an_iterator(m, rng):
    fits = mg.fit_each(
        series(rng, 2), X, COV, T, m=m, estimate="reml", fixed=iter(["white.variance"])
    )
    assert (fits.parameters["white.variance"] == 1).all()
    assert fits[1].covariance.parameters["white.variance"] == 1


def test_a_column_does_not_follow_later_edits_of_the_arguments(rng):
    design, t, groups, table = X.copy(), T.copy(), T // 100, {"x": 1 + T / 200}
    cov = mg.ScalePower("x", 0.5) * COV
    fits = mg.fit_each(Y := series(rng, 2), design, cov, t, groups=groups, covariates=table)
    for array in (Y, design, t, groups, table["x"]):
        array[:50] = 7
    close(fits[0].params, fits.params[:, 0])


def test_a_lazy_column_that_has_changed_is_refused(rng):
    Y = series(rng, 2)
    lazy = da.from_delayed(dask.delayed(lambda: Y.copy())(), Y.shape, float)
    fits = mg.fit_each(lazy, X, COV, T)
    Y += 100
    with pytest.raises(ValueError, match="changed since the fit"):
        fits[0]


@pytest.mark.parametrize("wrap", [np.asarray, pd.DataFrame, xr.DataArray])
def test_nothing_that_is_handed_out_can_change_the_fits(wrap, rng):
    fits = mg.fit_each(wrap(series(rng, 3)), X, COV, T, estimate="reml")

    def maps():
        names = ("params", "bse", "df", "pvalues", "llf")
        return [getattr(fits, name) for name in names] + list(fits.parameters.values())

    before = [np.array(x) for x in maps()]
    for values in maps():
        with contextlib.suppress(ValueError):
            values *= 120
    assert all(map(np.array_equal, maps(), before))


def test_threads_leave_the_handling_of_warnings_alone(rng):
    Y = da.from_array(rng.normal(size=(200, 16)).cumsum(axis=0), chunks=(200, 2))
    before = warnings.showwarning, warnings._showwarnmsg_impl, warnings.filters
    with dask.config.set(scheduler="threads", num_workers=4):
        fits = mg.fit_each(Y, None, mg.ARIMA((0, 1, 1)), m=3, estimate="ml")
    assert fits.converged.all()
    assert (warnings.showwarning, warnings._showwarnmsg_impl, warnings.filters) == before


def test_differenced_series_have_gaps_of_their_own(rng):
    Y, cov = (
        rng.normal(size=(200, 4)).cumsum(axis=0) + rng.normal(size=(200, 4)),
        mg.ARIMA((0, 1, 1)),
    )
    Y[:30, 1], Y[50:60, 2] = np.nan, np.nan
    fits = mg.fit_each(Y, T, cov, T, estimate="ml")
    for i, y in enumerate(Y.T):
        res = mg.fit(y, T, cov, T, estimate="ml", missing="drop")
        for found in ((fits.llf[i], *fits.bse[:, i]), (fits[i].llf, *fits[i].bse)):
            close(found, (res.llf, *res.bse), 1e-3)


def test_one_warning_counts_the_series_in_doubt_and_each_says_why(rng):
    with pytest.warns(mg.AccuracyWarning, match="3 of 3 series have a standard error") as heard:
        fits = mg.fit_each(series(rng, 3), X, mg.Constant() + mg.White(1), estimate="reml")
    assert len(heard) == 1 and fits.converged.all()
    with pytest.warns(mg.AccuracyWarning, match="constant.variance"):
        fits[2]


def test_short_series_with_a_wide_state_share_lanes(rng, monkeypatch):
    monkeypatch.setattr(ColumnJob, "alone", None)
    cov = mg.PowerLaw(0.4, 0.999) + mg.White(1)
    Y = mg.factor(cov, np.arange(240), "exact").sample(3, rng=rng).T
    fits = mg.fit_each(Y, np.ones(240), cov, estimate="reml", fixed=["powerlaw.phi", "powerlaw.d"])
    assert fits.converged.all()
