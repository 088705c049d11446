"""A trend at each pixel of a simulated climate grid. Needs xarray and matplotlib."""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from scipy.signal import lfilter

import markovgls as mg

rng = np.random.default_rng(0)
months, lat, lon = np.arange(360), np.linspace(-60, 60, 24), np.linspace(0, 180, 36)
warming = 0.3 * np.exp(-(((lat[:, None] - 20) / 30) ** 2) - ((lon - 70) / 50) ** 2)
memory = np.linspace(0.3, 0.9, len(lon))  # the east changes slowly
noise = [lfilter([0.3], [1, -phi], rng.standard_normal((360, len(lat))), axis=0) for phi in memory]
values = warming * months[:, None, None] / 120 + np.stack(noise, axis=-1)
values[rng.random(values.shape) < 0.1] = np.nan  # clouds
cube = xr.DataArray(values, {"time": months, "lat": lat, "lon": lon})

X = mg.design.polynomial(months, 1, unit=120)
fits = mg.fit_each(cube, X, mg.ARMA(0.1), cube.time, estimate="reml")

figure, panels = plt.subplots(1, 3, figsize=(11, 3), layout="constrained")
fits.params[1].plot(ax=panels[0])
fits.bse[1].plot(ax=panels[1], cmap="magma")
fits.parameters["arma.ar[0]"].plot(ax=panels[2])
rows, columns = np.nonzero(fits.pvalues[1].values < 0.01)
panels[0].plot(lon[columns], lat[rows], "k.", markersize=2)
titles = "Trend per decade (dots: p < 0.01)", "Its standard error", "AR(1) coefficient"
for axes, title in zip(panels, titles, strict=True):
    axes.set_title(title)
figure.savefig("trend-map.png", dpi=80)
