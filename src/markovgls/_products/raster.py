"""Stationary terms on a raster, holes allowed: a convolution by FFT."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._covariance.noise import Noise
from .._covariance.points import Points
from .._runtime.threads import run
from .._runtime.types import Array

_CELLS_A_POINT = 12  # beyond which a raster is mostly holes
_MOST_CELLS = 2**26  # in a transform


class Raster(NamedTuple):
    steps: list[float]
    cells: list[Array]  # of each point, along each axis
    moved: float  # the farthest that a point lies from its cell, in steps


def _axis(x: Array) -> tuple[float, Array, float]:
    """Return the step along one axis, each point's cell, and the most that a point is off it."""
    places, which = np.unique(x, return_inverse=True)
    gaps = np.diff(places)
    distinct = gaps[gaps > 64 * np.spacing(np.abs(places).max())]  # by more than rounding
    if not len(distinct):
        return 1.0, np.zeros(len(x)), 0.0
    rough_step = distinct[distinct < 1.5 * distinct.min()].mean()
    index = np.append(0, np.cumsum(np.rint(gaps / rough_step)))
    centred, places = index - index.mean(), places - places.mean()
    step = float((centred * places).sum() / (centred * centred).sum())
    return step, index[which], float(np.abs(places / step - centred).max())


def raster_of(points: Points) -> Raster | None:
    """Return the raster nearest to the points, or None if it is too large or mostly holes."""
    axes = []
    for x in points.times.T:
        axes.append(_axis(x))
        cells = math.prod(index.max() + 1 for _, index, _ in axes)
        if not cells <= min(_CELLS_A_POINT * points.n, _MOST_CELLS / 2 ** len(axes)):
            return None
    steps, index, moved = zip(*axes, strict=True)
    return Raster(list(steps), [i.astype(np.int64) for i in index], max(moved))


class RasterProduct:
    def __init__(self, noise: Noise, raster: Raster) -> None:
        from scipy import fft

        self.threads, self.moved = noise.points.threads, raster.moved
        self.shape = [int(index.max()) + 1 for index in raster.cells]
        self.cells = np.ravel_multi_index(tuple(raster.cells), self.shape)
        self.lengths = [
            fft.next_fast_len(size + int(min(noise.reach / step, size - 1)), real=True)
            for size, step in zip(self.shape, raster.steps, strict=True)
        ]
        axes = [
            np.rint(fft.fftfreq(length) * length) * step
            for length, step in zip(self.lengths, raster.steps, strict=True)
        ]
        lags = np.stack(np.meshgrid(*axes, indexing="ij", copy=False), -1).reshape(-1, len(axes))
        at_lags = Noise(noise.expansion, Points(len(lags), lags))
        circle = at_lags.pairs(np.zeros((1, 1), int), np.arange(len(lags)))
        self.spectrum = fft.rfftn(circle.reshape(self.lengths)).real.copy()

    def add(self, values: Array, out: Array) -> None:
        from scipy import fft

        def convolve(column: int) -> None:
            """One axis at a time, so that the padding of the others is never transformed."""
            image = np.bincount(self.cells, values[:, column], math.prod(self.shape))
            image = fft.rfft(image.reshape(self.shape), self.lengths[-1])
            for axis, length in list(enumerate(self.lengths[:-1]))[::-1]:
                image = fft.fft(image, length, axis, overwrite_x=True)
            image *= self.spectrum
            for axis, size in enumerate(self.shape[:-1]):
                image = fft.ifft(image, axis=axis, overwrite_x=True)
                image = image[(slice(None),) * axis + (slice(size),)]
            image = fft.irfft(image, self.lengths[-1])[..., : self.shape[-1]]
            out[:, column] += image.ravel()[self.cells]

        run(convolve, [(column,) for column in range(values.shape[1])], self.threads)
