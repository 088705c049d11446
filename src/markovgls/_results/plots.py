"""Figures, drawn with matplotlib if it is installed."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._convert.options import check_count
from .._convert.times import to_dated
from .._runtime.errors import optional_module
from .fit import Fit
from .hypothesis import autocorrelation

_MOST_POINTS = 50_000


def pyplot() -> Any:
    return optional_module("matplotlib.pyplot", "plot")


def diagnostics(fit: Fit, response: int) -> Any:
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

    figure, panels = pyplot().subplot_mosaic("AA;BB;CD", figsize=(9, 7.5), layout="constrained")
    shown = rows[:: -(-len(rows) // _MOST_POINTS)]
    x, x_name = (
        (points.times[shown], "t") if points.dim == 1 else (points.row_numbers[shown], "row")
    )
    if points.dated:
        x, x_name = (to_dated(x, 0, "M"), "") if points.dated == "M" else (x / 1e9, "seconds")
    y, residual = problem.y[shown, column], fit.residuals[shown, column]
    line = "-" if points.dim == 1 and points.group is None else "."
    panels["A"].plot(x, y, ".", color="0.6", markersize=2, label="data")
    panels["A"].plot(x, y - residual, line, color="C0", linewidth=1, markersize=2, label="fit")
    panels["A"].set(title="Fit", ylabel=str(labels.response_names(count)[response]))
    panels["A"].legend(markerscale=3)
    panels["B"].sharex(panels["A"])
    panels["B"].plot(x, residual, ".", color="0.4", markersize=2)
    panels["B"].axhline(0, color="C0", linewidth=1)
    panels["B"].set(title="Residuals", xlabel=x_name)

    lags, band = min(40, len(rows) - 1), 1.96 / np.sqrt(len(rows))
    panels["D"].sharey(panels["C"])
    for key, values, title in (("C", residuals, "before"), ("D", whitened, "after")):
        panels[key].axhspan(-band, band, color="0.85")
        panels[key].bar(np.arange(1, lags + 1), autocorrelation(values, lags), width=0.6)
        panels[key].set(title=f"Autocorrelation {title} whitening", xlabel="lag in rows")
    return figure
