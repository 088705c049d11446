"""Stationary terms on a lattice, gaps allowed: a convolution by FFT, O(n log n)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._covariance.noise import Noise
from .._covariance.points import Points
from .._covariance.terms import Kind
from .._runtime.dispatch import scalar
from .._runtime.threads import run, split
from .._runtime.types import Array

_LONGEST = 2**26  # entries in one transform
_STEPS_A_ROW = 16  # beyond which a lattice is mostly gaps
_SHORT = 2**17  # entries, up to which SciPy transforms two columns in the time of one
_SLOW = 2**22  # entries, beyond which a transform needs a way to interrupt it


class _Batch(NamedTuple):
    """Groups of about the same length, which are transformed together."""

    rows: Array
    targets: Array  # the place of each row among the series
    series: int  # how many: one for each group and component
    length: int  # of each
    spectrum: Array


def lattice_of(noise: Noise) -> tuple[float, Array, int] | None:
    """Return the step, each row's place and the reach in steps; None if it is mostly gaps.

    Gaps beyond the reach are closed, since nothing is correlated across them.
    """
    points = noise.points
    scales = {max(atom.scales) for atom in noise.expansion.atoms if atom.kind == Kind.LATTICE}
    scales.discard(0)  # of a Coupling
    if scales:  # the times were checked against each of these
        step = 1 / min(scales)
        index = np.rint(points.elapsed / step).astype(np.int64)
    elif points.lattice is not None:
        step, index = points.lattice
    else:
        return None
    reach = int(min(noise.reach / step + 1, index.max()))
    jumps = np.minimum(np.diff(index, prepend=0), reach + 1)
    jumps[points.group_edges[:-1]] = 0
    place = np.cumsum(jumps)
    affordable = max(_STEPS_A_ROW * points.n, _LONGEST if scales else 0)
    if place[-1] > affordable:
        return None
    edges = points.group_edges
    return step, place - np.repeat(place[edges[:-1]], np.diff(edges)), reach


def _autocovariance(noise: Noise, step: float, reach: int) -> Array:
    """Entry [a, b, k] is the covariance of component a with component b, k steps earlier."""
    d = max(atom.components for atom in noise.expansion.atoms)
    lag, component = np.divmod(np.arange((reach + 1) * d), d)
    points = Points(len(lag), lag * step, component=component if d > 1 else None)
    rows = np.arange(len(lag)).reshape(-1, d).T
    return Noise(noise.expansion, points).pairs(rows[:, None, :], rows[None, :, :1])


class FourierProduct:
    def __init__(self, noise: Noise) -> None:
        from scipy import fft

        lattice = lattice_of(noise)
        assert lattice is not None
        step, place, reach = lattice
        autocovariance = _autocovariance(noise, step, reach)
        self.d, component = len(autocovariance), noise.points.component
        self.threads = noise.points.threads

        edges = noise.points.group_edges
        spans, counts = place[edges[1:] - 1] + 1, np.diff(edges)
        classes = np.ceil(np.log2(spans))
        self.batches = []
        for size_class in np.unique(classes):
            chosen = classes == size_class
            span = int(spans[chosen].max())
            width = min(reach, span - 1)
            length = fft.next_fast_len(max(span + width, 2 * width + 1), real=True)
            circle = np.zeros((self.d, self.d, length))
            circle[..., : width + 1] = autocovariance[..., : width + 1]
            circle[..., length - width :] = autocovariance.transpose(1, 0, 2)[..., width:0:-1]
            rows, count = np.flatnonzero(np.repeat(chosen, counts)), int(chosen.sum())
            targets = place[rows] + length * np.repeat(np.arange(count), counts[chosen])
            spectrum = fft.rfft(circle)
            if component is not None:
                targets += component[rows] * (count * length)
            if self.d == 1:  # it is real, and scales real and imaginary parts alike
                spectrum = np.repeat(spectrum.real, 2)
            self.batches.append(_Batch(rows, targets, count * self.d, length, spectrum))

    def _filtered(self, transform: Array, spectrum: Array, columns: int) -> Array:
        if self.d == 1:
            np.multiply(transform.view(float), spectrum, out=transform.view(float))
            return transform
        by_component = transform.reshape(columns, self.d, -1, transform.shape[-1])
        return np.einsum("abf,cbgf->cagf", spectrum, by_component)

    def add(self, values: Array, out: Array) -> None:
        from scipy import fft

        def convolve(first: int, last: int) -> None:
            for rows, targets, count, length, spectrum in self.batches:
                series = np.zeros((last - first, count * length))
                scalar.spread(values[:, first:last], rows, targets, series)
                transform = fft.rfft(series.reshape(-1, length))
                del series
                transform = self._filtered(transform, spectrum, last - first)
                series = fft.irfft(transform, length, overwrite_x=True).reshape(last - first, -1)
                scalar.collect(series, rows, targets, out[:, first:last])

        longest = max(batch.series * batch.length for batch in self.batches)
        tasks = split(0, values.shape[1], 2 if longest < _SHORT else 1)
        run(convolve, tasks, self.threads, slow=longest > _SLOW)
