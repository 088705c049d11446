"""Where a search starts: the user's values, a grid that suits the data, and the leaves' guesses."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from .._runtime.types import Array
from .residuals import Residuals
from .transform import ParameterTransform

_SHARES = 5.0  # the range of the logarithm of a term's share in the variance


@functools.lru_cache(maxsize=32)
def even_points(count: int, dimensions: int) -> Array:
    """Return points that fill the unit cube evenly: multiples of the generalised golden ratio."""
    if dimensions == 1:
        return (np.arange(count)[:, None] + 0.5) / count
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    return (0.5 + np.outer(np.arange(count), ratio ** -np.arange(1.0, dimensions + 1))) % 1


@functools.lru_cache(maxsize=32)
def nearest_points(count: int, dimensions: int) -> Array:
    """Return a few neighbours of each of the `even_points`."""
    cube = even_points(count, dimensions)
    distances = np.square(cube[:, None] - cube).sum(axis=2)
    return np.argsort(distances, axis=1, kind="stable")[:, : 2 + min(dimensions, 3)].copy()


@functools.lru_cache(maxsize=32)
def _places(count: int, dimensions: int, levels: tuple[int, ...]) -> Array:
    """Return places from 0 to 1 on the cube's first axes, which may have only some `levels`."""
    places, steps = even_points(count, dimensions)[:, : len(levels)], np.array(levels)
    return np.where(steps > 0, (np.floor(places * steps) + 0.5) / steps.clip(1), places)


@functools.lru_cache(maxsize=32)
def _share_factors(
    count: int, axes: int, terms: int, carriers: tuple[tuple[int, float], ...]
) -> Array:
    """Return factors on coordinates with a term and a power each, from the cube's last axes."""
    shares = np.ones((max(count, 1), max(terms, 1)))
    if count and terms > 1:
        shares[:, :-1] = np.exp(_SHARES * (2 * even_points(count, axes + terms - 1)[:, axes:] - 1))
    numbers, powers = zip(*carriers, strict=True)
    return (shares / shares.sum(axis=1, keepdims=True))[:, numbers] ** np.array(powers)


class _Guess(NamedTuple):
    leaf: int
    columns: list[int]  # of the working values
    values: list[float]


class Starts:
    """Each axis of a unit cube moves one coordinate over its spread, or the share of one term."""

    def __init__(self, transform: ParameterTransform, residuals: Residuals) -> None:
        self.transform, self.residuals = transform, residuals
        self._guesses: dict[int, list[_Guess]] = {}
        self.centre = np.where(np.isnan(transform.centre), transform.start, transform.centre)
        leaves = transform.cov._leaves()
        table: list[tuple[float, ...]] = []  # each coordinate's spread, and where it is sharpest
        cycles = {i for i, leaf in enumerate(leaves) if leaf._cycle()}
        for own, leaf, _ in transform.blocks:
            sharpest = own.sharpest if cycles and cycles & transform.in_terms_with(leaf) else None
            table += zip(*map(own.each, (*(own.spread or (None, None)), sharpest)), strict=True)
        columns = np.array(table).T
        self.spread = np.minimum(np.maximum(columns[:2], transform.low[0]), transform.high[0])
        self._sharpest = columns[2]
        self.has_sharp_cycles = not all(math.isnan(row[2]) for row in table)
        self.axes = [i for i, row in enumerate(table) if not math.isnan(row[0])]
        self.terms = sorted({axis.leaf for axis in transform.axes if axis.power})
        self.dimensions = len(self.axes) + max(len(self.terms) - 1, 0)
        searched = {axis.leaf for axis in transform.axes}
        self.guessing_leaves = [
            (i, leaf) for i, leaf in enumerate(leaves) if i in searched and leaf._has_guesses
        ]

    def given(self) -> Array:
        """Return the user's start (problems, 1 or 2, size), and that with the size of the data."""
        transform, start = self.transform, self.transform.start
        if transform.can_rescale or not self.terms:
            return start[:, None]
        carries = transform.carries
        largest = (np.abs(start.compress(carries, 1)) ** (1 / transform.powers[carries])).max(1)
        largest[largest == 0] = 1
        resized = transform.chart.rescaled(start, 1 / largest)
        return np.concatenate([start[:, None], resized[:, None]], axis=1)

    def _factors(self, count: int) -> Array:
        """Return what gives each term its share, at so many points; with none, equal shares."""
        axes, terms = self.transform.axes, self.terms
        carriers = tuple([(terms.index(x.leaf) if x.power else 0, x.power) for x in axes])
        return _share_factors(count, len(self.axes), len(terms), carriers)

    def middle(self) -> Array:
        """Return the centre (problems, 1, size), at which all terms have equal shares."""
        return self.centre[:, None] * self._factors(0)

    def sharpened(self, x: Array) -> Array:
        """Return points (problems, count, size) at the shapes that show their cycles best."""
        return np.where(np.isnan(self._sharpest), x, self._sharpest)

    def grid(self, count: int) -> Array:
        """Return points (problems, count, size). What no axis moves stays at the centre."""
        levels = tuple([self.transform.axes[i].coordinates.levels for i in self.axes])
        x, places = self.centre[:, None].repeat(count, 1), _places(count, self.dimensions, levels)
        low, high = self.spread.take(self.axes, 1)
        x[:, :, self.axes] = low + (high - low) * places
        return x * self._factors(count)

    def _guesses_for(self, owner: int) -> list[_Guess]:
        if owner not in self._guesses:
            parameters = self.transform.cov._parameters.values()
            column_of = {(p.leaf, p.key): i for i, p in enumerate(parameters)}
            series = self.residuals.series(owner)
            guesses = (
                _Guess(number, [column_of[number, key] for key in guess], list(guess.values()))
                for number, leaf in self.guessing_leaves
                for guess in leaf._guesses(*series)
            )
            self._guesses[owner] = [x for x in guesses if self.transform.free[x.columns].any()]
        return self._guesses[owner]

    def guesses(self, bases: Array, owners: Array, leaf: int | None = None) -> tuple[Array, Array]:
        """Return the guesses of one leaf or of all, put into the bases (problems, count, size).

        The points are (guesses, count, size), and come with their owners.
        """
        transform, count = self.transform, bases.shape[1]
        chosen = [
            (place, guess)
            for place, owner in enumerate(owners.tolist())
            for guess in self._guesses_for(owner)
            if leaf in (None, guess.leaf)
        ]
        places = np.array([place for place, _ in chosen], dtype=int)
        each = owners[places].repeat(count)
        values = transform.values(bases[places].reshape(-1, transform.size), each)
        for i, (_, guess) in enumerate(chosen):
            values[i * count : (i + 1) * count, guess.columns] = guess.values
        return transform.locate(values, each).reshape(-1, count, transform.size), owners[places]
