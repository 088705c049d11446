"""Figures, drawn with matplotlib if it is installed."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._convert.calendars import month_places
from .._convert.options import check_count
from .._convert.times import as_times
from .._covariance.noise import Noise
from .._covariance.points import Points
from .._runtime.errors import optional_module
from .._runtime.records import replace
from .._runtime.types import Array
from .fit import Fit
from .whiteness import autocorrelation

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
    from matplotlib.figure import Figure as Figure
else:
    Axes = Figure = Any

_MOST_POINTS = 50_000  # that are drawn
_BINS = 24  # of a spectrum or a variogram
_ORIGINS, _OFFSETS = 5000, 60  # a variogram pairs so many rows with later ones at so many offsets
_LEAST_STEPS = 16  # of a lattice that gets a spectrum
_MOST_STEPS_A_ROW = 8  # beyond which it is mostly gaps, and gets a variogram
_MOST_LAGS = 40  # of an autocorrelation


def pyplot() -> Any:
    return optional_module("matplotlib.pyplot", "plot")


def literal(text: Any) -> str:
    """Return a name escaped, so that matplotlib does not read it as mathematics."""
    return str(text).replace("$", r"\$")


def dates_of(points: Points, rows: Array | slice) -> Array:
    """Return times as the caller had them."""
    return points.clock.dates(points.times[rows], 0 if points.low is None else points.low[rows])


def drawable(times: Array, name: str) -> tuple[Array, str]:
    """Return times that matplotlib can put on an axis, and the name of that axis."""
    if times.dtype.kind == "m":
        return times / np.timedelta64(1, "s"), "seconds"
    if times.dtype.kind != "O":
        return times, "" if times.dtype.kind == "M" else name
    dates = as_times(times, name)
    return 1970 + month_places(dates.high, dates.calendar) / 12, f"year ({dates.calendar})"


def _binned(x: Array, *values: Array) -> list[Array]:
    """Return the means of x and of the values, in bins that are even in log x."""
    shares = np.log(x / x.min()) / np.log(x.max() / x.min() + 1e-9)
    places = np.minimum(shares * _BINS, _BINS - 1).astype(int)
    counts = np.bincount(places)
    used = counts >= min(counts.max(), len(x) // 2000 + 1)
    return [np.bincount(places, v)[used] / counts[used] for v in (x, *values)]


def _variogram(noise: Noise, rows: Array, residuals: Array) -> list[Array] | None:
    """Return lags, and half the mean squared difference there in the data and in the model."""
    points, n = noise.points, len(rows)
    farthest = max(min(n, points.longest_group) * 0.6, 1)
    offsets = np.unique(np.geomspace(1, farthest, _OFFSETS).astype(int))
    first = np.arange(0, n, -(-n // _ORIGINS))[:, None]
    a, b = (x[first + offsets < n] for x in np.broadcast_arrays(first, first + offsets))
    lags = noise.distances(rows[a], rows[b])
    kept = lags > 0
    if points.group is not None:
        kept &= points.group[rows[a]] == points.group[rows[b]]
    if not kept.any():
        return None
    a, b, lags = a[kept], b[kept], lags[kept]
    lags = np.maximum(lags, np.quantile(lags, 0.005))
    variances = noise.diagonal(rows)
    model = (variances[a] + variances[b]) / 2 - noise.pairs(rows[a], rows[b])
    return _binned(lags, (residuals[a] - residuals[b]) ** 2 / 2, model)


def _spectrum(noise: Noise, rows: Array, residuals: Array) -> list[Array] | None:
    """Return frequencies, the periodogram, and what the model expects with these gaps."""
    points = noise.points.take(rows)
    if not noise.expansion.stationary or points.component is not None:
        return None
    if (lattice := replace(points, site=None).lattice) is None:
        return None
    (step, index), groups = lattice, len(points.group_edges) - 1
    length = int(index.max()) + 1
    if length < _LEAST_STEPS or groups * length > _MOST_STEPS_A_ROW * points.n:
        return None
    series = np.zeros((2, groups, length))
    number = np.repeat(np.arange(groups), np.diff(points.group_edges))
    series[0, number, index], series[1, number, index] = residuals, 1
    power, window = np.square(np.abs(np.fft.rfft(series, 2 * length))).sum(axis=1) / points.n
    even = Noise(noise.expansion, Points(length, np.arange(length) * step))
    covariances = even.pairs(np.arange(length), np.zeros(1, dtype=int))
    covariances = covariances * np.fft.irfft(window)[:length]
    expected = 2 * np.fft.rfft(covariances, 2 * length).real - covariances[0]
    expected += np.mean(noise.white_at(rows))
    frequencies = np.arange(length + 1) / (2 * length * step)
    return _binned(*(values[2::2] for values in (frequencies, power, expected)))


def _against_model(ax: Axes, fit: Fit, rows: Array, residuals: Array, scale: float) -> None:
    noise = fit.data.problem.noise
    unit, days = noise.points.clock.cycle, " in days" if noise.points.clock.kind else ""
    if curves := _spectrum(noise, rows, residuals):
        x = curves[0] * unit
        ax.set(title="Spectrum", xlabel="cycles a day" if days else "frequency", yscale="log")
    elif curves := _variogram(noise, rows, residuals):
        x, top = curves[0] / unit, 1.05 * max(curves[1].max(), scale * curves[2].max())
        ax.set(title="Variogram", ylim=(0, top or 1))
        ax.set(xlabel="distance" if noise.points.dim > 1 else f"lag{days}")
    else:
        return
    ax.plot(x, curves[1], "o", color="0.3", markersize=3, label="residuals")
    ax.plot(x, scale * curves[2], color="C0", label="model")
    ax.set(xscale="log")
    ax.legend()


def _series(top: Axes, points: Points, shown: Array, y: Array, mean: Array, name: str) -> None:
    x, x_name = points.row_numbers[shown], "row"
    if points.dim == 1:
        x, x_name = drawable(dates_of(points, shown), "t")
    line = "-" if points.dim == 1 and points.group is None else "."
    strip = top.inset_axes((0, -0.6, 1, 0.55), sharex=top)
    top.plot(x, y, ".", color="0.6", markersize=2, label="data")
    top.plot(x, mean, line, color="C0", linewidth=1, markersize=2, label="fit")
    top.set(title="Fit", ylabel=name)
    top.tick_params(labelbottom=False)
    top.legend(markerscale=3)
    strip.plot(x, y - mean, ".", color="0.4", markersize=2)
    strip.axhline(0, color="C0", linewidth=1)
    strip.set(ylabel="residual", xlabel=x_name)


def _maps(top: Axes, points: Points, shown: Array, y: Array, mean: Array, name: str) -> None:
    top.set_axis_off()
    largest, size = np.abs(y - mean).max(), np.clip(3e4 / len(y), 1, 40)
    centred = {"cmap": "RdBu_r", "vmin": -largest, "vmax": largest}
    for left, values, title, style in ((0, y, name, {}), (0.53, y - mean, "Residuals", centred)):
        ax = top.inset_axes((left, 0, 0.39, 1), title=title)
        east, north = points.times[shown].T
        dots = ax.scatter(east, north, s=size, c=values, linewidths=0, **style)
        top.figure.colorbar(dots, top.inset_axes((left + 0.4, 0, 0.012, 1)))


def diagnostics(fit: Fit, response: int) -> Figure:
    problem = fit.data.problem
    points, labels = problem.points, problem.labels
    count = labels.components or problem.y.shape[1]
    if check_count(response, "response") >= count:
        raise ValueError(f"response must be below {count}, not {response}")
    if points.component is None:
        rows, column = np.arange(points.n), response
    else:
        rows, column = np.flatnonzero(points.component == response), 0
    residuals, whitened = fit.residuals[rows, column], fit.whitened[rows, column]

    figure, panels = pyplot().subplot_mosaic(
        "AAA;BCD", figsize=(10, 7.5), height_ratios=(1.1, 1), layout="constrained"
    )
    shown = rows[:: -(-len(rows) // _MOST_POINTS)]
    name = literal(labels.response_names(count)[response])
    draw = _maps if points.dim == 2 else _series
    draw(panels["A"], points, shown, fit.y[shown, column], fit.mean[shown, column], name)
    _against_model(panels["B"], fit, rows, residuals, fit.sigmas[column] ** 2)

    lags = min(_MOST_LAGS, points.longest_group - 1, len(rows) - 1)
    group = None if points.group is None else points.group[rows]
    panels["D"].sharey(panels["C"])
    for key, values, title in (("C", residuals, "before"), ("D", whitened, "after")):
        correlations, pairs = autocorrelation(values, group, lags)
        band, places = 1.96 * np.sqrt(pairs) / len(rows), np.arange(1, lags + 1)
        panels[key].fill_between(
            np.repeat(places, 2) + np.tile([-0.5, 0.5], lags),
            *(np.repeat(s * band, 2) for s in (-1, 1)),
            color="0.85",
        )
        panels[key].bar(places, correlations, width=0.6)
        panels[key].set(title=f"Autocorrelation {title} whitening", xlabel="lag in rows")
    return figure
