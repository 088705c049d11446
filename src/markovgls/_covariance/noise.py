"""A covariance at given points: the matrix K, which is never formed unless asked for."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._runtime.cached import cached_property
from .._runtime.dispatch import kernels
from .._runtime.errors import NotPositiveDefiniteError
from .._runtime.limits import refuse_if_large
from .._runtime.records import replace
from .._runtime.types import Array
from .points import Points
from .survey import Survey, survey
from .terms import Atom, Expansion, Kind, Term

_PANEL = 96  # rows of a matrix that the kernels evaluate at a time, up to its diagonal


def _tabulated(expansion: Expansion, step: float) -> Expansion:
    """On a lattice a user's function of the lag is a table, which the kernels can read."""

    def table(atom: Atom) -> Atom:
        if atom.kind != Kind.LAG_FUNCTION:
            return atom
        return Atom(
            Kind.LATTICE, (1 / step,), function=lambda n: atom.function(np.arange(n) * step)
        )

    terms = [Term(term.coefficient, tuple(map(table, term.atoms))) for term in expansion.terms]
    return Expansion(terms, expansion.white)


class Noise:
    """K = the expansion's terms + (its white variance + yerr²) on the diagonal."""

    def __init__(
        self,
        expansion: Expansion,
        points: Points,
        yerr: Array | None = None,
        tabulate: bool = True,
        cov: Any = None,
    ) -> None:
        self.cov = cov  # the bound covariance, if this is all of one
        self.original = expansion
        if tabulate and Kind.LAG_FUNCTION in expansion.kinds and points.lattice is not None:
            step, index = points.lattice
            if index.max() < 16 * points.n:
                expansion = _tabulated(expansion, step)
        self.expansion = expansion
        self.points = points
        self.yerr = yerr
        self._tapes: dict[int | None, Array] = {}

    def tape(self, m: int | None = None) -> Array:
        """For pairs at most m rows apart, or for any."""
        if m not in self._tapes:
            self._tapes[m] = self.expansion.tape(lambda axis: self.points.longest_lag(axis, m))
        return self._tapes[m]

    @cached_property
    def _factors(self) -> list[tuple[Noise | float, list[Atom]]]:
        """The terms as products of a compiled part and of atoms that Python evaluates."""
        whole = [t for t in self.expansion.terms if all(atom.compiled for atom in t.atoms)]
        factors: list[tuple[Noise | float, list[Atom]]] = []
        if whole:
            factors.append((Noise(Expansion(whole), self.points), []))
        for term in self.expansion.terms:
            built_in = tuple(atom for atom in term.atoms if atom.compiled)
            others = [atom for atom in term.atoms if not atom.compiled]
            if others and built_in:
                expansion = Expansion([Term(term.coefficient, built_in)], fold_white=False)
                factors.append((Noise(expansion, self.points), others))
            elif others:
                factors.append((term.coefficient, others))
        return factors

    def distances(self, i: Array, j: Array) -> Array:
        lags = self.points.lags(i, j)
        return np.abs(lags, out=lags) if self.points.dim == 1 else np.linalg.norm(lags, axis=-1)

    def pairs(self, i: Array, j: Array) -> Array:
        """The terms' part of K[i, j], for index arrays that broadcast."""
        points, shape = self.points, np.broadcast_shapes(i.shape, j.shape)

        def flat(index: Array) -> Array:
            return np.ascontiguousarray(np.broadcast_to(index, shape), dtype=np.int64).ravel()

        if self.expansion.compiled and i.shape[1:] == (1,) and j.ndim == 1:
            values: Array = np.empty(shape)
            columns = points.columns
            kernels.evaluate_block(self.tape(), points.layout, columns[i[:, 0]], columns[j], values)
            return values
        if self.expansion.compiled:
            values = np.empty(math.prod(shape))
            kernels.evaluate_pairs(
                self.tape(), points.layout, points.columns.T, flat(i), flat(j), values
            )
            return values.reshape(shape)
        total: Any = None
        for first, atoms in self._factors:
            term: Any = first.pairs(i, j) if isinstance(first, Noise) else first
            for atom in atoms:
                if atom.kind == Kind.LAG_FUNCTION:
                    term = term * atom.function(self.distances(i, j))
                else:
                    term = term * atom.function(points, flat(i), flat(j)).reshape(shape)
            total = term if total is None else total + term
        if points.group is not None:
            total[points.group[i] != points.group[j]] = 0
        return total

    def diagonal(self, rows: Array | None = None) -> Array:
        """Of K."""
        rows = np.arange(self.points.n) if rows is None else rows
        return self.pairs(rows, rows) + self.white_at(rows)

    def band(self, start: int, stop: int, m: int) -> Array:
        """Rows [K(i, i - m), ..., K(i, i)] without `yerr`; entries before row 0 mean nothing."""
        i = np.arange(start, stop)[:, None]
        j = i + np.arange(-m, 1)
        band = self.pairs(i, j if start >= m else np.maximum(j, 0))
        band[:, m] += self.expansion.white
        return band

    @property
    def floor(self) -> float:
        """A lower bound on the eigenvalues of K."""
        return self.expansion.white + (0 if self.yerr is None else float(self.yerr.min()) ** 2)

    def white_at(self, rows: Array) -> Array | float:
        return self.expansion.white + (0 if self.yerr is None else self.yerr[rows] ** 2)

    def matrix(self, rows: Array | None = None) -> Array:
        """K, or its part on some rows."""
        n = self.points.n if rows is None else len(rows)
        refuse_if_large(f"a dense {n:,} × {n:,} matrix", "use fewer points", doubles=n * n)
        rows = np.arange(n) if rows is None else rows
        is_symmetric = self.expansion.compiled and self.expansion.stationary  # to the last bit
        matrix, height = np.empty((n, n)), _PANEL if is_symmetric else max(2**18 // n, 1)
        for start in range(0, n, height):
            stop = min(start + height, n)
            block = self.pairs(rows[start:stop, None], rows[:stop])
            matrix[start:stop, :start] = block[:, :start]
            matrix[:start, start:stop] = block[:, :start].T
            square = block[:, start:]
            if not is_symmetric:
                square = np.where(np.tri(len(square), dtype=bool), square, square.T)
            matrix[start:stop, start:stop] = square
        matrix.flat[:: n + 1] += self.white_at(rows)
        return matrix

    def _survey(self, atom: Atom) -> Survey:
        points = self.points

        def find() -> Survey:
            longest = math.hypot(*(points.longest_lag(axis, None) for axis in range(points.dim)))
            return survey(atom.function, longest, points.n)

        return points.memo(atom, find)

    def _surveys(self, term: Term) -> list[Survey]:
        return [self._survey(atom) for atom in term.atoms if atom.kind == Kind.LAG_FUNCTION]

    @cached_property
    def reach(self) -> float:
        """The distance beyond which the terms are negligible."""
        terms = self.expansion.terms
        reaches = (min([term.reach, *(x.reach for x in self._surveys(term))]) for term in terms)
        return max(reaches, default=0.0)

    @cached_property
    def smooth_from(self) -> float:
        """The distance beyond which users' functions have no narrow feature."""
        distances = (x.smooth_from for term in self.expansion.terms for x in self._surveys(term))
        return max(distances, default=0.0)

    def with_terms(self, terms: list[Term]) -> Noise:
        return Noise(Expansion(terms), self.points)

    def copy(self) -> Noise:
        """One that shares no memory with the caller."""
        points = (
            self.points if self.points.t is None else replace(self.points, t=self.points.t.copy())
        )
        return Noise(
            self.original, points, None if self.yerr is None else self.yerr.copy(), cov=self.cov
        )

    def failure(self, row: int, past: Array) -> NotPositiveDefiniteError:
        """The error for a row whose window failed."""
        points, number = self.points, self.points.caller_row(row)
        if points.group is not None:
            past = past[points.group[past] == points.group[row]]
        window = np.append(past, row)
        bad = ~np.isfinite(self.pairs(np.array([row]), window))
        if bad.any():
            return NotPositiveDefiniteError(
                f"the covariance of row {number} with row {points.caller_row(window[bad][-1])} is "
                "NaN or infinite; a covariance function must be finite for every pair of points",
                number,
            )
        others = [r for r in dict.fromkeys(points.row_numbers[past].tolist()) if r != number]
        tied = points.row_numbers[past[self.distances(np.array([row]), past) == 0]]
        tied = tied[tied != number]
        for leaf in self.cov._leaves() if self.cov else ():
            if (slip := leaf._why_singular(points, row, past)) is not None:
                return NotPositiveDefiniteError(
                    f"the covariance is not positive definite at row {number}: {slip}", number
                )
        if len(tied):
            cause = f"rows {tied[-1]} and {number} have the same t"
        elif not others:
            cause = "its variance is not positive"
        else:
            listed = ", ".join(map(str, others[-8:])) + (" and others" if len(others) > 8 else "")
            cause = (
                f"rows {listed} predict it to within rounding (the points are too close for so "
                "smooth a covariance), or the covariance is not a valid one"
            )
        return NotPositiveDefiniteError(
            f"the covariance is not positive definite at row {number}: {cause}; add a White term "
            "or give yerr",
            number,
        )
