"""ML and REML over partitions: a search on a sample of their rows, then a few passes over all.

The first pass checks the rows, judges the user's start and draws the sample. The last is the fit at
the peak. Each one between them serves a batch of trial points.
"""

from __future__ import annotations

import contextlib
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._covariance.base import Covariance
from .._engines.base import INVALID
from .._estimation.constraints import check_constraints, refuse_too_many
from .._estimation.estimate import Task, estimate_noise
from .._estimation.stencils import AllRows
from .._estimation.transform import ParameterTransform
from .._inputs.problem import Problem
from .._results.fit import Fit
from .._results.fitting import (
    covariance_at_peak,
    refuse_without_freedom,
    reported_covariance,
    with_estimates,
)
from .._runtime.records import replace
from .._runtime.types import Array, BoundsByName, Fixed
from .partitions import Partitions, Piece, Scan, checked_piece
from .raw_rows import NUMBER, YERR, pack, unpack
from .stream import Stream

MOST_PASSES = 10
SAMPLE_ROWS = 2**17
_DEPENDENT = 1e-13  # a singular value of X, over the greatest, that counts as zero
_STRETCHES = 64  # of the sample, each from another partition
_LEAST_SAMPLE = 500  # rows; with fewer, those partitions were all but empty, and others are sampled
_GOLDEN = 0.6180339887  # its multiples put the stretches at all phases of the partitions


class _Stretch(NamedTuple):
    """Adjacent rows of a partition, as the caller gave them."""

    partition: int
    rows: Array  # counted from its start
    piece: Piece


def _rows_of(value: Any, rows: Array) -> Any:
    if isinstance(value, dict):
        return {name: _rows_of(column, rows) for name, column in value.items()}
    return value if value is None else getattr(value, "iloc", value)[rows]


def _stretch_of(
    number: int, count: int, cov: Covariance, missing: str, piece: Piece
) -> _Stretch | None:
    """Return `count` rows of a partition, or None if it has none or is faulty.

    The partition's stream reports the fault.
    """
    try:
        rows = checked_piece(piece, cov, missing, whole=None, numbers=np.arange(len(piece["y"])))
    except (ValueError, TypeError):
        return None
    first = int(number * _GOLDEN % 1 * max(rows.points.n - count, 0))
    chosen = rows.points.row_numbers[first : first + count].copy()
    return _Stretch(number, chosen, _rows_of(piece, chosen))


def _sampled(
    partitions: Partitions, empty: Stream, among: Array, *, most: int
) -> tuple[Scan, list[_Stretch]]:
    """Make a pass that takes stretches from at `most` so many partitions, evenly spread."""
    places = np.linspace(0, len(among) - 1, min(len(among), most))
    chosen = among[places.round().astype(int)].tolist()
    shared = SAMPLE_ROWS // len(chosen), empty._cov, empty._missing
    scan = partitions.scan(empty, {i: partial(_stretch_of, i, *shared) for i in chosen})
    return scan, [stretch for stretch in scan.extras if stretch is not None]


def _sample(scan: Scan, stretches: list[_Stretch], cov: Covariance) -> Problem:
    """Return the stretches as one series with gaps, which shows slow noise too."""
    earlier, parts = scan.earlier, []
    for partition, rows, piece in stretches:
        numbers = rows + scan.offsets[partition]
        problem = checked_piece(piece, cov, "raise", whole=earlier, numbers=numbers)
        parts.append(pack(problem, slice(None)))
        parts[-1][:, NUMBER] = numbers[problem.points.row_numbers]
    raw = np.vstack(parts)
    noise, X, y = unpack(raw, cov, p=problem.X.shape[1], clock=earlier.clock)
    bound, noise = cov._at(noise.points, noise.yerr if raw[:, YERR].any() else None, len(raw))
    return Problem(cov, bound, noise, X, y, earlier.labels, True)


def _with_full_rank(sample: Problem) -> Problem:
    """Columns of X may depend on each other in the sample alone, as a step that it has missed."""
    sizes = np.abs(sample.X).max(axis=0, initial=1e-300)
    basis, values, _ = np.linalg.svd(sample.X / sizes, full_matrices=False)
    X = basis[:, values > _DEPENDENT * values.max(initial=0.0)]
    return replace(sample, X=X, labels=sample.labels._replace(x_names=None))


def fit_in_passes(
    partitions: Partitions,
    empty: Stream,
    estimate: str | None,
    *,
    fixed: Fixed,
    bounds: BoundsByName,
    df_method: str,
) -> Fit:
    """Return the fit at the peak. The `empty` stream has the user's start."""
    stream_of = partial(Stream, m="exact", missing=empty._missing, threads=1)

    def reduce(transform: ParameterTransform, values: Array) -> Array:
        """Return the partial result of all rows at each set of values; NaN where that fails."""
        out, empties = np.full((len(values), len(at_start)), np.nan), {}
        for i, reported in enumerate(transform.report(values)):
            with contextlib.suppress(*INVALID):
                empties[i] = stream_of(reported_covariance(sample, transform, reported))
        for i, stream in zip(empties, partitions.streams(list(empties.values())), strict=True):
            if isinstance(stream, Stream):
                with contextlib.suppress(*INVALID):
                    out[i] = stream._fit().reduced.partial.flat
        return out

    start, passes, everywhere = empty._cov, 2, np.arange(len(partitions.pieces))
    scan, stretches = _sampled(partitions, empty, everywhere, most=_STRETCHES)
    if sum(len(stretch.rows) for stretch in stretches) < min(scan.whole.nobs, _LEAST_SAMPLE):
        passes, filled = 3, np.flatnonzero([extent.kept for extent in scan.extents])
        scan, stretches = _sampled(partitions, empty, filled, most=_LEAST_SAMPLE)
    fit, sample = scan.whole._fit(), _sample(scan, stretches, start)
    at_start, constraints = fit.reduced.partial.flat, check_constraints(sample, fixed, bounds)
    refuse_without_freedom(fit.df_resid)
    if constraints.held >= set(start._parameters):
        return replace(fit, estimate=estimate, start=start, df_method=df_method)
    pilot = _with_full_rank(sample)
    refuse_too_many(pilot, constraints)
    all_rows = AllRows(fit.nobs, sample, at_start, reduce, MOST_PASSES - passes)
    task = Task("auto", estimate == "reml", constraints)
    estimates = estimate_noise(pilot, task, all_rows=all_rows)
    fit = partitions.scan(stream_of(covariance_at_peak(pilot, estimates))).whole._fit()
    fit = replace(fit, estimate=estimate, df_method=df_method)
    return with_estimates(fit, estimates, start=start)
