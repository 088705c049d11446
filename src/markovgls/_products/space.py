"""Which product each term takes in space."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._covariance.noise import Noise
from .._covariance.terms import Term
from .._runtime.records import replace
from .._runtime.types import Array
from .blocks import BlockProduct, pairs_within_reach
from .part import Part
from .raster import RasterProduct, raster_of
from .skeletons import Frame, SkeletonProduct, frame_of

ROUNDED = 0.02  # of a step: how far a file's rounding may have moved the points of a raster
UNMOVED = 1e-11  # and how far the rounding of doubles may have
FEW_POINTS = 1000  # in a group, up to which it always takes exact blocks
_FEW_PAIRS = 3000  # a row, which exact blocks take as quickly as a tree
_TIGHT = 1e-9  # a tolerance at which a tree costs three times as much
_LEAST_SNAPPED = 9000  # points; fewer are never moved onto a raster, as exact blocks are cheap
_PATCHES, _PATCH_ROWS = 9, 24


class OnRows:
    """A part that acts on some of the rows."""

    def __init__(self, part: Part, rows: Array | slice) -> None:
        self.part, self.rows = part, rows

    def add(self, values: Array, out: Array) -> None:
        selected = np.ascontiguousarray(out[self.rows])
        self.part.add(np.ascontiguousarray(values[self.rows]), selected)
        out[self.rows] = selected


class _ConstantProduct:
    def __init__(self, value: float) -> None:
        self.value = value

    def add(self, values: Array, out: Array) -> None:
        out += self.value * values.sum(axis=0)


def finest_variance(noise: Noise) -> float:
    """Estimate the least eigenvalue of K, from some patches of neighbouring points."""
    n = noise.points.n
    starts = np.linspace(0, max(n - _PATCH_ROWS, 0), _PATCHES, dtype=int)
    patches = starts[:, None] + np.arange(min(_PATCH_ROWS, n))
    matrices = noise.pairs(patches[:, :, None], patches[:, None])
    least = np.median(np.linalg.eigvalsh(np.nan_to_num(matrices))[:, 0])
    return float(noise.floor + max(least, 0))


def _one_group(noise: Noise, tolerance: float, *, few: float, moved: float) -> Iterator[Part]:
    """Yield its parts. A term with at most `few` pairs a row takes exact blocks."""
    points, terms = noise.points, noise.expansion.terms
    stationary = [t for t in terms if all(a.compiled and a.stationary for a in t.atoms)]
    raster = raster_of(points) if stationary and points.component is None else None
    if raster and raster.moved <= (moved if points.n > _LEAST_SNAPPED else UNMOVED):
        yield RasterProduct(noise.with_terms(stationary), raster)
        terms = [term for term in terms if term not in stationary]
    classes: dict[Frame | None, list[Term]] = {}
    for term in terms:
        if term in stationary and all(max(a.scales) == 0 and a.components == 1 for a in term.atoms):
            yield _ConstantProduct(float(noise.with_terms([term]).diagonal(np.zeros(1, int))[0]))
        else:
            large = points.n > few and pairs_within_reach(points, term.reach) > few * points.n
            classes.setdefault(frame_of(term, points.dim) if large else None, []).append(term)
    for frame, some in classes.items():
        part = noise.with_terms(some)
        if frame is None:
            yield BlockProduct.within_reach(part)
        else:
            rounding = 2e-14 * sum(abs(term.coefficient) for term in some)
            yield SkeletonProduct(part, frame, max(tolerance, rounding))


def spatial_parts(noise: Noise, tolerance: float, finest: float, *, moved: float) -> list[Part]:
    """Entries may be off by `tolerance` times `finest`, and points be `moved` onto a raster."""
    points, edges = noise.points, noise.points.group_edges
    few = _FEW_PAIRS if tolerance > _TIGHT else 3 * _FEW_PAIRS
    large = np.diff(edges) > FEW_POINTS
    if points.group is None and large[0]:
        return list(_one_group(noise, tolerance * finest, few=few, moved=moved))
    parts: list[Part] = []
    for start, stop in zip(edges[:-1][large], edges[1:][large], strict=True):
        group = Noise(noise.expansion, replace(points.take(slice(start, stop)), group=None))
        group_parts = _one_group(group, tolerance * finest, few=few, moved=moved)
        parts += [OnRows(part, slice(start, stop)) for part in group_parts]
    if len(rows := np.flatnonzero(np.repeat(~large, np.diff(edges)))):
        small = BlockProduct.within_reach(Noise(noise.expansion, points.take(rows)))
        parts.append(OnRows(small, rows))
    return parts
