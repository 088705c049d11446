"""True errors at an integer m, by a second pass in which partitions see their neighbours' ends."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from .._convert.clock import Clock
from .._covariance.base import Covariance
from .._covariance.survey import MOST_ROWS, survey
from .._covariance.terms import Kind
from .._inputs.stages import Earlier
from .._linalg.dense import symmetrized
from .._linalg.tall import gram, substitute
from .._products import Product
from .._results.fit import Fit
from .._runtime.types import Array
from .._solve.gls import sandwich_root
from .._solve.route import Purpose, choose_route
from .partitions import (
    Extent,
    Partitions,
    Piece,
    Scan,
    add_tree,
    checked_piece,
    compute,
    extent_of,
    new_name,
)
from .raw_rows import TIME, pack, unpack


class _Whole(NamedTuple):
    """What each partition needs to know of the fit to all the rows."""

    cov: Covariance
    m: int
    r: Array
    clock: Clock
    reach: float


def _added(number: int, first: Array, second: Array) -> Array:
    """Combine two shares for `add_tree`, which passes a partition's number too."""
    return first + second


def _clean_rows(cov: Covariance, whole: Earlier, offset: int, missing: str, piece: Piece) -> Array:
    """Return the raw rows that are kept, on the clock of the `whole`."""
    numbers = np.arange(len(piece["y"])) + offset
    return pack(checked_piece(piece, cov, missing, whole=whole, numbers=numbers), slice(None))


def _edge(count: int, last: bool, rows: Array) -> Array:
    return (rows[-count:] if last else rows[:count]).copy()


def _share_of_sandwich(
    whole: _Whole, own: int, *pieces: Array, at_start: bool, at_end: bool
) -> Array:
    """Return what the rows of ``pieces[own]`` add to VᵀX and VᵀKV, for the basis X R⁻¹.

    The other pieces are the rows around it, which may reach the start or the end of the series.
    """
    cov, m, r, clock, reach = whole
    rows, start = np.vstack(pieces), sum(map(len, pieces[:own]))
    core = slice(start, start + len(pieces[own]))
    t = rows[:, TIME]
    # V is right wherever m rows on either side are known, and K must reach no further than that.
    short_before = not at_start and (start < m or t[start] - t[m] < reach)
    short_after = not at_end and (len(t) - core.stop < m or t[-1 - m] - t[core.stop - 1] < reach)
    if short_before or short_after:
        raise ValueError(
            "the covariance does not decay within the overlap, so true standard errors are out of "
            "reach; pass m='exact', raise `overlap`, or pass cov_type='markov'"
        )
    noise, X, _ = unpack(rows, cov, p=len(r), clock=clock)
    r = r.copy()  # a worker may have received it at an address that kernels cannot use
    basis = substitute(X, r, None, None, 1)[0]
    V = choose_route(noise, m, Purpose.LIKELIHOOD).factor().solve(basis)
    return np.array([gram(V[core], other[core], 1) for other in (basis, Product(noise).dot(V))])


def _reach(cov: Covariance, clock: Clock, span: float, rows: int) -> float:
    """Return the lag beyond which the covariance is negligible."""
    reach = 0.0
    for term in cov._bound(clock, 1)._expansion.terms:
        functions = [atom.function for atom in term.atoms if atom.kind == Kind.LAG_FUNCTION]
        surveyed = [survey(f, span, max(rows, MOST_ROWS + 1)).reach for f in functions]
        reach = max(reach, min([term.reach, *surveyed]))
    return reach


def _around(
    extents: list[Extent], own: int, side: int, overlap: int
) -> tuple[list[tuple[int, int]], bool]:
    """Return the partitions on one side with the rows wanted of each, and whether those are all."""
    wanted: list[tuple[int, int]] = []
    others = range(own + side, len(extents) if side > 0 else -1, side)
    for i in others:
        if extents[i].kept > overlap:
            if overlap > 0:
                wanted.append((i, overlap))
            return wanted, False
        if extents[i].kept:
            wanted.append((i, extents[i].kept))
        overlap -= extents[i].kept
    return wanted, True


def true_root(
    partitions: Partitions, scan: Scan, fit: Fit, *, m: int, overlap: int, missing: str
) -> Array:
    """Return a root of the dispersion of the m-connected estimate under K."""
    cov, earlier, extents, ends = fit.covariance, scan.earlier, scan.extents, extent_of(scan.whole)
    reach = _reach(cov, earlier.clock, ends.last - ends.first or 1.0, fit.nobs)
    whole = _Whole(cov, m, fit.reduced.r, earlier.clock, reach)
    graph, shares = dict(partitions.graph), []
    rows, edge, share = map(new_name, ("rows", "edge", "share"))
    for own in (i for i, extent in enumerate(extents) if extent.kept):
        clean = partial(_clean_rows, cov, earlier, scan.offsets[own], missing)
        graph[rows, own] = (clean, partitions.pieces[own])
        before, at_start = _around(extents, own, -1, overlap + m + 1)
        after, at_end = _around(extents, own, 1, overlap + m + 1)
        parts = []
        for i, count in [*reversed(before), (own, extents[own].kept), *after]:
            parts.append((rows, i) if count == extents[i].kept else (edge, own, i))
            if count < extents[i].kept:
                graph[parts[-1]] = (partial(_edge, count, i < own), (rows, i))
        shares.append((share, own))
        task = partial(_share_of_sandwich, whole, len(before), at_start=at_start, at_end=at_end)
        graph[share, own] = (task, *parts)
    cross, meat = compute(graph, add_tree(graph, _added, shares))[0]
    return sandwich_root(fit.reduced.root, cross, symmetrized(meat))
