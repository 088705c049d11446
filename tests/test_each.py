"""Each column of `fit_each` is what `fit` gives it alone."""

import dask.array as da
import dense
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dense import close

import markovgls as mg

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
        close(fits[i].params, res.params)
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
    close(fits[1, 3].bse, alone.bse)
